"""Read a plant from a file, without passing over anything that would change its meaning."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsehinf._numerics.system import System
from sparsehinf._problem.inputs import Timebase, as_array, as_matrix, as_timebase
from sparsehinf._problem.matrices import LETTERS, as_system, lq_matrices, refuse_feedthrough
from sparsehinf._problem.reading import naming
from sparsehinf._problem.reading.contents import NULL, Contents, plain_name
from sparsehinf._problem.reading.naming import HOW_TO_NAME, Request, Roles, is_zero, struct_of

_UNSUPPORTED = ("E", "N")  # a descriptor matrix and an LQ cross weight
_KEYWORDS = (*LETTERS, "Dyu", "Q", "R", "dt")
_PERIOD_NAMES = ("dt", "ts", "sampletime", "samplingtime", "sampleperiod", "samplingperiod")


def plant_arguments(contents: Contents, choices: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Plant.from_matrices`. `choices` are those of `Plant.from_file`."""
    for role, choice in choices.items():
        if role not in _KEYWORDS and not (role in _UNSUPPORTED and choice is None):
            raise TypeError(f"Unknown role {role!r}. The roles are {', '.join(_KEYWORDS)}.")
    request = naming.make_request(contents, choices)
    roles = naming.assign_roles(request)
    _refuse_stray_letters(request, roles)
    values = {role: choice for role, choice in choices.items() if choice is not None}
    for role, name in roles.items():
        values[role] = contents.variables[name]
        if role != "dt" and isinstance(values[role], str):
            raise contents.error(f"{contents.describe(name)} is not a usable matrix. {HOW_TO_NAME}")
    try:
        system = _as_system(values, roles)
    except (TypeError, ValueError) as error:
        raise contents.error(str(error)) from None
    _refuse_lookalikes(request, roles, system, absent=set(_KEYWORDS) - set(values))
    _refuse_unsupported(request, roles, system, has_weights="Q" in values)
    given_dt = "dt" in choices and "dt" not in roles
    return {letter: getattr(system, letter) for letter in LETTERS} | {
        "dt": choices["dt"] if given_dt else _timebase(request, roles),
        "name": contents.path.stem.replace(".", "_"),
    }


def _as_system(values: dict[str, Any], roles: Roles) -> System:
    values = {"G": values["B"], "D": 0, "H": 0, "Cy": None, "Dyd": 0, "Dyu": 0} | values
    for role in ("D", "H", "Dyd", "Dyu", "Q", "R"):
        # MATLAB has no scalars, so D = 0 and R = 1 arrive as 1×1 matrices.
        if role in roles and values[role].size == 1:
            values[role] = values[role].reshape(())
    if "Q" in values:
        values |= lq_matrices(values, roles)
    system = as_system(values, discrete=False, names=roles)
    name = roles.get("Dyu", "Dyu")
    refuse_feedthrough(as_array(values["Dyu"], name), name)
    return system


def _refuse_stray_letters(request: Request, roles: Roles) -> None:
    """Beside a capital A, the letters g, h and d are more often constants than matrices."""
    if not roles.get("A", "").rpartition(".")[2].isupper():
        return
    for role in ("D", "H", "G") if "Q" in roles else ("D", "H"):
        name = roles.get(role, "")
        if role not in request.named and name.rpartition(".")[2] == role.lower():
            value = request.contents.variables[name]
            if np.size(value) == 1 and not is_zero(value):
                raise request.contents.error(
                    f"{name} may be the matrix {role} or an unrelated value. "
                    f"Pass {role}={name!r} or {role}=None."
                )


def _unused(request: Request, roles: Roles) -> dict[str, Any]:
    """Return the nonzero matrices near the plant that play no role in it."""
    variables = {name: request.contents.variables[name] for name in request.nearby()}
    return {
        name: value
        for name, value in variables.items()
        if name not in roles.values() and not isinstance(value, str) and not is_zero(value)
    }


def _fits(value: Any, shape: tuple[int | None, int | None]) -> bool:
    try:
        as_matrix(value, "", shape)
    except ValueError:
        return False
    return True


