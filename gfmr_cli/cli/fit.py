"""gfmr fit"""

from __future__ import annotations

from gfmr_cli.cli.console import Console
from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.summary import conclude, show_plan
from gfmr_cli.options import Options


@command()
def fit(given: Given) -> None:
    """Fit one coefficient map for each covariate.

    \b
    Examples:
      gfmr fit --images imgs/*.nii.gz --covariates cov.csv
      gfmr fit --covariates cov.csv --formula "age + group" --confounds "C(site)"
      gfmr fit --curves activity.csv --covariates cov.csv --transform log1p --circular
      gfmr fit --images thickness/*.gii --mesh lh.surf.gii --covariates cov.csv
    """
    options = Options(**given)
    with Console(options.quiet) as console:
        if options.dry_run:
            show_plan(options, console)
        else:
            from gfmr_cli.workflows.fit import run_fit

            conclude(run_fit(options, console), options, console)
