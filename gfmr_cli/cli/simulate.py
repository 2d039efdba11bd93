"""gfmr simulate"""

from pathlib import Path

import click

from gfmr_cli.cli.console import Console, json_request
from gfmr_cli.options import SPECS

SCENARIOS = (
    *("brain", "trial", "task", "sites", "lesions", "tracts", "regions"),
    *("1d-1", "1d-2", "2d-1", "2d-2"),
)


@click.command()
@click.argument("scenario", type=click.Choice(SCENARIOS), metavar="SCENARIO")
@click.option("--out", required=True, type=Path, metavar="DIR", help="Where to write the study.")
@click.option(
    "--n-subjects",
    "-n",
    type=click.IntRange(10, 100_000),
    metavar="N",
    help="The number of subjects. [60]",
)
@click.option("--seed", default=0, type=click.IntRange(0), metavar="N", help="The random seed. [0]")
@click.option("--force", is_flag=True, help="Replace an earlier simulation in --out.")
@click.option("--quiet", is_flag=True, help="Print only errors.")
@click.option("--json", is_flag=True, expose_value=False, help=SPECS["json"].help)
def simulate(
    scenario: str, out: Path, n_subjects: int | None, seed: int, force: bool, quiet: bool
) -> None:
    """Write a synthetic study, with its true maps.

    \b
    Scenarios:
      brain    grey matter maps, with effects of age, group and site
      trial    the same maps in a two-arm trial, with up to four scans a subject
      task     one group's contrast maps from task fMRI
      sites    grey matter maps from four sites that differ in size and noise
      lesions  binary lesion masks, and a deficit score
      tracts   tract profiles in a long table, with a few missing values
      regions  cortical thickness of 68 regions, in a table like FreeSurfer's

    \b
    Scenarios from the paper of Liu, Yan, Merikangas and Shou (2020):
      1d-1     smooth curves
      1d-2     stepped curves, which repeat every 100 points
      2d-1     40×40 images with large blocks, in our own layout
      2d-2     40×40 images with blocks of 1, 4 and 25 pixels, in our own layout

    \b
    Example:
      gfmr simulate brain --out study
      gfmr fit --config study/fit.toml
    """
    from gfmr_cli.workflows.simulate import write_simulation

    write_simulation(scenario, n_subjects or 60, seed, out, force, Console(quiet))
    json_request().output.add_files(out, [out])
    if not quiet:
        command = f"gfmr fit --config {out}/fit.toml"
        click.echo(f"Wrote a synthetic study. Fit it with:\n  {command}", err=True)
