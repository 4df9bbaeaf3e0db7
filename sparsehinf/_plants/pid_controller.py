"""A PI or PID controller as it is built, with the fewest states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag, qr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from sparsehinf._numerics.system import Array, Loop, null_space
from sparsehinf._plants.controller import Controller


class PidController(Controller):
    """Its ``parameters`` are Kp and Ki, and perhaps Kd and tau."""

    @classmethod
    def realising(cls, parameters: Mapping[str, Any], period: float) -> Self:
        """Realise Kp + Ki/s + Kd s/(tau s + 1), with s = (z − 1)/period in discrete time."""
        Kp, Ki = np.asarray(parameters["Kp"]), np.asarray(parameters["Ki"])
        Kd, rate = np.asarray(parameters.get("Kd", 0 * Kp)), 1 / float(parameters.get("tau", 1))
        (Ci, Bi), (Cd, Bd) = _factors(Ki), _factors(Kd)
        A = block_diag(np.zeros((len(Bi),) * 2), -rate * np.eye(len(Bd)))
        B, C = np.vstack([Bi, rate * Bd]), np.hstack([Ci, -rate * Cd])
        if period:
            A, B = np.eye(len(A)) + period * A, period * B
        controller = cls.of(Loop(A + 0.0, B, C + 0.0, Kp + rate * Kd), period)
        return replace(controller, parameters=parameters)

    def rebuilt(self, parameters: Mapping[str, Any]) -> Controller:
        return self.realising(parameters, self.period)

    @property
    def gains(self) -> dict[str, Array]:
        return {name: np.asarray(v) for name, v in self.parameters.items() if np.ndim(v)}

    @cached_property
    def pattern(self) -> Array:
        return np.abs(list(self.gains.values())).sum(0) != 0

    @property
    def wiring(self) -> Array:
        """Each link stands alone, however it is realised."""
        return self.pattern

    def without(self, lost: Array) -> Controller:
        return self.rebuilt(
            {n: np.where(lost, 0.0, v) if np.ndim(v) else v for n, v in self.parameters.items()}
        )


def cover(pattern: Array) -> tuple[Array, Array]:
    """Return the fewest rows and columns that hold all of a pattern, by König's theorem."""
    partner = maximum_bipartite_matching(csr_array(pattern), perm_type="row")
    rows = ~np.isin(np.arange(len(pattern)), partner)
    while True:
        columns = rows @ pattern
        if rows[partner[columns]].all():
            return ~rows, columns
        rows[partner[columns]] = True


def _factors(M: Array) -> tuple[Array, Array]:
    """Return C and B with M = C B and the least inner size, sparse where M is."""
    rows, columns = cover(M != 0)
    C = np.hstack([np.eye(len(M))[:, rows], (M * ~rows[:, None])[:, columns]])
    B = np.vstack([M[rows], np.eye(M.shape[1])[columns]])
    if not (null_space(C).size or null_space(B.T).size):
        return C, B
    # Tied gains can have a lower rank than their pattern.
    rank = M.shape[1] - null_space(M).shape[1]
    C = M[:, np.sort(qr(M, mode="r", pivoting=True)[1][:rank])]
    B = np.linalg.lstsq(C, M, rcond=None)[0]
    return C, B * (np.abs(B) > 1e-13)
