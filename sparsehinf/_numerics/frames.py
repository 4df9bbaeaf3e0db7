"""Linear fractional algebra. A *frame* is a plant whose closed loop is a controller.

Its d are the measurements that the controller reads, and its z the controls that it sets.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from sparsehinf._numerics.paths import closure
from sparsehinf._numerics.system import EPS, Array, Loop, System


def split(whole: Loop, nz: int, nd: int) -> System:
    """Return the plant whose first outputs are z, and whose first inputs are d."""
    A, B, C, D, discrete = whole
    d, u, z, y = slice(nd), slice(nd, None), slice(nz), slice(nz, None)
    blocks = A, B[:, u], B[:, d], C[z], D[z, u], D[z, d], C[y], D[y, d], D[y, u]
    return _system([M.copy() for M in blocks], discrete)


def _system(matrices: Sequence[Array], discrete: bool) -> System:
    A, B, G, C, D, H, Cy, Dyd, Dyu = matrices
    return System(A, B, G, C, D, H, Cy, Dyd, discrete, Dyu if Dyu.any() else None)


def stateless(D: Array, discrete: bool) -> Loop:
    return Loop(np.eye(0), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D, discrete)


def fixed_frame(loop: Loop) -> System:
    """Return the frame that has nothing to tune."""
    return split(loop, *loop.H.shape)


def gain_frame(m: int, p: int, discrete: bool) -> System:
    """Return the frame whose closed loop is K itself."""
    return split(stateless(np.roll(np.eye(m + p), p, axis=1), discrete), m, p)


def side_by_side(frames: Sequence[System]) -> System:
    """Return the frame of the block diagonal controller, whose K is block diagonal too."""
    names = ("A", "B", "G", "C", "D", "H", "Cy", "Dyd", "direct_term")
    matrices = [block_diag(*(getattr(f, name) for f in frames)) for name in names]
    return _system(matrices, frames[0].discrete)


def connected(s: System, frame: System) -> System:
    """Close a plant's u and y through a frame, whose own u and y take their place.

    The frame's states come last. An ill-posed connection is all NaN.
    """
    f, (n, nd), (k, m) = frame, s.G.shape, frame.B.shape

    def on_all(x: Array | None, own: Array | None, d: Array | None, u: Array | None) -> Array:
        """Return a signal as a matrix on the plant's states, the frame's, d and the frame's u."""
        rows = next(len(M) for M in (x, own) if M is not None)
        widths = zip((x, own, d, u), (n, k, nd, m), strict=True)
        return np.hstack([np.zeros((rows, width)) if M is None else M for M, width in widths])

    u, y = on_all(None, f.C, None, f.D), on_all(s.Cy, None, s.Dyd, None)
    if f.H.any():
        u = _return_difference_inverse(f.H @ s.direct_term) @ (u + f.H @ y)
    if s.Dyu is not None:
        y = y + s.Dyu @ u
    M = np.vstack(
        [
            on_all(s.A, None, s.G, None) + s.B @ u,
            on_all(None, f.A, None, f.B) + f.G @ y,
            on_all(s.C, None, s.H, None) + s.D @ u,
            on_all(None, f.Cy, None, f.direct_term) + f.Dyd @ y,
        ]
    )
    x, rest = slice(n + k), slice(n + k, None)
    return split(Loop(M[x, x], M[x, rest], M[rest, x], M[rest, rest], s.discrete), len(s.C), nd)


def _return_difference_inverse(L: Array) -> Array:
    """Invert I − L, with exact zeros wherever no path leads."""
    try:
        inverse = np.linalg.inv(np.eye(len(L)) - L) * closure(L != 0)
    except np.linalg.LinAlgError:
        return np.nan * L
    return inverse if EPS * np.vdot(np.abs(inverse), np.abs(L).T) < 1e-3 else np.nan * L


def inverted(frame: System) -> System:
    """Return the frame of the inverse controller. Its direct term H must have an inverse."""
    (A, B, C, D, discrete), nd = frame.whole, len(frame.H)
    # Solve z = C x + H d + D u for d, and let z stand among the inputs in its place.
    n, M = len(A), np.block([[A, B], [C, D]])
    d = np.linalg.solve(frame.H, np.hstack([-frame.C, np.eye(nd), -frame.D]))
    own = slice(n, n + nd)
    into, M[:, own] = M[:, own].copy(), 0
    M += into @ d
    M[own] = d
    return split(Loop(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], discrete), nd, nd)


def by_tustin(s: System, period: float) -> System:
    """Put (2/period)(z − 1)/(z + 1) for s."""
    A, B, C, D, _ = s.whole
    N = np.linalg.inv(np.eye(len(A)) - period / 2 * A)
    B = period * N @ B
    return split(Loop(2 * N - np.eye(len(A)), B, C @ N, D + C @ B / 2, True), *s.H.shape)
