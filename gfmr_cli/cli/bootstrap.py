"""gfmr bootstrap"""

from __future__ import annotations

from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.running import carry_out
from gfmr_cli.cli.summary import interval_lines


@command()
def bootstrap(given: Given) -> None:
    """Add pointwise confidence intervals to a fit.

    Without inputs, it takes them and λ from the fit in --out. With inputs, it fits first unless
    that fit is there already. After an interruption, the same command resumes.

    \b
    Examples:
      gfmr bootstrap --out results
      gfmr bootstrap --out results --n-boot 1000
      gfmr bootstrap --images imgs/*.nii.gz --covariates cov.csv --groups family
    """
    from gfmr_cli.workflows.bootstrap import BOOTSTRAP

    carry_out(given, BOOTSTRAP, interval_lines)
