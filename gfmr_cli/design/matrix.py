"""The design matrix, with a name and a label for each column."""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gfmr_cli.design.absorption import AbsorbedTerm, absorbed_by_demeaning, absorbed_by_subjects
from gfmr_cli.design.basis import Basis
from gfmr_cli.design.coding import (
    TREATMENT,
    Factor,
    FactorColumn,
    Product,
    product_name,
    product_short_name,
)
from gfmr_cli.design.expression import Expression
from gfmr_cli.design.formula import Formula
from gfmr_cli.design.names import make_labels
from gfmr_cli.design.terms import Term
from gfmr_cli.design.transforms import Category, recorded_state
from gfmr_cli.errors import InputError, listing
from gfmr_cli.runtime.limits import MAX_LEVELS, MAX_TERMS

# formulaic's name for a column of factor f3: f3, f3[T.1], f3[0] or C(f3, contr.sum)[S.1].
_FACTOR_IN_NAME = re.compile(r"(?:C\()?f(\d+)[^[:]*(?:\[([TS]\.)?(\d+)\])?")


@dataclass(frozen=True)
class FormulaTerm:
    """One term of a formula, such as C(site) or bs(age):sex, with all of its fitted columns."""

    name: str
    short_name: str
    columns: range
    covariates: tuple[str, ...]  # the columns of the table, and the image summaries, that it uses


@dataclass(frozen=True, eq=False)
class Design:
    X: NDArray
    terms: tuple[Term, ...]
    basis: Basis
    references: dict[str, str]  # each treatment-coded category's reference level
    sources: tuple[frozenset[str], ...]  # each column's covariates; empty for an interaction
    formula_terms: tuple[FormulaTerm, ...]
    products: tuple[Product, ...]  # how each column is made
    data: Mapping[str, Any]  # that the factors were evaluated on
    absorbed: tuple[AbsorbedTerm, ...] = ()
    subjects: Factor | None = None  # the category that gives each subject a mean
    is_demeaned: bool = False  # whether each column's mean was subtracted from its product
    is_given: bool = False  # whether the columns are those of a design file

    def weights_of(self, column: NDArray) -> NDArray | None:
        """Return the combination of the columns that equals `column`, or None if there is none."""
        coordinates, size = self.basis.U.T @ column, np.linalg.norm(column)
        if np.linalg.norm(column - self.basis.U @ coordinates) > 1e-6 * size:
            return None
        weights = self.basis.to_terms @ coordinates
        return np.where(np.abs(weights) * self._lengths > 1e-7 * size, weights, 0)

    @property
    def transforms(self) -> dict[str, dict[str, tuple[float, ...]]]:
        """The centres, scales and knots that its transforms have learnt, by their text."""
        factors = dict.fromkeys(part.factor for product in self.products for part in product)
        found = {text: recorded_state(x) for one in factors for text, x in one.states.items()}
        return {text: state for text, state in found.items() if state}

    @cached_property
    def _lengths(self) -> NDArray:
        return np.linalg.norm(self.X, axis=0)


