"""A simulated study as files that `gfmr fit` can read."""

import json
import math
from collections.abc import Sequence
from functools import singledispatch
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from numpy.random import Generator
from numpy.typing import NDArray

from gfmr_cli.errors import InputError, listing
from gfmr_cli.options import pick
from gfmr_cli.results.bounds import require_inside, writable_path
from gfmr_cli.results.folder import Files, claim
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.simulation import SCENARIOS, Simulation
from gfmr_cli.simulation.formats import (
    BRAIN_VOXEL_MM,
    FileFormat,
    ImageFormat,
    RegionFormat,
    TractFormat,
    WideCurveFormat,
)
from gfmr_cli.spaces.curve.curves import Curves, CurveSpace
from gfmr_cli.tables.writing import table_bytes

_MARK = "Synthetic data, made by"
_IMAGES, _CURVES = "images/sub-*_synthetic.nii.gz", "curves.csv"
_TRACTS, _REGIONS = "nodes_synthetic.csv", "thickness_synthetic.tsv"
_TEMPLATE = "template_synthetic.nii.gz"
# Every file that any scenario writes. `--force` removes these and no others.
_OWN = (
    *("README.md", "fit.toml", "covariates.csv", _CURVES, _TRACTS, _REGIONS, _TEMPLATE),
    *("truth/coefficients.csv", _IMAGES, "truth/contrast-*_statmap.nii.gz"),
)

Outcomes = tuple[dict[str, str], Files]  # the options that read the outcomes, and their files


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
    found = [file for pattern in _OWN for file in out.glob(pattern)]
    readme = out / "README.md"
    if found and not (readme.exists() and _MARK.encode() in readme.read_bytes()):
        raise InputError(f"gfmr did not write {listing(found)}.\nChoose another --out.")
    if found and not force:
        raise InputError(f"{out} already holds a simulation.\nAdd --force to replace it.")
    for name in _OWN:
        require_inside(out, name)
    for file in found:
        file.unlink()


def _files(study: Simulation, rng: Generator, command: str) -> Files:
    readme = (
        f"# Synthetic study\n\n{_MARK} `{command}`. No real person is in it.\n\n{study.about}\n\n"
        f"`truth/` holds {study.truth_is}. Fit it with `gfmr fit --config fit.toml`.\n"
    )
    yield "README.md", readme.encode()
    keys = _keys(study)
    columns = {**keys, **{name: values.tolist() for name, values in study.covariates.items()}}
    yield "covariates.csv", _table(columns)
    source, outcomes = _outcomes(study.format, study, rng)
    yield from outcomes
    options = {**source, "covariates": "covariates.csv", **study.options}
    yield "fit.toml", "".join(f"{key} = {json.dumps(x)}\n" for key, x in options.items()).encode()


def _keys(study: Simulation) -> dict[str, list[str]]:
    """Return the columns that identify each scan."""
    n = len(study.X)
    subjects = study.visits.subjects if study.visits else range(n)
    keys = {"participant_id": [f"sub-{i + 1:0{max(3, len(str(n)))}}" for i in subjects]}
    if study.visits:
        keys["session_id"] = [f"ses-{number}" for number in study.visits.sessions]
    return keys


def _table(columns: dict[str, list], delimiter: str = ",") -> bytes:
    return table_bytes(list(columns), zip(*columns.values(), strict=True), delimiter)


@singledispatch
def _outcomes(format: FileFormat, study: Simulation, rng: Generator) -> Outcomes:
    """Draw the scans, and store them and the truth in this format."""
    raise NotImplementedError(format)


@_outcomes.register
def _images(format: ImageFormat, study: Simulation, rng: Generator) -> Outcomes:
    def files() -> Files:
        for i, name in enumerate(map("_".join, zip(*_keys(study).values(), strict=True))):
            image = study.draw(rng, slice(i, i + 1)).reshape(study.shape)
            yield f"images/{name}{format.suffix}_synthetic.nii.gz", _nifti(image, format)
        for label, values in study.truth.items():
            name = f"truth/contrast-{label}_stat-{study.truth_stat}_statmap.nii.gz"
            yield name, _nifti(values, ImageFormat())

    if format.template is None:
        return {"images": _IMAGES}, files()
    template = _TEMPLATE, _nifti(format.template, ImageFormat())
    return {"images": _IMAGES, "background": _TEMPLATE}, chain(files(), [template])


@_outcomes.register
def _wide_curves(format: WideCurveFormat, study: Simulation, rng: Generator) -> Outcomes:
    points = {f"t{i + 1}": x for i, x in enumerate(study.draw(rng).round(5).T.tolist())}
    truth = _true_curves(study, np.arange(1.0, len(points) + 1))
    return {"curves": _CURVES}, [(_CURVES, _table(_keys(study) | points)), *truth]


@_outcomes.register
def _tracts(format: TractFormat, study: Simulation, rng: Generator) -> Outcomes:
    places = [(tract, point) for tract in format.tracts for point in range(study.shape[1])]
    rows = (
        (subject, *place, "" if math.isnan(value) else value)
        for subject, scan in zip(_keys(study)["participant_id"], study.draw(rng), strict=True)
        for place, value in zip(places, scan.round(4).tolist(), strict=True)
    )
    table = table_bytes(["subjectID", "tractID", "nodeID", "fa"], rows, ",")
    series, positions = zip(*places, strict=True)
    source = {"curves": _TRACTS, "value": "fa", "position": "nodeID", "series": "tractID"}
    return source, [(_TRACTS, table), *_true_curves(study, np.array(positions, float), series)]


@_outcomes.register
def _regions(format: RegionFormat, study: Simulation, rng: Generator) -> Outcomes:
    columns: dict[str, list] = {"lh.aparc.thickness": _keys(study)["participant_id"]}
    names = []
    for side, values in zip(("lh", "rh"), np.hsplit(study.draw(rng), 2), strict=True):
        own = [f"{side}_{region}_thickness" for region in format.regions]
        columns |= dict(zip(own, values.round(3).T.tolist(), strict=True))
        columns[f"{side}_MeanThickness_thickness"] = values.mean(axis=1).round(5).tolist()
        names += own
    columns["eTIV"] = rng.normal(1.5e6, 1.5e5, len(study.X)).round().tolist()
    truth = {"region": names} | {label: x.round(7).tolist() for label, x in study.truth.items()}
    files = [(_REGIONS, _table(columns, "\t")), ("truth/coefficients.csv", _table(truth))]
    return {"regions": _REGIONS}, files


def _true_curves(
    study: Simulation, positions: NDArray, series: Sequence[str] | None = None
) -> Files:
    axis = CurveSpace(pick(Curves, {}), positions, series)
    maps = dict(zip(study.truth, study.coefficients, strict=True))
    for name, content in axis.map_files(np.ones(axis.shape, bool), maps, "effect"):
        yield f"truth/{name}", content


def _nifti(values: NDArray, format: ImageFormat) -> bytes:
    affine = np.eye(4)
    if values.ndim == 3:
        affine[:3] *= BRAIN_VOXEL_MM
        affine[:3, 3] = -BRAIN_VOXEL_MM * (np.array(values.shape) - 1) / 2
    if np.issubdtype(format.dtype, np.integer):
        values = np.round(values * (1 / format.step))
    image = nib.Nifti1Image(values.astype(format.dtype), affine)
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(format.step, 0)
    return igzip.compress(image.to_bytes(), mtime=0)
