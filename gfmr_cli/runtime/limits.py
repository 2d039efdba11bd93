"""Stated limits on size, and refusing what memory or the disk cannot hold."""

from __future__ import annotations

import shutil
from pathlib import Path

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.allowance import memory_at_hand

MAX_NODES = 100_000_000  # values in one subject's image
MAX_TERMS = 500  # columns of the design
MAX_LEVELS = 200  # levels of one category
MAX_FORMULA = 10_000  # characters, of a --where too
MAX_NESTING = 20  # levels of a --where
MAX_TABLE_BYTES = 2_000_000_000


def in_bytes(size: float) -> str:
    """'3 MB', '1.2 GB'."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def require_memory(size: float, task: str, advice: str) -> None:
    at_hand = memory_at_hand()
    if size > at_hand:
        raise InputError(
            f"{task} needs about {in_bytes(size)} of memory, but {in_bytes(at_hand)} is at hand.\n"
            f"{advice}"
        )


def require_disk(folder: Path, size: float, purpose: str) -> None:
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"{purpose} needs about {in_bytes(size)} of disk space, but {folder} has "
            f"{in_bytes(free)} free.\nFree some, or choose another --out."
        )