def build_design(
    formula: Formula,
    confounds: Formula | None,
    center: bool,
    data: Mapping[str, Any],
    scans: Sequence[str],
    reserved: Sequence[str] = (),
    subject_columns: Collection[str] = (),
    demean: bool = False,
) -> Design:
    """Build one design matrix from the formula and the confounds.

    `data` holds each column that they use, as floats or as a `Category`. `scans` names the rows in
    error messages. The terms' labels avoid the `reserved` ones. If one of the `subject_columns` is
    fitted as a category, the terms that it absorbs are left out. `demean` adds an intercept, and
    subtracts each other column's mean.
    """
    has_intercept = formula.intercept or demean
    centred = center and has_intercept and bool(formula.terms)
    specs = [(term, "penalised") for term in formula.terms]
    specs += [(term, "confound") for term in (confounds.terms if confounds else ())]
    if has_intercept:
        specs.insert(0, ((), "intercept" if centred else "penalised"))
    elif not formula.terms:
        raise InputError(f"The formula {formula.text!r} has no terms.")
    _refuse_overlap([term for term, _ in specs])
    # One design for both formulas, simple terms first, so that categories are coded to full rank.
    specs.sort(key=lambda pair: len(pair[0]))
    expressions = {x.name: x for term, _ in specs for x in term}
    factors = {name: _checked(Factor.of(x, data), scans) for name, x in expressions.items()}
    X, products, sizes = _materialise([[factors[x.name] for x in t] for t, _ in specs], len(scans))
    labels = make_labels(map(product_short_name, products), reserved)
    roles = np.repeat([role for _, role in specs], sizes).tolist()
    terms = list(map(Term, map(product_name, products), labels, roles))
    origins = [term for (term, _), size in zip(specs, sizes, strict=True) for _ in range(size)]
    columns = _AllColumns(X, terms, products, origins, data)
    if demean:
        demeaned = np.column_stack([X[:, 0], (X - X.mean(axis=0))[:, 1:] * (np.ptp(X, 0)[1:] > 0)])
        design = replace(columns, X=demeaned).without(absorbed_by_demeaning(X))
        return replace(design, is_demeaned=True)
    alone = [term[0] for term, _ in specs if len(term) == 1 and factors[term[0].name].levels]
    candidates = [factors[x.name] for x in alone if x.short_name in subject_columns]
    if subjects := max(candidates, key=lambda factor: len(factor.levels), default=None):
        absorbed, recoded = absorbed_by_subjects(X, products, subjects)
        design = replace(columns, products=recoded).without(absorbed)
        if len(design.absorbed) == len(absorbed):
            return replace(design, subjects=subjects)
        if not formula.intercept:  # The absorbed levels held the constant, as in `0 + arm * time`.
            formula = replace(formula, intercept=True)
            return build_design(formula, confounds, center, data, scans, reserved, subject_columns)
    return columns.without([])


@dataclass(frozen=True, eq=False)
class _AllColumns:
    """Every column that the formulas ask for. `origins` holds the formula's term of each."""

    X: NDArray
    terms: Sequence[Term]
    products: Sequence[Product]
    origins: Sequence[tuple[Expression, ...]]
    data: Mapping[str, Any]

    def without(self, left_out: Sequence[int]) -> Design:
        """Return the design of the other columns. Those left out that it spans are `absorbed`."""
        kept = [j for j in range(len(self.terms)) if j not in left_out]
        X = np.delete(self.X, left_out, axis=1) if left_out else self.X
        terms, products = tuple(self.terms[j] for j in kept), tuple(self.products[j] for j in kept)
        references = {
            part.factor.short_name: part.factor.levels[0]
            for product in products
            for part in product
            if part.coding == TREATMENT
        }
        sources, formula_terms = list[frozenset[str]](), []
        for term, run in itertools.groupby(self.origins[j] for j in kept):
            used = (name for x in term for name in (*x.columns, *x.image_summaries))
            covariates = tuple(dict.fromkeys(used))
            span = range(len(sources), len(sources) + len(list(run)))
            if term:
                names = ":".join(x.name for x in term), ":".join(x.short_name for x in term)
                formula_terms.append(FormulaTerm(*names, span, covariates))
            sources += [frozenset(covariates if len(term) == 1 else ())] * len(span)
        penalised = np.array([term.role == "penalised" for term in terms])
        basis = Basis.of(X, penalised, [term.name for term in terms])
        origins = tuple(sources), tuple(formula_terms), products, self.data
        design = Design(X, terms, basis, references, *origins)
        absorbed = (
            AbsorbedTerm(self.terms[j], self.products[j], weights)
            for j in left_out
            if (weights := design.weights_of(self.X[:, j])) is not None
        )
        return replace(design, absorbed=tuple(absorbed))


def _refuse_overlap(terms: list[tuple[Expression, ...]]) -> None:
    keys = [":".join(sorted(factor.name for factor in term)) for term in terms]
    if repeated := sorted({key for key in keys if keys.count(key) > 1}):
        raise InputError(
            f"{listing(repeated)} {'is' if len(repeated) == 1 else 'are'} in both --formula and "
            "--confounds.\n"
            "Keep each term in only one of the two."
        )


