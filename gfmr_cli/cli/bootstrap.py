"""gfmr bootstrap"""

from __future__ import annotations

from gfmr_cli.cli.console import Console
from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.summary import conclude, interval_lines, show_plan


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
    from gfmr_cli.workflows.bootstrap import ENTRY, check_bootstrap, run_bootstrap
    from gfmr_cli.workflows.resampling import resolve_options

    options = resolve_options(given, ENTRY)
    with Console(options.quiet) as console:
        if options.dry_run:
            show_plan(options, console, check_bootstrap)
        else:
            record = run_bootstrap(options, console)
            conclude(record, options, console, *interval_lines(record))
