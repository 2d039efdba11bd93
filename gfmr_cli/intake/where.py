"""--where: a condition on the rows. It is parsed and interpreted, and never run as Python.

The logic is three-valued, as in SQL: for each row a condition is true, false or undecided, held as
1, 0 and ½. A missing cell leaves a comparison undecided, and `and` and `or` may still decide the
whole.
"""

import ast
import itertools
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import Aliases, normalise, quote
from gfmr_cli.errors import InputError, nearest
from gfmr_cli.runtime.limits import MAX_FORMULA, MAX_NESTING
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.cells import looks_numeric
from gfmr_cli.tables.columns import Column
from gfmr_cli.tables.missing import NaValues
from gfmr_cli.tables.reading import Table

UNDECIDED = 0.5
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
# As pandas, R and SQL write them. Python's own & would bind more tightly than a comparison.
_SYNONYMS = {r"&&?|\bAND\b": " and ", r"\|\|?|\bOR\b": " or ", r"!(?!=)|~|\bNOT\b": " not "}
_SYNONYMS |= {r"(?<![<>!=])=(?!=)": "==", r"\s": " "}
_TEXT = r"""('[^']*'|"[^"]*")"""
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t].*)?")
_ALLOWED = (
    "A condition may use columns, numbers, quoted text, + - * /, comparisons, `in [...]`, "
    "missing(column), `and`, `or` and `not`."
)


@dataclass(frozen=True)
class RowFilter:
    """The rows that a condition rejects, and those that it leaves undecided."""

    rejected: frozenset[int] = frozenset()
    undecided: Mapping[int, list[Column]] = field(default_factory=dict)  # by which columns


def filter_rows(
    text: str, table: Table, names: Sequence[str], na: NaValues, monitor: Monitor
) -> RowFilter:
    """Evaluate the condition `text` on every row. `names` names the rows in messages."""
    if len(text) > MAX_FORMULA:
        raise InputError(f"--where has {len(text):,} characters; the limit is {MAX_FORMULA:,}.")
    condition = _Condition(table, names, na, monitor)
    try:
        with np.errstate(all="ignore"):
            truth = condition.evaluate(_parse(text, condition.aliases))
        if not condition.columns:
            raise InputError("The condition uses no column of the table.")
    except InputError as error:
        raise InputError(f"In --where {text[:200]!r}:\n{error}") from None
    truth = np.broadcast_to(truth, len(table.rows))
    columns = list(condition.columns.values())
    undecided = {
        row: [x for x in columns if condition.unusable[x.name][row]] or columns
        for row in np.flatnonzero(truth == UNDECIDED).tolist()
    }
    return RowFilter(frozenset(np.flatnonzero(truth == 0).tolist()), undecided)


def split_condition(text: str, names: Sequence[str], long_only: Collection[str]) -> tuple[str, str]:
    """Split a condition at its `and`s into the part on the `long_only` columns, and the rest."""
    aliases, parts = Aliases(names, "column", has_keywords=False), (list[str](), list[str]())
    if len(text) > MAX_FORMULA or aliases.found_in(text).isdisjoint(long_only):
        return "", text
    tree = _parse(text, aliases)
    is_and = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)
    for part in getattr(tree, "values", []) if is_and else [tree]:
        written = aliases.decode(ast.unparse(part), quote)
        used = aliases.found_in(written)
        if (used_long := used.intersection(long_only)) and used - used_long:
            raise InputError(
                f"In --where, '{min(used_long)}' chooses rows of the long table, and "
                f"'{min(used - used_long)}' chooses subjects. One comparison cannot mix the two.\n"
                "Write a condition for each, and join the two conditions by `and`."
            )
        parts[not used_long].append(f"({written})")
    return " and ".join(parts[0]), " and ".join(parts[1])


def _parse(text: str, aliases: Aliases) -> ast.expr:
    """Parse a condition, with R's and SQL's operators translated and its nesting limited."""
    segments = re.split(_TEXT, aliases.encode(text))
    for pattern, word in _SYNONYMS.items():
        segments[::2] = [re.sub(pattern, word, segment) for segment in segments[::2]]
    steps = ((char in "([{") - (char in ")]}") for char in "".join(segments[::2]))
    too_deep = InputError(
        f"The condition is nested more deeply than the limit of {MAX_NESTING} levels."
    )
    if max(itertools.accumulate(steps), default=0) > MAX_NESTING:
        raise too_deep
    try:
        tree = ast.parse("".join(segments).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise InputError(f"The condition cannot be read. {_ALLOWED}") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_NESTING + 3):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


