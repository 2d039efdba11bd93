"""DataFrames and images in memory, saved as files in the results folder.

From there on they are read as any others, and a later command finds them. Each set has a folder
that is named for its content, so a fit that fails leaves an earlier one's inputs whole.
"""

import hashlib
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.filebasedimages import ImageFileError

from gfmr_cli.errors import InputError
from gfmr_cli.intake.loading.paths import SAVED_INPUTS
from gfmr_cli.options import DEFAULTS, checked
from gfmr_cli.results.bounds import remove_tree, stays_inside, writable_path
from gfmr_cli.results.folder import claim
from gfmr_cli.results.names import INPUTS
from gfmr_cli.spaces.surface.meshes import side_in
from gfmr_cli.workflows.objects import inspection


@contextmanager
def as_files(options: Mapping[str, Any], keep: bool = True) -> Iterator[dict[str, Any]]:
    """Yield the options with a path for each object. Then remove saved sets that are not used."""
    out = checked("out", options.get("out", DEFAULTS["out"]))
    rois = dict(options["roi"]) if isinstance(options.get("roi"), Mapping) else {}
    others = {name: x for name, x in options.items() if not (rois and name == "roi")}
    given = {name: inspection.as_paths_or_items(name, value) for name, value in others.items()}
    if given.get("match") != "order":
        inspection.refuse_other_order(options)
    held = {name: value for name, value in given.items() if inspection.holds_objects(name, value)}
    made = [x for x in (out / INPUTS, out, *out.parents) if not x.exists()]
    with tempfile.TemporaryDirectory() as elsewhere:
        try:
            target, tables = out if keep else Path(elsewhere), given.get("covariates")
            for name, value in held.items():
                given[name] = _save(name, value, target)
            if isinstance(tables, list | tuple):
                given["covariates"] = [_as_file("covariates", x, target) for x in tables]
            else:
                tables = [tables]
            if rois:  # No later command reads them again.
                given["roi"] = {
                    name: _as_file("mask", x, Path(elsewhere)) for name, x in rois.items()
                }
            if "images" in held and len(given["images"]) > 1:
                given["match"] = inspection.match_option(held["images"], given.get("match", "auto"))
            for table in (x for x in tables if isinstance(x, pd.DataFrame | pd.Series)):
                named = checked("categories", given.get("categories", ()))
                given["categories"] = (*named, *_numbered_levels(pd.DataFrame(table)))
            yield given
        finally:
            _remove_unused(out)
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()


def _as_file(name: str, value: Any, folder: Path) -> Any:
    """Return the path or paths of one of an option's several values, saving it if need be."""
    value = inspection.as_paths_or_items(name, value)
    return _save(name, value, folder) if inspection.holds_objects(name, value) else value


def _save(name: str, value: Any, out: Path) -> Any:
    """Save one option's files, and return their paths. The folder is named once it is whole."""
    parent = writable_path(out, f"{INPUTS}/{name}").parent
    digest, names = hashlib.sha256(), []
    with tempfile.TemporaryDirectory(dir=parent, prefix=".") as staging:
        (folder := Path(staging) / name).mkdir()
        for file, content in _contents(name, value):
            (folder / file).write_bytes(content)
            digest.update(file.encode() + content)
            names.append(file)
        remove_tree(final := parent / f"gfmr-{digest.hexdigest()[:16]}")
        folder.rename(final)
    paths = [final / file for file in names]
    return paths if name == "images" or len(paths) > 1 else paths[0]


def _contents(name: str, value: Any) -> Iterator[tuple[str, bytes]]:
    if name in inspection.TABLES:
        yield f"{name}.csv", _csv(value, name)
        return
    labels, width = inspection.labels_of(value) if len(value) > 1 else [], len(str(len(value)))
    done = Counter[str]()  # Each hemisphere is numbered by itself, so that the two pair up.
    for i, item in enumerate(value):
        image = _loaded(item.image)
        side = f"_hemi-{item.side}" if item.side else _hemisphere(image)
        stem = labels[i] if labels else f"{name}-{done[side]:0{width}}"
        stem = stem + side * (side not in stem) if len(value) > 1 else name
        done[side] += 1
        suffix, content = _encoded(image, stem)
        yield stem + suffix, content


def _loaded(image: Any) -> Any:
    try:
        return nib.load(image) if inspection.is_path(image) else image
    except (OSError, ImageFileError) as error:
        raise InputError(f"{image} cannot be read as an image: {error}") from None


def _hemisphere(image: Any) -> str:
    holders = [image, *image.darrays] if isinstance(image, nib.GiftiImage) else []
    side = side_in(" ".join(x.meta.get("AnatomicalStructurePrimary", "") for x in holders))
    return side and f"_hemi-{side[0].upper()}"


def _encoded(image: Any, stem: str) -> tuple[str, bytes]:
    if isinstance(image, nib.GiftiImage):
        return ".gii", image.to_bytes()
    if isinstance(image, nib.Cifti2Image):
        return ".nii", image.to_bytes()
    if not isinstance(image, nib.spatialimages.SpatialImage) or image.affine is None:
        raise InputError(f"{stem} is neither a path nor a nibabel image with an affine.")
    # Saved with its header's type, a float image that came from an integer one would be rounded.
    data = image.get_fdata(caching="unchanged") if image.in_memory else image.dataobj
    values = np.asanyarray(data)
    if np.array_equal(values, rounded := values.astype(np.float32), equal_nan=True):
        values = rounded
    kind = nib.Nifti2Image if max(values.shape) > 32767 else nib.Nifti1Image
    header = image.header if type(image.header) is kind.header_class else None
    return ".nii", kind(values, image.affine, header, dtype=values.dtype).to_bytes()


def _csv(table: pd.DataFrame | np.ndarray, name: str) -> bytes:
    """Return a table as CSV, with its index if that has a name or holds more than row numbers."""
    is_bare, table = isinstance(table, np.ndarray), pd.DataFrame(table)
    if is_bare or (name not in inspection.OUTCOMES and isinstance(table.columns, pd.RangeIndex)):
        table = table.rename(columns=lambda i: f"x{i + 1}")
    is_in_columns = set(table.index.names) <= set(table.columns)
    keeps_index = name != "edges" and inspection.holds_labels(table.index) and not is_in_columns
    return table.to_csv(index=keeps_index, na_rep="NA", lineterminator="\n").encode()


def _numbered_levels(table: pd.DataFrame) -> list[str]:
    """Return the categorical columns that would be read back from a CSV as numbers."""
    kinds = {str(name): kind for name, kind in table.dtypes.items()}
    return [
        name
        for name, kind in kinds.items()
        if isinstance(kind, pd.CategoricalDtype)
        and pd.to_numeric(kind.categories.astype(str), errors="coerce").notna().any()
    ]


def _remove_unused(out: Path) -> None:
    """Remove the saved inputs that the record does not use; none, if it cannot be read."""
    if not (out / INPUTS).is_dir():
        return
    with suppress(InputError, OSError), claim(out) as results:
        record = results.record()
        used = repr((record.options, record.report)) if record else ""
        for folder in (out / INPUTS).iterdir():
            is_unused = SAVED_INPUTS.fullmatch(folder.name) and folder.name not in used
            if is_unused and stays_inside(out, f"{INPUTS}/{folder.name}"):
                remove_tree(folder)
