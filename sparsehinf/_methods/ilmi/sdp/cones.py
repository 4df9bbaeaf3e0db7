"""The three kinds of constraint, each with its slack s, its multiplier z and their scaling.

Nesterov-Todd scaling maps s and z to one point λ. There a Newton step satisfies
ds + dz = aim, where λ∘aim = target·e − λ∘λ − (the predictor's ds∘dz).
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from sparsehinf._methods.ilmi.sdp.layout import Block, UnknownsLayout
from sparsehinf._methods.ilmi.sdp.program import Inequality, PenaltyCost, Product
from sparsehinf._numerics.system import Array


class Cone(ABC):
    """A constraint with its slack and multiplier, and the last direction for each."""

    def __init__(self, degree: int, s: Array, z: Array) -> None:
        self.degree, self.s, self.z = degree, s, z
        self.ds = self.dz = np.zeros_like(s)

    @abstractmethod
    def linearise(self, x: Array, H: Array, gradient: Array) -> bool:
        """Add to the Schur complement and the Lagrangian's gradient; tell whether x is feasible."""

    @abstractmethod
    def aim(self, target: float | None, rhs: Array) -> None:
        """Add to the right-hand side: of the predictor for None, else of the corrector."""

    @abstractmethod
    def follow(self, dx: Array) -> tuple[float, float]:
        """Complete the direction. Return 1/(longest step), for the slack and the multiplier."""

    def gap(self, primal: float = 0.0, dual: float = 0.0) -> float:
        """Return ⟨s, z⟩ after steps of these lengths."""
        return float(np.vdot(self.s + primal * self.ds, self.z + dual * self.dz))

    def advance(self, primal: float, dual: float) -> None:
        self.s, self.z = self.s + primal * self.ds, self.z + dual * self.dz


def _eigenvalues(M: Array) -> Array:
    values, _, info = lapack.dsyevd(M, compute_v=0)
    if info:
        raise np.linalg.LinAlgError
    return values


class Semidefinite(Cone):
    """A matrix inequality F(x) + S = 0, held as s = z = diag(λ) = T S Tᵀ, with Z = Tᵀ z T."""

    def __init__(
        self, inequality: Inequality, layout: UnknownsLayout, mu: float, shift: float
    ) -> None:
        self.inequality, self.layout = inequality, layout
        values, vectors = np.linalg.eigh(inequality.constant)
        self.lam = np.full(len(values), math.sqrt(mu))
        self.T = (vectors * np.sqrt(self.lam / (np.abs(values) + shift))).T
        super().__init__(len(values), np.diag(self.lam), np.diag(self.lam))

    def multiplier(self) -> Array:
        return (self.T.T * self.lam) @ self.T

    def linearise(self, x: Array, H: Array, gradient: Array) -> bool:
        T, terms, level = self.T, self.inequality.terms, self.inequality.level
        self.terms = [Product(T @ L, variable, R @ T.T) for L, variable, R in terms]
        self.level = None if level is None else (T * level) @ T.T
        self.value = self.inequality.value(*self.layout.unpacked(x, terms))
        residual = T @ self.value @ T.T
        self.residual = (residual + residual.T) / 2 + self.s
        self.layout.add_gram(H, self.terms)
        if self.level is not None:
            self._add_adjoint(self.level, H[:, -1])
        self._add_adjoint(self.z, gradient)
        return not lapack.dpotrf(-self.value)[1]

    def _add_adjoint(self, Z: Array, total: Array) -> None:
        for L, variable, R in self.terms:
            block = self.layout.blocks[variable]
            total[block.span] += 2 * block.gradient(L.T @ Z @ R.T)
        if self.level is not None:
            total[-1] += np.vdot(self.level, Z)

    def aim(self, target: float | None, rhs: Array) -> None:
        self.predicting = target is None
        self.sum = -self.z
        if target is not None:
            product = self.ds @ self.dz
            self.sum -= (product + product.T) / (self.lam + self.lam[:, None])
            self.sum.flat[:: self.degree + 1] += target / self.lam
        self._add_adjoint(-self.sum - self.residual, rhs)

    def follow(self, dx: Array) -> tuple[float, float]:
        half = sum(L @ self.layout.blocks[V].matrix(dx) @ R for L, V, R in self.terms)
        self.ds = -self.residual - (half + np.transpose(half))
        if self.level is not None:
            self.ds -= dx[-1] * self.level
        self.dz = self.sum - self.ds
        sizes = np.sqrt(self.lam * self.lam[:, None])
        spectrum = _eigenvalues(self.ds / sizes)
        dual = 1 + spectrum[-1] if self.predicting else -_eigenvalues(self.dz / sizes)[0]
        return -spectrum[0], dual

    def advance(self, primal: float, dual: float) -> None:
        super().advance(primal, dual)
        root, indefinite = lapack.dpotrf(self.s, lower=1)
        squares, vectors, info = lapack.dsyevd(root.T @ self.z @ root)
        if indefinite or info or not squares[0] > 0:
            raise np.linalg.LinAlgError
        self.lam = np.sqrt(squares)
        self.T = (vectors * np.sqrt(self.lam)).T @ lapack.dtrtrs(root, self.T, lower=1)[0]
        self.s = self.z = np.diag(self.lam)


