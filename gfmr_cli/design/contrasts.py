"""Linear combinations of terms, written as NAME=EXPRESSION."""

from __future__ import annotations

import ast
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import Aliases, make_labels
from gfmr_cli.design.terms import Contrast, Term
from gfmr_cli.errors import InputError
from gfmr_cli.runtime.limits import MAX_FORMULA


def parse_contrasts(
    texts: Sequence[str], terms: Sequence[Term], reserved: Sequence[str] = ()
) -> tuple[Contrast, ...]:
    index = {term.label: j for j, term in enumerate(terms)}
    index |= {term.name: j for j, term in enumerate(terms)}
    aliases = Aliases(list(index), "term")
    names = [text.partition("=")[0].strip() for text in texts]
    weights = np.zeros((len(texts), len(terms)))
    for i, (name, text) in enumerate(zip(names, texts, strict=True)):
        try:
            if not name or name in index or name in names[:i]:
                raise InputError("Give it a name that no term or other contrast has.")
            if len(text) > MAX_FORMULA:
                raise InputError(f"It is longer than the limit of {MAX_FORMULA:,} characters.")
            tree = ast.parse(aliases.hide(text.partition("=")[2]).strip(), mode="eval").body
            with np.errstate(all="ignore"):
                value = _linear(tree, aliases, np.eye(len(terms))[list(index.values())])
            if np.ndim(value) == 0 or not np.any(value) or not np.isfinite(value).all():
                raise InputError("It must give some term a finite weight that is not zero.")
        except (InputError, SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            cause = error if isinstance(error, InputError) else "It cannot be read."
            labels = ", ".join(term.label for term in terms)
            raise InputError(f"In --contrast {text[:200]!r}:\n{cause}\nTerms: {labels}.") from None
        weights[i] = value
    labels_made = make_labels(names, [*reserved, *(term.label for term in terms)])
    return tuple(
        Contrast(name, label, "contrast", tuple(row))
        for name, label, row in zip(names, labels_made, weights.tolist(), strict=True)
    )


def _linear(node: ast.AST, aliases: Aliases, units: NDArray) -> NDArray:
    """A number, or a vector of weights."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Name(id=identifier):
            return units[aliases.names.index(aliases.name_of(identifier))]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, aliases, units) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=sign):
            a, b = _linear(node.left, aliases, units), _linear(node.right, aliases, units)
            if isinstance(sign, ast.Add | ast.Sub) and a.ndim == b.ndim:
                return a + b if isinstance(sign, ast.Add) else a - b
            if isinstance(sign, ast.Mult) and a.ndim + b.ndim < 2:
                return a * b
            if isinstance(sign, ast.Div) and b.ndim == 0:
                return a / b
    shown = aliases.show(ast.unparse(node))
    raise InputError(f"'{shown}' is not a weighted sum of terms, such as (a + b)/2 - c.")
