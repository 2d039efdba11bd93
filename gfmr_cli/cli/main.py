"""The `gfmr` command. Nothing heavy is imported until a command runs."""

import gc
import os
import sys
from typing import Any

import click

from gfmr_cli import __version__
from gfmr_cli.cli.bootstrap import bootstrap
from gfmr_cli.cli.completion import completion
from gfmr_cli.cli.console import JsonRequest
from gfmr_cli.cli.fit import fit
from gfmr_cli.cli.pack import pack
from gfmr_cli.cli.permute import permute
from gfmr_cli.cli.plot import plot
from gfmr_cli.cli.report import report
from gfmr_cli.cli.simulate import simulate
from gfmr_cli.errors import InputError
from gfmr_cli.workflows.reporting.json_output import RunStatus


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Look for --json first, so that even an error in the other flags is printed as JSON."""
        switches = [word for word in args if word in ("--json", "--no-json")]
        ctx.ensure_object(JsonRequest).is_wanted = switches[-1:] == ["--json"]
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command. With --json, print one object however it ends, unless it was --help."""
        request = ctx.ensure_object(JsonRequest)
        output = request.output
        try:
            return self._invoke(ctx)
        except click.exceptions.Exit as stop:
            request.is_wanted &= bool(stop.exit_code)
            output.status, output.exit_status = RunStatus.NOT_CONVERGED, stop.exit_code
            raise
        except BaseException as error:
            output.status, output.exit_status = RunStatus.ERROR, getattr(error, "exit_code", 1)
            output.errors = _messages(error)
            raise
        finally:
            if request.is_wanted:
                output.command = ctx.invoked_subcommand
                click.echo(output.text())

    def _invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from None
        except MemoryError:
            raise click.ClickException(
                "gfmr ran out of memory. To need less, use --mask or --downsample."
            ) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            where = f" ({error.filename})" if error.filename else ""
            cause = str(error.strerror or error).removesuffix(".")
            raise click.ClickException(f"{cause}{where}.") from None


def _messages(error: BaseException) -> list[str]:
    """Faults that were found together are the paragraphs of one error."""
    if isinstance(error, click.ClickException):
        return error.format_message().split("\n\n")
    if isinstance(error, KeyboardInterrupt | click.Abort):
        return ["The run was interrupted."]
    return [f"gfmr failed unexpectedly ({type(error).__name__}: {error})."]


@click.group(
    cls=_Commands,
    commands=[fit, bootstrap, permute, report, plot, pack, simulate, completion],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="gfmr")
def main() -> None:
    """Regress brain images, surface maps or curves on a table of covariates, by graph-fused
    multivariate regression. You get one denoised coefficient map for each covariate, with
    confidence intervals and corrected p values.

    \b
    Try it on simulated data, and then open results/report.html:
      gfmr simulate brain --out study
      gfmr fit --images study/images/*.nii.gz --covariates study/covariates.csv \\
          --formula "age + group" --confounds site --method adaptive --out results
      gfmr permute --out results --statistic combined

    The exit status is 0 on success, 2 for bad input, 3 if the results were written but the solver
    did not converge, and 1 for any other failure.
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
