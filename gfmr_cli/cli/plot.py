"""gfmr plot"""

from contextlib import closing
from pathlib import Path

import click

from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.report.plot.options import PLOT_SPECS, PlotOptions


@command(
    click.Argument(["folder"], metavar="DIR", type=click.Path(path_type=Path)),
    leading=("term", "map", "view", "cuts", "threshold", "width", "out"),
    specs=PLOT_SPECS,
)
def plot(given: GivenOptions, folder: Path) -> None:
    """Draw a figure for a journal from a results folder.

    DIR is the --out of a fit. In SVG and PDF files, the labels remain editable text. An easy way to
    choose a view is to find it in the report's viewer, which shows the command that draws it.

    \b
    Examples:
      gfmr plot results --term age --out figure.svg
      gfmr plot results --term age --view ortho --cuts=-3,0,15 --width single --out figure.pdf
      gfmr plot results --term age --view glass --cmap RdBu_r --limits 0.2 --dpi 600
      gfmr plot results --term age --view subjects --measure "grey matter"
    """
    from gfmr_cli.workflows.reporting.plot import run_plot

    options = PlotOptions(**{"out": Path("figure.png"), **given})
    with closing(Console(options.quiet)) as console:
        run_plot(folder, options, console)
    assert options.out
    json_request().output.add_files(options.out, [options.out])
