"""Join the nodes of a graph into the arguments of one plant."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.sparse
from scipy.linalg import block_diag

from sparsehinf._numerics.system import Array, System
from sparsehinf._plants import labels, node_order, partition
from sparsehinf._plants.inputs import Timebase, as_array, as_matrix, as_timebase, check_size
from sparsehinf._plants.matrices import LETTERS, as_state_matrix, as_system
from sparsehinf._plants.network import Network, Nodes, as_graph, node_names

Arguments = dict[str, Any]

_ROLES = ("states", "controls", "disturbances", "performance", "measurements")


class _Node(NamedTuple):
    """A node's own plant, with its labels by role."""

    system: System
    dt: Timebase
    signals: Mapping[str, Sequence[str]]


def assemble(
    graph: Any,
    dynamics: Any,
    coupling: Any,
    relative: Any,
    weight: str | None,
    dt: Timebase,
    plant_type: Any,
) -> Arguments:
    nodes, adjacency = as_graph(graph, "graph", weight)
    parts = _parts(dynamics, nodes, lambda value: _as_node(value, plant_type))
    whole: Arguments = {"dt": _common_timebase(parts, nodes, as_timebase(dt))}
    for letter in LETTERS:
        blocks = [getattr(p.system, "direct_term" if letter == "Dyu" else letter) for p in parts]
        check_size(tuple(np.sum([block.shape for block in blocks], axis=0)), letter)
        whole[letter] = block_diag(*blocks)
    names, owners = [name.replace(".", "_") for name in node_names(nodes)], {}
    stemmed = [_stems({label for role in _ROLES for label in part.signals[role]}) for part in parts]
    for role in _ROLES:
        owners[role] = np.repeat(range(len(nodes)), [len(part.signals[role]) for part in parts])
        stems = [
            stem[label]
            for part, stem in zip(parts, stemmed, strict=True)
            for label in part.signals[role]
        ]
        whole[role] = [f"{stem}[{names[i]}]" for stem, i in zip(stems, owners[role], strict=True)]
    edges = adjacency - np.diag(adjacency.diagonal())
    if coupling is not None:
        whole |= _coupled(whole, parts, edges, coupling)
    if relative is not False and relative is not None:
        y, z = _relative_rows(parts, relative)
        whole["C"][z] -= whole["C"][z].mean(axis=0)
        differences, owners["measurements"] = _differences(whole, y, owners["measurements"], edges)
        whole |= differences
    return whole | Network(nodes, adjacency, owners["controls"], owners["measurements"])._asdict()


def _parts(dynamics: Any, nodes: Nodes, convert: Callable[[Any], _Node]) -> list[_Node]:
    if isinstance(dynamics, Mapping):
        dynamics = node_order.from_dict(dynamics, nodes, "dynamics")
    elif isinstance(dynamics, list) and len(dynamics) == len(nodes):
        node_order.check_list(dynamics, nodes, "dynamics")
    if not isinstance(dynamics, list):
        return [convert(dynamics)] * len(nodes)
    if len(dynamics) != len(nodes):
        raise ValueError(
            f"dynamics lists {len(dynamics)} systems, but the graph has {len(nodes)} nodes. Give "
            "one for each, or one for all. Matrices go in a tuple: (A, B)."
        )

    def converted(node: Hashable, value: Any) -> _Node:
        try:
            return convert(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"At node {node!r}: {error}") from None

    return list(map(converted, nodes, dynamics))


def _as_node(value: Any, plant_type: Any) -> _Node:
    """A system without roles is disturbed at its input, and has z = [y; u]."""
    if isinstance(value, plant_type):
        state = value.__getstate__()
        return _Node(as_system(state, bool(state["dt"])), state["dt"] or 0, state)
    if isinstance(value, tuple) and len(value) in (2, 3):
        A = as_state_matrix(value[0], "A")
        n, because = len(A), f"A has shape {A.shape}"
        B = as_matrix(value[1], "B", (n, None), because)
        C = as_matrix(value[2], "C", (None, n), because) if value[2:] else np.eye(n)
        outputs = labels.numbered("y" if value[2:] else "x", len(C))
        value = control.ss(A, B, C, 0, None, outputs=list(outputs), remove_useless_states=False)
    if not isinstance(value, control.StateSpace | control.TransferFunction):
        raise TypeError(
            "A node's dynamics must be a Plant, a control.StateSpace, a control.TransferFunction "
            f"or a tuple (A, B) or (A, B, C), not this {type(value).__name__}."
        )
    (A, B, C, D, _), states = partition.realized(value)
    (p, m), y, u = D.shape, value.output_labels, value.input_labels
    Cz, Dz, H = np.vstack([C, 0 * B.T]), np.vstack([D, np.eye(m)]), np.eye(p + m, p) @ D
    d = labels.kept_apart(labels.numbered("d", m), u, "d")
    signals = states or labels.numbered("x", len(A)), u, d, [*y, *u], y
    system = System(A, B, B, Cz, Dz, H, C, D, Dyu=D)
    return _Node(system, as_timebase(value.dt), dict(zip(_ROLES, signals, strict=True)))


