"""PI and PID controllers: static gains on the signals of a bank of integrators and filters."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsehinf._controllers.form import ControllerForm
from sparsehinf._controllers.formulas import sum_text
from sparsehinf._controllers.gains import Gain, LinkForm, Parameter, as_fixed, as_limits, as_ties
from sparsehinf._controllers.static import drawn_in, inside, within
from sparsehinf._controllers.ties import LinkRules, Terms, fixed_gains, tied_terms
from sparsehinf._controllers.tunable import (
    Draw,
    Role,
    Site,
    Spell,
    Trait,
    Tunable,
    Values,
    matrix_among,
    matrix_text,
)
from sparsehinf._numerics.frames import gain_frame
from sparsehinf._numerics.system import Array, Loop, System
from sparsehinf._numerics.wiring import with_actuators, with_drives, with_sensors
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.inputs import as_number
from sparsehinf._plants.pid_controller import PidController, cover

# A tuned filter starts this many times faster than the plant, and may slow down by this factor.
_FIRST_SPEED, _SLOWEST = 10.0, 1e-9
# The power of the crossover by which each term's gain is sized, and the decades around that.
_SIZES = {"Kp": (0, -2, 1), "Ki": (1, -3, 0.5), "Kd": (-1, -2, 1)}


@dataclass(frozen=True, eq=False, repr=False)
class PiForm(LinkForm):
    tied: Array | None = None
    tau: float | Parameter | None = None
    Kp: Array | Parameter | None = None
    Ki: Array | Parameter | None = None
    Kd: Array | Parameter | None = None
    lower: Array | dict[str, Array] | None = None
    upper: Array | dict[str, Array] | None = None

    kind, family = "pi", "pid"

    def __post_init__(self) -> None:
        vars(self)["tied"] = as_ties(self.tied)
        for name in ("tau", *_SIZES):
            if isinstance(given := getattr(self, name), ControllerForm):
                if not isinstance(given, Parameter):
                    raise TypeError(
                        f"{name} must be a number or a parameter, and not {given!r}. For terms "
                        "that depend on each other, add up blocks made with controllers.tf."
                    )
            elif given is not None:
                own = (
                    as_number(given, name, positive=True)
                    if name == "tau"
                    else as_fixed(given, name)
                )
                vars(self)[name] = own
        for end in ("lower", "upper"):
            if not isinstance(given := getattr(self, end), Mapping):
                vars(self)[end] = as_limits(given, end)
            elif unknown := given.keys() - set(self.names):
                raise ValueError(
                    f"{end} has the key {unknown.pop()!r}, but the gains of {self.kind} are "
                    f"{', '.join(self.names)}. To limit tau, make it a controllers.parameter."
                )
            else:
                vars(self)[end] = {n: as_limits(v, f"{end}[{n!r}]") for n, v in given.items()}

    @property
    def names(self) -> tuple[str, ...]:
        return "Kp", "Ki"

    @property
    def parts(self) -> tuple[ControllerForm, ...]:
        return tuple(v for v in self.arguments().values() if isinstance(v, Parameter))

    @property
    def _is_free(self) -> bool:
        """Whether no term is fixed or limited."""
        return self.is_lone and self.arguments().keys() <= {"tied", "tau"}

    @property
    def has_integrators(self) -> bool:
        return not isinstance(self.Ki, np.ndarray) or bool(self.Ki.any())

    @property
    def tunes_tau(self) -> bool:
        return "Kd" in self.names and self.tau is None

    @property
    def has_shapes(self) -> bool:
        return True

    def most_states(self, allowed: Array) -> int:
        filters = allowed.any(0).sum() * ("Kd" in self.names)
        return int(sum(side.sum() for side in cover(allowed)) + filters) * self._is_free

    def simpler(self) -> ControllerForm | None:
        below = PiForm(self.tied) if "Kd" in self.names else Gain(self.tied)
        return below if self._is_free else None

    def settings(self) -> dict[str, Any]:
        return super().settings() if self._is_free else ControllerForm.settings(self)

    def _tunable(self, links: LinkRules, site: Site, role: Role) -> Tunable:
        return Pid(self, links, site)


class PidForm(PiForm):
    kind = "pid"

    @property
    def names(self) -> tuple[str, ...]:
        return "Kp", "Ki", "Kd"


class Pid(Tunable):
    """More integrators than the rank of Ki would leave poles at zero, so they sit on the fewest
    controls and measurements that hold the pattern. Each measurement has a derivative filter.

    A tuned filter's rate 1/tau is a nominal one plus a gain on the filter's own error. If tau is a
    parameter, which other blocks may share, it is a nominal one plus a gain on the derivative.
    """

    def __init__(self, form: PiForm, links: LinkRules, site: Site) -> None:
        super().__init__(links, site.period)
        self._form, self._suffix = form, site.suffix(form.family)
        self._names = {term: self._named(term, site) for term in form.names}
        tied = form.each(form.tied, "tied", self.shape, 0)
        self._signs = np.where(tied < 0, -1.0, 1.0)
        rules = {term: self._rules(term, tied) for term in form.names}
        self._fixed = {term: np.nan_to_num(fixed) for term, (fixed, _) in rules.items()}
        self._used = {term: self.allowed & (fixed != 0) for term, (fixed, _) in rules.items()}
        self.allowed = self.wiring = np.any(list(self._used.values()), axis=0)
        self.present = np.any(list(self._fixed.values()), axis=0)
        self.is_all_gain = not self.present.any()
        self._rows, self._columns = cover(self._used["Ki"])
        self._filtered = self._used.get("Kd", np.zeros(self.shape, bool)).any(0)
        self.has_integrators = bool(self._used["Ki"].any())
        self._tuned = int(self._filtered.sum()) * (not isinstance(form.tau, float))
        shape = self._lay_out()

        self.K0, self.traits, self._terms_of = np.zeros(shape), [], {}
        own, carried = [], []
        for term, (_, (entries, owners, *rest)) in rules.items():
            places, start = self._places[term], len(self.traits)
            self.K0.flat[places[self._used[term]]] = self._fixed[term][self._used[term]]
            own.append(Terms(places.flat[entries], start + owners, *rest))
            carried.append((start + owners, entries))
            is_named = isinstance(getattr(form, term), Parameter)
            self.traits += [Trait(self._names[term], is_shared=is_named)] * len(rest[-1])
            self._terms_of[term] = Terms(entries, owners, *rest)
        own.append(self._filter_terms(site))
        self.terms = Terms(*map(np.concatenate, zip(*own, strict=True)))
        thetas, places = map(np.concatenate, zip(*carried, strict=True))
        self.carried = thetas, places

    def _named(self, term: str, site: Site) -> str:
        if not isinstance(given := getattr(self._form, term), Parameter):
            return site.named(term, self._suffix)
        site.declare(given.name, given.limits)
        return given.name

    def _rules(self, term: str, tied: Array) -> tuple[Array, Terms]:
        """Return a term's fixed gains, with NaN for the others, and the parameters of those."""
        form, given, limit = self._form, getattr(self._form, term), self.links.limit
        lower, upper = (
            form.each(own.get(term) if isinstance(own, dict) else own, end, self.shape, default)
            for end, default in (("lower", -np.inf), ("upper", np.inf))
            for own in [getattr(form, end)]
        )
        if isinstance(given, Parameter):
            ends = np.sort(np.multiply.outer(given.limits, self._signs), axis=0)
            lower, upper = np.maximum(lower, ends[0]), np.minimum(upper, ends[1])
            tied, given = self._signs.astype(int), None
        lower, upper = np.maximum(lower, -limit), np.minimum(upper, limit)
        fixed = form.each(given, term, self.shape, np.nan)
        if not np.ndim(given):  # one number is for the links that there are
            fixed = np.where(self.allowed, fixed, np.nan)
        fixed = fixed_gains(self.allowed, tied, fixed, lower, upper, term)
        return fixed, tied_terms(self.allowed & np.isnan(fixed), tied, lower, upper, term)

    def _lay_out(self) -> tuple[int, int]:
        """Find each term's entry of K for each link, and return the shape of K."""
        (m, p), count, (i, j) = self.shape, self._tuned, np.indices(self.shape)
        rows, columns, filters = (x.sum() for x in (self._rows, self._columns, self._filtered))
        height, width = m + rows + count, p + columns + filters + count
        by_row = (m + self._rows.cumsum()[i] - 1) * width + j
        by_column = i * width + p + self._columns.cumsum()[j] - 1
        self._places = {"Kp": i * width + j, "Ki": np.where(self._rows[i], by_row, by_column)}
        if "Kd" in self._names:
            self._places["Kd"] = i * width + p + columns + self._filtered.cumsum()[j] - 1
        self._speeds = (height + np.arange(-count, 0)) * width + width + np.arange(-count, 0)
        return height, width

    def _filter_terms(self, site: Site) -> Terms:
        """Choose the filter's nominal rate, and return the parameter that moves it."""
        tau, period, count = self._form.tau, self.period, self._tuned
        fastest = 1.9 / period if period else np.inf
        self._rate, self._tau = min(_FIRST_SPEED * site.rate, fastest / 2), ""
        if "Kd" in self._names:
            self._tau = self._named("tau", site)
        longest = tau.limits[1] if isinstance(tau, Parameter) else tau or np.inf
        if 0 < longest <= period / 2:
            raise ValueError(
                f"tau = {longest:g} makes the derivative filter unstable at the sampling period "
                f"{period:g}. Choose tau above half the period, or None to tune it."
            )
        if isinstance(tau, Parameter):
            low, high = within(tau.name, tau.limits, _SLOWEST / self._rate)
            self._limits = min(max(low, 1 / fastest), high), high
            self._rate = 1 / inside(1 / self._rate, self._limits)
            self.K0.flat[self._speeds], trait = -1 / self._rate, Trait(tau.name, False, True)
        else:
            self._rate = 1 / tau if tau else self._rate
            self._limits = (_SLOWEST - 1) * self._rate, fastest - self._rate
            trait = Trait(self._tau, False, origin=-self._rate)
        owners, limits = np.full(count, len(self.traits)), np.array(self._limits)[:, None]
        self.traits += [trait][:count]
        return Terms(self._speeds, owners, np.ones(count), *limits[:, :count])

    @cached_property
    def frame(self) -> System:
        step, held, rate = self.period or 1.0, float(bool(self.period)), self._rate

        def integrators(read: Array) -> Loop:
            identity = np.eye(len(read))
            return Loop(held * identity, step * read, identity, 0 * read)

        m, p = self.shape
        system = with_actuators(gain_frame(m, p, bool(held)), integrators(np.eye(m)[self._rows]))
        system = with_sensors(system, integrators(np.eye(p)[self._columns]))
        read = np.eye(p, system.gain_shape[1])[self._filtered]
        identity, by_time = np.eye(len(read)), isinstance(self._form.tau, Parameter)
        # The outputs are the derivative, and for a tuned filter its error or the derivative again.
        out = np.vstack([rate * identity, (rate if by_time else 1) * identity[: self._tuned]])
        filters = Loop((held - step * rate) * identity, step * rate * read, -out, out @ read)
        system = with_sensors(system, filters)
        if not self._tuned:
            return system
        drive = -rate * identity if by_time else identity
        return with_drives(system, step * drive, np.vstack([drive, by_time * drive]))

    def integrator_of_parameters(self) -> Array:
        """Mark, for each θᵢ, the integrators whose Ki it sets. These are the first states."""
        tuned = self._terms_of["Ki"].entries
        i, j = np.divmod(tuned, self.shape[1])
        rows, columns = self._rows.cumsum(), self._rows.sum() + self._columns.cumsum()
        numbers = self.structure.spread(np.arange(len(self.structure)))
        marks = np.zeros((len(self.structure), columns[-1]), bool)
        owners = numbers.flat[self._places["Ki"].flat[tuned]]
        marks[owners, np.where(self._rows[i], rows[i], columns[j]) - 1] = True
        return marks

    def on_entries(self, values: Array, name: str) -> Array:
        placed = np.zeros(self.K0.shape, values.dtype)
        for term, used in self._used.items():
            placed.flat[self._places[term][used]] = values[used]
        return placed

    def link_gains(self, K: Array) -> dict[str, Array]:
        return {
            t: np.where(used, K.flat[self._places[t] * used], 0.0) for t, used in self._used.items()
        }

    def _time_constant(self, K: Array) -> float:
        tau, own = self._form.tau, float(K.flat[self._speeds[:1]].sum())
        if isinstance(tau, Parameter):
            return float(np.clip(1 / self._rate + own, *self._limits))
        return tau or 1 / (self._rate + own)

    def controller(self, K: Array) -> Controller:
        tau = {"tau": self._time_constant(K)} if self._tau else {}
        return PidController.realising({**self.link_gains(K), **tau}, self.period)

    def values(self, K: Array) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for term, gains in self.link_gains(K).items():
            if not isinstance(getattr(self._form, term), Parameter):
                found[self._names[term]] = gains
            elif (used := self._used[term]).any():
                found[self._names[term]] = float((gains * self._signs)[used][0])
        return found | ({self._tau: self._time_constant(K)} if self._tau else {})

    def gain_of(self, values: Values) -> Array:
        K, form = np.zeros(self.K0.shape), self._form
        for term, used in self._used.items():
            name = self._names[term] if self._names[term] in values else term + self._suffix
            is_one = isinstance(getattr(form, term), Parameter) and not np.ndim(values.get(name, 0))
            gains = matrix_among(values, name, self.shape, self._fixed[term])
            K.flat[self._places[term][used]] = (gains * self._signs if is_one else gains)[used]
        given = values.get(self._tau, values.get("tau" + self._suffix, 1 / self._rate))
        tau = as_number(given, self._tau, positive=True)
        by_time = isinstance(form.tau, Parameter)
        K.flat[self._speeds] = tau - 1 / self._rate if by_time else 1 / tau - self._rate
        return K

    def gain(self, controller: Controller) -> Array:
        known = np.shape(controller.parameters.get("Kp", ())) == self.shape
        found = controller.parameters if known else self._fitted(controller)
        return self.gain_of({name + self._suffix: value for name, value in found.items()})

    def _fitted(self, controller: Controller) -> dict[str, Array | float]:
        """Match a system's response, which is exact if it is a PID controller."""
        A, B, C, D, _ = controller.loop
        if not controller.order:
            return {"Kp": D}
        if self.period:
            A, B = (A - np.eye(len(A))) / self.period, B / self.period
        fastest, is_given = np.abs(np.linalg.eigvals(A)).max(), isinstance(self._form.tau, float)
        rate = self._rate if is_given or fastest < 1e-7 * self._rate else fastest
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

    def drawn(self, draw: Draw) -> Array:
        w, tau = draw.w, self._form.tau
        c = {t: w**k * draw.decades(*ends) * draw.signs() for t, (k, *ends) in _SIZES.items()}
        if isinstance(tau, Parameter):
            rate = 1 / drawn_in(Role(-1, (-3, 0)), self._limits, draw)
        else:
            rate = w * draw.decades(0, 3) if self._tuned else self._rate + 0 * w
        shapes = {"Kp": 1, "Ki": 1 / (1j * w), "Kd": 1j * w / (1j * w / rate + 1)}
        size = np.abs(
            sum(c[t] * shapes[t] for t, used in self._used.items() if used.any()) + 1e-300
        )
        factors = 1.0 if self.links.apply else draw.scatter(self.allowed.size)
        columns = []
        for term, (entries, owners, *_) in self._terms_of.items():
            each = np.broadcast_to((c[term] / size)[:, None] * factors, (len(w), self.allowed.size))
            columns.append(each[:, entries[np.unique(owners, return_index=True)[1]]])
        if self._tuned:
            columns.append((1 / rate if isinstance(tau, Parameter) else rate - self._rate)[:, None])
        return np.hstack(columns)

    def written(self, K: Array, spell: Spell) -> Iterator[tuple[str, str]]:
        gains, label = self.link_gains(K), self._form.kind + self._suffix
        lag = f" s/({spell(self._time_constant(K))} s + 1)"
        units = dict(zip(gains, ("", "/s", lag), strict=False))
        if math.prod(self.shape) == 1:
            yield label, sum_text(((M.item(), units[t]) for t, M in gains.items()), spell)
        else:
            yield label, " + ".join(matrix_text(M, spell) + units[t] for t, M in gains.items())
