"""Numbers and tables as text and as HTML."""

import html
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]

MOST_ROWS = 40


class Page(str):
    """Text that shows as itself at a prompt, and as HTML in a notebook."""

    _html: str

    def __new__(cls, text: str, markup: str = "") -> "Page":
        page = super().__new__(cls, text)
        page._html = markup
        return page

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def cell(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def shortened(rows: Rows, limit: int = MOST_ROWS) -> Rows:
    """Leave out the middle of a long table."""
    if len(rows) <= limit:
        return rows
    return [*rows[: limit // 2], ["..."] * len(rows[0]), *rows[-(limit // 2) :]]


def text_table(rows: Rows, indent: str = "") -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(indent + line for line in lines)


def html_table(caption: str, rows: Rows, header: Sequence[str] = ()) -> str:
    """Return a table of escaped text. Without a header, each row's first cell heads it."""

    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f'<{tag} style="text-align: left">{html.escape(t)}</{tag}>' for t in texts)

    heads = 0 if header else 1
    lines = [cells("th", header)] if header else []
    lines += [cells("th", row[:heads]) + cells("td", row[heads:]) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    # The classes keep MathJax from reading a $ in a label as mathematics.
    classes = "tex2jax_ignore mathjax_ignore"
    return f'<table class="{classes}"><caption>{html.escape(caption)}</caption>{body}</table>'
