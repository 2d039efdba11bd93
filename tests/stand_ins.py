"""One small synthetic study, under every file name that the manual and --help show."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from studies import SHAPE, gifti, save, sphere

N, VERTICES = 36, 60  # The two hemispheres have as many nodes as a volume.


def write_stand_ins(folder):
    rng, i = np.random.default_rng(0), np.arange(N)
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{x + 1:02}" for x in i],
            "age": rng.uniform(20, 80, N).round(1),
            "sex": np.array(["F", "M"])[i % 2],
            "group": rng.permutation(np.array(["control", "patient"])[i % 2]),
            "site": rng.permutation(np.array(["A", "B", "C"])[i % 3]),
            "diagnosis": rng.permutation(np.array(["AD", "CN", "MCI"])[i % 3]),
            "iq": rng.normal(100, 15, N).round(),
            "memory": rng.normal(size=N).round(2),
            "family": i // 2,
        }
    )
    effect = np.outer((table.age - 50) / 30, np.arange(2 * VERTICES) < 40)
    Y = (10 + effect + rng.normal(size=effect.shape)).astype(np.float32)
    for write in _tables, _volumes, _surfaces, _curves, _regions, _designs:
        write(folder, table, Y)


def _tables(folder, table, Y):
    for name in "cov.csv", "subjects.csv":
        table.to_csv(folder / name, index=False)
    paths = table.assign(image="imgs/" + table.participant_id + ".nii.gz")
    paths.to_csv(folder / "with_paths.csv", index=False)
    table[["participant_id"]].assign(anxiety=table.iq % 7).to_csv(
        folder / "scores.csv", index=False
    )
    (folder / "bids").mkdir()
    table.to_csv(folder / "bids/participants.tsv", sep="\t", index=False)
    stroke = table.assign(age=["89+", *table.age[1:]], nihss=table.iq // 10)
    stroke.to_csv(folder / "participants.tsv", sep="\t", index=False)
    (folder / "study.toml").write_text('images = "imgs/*.nii.gz"\ncovariates = "cov.csv"\n')


def _volumes(folder, table, Y):
    volumes, rng = Y.reshape(N, *SHAPE), np.random.default_rng(1)
    for subject, volume in zip(table.participant_id, volumes, strict=True):
        for name in "imgs", "maps", "contrasts":
            save(folder / name / f"{subject}.nii.gz", volume)
        for name in "variances", "grey":
            save(folder / name / f"{subject}.nii.gz", rng.uniform(0.5, 1, SHAPE))
    save(folder / "all.nii.gz", np.moveaxis(volumes, 0, 3))
    save(folder / "T1.nii.gz", volumes.mean(axis=0))
    for name in "mask", "aal", "roi":
        save(folder / f"{name}.nii.gz", np.ones(SHAPE, np.uint8))
    (folder / "aal.txt").write_text("1 Everywhere\n")


def _surfaces(folder, table, Y):
    for name in "lh", "rh", "L.midthickness", "R.midthickness":
        sphere(folder / f"{name}.surf.gii", VERTICES)
    nib.freesurfer.write_geometry(folder / "lh.white", *nib.load(folder / "lh.surf.gii").agg_data())
    left, right = (
        BrainModelAxis.from_surface(np.arange(VERTICES), VERTICES, f"cortex_{side}")
        for side in ("left", "right")
    )
    for subject, y in zip(table.participant_id, Y, strict=True):
        gifti(folder / f"thickness/lh.{subject}.shape.gii", (y[:VERTICES],))
        gifti(folder / f"thickness/rh.{subject}.shape.gii", (y[VERTICES:],))
        save(folder / f"thickness/lh.{subject}.mgh", y[:VERTICES, None, None], kind=nib.MGHImage)
        image = Cifti2Image(y[None], (ScalarAxis(["map"]), left + right))
        image.to_filename(folder / f"maps/{subject}.dscalar.nii")


def _curves(folder, table, Y):
    wide = pd.DataFrame(Y[:, 20:60], table.participant_id)
    wide.add_prefix("minute").to_csv(folder / "activity.csv")
    wide.columns = pd.MultiIndex.from_product([["CST", "Arcuate"], range(20)])
    long = wide.rename_axis(columns=["tractID", "nodeID"]).melt(value_name="fa", ignore_index=False)
    long[3:].to_csv(folder / "nodes.csv")  # with missing values


def _regions(folder, table, Y):
    regions = "cuneus", "insula", "precentral"
    names = [f"{side}_{x}_thickness" for side in ("lh", "rh") for x in regions]
    pd.DataFrame(Y[:, 37:43], table.participant_id, names).to_csv(folder / "aparc.csv")


def _designs(folder, table, Y):
    np.savetxt(folder / "design.mat", np.column_stack([table.sex == "F", table.sex == "M"]))
    np.savetxt(folder / "design.con", [[1, -1]])
    np.savetxt(folder / "blocks.csv", table.site.factorize()[0] + 1)
    rows = (f"Input {x.participant_id} {x.sex} {x.age}" for x in table.itertuples())
    head = "GroupDescriptorFile 1", "Class F", "Class M", "Variables age"
    (folder / "study.fsgd").write_text("\n".join([*head, *rows]))
