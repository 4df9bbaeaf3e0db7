"""Read a sparsity pattern from a file."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from sparsehinf._numerics.system import Array
from sparsehinf._plants.inputs import as_pattern
from sparsehinf._plants.reading.contents import (
    Contents,
    checked_path,
    plain_name,
    read_contents,
    read_text,
)

_TABLES = (".csv", ".tsv", ".txt")
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0! or #N/A
_WORDS = {"true": 1.0, "false": 0.0}


def read_pattern(
    path: str | os.PathLike[str], shape: tuple[int, int], variable: str | None = None
) -> Array:
    """Return the variable named, or else the file's only mask or only matrix."""
    file = checked_path(path, (".mat", ".npz", ".npy", ".json", *_TABLES))
    if file.suffix.lower() in _TABLES:
        value: object = _read_table(file)
    else:
        contents = read_contents(file)
        name = contents.find(variable) if variable else _only_pattern(contents)
        value = contents.matrix(name)
        if isinstance(value, str):
            raise contents.error(f"{contents.describe(name)} is not a usable pattern.")
    try:
        return as_pattern(value, shape)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def mask_names(contents: Contents) -> list[str]:
    known = ("pattern", "kpattern", "mask", "kmask")
    return [name for name in contents.variables if plain_name(name) in known]


def _only_pattern(contents: Contents) -> str:
    names = mask_names(contents) or list(contents.variables)
    if len(names) != 1:
        raise contents.error(
            "it is unclear which variable is the pattern. Call it pattern or K_mask, "
            "or name it with --var pattern=VARIABLE."
        )
    return names[0]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the text of each row, with the number of its line."""
    lines = [_COMMENT.split(line)[0] for line in text.splitlines()]
    # In a matrix typed as code, and only there, a semicolon parts rows and not entries.
    is_code = any("[" in line or re.search(r"\d +\d *;", line) for line in lines)
    for number, line in enumerate(lines, start=1):
        for row in re.split(r"^\s*\w+\s*=\s*\[|[][;]", line) if is_code else [line]:
            if row.strip(",;\t\"' \x1a") and not row.strip('" ').lower().startswith("sep="):
                yield number, row.rstrip(",;\t \x1a")


def _read_table(path: Path) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in _lines(read_text(path)):
        cells = line.split(next((mark for mark in ";\t," if mark in line.lstrip()), None))
        rows.append([_entry(cell, path, number) for cell in cells])
        if len(rows[-1]) != len(rows[0]):
            raise ValueError(
                f"{path}: line {number} has {len(rows[-1])} entries, but the first row has "
                f"{len(rows[0])}. Write every entry as 0 or 1."
            )
    if not rows:
        raise ValueError(f"{path} holds no rows of 0 and 1.")
    return rows


def _entry(cell: str, path: Path, line: int) -> float:
    text = cell.strip().strip("\"'").strip().lower()
    try:
        return _WORDS[text] if text in _WORDS else float(re.sub(r",0+$", "", text))
    except ValueError:
        raise ValueError(
            f"{path}: line {line} holds {cell[:30]!r}. A pattern has only 0 and 1 (or false and "
            "true), with no header, no row names and no empty cells."
        ) from None
