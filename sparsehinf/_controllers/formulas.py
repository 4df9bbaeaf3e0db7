"""Transfer functions as an engineer writes them."""

from collections.abc import Callable, Iterable, Sequence

from sparsehinf._numerics.system import Array


def sum_text(terms: Iterable[tuple[float, str]], spell: Callable[[float], str]) -> str:
    """Write coefficients, each followed by its unit such as " s" or "/s"."""
    text = ""
    for value, unit in terms:
        if value:
            size = unit[1:] if abs(value) == 1 and unit[:1] == " " else spell(abs(value)) + unit
            text += (" - " if value < 0 else " + ") + size
    return text.removeprefix(" + ").replace(" - ", "-", text.startswith(" - ")) or "0"


def fraction_text(
    top: Array | Sequence[float],
    bottom: Array | Sequence[float],
    variable: str,
    spell: Callable[[float], str],
) -> str:
    def polynomial(coefficients: Array | Sequence[float]) -> str:
        powers = range(len(coefficients) - 1, -1, -1)
        units = (f" {variable}^{k}" if k > 1 else f" {variable}" * k for k in powers)
        text = sum_text(zip(coefficients, units, strict=True), spell)
        return f"({text})" if " " in text else text

    return f"{polynomial(top)}/{polynomial(bottom)}"
