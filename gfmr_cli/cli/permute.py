"""gfmr permute"""

from functools import partial

from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.cli.running import run_command
from gfmr_cli.cli.summary import permutation_lines


@command(leading=("out", "statistic", "term", "side", "blocks", "across_terms", "n_perm", "force"))
def permute(given: GivenOptions) -> None:
    """Add permutation tests to a fit.

    This writes maps of p values that are corrected for family-wise error (FWE), maps of t or F and
    of effect sizes, and tables of the significant clusters and peaks.

    Give the --out of an earlier fit; its images, covariates and model are used again. You may
    also give the options of `gfmr fit`, and the study is then fitted first if need be. To resume
    an interrupted run, repeat the command.

    \b
    Examples:
      gfmr permute --out results --statistic combined
      gfmr permute --out results --term age --side negative --blocks site --n-perm 4999
      gfmr permute --out results --term diagnosis --f-test scores=iq,memory
      gfmr permute --out results --across-terms --roi insula=roi.nii.gz --atlas aal.nii.gz
      gfmr permute --images contrasts/*.nii.gz --formula 1 --statistic combined
    """
    from gfmr_cli.workflows.resampling.permute import PERMUTE

    run_command(given, partial(permutation_lines, is_statistic_given="statistic" in given), PERMUTE)
