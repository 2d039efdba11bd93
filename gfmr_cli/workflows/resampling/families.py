"""What permute adds to a term's test for each --roi, for an --atlas, and for --across-terms."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gfmr_cli.errors import InputError, listing
from gfmr_cli.inference.effects.pointwise import Pointwise
from gfmr_cli.inference.families.regions import RegionMeans, study_within
from gfmr_cli.inference.families.terms import across_terms
from gfmr_cli.inference.permutation_tests import PermutationTest, PreparedTest
from gfmr_cli.inference.statistics.base import Statistic
from gfmr_cli.intake.rois import Roi
from gfmr_cli.options import as_paths
from gfmr_cli.results.names import COHENS_D, LOGP_ACROSS, roi_stat, table_name
from gfmr_cli.results.record import FamilyTest, TermTest
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.spaces.atlas.regions import read_atlas
from gfmr_cli.tables.writing import rows_bytes
from gfmr_cli.workflows.resampling.analysis import Resampling

ALPHA = 0.05  # for summaries; the maps hold every p


@dataclass(eq=False)
class TermOutputs:
    """One test's entry in the record, and what it writes."""

    entry: TermTest
    maps: dict[str, NDArray]  # by stat
    tables: dict[str, bytes] = field(default_factory=dict)  # by file name


def require_same_rois(job: Resampling, rois: Sequence[Roi], labels: Sequence[str]) -> None:
    """Refuse to replace a stored test within an ROI by one within another mask of that name."""
    tests = (job.record.tests[x] for x in labels if x in job.record.tests)
    stored = [pair for test in tests for pair in (test.rois or {}).items()]
    for roi in () if job.options.force else rois:
        digest = _digest(roi.inside[job.loaded.inside])
        for name, earlier in stored:
            if name.lower() == roi.name.lower() and (name, earlier.digest) != (roi.name, digest):
                raise InputError(
                    f"{job.options.out} already holds a test within another ROI named {name}, from "
                    f"{earlier.source}.\n"
                    "Give the new ROI another name, or give --force to replace the earlier test."
                )


def add_roi_test(
    outputs: TermOutputs,
    job: Resampling,
    whole: PreparedTest,
    statistic: Statistic,
    key: Mapping[str, Any],
    roi: Roi,
) -> None:
    """Test within the ROI alone. `key` is that of the whole map's checkpoint."""
    nodes, n_perm, label = roi.inside[job.loaded.inside], job.options.n_perm, whole.hypothesis.name
    study = study_within(job.loaded.study, nodes, job.runner.workers)
    named = replace(whole, runner=replace(job.runner, stage=f"Testing {label} in {roi.name}"))
    statistic, digest, p = statistic.within(nodes), _digest(nodes), np.ones(len(nodes))
    run, key = f"permute-{label}_roi-{roi.name}", {**key, "roi": digest}
    with job.checkpoints.open(run, n_perm, statistic.width, key) as file:
        evidence = named.on(study).evidence(file, statistic, n_perm)
    p[np.flatnonzero(nodes)[study.nodes]] = evidence.p_fwe
    entry = replace(_summary(_names(roi.files), int(nodes.sum()), n_perm, p), digest=digest)
    entry = replace(entry, tail_approximation=evidence.p_counted is not None or None)
    others = {x: y for x, y in (outputs.entry.rois or {}).items() if x.lower() != roi.name.lower()}
    outputs.entry = replace(outputs.entry, rois={**others, roi.name: entry})
    outputs.maps[roi_stat(roi.name)] = np.log10(1 / p)


@dataclass(frozen=True, eq=False)
class AtlasRegions:
    """The regions of --atlas that lie in the mask, ready for their means to be tested."""

    source: str
    means: RegionMeans
    columns: list[dict[str, object]]  # that name each region in a table

    @classmethod
    def of(cls, job: Resampling, monitor: Monitor) -> AtlasRegions | None:
        options, space = job.options, job.plan.space
        if not options.atlas:
            return None
        atlas = read_atlas(options.atlas, options.atlas_labels, space)
        numbers, columns = atlas.regions_in(space, job.loaded.inside)
        if not columns:
            monitor.notice("No region of the atlas lies in the mask, so none is tested.")
            return None
        means = RegionMeans.of(job.loaded.study, numbers, job.runner.workers)
        return cls(_names(as_paths(options.atlas)), means, [columns[i - 1] for i in means.numbers])

    def add_test(self, outputs: TermOutputs, whole: PreparedTest, n_perm: int) -> None:
        label = whole.hypothesis.name
        named = replace(whole, runner=replace(whole.runner, stage=f"Testing {label} by region"))
        own, p_fwe = self.means.test(named, n_perm)
        numbers = {"n_nodes": self.means.sizes, **_region_columns(own, outputs.entry, p_fwe)}
        rows = [
            {**names, **{name: x[i].item() for name, x in numbers.items()}}
            for i, names in enumerate(self.columns)
        ]
        outputs.tables[table_name(label, False, "regions")] = rows_bytes(list(rows[0]), rows)
        entry = _summary(self.source, len(rows), n_perm, p_fwe)
        outputs.entry = replace(outputs.entry, regions=entry)


def _region_columns(own: Pointwise, test: TermTest, p_fwe: NDArray) -> dict[str, NDArray]:
    p_values = {"df": own.df, "p": 10**-own.logp, "p_fwe": p_fwe}
    if own.estimate is None or own.se is None or test.parts:
        return {"F": own.statistic if own.se is None else own.statistic**2, **p_values}
    assert own.r is not None and own.d is not None
    margin = own.se * stdtrit(own.df, 1 - ALPHA / 2)
    limits = {"ci_lower": own.estimate - margin, "ci_upper": own.estimate + margin}
    sizes = {"r": own.r} | ({"d": own.d} if COHENS_D in (test.pointwise or ()) else {})
    return {"effect": own.estimate, **limits, "se": own.se, "t": own.statistic, **p_values, **sizes}


def add_across_terms(
    outputs: Mapping[str, TermOutputs], tests: Sequence[PermutationTest], monitor: Monitor
) -> None:
    """Correct all the `tests` over each other. `outputs` holds theirs, in the same order."""
    n_perm, source = len(tests[0].null), listing(outputs, len(outputs))
    counted = [x.p_fwe if x.p_counted is None else x.p_counted for x in tests]
    corrected = across_terms(counted, [x.null for x in tests])
    for one, p in zip(outputs.values(), corrected, strict=True):
        one.entry = replace(one.entry, across_terms=_summary(source, len(tests), n_perm, p))
        one.maps[LOGP_ACROSS] = np.log10(1 / p)
    if 1 <= (n_perm + 1) * ALPHA < len(tests):
        monitor.notice(
            f"With --n-perm {n_perm}, a p that is corrected for testing {len(tests)} terms may be "
            f"unable to reach {ALPHA}. Give --n-perm {100 * len(tests) - 1} or more."
        )


def _summary(source: str, size: int, n_perm: int, p: NDArray) -> FamilyTest:
    return FamilyTest(source, size, n_perm, float(p.min()), int(np.count_nonzero(p <= ALPHA)))


def _names(files: Sequence[Path]) -> str:
    return " and ".join(dict.fromkeys(file.name for file in files))


def _digest(nodes: NDArray) -> str:
    return f"{zlib.crc32(np.packbits(nodes).tobytes()):08x}"
