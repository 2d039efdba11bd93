"""Which notices change the reading of the findings, and so stand above them.

A record holds only the notices' text, also in the folders of earlier versions. So the routine ones
are known by their words, and any other is taken to matter.
"""

import re

from gfmr_cli.results.record import Record

ROUTINE = (
    # Who and what was left out. The page's header and the methods paragraph say so too.
    "Left out for ",
    "Outside the mask for being ",
    "Outside the mask, since ",
    "the planes left over at the far ends are dropped",
    "whole-brain measures are not fitted as regions",
    # How a table was read.
    "the curve is taken to be ",
    "the header is taken from line ",
    "has no header, so its first row is ",
    "so it is read transposed",
    "is not UTF-8, and was read as ",
    "are taken as one level",
    "is the session in the paths, and so is not in the default formula",
    "The table has no covariates, so only the mean is fitted",
    # What gfmr has allowed for by itself.
    "Subjects repeat: these ",
    " uses weighted least squares.",
    ", and is redone.",
    "is not used, since the mixed model has ",
    "where it is constant, or where the other confounds determine it",
    "An F test has no sign",
    "--lam has no effect",
    # The run.
    "is gone, so the report is drawn without it",
    "The stored fit names the scheduler ",
    "A Dask worker does not see ",
    "This run has no lock on its results folder",
)
_UNRELIABLE = "Cross-validation finds no reliable effect of (.+), so "


def is_routine(notice: str, record: Record) -> bool:
    if weak := re.match(_UNRELIABLE, notice):  # A test of the term says more than this does.
        return all(label in record.tests for label in re.split(", | and ", weak[1]))
    return any(words in notice for words in ROUTINE)
