"""Read a plant from a file, without passing over anything that would change its meaning."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sparsehinf._numerics.system import System
from sparsehinf._plants.inputs import MAX_STATES, as_matrix
from sparsehinf._plants.matrices import LETTERS, as_system, lq_matrices
from sparsehinf._plants.reading import naming
from sparsehinf._plants.reading.contents import Contents, is_unreadable, plain_name
from sparsehinf._plants.reading.naming import HOW_TO_NAME, Reading, Roles, is_zero
from sparsehinf._plants.reading.timebase import timebase

_UNSUPPORTED = ("E", "N")  # a descriptor matrix and an LQ cross weight
_KEYWORDS = (*LETTERS, "Q", "R", "dt")


def plant_arguments(
    contents: Contents, choices: Mapping[str, Any], to_design: bool = False
) -> dict[str, Any]:
    """Return the arguments of `Plant.from_matrices`. `choices` are those of `Plant.from_file`.

    A plant that is read only ``to_design`` for is refused at once if no design would take it.
    """
    for role, choice in choices.items():
        if role not in _KEYWORDS and not (role in _UNSUPPORTED and choice is None):
            raise TypeError(f"Unknown role {role!r}. The roles are {', '.join(_KEYWORDS)}.")
    reading = naming.begin_reading(contents, choices)
    roles = naming.assign_roles(reading)
    _refuse_stray_letters(reading, roles)
    values = {role: choice for role, choice in choices.items() if choice is not None}
    for role, name in roles.items():
        values[role] = contents.matrix(name)
        if role != "dt" and isinstance(values[role], str):
            raise contents.error(f"{contents.describe(name)} is not a usable matrix. {HOW_TO_NAME}")
    if to_design and (n := max(np.shape(values["A"]), default=1)) > MAX_STATES:
        raise contents.error(f"A has {n} states, and the limit is {MAX_STATES}. Reduce the model.")
    try:
        system = _as_system(values, roles)
    except (TypeError, ValueError) as error:
        raise contents.error(str(error)) from None
    _refuse_lookalikes(reading, roles, system, absent=set(_KEYWORDS) - set(values))
    _refuse_unsupported(reading, roles, system, has_weights="Q" in values)
    given_dt = "dt" in choices and "dt" not in roles
    return {letter: getattr(system, letter) for letter in LETTERS} | {
        "Dyu": system.direct_term,
        "dt": choices["dt"] if given_dt else timebase(reading, roles, system.A),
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
    return as_system(values, discrete=False, names=roles)


def _refuse_stray_letters(reading: Reading, roles: Roles) -> None:
    """Beside a capital A, the letters g, h and d are more often constants than matrices."""
    if not roles.get("A", "").rpartition(".")[2].isupper():
        return
    for role in ("D", "H", "G") if "Q" in roles else ("D", "H"):
        name = roles.get(role, "")
        if role not in reading.named and name.rpartition(".")[2] == role.lower():
            value = reading.contents.variables[name]
            if np.size(value) == 1 and not is_zero(value):
                raise reading.contents.error(
                    f"{name} may be the matrix {role} or an unrelated value. "
                    f"Pass {role}={name!r} or {role}=None, and dt={name!r} if it is the period."
                )


def _unused(reading: Reading, roles: Roles) -> dict[str, Any]:
    """Return the matrices near the plant that play no role in it, and may not be zero."""
    variables = {name: reading.contents.matrix(name) for name in reading.nearby()}
    return {
        name: value
        for name, value in variables.items()
        if name not in roles.values()
        and (is_unreadable(value) if isinstance(value, str) else not is_zero(value))
    }


def _fits(value: Any, shape: tuple[int | None, int | None]) -> bool:
    if isinstance(value, str):  # an unreadable variable may have any shape
        return True
    try:
        as_matrix(value, "", shape)
    except ValueError:
        return False
    return True


def _is_identity(value: Any, n: int) -> bool:
    return np.array_equal(np.atleast_2d(value), np.eye(n))


def _refuse_lookalikes(reading: Reading, roles: Roles, system: System, absent: set[str]) -> None:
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
    for name, value in _unused(reading, roles).items():
        if plain_name(name) == "e" and _is_identity(value, n):
            continue
        for role, (spelling, shape) in lookalikes.items():
            is_open = role in absent and role not in reading.settled
            if is_open and re.fullmatch(spelling, plain_name(name)) and _fits(value, shape):
                raise reading.contents.error(
                    f"{name} is unused, but its name and shape suit the role {role}. "
                    f"Pass {role}={name!r} to use it, or {role}=None to leave it out."
                )


def _refuse_unsupported(reading: Reading, roles: Roles, system: System, has_weights: bool) -> None:
    n = system.nstates
    for name, value in _unused(reading, roles).items():
        plain = plain_name(name)
        is_descriptor = plain == "e" and _fits(value, (n, n)) and not _is_identity(value, n)
        if is_descriptor and "E" not in reading.omitted:
            raise reading.contents.error(
                f"{name} looks like the descriptor matrix of E dx = A x + ..., which is not "
                "supported. Multiply A, B and G by its inverse, or pass E=None if it is unrelated."
            )
        is_cross_weight = has_weights and plain == "n" and _fits(value, system.B.shape)
        if is_cross_weight and "N" not in reading.omitted:
            raise reading.contents.error(
                f"{name} looks like an LQ cross weight, which is not supported. Save C and D with "
                "[C D]ᵀ[C D] = [Q N; Nᵀ R], or pass N=None if it is unrelated."
            )
        if re.fullmatch(r"(input|output|io|internal)delay", plain):
            raise reading.contents.error(
                f"{name} is not zero, and delays are not supported. Replace them by states "
                "(pade or absorbDelay in MATLAB)."
            )
