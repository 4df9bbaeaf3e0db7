"""Read specifications and controllers as they print. Nothing but the names given is called."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_PLAIN = (str, bytes, list, dict)


def evaluated(text: str, known: Mapping[str, Callable[..., Any]], what: str, advice: str) -> Any:
    """Return the value of calls and arithmetic on plain values. ``what`` it is names any fault."""

    def value(node: ast.expr | None) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name("inf" | "nan" as name):
                return getattr(math, name)
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                operands = value(left), value(right)
                # Repeating a list could take all the memory there is.
                if not any(isinstance(each, _PLAIN) for each in operands):
                    return _OPERATORS[type(sign)](*operands)
            case ast.List(items) | ast.Tuple(items):
                return [value(item) for item in items]
            case ast.Dict(keys, items):
                return dict(zip(map(value, keys), map(value, items), strict=True))
            case ast.Call(function, arguments, keywords) if ast.unparse(function) in known:
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                return known[ast.unparse(function)](*map(value, arguments), **named)
        raise ValueError(
            f"A {what} cannot hold {node and ast.unparse(node)!r:.80}. Use numbers, names in "
            f"quotes, lists, and {', '.join(known)}."
        )

    try:
        return value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError, ZeroDivisionError) as error:
        raise ValueError(
            f"{text!r:.200} is not a {what}. Write one as in Python, such as {advice}."
        ) from error
