"""The findings of a results folder, whether or not it has a report."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gfmr_cli.design.terms import Term
from gfmr_cli.errors import InputError
from gfmr_cli.report.clusters import ClusterFinder
from gfmr_cli.report.findings.sentences import Finding, findings_of
from gfmr_cli.report.sections import make_section
from gfmr_cli.results.record import Record
from gfmr_cli.results.stored import StoredResults
from gfmr_cli.spaces.atlas.regions import Atlas, read_atlas


def tested_findings(folder: Path, record: Record) -> list[Finding]:
    """Return a finding for each tested term, the strongest first."""
    if not record.tests:
        return []
    terms = [x for x in (*record.mapped_terms, *record.f_tests) if x.label in record.tests]
    return _findings(StoredResults(folder, record), terms)


def untested_findings(folder: Path, record: Record) -> list[Finding]:
    """Return a description of each untested map of interest, or of the first if none is."""
    terms = [x for x in record.mapped_terms if x.is_of_interest and x.label not in record.tests]
    if not terms and record.tests:
        return []
    stored = StoredResults(folder, replace(record, permutation=None, fitted_curves=None))
    return _findings(stored, terms or record.mapped_terms[:1])


def _findings(stored: StoredResults, terms: Sequence[Term]) -> list[Finding]:
    finder = ClusterFinder(stored, _atlas(stored))
    return findings_of([make_section(x, stored.maps(x.label), finder) for x in terms], finder)


def _atlas(stored: StoredResults) -> Atlas | None:
    """Return the report's atlas, if it is still there."""
    if (sources := stored.record.report_sources).atlas:
        with suppress(InputError, OSError):
            return read_atlas(sources.atlas, sources.atlas_labels, stored.space)
    return None
