"""The names of the files in a results folder. The space names the maps, mask and mean."""

from decimal import Decimal

RECORD = "fit.json"
DESIGN = "design.tsv"
DESCRIPTION = "dataset_description.json"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"
INPUTS = "inputs"  # the folder for inputs that were passed in memory from Python

# The `stat-` names of a test's maps, besides t or F.
LOGP_FWE, LOGP_FDR, FOUND_BY_STAT, TESTED = "logpfwe", "logpfdr", "foundby", "tested"
FOUND_BY = {"tfce": 1, "focal": 2}  # The "foundby" map holds sign × a sum of these codes.
SCORE = "score statistic"  # what a mixed model's test starts from
UNPENALISED = "unpenalised"  # the effect's estimate in the model that a t test tests
Z, LOGP, PARTIAL_R, COHENS_D = "z", "logp", "r", "d"  # at each node by itself
LOGP_ACROSS = "logpcfwe"  # corrected over the terms as well
# The `stat-` names of the bootstrap's maps: the coefficient's, and those of each effect size.
INTERVAL_STATS = "cilower", "ciupper", "se"
SIZE_LIMIT_STATS = {PARTIAL_R: ("rlower", "rupper"), COHENS_D: ("dlower", "dupper")}
# The `stat-` names of a mixed model's own maps.
VARIANCE_COMPONENT, CORRELATION, ICC, CONVERGENCE = "varcomp", "corr", "icc", "convergence"
TAU2 = "tau2"  # the label of the variance component that first-level variances leave
# The `stat-` name of a cluster label map, and the `desc-` name for a test's clusters.
CLUSTERS, SIGNIFICANT = "clusters", "significant"


def checkpoint_name(run: str) -> str:
    return f"{CHECKPOINTS}/{run}.ckpt"


def roi_stat(name: str) -> str:
    """Return the stat of an ROI's p map. `Space.map_name` puts its first part before `stat-`."""
    return f"roi-{name}_{LOGP_FWE}"


def tail_name(percent: float) -> str:
    return "tail" + f"{Decimal(repr(float(percent))).normalize():f}".replace(".", "p")


def figure_name(stem: str) -> str:
    return f"figures/{stem}.png"


def table_name(label: str, significant: bool, content: str) -> str:
    """Return the name of a table of "clusters", "subjects", "peaks", "regions" or a "curve"."""
    return f"contrast-{label}{f'_desc-{SIGNIFICANT}' * significant}_{content}.tsv"


def is_in_report(name: str) -> bool:
    return (
        name == REPORT
        or name.startswith(("figures/", f"coefficients_{CLUSTERS}"))
        or name.endswith(("_clusters.tsv", "_subjects.tsv", "_peaks.tsv", "_curve.tsv"))
        or f"_stat-{CLUSTERS}_" in name
    )
