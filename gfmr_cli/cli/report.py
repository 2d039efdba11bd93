"""gfmr report"""

from contextlib import closing
from pathlib import Path

import click

from gfmr_cli.cli.console import Console
from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.options import Options


@command(click.Argument(["folder"], metavar="DIR", type=click.Path(path_type=Path)))
def report(given: GivenOptions, folder: Path) -> None:
    """Redraw the report of a results folder.

    It needs only the folder. After --no-report it also reads the images, if they are still there,
    to plot the subjects' values.

    \b
    Examples:
      gfmr report results
      gfmr report results --background T1.nii.gz --atlas aal.nii.gz --atlas-labels aal.txt
    """
    from gfmr_cli.workflows.reporting.report import run_report

    options = Options(**{**given, "out": folder})
    with closing(Console(options.quiet)) as console:
        console.status(f"The report is {run_report(options, console)}.")
