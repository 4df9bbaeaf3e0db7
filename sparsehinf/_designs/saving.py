"""Save results as an archive, or export them to MATLAB."""

import io
import os
from collections.abc import Sequence

from sparsehinf._designs.schema import Fields, encode, values_of
from sparsehinf._files import archive, matlab_export
from sparsehinf._files.atomic import replacing
from sparsehinf._problem.reading.contents import as_path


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


def points_of(results: Sequence[Fields]) -> list[matlab_export.Point]:
    return [
        matlab_export.Point(values_of(r), r["parameters"], r["settings"], r["history"]._columns())
        for r in results
    ]
