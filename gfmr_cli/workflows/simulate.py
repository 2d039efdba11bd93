"""A simulated study as files that `gfmr fit` can read."""

import json
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import pick
from gfmr_cli.results.bounds import require_inside, writable_path
from gfmr_cli.results.folder import claim
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.simulation import BRAIN_VOXEL_MM, SCENARIOS, Simulation
from gfmr_cli.spaces.curve.curves import Curves, CurveSpace
from gfmr_cli.tables.writing import table_bytes

_MARK = "Synthetic data, made by"
_OWN = ("README.md", "fit.toml", "covariates.csv", "curves.csv", "truth/coefficients.csv")
_OWN_MAPS = ("images/sub-*_synthetic.nii.gz", "truth/contrast-*_statmap.nii.gz")


def write_simulation(
    scenario: str, n: int, seed: int, out: Path, force: bool, monitor: Monitor = SILENT
) -> None:
    rng = np.random.default_rng(seed)
    study = SCENARIOS[scenario](n, rng)
    command = f"gfmr simulate {scenario} --n-subjects {n} --seed {seed}"
    with claim(out, monitor):
        _clear(out, force)
        for name, content in _files(study, rng, command):
            file = writable_path(out, name)
            file.unlink(missing_ok=True)  # A link would be written through.
            file.write_bytes(content)


def _clear(out: Path, force: bool) -> None:
    found = [file for pattern in (*_OWN, *_OWN_MAPS) for file in out.glob(pattern)]
    readme = out / "README.md"
    if found and not (readme.exists() and _MARK.encode() in readme.read_bytes()):
        raise InputError(f"gfmr did not write {listing(found)}.\nChoose another --out.")
    if found and not force:
        raise InputError(f"{out} already holds a simulation.\nGive --force to replace it.")
    for name in (*_OWN, *_OWN_MAPS):
        require_inside(out, name)
    for file in found:
        file.unlink()


def _files(study: Simulation, rng: Generator, command: str) -> Iterator[tuple[str, bytes]]:
    n, shape = len(study.X), next(iter(study.truth.values())).shape
    subjects = study.visits.subjects if study.visits else range(n)
    ids = [f"sub-{i + 1:0{max(3, len(str(n)))}}" for i in subjects]
    keys = {"participant_id": ids}
    if study.visits:
        keys["session_id"] = [f"ses-{number}" for number in study.visits.sessions]
    readme = (
        f"# Synthetic study\n\n{_MARK} `{command}`. No real person is in it.\n\n{study.about}\n\n"
        "`truth/` holds the true coefficients. Fit it with `gfmr fit --config fit.toml`.\n"
    )
    yield "README.md", readme.encode()
    rows = zip(
        *keys.values(), *(values.tolist() for values in study.covariates.values()), strict=True
    )
    yield "covariates.csv", table_bytes([*keys, *study.covariates], rows, ",")
    if len(shape) == 1:
        source = {"curves": "curves.csv"}
        header = ["participant_id", *(f"t{i + 1}" for i in range(shape[0]))]
        curves = zip(ids, *study.draw(rng).round(5).T.tolist(), strict=True)
        yield "curves.csv", table_bytes(header, curves, ",")
        axis = CurveSpace(pick(Curves, {}), np.arange(1.0, shape[0] + 1))
        for name, content in axis.map_files(np.ones(shape, bool), study.truth, "effect"):
            yield f"truth/{name}", content
    else:
        source = {"images": _OWN_MAPS[0]}
        for i, name in enumerate(map("_".join, zip(*keys.values(), strict=True))):
            image = study.draw(rng, slice(i, i + 1)).reshape(shape)
            yield f"images/{name}_synthetic.nii.gz", _nifti(image, compact=len(shape) == 3)
        for label, values in study.truth.items():
            yield f"truth/contrast-{label}_stat-effect_statmap.nii.gz", _nifti(values)
    options = {**source, "covariates": "covariates.csv", **study.options}
    yield "fit.toml", "".join(f"{key} = {json.dumps(x)}\n" for key, x in options.items()).encode()


def _nifti(values: NDArray, compact: bool = False) -> bytes:
    """`compact` stores thousandths as integers, which keeps the sample data small."""
    affine = np.eye(4)
    if values.ndim == 3:
        affine[:3] *= BRAIN_VOXEL_MM
        affine[:3, 3] = -BRAIN_VOXEL_MM * (np.array(values.shape) - 1) / 2
    stored = np.round(values * 1000).astype(np.int16) if compact else values.astype(np.float32)
    image = nib.Nifti1Image(stored, affine)
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(0.001 if compact else 1, 0)
    return igzip.compress(image.to_bytes(), mtime=0)
