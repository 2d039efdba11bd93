"""The covariates image_sum() and image_mean(), by a pass over the images before the design."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.expression import call_key
from gfmr_cli.design.transforms import IMAGE_MEAN, IMAGE_SUM
from gfmr_cli.errors import InputError
from gfmr_cli.intake.covariates import Covariates
from gfmr_cli.intake.loading.chunk_results import Image
from gfmr_cli.intake.loading.chunks import ChunkReader, refuse_faults
from gfmr_cli.intake.loading.outcomes import Outcomes
from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.runtime.threads import Workers


@dataclass(frozen=True, eq=False)
class _ChunkTotals:
    totals: list[tuple[float, int]]  # of each scan's finite values: their sum and their number
    faults: dict[int, str]


def summaries_used(covariates: Covariates) -> list[str]:
    """Return the image summaries that the formula or the confounds use."""
    formulas = filter(None, (covariates.formula, covariates.confounds))
    return sorted({name for x in formulas for one in x.factors for name in one.image_summaries})


def with_image_summaries(
    covariates: Covariates,
    names: Sequence[str],
    outcomes: Outcomes,
    workers: Workers,
    monitor: Monitor,
) -> Covariates:
    """Return the covariates with these summaries among their data.

    Both are over a scan's finite values, whatever the mask. The sum counts the files' own voxels,
    so that a lesion's volume does not change with --downsample.
    """
    scans, stage = covariates.scans, f"Computing {' and '.join(names)}"
    source, store = outcomes.source, outcomes.store
    assert source
    if store:
        entries = (store.scans[scan.index].entry for scan in scans)
        totals = [(entry.total, entry.n_finite) for entry in entries]
    else:
        reader = ChunkReader(source, scans, workers, monitor, stage)
        chunks = list(reader.by_chunk(_add_up, np.arange(len(scans))))
        refuse_faults(fault for chunk in chunks for fault in chunk.faults.values())
        totals = [total for chunk in chunks for total in chunk.totals]
    sums, counts = np.transpose(totals)
    values = {
        IMAGE_SUM: sums * source.space.values_per_node,
        IMAGE_MEAN: sums / np.maximum(counts, 1),
    }
    return replace(covariates, data=covariates.data | {call_key(x): values[x] for x in names})


def _add_up(scans: NDArray, images: Iterable[Image]) -> _ChunkTotals:
    chunk = _ChunkTotals([], {})
    for scan, image in zip(scans.tolist(), images, strict=True):
        if isinstance(image, InputError):
            chunk.faults[scan] = str(image)
            continue
        is_finite = np.isfinite(values := image[0])
        values = values if is_finite.all() else values[is_finite]
        chunk.totals.append((float(values.sum(dtype=float)), len(values)))
    return chunk
