"""Invariant subspaces of A that C does not see, and the states that remain without them."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eig, lapack, schur, svdvals
from scipy.sparse.csgraph import connected_components

from sparsehinf._numerics.system import Array

# With a unit A and unit rows of C: how near eigenvalues are searched together, and how faint
# their eigenvectors must be for a search to be needed.
_CLUSTER = 1e-4
_SUSPECT = 1e-5


def unseen(A: Array, C: Array, threshold: float) -> Array:
    """Return an orthonormal basis for the modes that C sees less than `threshold`, given ‖A‖ ≤ 1.

    Errors grow along a staircase, so one on all the states suits only many outputs. One on each
    cluster of eigenvalues is short, but has the error of splitting the clusters.
    """
    found = [_by_clusters(A, C, threshold)]
    if 4 * np.linalg.matrix_rank(C) >= len(A):
        found.insert(0, _staircase(A, C, threshold))
    return max(found, key=np.size)


def _by_clusters(A: Array, C: Array, threshold: float) -> Array:
    T, Q, diagonal = _schur(A)
    values, vectors = eig(T)
    # Copies of a defective eigenvalue scatter, the more so the longer its chain. Their
    # eigenvectors stay parallel.
    folded = values.real + 1j * np.abs(values.imag)
    distances = np.abs(folded - folded[:, None])
    parallel = np.abs(vectors.conj().T @ vectors) > 1 - _CLUSTER
    close = (distances < _CLUSTER) | (parallel & (distances < _CLUSTER**0.5))
    count, clusters = connected_components(close)
    on_diagonal = clusters[np.abs(diagonal[:, None] - values).argmin(axis=1)]
    seen, found = C @ Q @ vectors, [Q[:, :0]]
    for cluster in range(count):
        members = (clusters == cluster) & (values.imag > -(_CLUSTER**0.5))
        if members.sum() > len(C) or svdvals(seen[:, members])[-1] < _SUSPECT:
            block, basis = _leading(T, Q, on_diagonal == cluster)
            found.append(basis @ _staircase(block, C @ basis, threshold))
    return np.linalg.qr(np.hstack(found))[0]


def barely_seen(A: Array, C: Array, radius: float, rate: float) -> Iterator[Array]:
    """Yield ever smaller and dimmer subspaces of the modes within `radius` of 0.

    Each is invariant to within a share of `rate`, or of the speed of those modes.
    """
    T, Q, diagonal = _schur(A)
    block, basis = _leading(T, Q, np.abs(diagonal) <= radius)
    block, size = block / max(np.linalg.norm(block), rate), len(block) + 1
    for threshold in np.logspace(-0.5, -9, 18):
        part = _staircase(block, C @ basis, threshold)
        if 0 < part.shape[1] < size:
            size = part.shape[1]
            yield basis @ part


def elimination(V: Array) -> tuple[Array, Array]:
    """Return the states to keep, and the map from x to their values less a vector in span V.

    That vector matches x in the states that go. They are the first whose pivots are large enough,
    so that round-off does not choose among equals.
    """
    rest, gone = V.copy(), []
    for _ in range(V.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        gone.append(pivot := int(np.argmax(sizes >= 0.1 * sizes.max())))
        rest -= np.outer(rest @ rest[pivot], rest[pivot]) / sizes[pivot] ** 2
    kept = np.setdiff1d(range(len(V)), gone)
    shares = np.linalg.solve(V[gone].T, V[kept].T).T
    projection = np.eye(len(V))[kept]
    projection[:, gone] = np.where(np.abs(shares) > 1e-13, -shares, 0)
    return kept, projection


def _schur(A: Array) -> tuple[Array, Array, Array]:
    """Return the real Schur form, and the eigenvalues in the order of its diagonal."""
    T, Q = schur(A)
    real, imaginary = lapack.dtrsen(np.zeros(len(A)), T, Q, job="N")[2:4]
    return T, Q, real + 1j * imaginary


def _leading(T: Array, Q: Array, chosen: Array) -> tuple[Array, Array]:
    """Return A on the invariant subspace of the chosen eigenvalues, and a basis for that."""
    moved, basis, _, _, count, _, _, failed = lapack.dtrsen(chosen, T, Q, job="N")
    return (T, Q) if failed else (moved[:count, :count], basis[:, :count])


def _staircase(A: Array, C: Array, threshold: float) -> Array:
    """Shrink the null space of C until A keeps it in place."""
    basis, leak = np.eye(len(A)), C
    while basis.size:
        _, sizes, axes = np.linalg.svd(leak, full_matrices=len(leak) < leak.shape[1])
        if not (rank := np.count_nonzero(sizes > threshold)):
            break
        basis, dropped = basis @ axes[rank:].T, basis @ axes[:rank].T
        leak = dropped.T @ A @ basis
    return basis
