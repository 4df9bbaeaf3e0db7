"""Check that a plant's matrices fit together, and build them from LQ weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from sparsehinf._numerics.system import Array, System
from sparsehinf._plants.inputs import as_array, as_matrix, check_size, read_only

LETTERS = ("A", "B", "G", "C", "D", "H", "Cy", "Dyd", "Dyu")

_EPSILON = np.finfo(float).eps


def as_system(
    values: Mapping[str, Any], discrete: bool, names: Mapping[str, str] | None = None
) -> System:
    """Check the matrices under `LETTERS`. Errors call them by `names`, where given."""
    names = {letter: letter for letter in LETTERS} | dict(names or {})
    values = {"Dyu": 0, **values}
    found = {"A": as_state_matrix(values["A"], names["A"])}
    n = len(found["A"])

    def check(letter: str, rows: str | None, columns: str | None) -> None:
        """Take the number of rows and of columns from the matrices named."""
        shape = (
            found[rows].shape[0] if rows else None,
            found[columns].shape[1] if columns else None,
        )
        because = " and ".join(
            f"{names[other]} has shape {found[other].shape}" for other in (rows, columns) if other
        )
        found[letter] = as_matrix(values[letter], names[letter], shape, because)
        if not found[letter].size:
            raise ValueError(
                f"{names[letter]} is empty. A plant needs at least one control, disturbance, "
                "performance output and measurement."
            )

    check("B", "A", None)
    check("G", "A", None)
    check("C", None, "A")
    check("D", "C", "B")
    check("H", "C", "G")
    if values["Cy"] is None:
        found["Cy"] = read_only(np.eye(n))
    else:
        check("Cy", None, "A")
    check("Dyd", "Cy", "G")
    check_size((found["B"].shape[1], len(found["Cy"])), "The gain K")
    check("Dyu", "Cy", "B")
    Dyu = found.pop("Dyu")
    return System(**found, discrete=discrete, Dyu=Dyu if Dyu.any() else None)  # type: ignore[arg-type]


def as_state_matrix(value: Any, name: str) -> Array:
    A = as_array(value, name)
    if A.size == 1:
        return as_matrix(A, name)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
        raise ValueError(f"{name} must be square with at least one state, but has shape {A.shape}.")
    return read_only(A)


def lq_matrices(
    values: Mapping[str, Any], names: Mapping[str, str] | None = None
) -> dict[str, Array]:
    """Return C and D of z = [Q^½ x; R^½ u], given A, B, Q and R."""
    names = {letter: letter for letter in "ABQR"} | dict(names or {})
    A = as_state_matrix(values["A"], names["A"])
    from_A = f"{names['A']} has shape {A.shape}"
    B = as_matrix(values["B"], names["B"], (len(A), None), from_A)
    n, m = B.shape
    check_size((n + m, max(n, m)), "The matrix of z = [Q^½ x; R^½ u]")
    # Both weights are judged by their shapes before either costs an eigenvalue problem.
    Q = _as_weight(values["Q"], names["Q"], n, from_A)
    R = _as_weight(values["R"], names["R"], m, f"{names['B']} has shape {B.shape}")
    C, D = np.zeros((n + m, n)), np.zeros((n + m, m))
    C[:n] = _weight_root(Q, names["Q"], _precision(values["Q"]))
    D[n:] = _weight_root(R, names["R"], _precision(values["R"]))
    return {"C": C, "D": D}


def _precision(value: Any) -> float:
    """Return the relative round-off of the type in which a matrix came."""
    dtype = (value if scipy.sparse.issparse(value) else np.asarray(value)).dtype
    return float(max(np.finfo(dtype).eps, _EPSILON) if dtype.kind in "fc" else _EPSILON)


def _as_weight(value: Any, name: str, size: int, because: str) -> Array:
    """Return a weight given as a matrix, its diagonal or a multiple of I; 1-D if it is diagonal."""
    array = as_array(value, name)
    if array.ndim == 0 or array.shape == (size,):
        return np.broadcast_to(array, size)
    weight = as_matrix(array, name, (size, size), because)
    if np.count_nonzero(weight) == np.count_nonzero(weight.diagonal()):
        return weight.diagonal()
    return weight


def _weight_root(weight: Array, name: str, epsilon: float) -> Array:
    largest = np.abs(weight).max(initial=0.0) or 1.0
    weight, is_diagonal = weight / largest, weight.ndim == 1
    if np.abs(weight - weight.T).max(initial=0.0) > np.sqrt(epsilon):
        raise ValueError(f"{name} must be symmetric. If that is meant, pass ({name} + {name}.T)/2.")
    weight = (weight + weight.T) / 2
    least = (weight if is_diagonal else np.linalg.eigvalsh(weight)).min(initial=0.0)
    # Each row may be off by the round-off of the data, or of a long computation in doubles.
    slack = len(weight) * max(4 * epsilon, 1e3 * _EPSILON)
    if least < -slack:
        raise ValueError(
            f"{name} must be positive semidefinite, but has the eigenvalue {least * largest:.6g}. "
            "An indefinite or negative weight has no real square root."
        )
    if is_diagonal:
        return np.diag(np.sqrt(largest) * np.sqrt(np.maximum(weight, 0)))
    return np.sqrt(largest) * _square_root(weight, slack, epsilon)


def _square_root(weight: Array, slack: float, epsilon: float) -> Array:
    # A unit diagonal keeps small weights accurate beside large ones, unless they are round-off.
    size, lengths = len(weight), np.sqrt(np.maximum(np.diag(weight), 0))
    lengths[lengths == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(weight / lengths / lengths[:, None])
    if eigenvalues[0] < -slack:
        lengths = np.ones(size)
        eigenvalues, vectors = np.linalg.eigh(weight)
    # The root of a round-off eigenvalue would show z a mode that the weight leaves out.
    noise = max(size * _EPSILON * eigenvalues[-1], np.sqrt(size) * epsilon)
    eigenvalues[eigenvalues < noise] = 0
    factor = (vectors * np.sqrt(eigenvalues)).T * lengths
    left, _, right = np.linalg.svd(factor)
    return (left @ right).T @ factor  # the symmetric factor of the polar decomposition
