"""The `gfmr` command. Nothing heavy is imported until a command runs."""

import gc
import os
import sys
from typing import Any

import click

from gfmr_cli import __version__
from gfmr_cli.cli.bootstrap import bootstrap
from gfmr_cli.cli.fit import fit
from gfmr_cli.cli.pack import pack
from gfmr_cli.cli.permute import permute
from gfmr_cli.cli.plot import plot
from gfmr_cli.cli.report import report
from gfmr_cli.cli.simulate import simulate
from gfmr_cli.errors import InputError


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from None
        except MemoryError:
            raise click.ClickException("Out of memory. Try a --mask or --downsample.") from None
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f" ({error.filename})" if error.filename else ""
            cause = str(error.strerror or error).removesuffix(".")
            raise click.ClickException(f"{cause}{where}.") from None


@click.group(
    cls=_Commands,
    commands=[fit, bootstrap, permute, report, plot, pack, simulate],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gfmr")
def main() -> None:
    """Graph-fused multivariate regression: one sharp coefficient map for each covariate, from one
    image, curve or surface map for each subject.

    \b
    Try it:
      gfmr simulate brain --out study
      gfmr fit --images study/images/*.nii.gz --covariates study/covariates.csv
      (then open gfmr_out/report.html)

    \b
    Exit status: 0 done; 2 bad input; 3 written but not converged; 1 anything else.
    """


def run() -> None:
    """Set up the process and run the command line. This is the console script."""
    # BLAS starts a thread for every core as it loads, ignoring Slurm. gfmr runs its own threads.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["MPLBACKEND"] = "agg"  # No window opens, whatever the shell asks for.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Garbage collection over the libraries' objects slows their import and the exit.
    gc.set_threshold(1_000_000)
    try:
        main(prog_name="gfmr")
    finally:
        gc.freeze()
