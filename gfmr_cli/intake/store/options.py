"""The options of `gfmr pack`. Those that a fit also has mean the same here."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gfmr_cli.options import SPECS, Paths, path, section, specs_of


def _as_in_fit(name: str, help: str = "") -> Any:
    spec = SPECS[name]
    title = "Run" if spec.section == "Run" else "Input"
    return section(title, "pack")(spec.default, spec.kind, help or spec.help)


@dataclass(frozen=True)
class PackOptions:
    images: tuple[Path, ...] = _as_in_fit(
        "images", "One file per scan, a quoted glob, a .txt list of files, or one stack of scans."
    )
    covariates: Paths | None = _as_in_fit(
        "covariates", "A table with a column of the images' paths, in place of --images."
    )
    image_column: str | None = _as_in_fit("image_column")
    curves: Path | None = _as_in_fit("curves", "Not accepted: a table of curves needs no packing.")
    regions: Path | None = _as_in_fit(
        "regions", "Not accepted: a table of regions needs no packing."
    )
    encoding: str | None = _as_in_fit("encoding")
    mesh: Paths | None = _as_in_fit("mesh")
    mask: Paths | None = _as_in_fit(
        "mask",
        "Store only the nodes in this mask. Default: all but the background, so that nothing is "
        "lost.",
    )
    mask_threshold: float | None = _as_in_fit(
        "mask_threshold", "Store only the nodes where --mask is above X."
    )
    resample_mask: bool = _as_in_fit(
        "resample_mask", "Resample a --mask on another grid, by nearest neighbour."
    )
    volume: int | None = _as_in_fit("volume")
    downsample: int = _as_in_fit("downsample")
    zero_is_missing: bool = _as_in_fit("zero_is_missing")
    drop_missing: bool = _as_in_fit("drop_missing", "Leave out scans that lack one hemisphere.")

    out: Path = section("Run", "pack")(
        Path("study.zarr"), path("DIR"), "The store to make, finish or add to."
    )
    force: bool = _as_in_fit("force", "Discard the store in --out, and pack all the images again.")
    threads: int | None = _as_in_fit("threads")
    quiet: bool = _as_in_fit("quiet")


PACK_SPECS = specs_of(PackOptions)
