"""The allow-list for what a factor may contain."""

import ast

from covrisk import limits
from covrisk.errors import CovriskError, check_choice, unknown
from covrisk.formula.expression import ARITHMETIC, FUNCTIONS, LOGIC, Factor
from covrisk.formula.smooths.registry import SMOOTHS
from covrisk.tables.labels import lag_name

#: Arguments with these names are variables, written without their name. The rest are options.
_VARIABLES = ("x", "y", "z")
_TWO_ARGUMENTS = ("minimum", "maximum", "power")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
#: Terms that stand alone in a formula.
STANDALONE = (*SMOOTHS, "offset")
#: The arguments of each function, in order.
_SIGNATURES = {
    **{name: ("x", "y") if name in _TWO_ARGUMENTS else ("x",) for name in FUNCTIONS},
    **dict.fromkeys(("I", "center", "scale", "standardize", "offset"), ("x",)),
    "C": ("x", "contrast", "levels"),
    **{name: smooth.arguments for name, smooth in SMOOTHS.items()},
    "bs": ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("x", "df", "knots", "lower_bound", "upper_bound", "constraints"),
    "poly": ("x", "degree", "raw"),
}
_OUTERMOST_ONLY = ("C", "bs", "cr", "poly", *STANDALONE)
#: mgcv's other bases, and what to write for each.
_OTHER_BASES = {
    "re": "re(group), or re(group, x) for a random slope",
    "fs": "re(group) + s(x, by=group)",
    "cp": 's(x, bs="cc")',
    **dict.fromkeys(("tp", "ts", "ps", "cs", "bs", "ds", "gp"), "s(x), a cubic regression spline"),
}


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
    if function in SMOOTHS and not set(names[: len(call.args)]) <= set(_VARIABLES):
        raise CovriskError(SMOOTHS[function].usage)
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
            case ast.UnaryOp(op, operand) if type(op) in ARITHMETIC:
                return ast.UnaryOp(op, self.visit(operand, depth + 1))
            case ast.BinOp(_, ast.BitXor(), _):
                raise CovriskError("Inside a function, write a power as x**2.")
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC | LOGIC:
                return ast.BinOp(self.visit(left, depth + 1), op, self.visit(right, depth + 1))
            case ast.Compare(left, [op], [right]) if type(op) in LOGIC:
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
        if name.removeprefix("np.").removeprefix("numpy.") in FUNCTIONS:
            name = name.rpartition(".")[2]
        if name == "Q":
            match [self.visit(argument, depth + 1) for argument in node.args]:
                case [ast.Constant(str(column))] if not node.keywords:
                    return self.column(column)
            raise CovriskError('Q() takes one column name in quotes: Q("net loss").')
        if name == "lag":
            return self.lag(node, depth)
        if name not in _SIGNATURES:
            raise unknown("function", name, [*_SIGNATURES, "Q", "lag"])
        if depth and name in _OUTERMOST_ONLY:
            raise CovriskError(f"{name}() cannot stand inside another function.")
        self.refuse_other_basis(node)
        arguments = {
            key: self.argument(name, key, value, depth + 1)
            for key, value in _bind(ast.Call(ast.Name(name), node.args, node.keywords))[1].items()
        }
        first = [arguments.pop(key) for key in _VARIABLES if key in arguments]
        return ast.Call(ast.Name(name), first, [ast.keyword(k, v) for k, v in arguments.items()])

    def lag(self, node: ast.Call, depth: int) -> ast.expr:
        """A lag is a column of its own, which the data supply."""
        match [self.visit(argument, depth + 1) for argument in node.args]:
            case [ast.Name(), ast.Constant(int(periods))] if periods > 0 and not node.keywords:
                return self.column(lag_name(self.variables.pop(), periods))
        raise CovriskError("lag() takes a column and a number of periods, as in lag(downtime, 1).")

    def refuse_other_basis(self, node: ast.Call) -> None:
        for keyword in node.keywords:
            _, basis = self.masks.get(ast.unparse(keyword.value), ("", ""))
            if keyword.arg == "bs" and basis in _OTHER_BASES:
                raise CovriskError(f'For bs="{basis}", write {_OTHER_BASES[basis]}.')

    def argument(self, function: str, key: str, node: ast.expr, depth: int) -> ast.expr:
        if key == "contrast":
            return self.contrast(node)
        match node:
            case ast.Call(ast.Name("C"), [labels], []) if function == "re":
                return ast.Call(ast.Name("C"), [self.visit(labels, depth + 1)], [])
        return self.visit(node, depth)

    def contrast(self, node: ast.expr) -> ast.expr:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func)
        name = self.masks.get(name, ("", name))[1].removeprefix("contr.").capitalize()
        check_choice("contrast", name, CONTRASTS)
        given = [self.visit(a, 1) for a in (*call.args, *(k.value for k in call.keywords))]
        if len(given) > (1 if name == "Treatment" else 0):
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
