"""Staying inside a folder that may have come from anyone, with any names and links in it."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from gfmr_cli.errors import InputError


def stays_inside(folder: Path, name: str) -> bool:
    """Whether replacing or removing `folder / name` leaves everything outside the folder alone."""
    written = PureWindowsPath(name)  # It knows both kinds of slash, and drives.
    if written.anchor or not written.parts or ".." in written.parts or "\0" in name:
        return False
    return Path(os.path.realpath((folder / name).parent)).is_relative_to(os.path.realpath(folder))


def place(folder: Path, name: str) -> Path:
    """Where to write a file. Its subfolder is made if need be."""
    require_inside(folder, name)
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return folder / name


def require_inside(folder: Path, name: str) -> None:
    if not stays_inside(folder, name):
        raise InputError(
            f"{folder / name} leads out of {folder}, by its name or by a link. gfmr writes only "
            "inside its folder.\nRemove the link, or choose another --out."
        )


def remove_tree(path: Path) -> None:
    """Of a link, only the link goes."""
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def unshare(file: Path) -> None:
    """Make a link into a copy, so that writing to it changes no other file."""
    if file.is_symlink() and not file.is_file():
        file.unlink()
    elif file.is_symlink() or (file.exists() and file.stat().st_nlink > 1):
        copy = file.with_name(f".{file.name}.copy")
        remove_tree(copy)
        shutil.copyfile(file, copy)
        copy.replace(file)
