"""What is said at the end of a run, or in place of it, and its exit status."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from gfmr_cli.cli.console import Console, printable
from gfmr_cli.errors import count, count_nodes, listing
from gfmr_cli.options import Options

NOT_CONVERGED = 3


def show_plan(
    options: Options, console: Console, inference: Callable[..., str] | None = None
) -> None:
    from gfmr_cli.workflows.dry_run import describe_plan

    click.echo(printable(describe_plan(options, console, inference)))


def interval_lines(record: dict[str, Any]) -> list[str]:
    options = record["bootstrap"]["options"]
    return [
        f"Pointwise {100 * options['level']:g}% {options['interval']} intervals, from "
        f"{options['n_boot']:,} refits at λ = {record['bootstrap']['lam']:.4g}. They are not "
        "corrected for the many nodes."
    ]


def p_lines(record: dict[str, Any]) -> list[str]:
    entry = record["permutation"]
    return ["Corrected for the whole map, one term at a time:"] + [
        f"  {label}: smallest p = {test['smallest_p']:.3g}; "
        f"{count_nodes(test['n_significant'], record['space']['kind'])} at p ≤ {entry['alpha']}"
        for label, test in entry["tests"].items()
    ]


def conclude(record: dict[str, Any], options: Options, console: Console, *more: str) -> None:
    validation = record["cross_validation"]
    nodes = count_nodes(record["n_nodes"], record["space"]["kind"])
    page = f"; open {options.out / 'report.html'}" if "report.html" in record["files"] else ""
    left_out = f", {len(record['exclusions'])} left out" if record["exclusions"] else ""
    how = " (by cross-validation)" if validation else ""
    terms = listing((term["label"] for term in record["terms"] + record["contrasts"]), 12)
    lines = [
        f"Fitted {count(record['n_subjects'], 'subject')}{left_out}, on {nodes}; "
        f"paired by {record['paired_by']}.",
        f"Maps: {terms}",
        f"λ = {record['lam']:.4g}{how}. The maps are within {record['error_bound']:.2g} standard "
        "errors (RMS) of the exact optimum.",
        *more,
        f"Results are in {options.out}{page}. Tail maps are ranks, not tests.",
    ]
    console.status("\n".join(lines))
    if validation and validation["flat"]:
        console.notice(
            "Cross-validation prefers flat maps: no spatial pattern in these covariates' effects "
            "predicts held-out subjects better than one constant does. The maps are flat and their "
            f"tails empty. To explore anyway, try --lam {validation['lam_to_explore']:g}."
        )
    if not record["converged"]:
        console.say(
            f"Warning: the fit did not converge. After {count(record['iterations'], 'iteration')} "
            f"its error bound is {record['error_bound']:.3g}, above --tol "
            f"{record['options']['tol']:g}. The results are written; raise --max-iter."
        )
        click.get_current_context().exit(NOT_CONVERGED)
