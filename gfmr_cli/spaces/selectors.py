"""The selector `file[N]`, which picks one volume of a file, from 0. It stays part of the path."""

import os
import re
from pathlib import Path

from gfmr_cli.errors import InputError, count

# It follows an extension or AFNI's +view, where a glob has no [ ]. AFNI's tables put it in quotes.
SELECTOR = r"""['"]?\[([^][]*)\]['"]?"""
_SELECTED = re.compile(rf"(.+(?:\.[A-Za-z][A-Za-z\d]*|\+(?:orig|acpc|tlrc)\.?)){SELECTOR}")


def split_volume(path: Path) -> tuple[Path, str | None]:
    """Split a path into the file and the text in its brackets, which is None if it has none."""
    found = _SELECTED.fullmatch(path.name)
    if not found or os.path.lexists(path):
        return path, None
    return path.with_name(found[1]), found[2]


def with_volume(file: Path, volume: int | str | None) -> Path:
    return file if volume is None else file.with_name(f"{file.name}[{volume}]")


def volume_number(file: Path, volume: str, n_volumes: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", volume):
        raise InputError(
            f"{with_volume(file, volume)} must choose one volume, by its number, as in [0]."
        )
    if int(volume) >= n_volumes:
        raise InputError(
            f"{file} has {count(n_volumes, 'volume')}, and so no volume {volume}.\n"
            "--volume and file[N] count from 0."
        )
    return int(volume)


def require_one_map(path: Path, n_maps: int) -> None:
    if n_maps != 1:
        raise InputError(
            f"{path} holds {n_maps:,} maps, but only one is needed.\n"
            "Choose one with --volume N, or as file[N]."
        )
