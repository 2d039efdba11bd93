"""gfmr pack"""

from contextlib import closing

import click

from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.errors import printable
from gfmr_cli.intake.store.options import PACK_SPECS, PackOptions


@command(leading=("images", "mask", "mesh", "out"), specs=PACK_SPECS)
def pack(given: GivenOptions) -> None:
    """Copy images into a store that is faster to read.

    The store is a Zarr folder, which any command then takes as --images. It keeps the images' file
    names, so they are paired with the same rows, and the files themselves are no longer needed.
    Run the command again to finish after an interruption, or to add new scans.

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
    json_request().output.add_files(options.out, [options.out])
    if not options.quiet:
        click.echo(printable(summary), err=True)