class Limits(Cone):
    """The finite ones of the bounds on x, as the inequalities sign·x[index] ≤ bound."""

    def __init__(self, lower: Array, upper: Array, mu: float) -> None:
        sides, self.index = np.nonzero(np.isfinite([lower, upper]))
        self.sign, self.bound = 2.0 * sides - 1, np.array([-lower, upper])[sides, self.index]
        width = (upper - lower)[self.index]
        s = np.maximum(self.bound, 0.1 * np.where(np.isfinite(width), width, 1.0))
        super().__init__(len(s), s, mu / s)

    def linearise(self, x: Array, H: Array, gradient: Array) -> bool:
        value = self.sign * x[self.index] - self.bound
        self.residual = value + self.s
        np.add.at(H, (self.index, self.index), self.z / self.s)
        np.add.at(gradient, self.index, self.sign * self.z)
        return bool((value <= 0).all())

    def aim(self, target: float | None, rhs: Array) -> None:
        self.sum = -self.z if target is None else (target - self.ds * self.dz) / self.s - self.z
        np.subtract.at(rhs, self.index, self.sign * (self.sum + self.z / self.s * self.residual))

    def follow(self, dx: Array) -> tuple[float, float]:
        self.ds = -self.residual - self.sign * dx[self.index]
        self.dz = self.sum - self.z / self.s * self.ds
        return -(self.ds / self.s).min(), -(self.dz / self.z).min()


