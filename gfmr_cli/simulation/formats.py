"""The formats in which a simulated study's outcomes are stored. `gfmr simulate` writes them."""

from dataclasses import dataclass

from numpy.typing import NDArray

BRAIN_VOXEL_MM = 6.0


class FileFormat:
    """The base of the formats."""


@dataclass(frozen=True, eq=False)
class ImageFormat(FileFormat):
    """One NIfTI file for each scan."""

    dtype: str = "float32"
    step: float = 1  # what one unit of an integer `dtype` stands for
    suffix: str = ""  # for the files' names, after the subject and the session
    template: NDArray | None = None  # anatomy to draw the results on, if the scans show none


class WideCurveFormat(FileFormat):
    """A table with a row for each curve and a column for each point."""


@dataclass(frozen=True)
class TractFormat(FileFormat):
    """A table with a row for each subject, tract and point, as AFQ writes it."""

    tracts: tuple[str, ...]


@dataclass(frozen=True)
class RegionFormat(FileFormat):
    """A table with a row for each subject and a column for each region, as FreeSurfer writes it."""

    regions: tuple[str, ...]  # in each hemisphere; the left hemisphere's nodes come first
