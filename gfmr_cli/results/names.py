"""The names of a results folder's files. Those of maps, the mask and the mean are their space's."""

from __future__ import annotations

RECORD = "fit.json"
DESIGN = "design.tsv"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"

# Names that no one but gfmr would give.
ONLY_OURS = ("contrast-*_stat-*_statmap.*", "contrast-*_clusters.tsv", "coefficients*.csv")


def checkpoint_name(run: str) -> str:
    return f"{CHECKPOINTS}/{run}.ckpt"


def figure_name(stem: str) -> str:
    return f"figures/{stem}.png"


def clusters_name(label: str, significant: bool) -> str:
    return f"contrast-{label}{'_desc-significant' * significant}_clusters.tsv"


def is_of_report(name: str) -> bool:
    return name == REPORT or name.startswith("figures/") or name.endswith("_clusters.tsv")