class Norms(Cone):
    """A penalty, as one second-order cone t ≥ ‖y‖ for each group, with t eliminated.

    A vector lists every group's head t, then all the tails y. The heads of z stay at 1, the
    cost of t, and y = weights∘(offset + x) holds from the start.
    """

    def __init__(self, block: Block, penalty: PenaltyCost, mu: float) -> None:
        weights, offset, groups = penalty
        free = block.variable.mask & (weights > 0)
        # Fixed entries count towards the norm of a group that has free ones.
        fixed = ~free & (weights * offset != 0) & np.isin(groups, groups[free])
        self.weights = weights[free]
        self.index = block.span.start + np.flatnonzero(block.entries(free))
        labels, self.owner = np.unique(np.append(groups[free], groups[fixed]), return_inverse=True)
        count = len(labels)
        self.heads, self.tails = slice(count), slice(count, None)
        self.moving = slice(count, count + len(self.index))
        self.everyone = np.append(np.arange(count), self.owner)
        self.J = np.append(np.ones(count), -np.ones(len(self.owner)))
        owner = self.owner[: len(self.index)]
        shared = np.flatnonzero(np.bincount(owner)[owner] > 1)
        later, earlier = np.nonzero(np.tril(owner[shared] == owner[shared, None], -1))
        self.mates = shared[later], shared[earlier]
        y = np.append((weights * offset)[free], (weights * offset)[fixed])
        t = mu / 2 + np.sqrt(mu * mu / 4 + np.bincount(self.owner, y * y))
        super().__init__(count, np.append(t, y), np.append(np.ones(count), -y / t[self.owner]))

    def _sums(self, v: Array) -> Array:
        return np.bincount(self.everyone, v)

    def _tail_sums(self, v: Array) -> Array:
        return np.bincount(self.owner, v[self.tails])

    def _radius(self, v: Array) -> Array:
        length = np.sqrt(self._tail_sums(v * v))
        return np.sqrt((v[self.heads] - length) * (v[self.heads] + length))

    def _boost(self, w: Array, v: Array) -> Array:
        """Apply the hyperbolic rotation that takes the cone's axis to the unit vector w."""
        inner = self._tail_sums(w * v)
        moved = v + (v[self.heads] + inner / (1 + w[self.heads]))[self.everyone] * w
        moved[self.heads] = w[self.heads] * v[self.heads] + inner
        return moved

    def _scaled(self, s: Array) -> Array:
        return self._boost(self.w, s) / self.eta

    def linearise(self, x: Array, H: Array, gradient: Array) -> bool:
        s_radius, z_radius = self._radius(self.s), self._radius(self.z)
        s, z = self.s / s_radius[self.everyone], self.z / z_radius[self.everyone]
        self.w = (self.J * s + z) / np.sqrt(2 + 2 * self._sums(s * z))[self.everyone]
        self.eta = np.sqrt(s_radius / z_radius)[self.everyone]
        self.lam, self.determinant = self._scaled(self.s), s_radius * z_radius
        squares = self._tail_sums(self.w**2)[self.everyone]
        self.pivot = 1 + 2 * squares
        w, size = self.w[self.moving], (self.pivot * self.eta**2)[self.moving]
        diagonal = 1 + 2 * (squares[self.moving] - w * w)
        H[self.index, self.index] += self.weights**2 * diagonal / size
        i, j = self.mates
        pull = self.weights * w
        H[self.index[j], self.index[i]] -= 2 * pull[i] * pull[j] / size[i]
        gradient[self.index] -= self.weights * self.z[self.moving]
        return True

    def aim(self, target: float | None, rhs: Array) -> None:
        self.sum = -self.z
        if target is not None:
            ds = self._scaled(self.ds)
            dz = self._boost(self.J * self.w, self.dz) * self.eta
            wanted = -ds[self.everyone] * dz - dz[self.everyone] * ds
            wanted[self.heads] = target - self._sums(ds * dz)
            head = self._sums(self.J * self.lam * wanted) / self.determinant
            quotient = (wanted - head[self.everyone] * self.lam) / self.lam[self.everyone]
            quotient[self.heads] = head
            self.sum += self._scaled(quotient)
        self.coupling = 2 * self.w[self.everyone] * self.w / self.pivot
        self.reduced = self.sum - self.coupling * self.sum[self.everyone]
        rhs[self.index] += self.weights * self.reduced[self.moving]

    def follow(self, dx: Array) -> tuple[float, float]:
        ds = np.zeros_like(self.s)
        ds[self.moving] = self.weights * dx[self.index]
        along = self._tail_sums(self.w * ds)[self.everyone]
        self.dz = self.reduced - (ds - 2 * self.w * along / self.pivot) / self.eta**2
        self.dz[self.heads] = 0
        ds[self.heads] = ((self.sum * self.eta**2 - 2 * self.w * along) / self.pivot)[self.heads]
        self.ds = ds
        return self._closeness(self.s, ds), self._closeness(self.z, self.dz)

    def _closeness(self, v: Array, dv: Array) -> float:
        radius = self._radius(v)[self.everyone]
        seen = self._boost(self.J * v / radius, dv / radius)
        return float((np.sqrt(self._tail_sums(seen * seen)) - seen[self.heads]).max())
