"""gfmr simulate"""

from pathlib import Path

import click

from gfmr_cli.cli.console import Console

SCENARIOS = ("brain", "trial", "1d-1", "1d-2", "2d-1", "2d-2")


@click.command()
@click.argument("scenario", type=click.Choice(SCENARIOS), metavar="SCENARIO")
@click.option("--out", required=True, type=Path, metavar="DIR", help="Where to write the study.")
@click.option(
    "--n-subjects", "-n", type=click.IntRange(10, 100_000), metavar="N", help="Sample size. [60]"
)
@click.option("--seed", default=0, type=click.IntRange(0), metavar="N", help="The random seed. [0]")
@click.option("--force", is_flag=True, help="Replace an earlier simulation in --out.")
@click.option("--quiet", is_flag=True, help="Print only errors.")
def simulate(
    scenario: str, out: Path, n_subjects: int | None, seed: int, force: bool, quiet: bool
) -> None:
    """Write a synthetic study, with its true maps.

    \b
    Scenarios:
      brain  3-D images with brain-like anatomy, local effects and site effects
      trial  the same anatomy in a two-arm trial, with up to four scans of each subject
      1d-1   the paper's smooth curves
      1d-2   the paper's stepped curves, which repeat every 100 points
      2d-1   40×40 images with large blocks (the paper's design, our own layout)
      2d-2   40×40 images with blocks of 1, 4 and 25 pixels (the paper's design, our own layout)

    \b
    Example:
      gfmr simulate brain --out study
      gfmr fit --config study/fit.toml
    """
    from gfmr_cli.workflows.simulate import write_simulation

    write_simulation(scenario, n_subjects or 60, seed, out, force, Console(quiet))
    if not quiet:
        command = f"gfmr fit --config {out}/fit.toml"
        click.echo(f"Wrote a synthetic study. Fit it with:\n  {command}", err=True)