def _refuse_lookalikes(request: Request, roles: Roles, system: System, absent: set[str]) -> None:
    """Refuse to use a default while a variable such as Bw or Cm has the shape for that role."""
    n, direct = system.nstates, r"d[12uwdyzvf]{1,3}"
    lookalikes = {
        "G": (r"[bg][1wdvnf]{1,2}|bdist|e", (n, None)),
        "Cy": (r"c[2ymf]|cmeas", (None, n)),
        "D": (direct, system.D.shape),
        "H": (direct, system.H.shape),
        "Dyd": (direct, system.Dyd.shape),
        "Dyu": (direct + ("" if "Cy" in absent else "|d"), system.gain_shape[::-1]),
    }
    for name, value in _unused(request, roles).items():
        if plain_name(name) == "e" and np.array_equal(value, np.eye(n)):
            continue
        for role, (spelling, shape) in lookalikes.items():
            is_open = role in absent and role not in request.settled
            if is_open and re.fullmatch(spelling, plain_name(name)) and _fits(value, shape):
                raise request.contents.error(
                    f"{name} is unused, but its name and shape suit the role {role}. "
                    f"Pass {role}={name!r} to use it, or {role}=None to leave it out."
                )


def _refuse_unsupported(request: Request, roles: Roles, system: System, has_weights: bool) -> None:
    n = system.nstates
    for name, value in _unused(request, roles).items():
        plain = plain_name(name)
        is_descriptor = plain == "e" and _fits(value, (n, n)) and (value != np.eye(n)).any()
        if is_descriptor and "E" not in request.omitted:
            raise request.contents.error(
                f"{name} looks like the descriptor matrix of E dx = A x + ..., which is not "
                "supported. Multiply A, B and G by its inverse, or pass E=None if it is unrelated."
            )
        is_cross_weight = has_weights and plain == "n" and _fits(value, system.B.shape)
        if is_cross_weight and "N" not in request.omitted:
            raise request.contents.error(
                f"{name} looks like an LQ cross weight, which is not supported. Save C and D with "
                "[C D]ᵀ[C D] = [Q N; Nᵀ R], or pass N=None if it is unrelated."
            )
        if re.fullmatch(r"(input|output|io|internal)delay", plain):
            raise request.contents.error(
                f"{name} is not zero, and delays are not supported. Replace them by states "
                "(pade or absorbDelay in MATLAB)."
            )


def _timebase(request: Request, roles: Roles) -> Timebase:
    contents = request.contents
    if "dt" in roles:
        return _period(contents, roles["dt"])
    other_plants = {struct_of(name) for name in contents.variables if plain_name(name) == "a"}
    other_plants -= {request.struct}
    names = [
        name
        for name in contents.variables
        if plain_name(name) in _PERIOD_NAMES and struct_of(name) not in other_plants
    ]
    names = [name for name in names if struct_of(name) == request.struct] or names
    periods = {name: _period(contents, name) for name in names}
    ask = "Pass dt=0 for continuous time, or the period or the name of its variable as dt."
    if len(set(periods.values())) > 1:
        raise contents.error(f"{' and '.join(periods)} give different sampling periods. {ask}")
    for name, period in periods.items():
        has_sampled_copy = any(plain_name(other) == "ad" for other in _unused(request, roles))
        if period and (has_sampled_copy or name not in request.nearby()):
            raise contents.error(f"it is unclear whether {name} belongs to this plant. {ask}")
    return next(iter(periods.values()), 0)


def _period(contents: Contents, name: str) -> Timebase:
    value = contents.variables[name]
    if naming.is_blank(value):
        return None if value is NULL else 0
    if isinstance(value, str) or value.size != 1:
        raise contents.error(
            f"{contents.describe(name)} is not a sampling period. Pass dt=0 for continuous time, "
            "or the period as dt."
        )
    try:
        return True if value.item() == -1 else as_timebase(value.item())  # -1: MATLAB's dt=True
    except (TypeError, ValueError) as error:
        raise contents.error(f"{name} is not a sampling period: {error}") from None
