"""The content of fit.json and design.tsv."""

from __future__ import annotations

import os
import platform
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from gfmr_cli import __version__
from gfmr_cli.intake.paths import expand
from gfmr_cli.intake.reading import Reading
from gfmr_cli.model.fitting import Fit
from gfmr_cli.model.selection import Selection
from gfmr_cli.options import Options, to_json
from gfmr_cli.results.folder import FORMAT, Record
from gfmr_cli.tables.writing import table_bytes
from gfmr_cli.workflows.planning import Plan

_LIBRARIES = ("numpy", "scipy", "numba", "nibabel", "formulaic")


def make_record(plan: Plan, reading: Reading, fit: Fit, options: Options) -> Record:
    study, covariates = reading.study, plan.covariates
    return {
        "format": FORMAT,
        "version": __version__,
        "n_subjects": len(plan.subjects),
        "n_groups": study.n_groups,
        "n_nodes": study.graph.n_nodes,
        "n_edges": study.graph.n_edges,
        "method": options.method,
        "lam": fit.lam,
        "solver": fit.solution.solver,
        "converged": bool(fit.solution.converged),
        "error_bound": fit.solution.error_bound,
        "iterations": fit.solution.iterations,
        "sigma": study.residual_sd,
        "formula": covariates.formula.text,
        **term_entries(plan),
        "reference_levels": plan.design.references,
        "cross_validation": fit.selection and _selection(fit.selection, len(study.sums.by_fold)),
        "space": plan.space.record(),
        "paired_by": plan.paired_by,
        "exclusions": [asdict(exclusion) for exclusion in plan.excluded],
        "options": option_entries(options),
        "versions": {"python": platform.python_version(), **{x: version(x) for x in _LIBRARIES}},
        "inputs": reading.digests(plan),
        "subjects": [
            {
                "name": subject.name,
                "checksum": reading.checksums[i],
                "residual": round(float(reading.spread.relative[i]), 3),
                "unusual": i in reading.spread.unusual,
            }
            for i, subject in enumerate(plan.subjects)
        ],
    }


def option_entries(options: Options) -> Record:
    """A glob or a list may later name other files, so the files themselves are recorded."""
    images = tuple(expand(options.images, options.encoding)) if options.images else ()
    return to_json(replace(options, images=images))


def term_entries(plan: Plan) -> Record:
    return {
        "terms": [asdict(term) for term in plan.design.terms],
        "contrasts": [
            {**asdict(term), "weights": weights.tolist()}
            for term, weights in zip(plan.terms, plan.weights, strict=True)
            if term.role == "contrast"
        ],
    }


def _selection(selection: Selection, n_folds: int) -> dict[str, Any]:
    return {
        "n_folds": n_folds,
        "lam": [score.lam for score in selection.scores],
        "error": [score.error for score in selection.scores],
        "ols_error": selection.ols_error,
        "flat_error": selection.flat_error,
        "flat": selection.flat,
        "lam_to_explore": selection.lam_to_explore if selection.flat else None,
    }


def design_rows(plan: Plan, absolute: bool = True) -> tuple[list[str], list[list[object]]]:
    """Each subject's image, its line of the table, and its row of the design."""
    groups = plan.covariates.group_names
    header = ["subject_id", "image", "table_line", *["group_id"] * bool(groups)]
    rows: list[list[object]] = []
    for i, subject in enumerate(plan.subjects):
        is_file = absolute and plan.space.kind != "curve"
        image = Path(os.path.abspath(subject.image)).as_posix() if is_file else subject.image
        line = plan.table.lines[subject.row] if plan.table else ""
        values = [int(x) if x.is_integer() else x for x in plan.design.X[i].tolist()]
        rows.append([subject.id, image, line, *([groups[i]] if groups else []), *values])
    return header + [term.label for term in plan.design.terms], rows


def design_file(plan: Plan) -> tuple[str, bytes]:
    return "design.tsv", table_bytes(*design_rows(plan))
