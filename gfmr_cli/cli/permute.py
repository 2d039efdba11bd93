"""gfmr permute"""

from __future__ import annotations

from gfmr_cli.cli.console import Console
from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.summary import conclude, p_lines, show_plan


@command()
def permute(given: Given) -> None:
    """Add family-wise corrected p maps to a fit.

    Without inputs, it takes them from the fit in --out. With inputs, it fits first unless that fit
    is there already. After an interruption, the same command resumes.

    \b
    Examples:
      gfmr permute --out results
      gfmr permute --out results --term age --statistic cluster-mass --n-perm 4999
      gfmr permute --images contrasts/*.nii.gz --formula 1
    """
    from gfmr_cli.workflows.permute import ENTRY, check_permute, run_permute
    from gfmr_cli.workflows.resampling import resolve_options

    options = resolve_options(given, ENTRY)
    with Console(options.quiet) as console:
        if options.dry_run:
            show_plan(options, console, check_permute)
        else:
            record = run_permute(options, console)
            conclude(record, options, console, *p_lines(record))
