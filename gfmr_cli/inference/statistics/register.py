"""The test statistics, by their values of --statistic. `options.py` lists the same names."""

from gfmr_cli.inference.statistics.base import Statistic
from gfmr_cli.inference.statistics.denoised import ClusterMass, Maximum
from gfmr_cli.inference.statistics.enhanced import Combined, FocalTfce, Tfce

STATISTICS: dict[str, type[Statistic]] = {
    x.name: x for x in (Maximum, ClusterMass, Tfce, FocalTfce, Combined)
}
PLAIN_MAXIMUM: Statistic = Maximum(0.0, 0.0, 0.0)  # the largest t or F, without any denoising
