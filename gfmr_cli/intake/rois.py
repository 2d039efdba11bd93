"""Reading the regions of interest that --roi names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.names import make_labels
from gfmr_cli.errors import InputError, InputErrors, listing
from gfmr_cli.intake.loading.domain import is_probability_map
from gfmr_cli.runtime.progress import SILENT, Monitor, NoticeRecorder
from gfmr_cli.spaces.base import Space

MOSTLY_INSIDE = 0.9  # of an ROI must lie in the mask, or there is a notice


@dataclass(frozen=True, eq=False)
class Roi:
    name: str  # as in file names
    files: tuple[Path, ...]
    inside: NDArray  # in the space's shape
    notices: list[str]


def read_rois(given: Sequence[tuple[str, Path]], space: Space, mask: NDArray | None) -> list[Roi]:
    """Return an ROI for each name: the union of its files. One outside the `mask` is refused."""
    errors, rois = InputErrors(), dict[str, Roi]()
    for name in dict.fromkeys(name for name, _ in given):
        files, (label,) = tuple(path for x, path in given if x == name), make_labels([name])
        with errors.collect():
            try:
                if label.lower() in rois:
                    raise InputError(
                        f"In file names this ROI would be called {label}, and so would another "
                        "ROI. Rename one of them."
                    )
                recorder = NoticeRecorder(SILENT)
                inside = space.read_roi(files, partial(_select, name, recorder))
                roi = Roi(label, files, inside, recorder.notices)
                _check_overlap(roi, space, mask, recorder)
            except InputError as error:
                raise InputError(f"In --roi {name}:\n{error}") from None
            rois[label.lower()] = roi
    errors.raise_any()
    return list(rois.values())


def _select(name: str, monitor: Monitor, values: NDArray) -> NDArray:
    inside = np.isfinite(values) & (values != 0)
    if is_probability_map(values, inside):
        monitor.notice(
            f"The values of the ROI {name} run from {values[inside].min():.3g} to "
            f"{values[inside].max():.3g}, like those of a probability map. Every nonzero value "
            "counts as inside the ROI. If you did not intend that, threshold the ROI first."
        )
    return inside


def _check_overlap(roi: Roi, space: Space, mask: NDArray | None, monitor: Monitor) -> None:
    files, size = listing(dict.fromkeys(roi.files)), int(roi.inside.sum())
    if not size:
        raise InputError(f"{files} is empty on the {space.kind.node_nouns[1]} that are fitted.")
    kept, nodes = (
        size if mask is None else int(mask[roi.inside].sum()),
        space.kind.count_nodes(size),
    )
    if not kept:
        raise InputError(
            f"{files} lies wholly outside the fit's mask: none of its {nodes} was fitted.\n"
            "Check that it is in the images' own space."
        )
    if kept < MOSTLY_INSIDE * size:
        monitor.notice(
            f"The fit's mask holds only {kept:,} of the {nodes} of the ROI {roi.name}. Only that "
            "part of the ROI is tested."
        )
