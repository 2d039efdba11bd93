"""Which scans belong together, and the advice for repeated scans that have no random term."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis.levels import is_nested
from gfmr_cli.design.matrix import Design
from gfmr_cli.design.names import as_confound, in_shell, quote
from gfmr_cli.design.random.effects import RandomEffects, level_means, varies_within
from gfmr_cli.design.random.terms import build_random_effects
from gfmr_cli.design.transforms import Category
from gfmr_cli.errors import InputError, count, listing
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.runtime.progress import Monitor

FEW_LEVELS = 5  # With fewer, a variance is hardly estimated.
LEAST_NEW = 0.25  # of a part's SD must be left by the others; rounded ages leave a little
LEAST_BETWEEN = 0.1  # of a covariate's variance, for it to count as varying between subjects


def random_effects(
    covariates: Covariates, design: Design, roles: Roles, monitor: Monitor
) -> RandomEffects | None:
    """Return the formulas' random effects. If they have none but should, give a notice."""
    if not covariates.random_terms:
        _notice_pooled(covariates, design, roles, monitor)
        return None
    names = [scan.name for scan in covariates.scans]
    given = covariates.random_terms, covariates.grouping.levels, covariates.data
    random = build_random_effects(*given, names, design.basis)
    outermost = random.outermost
    if not is_nested(outermost.levels, covariates.groups):
        raise InputError(
            f"--groups {roles.group} splits some levels of '{outermost.name}' across groups, "
            "although their scans share a random effect.\n"
            f"Leave --groups out, and gfmr will group the scans by {outermost.name}."
        )
    if outermost.n_levels < FEW_LEVELS:
        monitor.notice(
            f"'{outermost.name}' has only {count(outermost.n_levels, 'level')}, too few to "
            "estimate its variance well, or to resample. A few sites or scanners are better "
            f"fitted as a fixed confound: {as_confound(outermost.name)}."
        )
    subjects = covariates.grouping.subjects if covariates.grouping.n_people else None
    if subjects is not None and not is_nested(random.factors[0].levels, subjects):
        grouping, advice = _grouping(covariates, replace(roles, group=None))
        risk = "" if is_nested(subjects, covariates.groups) else ", and so may the p values"
        monitor.notice(
            f"Subjects repeat, according to {roles.subjects}, but no random term groups the scans "
            f"by subject. The standard errors may be too small{risk}. To allow for the repeats, "
            f"{advice}add (1 | {grouping}) to the formula."
        )
    return random


def _notice_pooled(covariates: Covariates, design: Design, roles: Roles, monitor: Monitor) -> None:
    """Say which formula to use, if least squares would pool changes and differences."""
    subjects = covariates.grouping.subjects
    if subjects is None or covariates.group_names is None or design.subjects or design.is_given:
        return
    factors = {x.name: x for term in covariates.formula.terms for x in term}
    values = {name: x.evaluate(covariates.data) for name, x in factors.items()}
    if not (varying := [x for x in values if _varies(values[x], subjects)]):
        return
    parts = {
        name: [f"{function}({factors[name].written})" for function in functions]
        for name, functions in _split(values, varying, subjects).items()
    }
    terms = (
        ":".join(product)
        for term in covariates.formula.terms
        for product in itertools.product(*(parts.get(x.name, [x.written]) for x in term))
    )
    grouping, advice = _grouping(covariates, roles)
    formula = " + ".join([*["0"] * (not covariates.formula.intercept), *terms, f"(1 | {grouping})"])
    units = "subjects" if roles.subjects else "groups"
    text = (
        f"{listing(varying)} {'varies' if len(varying) == 1 else 'vary'} within {units}, but the "
        f"model has no random term. The maps therefore mix changes within {units} with differences "
        f"between {units}, and may disagree with the permutation tests. For a mixed model, "
        f"{advice}use --formula {in_shell(formula)}."
    )
    monitor.notice(
        text
        + " In that formula, within() and between() estimate the two slopes separately."
        * bool(parts)
    )


def _varies(value: Category | NDArray, subjects: NDArray) -> bool:
    if isinstance(value, Category):
        return not is_nested(subjects, np.unique(value.values, return_inverse=True)[1])
    return varies_within(value, subjects)


def _split(values: dict[str, Any], varying: list[str], subjects: NDArray) -> dict[str, list[str]]:
    """Return the functions that should replace each number that varies between subjects too.

    A part is left out if earlier ones determine it, as time since baseline does age's within part.
    """
    numbers = {name: x for name, x in values.items() if isinstance(x, np.ndarray) and x.ndim == 1}
    means = {name: level_means(numbers[name], subjects) for name in varying if name in numbers}
    means = {name: x for name, x in means.items() if x.var() > LEAST_BETWEEN * numbers[name].var()}
    known = [np.ones(len(subjects)), *(x for name, x in numbers.items() if name not in means)]
    functions: dict[str, list[str]] = {name: [] for name in means}
    for name, mean in means.items():
        for function, part in ("within", numbers[name] - mean), ("between", mean):
            columns = np.transpose(known)
            left = part - columns @ np.linalg.lstsq(columns, part, rcond=None)[0]
            if left.std() > LEAST_NEW * part.std():
                known.append(part)
                functions[name].append(function)
    return functions


def _grouping(covariates: Covariates, roles: Roles) -> tuple[str, str]:
    """Return what follows the bar, and what the user must do first."""
    assert covariates.grouping.subjects is not None
    persons, groups = roles.subjects, covariates.groups
    if roles.group and (not persons or covariates.grouping.subjects.max() == groups.max()):
        return quote(roles.group), ""
    name, advice = "subject", "add a column 'subject' to the table, and "
    if persons and persons.column and persons.column in (x.name for x in roles.columns):
        name, advice = persons.column, ""
    is_within = roles.group and is_nested(covariates.grouping.subjects, groups)
    return f"{quote(roles.group or '')}/" * bool(is_within) + quote(name), advice
