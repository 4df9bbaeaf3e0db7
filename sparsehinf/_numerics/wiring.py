"""Add a controller's states and delays to a plant, so that a static gain does the rest."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sparsehinf._numerics.system import Array, Loop, System

# A delay of up to this many samples costs too little to be worth approximating.
_SHORT = 12


def with_sensors(system: System, filters: Loop) -> System:
    """Append the outputs of ``filters``, which read y, to the measurements."""
    s, (A, into, out, direct, _) = system, filters
    Cy, Dyu = np.pad(s.Cy, ((0, 0), (0, len(A)))), s.direct_term
    return replace(
        s,
        A=np.block([[s.A, np.zeros((s.nstates, len(A)))], [into @ s.Cy, A]]),
        B=np.vstack([s.B, into @ Dyu]),
        G=np.vstack([s.G, into @ s.Dyd]),
        C=np.pad(s.C, ((0, 0), (0, len(A)))),
        Cy=np.vstack([Cy, np.hstack([direct @ s.Cy, out])]),
        Dyd=np.vstack([s.Dyd, direct @ s.Dyd]),
        Dyu=None if s.Dyu is None else np.vstack([Dyu, direct @ Dyu]),
    )


def with_actuators(system: System, filters: Loop) -> System:
    """Append controls that act on u through the transpose of ``filters``."""
    return with_sensors(system.dual(), filters).dual()


def with_filtered_outputs(s: System, weight: Loop) -> System:
    """Pass each output z through a copy of a weight that has one input and one output."""
    A, into, out, direct = (np.kron(np.eye(len(s.C)), M) for M in weight[:4])
    return replace(
        s,
        A=np.block([[s.A, np.zeros((s.nstates, len(A)))], [into @ s.C, A]]),
        B=np.vstack([s.B, into @ s.D]),
        G=np.vstack([s.G, into @ s.H]),
        C=np.hstack([direct @ s.C, out]),
        D=direct @ s.D,
        H=direct @ s.H,
        Cy=np.pad(s.Cy, ((0, 0), (0, len(A)))),
    )


def with_drives(system: System, into: Array, direct: Array | None = None) -> System:
    """Append controls that act on the last states and, by ``direct``, on the last measurements."""
    count, (m, p) = into.shape[1], system.gain_shape
    Dyu = np.pad(system.direct_term, ((0, 0), (0, count)))
    if direct is not None:
        Dyu[p - len(direct) :, m:] = direct
    B = np.hstack([system.B, np.pad(into, ((system.nstates - len(into), 0), (0, 0)))])
    D = np.pad(system.D, ((0, 0), (0, count)))
    return replace(system, B=B, D=D, Dyu=Dyu if Dyu.any() else None)


def with_states(system: System, order: int) -> System:
    """Return the plant on which [[Dk, Ck], [Bk, Ak]] is a static gain."""
    if not order:
        return system
    unread, identity = np.zeros((order, system.gain_shape[1])), np.eye(order)
    return with_drives(with_sensors(system, Loop(0 * identity, unread, identity, unread)), identity)


def with_delays(system: System, delays: Array, order: int) -> tuple[System, Array]:
    """Give the entries of K their delays, and return the flat position at which each now stands.

    Delayed copies are made of the measurements or of the controls, whichever needs fewer.
    In discrete time delays are in samples. ``order`` is that of Padé's approximant, or 0 for none.
    """
    rows, columns = np.meshgrid(*map(np.arange, delays.shape), indexing="ij")
    if not (late := delays > 0).any():
        return system, rows * delays.shape[1] + columns
    if len(_copies(delays.T)) < len(by_y := _copies(delays)):
        dual, places = with_delays(system.dual(), delays.T, order)
        columns, rows = places.T // dual.gain_shape[1], places.T % dual.gain_shape[1]
        return dual.dual(), rows * delays.shape[1] + columns
    chains, lines, taps = [], [], 0
    for line in np.unique(columns[late]):
        lengths = by_y[by_y[:, 0] == line, 1]
        chains.append(_chain(lengths, order, system.discrete))
        own = late[:, line]
        columns[own, line] = delays.shape[1] + taps + lengths.searchsorted(delays[own, line])
        lines.append(line)
        taps += len(lengths)
    A, G, C, H = (block_diag(*(chain[part] for chain in chains)) for part in range(4))
    read = np.eye(delays.shape[1])[lines]
    delayed = with_sensors(system, Loop(A, G @ read, C, H @ read))
    return delayed, rows * delayed.gain_shape[1] + columns


def delay_states(delays: Array, order: int, discrete: bool) -> int:
    """Count the states that `with_delays` would add."""
    lines, lengths = min(_copies(delays), _copies(delays.T), key=len).T
    each = np.split(lengths, np.flatnonzero(np.diff(lines)) + 1)
    return sum(
        int(own.max(initial=0)) if discrete and _is_short(own, order) else order * len(own)
        for own in each
    )


def cut_at_delays(system: System, K: Array, delays: Array) -> tuple[System, Array]:
    """Close the loop but for its delays, which then lead from y to u. Their lengths come second."""
    by_y, by_u = _copies(delays), _copies(delays.T)
    if len(by_u) < len(by_y):
        dual, lengths = cut_at_delays(system.dual(), K.T, delays.T)
        return dual.dual(), lengths
    lines, lengths = by_y[:, 0].astype(int), by_y[:, 1]
    into = K[:, lines] * (delays[:, lines] == lengths)
    (A, G, C, H, _), s = system.close(K * (delays == 0)), system.channels(K * (delays == 0))
    Dyu = s.direct_term[lines] @ into
    return System(A, s.B @ into, G, C, s.D @ into, H, s.Cy[lines], s.Dyd[lines], Dyu=Dyu), lengths


def _copies(delays: Array) -> Array:
    """List each column with each of its distinct delays."""
    late = delays > 0
    return np.unique(np.c_[np.nonzero(late)[1], delays[late]], axis=0)


def _is_short(samples: Array, order: int) -> bool:
    return not order or samples.max(initial=0) <= max(_SHORT, order * len(samples))


def _chain(lengths: Array, order: int, discrete: bool) -> Loop:
    """Return the system from one signal to its delayed copies."""
    if discrete and _is_short(lengths, order):
        return _shifts(lengths)
    parts = [
        _shifts(np.array([length]))
        if discrete and length <= order
        else _approximant(length, order, discrete)
        for length in lengths
    ]
    A, G, C, H, _ = zip(*parts, strict=True)
    return Loop(block_diag(*A), np.vstack(G), block_diag(*C), np.vstack(H))


def _shifts(samples: Array) -> Loop:
    n, taps = int(samples.max()), samples.astype(int) - 1
    return Loop(np.eye(n, k=-1), np.eye(n, 1), np.eye(n)[taps], np.zeros((len(taps), 1)))


def _approximant(length: float, order: int, discrete: bool) -> Loop:
    """Realise Padé's all-pass from the continued fraction of tanh, which keeps it balanced.

    In discrete time, the variable is s = (z − 1)/(z + 1), and the fraction that of tanh(N atanh s).
    """
    k = np.arange(1, order)
    ladder = np.diag(np.sqrt((1 - discrete * (k / length) ** 2) / (4.0 * k**2 - 1)), 1)
    first, rate = np.eye(order, 1), (1 if discrete else 2) / length
    F, root = np.linalg.inv(ladder - ladder.T - first @ first.T), np.sqrt(2 * rate)
    A, G, C, H = (
        rate * F,
        root * (F @ first),
        root * (first.T @ F),
        np.full((1, 1), (-1.0) ** order),
    )
    if not discrete:
        return Loop(A, G, C, H)
    N = np.linalg.inv(np.eye(order) - A)
    return Loop(2 * N - np.eye(order), 2**0.5 * N @ G, 2**0.5 * C @ N, H + C @ N @ G)
