"""Random terms, from files to the report."""

import re

import numpy as np
import pandas as pd
import pytest
from mixed_reference import Gls, Trial, covariance, reml
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, ScalarAxis
from studies import SHAPE, Fitted, contents, gfmr, gifti, run, save, sphere

import gfmr_cli

SLOPES = "arm * time + (time | id)"


class Files:
    def __init__(self, folder, M=12, **how):
        self.folder, self.runs = folder, 0
        self.trial = trial = Trial.draw(0, M=M, **{"effect": 2} | how)
        trial.Y = trial.Y.astype(np.float32).astype(float)
        visit = np.arange(len(trial.X)) - np.searchsorted(trial.subject, trial.subject) + 1
        self.table = pd.DataFrame(
            {
                "id": [f"sub-{x:02}" for x in trial.subject],
                "session": [f"ses-{x}" for x in visit],
                "arm": np.where(trial.X[:, 1], "treated", "placebo"),
                "time": trial.X[:, 2],
                "family": trial.subject // 2,
                "scanner": np.array(["A", "B"])[visit % 2],
                "age": (40 + trial.subject + trial.X[:, 2]).round(1),
            }
        )
        self.names = self.table.id + "_" + self.table.session
        self.table.sample(frac=1, random_state=0).to_csv(folder / "cov.csv", index=False)
        values = pd.DataFrame(trial.Y).add_prefix("point")
        self.table[["id", "session"]].join(values).to_csv(folder / "curves.csv", index=False)
        self.outcomes = ["--curves", folder / "curves.csv"]

    def run(self, formula, *options, out=None, **how):
        self.runs += 1
        inputs = *self.outcomes, "--covariates", self.folder / "cov.csv", "--formula", formula
        return run(out or self.folder / f"out{self.runs}", *inputs, *options, **how)


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


def test_the_maps_the_record_and_the_summary(files):
    fitted, expected = files.run(SLOPES, "--method", "ols"), files.trial.fit()
    for suffix, values in {"": "coef_", "_variance": "variance_", "_dof": "dof_"}.items():
        ours = fitted.curves(suffix)[["armTreatedTime", "armTreated", "time"]].T
        np.testing.assert_allclose(ours, getattr(expected, values), 1e-3)
    (a, b), (_, c) = Psi = expected.random_covariance_
    components = fitted.curves("_varcomp")[["idIntercept", "idTime", "residual"]].T
    np.testing.assert_allclose(components, [a, c, expected.residual_variance_], 1e-3, 1e-6)
    np.testing.assert_allclose(fitted.curves("_corr").idInterceptTime, b / (a * c) ** 0.5, 1e-3)
    shared = np.einsum("ia,abm,ib->m", files.trial.Z, Psi, files.trial.Z) / len(files.table)
    icc = gfmr_cli.load(fitted.folder).map("id", "icc").id
    np.testing.assert_allclose(icc, shared / (shared + expected.residual_variance_), 1e-3)
    np.testing.assert_array_equal(fitted.curves("_convergence").reml, expected.singular_)
    record, n = fitted.record, len(files.table)
    assert record["mixed"]["n_singular"] == expected.singular_.sum() > 0 and not fitted.notices
    assert (record["n_subjects"], record["n_distinct_subjects"], record["n_groups"]) == (n, 20, 20)
    assert f"Fitted {n} scans of 20 subjects" in fitted.said and "singular at" in fitted.said


@pytest.mark.parametrize("term", ["(time || id)", "(1 | id) + (0 + time | id)"])
def test_uncorrelated_slopes(files, term):
    fitted, trial = files.run(f"arm * time + {term}", "--lam", 0), files.trial
    best, _ = reml(trial.design, trial.Y[:, 5], lambda x: trial.V_at([x[0], 0, x[1]]), [[1, 1]])
    assert fitted.curves("_variance").time[5] == pytest.approx(best.variances[2], 1e-3)
    assert "coefficients_corr.csv" not in fitted.record["files"]


def test_nesting_may_be_written_or_found_and_the_outermost_factor_is_the_groups(files):
    written = files.run("time + (1 | family/id)", "--lam", 0)
    found = files.run("time + (1 | id)", "--confounds", "(1 | family)", "--lam", 0)
    np.testing.assert_allclose(written.curves("_dof"), found.curves("_dof"), 1e-3)
    assert "scans of 20 subjects in 10 groups (family)" in written.said
    icc = written.curves("_icc")
    assert (icc.family <= icc.familyId).all() and (icc.family < icc.familyId - 0.1).any()


