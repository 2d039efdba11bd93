"""One factor of a formula, such as `log(age)`.

Its syntax tree is checked against a list of what is allowed, and then interpreted. It is never
passed to `eval`.
"""

import ast
import copy
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gfmr_cli.design.names import Aliases, quote
from gfmr_cli.design.transforms import (
    BY_SUBJECT,
    CODINGS,
    IMAGE_SUMMARIES,
    STATEFUL,
    SUBJECTS,
    TRANSFORMS,
    Category,
    State,
)
from gfmr_cli.errors import InputError

_FOR_R_USERS = " For a factor, write C(x); to set its reference level, write C(x, ref='control')."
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
_AS_VARIABLES = (*BY_SUBJECT, "days")  # Their results can be set in place of their arguments.
_MAX_POWER = 9  # A higher power is not described as a product.


def call_key(text: str) -> str:
    """Return the key under which data may hold a call's values. No column has such a name."""
    return "\0" + text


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
        if not (self.columns or self.image_summaries):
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
    def key(self) -> str:
        """The key of one of the `variables` in the data."""
        return call_key(self.name) if self.function else self.name

    @property
    def image_summaries(self) -> list[str]:
        """Those of the IMAGE_SUMMARIES that it uses."""
        calls = [ast.unparse(x) for x in ast.walk(self.tree) if isinstance(x, ast.Call)]
        return [name for name in IMAGE_SUMMARIES if name in calls]

    @property
    def variables(self) -> dict[str, "Expression"]:
        """What can be set to other values, by name: columns, and calls such as within(age)."""

        def found(node: ast.AST) -> Iterator[ast.expr]:
            if isinstance(node, ast.Name | ast.Attribute):
                yield from [node] * (ast.unparse(node) not in CODINGS)
            elif not isinstance(node, ast.Call):
                yield from (y for x in ast.iter_child_nodes(node) for y in found(x))
            elif ast.unparse(node.func) in _AS_VARIABLES or ast.unparse(node) in IMAGE_SUMMARIES:
                yield node
            else:
                yield from (y for x in (*node.args, *node.keywords) for y in found(x))

        return {x.name: x for x in map(self._part, found(self.tree))}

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
        return list(map(self._part, nodes))

    def _part(self, node: ast.expr) -> "Expression":
        part, used = copy.copy(self), self.aliases.names_in(ast.unparse(node))
        part.tree, part.name = node, self._show(node)
        part.columns = {name: x for name, x in self.columns.items() if name in used}
        return part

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
        return [node] if self._part(node).variables else []

    def evaluate(self, data: Mapping[str, Any], states: dict[str, State] | None = None) -> Any:
        """Return a `Category`, or an array of floats with one row for each scan.

        Each call's state is taken from `states`, by its text; or else it is learnt, and put there.
        """
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(self.tree, data, {} if states is None else states)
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
            case ast.Name(id=identifier) if f"{identifier}()" in IMAGE_SUMMARIES:
                raise InputError(f"Write {identifier}(), with its brackets.")
            case ast.Name(id=identifier):
                name = self.aliases.name_of(identifier)
                self.columns[name] = as_category and self.columns.get(name, True)
            case ast.Attribute(value=ast.Name()):  # A misspelt name with a dot in it.
                self.aliases.name_of(self._show(node))
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.Call(func=function) if f"{ast.unparse(function)}()" in IMAGE_SUMMARIES:
                if node.args or node.keywords:
                    raise InputError(f"{ast.unparse(function)}() takes no argument.")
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
                allowed = ", ".join(x for x in (*TRANSFORMS, *IMAGE_SUMMARIES) if "." not in x)
                raise InputError(
                    f"'{self._show(node)}' is not allowed. A formula may use columns, numbers, "
                    f"arithmetic, comparisons and these functions: {allowed}."
                    + _FOR_R_USERS
                    * bool(re.match(r"(as\.)?factor\(|relevel\(", self._show(node)))
                )
        for part in parts:
            self._check(part)

    def _evaluate(self, node: ast.AST, data: Mapping[str, Any], states: dict[str, State]) -> Any:
        def value(part: ast.AST) -> Any:
            return self._evaluate(part, data, states)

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
            case ast.Call() if call_key(self._show(node)) in data:
                return data[call_key(self._show(node))]
            case ast.Call():
                name = ast.unparse(node.func)
                read = value if name in _READ_TEXT or name in CODINGS else number
                arguments = [*map(read, node.args[:1]), *map(value, node.args[1:])]
                keywords = {str(x.arg): value(x.value) for x in node.keywords}
                if name in BY_SUBJECT:
                    if len(arguments) != 1 or keywords:
                        raise InputError(f"{name}() takes one argument.")
                    arguments.append(data.get(SUBJECTS))
                if name in STATEFUL:
                    arguments.insert(0, states.setdefault(self._show(node), {}))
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
