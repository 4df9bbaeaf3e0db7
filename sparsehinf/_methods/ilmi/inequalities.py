"""Every matrix inequality that the methods solve, each written once.

A matrix is built from selectors: ``x, d = _selectors(n, nd)`` are the block rows of the
identity, so ``x.T @ M @ d`` is the matrix with M in its (x, d) block.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsehinf._methods.ilmi.sdp.program import Inequality, Operand, Product, Variable
from sparsehinf._numerics.system import Array, System

_ROOT_HALF = math.sqrt(0.5)


def _selectors(*sizes: int) -> list[Array]:
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])


def _sym(M: Array) -> Array:
    return M + M.T


def at_level(inequality: Inequality, level: float) -> Inequality:
    """Make the level a constant."""
    constant, terms, diagonal = inequality
    return Inequality(constant if diagonal is None else constant + np.diag(level * diagonal), terms)


def at_least(lower_bound: float, P: Variable, offset: Array | float = 0.0) -> Inequality:
    """``offset`` + P ⪰ ``lower_bound``·I."""
    identity = np.eye(len(P.mask))
    return Inequality(lower_bound * identity - offset, [Product(-identity / 2, P, identity)])


def bounded_below(inequality: Inequality, bound: float) -> Inequality:
    """Hold the matrix of an inequality ⪰ −``bound``·I."""
    constant, terms, level = inequality
    negated = [Product(-L, variable, R) for L, variable, R in terms]
    lower_bound = bound * np.eye(len(constant))
    return Inequality(-constant - lower_bound, negated, None if level is None else -level)


def centralised(system: System, X: Variable, Y: Variable) -> Inequality:
    """The bounded real lemma in X = P⁻¹ and Y = K X. The level is γ."""
    x, d, z = _selectors(system.nstates, *system.H.shape[::-1])
    terms = [
        Product(x.T @ system.A + z.T @ system.C, X, x),
        Product(x.T @ system.B + z.T @ system.D, Y, x),
    ]
    constant = _sym((x.T @ system.G + z.T @ system.H) @ d)
    return Inequality(constant, terms, -d.sum(0) - z.sum(0))


def dilated(system: System, alpha: float, P: Variable, X: Variable, R: Variable) -> Inequality:
    """The inequality of Ferrante et al., with K = R X⁻¹. The level is γ."""
    x, e, z, d = _selectors(system.nstates, system.nstates, *system.H.shape)
    terms = [
        Product(x.T, P, e),
        Product(x.T @ system.A - e.T + z.T @ system.C, X, x + alpha * e),
        Product(x.T @ system.B + z.T @ system.D, R, x + alpha * e),
    ]
    constant = _sym((x.T @ system.G + z.T @ system.H) @ d)
    return Inequality(constant, terms, -d.sum(0) - z.sum(0))


def printed_step(
    system: System, K: Array, P: Array, gamma: float, dK: Operand, dP: Variable
) -> Inequality:
    """The paper's inner approximation around (K, P). The level is the change in γ.

    It splits Sym(P N) into ½(N + P)ᵀ(N + P) − ½(N − P)ᵀ(N − P) and linearises the second
    square. For state feedback N = A + B K; with measurements it also takes B K Dyd from d.
    """
    A, B, G, C, D, H = system.A, system.B, system.G, system.C, system.D, system.H
    x, f, d, z = _selectors(len(A), len(A), *H.shape[::-1])
    y = system.Cy @ x + system.Dyd @ d
    N = A @ x + B @ K @ y
    M = N - P @ x
    constant = (
        _sym(_ROOT_HALF * f.T @ (N + P @ x) + x.T @ P @ G @ d + z.T @ (C @ x + D @ K @ y + H @ d))
        - M.T @ M / 2
        - f.T @ f
        - gamma * (d.T @ d + z.T @ z)
    )
    terms = [
        Product(M.T / 2 + _ROOT_HALF * f.T + d.T @ G.T, dP, x),
        Product((_ROOT_HALF * f.T - M.T / 2) @ B + z.T @ D, dK, y),
    ]
    return Inequality(constant, terms, -d.sum(0) - z.sum(0))


class Tangent(NamedTuple):
    """An inner approximation, and what its bilinear terms are made of.

    They are Sym(Uᵀ ΔK ``y``), with U = ``Bt`` ΔP ``v`` + (ΔK ``Dyu``)ᵀ ``costate``.
    """

    inequality: Inequality
    Bt: Array
    v: Array
    y: Array
    Dyu: Array
    costate: Array


def tangent_step(loop: System, P: Array, S: Array, dK: Operand, dP: Variable) -> Tangent:
    """The bounded real lemma at γ² = 1 + level, with only its bilinear term bounded.

    ``loop`` is closed already, and ΔK is added to its gain. The bilinear term is at most FᵀF,
    F = (S BᵀΔP + S⁻ᵀ ΔK [Cy Dyd]) / √2, for any invertible S. The rows f that hold this bound
    stand for the change of u, which is Sᵀf/√2, so a direct term to y is exact and linear in them.
    Lemma 1's matrix is P/γ. In discrete time the rows w stand for the change of the state
    over a sample, which keeps a fast-sampled plant well conditioned.
    """
    A, B, G, C, D, H, discrete = loop.A, loop.B, loop.G, loop.C, loop.D, loop.H, loop.discrete
    n, Dyu = len(A), loop.direct_term
    # Outputs that no control reaches are constant, so they need no rows of their own.
    reached = np.linalg.qr(D[:, D.any(0)])[0]
    x, w, d, z, f = _selectors(n, n * discrete, G.shape[1], reached.shape[1], B.shape[1])
    v = x + w if discrete else x
    u, y = _ROOT_HALF * S.T @ f, loop.Cy @ x + loop.Dyd @ d
    motion, output = (A - discrete * np.eye(n)) @ x + G @ d, C @ x + H @ d
    unreached = output - reached @ (reached.T @ output)
    constant = (
        _sym(v.T @ P @ motion + z.T @ reached.T @ output)
        + unreached.T @ unreached
        - (d.T @ d + z.T @ z + f.T @ f)
    )
    costate = B.T @ P @ v + D.T @ reached @ z
    terms = [
        Product(v.T, dP, motion + B @ u),
        Product(costate.T + _ROOT_HALF * f.T @ np.linalg.inv(S).T, dK, y + Dyu @ u),
    ]
    if discrete:
        constant -= w.T @ P @ w
        terms.append(Product(-w.T / 2, dP, w))
    # Slow states would otherwise have entries far below the solver's tolerance.
    speeds = np.linalg.norm(motion[:, :n], axis=0)
    factors = np.ones(len(constant))
    factors[:n] = np.maximum(speeds, 1e-14 * speeds.max()) ** -0.5
    inequality = Inequality(constant, terms, -d.sum(0)).congruent(factors)
    return Tangent(inequality, B.T, v * factors, y * factors, Dyu, costate * factors)


def h2_step(loop: System, dK: Operand, dP: Variable) -> list[Inequality]:
    """tr(GᵀPG + HᵀH) ≤ 1 + level around P = I, by way of a bound W on that matrix.

    P⁻¹ is at least its tangent I − ΔP, which makes the Schur complement linear.
    """
    nd = loop.G.shape[1]
    d, x, z = _selectors(nd, loop.nstates, len(loop.H) * loop.discrete)
    H, D, W = loop.H[: len(z)], loop.D[: len(z)], Variable.symmetric_matrix(nd)
    terms = [Product(-d.T / 2, W, d), Product(x.T / 2, dP, x)]
    terms += [Product(x.T @ loop.B + z.T @ D, dK, loop.Dyd @ d)] * bool(loop.Dyd.any())
    bound = Inequality(_sym((x.T @ loop.G + z.T @ H) @ d) - x.T @ x - z.T @ z, terms)
    trace = [Product(e / 2, W, e.T) for e in _selectors(*[1] * nd)]
    return [bound, Inequality(-np.ones((1, 1)), trace, -np.ones(1))]
