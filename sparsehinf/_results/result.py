"""A controller, with the evidence for what it achieves."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import control
import numpy as np

from sparsehinf._numerics.certificate import certify
from sparsehinf._numerics.system import Array
from sparsehinf._numerics.threads import computing
from sparsehinf._plants import systems
from sparsehinf._plants.controller import Controller
from sparsehinf._plants.frozen import Parameters, Rebuilt, Settings, frozen_copy
from sparsehinf._plants.inputs import as_array, as_gain, as_groups, as_matrix
from sparsehinf._plants.labels import kept_apart, numbered
from sparsehinf._plants.plant import Plant
from sparsehinf._plots.pattern import link_sizes
from sparsehinf._request.assessment import Assessment, assess
from sparsehinf._request.lower_bounds import lower_bound_of
from sparsehinf._request.request import Request
from sparsehinf._request.requirements.requirement import Claims
from sparsehinf._request.scenarios import Scenario, as_plants
from sparsehinf._results import display, summary
from sparsehinf._results.cases import Cases
from sparsehinf._results.count_proof import CountProof, count_proof
from sparsehinf._results.deferred import (
    is_pending,
    late_certificate,
    late_lower_bound,
    late_residual,
    on_first_use,
)
from sparsehinf._results.digits import digits_needed
from sparsehinf._results.history import History
from sparsehinf._results.links import Links
from sparsehinf._results.margins import Margins, margins
from sparsehinf._results.network import digraph
from sparsehinf._results.result_plots import ResultPlots
from sparsehinf._results.sampling import longest_period, sampled
from sparsehinf._results.saving import export, save
from sparsehinf._results.spec_table import SpecTable, spec_table
from sparsehinf._results.uncertainty import worst_point
from sparsehinf._results.verification import Verification, verify
from sparsehinf._results.worst_case import WorstCase, worst_case
from sparsehinf._solve.evidence import unrefuted
from sparsehinf._solve.status import Status


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Rebuilt, ResultPlots):
    """A controller for u = +K y, and what it achieves. It is immutable.

    Attributes
    ----------
    plant : Plant
        The first plant. `P` and `closed_loop` belong to it, with no failure.
    other_plants : tuple of Plant
        The rest, if the design had a list of plants, and then the members of any uncertain ones
        that were tried.
    K : ndarray
        The gain, with a row for each control and a column for each measurement. Its zeros are
        exact. The sign is opposite to that of `control.lqr`. For a controller with states it is
        ``[[Dk, Ck], [Bk, Ak]]``.
    parameters : mapping
        Each tuned value by name, in physical units: "Kp" and "Ki" of a PI controller, also "Kd"
        and "tau" of a PID one, and all those of a controller made of blocks. It is empty for a
        lone `gain` or `fixed_order`.
    gamma : float
        The H∞ norm of the closed loop, computed from `K`; the highest over the `cases`.
    worst_gamma : float
        The highest norm that a search found with each gain off by up to ``gain_tolerance``, 1%
        by default. It is no proof. It is inf if an error destabilises, and nan if no search was
        made, as for one of several cases or a file of format 1.
    worst_specs : ndarray or None
        For each row of `specs`, its value and its ratio under the worst such errors found. It is
        None if no search was made.
    fragile : bool
        Whether errors of 1% harm the norm or a specification by more than the default
        ``gain_tolerance`` allows.
    P : ndarray or None
        A positive definite matrix on the states of `closed_loop` that satisfies the bounded real
        inequality at `certified_gamma`. None if floating point allows none, or a loop is unstable.
        Beyond 140 states, or if time ran out, it is computed on first use.
    certified_gamma : float
        The level that `P` proves, normally within 0.1% of `gamma`; inf without `P`.
    lower_bound : float
        A level that no controller beats, however dense or dynamic. After a design for a large
        plant, it may be computed on first use.
    lower_bound_case : str
        The name of the case that `lower_bound` comes from.
    kkt_residual : float
        How far `K` is from a stationary point; nan where that does not apply. After a sparse
        design for a large network, it is computed on first use.
    status : Status
        Why the run ended.
    message : str
        The same in words.
    history : History
    time : float
        Seconds that the run took.
    settings : mapping
        What was asked for, such as "gamma_bound", "lam", "pattern" and "method".
    cuts : ndarray or None
        What ``solve(exact=True)`` found for `count_proof`: a row for each set, with a column for
        each control and then for each measurement.
    level : float or None
        The level of the LMI, from `convex_structured` only.
    alpha : float or None
        The α of that LMI.

    Examples
    --------
    >>> import sparsehinf as sh
    >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
    >>> round(result.gamma, 6), result.nnz, bool(result.verify())
    (0.5, 1, True)
    """

    plant: Plant
    K: Array
    gamma: float
    P: Array | None
    certified_gamma: float
    lower_bound: float
    kkt_residual: float = math.nan
    status: Status
    message: str = ""
    history: History = field(default_factory=History)
    time: float = 0.0
    settings: Mapping[str, Any] = field(default_factory=dict)
    level: float | None = None
    alpha: float | None = None
    other_plants: tuple[Plant, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    worst_gamma: float = math.nan
    fragile: bool = False
    lower_bound_case: str = ""
    worst_specs: Array | None = None
    cuts: Array | None = None

    def __post_init__(self) -> None:
        (m, p), K = self.plant._system.gain_shape, as_array(self.K, "K")
        order = max(len(K) - m, 0) if K.ndim == 2 and len(K) - m == K.shape[1] - p else 0
        numbers = ("gamma", "certified_gamma", "lower_bound", "kkt_residual", "time", "worst_gamma")
        kinds = dict.fromkeys(numbers, float) | {"lower_bound_case": str}
        vars(self).update(
            {n: kind(getattr(self, n)) for n, kind in kinds.items() if not is_pending(self, n)},
            K=as_gain(K, "K", (m + order, p + order)),
            other_plants=as_plants([self.plant, *self.other_plants])[1:],
            parameters=Parameters(self.parameters),
            fragile=bool(self.fragile),
            status=Status(self.status),
            message=str(self.message or Status(self.status).advice),
            history=History(self.history),
            settings=Settings(self.settings),
            level=None if self.level is None else float(self.level),
            worst_specs=None if self.worst_specs is None else frozen_copy(self.worst_specs),
            cuts=None if self.cuts is None else frozen_copy(self.cuts, bool),
            alpha=None if self.alpha is None else float(self.alpha),
        )
        if not is_pending(self, "P") and self.P is not None:
            n = self._controller.joined(self.plant._system, self._request.delay_model)[0].nstates
            vars(self)["P"] = as_matrix(self.P, "P", (n, n))

    @cached_property
    def _controller(self) -> Controller:
        return self._request.controller(self.K, self.parameters)

    @cached_property
    def _request(self) -> Request:
        return Request.read((self.plant, *self.other_plants), self.settings)

    @cached_property
    def _loops(self) -> Assessment:
        return assess(self._request, self._controller)

    @cached_property
    def _digits(self) -> int:
        return digits_needed(self._loops, self.gamma, self.worst_gamma)

    @cached_property
    def cases(self) -> Mapping[str, "Result"]:
        """Each case's name, and a result with its own `gamma`, `P`, `lower_bound` and plots.

        A case is one of the plants, intact or under one failure. Its `K` is what is left then.
        Each is evaluated when it is first asked for. A lone case is this result itself.
        """
        return Cases(self._loops.cases, self._evaluated)

    def _evaluated(self, case: Scenario) -> "Result":
        loops = self._loops
        if len(loops.cases) == 1:
            return self
        controller, plant = loops.controller_in(case), loops.plants[case.position]._plain
        with computing():
            gamma, lower_bound = loops.true(case).peak.gamma, lower_bound_of(plant, case.lost)
            P, level = certify(loops.closed(case), gamma)
        return Result(
            plant=plant,
            K=controller.K,
            parameters=controller.parameters,
            gamma=gamma,
            P=P,
            certified_gamma=level,
            lower_bound=unrefuted(lower_bound, gamma),
            lower_bound_case=case.name,
            status=Status.EVALUATED if gamma < math.inf else Status.UNSTABLE,
            message=f"This is the case {case.name!r}.",
            settings=self._request.for_one_case(case.position).settings() | controller.settings(),
        )

    @cached_property
    def specs(self) -> SpecTable:
        """A table of each specification's limit and value, and where it is worst.

        The objectives come first, and a specification has a row for each quantity that it limits.
        """
        return spec_table(self._loops, self.worst_specs, summary.gain_error(self))

    @property
    def objective(self) -> float:
        """The highest ratio of the design's objectives; `gamma` for a design that has none."""
        return self._loops.objective if self._request.objectives else self.gamma

    @property
    def nnz(self) -> int:
        """The number of links, which for a static gain are the nonzeros of K."""
        return int(self.pattern.sum())

    @property
    def pattern(self) -> Array:
        """A boolean array that is True where a measurement reaches a control."""
        return frozen_copy(self._controller.pattern, bool)

    @property
    def l1(self) -> float:
        """The sum of the sizes of the entries of K, or of Kp, Ki and Kd, without weights."""
        return float(sum(np.abs(gains).sum() for gains in self._controller.gains.values()))

    @property
    def largest_gain(self) -> float:
        """The size of the largest entry of K, or of Kp, Ki and Kd."""
        return float(max(np.abs(gains).max() for gains in self._controller.gains.values()))

    @property
    def kept_groups(self) -> tuple[int, ...] | None:
        """The ids of the groups that have a link, in order; None without groups.

        For ``groups="rows"`` or ``"columns"``, an id is the index of a row or a column.
        """
        groups = self._groups
        return None if groups is None else tuple(np.unique(groups[self.pattern]).tolist())

    @property
    def _groups(self) -> Array | None:
        groups = self._request.groups
        return None if groups is None else as_groups(groups, self.pattern.shape)

    @property
    def _link_count(self) -> int:
        """The number of groups kept, or else of nonzeros, without those that cost nothing."""
        return self._loops.count

    @property
    def count_bound(self) -> int:
        """No controller that meets the request has fewer links, or with groups fewer groups.

        Those of weight 0 do not count. Where the request has no bound on γ, a controller must also
        have as low an `objective` as this one. It is computed on first use.
        """
        return self.count_proof.bound

    @cached_property
    def count_proof(self) -> CountProof:
        """The reasons for `count_bound`, which print as sentences."""
        return count_proof(self._loops, self._link_count, self.cuts)

    def verify(self) -> Verification:
        """Check every promise again, from the plants and K.

        The checks are stability, the norm, any bound, decay rate or specification in every case,
        whatever was asked of the gains, the certificate, and that `lower_bound` does not exceed
        `gamma`.

        The report is true unless a check fails, and printing it lists them. A result that openly
        has no `P` can still pass, and the report then says that it has none.
        """
        afresh = assess(self._request, self._controller)
        return verify(afresh, self._claims, self.lower_bound, (self.P, self.certified_gamma))

    @property
    def _claims(self) -> Claims:
        if not self._request.gain_tolerance:
            return Claims(self.gamma)
        unsearched = np.full((len(self.specs), 2), math.nan)
        worst = unsearched if self.worst_specs is None else self.worst_specs
        return Claims(self.gamma, self.worst_gamma, worst)

    @property
    def worst_values(self) -> dict[str, float]:
        """The values of any uncertain parameters at which γ is highest."""
        return {each.name: each.value for each in worst_point(self._loops)[1]}

    def sample(
        self,
        dt: float,
        method: str = "tustin",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
    ) -> "Result":
        """Return the result for this controller as a computer runs it every `dt` seconds.

        The controller is discretised, y is sampled and u is held, while the plant stays continuous.
        γ and the specifications count what z does between the samples too, under a d that is
        constant over each period. γ is inf if that loop is unstable, and tends to this result's as
        `dt` shrinks. The `message` and `verify` tell whether the request is still met.

        The other arguments are those of `Plant.sample`, and apply to the controller.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
        >>> round(result.sample(0.01).gamma, 3), result.sample(1).gamma
        (0.5, inf)
        """
        return sampled(self, dt, method, alpha, prewarp_frequency)

    def longest_period(self, method: str = "tustin", *, loss: float | None = None) -> float:
        """Return the longest period in seconds up to which `sample` still meets the request.

        That asks for a stable loop and every limit. Periods are tried in steps of 20%, and the
        last step is bisected. It is 0 if even the shortest fails, as it may where a limit binds.

        Parameters
        ----------
        method : str
            As for `sample`.
        loss : float, optional
            The share by which `objective` may rise, such as 0.1. By default it is free.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> sh.evaluate(sh.Plant.from_matrices(A=0, B=1, G=1, C=1), K=-3).longest_period()
        0.66...
        """
        return longest_period(self, method, loss)

    def summary(self, *, sampling: bool = False) -> display.Page:
        """Return what printing the result shows; with `sampling`, its `longest_period` too."""
        rows = list(summary.sampling_rows(self)) if sampling else []
        return display.Page(summary.text(self, rows), summary.html(self, rows))

    def closed_loop(self, *, outputs: str | Sequence[str] = "z") -> control.StateSpace:
        """Return the closed loop, with the disturbances as inputs and the plant's labels and dt.

        `outputs` is any of "z", "u", "x" and "y", as in `Plant.closed_loop`. The states are the
        plant's, the controller's and the delays', which in continuous time are Padé approximants.
        """
        return systems.closed_loop(self.plant, self._controller, self._request.delay_model, outputs)

    def controller(self) -> control.StateSpace:
        """Return u = +K y as a system with the plant's labels and dt, and without any delay.

        It suits ``plant.sys.lft`` and `control.interconnect`. `control.feedback` needs ``sign=1``.
        """
        plant = self.plant
        return control.StateSpace(
            *(M.copy() for M in self._controller.loop[:4]),
            plant.dt or 0,
            inputs=list(plant.measurement_labels),
            outputs=list(plant.control_labels),
            states=list(
                kept_apart(numbered("xk", self._controller.order), plant.state_labels, "k")
            ),
            name=f"{plant._system_name}_controller",
            remove_useless_states=False,
        )

    def links(self) -> Links:
        """Return a named tuple (control, measurement, gain) for each link, row by row.

        For a PI or PID controller it is (control, measurement, Kp, Ki, Kd), and ``gain`` is Kp.
        """
        return Links._of(self._loops, lambda: self._digits)

    def graph(self, *, blocks: Any = None, owners: Any = None, names: Any = None) -> Any:
        """Return what `plot_graph` draws as a ``networkx.DiGraph``. It takes the same arguments.

        An edge runs from a subsystem to each other one that reads its measurements. Its "links"
        are as in `links`, and its "weight" is the size of the largest, as in `plot_pattern`.
        A node has the same two for its local feedback, and its "controls" and "measurements".
        """
        sizes, _ = link_sizes(self._controller, self.plant)
        return digraph(self.plant, self.links(), sizes, self._layout(blocks, owners), names)

    def margins(self) -> Margins:
        """Return the disk, delay, gain and phase margins at each control.

        One loop is broken at a time, with the others closed and the delays in place. Each figure
        is the worst over the plants; for a failure, ask its result in `cases`. An unstable closed
        loop has no margins, and raises ValueError.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3).margins()
        control  disk  gain factor  phase [deg]  delay [s]  plant  GM [dB at rad/s]  PM [deg at rad/s]
        u[0]     1     0.333 to 3   53.1         0.435      plant  -9.54 at 0        70.5 at 2.83
        """  # noqa: E501
        return margins(self._loops)

    def worst_case(self) -> WorstCase:
        """Return the peak frequency and the disturbance that attains the norm of `closed_loop`.

        That norm is `gamma` unless another of the `cases` is worse; ask that case for its own.
        An unstable closed loop has none, and raises ValueError.

        Examples
        --------
        >>> import control
        >>> import sparsehinf as sh
        >>> result = sh.evaluate(sh.Plant.from_matrices(A=1, B=1, G=1, C=1), K=-3)
        >>> worst = result.worst_case()
        >>> response = control.forced_response(result.closed_loop(), worst.time, worst.inputs)
        >>> worst.frequency, round(float(response.outputs.max()), 3)
        (0.0, 0.5)
        """
        return worst_case(self._loops.closed(self._loops.cases[0]), self.plant._period)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its plants, settings and history, for `load` to read.

        A name that ends in ``.mat`` exports to MATLAB. Any other name is used as given. A file
        that exists is replaced only once the new one is complete. For CSV or JSON, use `export`.
        """
        save(path, [self._fields()], sweep={})

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the controller alone to a ``.csv`` or ``.json`` file, labelled and exact.

        The file has the sign convention, dt, and K or else Ak, Bk, Ck and Dk, with any
        `parameters`. It is for other programs, and `read_controller` reads it back.
        """
        export(path, self.controller(), self.parameters, self._controller.settings())

    def __repr__(self) -> str:
        return summary.line(self)

    def __str__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)


for _name, _find in {
    "P": late_certificate,
    "certified_gamma": late_certificate,
    "lower_bound": late_lower_bound,
    "lower_bound_case": late_lower_bound,
    "kkt_residual": late_residual,
}.items():
    setattr(Result, _name, on_first_use(_name, _find))
