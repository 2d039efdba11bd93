"""gfmr fit"""

from gfmr_cli.cli.flags import GivenOptions, command
from gfmr_cli.cli.running import run_command
from gfmr_cli.cli.summary import fit_lines


@command(
    leading=("images", "covariates", "formula", "confounds", "method", "mask", "out", "dry_run")
)
def fit(given: GivenOptions) -> None:
    """Fit one coefficient map for each covariate.

    The maps and report.html are written to --out. Afterwards, `gfmr permute` adds p values, and
    `gfmr bootstrap` adds confidence intervals. If --out already holds this very fit, nothing is
    fitted again. To add a contrast to a stored fit, give only --out and --contrast.

    Below, a node is a voxel, a vertex, a region or a point of a curve. Defaults are in [brackets].

    \b
    Examples:
      gfmr fit --images imgs/*.nii.gz --covariates cov.csv --dry-run
      gfmr fit --images imgs/*.nii.gz --covariates cov.csv --method adaptive --out results
      gfmr fit --covariates with_paths.csv --formula "age + group" --confounds "C(site)"
      gfmr fit --curves activity.csv --covariates cov.csv --transform log1p --circular
      gfmr fit --curves nodes.csv --value fa --position nodeID --series tractID \\
          --covariates cov.csv --min-coverage 0.5
      gfmr fit --images thickness/lh.*.gii --mesh lh.surf.gii --covariates cov.csv
      gfmr fit --images maps/*.dscalar.nii --mesh lh.surf.gii --mesh rh.surf.gii \\
          --covariates cov.csv
      gfmr fit --images all.nii.gz --covariates design.mat --contrast-file design.con
      gfmr fit --out results --contrast "at70=mean(age=70)"
    """
    addition = None
    if given.get("contrast"):  # Other fits need not load the modules for resampling.
        from gfmr_cli.workflows.resampling.contrasts import as_addition

        addition = as_addition(given)
    run_command(given, fit_lines, addition)
