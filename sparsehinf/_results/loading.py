"""Bring saved results and exported controllers back."""

import os

import control

from sparsehinf._files import archive, controller_import, matlab_export
from sparsehinf._plants.frozen import Parameters
from sparsehinf._plants.reading.contents import regular_file
from sparsehinf._results.result import Result
from sparsehinf._results.saving import points_of
from sparsehinf._results.schema import VERSION, Json, Reader, decode
from sparsehinf._results.tradeoff_result import TradeoffResult


def load(path: str | os.PathLike[str]) -> Result | TradeoffResult:
    """Return the `Result` or `TradeoffResult` that its ``save`` method wrote to `path`.

    Nothing in the file is unpickled or run. The figures are read as stored; `Result.verify`
    checks them again.

    Raises
    ------
    ValueError
        If the file is damaged, too large, of another kind or from a newer format version.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sparsehinf as sh
    >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(path := pathlib.Path(folder, "design.shinf"))
    ...     sh.load(path).K.tolist()
    [[-3.0]]
    """
    source = regular_file(path)
    if not matlab_export.is_matlab(source):
        with source.open("rb") as file:
            return archive.read(file, source, VERSION, _rebuilt)
    found, copy = matlab_export.read(source)
    saved = archive.read(copy, source, VERSION, _rebuilt)
    results = [saved] if isinstance(saved, Result) else saved
    points = points_of([vars(result) for result in results])
    matlab_export.refuse_edits(source, found, results[0].plant, points)
    return saved


def read_controller(path: str | os.PathLike[str]) -> control.StateSpace:
    """Return the controller of u = +K y that `Result.export` wrote to a CSV or JSON file.

    The system has the file's labels and dt, and its ``parameters`` as an attribute. `evaluate` and
    ``solve(initial=...)`` take it as they would the result itself.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sparsehinf as sh
    >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.export(path := pathlib.Path(folder, "gain.csv"))
    ...     sh.read_controller(path).D.tolist()
    [[-3.0]]
    """
    found = controller_import.read(regular_file(path))
    labels = {"inputs": found.measurements, "outputs": found.controls, "states": found.states}
    matrices = (M.copy() for M in found.matrices)
    sys = control.StateSpace(*matrices, found.dt, remove_useless_states=False, **labels)
    sys.parameters, sys._blocks = Parameters(found.parameters), found.blocks
    return sys


def _rebuilt(manifest: Json, read: Reader) -> Result | TradeoffResult:
    results = [Result(**fields) for fields in decode(manifest, read)]
    if manifest["lams"] is not None:
        return TradeoffResult(manifest["lams"], results)
    (result,) = results
    return result
