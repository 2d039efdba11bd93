"""gfmr report"""

from contextlib import closing
from pathlib import Path

import click

from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.options import Options


@command(click.Argument(["folder"], metavar="DIR", type=click.Path(path_type=Path)))
def report(given: GivenOptions, folder: Path) -> None:
    """Redraw the report of a results folder.

    DIR is the --out of a fit. The images are not needed, with one exception: if the fit was made
    with --no-report, they are read to plot each subject's values, provided that they still exist.

    \b
    Examples:
      gfmr report results
      gfmr report results --background T1.nii.gz --atlas aal.nii.gz --atlas-labels aal.txt
    """
    from gfmr_cli.results.folder import ResultsFolder
    from gfmr_cli.workflows.reporting.report import run_report

    options = Options(**{**given, "out": folder})
    with closing(Console(options.quiet)) as console:
        console.status(f"Wrote the report {run_report(options, console)}.")
    if (request := json_request()).is_wanted and (record := ResultsFolder(folder).record()):
        request.output.add_results(folder, record)
