"""Linear combinations of terms, fitted means and slopes, written as NAME=EXPRESSION."""

import ast
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.marginal.margins import Margins
from gfmr_cli.design.marginal.syntax import split_calls
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.coefficients import Coefficients
from gfmr_cli.design.meaning.units import has_unit_scale
from gfmr_cli.design.names import Aliases, make_labels
from gfmr_cli.design.terms import Contrast
from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.limits import MAX_FORMULA
from gfmr_cli.runtime.progress import SILENT, Monitor

_NO_WEIGHT = "The contrast must give some term a finite weight that is not zero."


def contrast_name(text: str) -> str:
    return text.partition("=")[0].strip()


def parse_contrasts(
    texts: Sequence[str], design: Design, reserved: Sequence[str] = (), monitor: Monitor = SILENT
) -> tuple[Contrast, ...]:
    """Parse each NAME=EXPRESSION into weights on the terms. Labels avoid the `reserved` ones."""
    terms, known, margins = design.terms, Coefficients(design), Margins(design, monitor)
    names, contrasts = list(map(contrast_name, texts)), []
    for i, (name, text) in enumerate(zip(names, texts, strict=True)):
        try:
            if not name or name in names[:i] or any(name in (x.name, x.label) for x in terms):
                raise InputError("The contrast needs a name that no term or other contrast has.")
            if len(text) > MAX_FORMULA:
                raise InputError(
                    f"The contrast is longer than the limit of {MAX_FORMULA:,} characters."
                )
            contrasts.append(_contrast(name, text.partition("=")[2], known, margins))
        except (InputError, SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            cause = error if isinstance(error, InputError) else "The contrast cannot be read."
            if name.count("(") > name.count(")"):
                cause = f'The contrast needs a name, as in "myName={text[:200]}".'
            labels = listing((term.label for term in terms), 40)
            raise InputError(f"In --contrast {text[:200]!r}:\n{cause}\nTerms: {labels}.") from None
    new_labels = make_labels(names, [*reserved, *(term.label for term in terms)])
    return tuple(replace(x, label=label) for x, label in zip(contrasts, new_labels, strict=True))


def _contrast(name: str, expression: str, known: Coefficients, margins: Margins) -> Contrast:
    """Return the contrast, without a label yet."""
    expression = unicodedata.normalize("NFC", expression)
    index = known.spellings_in(expression)
    expression, calls = split_calls(expression, index)
    aliases = Aliases([*index, *calls], "term", operators="-+*/")
    tree = ast.parse(aliases.encode(expression).strip(), mode="eval").body
    with np.errstate(all="ignore"):
        value = _evaluate(tree, aliases, np.eye(len(aliases.names)))
    if not (np.ndim(value) and np.isfinite(value).all()):
        raise InputError(_NO_WEIGHT)
    of_terms, of_calls = np.split(value, [len(index)])
    weights = np.bincount(list(index.values()), of_terms)
    if parts := [(x, call) for x, call in zip(of_calls, calls.values(), strict=True) if x]:
        row = margins.combined(parts)
        weights[: len(row)] += row
    if not (weights := known.fitted_weights(weights)).any():
        raise InputError(_NO_WEIGHT)
    contrast = Contrast(name, "", "contrast", tuple(weights.tolist()))
    if not parts or of_terms.any():
        return contrast
    of_means = all(call.slope_of is None for _, call in parts) and has_unit_scale(of_calls)
    return replace(contrast, meaning=margins.describe(parts), of_means=of_means or None)


def _evaluate(node: ast.AST, aliases: Aliases, vectors: NDArray) -> NDArray:
    """Evaluate an expression to a number, or to a vector of weights on the names.

    `vectors` holds the unit vector of each name in `aliases`.
    """
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Name(id=identifier):
            return vectors[aliases.names.index(aliases.name_of(identifier))]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
            value = _evaluate(node.operand, aliases, vectors)
            return -value if isinstance(op, ast.USub) else value
        case ast.BinOp(op=op):
            a, b = _evaluate(node.left, aliases, vectors), _evaluate(node.right, aliases, vectors)
            if isinstance(op, ast.Add | ast.Sub) and a.ndim == b.ndim:
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and a.ndim + b.ndim < 2:
                return a * b
            if isinstance(op, ast.Div) and b.ndim == 0:
                return a / b
    shown = aliases.decode(ast.unparse(node))
    raise InputError(f"'{shown}' is not a weighted sum of terms, such as (a + b)/2 - c.")
