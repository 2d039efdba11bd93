"""gfmr bootstrap"""

from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.cli.running import run_command
from gfmr_cli.cli.summary import interval_lines


@command(leading=("out", "n_boot", "level", "interval", "threads", "force"))
def bootstrap(given: GivenOptions) -> None:
    """Add confidence intervals to a fit.

    Give the --out of an earlier fit; its images, covariates and model are used again. You may
    also give the options of `gfmr fit`, and the study is then fitted first if need be. To resume
    an interrupted run, repeat the command.

    \b
    Examples:
      gfmr bootstrap --out results
      gfmr bootstrap --out results --n-boot 1000
      gfmr bootstrap --out results --interval simultaneous --n-boot 1000
      gfmr bootstrap --images imgs/*.nii.gz --covariates cov.csv --groups family
    """
    from gfmr_cli.workflows.resampling.bootstrap import BOOTSTRAP

    run_command(given, interval_lines, BOOTSTRAP)