def test_a_slope_may_name_the_inner_factor_by_itself(files):
    one = files.run("time + (1 | family/id) + (0 + time | id)", "--lam", 0)
    other = files.run("time + (1 | family) + (time || id)", "--lam", 0)
    np.testing.assert_allclose(one.curves("_variance"), other.curves("_variance"), 1e-3)


def test_random_terms_that_leave_out_the_subjects_get_a_notice(files):
    assert (
        "too small. To allow for the repeats, add (1 | id)"
        in files.run("time + (1 | family)").notices
    )
    notices = files.run("time + (1 | scanner)").notices
    assert "and so may the p values" in notices and "'scanner' has only 2 levels" in notices


def test_a_suggested_formula_is_safe_to_paste_into_a_shell(files):
    files.table.rename(columns={"age": "age (y)"}).to_csv(files.folder / "cov.csv", index=False)
    assert "--formula 'within(`age (y)`) + " in files.run("age (y)", "--lam", 0).notices


def test_within_and_between(files):
    fitted = files.run(
        "within(age) + between(age) + (1 | id)",
        "--lam",
        0,
        "--contrast",
        "gap=withinAge - betweenAge",
    )
    age, trial = files.table.age, files.trial
    means = age.groupby(files.table.id).transform("mean")
    X = np.column_stack([age - means, means, np.ones(len(age))])
    ratio = (parts := fitted.curves("_varcomp")).idIntercept[0] / parts.residual[0]
    own = Gls.of(X, trial.Y[:, 0], covariance([(trial.subject, X[:, 2:], np.array([[ratio]]))]))
    np.testing.assert_allclose(
        fitted.curves().loc[0, ["withinAge", "betweenAge"]], own.beta[:2], 1e-5
    )
    assert fitted.curves("_variance").gap[0] == pytest.approx(own.variances[:2].sum(), 1e-4)
    assert "per unit of change in age within a subject" in fitted.record["meanings"]["withinAge"]


@pytest.mark.parametrize("kind", ["volume", "stack", "surface", "cifti", "regions"])
def test_every_kind_of_outcome_with_missing_values(tmp_path, kind):
    files = Files(tmp_path, 120, missing=0.1)
    Y, mesh = files.trial.Y.astype(np.float32), tmp_path / "lh.surf.gii"
    sphere(mesh, 120)
    axes = ScalarAxis(["map"]), BrainModelAxis.from_surface(np.arange(120), 120, "cortex_left")
    for name, y in zip(files.names, Y, strict=True):
        save(tmp_path / f"{name}.nii.gz", y.reshape(SHAPE))
        gifti(tmp_path / f"{name}.shape.gii", (y,))
        Cifti2Image(y[None], axes).to_filename(tmp_path / f"{name}.dscalar.nii")
    if kind == "stack":
        files.table.to_csv(tmp_path / "cov.csv", index=False)
    files.outcomes = {
        "volume": ["--images", tmp_path / "sub*.nii.gz"],
        "stack": ["--images", save(tmp_path / "all.nii", Y.T.reshape(*SHAPE, -1))],
        "surface": ["--images", tmp_path / "*.shape.gii", "--mesh", mesh],
        "cifti": ["--images", tmp_path / "*.dscalar.nii", "--mesh", mesh],
        "regions": ["--regions", tmp_path / "curves.csv"],
    }[kind]
    options = "--min-coverage", 0.5, "--n-perm", 99, "--term", "armTreatedTime", "--report"
    fitted = files.run(SLOPES, *options, command="permute")
    stored, expected = fitted.stored, files.trial.fit()

    def read(stat, label="armTreatedTime"):
        return stored.space.read_map(fitted.folder, label, stat).ravel()

    np.testing.assert_allclose(read("variance"), expected.variance_[0], 1e-3)
    np.testing.assert_allclose(read("t"), read("unpenalised") / read("variance") ** 0.5, 1e-3, 1e-4)
    np.testing.assert_array_equal(read("convergence", "reml"), expected.singular_)
    assert np.mean(read("logpfwe")[:40] > 1.3) > 0.5 and fitted.record["converged"]
    assert "Thin lines join each subject" in (fitted.folder / "report.html").read_text()
    (fitted.folder / "fit.json").write_text("damaged")
    files.run("time", "--min-coverage", 0.5, "--lam", 0, "--force", out=fitted.folder)
    assert not [x for x in contents(fitted.folder) if re.search("icc|corr|varcomp|unpen", x.name)]