def _checked(factor: Factor, scans: Sequence[str]) -> Factor:
    if isinstance(value := factor.value, Category):
        if len(value.levels) == 1:
            raise InputError(
                f"'{factor.name}' is constant: every subject has '{value.levels[0]}'.\n"
                "Leave it out of the formula."
            )
        if len(value.levels) > MAX_LEVELS:
            raise InputError(
                f"'{factor.name}' has {len(value.levels):,} levels; the limit is {MAX_LEVELS}."
            )
        return factor
    if value.ndim not in (1, 2) or len(value) != len(scans):
        raise InputError(f"'{factor.name}' does not give one value for each subject.")
    if bad := np.flatnonzero(~np.isfinite(value.reshape(len(value), -1)).all(axis=1)).tolist():
        raise InputError(f"'{factor.name}' is not finite for {listing(scans[i] for i in bad)}.")
    return factor


def _materialise(terms: list[list[Factor]], n: int) -> tuple[NDArray, list[Product], list[int]]:
    """Return the matrix, how each of its columns is made, and each term's number of columns.

    formulaic sees only names and levels that are generated here, so it never evaluates a user's
    text.
    """
    position = {x: i for i, x in enumerate(dict.fromkeys(x for term in terms for x in term))}
    factors, values = list(position), [factor.value for factor in position]
    products = [[position[factor] for factor in term] for term in terms]
    frame, matrices, codes, widths = pd.DataFrame(index=range(n)), {}, [], []
    for i, value in enumerate(values):
        codes.append(f"C(f{i}, contr.sum)" if getattr(value, "sum_coded", False) else f"f{i}")
        if isinstance(value, Category):
            number = {level: j for j, level in enumerate(value.levels)}
            frame[f"f{i}"] = pd.Categorical([number[level] for level in value.values])
            widths.append(len(number) - 1)
        else:
            matrices[f"f{i}"] = dict(enumerate(value.T, 1)) if value.ndim == 2 else value
            widths.append(value.size // n)
    _check_width(products, values, widths)
    coded = [":".join(codes[i] for i in product) or "1" for product in products]
    formula = formulaic.Formula(coded, _ordering="none")
    matrix = formula.get_model_matrix(frame, context=matrices, output="numpy")
    spec = matrix.model_spec
    sizes = [len(indices) for indices in spec.term_indices.values()]
    return np.array(matrix, float), [_product(x, factors) for x in spec.column_names], sizes


def _check_width(products: list[list[int]], values: list[Any], widths: list[int]) -> None:
    """Refuse a design with too many columns, by counting them before any is made.

    A term also spans the lower-order terms that leave out some of its categorical factors.
    """
    spanned, total = set[tuple[int, ...]](), 0
    for product in map(sorted, products):
        choices = [([i], []) if isinstance(values[i], Category) else ([i],) for i in product]
        for chosen in itertools.product(*choices):
            if (part := tuple(itertools.chain(*chosen))) not in spanned:
                spanned.add(part)
                total += math.prod(widths[i] for i in part)
            if total > MAX_TERMS:
                raise InputError(
                    f"The design has at least {total:,} terms; the limit is {MAX_TERMS}."
                )


def _product(column: str, factors: list[Factor]) -> Product:
    """Read formulaic's name for a column."""
    return tuple(
        FactorColumn(factors[int(number)], int(index) if index else None, coding)
        for number, coding, index in _FACTOR_IN_NAME.findall(column)
    )


def centre_given_matrix(design: Design) -> Design:
    """Centre a ready-made design matrix whose columns span a constant.

    A constant column becomes the unpenalised intercept.
    """
    basis = design.basis.centred(design.X, [term.name for term in design.terms])
    is_intercept = (basis.penalised != design.basis.penalised) & (np.ptp(design.X, axis=0) == 0)
    roles = zip(design.terms, is_intercept, strict=True)
    terms = tuple(replace(x, role="intercept") if is_free else x for x, is_free in roles)
    return replace(design, basis=basis, terms=terms)