class _Condition:
    """Evaluates a parsed condition on a table, and records which columns it used."""

    def __init__(
        self, table: Table, row_names: Sequence[str], na: NaValues, monitor: Monitor
    ) -> None:
        self.table, self.row_names, self.na, self.monitor = table, row_names, na, monitor
        self.aliases = Aliases(table.names, "column", has_keywords=False)
        self.columns: dict[str, Column] = {}
        self.unusable: dict[str, NDArray] = {}  # the cells that left a comparison undecided
        self._numbers, self._levels = dict[str, NDArray](), dict[str, NDArray]()

    def evaluate(self, node: ast.expr) -> NDArray:
        """Return 1, 0 or `UNDECIDED` for each row."""
        match node:
            case ast.BoolOp(op=op, values=parts):
                join = np.min if isinstance(op, ast.And) else np.max
                return join(np.broadcast_arrays(*map(self.evaluate, parts)), axis=0)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return 1 - self.evaluate(part)
            case ast.Call(func=ast.Name(id="missing"), args=[ast.Name() as name], keywords=[]):
                return self._column(name).missing.astype(float)
            case ast.Compare(left=left, ops=ops, comparators=rest):
                sides = zip([left, *rest], ops, rest, strict=False)
                return np.min(np.broadcast_arrays(*(self._compare(*x) for x in sides)), axis=0)
            case ast.Name():
                column = self._column(node).name
                raise InputError(f"Compare '{column}' with something, as in {column} == 1.")
        raise self._not_allowed(node)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> NDArray:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set) or not right.elts:
                raise InputError("After `in`, list the values, as in site in ['A', 'B'].")
            found = np.max([self._compare(left, ast.Eq(), item) for item in right.elts], axis=0)
            return found if isinstance(op, ast.In) else 1 - found
        if type(op) not in _COMPARISONS:
            raise self._not_allowed(ast.Compare(left, [op], [right]))
        compare = _COMPARISONS[type(op)]
        if self._is_text(left) or self._is_text(right):
            a, b = self._text(left, right), self._text(right, left)
            is_equality = isinstance(op, ast.Eq | ast.NotEq)
            if not is_equality and not all(_DATE.fullmatch(x) for x in {*a, *b} - {""}):
                raise InputError(
                    "Text has no order: <, <=, > and >= compare only numbers, and dates such as "
                    "'2020-01-31'."
                )
            if not is_equality:  # A spreadsheet's dates have a time of day.
                a, b = (np.array([x.removesuffix(" 00:00:00") for x in side]) for side in (a, b))
            return np.where((a == "") | (b == ""), UNDECIDED, compare(a, b))
        a, b = self._number(left), self._number(right)
        return np.where(np.isnan(a) | np.isnan(b), UNDECIDED, compare(a, b))

    def _is_text(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            column = self._column(node)
            return not column.is_numeric and not any(map(looks_numeric, set(column.cells)))
        return isinstance(node, ast.Constant) and isinstance(node.value, str | bool)

    def _text(self, node: ast.expr, other: ast.expr) -> NDArray:
        """Return one side of a text comparison, with "" where missing."""
        match node:
            case ast.Name():
                return self._levels_of(self._column(node))
            case ast.Constant(value=str() | bool() as value) if normalise(str(value)):
                if isinstance(other, ast.Name) and not _DATE.fullmatch(str(value)):
                    self._notice_absent(str(value), self._column(other))
                return np.array([_level(str(value))])
        shown = (self.aliases.decode(ast.unparse(side)) for side in (node, other))
        raise InputError("{} cannot be compared with {}, which is text.".format(*shown))

    def _number(self, node: ast.expr) -> NDArray:
        match node:
            case ast.Name() if not self._is_text(node):
                column = self._column(node)
                if column.name not in self._numbers:
                    self._numbers[column.name] = column.readable_numbers()
                self.unusable[column.name] = np.isnan(self._numbers[column.name])
                return self._numbers[column.name]
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return np.array([float(value)])
            case ast.UnaryOp(op=op) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self._number(node.operand))
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self._number(node.left), self._number(node.right))
        raise self._not_allowed(node)

    def _column(self, node: ast.Name) -> Column:
        try:
            name = self.aliases.name_of(node.id)
        except InputError as error:
            raise InputError(f"{error} Text goes in quotes, as in sex == 'F'.") from None
        if name not in self.columns:
            rows = range(len(self.table.rows))
            self.columns[name] = Column(self.table, name, rows, self.row_names, False, self.na)
            self.unusable[name] = self.columns[name].missing
        return self.columns[name]

    def _levels_of(self, column: Column) -> NDArray:
        if column.name not in self._levels:
            levels = list(map(_level, column.cells))
            self._levels[column.name] = np.where(column.missing, "", levels)
        return self._levels[column.name]

    def _notice_absent(self, value: str, column: Column) -> None:
        if _level(value) not in self._levels_of(column):
            advice = nearest(value, sorted(set(column.cells) - {""})[:1000])
            self.monitor.notice(f"In --where, column '{column.name}' is never '{value}'. {advice}")

    def _not_allowed(self, node: ast.expr) -> InputError:
        shown = self.aliases.decode(ast.unparse(node))
        return InputError(f"'{shown[:80]}' is not allowed here. {_ALLOWED}")


def _level(cell: str) -> str:
    """Normalise text for comparison, so that '1' also matches 1.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", normalise(cell))
