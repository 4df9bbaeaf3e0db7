"""Add a controller's states and delays to a plant, so that a static gain does the rest."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sparsehinf._numerics.system import Array, Loop, System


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
    In discrete time delays are in samples. Otherwise ``order`` is that of Padé's approximant.
    """
    rows, columns = np.meshgrid(*map(np.arange, delays.shape), indexing="ij")
    if not (late := delays > 0).any():
        return system, rows * delays.shape[1] + columns
    by_y, by_u = (np.unique(np.c_[line[late], delays[late]], axis=0) for line in (columns, rows))
    if len(by_u) < len(by_y):
        dual, places = with_delays(system.dual(), delays.T, order)
        columns, rows = places.T // dual.gain_shape[1], places.T % dual.gain_shape[1]
        return dual.dual(), rows * delays.shape[1] + columns
    chains, lines, taps = [], [], 0
    for line in np.unique(columns[late]):
        lengths = by_y[by_y[:, 0] == line, 1]
        chains.append(_shifts(lengths) if system.discrete else _approximants(lengths, order))
        own = late[:, line]
        columns[own, line] = delays.shape[1] + taps + lengths.searchsorted(delays[own, line])
        lines.append(line)
        taps += len(lengths)
    A, G, C, H = (block_diag(*(chain[part] for chain in chains)) for part in range(4))
    read = np.eye(delays.shape[1])[lines]
    delayed = with_sensors(system, Loop(A, G @ read, C, H @ read))
    return delayed, rows * delayed.gain_shape[1] + columns


def _shifts(samples: Array) -> Loop:
    n, taps = int(samples.max()), samples.astype(int) - 1
    return Loop(np.eye(n, k=-1), np.eye(n, 1), np.eye(n)[taps], np.zeros((len(taps), 1)))


def _approximants(seconds: Array, order: int) -> Loop:
    """Realise Padé's all-pass from the continued fraction of tanh, which keeps it balanced."""
    ladder = np.diag((4.0 * np.arange(1, order) ** 2 - 1) ** -0.5, 1)
    first = np.eye(order, 1)
    F = np.linalg.inv(ladder - ladder.T - first @ first.T)
    rates = 2 / seconds
    A, roots = np.kron(np.diag(rates), F), np.sqrt(2 * rates)
    G, C = np.kron(roots[:, None], F @ first), np.kron(np.diag(roots), first.T @ F)
    return Loop(A, G, C, np.full((len(seconds), 1), (-1.0) ** order))
