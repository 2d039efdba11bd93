"""From the covariates to the design and its contrasts, with notices on what the terms mean."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.coding import Product
from gfmr_cli.design.collinearity import notice_collinearity
from gfmr_cli.design.contrasts import parse_contrasts
from gfmr_cli.design.matrix import Design, build_design, centre_given_matrix
from gfmr_cli.design.meaning.coefficients import Coefficients
from gfmr_cli.design.meaning.extrapolation import notice_extrapolation
from gfmr_cli.design.meaning.wording import describe_terms
from gfmr_cli.design.terms import Contrast
from gfmr_cli.design.transforms import IMAGE_SUMMARIES
from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.columns.roles import Roles
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.intake.fsl_design import contrasts_from
from gfmr_cli.intake.subject_terms import SubjectColumns
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.tables.reading import Table


@dataclass(frozen=True)
class TermSpec:
    """The options that shape the design and its contrasts, and name the terms to test."""

    formula: str | None
    center: bool
    demean: bool
    contrast: Sequence[str]
    contrast_file: Path | None
    term: Sequence[str]

    def build(
        self,
        covariates: Covariates,
        table: Table | None,
        roles: Roles,
        reserved: Sequence[str],
        monitor: Monitor,
    ) -> tuple[Design, tuple[Contrast, ...], int]:
        """Return the design, the contrasts, and how many of those --contrast-file gave.

        Their labels avoid the `reserved` ones.
        """
        is_given = bool(table and table.is_design)
        self._check_demeaning(covariates, is_given)
        subjects = SubjectColumns(table, roles, covariates) if table and not is_given else None
        design = build_design(
            covariates.formula,
            covariates.confounds,
            self.center,
            covariates.data,
            [scan.name for scan in covariates.scans],
            reserved,
            subjects.categories() if subjects else (),
            self.demean,
        )
        design = replace(design, is_given=is_given)
        if is_given and self.center and not self.formula:
            design = centre_given_matrix(design)
        _refuse_if_all_absorbed(design)
        file = self.contrast_file
        from_file = contrasts_from(file, table, design, reserved) if file else ()
        reserved = [*reserved, *(contrast.label for contrast in from_file)]
        contrasts = from_file + parse_contrasts(self.contrast, design, reserved, monitor)
        _notice_absorbed(design, monitor)
        if subjects:
            subjects.notice_numbered(design, monitor)
        notice_collinearity(design, monitor)
        wanted = self._wanted(covariates, design, contrasts)
        # A fitted mean or slope is taken at values that the user chose, or as observed.
        margins = {x.label for x in contrasts if x.meaning}
        notice_extrapolation(design, {x: wanted[x] for x in wanted if x not in margins}, monitor)
        _notice_means_beside_summaries(design, wanted, monitor)
        return design, contrasts, len(from_file)

    def _check_demeaning(self, covariates: Covariates, is_given: bool) -> None:
        if self.demean and not is_given:
            raise InputError(
                "--demean is for a design matrix such as FSL's design.mat, but --covariates is not "
                "one.\nLeave --demean out: a formula has an intercept, which removes the mean. To "
                "centre a covariate, write center(age)."
            )
        if self.demean and not self.center:
            raise InputError(
                "--demean removes the images' mean, and --no-center leaves it in.\n"
                "Use only one of the two."
            )
        if self.demean and not covariates.formula.terms:
            raise InputError(
                "--demean removes the mean, and the formula has no other term.\nLeave --demean out."
            )

    def _wanted(
        self, covariates: Covariates, design: Design, contrasts: Sequence[Contrast]
    ) -> dict[str, NDArray]:
        """Return the weights of the terms and contrasts that the user has asked for, by label."""
        wanted, formula = {}, covariates.formula
        columns = zip(design.terms, design.products, np.eye(len(design.terms)), strict=True)
        for term, product, weights in columns:
            # Under --no-center the intercept is smoothed, though nobody has asked for it.
            is_incidental = _is_subject(design, product) if product else bool(formula.terms)
            is_asked = term.is_of_interest and not is_incidental and not self.contrast_file
            if is_asked or term.label in self.term or term.name in self.term:
                wanted[term.label] = weights
        return wanted | {contrast.label: np.array(contrast.weights) for contrast in contrasts}


def _is_subject(design: Design, product: Product) -> bool:
    return len(product) == 1 and product[0].factor == design.subjects


def _refuse_if_all_absorbed(design: Design) -> None:
    """Refuse a formula of which nothing is left but the intercept and the subjects' means."""
    columns = zip(design.terms, design.products, strict=True)
    if not any(x.is_of_interest and y and not _is_subject(design, y) for x, y in columns):
        for absorbed in (x.term for x in design.absorbed if x.term.is_of_interest):
            raise InputError(Coefficients(design).why_absorbed(absorbed.name))


def _notice_means_beside_summaries(
    design: Design, wanted: Mapping[str, NDArray], monitor: Monitor
) -> None:
    """Such a covariate takes the scans' overall level out of the residuals, but not of a mean."""
    used = [x for x in IMAGE_SUMMARIES if any(x in y.covariates for y in design.formula_terms)]
    if not used or (constant := design.weights_of(np.ones(len(design.X)))) is None:
        return
    if means := [label for label, x in wanted.items() if abs(x @ constant) > 1e-6 * abs(x).max()]:
        monitor.notice(
            f"The p values and intervals of {listing(means)} are conditional on the observed "
            f"values of {used[0]}, which come from the images themselves. As a test of the "
            "population's mean, they give false positives. To test that mean, fit without "
            f"{used[0]}."
        )


def _notice_absorbed(design: Design, monitor: Monitor) -> None:
    if not design.absorbed:
        return
    names = listing((f"'{x.term.name}'" for x in design.absorbed), 20)
    if subjects := design.subjects:
        text = (
            f"{subjects.name} absorbs the terms that vary only between its levels, so these terms "
            f"are left out: {names}. The other terms are estimated within each level of "
            f"{subjects.short_name}."
        )
        changed = [any(part.baseline is not None for part in x) for x in design.products]
    else:
        text = (
            f"--demean removes the mean, which the design also models, so {names} is redundant and "
            "is left out."
        )
        changed = (design.absorbed[0].weights != 0).tolist()
    if any(changed):
        meanings = describe_terms(design)
        labels = [term.label for term in itertools.compress(design.terms, changed)]
        text += "".join(f" The map of {label} is now {meanings[label]}." for label in labels[:3])
    monitor.notice(text)
