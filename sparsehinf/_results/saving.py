"""Save results as an archive, or export them to MATLAB, CSV or JSON."""

import io
import os
import warnings
from collections.abc import Sequence

import control

from sparsehinf._files import archive, controller_export, matlab_export
from sparsehinf._files.atomic import replacing
from sparsehinf._plants.reading.contents import as_path
from sparsehinf._results.schema import Fields, encode, values_of


def save(path: str | os.PathLike[str], results: Sequence[Fields], sweep: Fields) -> None:
    """`sweep` holds a trade-off's vectors by their names in MATLAB, and is otherwise empty."""
    target = as_path(path)
    manifest, arrays = encode(results, sweep.get("lams"))
    with replacing(target) as file:
        if matlab_export.is_matlab(target):
            archive.write(copy := io.BytesIO(), manifest, arrays)
            plants = results[0]["plant"], *results[0]["other_plants"]
            matlab_export.write(file, plants, points_of(results), sweep, copy.getvalue())
        else:
            archive.write(file, manifest, arrays)
    if controller_export.is_export_name(target):
        warnings.warn(
            f"{target} is a zip archive for load, not {target.suffix[1:].upper()}. To write the "
            f"controller as text, use {'sweep[i]' if sweep else 'result'}.export({target.name!r}).",
            stacklevel=3,
        )


def export(
    path: str | os.PathLike[str], sys: control.StateSpace, parameters: Fields, blocks: Fields
) -> None:
    matrices = sys.A, sys.B, sys.C, sys.D
    labels = sys.output_labels, sys.input_labels, sys.state_labels
    controller = controller_export.Exported(matrices, parameters, sys.dt, *labels, blocks)
    controller_export.write(as_path(path), controller)


def points_of(results: Sequence[Fields]) -> list[matlab_export.SavedResult]:
    return [
        matlab_export.SavedResult(
            values_of(r), r["parameters"], r["settings"], r["history"]._columns()
        )
        for r in results
    ]
