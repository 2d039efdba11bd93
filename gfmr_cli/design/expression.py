"""One factor of a formula, such as `log(age)`.

Its syntax tree is checked against a list of what is allowed, and then interpreted. It is never
passed to `eval`.
"""

import ast
import copy
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gfmr_cli.design.names import Aliases, quote
from gfmr_cli.design.transforms import BY_SUBJECT, CODINGS, SUBJECTS, TRANSFORMS, Category
from gfmr_cli.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_READ_TEXT = ("C", "days")  # Their first argument need not be a number.
_NOT_IN_LABELS = ("C", "I", "cut", "poly", "bs")  # They take their first argument's label.
_MAX_POWER = 9  # A higher power is not described as a product.


class Expression:
    """A checked factor of a formula, which can be evaluated on a table's columns.

    `columns` maps each column that it reads to whether that is read only as `C(column)`.
    """

    def __init__(self, code: str, aliases: Aliases) -> None:
        self.aliases, self.columns = aliases, dict[str, bool]()
        try:
            self.tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            raise InputError(f"'{aliases.decode(code)}' is not a column or a transform.") from None
        self._check(self.tree)
        self.name = self._show(self.tree)
        if not self.columns:
            raise InputError(f"'{self.name}' uses no column.")

    @property
    def short_name(self) -> str:
        """The text that labels are made from: `age` for `bs(age, df=4)`."""
        node = self.tree
        while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in _NOT_IN_LABELS:
            node = node.args[0]
        return self.aliases.decode(ast.unparse(node).replace("np.", ""))

    @property
    def written(self) -> str:
        """The factor as it must be typed in a formula."""
        return self.aliases.decode(ast.unparse(self.tree), quote)

    @property
    def function(self) -> str:
        """The name of the outermost transform, or "" if there is none."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else ""

    @property
    def operands(self) -> list["Expression"]:
        """What a centring or a basis is applied to, or the factors of `I(a * b**2)`."""
        if not isinstance(self.tree, ast.Call) or not self.tree.args:
            return []
        nodes = self.tree.args[:1] if self.function in ("center", "scale", "poly", "bs") else []
        if self.function == "I" and len(multiplied := self._multiplied(self.tree.args[0])) > 1:
            nodes = multiplied
        operands = [copy.copy(self) for _ in nodes]
        for operand, node in zip(operands, nodes, strict=True):
            operand.tree, operand.name = node, self._show(node)
        return operands

    def _multiplied(self, node: ast.expr) -> list[ast.expr]:
        """Return the factors of a product or a power, leaving out those that are constants."""
        match node:
            case ast.BinOp(op=ast.Mult()):
                return self._multiplied(node.left) + self._multiplied(node.right)
            case ast.BinOp(op=ast.Div()) if not self._multiplied(node.right):
                return self._multiplied(node.left)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))):
                base = self._multiplied(node.left)
                if len(base) * power <= _MAX_POWER:
                    return base * power
        return [node] if self._show(node) != ast.unparse(node) else []

    def evaluate(self, data: Mapping[str, Any]) -> Any:
        """Return a `Category`, or an array of floats with one row for each scan."""
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(self.tree, data)
            return value if isinstance(value, Category) else np.asarray(value, float)
        except (ArithmeticError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"'{self.name}' cannot be computed. {error}") from None

    def _show(self, node: ast.AST) -> str:
        return self.aliases.decode(ast.unparse(node))

    def _check(self, node: ast.AST, as_category: bool = False) -> None:
        """Refuse any syntax that is not allowed, and record the columns that are used."""
        parts: list[ast.expr] = []
        match node:
            case ast.Name() | ast.Attribute() if ast.unparse(node) in CODINGS:
                pass
            case ast.Name(id=identifier):
                name = self.aliases.name_of(identifier)
                self.columns[name] = as_category and self.columns.get(name, True)
            case ast.Attribute(value=ast.Name()):  # A misspelt name with a dot in it.
                self.aliases.name_of(self._show(node))
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.Call(func=function) if ast.unparse(function) in TRANSFORMS:
                parts = [*node.args, *(keyword.value for keyword in node.keywords)]
                if ast.unparse(function) in _READ_TEXT and parts:
                    self._check(parts.pop(0), as_category=True)
            case ast.List() | ast.Tuple():
                parts = node.elts
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                parts = [node.operand]
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                parts = [node.left, node.right]
            case ast.Compare(ops=[op]) if type(op) in _OPERATORS:
                parts = [node.left, *node.comparators]
            case _:
                allowed = ", ".join(name for name in TRANSFORMS if "." not in name)
                raise InputError(
                    f"'{self._show(node)}' is not allowed. A formula may use columns, numbers, "
                    f"arithmetic, comparisons and these functions: {allowed}."
                )
        for part in parts:
            self._check(part)

    def _evaluate(self, node: ast.AST, data: Mapping[str, Any]) -> Any:
        def value(part: ast.AST) -> Any:
            return self._evaluate(part, data)

        def number(part: ast.AST) -> Any:
            result = value(part)
            if isinstance(result, Category | str | list):
                raise InputError(f"'{self._show(part)}' is not numeric.")
            return np.asarray(result, float)[()]  # Floats: 9**9**9 must overflow, not run for ever.

        match node:
            case ast.Name() | ast.Attribute() if ast.unparse(node) in CODINGS:
                return CODINGS[ast.unparse(node)]
            case ast.Name(id=identifier):
                return data[self.aliases.name_of(identifier)]
            case ast.Constant(value=constant):
                return constant
            case ast.Call():
                name = ast.unparse(node.func)
                read = value if name in _READ_TEXT or name in CODINGS else number
                arguments = [*map(read, node.args[:1]), *map(value, node.args[1:])]
                keywords = {str(x.arg): value(x.value) for x in node.keywords}
                if name in BY_SUBJECT:
                    if len(arguments) != 1 or keywords:
                        raise InputError(f"{name}() takes one argument.")
                    arguments.append(data.get(SUBJECTS))
                return TRANSFORMS[name](*arguments, **keywords)
            case ast.List() | ast.Tuple():
                return [value(part) for part in node.elts]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](number(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](number(node.left), number(node.right))
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                category = value(left)
                if isinstance(category, Category) and isinstance(op, ast.Eq | ast.NotEq):
                    return _OPERATORS[type(op)](category.values, category.level(value(right)))
                return _OPERATORS[type(op)](number(left), number(right))
        raise AssertionError(f"{ast.dump(node)} passed the check")
