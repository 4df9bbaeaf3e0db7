"""Find a file's time base, and ask whenever a sampled plant might pass for a continuous one."""

import re

import numpy as np

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import Timebase, as_timebase
from sparsehinf._plants.reading.contents import NULL, Contents, is_unreadable, plain_name
from sparsehinf._plants.reading.naming import (
    Reading,
    Roles,
    is_blank,
    is_zero,
    state_matrices,
    struct_of,
)

# These match plain names. The first three are read, and the hints only raise the question.
_PERIOD = r"dt|ts|tsam(p|ple|pling)?|sampl(e|ing)(time|period|interval)"
_DISCRETE = r"(is)?(discrete|sampled)(time)?|isdt(ime)?"
_CONTINUOUS = r"(is)?continuous(time)?|isct(ime)?"
_HINT = (
    r".*(sampl(?!es)|samp(time|rate|freq|per)|discret|timestep|timebase|abtast).*"
    r"|deltat|tstep|fs|fsamp?|srate"
)
_AFFIXED_HINT = r"(.*_)?(dt|ts|fs)(_.*|\d+)?|(?-i:(dt|Ts|Fs)[A-Z].*|.*[a-z](Dt|Ts|Fs))"  # Ts_ctrl
# These have many other meanings, so they count only if A looks sampled.
_WEAK_HINT = r"[th]|t[0adepk]|ts[a-z]|delta|step(size)?|period|rate|freq(uency)?|hz|disc|digital"
# A variable that cannot be read may have a period inside.
_SETTINGS = (
    r".*(param|config|setting|option|meta|timing).*"
    r"|(sim|sys|model|plant)?(p|pars?|prms?|cfg|conf|opts?|info|setup|specs?|args|attrs|time)\d*"
)
_SAMPLED_A = r"(.*\.)?(a_?d|phi)|.*(disc|sampled|sys_?d\.).*"
_SAMPLED_TEXT = r"the text .*(discret|sampled|'z(\^-1)?').*"
_ASK = (
    "Pass dt=0 for continuous time. For discrete time, pass as dt the period, the name of its "
    "variable, or True."
)


def timebase(reading: Reading, roles: Roles, A: Array) -> Timebase:
    contents = reading.contents
    if "dt" in roles:
        return _period(contents, roles["dt"])
    other_plants = {struct_of(name) for name in state_matrices(contents)} - {reading.struct}
    spare = [
        name
        for name in contents.variables
        if struct_of(name) not in other_plants and name not in roles.values()
    ]
    stated = _stated(reading, spare)
    # A period says more than True, and anything says more than a blank.
    periods = {name: dt for name, dt in stated.items() if not is_blank(contents.variables[name])}
    numbers = {dt for dt in periods.values() if dt is not True}
    if len(numbers) > 1 or len(set(map(bool, periods.values()))) > 1:
        raise contents.error(f"{' and '.join(periods)} give different sampling periods. {_ASK}")
    has_sampled_copy = any(
        plain_name(name) == "ad" and not is_zero(contents.variables[name])
        for name in set(spare) & set(reading.nearby())
    )
    for name, dt in periods.items():
        if dt and (has_sampled_copy or name not in reading.nearby()):
            raise contents.error(f"it is unclear whether {name} belongs to this plant. {_ASK}")
    if numbers:
        return numbers.pop()
    for name in spare:
        if name not in stated and _is_hint(reading, roles, name, A, is_discrete=bool(periods)):
            raise contents.error(f"{contents.describe(name)} may give the time base. {_ASK}")
    matrix = roles.get("A", "")
    if not periods and re.fullmatch(_SAMPLED_A, matrix, re.IGNORECASE) and _looks_sampled(A):
        raise contents.error(f"{matrix} looks sampled, but there is no period. {_ASK}")
    return True if periods else next(iter(stated.values()), 0)


def _stated(reading: Reading, spare: list[str]) -> dict[str, Timebase]:
    """Return what each period and flag says. Those beside A overrule the rest."""
    contents, stated = reading.contents, {}
    for spelling in _PERIOD, f"{_DISCRETE}|{_CONTINUOUS}":
        names = [name for name in spare if re.fullmatch(spelling, plain_name(name))]
        for name in [name for name in names if struct_of(name) == reading.struct] or names:
            value = contents.variables[name]
            if spelling == _PERIOD:
                stated[name] = _period(contents, name)
            elif not isinstance(value, str) and value.size == 1 and value.item() in (0, 1):
                means_discrete = bool(re.fullmatch(_DISCRETE, plain_name(name)))
                stated[name] = value.item() == means_discrete or 0
    return stated


def _is_hint(reading: Reading, roles: Roles, name: str, A: Array, is_discrete: bool) -> bool:
    value, plain = reading.contents.variables[name], plain_name(name)
    if is_unreadable(value):
        if not is_discrete and re.fullmatch(_SETTINGS, plain):
            return True
    elif isinstance(value, str):
        if re.fullmatch(_SAMPLED_TEXT, value, re.IGNORECASE):
            return not is_discrete
        if not value.startswith("the text") or "continuous" in value.lower():
            return False
    elif is_zero(value) or (value != value.flat[0]).any():  # a period for each input is still one
        return False
    if re.fullmatch(f"{_HINT}|{_DISCRETE}|{_CONTINUOUS}", plain):
        return True
    if not is_unreadable(value) and (isinstance(value, str) or value.size > 1):
        return False
    if re.fullmatch(_AFFIXED_HINT, name.rpartition(".")[2], re.IGNORECASE):
        return True
    if plain == "h" and "H" in reading.omitted and "Q" not in roles:
        return False  # the question whether h is H has asked this too
    is_about_sampling = struct_of(name).lower().endswith(("sampling", "sample"))
    return is_about_sampling or bool(re.fullmatch(_WEAK_HINT, plain) and _looks_sampled(A))


def _looks_sampled(A: Array) -> bool:
    """Sampling moves poles towards +1. A continuous plant's poles rarely have a positive sum."""
    return bool(np.trace(A) > 0)


def _period(contents: Contents, name: str) -> Timebase:
    value = contents.variables[name]
    if is_blank(value):
        return None if value is NULL else 0
    if isinstance(value, str) or value.size != 1:
        raise contents.error(f"{contents.describe(name)} is not a sampling period. {_ASK}")
    try:
        return True if value.item() == -1 else as_timebase(value)  # -1: MATLAB's dt=True
    except (TypeError, ValueError) as error:
        raise contents.error(f"{name} is not a sampling period: {error}") from None
