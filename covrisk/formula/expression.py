"""A factor of a formula, and the interpreter that evaluates one."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from covrisk.arrays import Array, quiet
from covrisk.errors import CovriskError
from covrisk.formula.context import Context
from covrisk.tables.labels import Labels

FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")},
    **{name: getattr(np, name) for name in ("expm1", "sqrt", "abs", "square", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "minimum", "maximum", "power")},
    "exp10": lambda x: 10.0**x,
}
ARITHMETIC: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LOGIC: dict[type, Callable[..., Array]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}


@dataclass(frozen=True)
class Factor:
    """One checked factor of a formula. A plain column is the function "" of that column."""

    label: str
    tree: ast.expr
    function: str
    arguments: dict[str, ast.expr]
    variables: tuple[str, ...]

    def option(self, name: str, default: object = None) -> Any:
        """The value of an argument that must be written out, such as ``k=10``."""
        if name not in self.arguments:
            return default
        try:
            return ast.literal_eval(self.arguments[name])
        except ValueError:
            raise CovriskError(f"In {self.label}, {name} must be a plain value.") from None


def evaluate(node: ast.expr, context: Context) -> Array | Labels:
    """The values of a checked expression: numbers, or labels."""
    match node:
        case ast.Name(name):
            return context.column(name)
        case ast.Constant(str(text)):
            return Labels.of(np.full(context.size, text, dtype=object))
        case ast.Constant(int(value) | float(value)):
            return np.full(context.size, float(value))
        case ast.UnaryOp(op, operand):
            return ARITHMETIC[type(op)](numbers(operand, context))
        case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
            with quiet():
                return ARITHMETIC[type(op)](numbers(left, context), numbers(right, context))
        case ast.BinOp(left, op, right):
            return LOGIC[type(op)](numbers(left, context), numbers(right, context))
        case ast.Compare(left, [op], [right]):
            return _compare(left, op, right, context)
        case ast.Call(ast.Name(function), arguments):
            return _call(function, arguments, context)
    raise CovriskError(f"{ast.unparse(node)} is not a value that a formula can use here.")


def _compare(left: ast.expr, op: ast.cmpop, right: ast.expr, context: Context) -> Array:
    sides = [evaluate(side, context) for side in (left, right)]
    if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, Labels) for side in sides):
        return LOGIC[type(op)](*(Labels.of(side).texts for side in sides))
    return LOGIC[type(op)](numbers(left, context), numbers(right, context))


def _call(function: str, arguments: list[ast.expr], context: Context) -> Array | Labels:
    if function == "I":
        return evaluate(arguments[0], context)
    if function == "C":
        return Labels.of(evaluate(arguments[0], context))
    values = [numbers(argument, context) for argument in arguments]
    if function in FUNCTIONS:
        with quiet():
            return FUNCTIONS[function](*values)
    label = ast.unparse(arguments[0])
    mean, deviation = context.learn(f"moments of {label}", lambda: context.moments(values[0]))
    if function == "center":
        return values[0] - mean
    if deviation == 0:
        raise CovriskError(f"{label} is constant, so it cannot be scaled. Take it out.")
    return (values[0] - mean) / deviation


def numbers(node: ast.expr, context: Context) -> Array:
    """The values of an expression that must give finite numbers."""
    values = evaluate(node, context)
    if isinstance(values, Labels):
        values = values.numbers(ast.unparse(node))
    bad = ~np.isfinite(values)
    if bad.any():
        raise CovriskError(
            f"{ast.unparse(node)} is not a finite number at {context.describe(int(bad.argmax()))}. "
            "Correct the value or change the formula."
        )
    return values.astype(float, copy=False)
