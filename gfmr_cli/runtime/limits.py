"""Limits on size: refusing what memory or the disk cannot hold, and working in bounded slices."""

import shutil
from pathlib import Path

from gfmr_cli.errors import InputError
from gfmr_cli.runtime.resources import available_memory

MAX_NODES = 100_000_000  # values in one scan
MAX_TERMS = 500  # columns of the design
MAX_LEVELS = 200  # levels of one category
MAX_FORMULA = 10_000  # characters in a formula or a --where
MAX_NESTING = 20  # depth of nesting in a --where
MAX_TABLE_BYTES = 2_000_000_000


def format_bytes(size: float) -> str:
    """Format a size, such as '3 MB' or '1.2 GB'."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def require_memory(size: float, task: str, advice: str) -> None:
    if size > (available := available_memory()):
        raise InputError(
            f"{task} needs about {format_bytes(size)} of memory, but {format_bytes(available)} is "
            f"available.\n{advice}"
        )


def require_disk(folder: Path, size: float, purpose: str) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{purpose} needs about {format_bytes(size)} of disk space, but {folder} has "
            f"{format_bytes(free)} free.\n"
            "Free some space, or choose another --out."
        )


def slices(length: int, step: int) -> list[slice]:
    """Cut range(length) into consecutive slices of `step` items, or of one if `step` is 0."""
    step = max(step, 1)
    return [slice(first, min(first + step, length)) for first in range(0, length, step)]
