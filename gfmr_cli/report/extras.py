"""What a report takes from outside the results folder: an atlas, and a background."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from gfmr_cli.errors import InputError, InputErrors
from gfmr_cli.options import MNI
from gfmr_cli.results.record import ReportSources
from gfmr_cli.spaces.atlas.regions import Atlas, read_atlas
from gfmr_cli.spaces.base import Space
from gfmr_cli.spaces.image_files import read_backdrop
from gfmr_cli.spaces.layout import ReferenceImage, Voxels
from gfmr_cli.spaces.selectors import split_volume


@dataclass(frozen=True)
class ReportImages:
    """The report's atlas and background, with their paths.

    One that has a path in `sources` but is None has not been read yet.
    """

    sources: ReportSources
    atlas: Atlas | None = None
    background: ReferenceImage | None = None

    def read(self, space: Space) -> ReportImages:
        """Return a copy in which the atlas and the background have been read and checked."""
        errors, sources = InputErrors(), self.sources
        atlas, background = self.atlas, self.background
        if sources.atlas_labels and not sources.atlas:
            errors.add("--atlas-labels needs --atlas.")
        with errors.collect():
            if sources.atlas and not atlas:
                atlas = read_atlas(sources.atlas, sources.atlas_labels, space)
        with errors.collect():
            if sources.background and not background:
                background = read_background(sources.background, space)
        errors.raise_any()
        return ReportImages(sources, atlas, background)


def is_gone(path: Path) -> bool:
    """Whether a file that an earlier report was given can no longer be read."""
    return not split_volume(_located(path))[0].exists()


def _located(path: Path) -> Path:
    if path.name.lower() != MNI or path.exists():
        return path
    from nilearn.datasets import MNI152_FILE_PATH

    return Path(MNI152_FILE_PATH)


def read_background(path: Path, space: Space) -> ReferenceImage:
    if not isinstance(space.layout, Voxels):
        raise InputError(
            f"--background is for volumes, but the input is {space.kind.plural_name()}."
        )
    background = read_backdrop(_located(path), "--background")
    if not space.layout.sample(background).any():
        raise InputError(
            f"The background {path} is empty where the images are.\n"
            "Give a --background that is in the same space as the images."
        )
    return background