@pytest.mark.parametrize("command, option", [("bootstrap", "--n-boot"), ("permute", "--n-perm")])
def test_a_run_resumes_and_refuses_other_random_terms(files, command, option):
    whole = files.run(SLOPES, "--method", "ols", option, 90, command=command).folder
    out = files.run(SLOPES, "--method", "ols", option, 20, command=command).folder
    assert "resuming after the 20" in run(out, option, 90, command=command).said
    for file in whole.glob("coefficients*.csv"):
        np.testing.assert_allclose(pd.read_csv(out / file.name), pd.read_csv(file), 1e-5)
    for other in "arm * time", "arm * time + (1 | id)", "arm * time + (time || id)":
        refused = files.run(other, "--method", "ols", out=out, command=command, status=2)
        assert "the random terms have changed" in refused.said


def test_the_report_states_the_model_and_draws_the_fitted_trajectories(files):
    options = "--statistic", "combined", "--n-perm", 199, "--method", "adaptive", "--report"
    fitted = files.run(SLOPES, *options, command="permute")
    page = (fitted.folder / "report.html").read_text()
    assert "a random intercept and slope of time (correlated) for id (20 levels)" in page
    assert (
        "sign flips of the score contributions of each level of id" in page
        and "a mixed-model t map" not in page
    )
    name = "contrast-armTreatedTime_desc-significant_subjects.tsv"
    table, trial = pd.read_csv(fitted.folder / name, sep="\t"), files.trial
    best, _ = reml(trial.design, table.cluster_1.to_numpy(), trial.V_at, [[1, 0, 1]])
    np.testing.assert_allclose(table.fitted_1, trial.design @ best.beta, atol=1e-3)
    assert table["curve: arm"].equals(files.table.arm)
    before = contents(fitted.folder / "figures")
    (files.folder / "curves.csv").unlink()
    gfmr("report", fitted.folder)
    assert contents(fitted.folder / "figures") == before


def test_a_main_effect_is_drawn_for_each_arm_with_the_visits_in_their_order(files):
    formula = "arm * C(scanner, levels=['B', 'A']) + (1 | id)"
    fitted = files.run(formula, "--lam", 0, "--report")
    table = pd.read_csv(fitted.folder / "contrast-scannerA_subjects.tsv", sep="\t")
    assert set(table["time: scanner"]) == {"1. B", "2. A"}
    assert table["curve: arm"].equals(files.table.arm)


def test_names_for_the_numbered_sessions_raise_no_alarm(files):
    names = dict(
        zip(sorted(set(files.table.session)), ["pre", "post", "mid", "late", "end"], strict=True)
    )
    table = files.table.assign(visit=files.table.session.map(names))
    table.to_csv(files.folder / "cov.csv", index=False)
    assert not files.run("visit + (1 | id)", "--lam", 0).notices
    table.assign(visit=["post", *table.visit[1:]]).to_csv(files.folder / "cov.csv", index=False)
    assert "from these sessions" in files.run("visit + (1 | id)", "--lam", 0).notices


def test_numbered_levels_match_by_value(files):
    numbers = files.table.family.astype(str)
    numbers[[0, len(numbers) - 1]] = "0", "9.0"
    files.table.assign(family=numbers).to_csv(files.folder / "cov.csv", index=False)
    assert files.run("time + (1 | family/id)", "--lam", 0).record["n_groups"] == 10


def test_a_small_noisy_arm_gets_a_notice(files):
    files.table.assign(arm=files.trial.subject < 5).to_csv(files.folder / "cov.csv", index=False)
    test = "arm + time + (time | id)", "--lam", 0, "--n-perm", 19
    assert not files.run(*test, command="permute").notices
    curves, noise = pd.read_csv(files.folder / "curves.csv"), np.random.default_rng(0).normal
    curves.iloc[:, 2:] += noise(size=files.trial.Y.shape) * 8 * (files.trial.subject < 5)[:, None]
    curves.to_csv(files.folder / "curves.csv", index=False)
    assert "somewhat too small" in files.run(*test, command="permute").notices


