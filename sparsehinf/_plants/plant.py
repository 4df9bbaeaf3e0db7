"""The plant: a linear system whose signals have roles."""

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import control
import numpy as np

from sparsehinf._numerics.system import System
from sparsehinf._plants import labels, partition
from sparsehinf._plants.assembly import assemble
from sparsehinf._plants.controller import Controller, Delay
from sparsehinf._plants.given_controller import as_controller, refuse_ill_posed
from sparsehinf._plants.inputs import Timebase, as_number, as_timebase, read_only
from sparsehinf._plants.labels import Labels
from sparsehinf._plants.matrices import LETTERS, as_system, lq_matrices
from sparsehinf._plants.minimal import describe, without_hidden_modes
from sparsehinf._plants.network import Network, as_network
from sparsehinf._plants.reading.contents import read_contents
from sparsehinf._plants.reading.plants import plant_arguments
from sparsehinf._plants.sampling import sampled

Names = str | Sequence[str] | None


def _matrix(letter: str, doc: str) -> Any:
    return property(lambda plant: getattr(plant._system, letter), doc=doc)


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
    def _build(cls, arguments: Mapping[str, Any]) -> Self:
        plant = cls.__new__(cls)
        plant.__setstate__(arguments)
        return plant

    def __setstate__(self, arguments: Mapping[str, Any]) -> None:
        """Check and store the arguments of `from_matrices`. Every plant and copy is made here."""
        dt, name = as_timebase(arguments["dt"]), arguments.get("name")
        vars(self).update(
            _system=as_system(arguments, discrete=bool(dt)),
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

    def __getstate__(self) -> dict[str, Any]:
        return {letter: getattr(self, letter) for letter in LETTERS} | {
            "dt": self.dt,
            "name": self.name,
            "states": self.state_labels,
            "controls": self.control_labels,
            "disturbances": self.disturbance_labels,
            "performance": self.performance_labels,
            "measurements": self.measurement_labels,
            **(self.network._asdict() if self.network else {}),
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
        matrices = self._system.whole[:4]
        return self._state_space(matrices, inputs, z + self.measurement_labels, self._system_name)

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
        return self._build(
            self.__getstate__() | {name: matrices[name] for name in (*LETTERS, "dt")}
        )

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
        found = without_hidden_modes(self._system, as_number(tol, "tol") * self._period)
        if verbose:
            print(describe(found, self.state_labels, self._period))
        matrices = {letter: getattr(found.system, letter) for letter in ("A", "B", "G", "C", "Cy")}
        states = [self.state_labels[i] for i in found.kept]
        return self._build(self.__getstate__() | matrices | {"states": states})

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
        return self._closed_loop(self._controller(K, "K"), Delay(), outputs)

    def _controller(self, value: Any, name: str) -> Controller:
        return as_controller(value, name, self._system.gain_shape, self.dt)

    def _closed_loop(
        self, controller: Controller, delay: Delay, outputs: Any
    ) -> control.StateSpace:
        (n, m), nd = self.B.shape, self.ndist
        # Each signal is a matrix on (x, u, d).
        signals = {
            "z": (self.C, self.D, self.H, self.performance_labels),
            "u": (np.zeros((m, n)), np.eye(m), np.zeros((m, nd)), self.control_labels),
            "x": (np.eye(n), 0 * self.B, 0 * self.G, labels.without_dots(self.state_labels)),
            "y": (self.Cy, self.Dyu, self.Dyd, self.measurement_labels),
        }
        is_several = np.iterable(outputs) and not isinstance(outputs, str | Mapping)
        chosen = list(outputs) if is_several else [outputs]
        if not chosen or any(letter not in list(signals) for letter in chosen):
            raise ValueError(
                f"outputs must be 'z', 'u', 'x', 'y' or a tuple of these, but is {outputs!r}."
            )
        names: Labels = ()
        for letter in map(str, chosen):
            names += labels.kept_apart(signals[letter][3], self.disturbance_labels + names, letter)
        C, D, H = (np.vstack([signals[str(each)][part] for each in chosen]) for part in range(3))
        refuse_ill_posed(controller, self._system, delay)
        loop = controller.close(replace(self._system, C=C, D=D, H=H), delay)
        own = labels.numbered("xk", controller.order) + labels.numbered(
            "xd", len(loop.A) - n - controller.order
        )
        states = labels.kept_apart(own, self.state_labels, "k")
        name = f"{self._system_name}_closed_loop"
        return self._state_space(loop[:4], self.disturbance_labels, names, name, states)

    def _state_space(
        self, matrices: Any, inputs: Labels, outputs: Labels, name: str, states: Labels = ()
    ) -> control.StateSpace:
        return control.StateSpace(
            *(matrix.copy() for matrix in matrices),
            self.dt or 0,  # python-control would simulate dt=None as discrete
            inputs=list(inputs),
            outputs=list(outputs),
            states=list(self.state_labels + states),
            name=name,
            remove_useless_states=False,
        )

    def _roles(self) -> dict[str, Labels]:
        roles = {
            "state": self.state_labels,
            "control": self.control_labels,
            "disturbance": self.disturbance_labels,
            "performance output": self.performance_labels,
        }
        return roles if self.is_state_feedback else roles | {"measurement": self.measurement_labels}

    def __repr__(self) -> str:
        parts = [labels.counted(len(names), role) for role, names in self._roles().items()]
        parts += [labels.counted(len(self.network.nodes), "node")] if self.network else []
        parts += ["state feedback"] if self.is_state_feedback else []
        parts += [f"dt={self.dt}"] if self.dt != 0 else []
        return f"<Plant {self.name!r}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        feedback = "state feedback" if self.is_state_feedback else "output feedback"
        time = f"discrete time, dt={self.dt}" if self.dt else "continuous time"
        rows = "".join(
            f"<tr><th>{labels.counted(len(names), role)}</th>"
            f'<td style="text-align: left">{html.escape(labels.abridged(names, 8))}</td></tr>'
            for role, names in self._roles().items()
        )
        caption = f"Plant <b>{html.escape(self.name)}</b>: {feedback}, {time}"
        # The classes keep MathJax from reading a $ in a label as mathematics.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<table class="{classes}"><caption>{caption}</caption>{rows}</table>'
