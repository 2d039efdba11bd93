"""gfmr permute"""

from __future__ import annotations

from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.running import carry_out
from gfmr_cli.cli.summary import p_lines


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
    from gfmr_cli.workflows.permute import PERMUTE

    carry_out(given, PERMUTE, p_lines)
