"""A plant in working units, and the way back to the user's."""

from dataclasses import dataclass, replace

import numpy as np

from sparsehinf._numerics.system import Array, System
from sparsehinf._numerics.units import working_units


@dataclass(frozen=True, eq=False)
class Scaling:
    """A scaled plant, and the factors that take results back to the user's units.

    K = ``gain``∘K_scaled, γ = ``gamma``·γ_scaled, and rates and frequencies are ``rate`` times
    the scaled ones. The state is x = ``states``∘x_scaled. Unless the units are ``sound``, nothing
    is proved in them.
    """

    system: System
    gain: Array
    gamma: float
    rate: float
    states: Array
    storage: float
    sound: bool = True

    @classmethod
    def identity(cls, system: System) -> "Scaling":
        return cls(system, np.ones(system.gain_shape), 1.0, 1.0, np.ones(system.nstates), 1.0)

    def P_to_user(self, P: Array) -> Array:
        """Convert a certificate of the scaled loop at γ into one of the user's at ``gamma``·γ."""
        return self.storage * P / np.outer(self.states, self.states)


def equilibrate(system: System, *, for_proof: bool = False) -> Scaling:
    """Scale each state, control and measurement, all of d, all of z, and time."""
    with np.errstate(all="ignore"):
        x, u, y, d, z, rate, sound = working_units(system.linearised, for_proof)
        per_time = (rate * x)[:, None]
        Cy = system.Cy * x / y[:, None]
        if system.is_state_feedback:
            y, Cy = x, np.eye(len(x))
        scaled = System(
            system.A * (x / x[:, None]) / rate,
            system.B * u / per_time,
            system.G * d / per_time,
            system.C * x / z,
            system.D * u / z,
            system.H * d / z,
            Cy,
            system.Dyd * d / y[:, None],
            system.discrete,
            None if system.Dyu is None else system.Dyu * u / y[:, None],
            system.own_states,
            system.leakage / rate,
            None if system.typical is None else system.typical * y / u[:, None],
        )
        scaling = Scaling(scaled, u[:, None] / y, z / d, rate, x, z * d / rate, sound)
    factors = np.concatenate([x * x, scaling.gain.ravel(), [scaling.gamma, rate, scaling.storage]])
    representable = np.all((factors > 1e-290) & (factors < 1e290))
    return scaling if representable else Scaling.identity(system)


def aligned(system: System, shared: Scaling) -> tuple[System, float]:
    """Give another plant its own units of x, d and z, but the shared ones of K, γ and time.

    The factor that takes its norm to the shared unit comes second.
    """
    own = equilibrate(system)
    s, speed, ratio = own.system, own.rate / shared.rate, shared.gain / own.gain
    u, y = ratio[:, 0], ratio[:1].T / ratio[0, 0]
    A, B, G = speed * s.A, speed * s.B * u, speed * s.G
    system = replace(s, A=A, B=B, G=G, D=s.D * u, Cy=y * s.Cy, Dyd=y * s.Dyd)
    Dyu = None if s.Dyu is None else y * s.Dyu * u
    typical = None if s.typical is None else s.typical / ratio
    return replace(
        system, Dyu=Dyu, leakage=speed * s.leakage, typical=typical
    ), own.gamma / shared.gamma
