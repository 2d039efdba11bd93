"""Turning the contrasts and F tests of an FSL design into gfmr's own."""

import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from gfmr_cli.design.matrix import Design
from gfmr_cli.design.meaning.coefficients import Coefficients
from gfmr_cli.design.names import make_labels
from gfmr_cli.design.terms import Contrast
from gfmr_cli.errors import InputError, listing
from gfmr_cli.tables.design_files.fsl import BLOCKS, read_contrasts, read_f_tests
from gfmr_cli.tables.reading import Table

_SIGNS = {">": " gt ", "<": " lt ", "+": " pos ", "-": " neg "}


def contrasts_from(
    path: Path, table: Table | None, design: Design, reserved: Sequence[str]
) -> tuple[Contrast, ...]:
    """Read a .con file as contrasts of the design's terms, avoiding the `reserved` labels."""
    if not (table and table.is_design):
        raise InputError(
            "--contrast-file needs an FSL design.mat, but --covariates is not one.\n"
            "Name the design.mat with --covariates, or write the contrasts with --contrast."
        )
    columns, known = [x for x in table.header if x != BLOCKS], Coefficients(design)
    names = [term.name for term in (*design.terms, *(x.term for x in design.absorbed))]
    names = [re.sub(r"^center\((\w+)\)$", r"\1", name) for name in names]  # It has the same slope.
    named = read_contrasts(path, len(columns))
    # Without their signs, a>b and a<b, or age+ and age-, would differ only by a serial number.
    spelled = (re.sub(r"[<>]|^[+-]|[+-]$", lambda x: _SIGNS[x[0]], name) for name, _ in named)
    labels = make_labels(spelled, [*reserved, *(term.label for term in design.terms)])
    contrasts, inestimable = [], []
    for (name, weights), label in zip(named, labels, strict=True):
        by_name = dict(zip(columns, weights.tolist(), strict=True))
        if absent := [x for x, weight in by_name.items() if weight and x not in names]:
            raise InputError(
                f"The contrast '{name}' of {path} needs {absent[0]}, which --formula lacks.\n"
                f"Add {absent[0]} to --formula."
            )
        term_weights = tuple(by_name.get(x, 0.0) for x in names)
        if known.inestimable(np.array(term_weights)):
            inestimable.append(f"'{name}'")
        contrasts.append(Contrast(name, label, "contrast", term_weights[: len(design.terms)]))
    if inestimable:
        raise InputError(
            f"These contrasts of {path} involve the mean, which --demean removes, and so cannot be "
            f"estimated: {listing(inestimable, 12)}.\n"
            "Leave --demean out: this design models the mean itself."
        )
    return tuple(contrasts)


def f_tests_from(path: Path, contrasts: Sequence[Contrast], labels: Sequence[str]) -> list[str]:
    """Read a .fts file as values of --f-test. The tests are F1, F2…, avoiding these `labels`."""
    included = read_f_tests(path, len(contrasts))
    names = make_labels((f"F{i + 1}" for i in range(len(included))), labels)
    parts = (",".join(x.label for x in compress(contrasts, row)) for row in included)
    return [f"{name}={listed}" for name, listed in zip(names, parts, strict=True)]
