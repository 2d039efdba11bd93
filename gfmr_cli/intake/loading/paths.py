"""Resolving the values of --images, or the cells of a path column, to files."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from gfmr_cli.errors import InputError, listing
from gfmr_cli.intake.store.manifest import is_store
from gfmr_cli.spaces.image_files import main_file
from gfmr_cli.spaces.selectors import split_volume, with_volume
from gfmr_cli.tables.text import read_text

SAVED_INPUTS = re.compile(r"gfmr-[0-9a-f]{16}")  # a folder of inputs saved from Python objects
# Its number is not an ID.
SAVED_IMAGE = re.compile(SAVED_INPUTS.pattern + r"[/\\](images|variances)-\d")


def expand(given: Sequence[Path], encoding: str | None = None) -> list[Path]:
    """Expand globs and .txt lists, and count a header and its data file as one image."""
    files: list[Path] = []
    for item in given:
        if item.suffix.lower() in (".txt", ".lst"):
            lines = [line.strip().strip('"') for line in read_text(item, encoding).splitlines()]
            listed = [locate(line, item.parent) for line in lines if line and line[0] != "#"]
            if not listed:
                raise InputError(f"{item} lists no images.")
            files += [file for entry in listed for file in _globbed(entry)]
        else:
            files += _globbed(item)
    refuse_repeats(files)
    return list(dict.fromkeys(map(main_file, files)))


def locate(text: str, folder: Path) -> Path:
    """Resolve a path written in a file: relative to `folder`, or else to the working directory."""
    written = Path(os.path.expanduser(text.replace("\\", "/")))
    beside = folder / written
    return written if _exists(written) and not _exists(beside) else beside


def real_path(path: Path) -> str:
    file, volume = split_volume(path)
    return str(with_volume(Path(os.path.realpath(file)), volume))


def refuse_repeats(files: Iterable[Path]) -> None:
    seen: dict[str, Path] = {}
    repeats = []
    for file in files:
        real = real_path(file)
        if real in seen:
            repeats.append(file if seen[real] == file else f"{file} (which is {seen[real]})")
        seen[real] = file
    if repeats:
        raise InputError(
            f"The same file is listed twice: {listing(repeats)}.\nList each image once."
        )


def _exists(path: Path) -> bool:
    return os.path.lexists(path) or os.path.lexists(split_volume(main_file(path))[0])


def _globbed(path: Path) -> list[Path]:
    pattern, volume = split_volume(path)
    if volume is not None:
        return [with_volume(file, volume) for file in _globbed(pattern)]
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        if path.is_dir() and not is_store(path):
            raise InputError(f"{path} is a folder. Name the images in it, as in {path}/*.nii.gz.")
        return [path]
    found = sorted(glob.glob(str(path), recursive=True))
    if not found:
        raise InputError(f"No file matches {path}.")
    return [Path(name) for name in found]
