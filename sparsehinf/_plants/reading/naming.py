"""Decide which variable of a file plays which role in the plant, or refuse to guess."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sparsehinf._plants.reading.contents import NULL, Contents, is_unreadable, plain_name

Roles = dict[str, str]  # role in the plant -> name of a variable

_MEASURED = {"Cy": "Cy", "Dyd": "Dyd", "Dyu": "Dyu"}
_NUMBERED_INPUTS = {"G": "B1", "B": "B2"}
_NUMBERED_PERFORMANCE = {"C": "C1", "H": "D11", "D": "D12"}
_NUMBERED_MEASURED = {"Cy": "C2", "Dyd": "D21", "Dyu": "D22"}
_WEIGHTS = {"Q": "Q", "R": "R"}
_SCHEMES: list[Roles] = [
    {"B": "B", "G": "G", "C": "C", "D": "D", "H": "H"} | _MEASURED,  # the paper
    _NUMBERED_INPUTS | _NUMBERED_PERFORMANCE | _NUMBERED_MEASURED,  # the textbook partition
    {"G": "B1", "B": "B"} | _NUMBERED_PERFORMANCE | _NUMBERED_MEASURED | {"Cy": "C"},  # COMPleib
    {"B": "B", "G": "G"} | _WEIGHTS | _MEASURED,
    _NUMBERED_INPUTS | _WEIGHTS | _NUMBERED_MEASURED,
]
_KNOWN = "A/B/G/C/D/H/Cy/Dyd, A/B1/B2/C1/C2/D11/D12/D21, COMPleib's A/B1/B/C1/C/... and A/B/Q/R"
HOW_TO_NAME = (
    "Name the variable for each role, as in from_file(path, G='Bw') or --var G=Bw on the command "
    "line; None leaves a role out."
)


def struct_of(name: str) -> str:
    return name.rpartition(".")[0]


def roles_of(name: str) -> set[str]:
    """Return the roles that a variable of this name has in any scheme."""
    pairs = (pair for scheme in _SCHEMES for pair in scheme.items())
    return {role for role, standard in pairs if standard.lower() == plain_name(name)}


def is_blank(value: object) -> bool:
    """Tell whether a variable is JSON's null or MATLAB's []."""
    return value is NULL or (isinstance(value, np.ndarray) and not value.size)


def is_zero(value: object) -> bool:
    return is_blank(value) or (isinstance(value, np.ndarray) and not value.any())


def _spellings(contents: Contents, standard: str) -> list[str]:
    """Return the variables with a standard name, in any struct, that are not blank."""
    names = [name for name in contents.variables if plain_name(name) == standard.lower()]
    return [name for name in names if not is_blank(contents.variables[name])]


@dataclass(frozen=True)
class Reading:
    """A file, and what the caller said about it."""

    contents: Contents
    struct: str  # where the plant lies; "" is the top level
    named: Roles
    settled: frozenset[str]  # every role that the caller named, gave a value or left out
    omitted: frozenset[str]

    def lookup(self, standard: str) -> str | None:
        """Return the variable with a standard name, in any letter case."""
        variables = self.contents.variables
        spellings = _spellings(self.contents, standard)
        matches = [name for name in spellings if struct_of(name) == self.struct]
        exact = [name for name in matches if name.rpartition(".")[2] == standard]
        if exact:  # a scalar a beside a matrix A is another quantity, not a rival
            shape = np.shape(variables[exact[0]])
            matches = [name for name in matches if np.shape(variables[name]) == shape]
        if len(matches) > 1:
            raise self.contents.error(f"{standard} could be {' or '.join(matches)}. {HOW_TO_NAME}")
        return matches[0] if matches else None

    def nearby(self) -> list[str]:
        """Return the variables of the plant's struct and of the structs around it."""
        return [
            name
            for name in self.contents.variables
            if not struct_of(name) or f"{self.struct}.".startswith(f"{struct_of(name)}.")
        ]


def begin_reading(contents: Contents, choices: Mapping[str, object]) -> Reading:
    wanted = {role: name for role, name in choices.items() if isinstance(name, str)}
    if "A" in wanted:
        struct = struct_of(contents.find(wanted["A"]))
    else:
        struct = _only_struct_with_a_plant(contents, required="A" not in choices)
    named = {role: contents.find(name, struct) for role, name in wanted.items()}
    omitted = frozenset(role for role, choice in choices.items() if choice is None)
    if "Cy" in omitted:  # state feedback has no direct terms in y
        omitted |= {"Dyd", "Dyu"} - set(choices)
    return Reading(contents, struct, named, frozenset(choices) | omitted, omitted)


def state_matrices(contents: Contents) -> list[str]:
    """Return the variables named A that may belong to a plant, as a constant `a` does not."""

    def is_plausible(name: str) -> bool:
        value = contents.variables[name]
        if isinstance(value, str):
            return is_unreadable(value) or value.endswith("size limit")
        if value.ndim == 2 and value.shape[0] == value.shape[1] > 1:
            return True
        reading = Reading(contents, struct_of(name), {}, frozenset(), frozenset())
        attempts = (_apply(scheme, reading) for scheme in _SCHEMES)
        return any(attempt and not attempt[1] for attempt in attempts)

    return [name for name in _spellings(contents, "A") if is_plausible(name)]


