"""The plant: a linear system whose signals have roles."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import control
import numpy as np

from sparsehinf._numerics.hold import Held
from sparsehinf._numerics.system import Array, System
from sparsehinf._plants import description, labels, partition, systems
from sparsehinf._plants.assembly import assemble
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.given_controller import as_controller
from sparsehinf._plants.inputs import Timebase, as_number, as_timebase, read_only
from sparsehinf._plants.labels import Labels
from sparsehinf._plants.matrices import LETTERS, as_system, lq_matrices
from sparsehinf._plants.minimal import describe, without_hidden_modes
from sparsehinf._plants.network import Network, as_network
from sparsehinf._plants.ranges import Builder, Point, Ranged, as_centre, placed, values_text
from sparsehinf._plants.reading.contents import read_contents
from sparsehinf._plants.reading.plants import plant_arguments
from sparsehinf._plants.sampling import sampled

Names = str | Sequence[str] | None


def _matrix(letter: str, doc: str) -> Any:
    return property(lambda plant: getattr(plant._at_samples, letter), doc=doc)


def _count(letter: str, axis: int, doc: str) -> int:
    return cast(int, property(lambda plant: getattr(plant, letter).shape[axis], doc=doc))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Plant:
    """A linear plant with disturbances d, controls u, performance outputs z and measurements y.

    ::

        dx = A x + B u + G d        u = +K y
         z = C x + D u + H d        y = Cy x + Dyu u + Dyd d

    A plant is immutable, and its matrices are read-only copies of the data given.

    Parameters
    ----------
    sys : control.StateSpace or control.TransferFunction
        A system with inputs [d, u] and outputs [z, y], such as `control.augw` returns. Its
        labels, name and `dt` are kept. A transfer function needs `nmeas`.
    ncon : int
        The number of controls, which are the last inputs.
    nmeas : int, optional
        The number of measurements, which are the last outputs. Without it, y = x and every output
        is a performance output.

    Attributes
    ----------
    dt : float, True or None
        0 for continuous time, the sampling period, or True for discrete time with no stated
        period. None (unspecified) is continuous time, and gives systems with ``dt=0``.
    name : str
        In the names of python-control systems, a dot in it becomes ``_``.
    state_labels : tuple of str
    control_labels : tuple of str
    measurement_labels : tuple of str
    disturbance_labels : tuple of str
    performance_labels : tuple of str
    network : named tuple or None
        From `from_graph`: the ``nodes``, their ``adjacency``, and the ``control_owners`` and
        ``measurement_owners``, which are positions in ``nodes``.

    Examples
    --------
    >>> import control
    >>> import sparsehinf as sh
    >>> sys = control.ss([[0, 1], [-1, 0]], [[0, 0], [1, 1]], [[1, 0]], 0, inputs=["wind", "force"])
    >>> plant = sh.Plant(sys, ncon=1)
    >>> plant.control_labels, plant.measurement_labels
    (('force',), ('x[0]', 'x[1]'))
    """

    _system: System
    dt: Timebase
    name: str
    state_labels: Labels
    control_labels: Labels
    measurement_labels: Labels
    disturbance_labels: Labels
    performance_labels: Labels
    network: Network | None
    # The values and ranges of any uncertain parameters, and what builds the plant at other values.
    _point: Point
    _builder: Builder | None
    # The continuous plant behind a hold, if this is one, and how late each measurement is read.
    # The z of `_system` then has the true one's energy, and that of `_at_samples` its samples.
    _source: "Plant | None"
    _lags: Array
    _at_samples: System

    def __init__(self, sys: control.LTI, *, ncon: int, nmeas: int | None = None) -> None:
        self.__setstate__(partition.by_count(sys, ncon, nmeas))

    @classmethod
    def from_signals(
        cls,
        sys: control.LTI,
        *,
        controls: Names,
        disturbances: Names = None,
        performance: Names | Mapping[str, Any] = None,
        measurements: Names = None,
    ) -> Self:
        """Build a plant by naming the signals of a system.

        A signal is given by its label, by the base name of a vector ("u" for u[0], u[1], ...) or
        by its index. Inputs that get no role are held at zero.

        Parameters
        ----------
        sys : control.StateSpace or control.TransferFunction
        controls : str or list of str
            The inputs that the controller drives, in the order of the rows of K.
        disturbances : str or list of str, optional
            The default is every other input.
        performance : str, list of str or dict, optional
            Outputs, states or inputs. The default is every output that is not measured. A dict
            gives each its weight: ``{"x": 10, "u": 0.1}`` makes z = [10 x; 0.1 u].
        measurements : str or list of str, optional
            Outputs, states or disturbances, in the order of the columns of K. The default is y = x.

        Examples
        --------
        >>> import control
        >>> import sparsehinf as sh
        >>> sys = control.ss(-1, [[1, 2]], 1, 0, inputs=["valve", "rain"], outputs="level")
        >>> plant = sh.Plant.from_signals(sys, controls="valve", performance=["level", "valve"])
        >>> plant.G.tolist(), plant.D.tolist()
        ([[2.0]], [[0.0], [1.0]])
        """
        arguments = partition.by_label(sys, controls, disturbances, performance, measurements)
        return cls._build(arguments)

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        B: Any,
        G: Any,
        C: Any,
        D: Any = 0,
        H: Any = 0,
        *,
        Cy: Any = None,
        Dyd: Any = 0,
        Dyu: Any = 0,
        dt: Timebase = 0,
        states: Names = None,
        controls: Names = None,
        disturbances: Names = None,
        performance: Names = None,
        measurements: Names = None,
        name: str | None = None,
    ) -> Self:
        """Build a plant from dx = A x + B u + G d, z = C x + D u + H d, y = Cy x + Dyu u + Dyd d.

        Parameters
        ----------
        A, B, G, C : array_like or sparse matrix
            A 1-D vector becomes the row or column that fits.
        D, H, Dyd, Dyu : array_like or sparse matrix, optional
            The scalar 0 stands for a zero matrix.
        Cy : array_like or sparse matrix, optional
            The default is the identity: state feedback.
        dt : float, True or None, optional
            The time base, as in python-control. The default is continuous time.
        states, controls, disturbances, performance, measurements : str or list of str, optional
            Labels. The defaults are x[i], u[i], d[i], z[i] and y[i]; under state feedback the
            measurements take the labels of the states.
        name : str, optional

        Examples
        --------
        >>> import sparsehinf as sh
        >>> sh.Plant.from_matrices([[0, 1], [-1, 0]], B=[0, 1], G=[0, 1], C=[1, 0])
        <Plant 'plant': 2 states, 1 control, 1 disturbance, 1 performance output, state feedback>
        """
        matrices = dict(zip(LETTERS, (A, B, G, C, D, H, Cy, Dyd, Dyu), strict=True))
        inputs = {"controls": controls, "disturbances": disturbances}
        outputs = {"performance": performance, "measurements": measurements}
        return cls._build(matrices | inputs | outputs | {"states": states, "dt": dt, "name": name})

    @classmethod
    def from_lq(
        cls,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        G: Any = None,
        Cy: Any = None,
        Dyd: Any = 0,
        Dyu: Any = 0,
        dt: Timebase = 0,
        states: Names = None,
        controls: Names = None,
        disturbances: Names = None,
        measurements: Names = None,
        name: str | None = None,
    ) -> Self:
        """Build a plant with z = [Q^½ x; R^½ u] from the data of an LQR problem.

        Gains for this plant act as u = +K y, whereas `control.lqr` returns K for u = −K x.

        Parameters
        ----------
        A, B : array_like or sparse matrix
        Q, R : array_like or sparse matrix
            Symmetric positive semidefinite weights. A 1-D vector is the diagonal, and a scalar
            is that multiple of the identity.
        G : array_like or sparse matrix, optional
            Where the disturbance enters. The default is B.
        Cy, Dyd, Dyu, dt, states, controls, disturbances, measurements, name : optional
            As in `from_matrices`.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> sh.Plant.from_lq([[0, 1], [0, 0]], [0, 1], Q=[4, 0], R=1).C.tolist()
        [[2.0, 0.0], [0.0, 0.0], [0.0, 0.0]]
        """
        z = lq_matrices({"A": A, "B": B, "Q": Q, "R": R})
        matrices = {"A": A, "B": B, "G": B if G is None else G, "H": 0, "Cy": Cy, "Dyd": Dyd}
        inputs = {"controls": controls, "disturbances": disturbances}
        rest = {"Dyu": Dyu, "states": states, "measurements": measurements, "dt": dt, "name": name}
        return cls._build(matrices | z | inputs | rest)

    @classmethod
    def from_loop(cls, G: control.LTI, two_dof: bool = False) -> Self:
        """Build the usual feedback loop around a process y = G (u + d).

        The disturbances are the reference ``r``, the load ``d`` and the sensor noise ``n``. The
        performance outputs are ``y``, the error ``e`` = r − y, and the control ``u``. Where G has
        several inputs or outputs, these are vectors such as ``r[0]``, ``r[1]``.

        Parameters
        ----------
        G : control.StateSpace or control.TransferFunction
            The process, in continuous or discrete time.
        two_dof : bool
            By default the controller measures r − y − n, so a PID controller has the textbook's
            signs. If True, it measures r and then y + n.

        Examples
        --------
        >>> import control
        >>> import sparsehinf as sh
        >>> loop = sh.Plant.from_loop(control.tf(1, [1, 1]))
        >>> loop.disturbance_labels, loop.performance_labels
        (('r', 'd', 'n'), ('y', 'e', 'u'))
        """
        return cls._build(partition.in_a_loop(G, two_dof))

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        dynamics: Any,
        coupling: Any = None,
        *,
        relative: bool | Names = False,
        weight: str | None = "weight",
        dt: Timebase = None,
        name: str | None = None,
    ) -> Self:
        """Build a network from a graph, each node's dynamics and a coupling along the edges.

        The plant keeps the graph and the owner of each signal, for `patterns` and `plot_graph`.

        Parameters
        ----------
        graph : networkx graph, array_like or sparse matrix
            An edge from j to i, or the entry [i, j] of a matrix, lets node j act on node i.
        dynamics : Plant, control.LTI or tuple, or a list or dict with one for each node
            A tuple is (A, B), with y = x, or (A, B, C). A `Plant` brings its own d and z. For the
            others, d adds to u, and z = [y; u]. A dict goes by node, and a list in the order of
            ``network.nodes``, with a warning if the graph lists numbered nodes out of order.
        coupling : float or array_like, optional
            Adds coupling · Σⱼ wᵢⱼ (yⱼ − yᵢ), without sensor noise, to the disturbance of node i.
        relative : bool, str or list of str, optional
            The labels of the node's signals of which only differences count, or True for all.
            Node i then measures yⱼ − yᵢ on each edge into it, and z holds the deviation of the
            states from the mean over the nodes. See `minimal`.
        weight : str or None, optional
            The edges' attribute that holds wᵢⱼ, which is 1 where it is missing. None makes all 1.
            An attribute other than "weight" gives a warning if any edge lacks it.
        dt : float or True, optional
            The time base. The default is that of the nodes, or else continuous time.
        name : str, optional

        Examples
        --------
        >>> import sparsehinf as sh
        >>> plant = sh.Plant.from_graph([[0, 2], [2, 0]], (-1, 1), coupling=1)
        >>> plant.A.tolist(), plant.control_labels
        ([[-3.0, 2.0], [2.0, -3.0]], ('u[0]', 'u[1]'))
        """
        arguments = assemble(graph, dynamics, coupling, relative, weight, dt, Plant)
        return cls._build(arguments | {"name": name})

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **variables: Any) -> Self:
        """Read a plant from a .mat, .npz or .json file.

        The matrices lie at the top level or in one struct, in either letter case, named
        A/B/G/C/D/H/Cy/Dyd, A/B1/B2/C1/C2/D11/D12/D21, as in COMPleib, or A/B/Q/R. A variable
        such as `dt`, `Ts` or `tsam` gives the time base.

        A file that is damaged, too large or ambiguous raises a ValueError that lists what it holds,
        and one that cannot be opened raises OSError.

        Parameters
        ----------
        path : str or path-like
        **variables
            For any of A, B, G, C, D, H, Cy, Dyd, Dyu, Q, R and dt: the name of the variable that
            holds it ("Af", "model.Af"), or the value itself. None keeps a matrix from being read.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import sparsehinf as sh
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tank.json")
        ...     _ = path.write_text('{"Ad": 0.9, "Bd": 0.1, "Q": 1, "R": 1, "Ts": 0.5}')
        ...     plant = sh.Plant.from_file(path, A="Ad", B="Bd")
        >>> plant.name, plant.dt
        ('tank', 0.5)
        """
        return cls._build(plant_arguments(read_contents(path), variables))

    @classmethod
    def uncertain(cls, build: Callable[..., "Plant"], /, **ranges: tuple[float, float]) -> "Plant":
        """Return a plant whose parameters lie anywhere in some ranges.

        It goes wherever a plant does. A result's γ and specifications are then the worst that a
        search of the ranges finds, which is no proof. Its own matrices are those at the centre.

        Parameters
        ----------
        build : callable
            Takes the parameters by name, and returns a `Plant` whose sizes do not depend on them.
        **ranges : (float, float)
            Each parameter's lowest and highest value. Where those are positive and more than a
            factor of 10 apart, the centre is their geometric mean.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> lag = sh.Plant.uncertain(lambda a: sh.Plant.from_matrices(a, 1, 1, 1), a=(-1, 1))
        >>> result = sh.evaluate(lag, K=-3)
        >>> round(result.gamma, 6), result.worst_values
        (0.5, {'a': 1.0})
        """
        if not callable(build) or isinstance(build, control.InputOutputSystem):
            raise TypeError(
                "build must be a function that takes the parameters by name and returns a Plant, "
                f"not a {type(build).__name__}."
            )
        builder, centre = Builder(build, Plant), as_centre(ranges)
        return builder.member(centre)._placed(centre, builder)

    @property
    def values(self) -> dict[str, float]:
        """The values of any uncertain parameters at which it was built."""
        return {each.name: each.value for each in self._point}

    def at(self, **values: float) -> "Plant":
        """Return an uncertain plant's member at these values, and at the centre of the others.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> lag = sh.Plant.uncertain(lambda a: sh.Plant.from_matrices(a, 1, 1, 1), a=(-1, 1))
        >>> lag.at(a=0.5).A.tolist()
        [[0.5]]
        """
        if self._builder is None:
            raise ValueError("This plant has no build to call. Make one with Plant.uncertain.")
        return self._member(placed(self._point, values))

    def _member(self, point: Point) -> "Plant":
        return cast(Builder, self._builder).member(point, self)

    def _placed(self, point: Point, builder: Builder | None, name: str | None = None) -> Self:
        plant = type(self).__new__(type(self))
        vars(plant).update(vars(self), _point=point, _builder=builder, name=name or self.name)
        return plant

    @property
    def _plain(self) -> Self:
        """The plant at its own values alone."""
        return self._placed(self._point, None) if self._builder else self

    def _derived(self, changes: Mapping[str, Any], step: str, *arguments: Any) -> Self:
        """Change some arguments, as the method ``step`` would for any member."""
        then = self._builder and replace(
            self._builder, then=(*self._builder.then, (step, arguments))
        )
        return self._build({**self.__getstate__(), **changes, "builder": then})

    def _held(self, dt: float, lags: Array) -> Self:
        """Return the plant as a computer sees it, with each measurement read so much earlier."""
        return self._derived({"hold": np.append(dt, lags)}, "_held", dt, lags)

    def _holding(self, view: System) -> Held:
        """Put the same hold and sampler around the source with other d and z."""
        return Held(view, self._period, self._lags)

    @property
    def _title(self) -> str:
        return self.name + f"({values_text(self._point)})" * bool(self._point)

    @classmethod
    def _build(cls, arguments: Mapping[str, Any]) -> Self:
        plant = cls.__new__(cls)
        plant.__setstate__(arguments)
        return plant

    def __setstate__(self, arguments: Mapping[str, Any]) -> None:
        """Check and store the arguments of `from_matrices`. Every plant and copy is made here."""
        if arguments.get("hold") is not None:
            return self._hold(arguments)
        dt, name = as_timebase(arguments["dt"]), arguments.get("name")
        vars(self).update(
            _system=(system := as_system(arguments, discrete=bool(dt))),
            _at_samples=system,
            _source=None,
            _point=tuple(Ranged(*each) for each in arguments.get("point", ())),
            _builder=arguments.get("builder"),
            dt=dt,
            name="plant" if name is None else labels.as_label(name, "name", dots=True),
        )

        def named(role: str, default: Labels) -> Labels:
            dots = role in ("states", "measurements", "performance")
            return labels.as_labels(arguments.get(role), role, default, dots)

        x = named("states", labels.numbered("x", self.nstates))
        u = named("controls", labels.numbered("u", self.ncon))
        d = named("disturbances", labels.numbered("d", self.ndist))
        y = named("measurements", x if self.is_state_feedback else labels.numbered("y", self.nmeas))
        z = named("performance", labels.numbered("z", self.nperf))
        labels.check_distinct(d + u, "the disturbances and controls")
        vars(self).update(
            state_labels=x,
            control_labels=u,
            disturbance_labels=d,
            measurement_labels=labels.kept_apart(labels.without_dots(y), d + u, "y"),
            performance_labels=labels.without_dots(z),
            network=as_network(arguments, self._system.gain_shape),
        )

    def _hold(self, arguments: Mapping[str, Any]) -> None:
        source = self._build({**arguments, "hold": None, "builder": None})
        dt, lags = as_number(arguments["hold"][0], "dt", positive=True), arguments["hold"][1:]
        held = Held(source._system, dt, lags := read_only(np.array(lags)))
        with np.errstate(all="ignore"):
            if not np.isfinite((s := held.at_samples()).A).all():
                raise ValueError(f"At dt={dt:g}, the plant's state overflows. Sample faster.")
        own = labels.numbered("xy", s.nstates - source.nstates)
        matrices = {letter: getattr(s, letter) for letter in LETTERS} | {"Dyu": s.direct_term}
        states = source.state_labels + labels.kept_apart(own, source.state_labels, "y")
        self.__setstate__({**arguments, **matrices, "hold": None, "dt": dt, "states": states})
        vars(self).update(_system=held.by_energy(), _source=source, _lags=lags)

    def __getstate__(self) -> dict[str, Any]:
        extras = {"name": self.name, "point": self._point, "builder": self._builder}
        extras = {name: value for name, value in extras.items() if value}
        if self._source:
            return (
                self._source.__getstate__() | extras | {"hold": np.append(self._period, self._lags)}
            )
        return {letter: getattr(self, letter) for letter in LETTERS} | {
            "dt": self.dt,
            "name": self.name,
            "states": self.state_labels,
            "controls": self.control_labels,
            "disturbances": self.disturbance_labels,
            "performance": self.performance_labels,
            "measurements": self.measurement_labels,
            **(self.network._asdict() if self.network else {}),
            **extras,
        }

    A = _matrix("A", "The state matrix.")
    B = _matrix("B", "The matrix from the controls to the state.")
    G = _matrix("G", "The matrix from the disturbances to the state.")
    C = _matrix("C", "The matrix from the state to the performance outputs.")
    D = _matrix("D", "The matrix from the controls to the performance outputs.")
    H = _matrix("H", "The matrix from the disturbances to the performance outputs.")
    Cy = _matrix("Cy", "The matrix from the state to the measurements.")
    Dyd = _matrix("Dyd", "The matrix from the disturbances to the measurements.")

    Dyu = property(
        lambda plant: read_only(plant._system.direct_term),
        doc="The matrix from the controls to the measurements.",
    )
    nstates = _count("A", 0, "The number of states.")
    ncon = _count("B", 1, "The number of controls, which are the rows of K.")
    nmeas = _count("Cy", 0, "The number of measurements, which are the columns of K.")
    ndist = _count("G", 1, "The number of disturbances.")
    nperf = _count("C", 0, "The number of performance outputs.")

    @property
    def is_state_feedback(self) -> bool:
        """Whether y = x."""
        return self._system.is_state_feedback

    @property
    def _period(self) -> float:
        """Seconds a sample; 1 where there is no period."""
        return float(self.dt or 1)

    @cached_property
    def _typical_rate(self) -> float:
        """The median speed of the modes that move; in discrete time, by the sample."""
        speeds = np.abs(np.linalg.eigvals(self.A) - bool(self.dt))
        moving = speeds[speeds > 1e-7 * speeds.max()]
        return float(np.median(moving)) if len(moving) else 0.01 if self.dt else 1.0

    @property
    def _system_name(self) -> str:
        """python-control allows no dot in the name of a system."""
        return self.name.replace(".", "_")

    @property
    def sys(self) -> control.StateSpace:
        """A new `control.StateSpace` with inputs [d, u] and outputs [z, y].

        A performance output that shares its label with another signal gets the prefix ``z_``, so
        that `control.interconnect` joins only u and y.
        """
        inputs = self.disturbance_labels + self.control_labels
        z = labels.kept_apart(self.performance_labels, inputs + self.measurement_labels, "z")
        matrices, outputs = self._at_samples.whole[:4], z + self.measurement_labels
        return systems.state_space(self, matrices, inputs, outputs, self._system_name)

    def sample(
        self,
        dt: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
    ) -> Self:
        """Return the plant in discrete time, with its labels.

        The arguments are those of `control.StateSpace.sample`: a `method` such as "zoh" or
        "tustin", the `alpha` of "gbt", and a frequency in rad/s at which "tustin" is exact.
        "zoh" holds the inputs of any weights too, so it warns of poles that are too fast for `dt`.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> sh.examples.mass_spring(1).sample(0.1).dt
        0.1
        """
        if self.dt:
            raise ValueError(f"This plant is sampled already, at dt={self.dt}. Sample its source.")
        discrete = sampled(self.sys, dt, method, alpha, prewarp_frequency)
        matrices = partition.by_count(discrete, self.ncon, self.nmeas)
        changes = {name: matrices[name] for name in (*LETTERS, "dt")}
        return self._derived(changes, "sample", dt, method, alpha, prewarp_frequency)

    def minimal(self, tol: float = 0.0, *, verbose: bool = True) -> Self:
        """Return the plant without the modes that neither z nor y sees, such as a common angle.

        The signals and the `network` stay. One state goes for each mode, and the others keep their
        labels but count from those that went. Modes that are seen stay, even if nothing drives
        them. The response is checked, and a ValueError is raised if it would change.

        Parameters
        ----------
        tol : float, optional
            Also remove modes within `tol` rad/s of s = 0 (or z = 1) that only rounding in the data
            shows. The response may then change by 2% above 100 `tol`, and by more below.
        verbose : bool, optional
            Whether to print what was removed, as `control.minimal_realization` does.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> pair = sh.Plant.from_graph([[0, 1], [1, 0]], (0, 1), relative=True)
        >>> pair.minimal().state_labels
        Removed 1 mode that neither z nor y sees, at 0.
        Dropped x[0]; states that moved along are now relative.
        ('x[1]',)
        """
        return self._minimal(tol, verbose)

    def _minimal(self, tol: float, verbose: bool) -> Self:
        own = self._source or self
        found = without_hidden_modes(own._system, as_number(tol, "tol") * own._period)
        if verbose:
            print(describe(found, own.state_labels, own._period))
        matrices = {letter: getattr(found.system, letter) for letter in ("A", "B", "G", "C", "Cy")}
        states = [own.state_labels[i] for i in found.kept]
        return self._derived(matrices | {"states": states}, "_minimal", tol, False)

    def closed_loop(self, K: Any, *, outputs: str | Sequence[str] = "z") -> control.StateSpace:
        """Return the loop under u = +K y, with the disturbances as its inputs.

        Parameters
        ----------
        K : array_like or control.LTI
            The gain, of shape (ncon, nmeas), or a controller. Negate a gain from `control.lqr`.
        outputs : str or sequence of str, optional
            Any of "z", "u", "x" and "y", in the order wanted. A label that has already been used
            gets the letter of its signal as a prefix.

        Examples
        --------
        >>> import sparsehinf as sh
        >>> loop = sh.Plant.from_matrices(1, 1, 1, 1).closed_loop(-3, outputs=("z", "u"))
        >>> loop.A.tolist(), loop.output_labels
        ([[-2.0]], ['z[0]', 'u[0]'])
        """
        return systems.closed_loop(self, self._controller(K, "K"), Delay(), outputs)

    def _controller(self, value: Any, name: str) -> Controller:
        return as_controller(value, name, self._system.gain_shape, self.dt)

    def __repr__(self) -> str:
        return description.line(self)

    def _repr_html_(self) -> str:
        return description.table(self)
