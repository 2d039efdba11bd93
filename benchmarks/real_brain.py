"""A whole-brain study with real noise: pain21's maps, mixed at random, with effects planted.

Real noise has broad patterns and heavy tails, and its variance differs by place. All three slow the
solvers, and smoothed white noise has none of them.
"""

from __future__ import annotations

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from benchmarks.cases import Case

FEWEST_MAPS = 20  # that cover a voxel of the mask
N_MOVED, FARTHEST = 4, 12  # maps in a scan that are mirrored and shifted, and by how many voxels


def real_brain(scratch: Path, data: Path, n: int = 236, has_effects: bool = True) -> Case:
    """Write n scans of 2 mm. With effects, `group` has a focal one, and `age` a broad one.

    Mixtures of 21 maps would span only 21 dimensions, so each scan also has some moved maps.
    """
    case = Case(scratch / f"real{n}{'' if has_effects else 'null'}")
    if case.table.exists():
        return case
    case.folder.mkdir(parents=True, exist_ok=True)
    images = [nib.load(x) for x in sorted((data / "pain21/images").glob("contrast_*"))]
    maps = np.nan_to_num([x.get_fdata(dtype=np.float32) for x in images])
    mask = np.count_nonzero(maps, axis=0) >= FEWEST_MAPS
    maps /= maps[:, mask].std(axis=1)[:, None, None, None]
    mean, rng = maps.mean(axis=0), np.random.default_rng(n)
    table = pd.DataFrame({"age": rng.uniform(20, 70, n).round(1), "group": rng.integers(2, size=n)})
    table["score"] = rng.normal(size=n).round(3)
    if not has_effects:
        table = table.drop(columns="score")
    centres = np.argwhere(mask)[rng.choice(mask.sum(), 3)]
    distances = np.linalg.norm(np.indices(mask.shape).T[..., None, :] - centres, axis=-1).T
    focal, broad = 0.6 * (distances.min(axis=0) < 5), 0.01 * mean
    for i, scan in enumerate(table.itertuples()):
        values = mean + np.tensordot(rng.normal(0, 0.15, len(maps)), maps - mean, 1)
        for moved in maps[rng.choice(len(maps), N_MOVED)] - mean:
            moved = np.flip(moved, np.flatnonzero(rng.integers(2, size=2)))
            shift = rng.integers(-FARTHEST, FARTHEST + 1, 3)
            values += rng.normal(0, 0.5) * np.roll(moved, shift, (0, 1, 2))
        if has_effects:
            values += scan.group * focal + (scan.age - 45) * broad
        image = nib.Nifti1Image((values * mask).astype(np.float32), images[0].affine)
        (case.folder / f"sub-{i:04}.nii.gz").write_bytes(igzip.compress(image.to_bytes(), 1))
    table.insert(0, "participant_id", [f"sub-{i:04}" for i in range(n)])
    table.to_csv(case.table, index=False)
    return case
