"""Read a .prb file. It is Python, and only its data is worked out.

probeinterface's reader runs the file, or in later versions skips the comprehensions that real ones are full of.
"""

import ast
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from si_mci4sc.base.text import read_text

_MOST_STEPS = 5_000_000
_MOST_IN_RANGE = 100_000
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
}


def _range(*limits: int) -> list[int]:
    if len(range(*limits)) > _MOST_IN_RANGE:
        raise ValueError("a range is too long")
    return list(range(*limits))


_CALLS: dict[str, Callable[..., Any]] = {"range": _range, "arange": _range, "len": len, "dict": dict}
_CALLS |= dict.fromkeys(("list", "tuple", "array"), list) | dict.fromkeys(("int", "int32", "int64"), int)
_CALLS |= dict.fromkeys(("float", "float32", "float64"), float) | {"str_": str}


def read_prb(path: Path) -> dict[str, Any]:
    """The variables that a file assigns, by their names in lower case."""
    steps = 0

    def value(node: ast.expr, names: dict[str, Any]) -> Any:
        nonlocal steps
        steps += 1
        if steps > _MOST_STEPS:
            raise ValueError("it is too large")
        match node:
            case ast.Constant(constant):
                return constant.casefold() if isinstance(constant, str) else constant
            case ast.Name(name):
                return names[name.casefold()]
            case ast.List(items) | ast.Tuple(items):
                return [value(item, names) for item in items]
            case ast.Dict(keys, items):
                return {value(key, names): value(item, names) for key, item in zip(keys, items, strict=True) if key}
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -value(operand, names) if isinstance(sign, ast.USub) else +value(operand, names)
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                a, b = value(left, names), value(right, names)
                if isinstance(a, list) and isinstance(sign, ast.Add) and len(a) + len(b) <= _MOST_IN_RANGE:
                    return a + b
                result = _ARITHMETIC[type(sign)](float(a), float(b))
                return int(result) if result.is_integer() else result
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), arguments, keywords) if name in _CALLS:
                named = {str(keyword.arg).casefold(): value(keyword.value, names) for keyword in keywords}
                return _CALLS[name](*(value(argument, names) for argument in arguments), **named)
            case ast.ListComp(item, [ast.comprehension(ast.Name(name), over, [])]):
                return [value(item, names | {name.casefold(): one}) for one in value(over, names)]
            case ast.DictComp(key, item, [ast.comprehension(ast.Name(name), over, [])]):
                scopes = (names | {name.casefold(): one} for one in value(over, names))
                return {value(key, scope): value(item, scope) for scope in scopes}
        raise ValueError("it is code rather than data")

    text, names, line = read_text(path), dict[str, Any](), 1
    try:
        for statement in ast.parse(text.strip(" ")).body:
            line = statement.lineno
            match statement:
                case ast.Assign([ast.Name(name)], expression):
                    names[name.casefold()] = value(expression, names)
                case ast.Import() | ast.ImportFrom() | ast.Expr(ast.Constant()):
                    pass
                case _:
                    raise ValueError("it is code rather than data")
    except (SyntaxError, ValueError, TypeError, KeyError, ArithmeticError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"{path}, line {getattr(error, 'lineno', line)}: cannot be read ({getattr(error, 'msg', error)}). "
            "Write the channels and their geometry out as plain values, or give a CSV of positions."
        ) from None
    return names
