"""The allow-list for what a factor may contain, and the interpreter that evaluates one."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from covrisk import limits
from covrisk.arrays import Array, quiet
from covrisk.errors import CovriskError, check_choice, unknown
from covrisk.formula.context import Context
from covrisk.tables.labels import Labels

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2")},
    **{name: getattr(np, name) for name in ("expm1", "sqrt", "abs", "square", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh", "minimum", "maximum", "power")},
    "exp10": lambda x: 10.0**x,
}
_TWO_ARGUMENTS = ("minimum", "maximum", "power")
_ARITHMETIC: dict[type, Callable[..., Any]] = {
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
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
#: Terms that stand alone in a formula.
SMOOTHS = ("s", "re", "offset")
#: The arguments of each function, in order.
_SIGNATURES = {
    **{name: ("x", "y") if name in _TWO_ARGUMENTS else ("x",) for name in _FUNCTIONS},
    **dict.fromkeys(("I", "center", "scale", "standardize", "offset"), ("x",)),
    "C": ("x", "contrast", "levels"),
    "s": ("x", "k", "df", "fx", "by", "bs", "period"),
    "re": ("x", "y", "z"),
    "bs": ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "poly": ("x", "degree"),
}
_OUTERMOST_ONLY = ("C", "bs", "cr", "poly", *SMOOTHS)


@dataclass(frozen=True)
class Factor:
    """One checked factor of a formula. A plain column is the function "" of that column."""

    label: str
    tree: ast.expr
    function: str
    arguments: dict[str, ast.expr]
    variables: tuple[str, ...]

    def option(self, name: str, default: Any = None) -> Any:
        """The value of an argument that must be written out, such as ``k=10``."""
        if name not in self.arguments:
            return default
        try:
            return ast.literal_eval(self.arguments[name])
        except ValueError:
            raise CovriskError(f"In {self.label}, {name} must be a plain value.") from None


def _bind(call: ast.Call) -> tuple[str, dict[str, ast.expr]]:
    function = ast.unparse(call.func)
    names = _SIGNATURES[function]
    arguments = dict(zip(names, call.args, strict=False))
    for keyword in call.keywords:
        check_choice(f"argument of {function}()", keyword.arg, names)
        arguments[str(keyword.arg)] = keyword.value
    needed = names[:2] if function in _TWO_ARGUMENTS else names[:1]
    if len(arguments) < len(call.args) + len(call.keywords) or not set(needed) <= set(arguments):
        raise CovriskError(f"{function}() takes the arguments {', '.join(names)}.")
    if function == "s" and len(call.args) > 1:
        raise CovriskError("s() smooths one variable. Name its options, as in s(x, k=10).")
    return function, arguments


class _Checker:
    """Rebuilds a tree from allowed nodes only, restoring the quoted names and text."""

    def __init__(self, masks: dict[str, tuple[str, str]]) -> None:
        self.masks = masks
        self.variables: list[str] = []

    def column(self, name: str) -> ast.expr:
        self.variables.append(name)
        return ast.Name(name)

    def visit(self, node: ast.expr, depth: int = 0) -> ast.expr:
        if depth > 3 * limits.FORMULA_NESTING:
            raise CovriskError("An expression nests past the limit. Compute it as a column.")
        match node:
            case ast.Name(name):
                kind, content = self.masks.get(name, ("column", name))
                return self.column(content) if kind == "column" else ast.Constant(content)
            case ast.Constant(value) if isinstance(value, int | float) and abs(value) < 1e300:
                return node
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return ast.UnaryOp(op, self.visit(operand, depth + 1))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC | _LOGIC:
                return ast.BinOp(self.visit(left, depth + 1), op, self.visit(right, depth + 1))
            case ast.Compare(left, [op], [right]) if type(op) in _LOGIC:
                return ast.Compare(
                    self.visit(left, depth + 1), [op], [self.visit(right, depth + 1)]
                )
            case ast.List(items) | ast.Tuple(items):
                return ast.List([self.visit(item, depth + 1) for item in items])
            case ast.Call():
                return self.call(node, depth)
        raise CovriskError(
            "Only columns, numbers, + - * / **, comparisons and the listed functions are allowed."
        )

    def call(self, node: ast.Call, depth: int) -> ast.expr:
        name = ast.unparse(node.func)
        if name.removeprefix("np.").removeprefix("numpy.") in _FUNCTIONS:
            name = name.rpartition(".")[2]
        if name == "Q":
            match [self.visit(argument, depth + 1) for argument in node.args]:
                case [ast.Constant(str(column))] if not node.keywords:
                    return self.column(column)
            raise CovriskError('Q() takes one column name in quotes: Q("net loss").')
        if name not in _SIGNATURES:
            raise unknown("function", name, [*_SIGNATURES, "Q"])
        if depth and name in _OUTERMOST_ONLY:
            raise CovriskError(f"{name}() cannot stand inside another function.")
        arguments = {
            key: self.contrast(value) if key == "contrast" else self.visit(value, depth + 1)
            for key, value in _bind(ast.Call(ast.Name(name), node.args, node.keywords))[1].items()
        }
        first = [arguments.pop(key) for key in ("x", "y", "z") if key in arguments]
        return ast.Call(ast.Name(name), first, [ast.keyword(k, v) for k, v in arguments.items()])

    def contrast(self, node: ast.expr) -> ast.expr:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func)
        name = self.masks.get(name, ("", name))[1].removeprefix("contr.").capitalize()
        check_choice("contrast", name, CONTRASTS)
        given = [self.visit(a, 1) for a in (*call.args, *(k.value for k in call.keywords))]
        if len(given) > (name == "Treatment"):
            raise CovriskError('Only Treatment() takes an argument: C(x, Treatment("reference")).')
        return ast.Call(ast.Name(name), given, [])


def check_factor(tree: ast.expr, masks: dict[str, tuple[str, str]]) -> Factor:
    """A factor from its syntax tree, refused unless every node is on the allow-list."""
    checker = _Checker(masks)
    tree = checker.visit(tree)
    if not checker.variables:
        raise CovriskError(
            f"{ast.unparse(tree)} names no column. Put a name with spaces in `backticks`."
        )
    function, arguments = _bind(tree) if isinstance(tree, ast.Call) else ("", {"x": tree})
    variables = tuple(dict.fromkeys(checker.variables))
    return Factor(ast.unparse(tree), tree, function, arguments, variables)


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
            return _ARITHMETIC[type(op)](numbers(operand, context))
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            with quiet():
                return _ARITHMETIC[type(op)](numbers(left, context), numbers(right, context))
        case ast.BinOp(left, op, right):
            return _LOGIC[type(op)](numbers(left, context), numbers(right, context))
        case ast.Compare(left, [op], [right]):
            return _compare(left, op, right, context)
        case ast.Call(ast.Name(function), arguments):
            return _call(function, arguments, context)
    raise CovriskError(f"{ast.unparse(node)} is not a value that a formula can use here.")


def _compare(left: ast.expr, op: ast.cmpop, right: ast.expr, context: Context) -> Array:
    sides = [evaluate(side, context) for side in (left, right)]
    if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, Labels) for side in sides):
        return _LOGIC[type(op)](*(Labels.of(side).texts for side in sides))
    return _LOGIC[type(op)](numbers(left, context), numbers(right, context))


def _call(function: str, arguments: list[ast.expr], context: Context) -> Array | Labels:
    if function == "I":
        return evaluate(arguments[0], context)
    values = [numbers(argument, context) for argument in arguments]
    if function in _FUNCTIONS:
        with quiet():
            return _FUNCTIONS[function](*values)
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
