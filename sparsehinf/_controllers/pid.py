"""PI and PID controllers: static gains on the signals of a bank of integrators and filters."""

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.ties import LinkRules, Terms, assembled, tied_terms
from sparsehinf._controllers.tunable import Tunable
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._numerics.wiring import with_actuators, with_drives, with_sensors
from sparsehinf._plants.controller import Controller, cover

# A tuned filter starts this many times faster than the plant, and may slow down by this factor.
_FIRST_SPEED, _SLOWEST = 10.0, 1e-9


class Pid(Tunable):
    """More integrators than the rank of Ki would leave poles at zero, so they sit on the fewest
    controls and measurements that hold the pattern. Each measurement has a derivative filter.

    A tuned filter's rate 1/tau is a nominal one plus a gain on the filter's own error.
    ``rate`` is the plant's typical speed, by the second.
    """

    has_integrators = True

    def __init__(self, form: ControllerForm, links: LinkRules, period: float, rate: float) -> None:
        super().__init__(links, period)
        (m, p), self._tau, is_pid = self.shape, form.tau, form.kind == "pid"
        if self._tau and self._tau <= period / 2:
            raise ValueError(
                f"tau = {self._tau:g} makes the derivative filter unstable at the sampling period "
                f"{period:g}. Choose tau above half the period, or None to tune it."
            )
        fastest = 1.9 / period if period else np.inf
        self._rate = 1 / self._tau if self._tau else min(_FIRST_SPEED * rate, fastest / 2)
        self._rows, self._columns = cover(self.allowed)
        self._filtered = self.allowed.any(0) & is_pid
        self._tuned = count = int(self._filtered.sum()) if self._tau is None else 0
        rows, columns, filters = (
            mask.sum() for mask in (self._rows, self._columns, self._filtered)
        )
        self.order = int(rows + columns + filters)
        shape = m + rows + count, p + columns + filters + count

        ties = tied_terms(self.allowed, self._each(form.tied, "tied", 0), -links.limit, links.limit)
        i, j = np.divmod(ties.entries, p)
        self._links = ties.entries
        by_row = (m + self._rows.cumsum()[i] - 1) * shape[1] + j
        by_column = i * shape[1] + p + self._columns.cumsum()[j] - 1
        self._places = {"Kp": i * shape[1] + j, "Ki": np.where(self._rows[i], by_row, by_column)}
        if is_pid:
            self._places["Kd"] = i * shape[1] + p + columns + self._filtered.cumsum()[j] - 1
        self._speeds = (
            (shape[0] + np.arange(-count, 0)) * shape[1] + shape[1] + np.arange(-count, 0)
        )

        copies, size = len(self._places), len(ties.lower)
        owners = (ties.owners + size * np.arange(copies)[:, None]).ravel()
        terms = Terms(
            np.concatenate([*self._places.values(), self._speeds]),
            np.append(owners, np.full(count, copies * size)),
            np.append(np.tile(ties.factors, copies), np.ones(count)),
            np.append(np.tile(ties.lower, copies), [(_SLOWEST - 1) * self._rate][:count]),
            np.append(np.tile(ties.upper, copies), [fastest - self._rate][:count]),
        )
        carried = owners, np.tile(self._links, copies)
        self.structure = assembled(np.zeros(shape), terms, carried, links)

    def augmented(self, system: System) -> System:
        step, held, rate = self.period or 1.0, float(system.discrete), self._rate

        def integrators(read: Array) -> Loop:
            identity = np.eye(len(read))
            return Loop(held * identity, step * read, identity, 0 * read)

        m, p = self.shape
        system = with_actuators(system, integrators(np.eye(m)[self._rows]))
        system = with_sensors(system, integrators(np.eye(p)[self._columns]))
        read = np.eye(p, system.gain_shape[1])[self._filtered]
        identity = np.eye(len(read))
        # The outputs are the derivative, and for a tuned filter its error too.
        out = np.vstack([rate * identity, identity[: self._tuned]])
        filters = Loop((held - step * rate) * identity, step * rate * read, -out, out @ read)
        system = with_sensors(system, filters)
        if not self._tuned:
            return system
        return with_drives(system, step * identity, np.vstack([identity, 0 * identity]))

    def integrator_of_parameters(self) -> Array:
        """Mark, for each θᵢ, the integrators whose Ki it sets. These are the first states."""
        i, j = np.divmod(self._links, self.shape[1])
        rows, columns = self._rows.cumsum(), self._rows.sum() + self._columns.cumsum()
        owners = self.structure.spread(np.arange(len(self.structure))).flat[self._places["Ki"]]
        marks = np.zeros((len(self.structure), columns[-1]), bool)
        marks[owners, np.where(self._rows[i], rows[i], columns[j]) - 1] = True
        return marks

    def on_entries(self, values: Array, name: str) -> Array:
        placed = np.zeros(self.structure.K0.shape, values.dtype)
        for places in self._places.values():
            placed.flat[places] = values.flat[self._links]
        return placed

    def controller(self, K: Array) -> Controller:
        parameters: dict[str, Array | float] = {}
        for name, places in self._places.items():
            parameters[name] = gains = np.zeros(self.shape)
            gains.flat[self._links] = K.flat[places]
        if "Kd" in parameters:
            parameters["tau"] = self._tau or 1 / float(self._rate + K.flat[self._speeds[:1]].sum())
        return Controller.pid(parameters, self.period)

    def gain(self, controller: Controller) -> Array:
        parameters = controller.parameters or self._fitted(controller)
        K = np.zeros(self.structure.K0.shape)
        for name, places in self._places.items():
            K.flat[places] = np.broadcast_to(parameters.get(name, 0.0), self.shape).flat[
                self._links
            ]
        K.flat[self._speeds] = 1 / parameters.get("tau", 1 / self._rate) - self._rate
        return K

    def _fitted(self, controller: Controller) -> dict[str, Array | float]:
        """Match a system's response, which is exact if it is a PID controller."""
        A, B, C, D, _ = controller.loop
        if not controller.order:
            return {"Kp": D}
        if self.period:
            A, B = (A - np.eye(len(A))) / self.period, B / self.period
        fastest = np.abs(np.linalg.eigvals(A)).max()
        rate = self._rate if self._tau or fastest < 1e-7 * self._rate else fastest
        s = 1j * rate * np.geomspace(1e-3, 3, 8)
        values = (C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B[None]) + D).reshape(
            8, -1
        )
        basis = np.c_[s**0, rate / s, s / (s + rate)][:, : len(self._places)]
        fit = np.linalg.lstsq(
            np.r_[basis.real, basis.imag], np.r_[values.real, values.imag], rcond=None
        )[0]
        gains = fit.reshape(-1, *self.shape) * np.reshape(
            [1, rate, 1 / rate][: len(fit)], (-1, 1, 1)
        )
        return {**dict(zip(self._places, gains, strict=True)), "tau": 1 / rate}
