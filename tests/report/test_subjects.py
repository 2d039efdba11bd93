"""Each scan's mean value in the largest clusters: the tables, and the plot."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from planted import page_of
from studies import AFFINE, SHAPE, Study, contents, gfmr, run, save

from gfmr_cli.report.charts.chart import REPORT
from gfmr_cli.report.charts.scatter import scatter
from gfmr_cli.results.subjects import ClusterMeans


def values_of(fitted, label, which=""):
    return pd.read_csv(fitted.folder / f"contrast-{label}{which}_subjects.tsv", sep="\t")


@pytest.mark.filterwarnings("ignore:Mean of empty")
@pytest.mark.parametrize("kind", ["files", "stack", "missing"])
def test_each_scans_mean_is_in_the_row_of_its_covariate(tmp_path, kind):
    study, options = Study(tmp_path, 30), ["--where", "age > 25", "--n-perm", 39, "--report"]
    if kind == "missing":
        study.Y[3, :, :3] = study.Y[8, :4] = np.nan
        study.write_images("imgs/sub-{:02}_gm.nii.gz")
        options += ["--min-coverage", 0.5]
    if kind == "stack":
        study.images = [save(tmp_path / "all.nii.gz", np.moveaxis(study.Y, 0, 3))]
    else:
        study.write_table(study.table.sample(frac=1, random_state=0))
    fitted = study.fit(*options, command="permute")
    for which in "", "_desc-significant":
        table = values_of(fitted, "age", which)
        rows = [int(x.removeprefix("sub-")) - 1 for x in table.subject_id]
        assert sorted(rows) == np.flatnonzero(study.table.age > 25).tolist()
        np.testing.assert_array_equal(table.age, study.table.age[rows])
        numbers = fitted.map("age", f"clusters{which}")
        means = [
            np.nanmean(study.Y[rows][:, numbers == k + 1], 1) for k in range(int(numbers.max()))
        ]
        np.testing.assert_allclose(table.filter(like="cluster_").T, means[:8], rtol=1e-5)
    assert "a description, not a test: the clusters were chosen on the same data" in page_of(fitted)


def test_a_term_comes_with_the_covariates_that_it_is_made_of(study):
    study.write_table(study.table.assign(site=["=a", "b", "c", "d"] * 3))
    options = "--formula", "log(age) * sex + site", "--contrast", "mix=sexM + siteB", "--report"
    fitted = study.fit(*options, "--contrast", "apart=siteB - siteC")
    labels = [*fitted.labels[1:], "mix", "apart"]
    columns = [values_of(fitted, x).filter(regex="^(?!cluster_|subject_id)") for x in labels]
    assert [list(x) for x in columns] == [
        ["age"],
        ["sex"],
        *[["site"]] * 3,
        ["age", "sex"],
        ["mix"],
        ["site"],
    ]
    assert columns[2].site.tolist() == ["'=a", "b", "c", "d"] * 3
    assert columns[-2].mix.tolist() == (fitted.design.sexM + fitted.design.siteB).tolist()
    assert {f"figures/contrast-{x}_subjects.png" for x in labels} < set(fitted.record["files"])


def test_levels_stay_levels_and_the_caption_spells_out_those_that_do_not_fit(tmp_path):
    study, names = (
        Study(tmp_path, 30),
        ["Mild impairment, amnestic", "Mild impairment, not so", "对照"],
    )
    extra = {"site": [1, 2, 3, 7, 11, 40] * 5, "dx": np.repeat(names, 10), "iq": np.arange(30) % 7}
    study.write_table(study.table.assign(**extra))
    options = "--formula", "C(site) + dx + age * iq", "--f-test", "both=age,iq", "--n-perm", 39
    page = page_of(study.fit(*options, "--report", command="permute"))

    def caption(label):
        return page.partition(f'id="term-{label}"')[2].partition("for other terms.")[2][:200]

    assert caption("site7").startswith(" Horizontal lines mark the means. This")
    assert f"For dx, 1 is {names[0]}; 2 is {names[1]}; 3 is 对照." in caption(
        "dxMildImpairmentNotSo"
    )
    assert "explains it best" in caption("both") and "not shown" not in caption("ageIq")


def test_an_f_test_is_drawn_against_the_covariate_that_matters():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 40))
    covariates = [("x", x.tolist()), ("group", ["a", "b"] * 20)]
    for means, mark in (x + y, "Lines"), (np.arange(40) % 2 * 3 + y, "Horizontal lines"):
        values = ClusterMeans(covariates, means[:, None])
        caption, _ = scatter(values, ["Cluster 1"], "Mean", is_joint=True, style=REPORT)
        assert mark in caption


@pytest.mark.parametrize("sign", [1, -1])
def test_the_dots_are_where_the_values_are(study, sign):
    study.Y[:, :2, :2, :1] += sign * (study.table.age.to_numpy() ** 2)[:, None, None, None]
    study.write_images("imgs/sub-{:02}_gm.nii.gz")
    fitted = study.fit("--report", "--formula", "age", "--tails", 3.4)
    pixels = imread(fitted.folder / "figures/contrast-age_subjects.png")
    down, across = np.nonzero(pixels[..., 2] - pixels[..., 0] > 0.3)
    dots = pd.DataFrame({"x": across, "y": -down}).sort_values("x")
    dots = dots.groupby((dots.x.diff() > 5).cumsum()).mean()
    table = values_of(fitted, "age").sort_values("age")
    for drawn, true in (dots.x, table.age), (dots.y, table.cluster_1):
        slope, offset = np.polyfit(true, drawn, 1)
        assert slope > 0 and np.abs(offset + slope * true.to_numpy() - drawn).max() < 4


def test_curves_are_measured_as_they_were_fitted(study):
    counts = np.random.default_rng(0).poisson(np.exp(study.X[:, 1:2] / 10 * (np.arange(40) < 2)))
    pd.DataFrame(counts).add_prefix("t").to_csv(file := study.folder / "c.csv", index=False)
    options = "--covariates", study.csv, "--match", "order", "--transform", "log1p", "--lam", 0
    fitted = run(study.folder / "out", "--curves", file, *options, "--report")
    assert fitted.curves("_clusters").age.tolist() == [1, 1] + [0] * 38
    expected = np.log1p(counts[:, :2]).mean(axis=1)
    np.testing.assert_allclose(values_of(fitted, "age").cluster_1, expected, rtol=1e-6)


def test_a_later_report_reads_the_inputs_only_if_it_lacks_a_table(study):
    at_once = contents(study.fit("--report", out=study.folder / "out", lam=0.2).folder)
    fitted = study.fit("--force", out=study.folder / "out", lam=0.2)
    assert not list(fitted.folder.glob("*subjects*")) + list(fitted.folder.glob("*clusters*"))
    gfmr("report", fitted.folder)
    (fitted.folder / "contrast-age_subjects.tsv").write_text("spoilt\n")
    gfmr("report", fitted.folder)
    shutil.rmtree(study.folder / "imgs")
    gfmr("report", fitted.folder)
    assert all(
        x == at_once[name] for name, x in contents(fitted.folder).items() if name.suffix != ".json"
    )


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda x: save(x.images[4], x.Y[5]), "sub-05 has changed since the fit"),
        (
            lambda x: x.write_table(x.table.assign(age=x.table.age[::-1].values)),
            "study has changed",
        ),
        (lambda x: x.images[4].unlink(), "sub-05"),
        (lambda x: x.csv.unlink(), "cov.csv is gone"),
        (lambda x: x.images[4].write_bytes(x.images[4].read_bytes()[:-90]), "sub-05"),
    ],
)
def test_inputs_that_changed_since_the_fit_are_not_plotted(study, change, cause):
    fitted = study.fit(lam=0.2)
    change(study)
    gfmr("report", fitted.folder)
    assert cause in page_of(fitted).partition("that needs the fit's input files.")[2][:200]
    assert not [name for name in fitted.record["files"] if "subjects" in name]
    assert str(study.folder) not in page_of(fitted)


def test_a_mean_has_no_covariate_and_rows_without_ids_name_their_images(tmp_path):
    Y = np.random.default_rng(0).normal(size=(*SHAPE, 9)).astype(np.float32)
    nib.save(nib.Nifti1Image(Y, AFFINE), stack := tmp_path / "all.nii")
    fitted = run(tmp_path / "out", "--images", stack, "--formula", 1, "--lam", 0, "--report")
    table = values_of(fitted, "intercept")
    assert list(table)[1:3] == ["image", "cluster_1"] and table.image.equals(fitted.design.image)
    assert "figures/contrast-intercept_subjects.png" in fitted.record["files"]
