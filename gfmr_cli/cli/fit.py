"""gfmr fit"""

from __future__ import annotations

from gfmr_cli.cli.flags import Given, command
from gfmr_cli.cli.running import carry_out
from gfmr_cli.cli.summary import fit_lines


@command()
def fit(given: Given) -> None:
    """Fit one coefficient map for each covariate.

    \b
    Examples:
      gfmr fit --images imgs/*.nii.gz --covariates cov.csv
      gfmr fit --images imgs/*.nii.gz --covariates cov.csv --method adaptive
      gfmr fit --covariates cov.csv --formula "age + group" --confounds "C(site)"
      gfmr fit --curves activity.csv --covariates cov.csv --transform log1p --circular
      gfmr fit --curves nodes.csv --value fa --position nodeID --series tractID \\
          --covariates cov.csv --min-coverage 0.5
      gfmr fit --images thickness/*.gii --mesh lh.surf.gii --covariates cov.csv
      gfmr fit --images *.dscalar.nii --mesh L.surf.gii --mesh R.surf.gii --covariates cov.csv
      gfmr fit --images all.nii.gz --covariates design.mat --contrast-file design.con
    """
    carry_out(given, summary=fit_lines)
