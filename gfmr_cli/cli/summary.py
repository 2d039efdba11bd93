"""The summary that is printed at the end of a run, and the exit status."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gfmr_cli.cli.console import Console
from gfmr_cli.errors import count, listing
from gfmr_cli.report.page.blends import BLENDS_HEADING, blend_lines
from gfmr_cli.results.names import ICC, RECORD, REPORT
from gfmr_cli.workflows.reporting.json_output import NOT_CONVERGED

if TYPE_CHECKING:
    from gfmr_cli.report.findings.sentences import Finding
    from gfmr_cli.results.record import Record

MAX_EXPLAINED = 8  # terms


def interval_lines(record: Record) -> list[str]:
    assert record.bootstrap
    settings = record.bootstrap.settings
    if settings.is_simultaneous:
        return [
            f"Added simultaneous {100 * settings.level:g}% bands around the unpenalised estimates, "
            f"from {settings.n_boot:,} sign flips. Each band holds at all nodes of its term at "
            "once. The intervals of the effect sizes r and d are pointwise."
        ]
    refits, meaning = f"refits at λ = {record.bootstrap.lam:.4g}", []
    if record.adaptive and settings.interval == "percentile":
        refits = "refits of the adaptive method"
        meaning = [
            "They show how the maps vary from sample to sample, but they often miss the true "
            "coefficient."
        ]
    elif record.adaptive:
        refits = (
            f"refits of {'the unpenalised model' if record.mixed else record.unpenalised_method}"
        )
        meaning = [
            "They are centred on the estimate before denoising, so the denoised estimate may lie "
            "outside them."
        ]
    return [
        f"Added pointwise {100 * settings.level:g}% {settings.interval} intervals, from "
        f"{settings.n_boot:,} bootstrap {refits}. They are not corrected for multiple comparisons.",
        *meaning,
    ]


def fit_lines(record: Record) -> list[str]:
    lines = []
    if record.method == "gfmr" and record.cross_validation:
        lines.append("Hint: on real data, --method adaptive usually gives more accurate maps.")
    if (bootstrap := record.bootstrap) and (
        new := [x.label for x in record.contrasts if not bootstrap.stats(x.label)]
    ):
        lines.append(f"To get intervals for {listing(new)}, run gfmr bootstrap again.")
    return lines


def permutation_lines(record: Record, is_statistic_given: bool) -> list[str]:
    assert record.permutation
    lines = []
    if record.options.get("contrast_file") and not any(x.sign for x in record.tests.values()):
        lines.append("Hint: these tests are two-sided. To match randomise, add --side positive.")
    is_default = record.permutation.options.get("statistic") == "max" and not is_statistic_given
    if is_default and record.n_edges:
        lines.append(
            "Hint: --statistic combined usually has more power. To use it in place of these "
            "tests, add --force too."
        )
    return lines


def _finding_lines(findings: Sequence[Finding]) -> list[str]:
    lines = ["", "Findings, the strongest first:"]
    for finding in findings:
        lines += [f"  {finding.section.term.label}: {finding.sentence}"]
        lines += (f"    {detail}" for detail in finding.details)
    lines += (f"  {x}" for x in dict.fromkeys(x.caution for x in findings) if x)
    return [*lines, ""] * bool(findings)


def _meaning_lines(record: Record) -> list[str]:
    """Say what the terms compare. Of many terms, only the first of those of interest."""
    if not record.meanings:
        return []
    terms = list(record.mapped_terms)
    if len(terms) > MAX_EXPLAINED:
        terms = [term for term in (*record.contrasts, *record.terms) if record.is_featured(term)]
        # A factor with a level for each site or subject must not crowd out the other terms.
        factors = [re.sub(r"\[.*?\]", "", term.name) for term in terms]
        sizes = Counter(factors)
        by_size = sorted(zip(factors, terms, strict=True), key=lambda x: sizes[x[0]] > 3)
        terms = [term for _, term in by_size[:MAX_EXPLAINED]]
    lines = [
        f"  {x.label}: {record.meanings[x.label]}" for x in terms if x.label in record.meanings
    ]
    if rest := len(record.mapped_terms) - len(terms):
        lines.append(f"  {RECORD} and the report explain {count(rest, 'more term')}.")
    return lines


def _mixed_lines(record: Record) -> list[str]:
    if not (mixed := record.mixed):
        return []
    iccs = [x.quartiles[1] for x in mixed.components if x.stat == ICC]
    lines = [
        f"Random effects of {x.name} ({count(x.n_levels, 'level')}): {listing(x.effects)}. The "
        f"median intraclass correlation (ICC) is {icc:.2f}"
        f"{', counting the variance of the outer factors too' * bool(i)}."
        for i, (x, icc) in enumerate(zip(mixed.factors[::-1], iccs, strict=True))
    ]
    if mixed.n_singular:
        lines.append(
            f"The fit is singular at {record.space.count_nodes(mixed.n_singular)}, where a random "
            "effect's variance is 0 or a correlation is ±1. That is common, and does little harm."
        )
    return lines


def _weighted_lines(record: Record) -> list[str]:
    if not (weighted := record.weighted):
        return []
    lines, medians = [], [x.quartiles[1] for x in weighted.components]
    if sizes := weighted.variance_groups:
        sds = (f"{x**0.5:.3g} for {name}" for name, x in zip(sizes, medians, strict=True))
        lines.append(f"Median residual SD by {record.settings.variance_groups}: {listing(sds, 8)}.")
    if weighted.has_variances:
        lines.append(
            "Each scan is weighted by 1 / (its variance + τ²), where τ² is the variance between "
            f"scans. The median τ² is {medians[0]:.3g}."
        )
    if weighted.image_confounds:
        lines.append(
            f"The fit is adjusted for the confound images of {listing(weighted.image_confounds)}."
        )
    return lines


def _smoothing_lines(record: Record) -> list[str]:
    """Say how much the maps were smoothed, and how precisely they were computed."""
    from gfmr_cli.spaces.kinds import kind_named

    if not (record.lam or record.adaptive):
        nodes = kind_named(record.space.kind).node_nouns[1]
        reason = "λ is 0" if record.n_edges else f"the {nodes} have no neighbours"
        method = record.unpenalised_method
        return [f"The maps are those of {method}. Nothing is denoised, since {reason}."]
    chosen = " (chosen by cross-validation)" * bool(record.cross_validation)
    lines = [f"The weight of the smoothing penalty is λ = {record.lam:.4g}{chosen}."]
    if record.adaptive:
        lines = [BLENDS_HEADING, *(f"  {line}" for line in blend_lines(record))]
    return [
        *lines,
        f"The solver's numerical error is at most {record.error_bound:.2g} standard errors.",
    ]


def _next_step(record: Record, out: Path) -> list[str]:
    from gfmr_cli.model.estimators.register import ESTIMATORS

    if record.tests or not ESTIMATORS[record.method].supports_inference:
        return []
    command = f"gfmr permute --out {shlex.quote(str(out))}"
    if record.n_edges and record.method != "ols":
        command += " --statistic combined"
    return [f"No effect has been tested yet. For p values, run: {command}"]


def print_summary(
    record: Record, out: Path, console: Console, findings: Sequence[Finding], details: Sequence[str]
) -> None:
    """Print the summary and any warnings. Exit with status 3 if the fit did not converge."""
    validation = record.cross_validation
    nodes = record.space.count_nodes(record.n_nodes)
    page = f"; open {out / REPORT}" if REPORT in record.files else ""
    left_out = f", {len(record.exclusions)} left out" if record.exclusions else ""
    terms = listing((term.label for term in record.mapped_terms), 12)
    lines = [
        f"Fitted {record.sample}{left_out}, on {nodes}; paired by {record.paired_by}.",
        *_finding_lines(findings),
        f"Maps: {terms}",
        *_meaning_lines(record),
        *_mixed_lines(record),
        *_weighted_lines(record),
        *_smoothing_lines(record),
        *details,
        f"The results are in {out}{page}.",
        *_next_step(record, out),
    ]
    console.status("\n".join(lines))
    if validation and validation.flat:
        console.notice(
            "Cross-validation prefers flat maps: no spatial pattern of effects predicts held-out "
            "subjects better than a constant effect does. So each map is one constant, and its "
            "tail maps are empty. To explore spatial patterns anyway, try --lam "
            f"{validation.lam_to_explore:g}."
        )
    if not record.converged:
        console.say(
            f"Warning: the fit did not converge. After {count(record.iterations, 'iteration')} "
            f"its error bound is {record.error_bound:.3g}, above --tol "
            f"{record.settings.tol:g}. The results were written, but they may be imprecise. Run it "
            "again with a larger --max-iter, and with --force."
        )
        click.get_current_context().exit(NOT_CONVERGED)
