"""Names of signals: checking them, finding them and keeping them apart."""

import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Labels = tuple[str, ...]


def numbered(base: str, count: int) -> Labels:
    return tuple(f"{base}[{i}]" for i in range(count))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def abridged(items: Sequence[str], limit: int = 20) -> str:
    rest = f", ... ({len(items)} in all)" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def as_list(value: Any, name: str) -> list[Any]:
    """Refuse what would be iterated by accident: a mapping drops its values, a set its order."""
    is_accident = isinstance(value, Mapping | set | frozenset | str | bytes)
    if is_accident or not np.iterable(value):
        raise TypeError(f"{name} must be a list, not a {type(value).__name__}.")
    return list(value)


def as_label(value: Any, name: str, dots: bool = False) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text, but got {value!r:.40}.")
    if not value or ("." in value and not dots):
        raise ValueError(
            f"{name} cannot be {value!r}: python-control needs names that are not empty, and "
            "inputs that have no '.'."
        )
    return str(value)


def as_labels(value: Any, name: str, default: Labels, dots: bool = False) -> Labels:
    """Return as many labels as `default` has. One string names a whole vector: v[0], v[1], ..."""
    if value is None:
        return default
    if isinstance(value, str):
        base = as_label(value, name, dots)
        value = [base] if len(default) == 1 else numbered(base, len(default))
    labels = tuple(as_label(label, f"A label in {name}", dots) for label in as_list(value, name))
    if len(labels) != len(default):
        raise ValueError(f"{name} has {len(labels)} labels, but the plant has {len(default)}.")
    check_distinct(labels, name)
    return labels


def check_distinct(labels: Iterable[str], where: str) -> None:
    repeated = [repr(label) for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ValueError(f"{abridged(repeated)} occurs twice in {where}. Labels must be distinct.")


def without_dots(labels: Labels) -> Labels:
    """Turn names of states into names of signals, in which python-control allows no dot."""
    result = list(labels)
    for i, label in enumerate(labels):
        if "." in label:
            (result[i],) = kept_apart((label.replace(".", "_"),), result, "x")
    return tuple(result)


def kept_apart(labels: Labels, taken: Iterable[str], prefix: str) -> Labels:
    """Prefix the labels that are taken, since `control.interconnect` joins equal names."""
    taken = set(taken)
    used = taken | set(labels)
    result = []
    for label in labels:
        if label in taken:
            while label in used:
                label = f"{prefix}_{label}"
            used.add(label)
        result.append(label)
    return tuple(result)


def find(wanted: Any, name: str, *namespaces: Sequence[str]) -> list[int]:
    """Return the positions of signals in the concatenated namespaces.

    A signal is a label, the base name of a vector ("u" for u[0], u[1], ...), or an index into
    the first namespace. Earlier namespaces win.
    """
    is_several = np.iterable(wanted) and not isinstance(wanted, str)
    items = as_list(wanted, name) if is_several else [wanted]
    positions = [position for item in items for position in _find_one(item, name, namespaces)]
    if not positions:
        raise ValueError(f"{name} is empty. Name at least one signal.")
    return positions


def _find_one(item: Any, name: str, namespaces: Sequence[Sequence[str]]) -> list[int]:
    if isinstance(item, numbers.Integral) and not isinstance(item, bool):
        if not 0 <= int(item) < len(namespaces[0]):
            raise ValueError(f"Index {item} in {name} is not in 0 to {len(namespaces[0]) - 1}.")
        return [int(item)]
    if not isinstance(item, str):
        raise TypeError(f"{name} must hold labels or indices, but holds {item!r:.40}.")
    offset = 0
    element = re.compile(re.escape(item) + r"\[\d+\]")
    for labels in namespaces:
        if item in labels:
            return [offset + labels.index(item)]
        if vector := [offset + i for i, label in enumerate(labels) if element.fullmatch(label)]:
            return vector
        offset += len(labels)
    known = list(dict.fromkeys(label for labels in namespaces for label in labels))
    close = difflib.get_close_matches(item, known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown label {item!r} in {name}.{hint} Known labels: {abridged(known)}.")


def conjugates(root: complex) -> str:
    """Write a root with its conjugate, in plain ASCII."""
    is_complex = abs(root.imag) > 1e-6 * abs(root)
    return f"{root.real + 0.0:.4g}" + f" +/- {abs(root.imag):.4g}j" * bool(is_complex)


def seconds(time: float) -> str:
    return f"{time:.3g} s" if time < 100 else f"{time:.0f} s"
