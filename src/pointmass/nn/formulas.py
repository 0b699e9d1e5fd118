"""Arithmetic that is given as text. It is walked as a tree and never run as Python, so anyone's is safe to open."""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from pointmass.errors import InputError, unknown_name

Compiled = Callable[[Mapping[str, Tensor]], Tensor]

OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# The filter also reads a formula far from any real state. There, roots and logs take this for a number below it.
NEARLY_ZERO = 1e-30
# Each with the count of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "sqrt": (lambda value: value.clamp_min(NEARLY_ZERO).sqrt(), 1),
    "log": (lambda value: value.clamp_min(NEARLY_ZERO).log(), 1),
    "exp": (torch.exp, 1),
    "sin": (torch.sin, 1),
    "cos": (torch.cos, 1),
    "tanh": (torch.tanh, 1),
    "abs": (torch.abs, 1),
    "sigmoid": (torch.sigmoid, 1),
    "softplus": (torch.nn.functional.softplus, 1),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
}


def compiled(key: str, text: Any, names: Collection[str]) -> Compiled:
    """The formula as a function of the values of `names`. `key` is its place in the config."""
    try:
        return _compiled(ast.parse(str(text).strip(), mode="eval").body, names)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except (SyntaxError, ValueError, RecursionError, OverflowError):
        raise InputError(f"{key}: {str(text)[:80]!r} is not a formula") from None


def _compiled(node: ast.expr, names: Collection[str]) -> Compiled:
    match node:
        case ast.Constant(int() | float() as number):
            constant = torch.tensor(float(number), dtype=torch.float64)
            return lambda values: constant
        case ast.Name(name):
            if name not in names:
                raise unknown_name("name", name, names)
            return operator.itemgetter(name)
        case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
            function, arguments = OPERATORS[type(sign)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            function, arguments = OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name), arguments, []):
            if name not in FUNCTIONS:
                raise unknown_name("function", name, FUNCTIONS)
            function, count = FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
        case _:
            raise InputError(f"a formula has names, numbers, + - * / ** and functions, but not {ast.unparse(node)}")
    parts = [_compiled(argument, names) for argument in arguments]
    return lambda values: function(*(part(values) for part in parts))
