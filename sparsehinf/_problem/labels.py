"""Names of signals: checking them, finding them and keeping them apart."""

import difflib
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

Labels = tuple[str, ...]


def numbered(base: str, count: int) -> Labels:
    return tuple(f"{base}[{i}]" for i in range(count))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def abridged(items: Sequence[str], limit: int = 20) -> str:
    rest = f", ... ({len(items)} in all)" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def as_label(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be text, but got {value!r:.40}.")
    if not value or "." in value:
        raise ValueError(
            f"{name} cannot be {value!r}: python-control needs names that are not empty and "
            "have no '.'."
        )
    return str(value)


def as_labels(value: Any, name: str, default: Labels) -> Labels:
    """Return as many labels as `default` has. One string names a whole vector: v[0], v[1], ..."""
    if value is None:
        return default
    if isinstance(value, str):
        value = [value] if len(default) == 1 else numbered(as_label(value, name), len(default))
    if not isinstance(value, Iterable) or isinstance(value, set | frozenset):
        raise TypeError(f"{name} must be a list of labels, not {type(value).__name__}.")
    labels = tuple(as_label(label, f"A label in {name}") for label in value)
    if len(labels) != len(default):
        raise ValueError(f"{name} has {len(labels)} labels, but the plant has {len(default)}.")
    check_distinct(labels, name)
    return labels


def check_distinct(labels: Iterable[str], where: str) -> None:
    repeated = [repr(label) for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ValueError(f"{abridged(repeated)} occurs twice in {where}. Labels must be distinct.")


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
    items = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if isinstance(items, set | frozenset):
        raise TypeError(f"{name} must be a list, not a set: its order fixes the layout of K.")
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
