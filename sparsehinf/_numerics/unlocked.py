"""Routines of LAPACK that let other threads run, and that keep single precision.

NumPy factorises in double precision only, and SciPy's wrappers hold the interpreter's lock. SciPy
also exports the bare routines for Cython, and ctypes releases the lock while it calls those.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from sparsehinf._numerics.system import Array, growth_rates

# Below these orders, a call for eigenvalues, or one for each inverse, costs more than it saves.
_SMALL, _SMALL_TO_INVERT = 60, 32
# Single precision serves for entries below this, and for decay above this share of the top speed.
_HUGE, _CLEARLY = 1e12, 1e-4
# LAPACK's blocked algorithms want this much workspace a row, and its QR sweeps so much more.
_A_ROW, _FOR_SWEEPS = 66, 4200
# With the low bytes first, a wide integer suits a LAPACK of either width.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int


def quick_poles(A: Array, discrete: bool) -> Array:
    """Return the eigenvalues of a real matrix, in single precision if all decay clearly."""
    if len(A) < _SMALL or not np.abs(A).max() < _HUGE:
        return np.linalg.eigvals(A)
    poles = _eigenvalues(A, np.float32, "sgeev")
    if -growth_rates(poles, discrete).max() > _CLEARLY * np.abs(poles).max():
        return poles
    return _eigenvalues(A, np.float64, "dgeev")


def _eigenvalues(A: Array, kind: type[np.floating], routine: str) -> Array:
    n, A = len(A), np.array(A, kind, order="F")
    (real, imaginary), work = np.empty((2, n), kind), np.empty(_A_ROW * n + _FOR_SWEEPS, kind)
    _call(routine, "N", "N", n, A, n, real, imaginary, work, 1, work, 1, work, len(work))
    return real + 1j * imaginary.astype(float)


def hermitian_eigenvalues(stack: Array) -> Array:
    """Return the ascending eigenvalues of each matrix."""
    if stack.dtype != np.complex64:
        return np.linalg.eigvalsh(stack)
    n, values = stack.shape[1], np.empty(stack.shape[:2], np.float32)
    work, real_work = np.empty(_A_ROW * n, np.complex64), np.empty(3 * n, np.float32)
    for M, own in zip(stack, values, strict=True):
        _call("cheev", "N", "U", n, M.copy(), n, own, work, len(work), real_work)
    return values


def hermitian_eigenvectors(stack: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of each matrix, and its eigenvectors as columns."""
    if stack.dtype != np.complex64:
        return np.linalg.eigh(stack)
    n, values, found = stack.shape[1], np.empty(stack.shape[:2], np.float32), stack.conj()
    size = 2 * n * n + _A_ROW * n + _FOR_SWEEPS
    work = np.empty(size, np.complex64), size, np.empty(size, np.float32), size
    for M, own in zip(found, values, strict=True):
        _call("cheevd", "V", "L", n, M, n, own, *work, np.empty(5 * n + 3, np.int64), 5 * n + 3)
    return values, found.swapaxes(1, 2)


def inverses(stack: Array) -> Array:
    if stack.dtype != np.complex64 or stack.shape[1] < _SMALL_TO_INVERT:
        return np.linalg.inv(stack)
    n, found = stack.shape[1], stack.copy()
    work, pivots = np.empty(_A_ROW * n, np.complex64), np.empty(n, np.int64)
    # LAPACK sees each matrix transposed, and the inverse too.
    for M in found:
        _call("cgetrf", n, n, M, n, pivots)
        _call("cgetri", n, M, n, pivots, work, len(work))
    return found


def _call(name: str, *arguments: str | int | Array) -> None:
    """Pass everything by reference, and raise `LinAlgError` unless LAPACK's INFO is 0."""
    info = _Integer()
    _routine(name)(*map(_pointer, arguments), ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with INFO = {info.value}")


def _pointer(argument: str | int | Array) -> object:
    if isinstance(argument, str):
        return ctypes.c_char_p(argument.encode())
    if isinstance(argument, int):
        return ctypes.byref(_Integer(argument))
    return ctypes.c_void_p(argument.ctypes.data)


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    opener = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(opener(("PyCapsule_GetPointer", api))(capsule, name_of(capsule)))
