"""gfmr pack"""

from contextlib import closing

import click

from gfmr_cli.cli.console import Console
from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.errors import printable
from gfmr_cli.intake.store.options import PACK_SPECS, PackOptions


@command(leading=("images", "mask", "mesh", "out"), specs=PACK_SPECS)
def pack(given: GivenOptions) -> None:
    """Read the images once, into a store that fits read faster.

    Then give the store as --images to any command. It keeps the files' names, so pairing is the
    same, and the files are no longer needed. Run it again to finish an interrupted store, or to add
    new scans.

    \b
    Examples:
      gfmr pack --images imgs/*.nii.gz --out study.zarr
      gfmr fit --images study.zarr --covariates cov.csv --out results
      gfmr pack --covariates with_paths.csv --mask mask.nii.gz --out masked.zarr
      gfmr pack --images thickness/lh.*.gii --mesh lh.surf.gii --out thickness.zarr
    """
    from gfmr_cli.workflows.packing.pack import run_pack

    options = PackOptions(**given)
    with closing(Console(options.quiet)) as console:
        summary = run_pack(options, console)
    if not options.quiet:
        click.echo(printable(summary), err=True)
