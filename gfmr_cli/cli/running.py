"""What the fit, bootstrap and permute commands have in common."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.cli.summary import print_summary
from gfmr_cli.errors import printable
from gfmr_cli.options import Options, OptionValues
from gfmr_cli.workflows.reporting.json_output import RunStatus

if TYPE_CHECKING:
    from gfmr_cli.report.findings.sentences import Finding
    from gfmr_cli.results.record import Record
    from gfmr_cli.workflows.resampling.analysis import Analysis


def run_command(
    given: OptionValues, summary: Callable[[Record], list[str]], analysis: Analysis | None = None
) -> None:
    """Run a fit, or an `analysis` of a fit, and print its summary.

    `summary` gives the lines that are particular to the command. With --dry-run, only the plan is
    printed.
    """
    from gfmr_cli.workflows.dry_run import describe_plan
    from gfmr_cli.workflows.fit import run_fit
    from gfmr_cli.workflows.reporting.findings import tested_findings
    from gfmr_cli.workflows.reporting.report import ReportError
    from gfmr_cli.workflows.resuming import resolve_options

    options = resolve_options(given, analysis.last_run) if analysis else Options(**given)
    request = json_request()

    def findings_in(record: Record) -> list[Finding]:
        """Finding the clusters takes time, so it is done once, and only if they are printed."""
        if request.is_wanted:
            return request.output.add_results(options.out, record)
        return [] if options.quiet else tested_findings(options.out, record)

    with closing(Console(options.quiet)) as console:
        if options.dry_run:
            request.output.plan = describe_plan(options, console, analysis)
            request.output.status = RunStatus.DRY_RUN
            click.echo(printable(request.output.plan), err=request.is_wanted)
            return
        try:
            completed = (analysis.run if analysis else run_fit)(options, console)
        except ReportError as error:
            saved = replace(error.record, files=())  # The summary must not point to a report.
            findings = []
            with suppress(Exception):  # What stopped the report may stop these too.
                findings = findings_in(error.record)
            with suppress(click.exceptions.Exit):  # This failure outranks that of converging.
                print_summary(saved, options.out, console, findings, summary(saved))
            raise
        record = completed.record
        if completed.was_up_to_date:
            request.output.status = RunStatus.UP_TO_DATE
            console.status(
                f"The results in {options.out} are up to date, since the inputs and options have "
                "not changed. To compute them afresh, add --force."
            )
        print_summary(record, options.out, console, findings_in(record), summary(record))
