"""What is said at the end of a run, and its exit status."""

from __future__ import annotations

from typing import Any

import click

from gfmr_cli.cli.console import Console
from gfmr_cli.errors import count, listing
from gfmr_cli.options import Options

NOT_CONVERGED = 3


def conclude(record: dict[str, Any], options: Options, console: Console, *more: str) -> None:
    validation = record["cross_validation"]
    noun = {"volume": ("voxel",), "curve": ("point",), "surface": ("vertex", "vertices")}
    nodes = count(record["n_nodes"], *noun[record["space"]["kind"]])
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
        f"Results are in {options.out}. Tail maps are ranks, not tests.",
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