def _only_struct_with_a_plant(contents: Contents, required: bool) -> str:
    candidates = state_matrices(contents) or _spellings(contents, "A")
    structs = {struct_of(name) for name in candidates}
    if len(structs) > 1:
        raise contents.error(
            f"there may be several plants: A could be {' or '.join(candidates)}. Choose one, as in "
            f"from_file(path, A={candidates[-1]!r}) or --var A={candidates[-1]}."
        )
    if not structs and required:
        raise contents.error(_why_no_state_matrix(contents))
    return structs.pop() if structs else ""


def _why_no_state_matrix(contents: Contents) -> str:
    models = {f"a MATLAB {kind} object" for kind in ("ss", "tf", "zpk", "genss", "uss", "idss")}
    for name, value in contents.variables.items():
        if isinstance(value, str) and value in models:
            return (
                f"{name} is {value}, which only MATLAB or Octave can read. There, run "
                f"[A, B, C, D, Ts] = ssdata({name}), split the inputs into disturbances (B1) and "
                "controls (B2) and the outputs into performance (C1) and measurements (C2), and "
                "save A, B1, B2, C1, C2, D11, D12, D21, D22 and Ts."
            )
        if is_unreadable(value):
            return f"no matrix is named A, unless it is in {name}, which is {value}."
    return f"no matrix is named A. The known names are {_KNOWN}. {HOW_TO_NAME}"


def assign_roles(reading: Reading) -> Roles:
    """Return the one reading of the file that is complete and leaves no standard name unused."""
    attempts = [attempt for scheme in _SCHEMES if (attempt := _apply(scheme, reading))]
    complete = [roles for roles, missing in attempts if not missing]
    if not complete:
        raise reading.contents.error(_why_incomplete(reading, attempts))
    clean = [roles for roles in complete if not _left_over(roles, reading)]
    if not clean:
        roles = min(complete, key=lambda roles: len(_left_over(roles, reading)))
        unused = _left_over(roles, reading)
        leave_out = ", ".join(dict.fromkeys(f"{min(roles_of(name))}=None" for name in unused))
        raise reading.contents.error(
            f"the meaning is ambiguous. Reading {_spell(roles)} would ignore {', '.join(unused)}. "
            f"If that is right, pass {leave_out}. {HOW_TO_NAME}"
        )
    # A reading that only lacks zero matrices of another one is the same plant.
    fullest = max(clean, key=len)
    variables = reading.contents.variables
    for roles in clean:
        if not all(is_zero(variables[name]) for _, name in roles.items() ^ fullest.items()):
            raise reading.contents.error(
                f"the meaning is ambiguous: {_spell(fullest)}, or {_spell(roles)}. {HOW_TO_NAME}"
            )
    return fullest


def _spell(roles: Roles) -> str:
    return ", ".join(f"{role}={name!r}" for role, name in roles.items())


def _apply(scheme: Roles, reading: Reading) -> tuple[Roles, list[str]] | None:
    """Return a scheme's reading and the required roles that it lacks, if the caller allows it."""
    given = reading.settled - reading.omitted
    if given & ({"C", "D", "H"} if "Q" in scheme else {"Q", "R"}):
        return None
    roles = dict(reading.named)
    for role, standard in ({"A": "A"} | scheme).items():
        name = None if role in reading.settled else reading.lookup(standard)
        # G='B' and Cy='C' add a use for B and C. Any other variable has one role.
        if name and (name not in reading.named.values() or role == standard in ("B", "C")):
            roles[role] = name
    required = "ABQR" if "Q" in scheme else "ABGC"
    return roles, [role for role in required if role not in roles and role not in given]


def _left_over(roles: Roles, reading: Reading) -> list[str]:
    used = {plain_name(name) for name in roles.values() if struct_of(name) == reading.struct}
    unused = [
        name
        for name in reading.nearby()
        if roles_of(name)
        and name not in roles.values()
        and plain_name(name) not in used
        and not roles_of(name) & reading.settled
        and not is_zero(reading.contents.variables[name])
    ]
    if not {"q", "r"} <= {plain_name(name) for name in unused}:  # one alone is not a cost
        unused = [name for name in unused if plain_name(name) not in ("q", "r")]
    return unused


def _why_incomplete(reading: Reading, attempts: list[tuple[Roles, list[str]]]) -> str:
    if not attempts:
        return "give either C, D and H or the weights Q and R, not both."
    meanings = {
        "A": "state matrix",
        "B": "control matrix",
        "G": "disturbance matrix",
        "C": "performance output",
        "Q": "state weight",
        "R": "control weight",
    }
    _, missing = min(attempts, key=lambda attempt: len(attempt[1]))
    reason = "there is no " + " and no ".join(f"{meanings[role]} ({role})" for role in missing)
    if missing == ["G"]:
        reason += "; if the disturbance enters with the controls, pass G='B'"
    return f"{reason}. The known names are {_KNOWN}. {HOW_TO_NAME}"