def test_nodes_that_do_not_converge_are_named(files):
    curves = pd.read_csv(files.folder / "curves.csv").assign(point3=np.sin(files.trial.subject))
    curves.loc[curves.session != "ses-1", "point5"] = np.nan
    curves.to_csv(files.folder / "curves.csv", index=False)
    fitted = files.run("time + (1 | id)", "--min-coverage", 0.2, "--report")
    assert "REML did not converge at 2 points" in fitted.notices
    assert np.flatnonzero(fitted.curves("_convergence").reml == 2).tolist() == [3, 5]
    assert np.flatnonzero(fitted.curves("_icc").id.isna()).tolist() == [3, 5]
    assert "did not converge at 2 " in (fitted.folder / "report.html").read_text()


@pytest.mark.parametrize(
    "formula, options, advice",
    [
        ("arm + scanner", [], "arm + scanner + (1 | id)"),
        ("age", ["--groups", "family"], "within(age) + between(age) + (1 | family/id)"),
        ("time + age", [], "within(time) + between(time) + between(age) + (1 | id)"),
        ("0 + arm:age", [], "0 + arm:within(age) + arm:between(age) + (1 | id)"),
    ],
)
def test_without_a_random_term_a_notice_gives_a_formula_that_works(files, formula, options, advice):
    assert f'use --formula "{advice}"' in files.run(formula, *options, "--lam", 0).notices
    assert "no random term" not in files.run(advice, "--lam", 0).notices


@pytest.mark.parametrize(
    "options", [["arm"], ["time", "--groups", "none"], ["time", "--confounds", "C(id)"]]
)
def test_no_such_notice_where_nothing_is_pooled(files, options):
    assert "random term" not in files.run(*options, "--lam", 0).notices


@pytest.mark.parametrize(
    "options, message",
    [
        (["time + (1 | id) + (1 | scanner)"], '--confounds "C(scanner)"'),
        (["time + (arm | id)"], "'arm[T.treated]' never varies within a level of 'id'"),
        (["time + (1 | id/session)"], "No level of the grouping factor 'id:session' repeats"),
        (["time + (1 | arm)", "--where", "arm == 'placebo'"], "'arm' has only one level"),
        (["time + (time | id)", "--where", "time < 2"], "40 random effects"),
        (["time + (1 | id) + (time | id)"], "linearly dependent"),
        (["time + (1 | id/arm)"], "group the scans in the same way"),
        (["time + (1 | id)", "--confounds", "C(id)"], "but not as both"),
        (
            ["time + (1 | id)", "--groups", "none"],
            "Leave out either --groups none or the random term",
        ),
        (["time + (1 | family)", "--groups", "id"], "splits some levels of 'family'"),
        (["within(family) + (1 | id)"], "never varies within a subject"),
        (["within(time)", "--groups", "none"], "need subjects who have several scans"),
        (["time + (1 | id)", "--blocks", "scanner"], '--confounds "C(scanner)"'),
        (["time + (1 | id)", "--scheme", "permute"], "Use --scheme flip"),
    ],
)
def test_bad_models_are_refused_with_their_cause(files, options, message):
    refused = files.run(*options, command="permute", status=2)
    assert message in refused.said and not refused.folder.exists()


def test_a_clusters_sign_and_effect_agree_where_only_the_test_has_blocks(tmp_path):
    """The outcome rises with age within subjects, and falls with it between them."""
    files = Files(tmp_path, slope_sd=0, effect=0)
    curves = pd.read_csv(tmp_path / "curves.csv")
    curves.iloc[:, 2:] += (files.table.time - files.trial.subject).to_numpy()[:, None]
    curves.to_csv(tmp_path / "curves.csv", index=False)
    fitted = files.run("age", "--blocks", "id", "--n-perm", 99, "--report", command="permute")
    table = pd.read_csv(fitted.folder / "contrast-age_desc-significant_clusters.tsv", sep="\t")
    assert (fitted.curves().age < 0).all() and set(table.sign) == {"positive"}
    np.testing.assert_allclose(table[["effect", "mean_effect"]], 1, atol=0.35)
    assert "map and the test disagree on the sign" in (fitted.folder / "report.html").read_text()


def test_the_simulated_trial(tmp_path):
    gfmr("simulate", "trial", "--out", tmp_path, "-n", 50)
    truth = Fitted(tmp_path / "truth")
    fitted = run(tmp_path / "out", "--config", tmp_path / "fit.toml", "--method", "ols")
    assert not fitted.notices
    for label in fitted.labels:
        errors = (fitted.map(label) - truth.map(label))[fitted.mask]
        assert 0.9 < np.mean(errors**2) / fitted.map(label, "variance")[fitted.mask].mean() < 1.1
