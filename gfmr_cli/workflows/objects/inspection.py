"""What Python's objects say about themselves: their files, their labels and their sides."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.filebasedimages import FileBasedImage

from gfmr_cli.errors import InputError
from gfmr_cli.intake.pairing.matching import distinct_parts, match_ids
from gfmr_cli.options import SPECS

OUTCOMES = "curves", "regions"  # the options that give the outcomes as a table
TABLES = "covariates", *OUTCOMES, "edges", "atlas_labels"


@dataclass(frozen=True)
class GivenImage:
    """One of an option's images, with the label and hemisphere that it was given under."""

    image: Any  # or a path
    label: str = ""
    side: str = ""

    @property
    def origin(self) -> str | None:
        if isinstance(self.image, FileBasedImage):
            return self.image.get_filename()
        return os.fspath(self.image) if is_path(self.image) else None


def as_paths_or_items(name: str, value: Any) -> Any:
    """Return an option's paths if files already hold its images and labels; else `GivenImage`s."""
    if name in TABLES:
        return value.to_frame() if isinstance(value, pd.Series) else value
    if name not in SPECS or not SPECS[name].kind.is_path:
        return value
    items = _items(value)
    if not all(is_path(x.image) or isinstance(x.image, FileBasedImage) for x in items):
        if name == "images":
            raise InputError(
                "images must be paths or nibabel images. For an array, use gfmr_cli.GFMR."
            )
        return value
    files = [x.image if is_path(x.image) else _file_of(x.image) for x in items]
    if None in files or not _named_alike([x.label for x in items], files):
        return items
    return files[0] if len(files) == 1 else files


def _named_alike(labels: Sequence[str], files: Sequence[Any]) -> bool:
    if not any(labels):
        return True
    hits = match_ids(labels, distinct_parts(list(map(Path, files)))).hits
    return all(i in hits.get(i, ()) for i in range(len(labels)))


def _items(value: Any) -> list[GivenImage]:
    if isinstance(value, Mapping) and set(value) == {"L", "R"}:
        return [replace(x, side=side) for side in "LR" for x in _items(value[side])]
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and holds_labels(value.index)):
        return [GivenImage(image, str(label)) for label, image in value.items()]
    is_many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(map(GivenImage, value if is_many else [value]))


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def holds_labels(index: pd.Index) -> bool:
    """Return whether an index holds more than the rows' numbers."""
    return any(index.names) or not pd.api.types.is_integer_dtype(index)


def refuse_other_order(options: Mapping[str, Any]) -> None:
    """Refuse inputs with one index in two orders, which would otherwise be paired by position."""
    name = next((x for x in OUTCOMES if options.get(x) is not None), "images")
    table, images, outcomes = (options.get(x) for x in ("covariates", "images", name))
    if isinstance(table, list | tuple) and table:
        table = table[0]  # Joined tables keep the order of the first.
    if not isinstance(table, pd.DataFrame) or holds_labels(table.index):
        return
    if isinstance(outcomes, pd.DataFrame):
        has_text = any(x.kind == "O" for x in outcomes.dtypes)
        has_ids = has_text or outcomes.columns.isin(table.columns).any()
        other = outcomes.index[:0] if has_ids else outcomes.index
    elif isinstance(images, pd.Series) and not labels_of(_items(images)):
        name, other = "images", images.index
    else:
        return
    if set(other) == set(table.index) and not other.equals(table.index):
        raise InputError(
            f"{name} and covariates have the same index, but in another order.\n"
            "To pair them by the index, give it the same name in both, for example with "
            "rename_axis('id'). To pair them by position, give match='order'."
        )


def labels_of(items: Sequence[GivenImage]) -> list[str]:
    """Return file names under which the images pair by their IDs, or none unless all have one."""
    if all(x.label for x in items):
        labels = [x.label for x in items]
    elif all(origins := [x.origin for x in items]):
        labels = ["_".join(parts) for parts in distinct_parts([Path(str(x)) for x in origins])]
    else:
        return []
    labels = [re.sub(r"[^\w.-]", "-", x)[-150:].lstrip(".") for x in labels]
    distinct = {(x.casefold(), item.side) for x, item in zip(labels, items, strict=True)}
    return labels if len(distinct) == len(items) else []


def match_option(items: Sequence[GivenImage], wanted: str) -> str:
    if labels_of(items):
        return wanted
    if wanted != "order" and not all(x.origin for x in items) and any(x.origin for x in items):
        raise InputError(
            "Some images come from files, and others have no name to be paired by.\nGive them all "
            "in a dictionary by ID, or give match='order'."
        )
    return "order"


def _file_of(image: FileBasedImage) -> str | None:
    name = image.get_filename()
    with suppress(Exception):  # Whatever is wrong with the file, the image itself will do.
        stored: Any = nib.load(name or "")
        given: Any = image
        affines = getattr(given, "affine", 0), getattr(stored, "affine", 0)
        is_placed = np.allclose(*affines, atol=1e-4)
        data = given.dataobj
        is_read = nib.is_proxy(data) and data.file_like == stored.dataobj.file_like
        if is_placed and ((is_read and not given.in_memory) or _are_equal(given, stored)):
            return name
    return None


def _are_equal(given: Any, stored: Any) -> bool:
    return np.array_equal(given.get_fdata(caching="unchanged"), stored.get_fdata(), equal_nan=True)


def holds_objects(name: str, value: Any) -> bool:
    if name in TABLES:
        return isinstance(value, pd.DataFrame | np.ndarray)
    return isinstance(value, list) and any(isinstance(x, GivenImage) for x in value)