def _common_timebase(parts: Sequence[_Node], nodes: Nodes, dt: Timebase) -> Timebase:
    for node, part in zip(nodes, parts, strict=True):
        try:
            dt = control.common_timebase(dt, part.dt)
        except ValueError:
            raise ValueError(
                f"Node {node!r} has dt={part.dt}, but the network has dt={dt}. Give all nodes one "
                "time base; to sample a continuous network, build it and call .sample(dt)."
            ) from None
    return dt or 0


def _stems(own: set[str]) -> dict[str, str]:
    """Free the brackets for the node's name: x[0], x[1] become x0, x1, and a lone u[0] is u."""
    stems = {label: label for label in own}
    for index in (r"\1", ""):
        short = {label: re.sub(r"\[(\d+)\]$", index, label) for label in own}
        uses = Counter(short.values())
        stems |= {label: stem for label, stem in short.items() if uses[stem] == 1}
    return stems


def _coupled(whole: Arguments, parts: Sequence[_Node], edges: Array, coupling: Any) -> Arguments:
    """Add coupling · Σ w (y_j − y_i), free of sensor noise, to each node's disturbance."""
    shapes = {part.system.Dyd.shape[::-1] for part in parts}
    if len(shapes) > 1:
        raise ValueError(
            "A coupling needs as many disturbances and measurements at each node as at the others, "
            f"but there are {sorted(shapes)}. Only the numbers of states and controls may differ."
        )
    ((d, y),), gain = shapes, as_array(coupling, "coupling")
    if gain.ndim == 0 and (d == y or not gain):
        gain = gain * np.eye(d, y)
    because = (
        "it takes a node's measurements to its disturbances. To couple other signals, give the "
        "node as a Plant with that Cy and G"
    )
    gain = as_matrix(gain, "coupling", (d, y), because)
    flow = scipy.sparse.kron(scipy.sparse.csr_array(edges - np.diag(edges.sum(1))), gain, "csr")
    if (flow @ whole["Dyu"]).any() or (flow @ whole["Dyd"] @ flow).any():
        raise ValueError(
            "The coupling reads an output with a direct term from the node's input, which makes "
            "an algebraic loop. Couple an output without one, or add a lag to the node."
        )
    drive = scipy.sparse.csr_array(flow @ whole["Cy"])
    return {x: whole[x] + whole[d] @ drive for x, d in (("A", "G"), ("C", "H"), ("Cy", "Dyd"))}


def _relative_rows(parts: Sequence[_Node], relative: Any) -> tuple[Array, Array]:
    """Return the rows of y and of z that are relative: for each node, one for each such signal."""
    y, z = [], []
    for part in parts:
        measured, judged = part.signals["measurements"], part.signals["performance"]
        known = [*measured, *judged]
        wanted = known if relative is True else relative
        chosen = {known[i] for i in labels.find(wanted, "relative", measured, judged)}
        y.append([label in chosen for label in measured])
        z.append(np.isin(judged, list(chosen)) & part.system.C.any(axis=1))
    if any(len({sum(marks) for marks in side}) > 1 for side in (y, z)):
        raise ValueError(
            "The nodes have different numbers of relative signals, so they cannot be compared. "
            "List in relative= the labels that all nodes share."
        )
    y_rows, z_rows = (
        np.flatnonzero(np.concatenate(side)).reshape(len(parts), -1) for side in (y, z)
    )
    return y_rows, z_rows


def _differences(
    whole: Arguments, rows: Array, owners: Array, edges: Array
) -> tuple[Arguments, Array]:
    """Replace these rows of y by a difference on each edge, owned by the node that it enters."""
    names, identity = whole["measurements"], scipy.sparse.eye_array(len(owners), format="csr")
    heads, tails = np.nonzero(edges)
    own, other = rows[heads].ravel(), rows[tails].ravel()
    absolute = np.setdiff1d(range(len(owners)), rows)
    if not len(own) + len(absolute):
        raise ValueError("The graph has no edges, so nothing is measured. Leave out relative=.")
    check_size((len(own) + len(absolute), max(whole["B"].shape)), "Cy")
    names = [names[i] for i in absolute] + [
        f"{names[j]}-{names[i]}" for i, j in zip(own, other, strict=True)
    ]
    owners = owners[np.concatenate([absolute, own])]
    order = np.argsort(owners, kind="stable")
    mix = scipy.sparse.vstack([identity[absolute], identity[other] - identity[own]], "csr")[order]
    mixed = {letter: mix @ whole[letter] for letter in ("Cy", "Dyd", "Dyu")}
    return mixed | {"measurements": [names[i] for i in order]}, owners[order]
