"""The public studies that the benchmarks read: each one's files, and its usual options.

docs/contributing/development.md credits the data. A benchmark that needs another formula or
resolution says so where it reads the study.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class PublicStudy:
    """A folder of the public data. Both dictionaries are keyed by the names of gfmr's options."""

    name: str
    files: dict[str, str]  # relative to the folder
    settings: dict[str, Any]

    def options(self, data: Path, **overrides: Any) -> dict[str, Any]:
        """Return keyword arguments for `gfmr_cli.fit` or `Options`. `data` holds the folder."""
        folder = data.absolute() / self.name
        options = {name: folder / file for name, file in self.files.items()}
        if "images" in options:
            options["images"] = (options["images"],)
        return options | self.settings | overrides

    def flags(self, data: Path, **overrides: Any) -> list[object]:
        """Return the same options as command-line arguments."""
        arguments = []
        for name, value in self.options(data, **overrides).items():
            flag = "--" + name.replace("_", "-")
            for item in value if isinstance(value, tuple) else [value]:
                arguments += [flag] if item is True else [flag, item]
        return arguments


ALS_TRACTS = PublicStudy(
    "als_tracts",
    {"curves": "nodes.csv", "covariates": "subjects.csv"},
    {"formula": "age", "value": "fa", "position": "nodeID", "series": "tractID"},
)
AOMIC_VBM = PublicStudy(
    "aomic_vbm", {"images": "sub-*.nii.gz", "covariates": "participants.tsv"}, {"formula": "age"}
)
AOMIC_VBM_MASKED = PublicStudy(
    AOMIC_VBM.name, AOMIC_VBM.files | {"mask": "GM226_mask.nii.gz"}, AOMIC_VBM.settings
)
NHANES_ACTIVITY = PublicStudy(
    "nhanes_activity",
    {"curves": "activity_counts.csv", "covariates": "covariates.csv"},
    {"transform": "log1p", "circular": True},
)
REFUND_DTI = PublicStudy(
    "refund_dti",
    {"curves": "cca_all_visits.csv", "covariates": "covariates_all_visits.csv"},
    {"formula": "case + sex", "groups": "ID", "drop_missing": True},
)
SOOP_LESIONS = PublicStudy(
    "soop_lesions",
    {"images": "maps/*.nii.gz", "covariates": "participants.tsv"},
    {
        "formula": "age + sex + nihss",
        "drop_missing": True,
        "na_values": ("age=89+",),
        "downsample": 2,
    },
)
SPINAL_CORD = PublicStudy(
    "spinal_cord", {"curves": "area.csv", "covariates": "covariates.csv"}, {"formula": "age + sex"}
)
SUDMEX_CAUDATE = PublicStudy(  # the left side alone
    "sudmex_caudate_surface",
    {"covariates": "covariates.csv", "mesh": "caudate_L.surf.gii"},
    {"formula": "age + sex + group", "image_column": "image_L", "drop_missing": True},
)
WAGER_EMOREG = PublicStudy(
    "wager2008_emoreg", {"covariates": "covariates.csv"}, {"formula": "X_RVLPFC"}
)
