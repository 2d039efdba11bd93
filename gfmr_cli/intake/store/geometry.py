"""A store's geometry: a blank scan in the files' own space, any meshes, and any mask.

The kind of outcome opens the blank scan as it would open the files. So every option of a space
works on a store, and a new scan or a variance map is checked against it as against another file.
"""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, InputErrors
from gfmr_cli.intake.store.manifest import GEOMETRY, Manifest, flush
from gfmr_cli.intake.store.parts import read_checked
from gfmr_cli.intake.store.writing import write_group
from gfmr_cli.options import DEFAULTS, Paths, as_paths, flag
from gfmr_cli.runtime.progress import SILENT
from gfmr_cli.spaces.base import BLANK, MASK, OutcomeInput, OutcomeKind, Space
from gfmr_cli.spaces.kinds import kind_for, kind_named
from gfmr_cli.spaces.surface.meshes import MESH_FILE


def write_geometry(folder: Path, space: Space, mask: NDArray | None) -> dict[str, int]:
    """Write the files, and return the CRC-32 of each."""
    base_files = space.base_files(np.ones(space.shape, bool), np.zeros(space.shape))
    files = dict(space.blank_files()) | {x: y for x, y in base_files if x.endswith(MESH_FILE)}
    if mask is not None:
        files |= space.files(MASK + space.suffix, mask.astype(np.uint8))
    shutil.rmtree(folder / GEOMETRY, ignore_errors=True)
    write_group(folder / GEOMETRY)
    for name, content in files.items():
        (folder / GEOMETRY / name).write_bytes(content)
    flush(folder / GEOMETRY / name for name in files)
    return {name: isal_zlib.crc32(content) for name, content in files.items()}


@dataclass(frozen=True)
class StoreGeometry:
    folder: Path  # of the store
    manifest: Manifest

    @property
    def blank(self) -> OutcomeInput:
        """The blank scan, twice over, since a single file would be a stack."""
        first, *other = self._files(BLANK)
        return OutcomeInput([first, first], partners={first: other[0]} if other else {})

    @property
    def meshes(self) -> list[Path]:
        return self._files(MESH_FILE)

    @property
    def masks(self) -> list[Path]:
        return self._files(MASK)

    def _files(self, stem: str) -> list[Path]:
        names = (name for name in sorted(self.manifest.geometry) if stem in name)
        return [self.folder / GEOMETRY / Path(name).name for name in names]

    def mask(self, space: Space) -> NDArray | None:
        """Return the mask that it was packed with, if any."""
        if not self.masks:
            return None
        return space.read(self.folder / GEOMETRY, MASK + space.suffix) > 0

    def require_options(self, given: dict[str, Any]) -> None:
        """Refuse options that would have read other values from the files."""
        for name, now in given.items():
            if now != (was := self.manifest.options[name]):
                how, remedy = f"without {flag(name)}", f"Leave {flag(name)} out"
                if was != DEFAULTS[name]:
                    how = f"with {flag(name)}" + f" {was}" * (was is not True)
                    remedy = f"Use the same {flag(name)} here"
                raise InputError(
                    f"The store {self.folder} was packed {how}, and that option changes the values "
                    f"as they are read.\n{remedy}, or pack the files into another store."
                )

    def kind(self, kinds: Sequence[OutcomeKind]) -> OutcomeKind:
        """Return the store's kind, of those that the options gave. --mesh replaces its meshes."""
        own = kind_named(self.manifest.kind)
        for name, crc in self.manifest.geometry.items():
            read_checked(self.folder, f"{GEOMETRY}/{Path(name).name}", crc)
        if not any(getattr(x, "mesh", None) for x in kinds) and (meshes := self.meshes):
            mesh: Any = {"mesh": as_option(meshes)}
            kinds = [replace(x, **mesh) if _has_mesh(x) else x for x in kinds]
        if type(kind := kind_for(self.blank, kinds)) is not own:
            raise InputError(
                f"The store {self.folder} holds {own.plural_name()}, and --mesh does not suit "
                "them.\n"
                "Leave --mesh out: a store keeps any meshes that it needs."
            )
        return kind

    def space(self, kind: OutcomeKind, errors: InputErrors) -> Space:
        """Return the scans' space. What is suspect about a --mesh is added to `errors`."""
        is_given = bool(set(as_paths(getattr(kind, "mesh", None))) - set(self.meshes))
        found, blank = InputErrors(errors.add_suspicion if is_given else SILENT.notice), self.blank
        source = kind.open(blank, found, SILENT)
        found.messages = [self._named(message) for message in found.messages]
        found.raise_any()
        assert source
        source.space.graph_warning = self._named(source.space.graph_warning)
        return source.space

    def _named(self, text: str) -> str:
        for file in self._files(BLANK):
            text = text.replace(str(file), f"A scan of {self.folder}")
        return text


def as_option(files: Sequence[Path]) -> Paths | None:
    """Return the files as a value of --mesh or --mask."""
    return files[0] if len(files) == 1 else tuple(files) or None


def _has_mesh(kind: OutcomeKind) -> bool:
    return any(option.name == "mesh" for option in fields(kind))
