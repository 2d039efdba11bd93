"""Packing small studies, and comparing what a store gives with what its files give."""

import nibabel as nib
import numpy as np
from studies import SHAPE, Study, contents, gfmr, save


def pack(study, *options, images=None, out="study.zarr", status=0):
    """Returns the store, or what was printed if it is to be refused."""
    images = study.images if images is None else images
    listed = ["--images", *images] if images else []
    said = gfmr("pack", *listed, "--out", study.folder / out, *options, status=status)
    return said if status else study.folder / out


def fit_from(store, study, *options, **how):
    files, study.images = study.images, [store]
    try:
        return study.fit(*options, **how)
    finally:
        study.images = files


def refusal_of(store, study, *options):
    return fit_from(store, study, *options, status=2).said


def assert_same(one, other, but=()):
    """Two results folders must have the same bytes, apart from the options in their records."""
    files = [contents(x.folder) for x in (one, other)]
    assert files[0].keys() == files[1].keys()
    differing = {x.name for x in files[0] if files[0][x] != files[1][x]}
    assert differing <= {"fit.json", "report.html", *but}
    records = [x.record for x in (one, other)]
    for record in records:
        for holder in record, record.get("bootstrap") or {}, record.get("permutation") or {}:
            holder.pop("options", None)
    assert "fit.json" in but or records[0] == records[1]
    assert records[0]["inputs"] == records[1]["inputs"]


def assert_close(one, other):
    """Their maps must agree up to the rounding of float32 sums that are taken in another order."""
    names = sorted(x.name for x in one.folder.glob("*.nii.gz"))
    assert names == sorted(x.name for x in other.folder.glob("*.nii.gz"))
    for name in names:
        ours, theirs = (nib.load(x.folder / name).get_fdata() for x in (one, other))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3, err_msg=name)
    assert one.record["inputs"] == other.record["inputs"]


def repeated_study(folder, n=36):
    """Three visits of each person, with variance maps, confound images and an atlas.

    `with_missing` holds copies of its images, some of which lack a slice.
    """
    study, rng, i = Study(folder, n), np.random.default_rng(2), np.arange(n)
    study.write_table(study.table.assign(person=i // 3, site=np.where(i // 3 % 2, "A", "B")))
    study.Y += rng.normal(size=(n // 3, *SHAPE)).astype(np.float32)[i // 3]
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    for scan, y in enumerate(study.Y):
        is_missing = (np.indices(SHAPE)[0] == scan % 3) & (scan % 5 == 0)
        save(folder / f"with_missing/sub-{scan + 1:02}.nii", np.where(is_missing, np.nan, y))
        for name in "variances", "grey":
            save(folder / f"{name}/sub-{scan + 1:02}.nii", rng.uniform(0.5, 1, SHAPE))
    save(folder / "atlas.nii", np.indices(SHAPE)[1].astype(np.uint8))
    for name in "imgs", "with_missing", "variances", "grey":
        pack(study, images=[folder / name / "*"], out=f"{name}.zarr")
    return study


def analyse(study, case, suffix, *options):
    """Run one of the `ANALYSES` on the files, if `suffix` is "/*", or on the stores: ".zarr"."""
    command, images, *words = ANALYSES[case].format(suffix).split()
    counts = {"bootstrap": ["--n-boot", 4], "permute": ["--n-perm", 19, "--term", "age"]}
    formula = [] if "--formula" in words else ["--formula", "age+sex"]
    words = [study.folder / x[1:] if x[0] == "@" else x for x in words]
    given = *formula, *words, *counts.get(command, ()), *options
    return fit_from(study.folder / (images + suffix), study, *given, command=command, lam=0.2)


_MIXED, _MISSING = "--formula age+sex+(1|person)", "with_missing --min-coverage 0.5"
_LAYERS = "--groups none --variances @variances{0} --image-confound @grey{0}"
ANALYSES = {
    "bootstrap": "bootstrap imgs --groups none",
    "band": "bootstrap imgs --groups person --interval simultaneous",
    "adaptive": "bootstrap imgs --groups none --method adaptive --lam auto",
    "combined": "permute imgs --groups none --statistic combined --blocks site --atlas @atlas.nii",
    "flips": "permute imgs --groups person",
    "missing values": f"permute {_MISSING} --groups none --statistic combined",
    "mixed fit": f"fit imgs {_MIXED}",
    "mixed bootstrap": f"bootstrap imgs {_MIXED} --method ols --lam 0",
    "mixed test": f"permute imgs {_MIXED} --statistic combined",
    "mixed, missing values": f"permute {_MISSING} {_MIXED} --variance-groups site",
    "weighted bootstrap": f"bootstrap {_MISSING} --groups none --variance-groups site",
    "weighted test": f"permute imgs {_LAYERS} --statistic combined",
}
