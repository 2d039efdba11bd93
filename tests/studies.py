"""Small studies on disk, and running the command on them."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from glob import glob
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from click.testing import CliRunner
from scipy.spatial import ConvexHull

from gfmr_cli.cli.main import main
from gfmr_cli.results.folder import ResultsFolder
from gfmr_cli.results.stored import StoredResults

ROOT = Path(__file__).parent.parent
AFFINE = np.array([[3.0, 0, 0, -9], [0, 3, 0, -6], [0, 0, 3, 12], [0, 0, 0, 1]])
SHAPE = (6, 5, 4)
_FIRST_IMAGES = {}  # the names and contents of a new study's files, by their number


def gfmr(*arguments, status=0):
    """Run the command in this process. Returns all that it printed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def as_shown(words):
    """Run a command of the manual. Returns what it printed.

    Globs are expanded as by a shell, except that of --image-confound, which is quoted.
    """
    pairs = zip(["", *words], words, strict=False)
    expanded = ((x != "--image-confound" and sorted(glob(word))) or [word] for x, word in pairs)
    return gfmr(*(match for matches in expanded for match in matches))


def command_line(*arguments):
    """Ctrl-C interrupts it, even if the tests were started with SIGINT ignored, as under nohup."""
    code = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('gfmr_cli', run_name='__main__')"
    )
    return [sys.executable, "-c", code, *map(str, arguments)]


def python(code, **environment):
    env = {**os.environ, **environment}
    return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)


def save(path, values, affine=AFFINE, kind=nib.Nifti1Image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(kind(values, affine), path)
    return Path(path)


def spy(monkeypatch, module, name):
    """A list that gains the arguments of each call to a function."""
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
    return calls


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


@dataclass
class Fitted:
    folder: Path
    said: str = ""

    @property
    def record(self):
        return json.loads((self.folder / "fit.json").read_text())

    @property
    def stored(self):
        return StoredResults(self.folder, ResultsFolder(self.folder).record())

    @property
    def labels(self):
        return [term["label"] for term in self.record["terms"]]

    @property
    def notices(self):
        """All of them, as one text. Each must have been printed too."""
        assert all(f"Note: {notice}" in self.said for notice in self.record["notices"])
        return "\n".join(self.record["notices"])

    @property
    def design(self):
        return pd.read_csv(self.folder / "design.tsv", sep="\t")

    @property
    def mask(self):
        return nib.load(self.folder / "mask.nii.gz").get_fdata() > 0

    def image(self, label, stat="effect"):
        return nib.load(self.folder / f"contrast-{label}_stat-{stat}_statmap.nii.gz")

    def map(self, label, stat="effect"):
        return self.image(label, stat).get_fdata()

    def curves(self, suffix=""):
        return pd.read_csv(self.folder / f"coefficients{suffix}.csv")


def run(out, *arguments, command="fit", status=0):
    return Fitted(out, gfmr(command, "--out", out, "--no-report", *arguments, status=status))


def by_recipe(name, data, folder, *options):
    for file in data.iterdir() if data else ():
        (folder / file.name).symlink_to(file)
    config = shutil.copy(ROOT / f"configs/{name}.toml", folder)
    out = folder / "out"
    return Fitted(out, gfmr("permute", "--config", config, "--out", out, "--n-perm", 199, *options))


class Study:
    """Twelve small images and their table. Tests change either, and compare with least squares."""

    def __init__(self, folder, n=12):
        rng = np.random.default_rng(1)
        self.folder, self.runs = folder, 0
        self.table = pd.DataFrame(
            {
                "participant_id": [f"sub-{i + 1:02}" for i in range(n)],
                "age": (rng.permutation(n) * 3.5 + 20.25),
                "sex": ["F", "M", "M"] * (n // 3),
            }
        )
        self.X = np.column_stack([np.ones(n), self.table.age, self.table.sex == "M"])
        truth = np.zeros((3, *SHAPE))
        truth[0], truth[1, :3], truth[2, :, :2] = 10, 0.1, 2
        noise = rng.normal(size=(n, *SHAPE))
        self.Y = (np.tensordot(self.X, truth, 1) + noise).astype(np.float32)
        self.csv = folder / "cov.csv"
        self.write_table(self.table)
        self._write_first_images()

    def _write_first_images(self):
        """They depend on their number alone, and copying is much quicker than encoding."""
        if not (files := _FIRST_IMAGES.get(len(self.Y))):
            self.write_images("imgs/sub-{:02}_gm.nii.gz")
            _FIRST_IMAGES[len(self.Y)] = {x.name: x.read_bytes() for x in self.images}
            return
        (self.folder / "imgs").mkdir(exist_ok=True)
        self.images = [self.folder / "imgs" / name for name in files]
        for image, content in zip(self.images, files.values(), strict=True):
            image.write_bytes(content)

    def write_table(self, table, **how):
        table.to_csv(self.csv, **{"index": False, **how})

    def write_images(self, pattern, kind=nib.Nifti1Image):
        names = [self.folder / pattern.format(i + 1) for i in range(len(self.Y))]
        self.images = [save(name, y, kind=kind) for name, y in zip(names, self.Y, strict=True)]

    def name_images(self, names):
        files = (self.folder / f"named/{name}.nii" for name in names)
        self.images = [save(file, y) for file, y in zip(files, self.Y, strict=True)]

    def fit(self, *arguments, lam=0, out=None, **how):
        self.runs += 1
        images = ["--images", *self.images] if self.images else []
        inputs = [*images, "--covariates", self.csv, "--lam", lam]
        return run(out or self.folder / f"out{self.runs}", *inputs, *arguments, **how)

    def refusal(self, *arguments, **how):
        fitted = self.fit(*arguments, status=2, **how)
        assert "out" in how or not fitted.folder.exists()
        return fitted.said

    def ols(self, rows=slice(None), X=None):
        X = (self.X if X is None else X)[rows]
        return np.tensordot(np.linalg.pinv(X), self.Y[rows], 1)

    def check(self, fitted, rows=slice(None), atol=1e-5):
        """The age map must be that of least squares on the rightly paired rows."""
        np.testing.assert_allclose(fitted.map("age"), self.ols(rows)[1] * fitted.mask, atol=atol)
        assert fitted.mask.mean() > 0.4
        return fitted


def gifti(path, *arrays, structure=None):
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    darrays = [nib.gifti.GiftiDataArray(*x) for x in arrays]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.GiftiImage(meta=meta, darrays=darrays), path)
    return path


def sphere(path, n_vertices, structure=None):
    """Writes a mesh, and returns its edges."""
    points = np.random.default_rng(n_vertices).normal(size=(n_vertices, 3)).astype(np.float32)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices.astype(np.int32)
    gifti(path, (points, "pointset"), (faces, "triangle"), structure=structure)
    return np.array(sorted({x for face in faces for x in itertools.combinations(sorted(face), 2)}))


def lesions(n, rng):
    """Return masks on a chain of 120 nodes, their volumes, and a score that follows those alone."""
    centres, radii = rng.normal(60, 18, (n, 1)), 1 + rng.exponential(8, (n, 1))
    Y = 1.0 * (np.abs(np.arange(120) - centres) < radii)
    volume = Y.sum(axis=1)
    return Y, volume, np.sqrt(volume) * (1 + rng.exponential(size=n))
