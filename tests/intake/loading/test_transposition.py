"""Tables with a column for each subject."""

import numpy as np
import pandas as pd
import pytest
from studies import run

from gfmr_cli.intake.loading import outcomes

N, RNG = 12, np.random.default_rng(0)
AGE, Y = RNG.uniform(20, 80, N).round(1), RNG.normal(size=(N, 20)).round(3)
SLOPES = np.polyfit(AGE, Y, 1)[0]
BIDS, SERIAL = [f"sub-{i + 1:02}" for i in range(N)], list(range(1, N + 1))
NAMES = ["elmo.2012", "bert", "ernie", "oscar", "zoe", "abby", "rosita", "grover", "telly"]
NAMES += ["count", "kermit", "cookie"]
NUMBERS = [1001 + i * i for i in range(N)]
ORDER = RNG.permutation(N)


@pytest.fixture
def fit(tmp_path):
    def fit(frame, ids, *arguments, option="--curves", **how):
        file, covariates = tmp_path / "fa.txt", tmp_path / "cov.csv"
        frame.to_csv(file, sep=" ", index=bool(frame.index.name), na_rep="NaN")
        pd.DataFrame({"age": AGE} | ({"subject": ids} if ids else {})).to_csv(
            covariates, index=False
        )
        given = option, file, "--covariates", covariates, "--lam", 0, "--threads", 1
        return run(tmp_path / "out", *given, *arguments, **how)

    return fit


def by_column(header, size=20, index=None):
    return pd.DataFrame(Y[ORDER, :size].T, index, np.array(header)[ORDER])


@pytest.mark.parametrize("size", [N, 20], ids=["square", "long"])
@pytest.mark.parametrize(
    "header, ids",
    [
        (BIDS, BIDS),
        (BIDS, SERIAL),
        (NAMES, NAMES),
        (SERIAL, SERIAL),
        (NUMBERS, NUMBERS),
        ([f"X{x}" for x in NUMBERS], NUMBERS),
        ([f"FA_{x}.nii" for x in BIDS], BIDS),
    ],
)
def test_columns_are_paired_by_id(fit, header, ids, size):
    fitted = fit(by_column(header, size), ids)
    np.testing.assert_allclose(fitted.curves().age, SLOPES[:size], atol=1e-6)
    assert "a column for each subject" in fitted.notices and len(fitted.record["notices"]) == 1


@pytest.mark.parametrize("header", [BIDS, SERIAL])
def test_a_first_column_gives_the_positions_or_the_regions(fit, header):
    fitted = fit(by_column(header, N, pd.RangeIndex(N, name="node")), SERIAL)
    assert fitted.curves().position.tolist() == list(range(N))
    np.testing.assert_allclose(fitted.curves().age, SLOPES[:N], atol=1e-6)
    names = pd.Index(["lh_cuneus_area", "lh_insula_area", "lh_lingual_area"], name="lh.aparc.area")
    out = fit(by_column(header, 3, names), SERIAL, "--force", option="--regions").folder
    tested = run(out, "--n-perm", 19, command="permute")
    assert tested.curves().region.tolist() == names.tolist()
    np.testing.assert_allclose(tested.curves().age, SLOPES[:3], atol=1e-6)


def test_doubt_is_refused_and_never_paired_in_silence(fit):
    for size in N, 20:
        numbered = pd.DataFrame(Y[:, :size].T, columns=SERIAL)
        assert "a column for each subject" in fit(numbered, SERIAL, status=2).said
    assert "sub-99" in fit(by_column(["sub-99", *BIDS[1:]], N), BIDS, status=2).said
    assert "by order" in fit(by_column(BIDS, N), None).notices


@pytest.mark.parametrize("ids", [BIDS, SERIAL, NUMBERS])
@pytest.mark.parametrize("header", [SERIAL, [f"t{i}" for i in SERIAL]])
def test_a_square_table_with_a_row_for_each_subject_is_left_alone(fit, ids, header):
    fitted = fit(pd.DataFrame(Y[:, :N], pd.Index(ids, name="subject"), header).iloc[ORDER], ids)
    np.testing.assert_allclose(fitted.curves().age, SLOPES[:N], atol=1e-6)
    assert not fitted.notices


def test_the_corner_may_name_the_subjects(fit):
    corner = pd.Index([f"t{i}" for i in range(N)], name="subject")
    fitted = fit(by_column(NAMES, N, corner), NAMES)
    np.testing.assert_allclose(fitted.curves().age, SLOPES[:N], atol=1e-6)


def test_counts_without_a_header_are_not_taken_for_ids(fit):
    counts = np.random.default_rng(1).integers(15, size=(N, 60))
    fitted = fit(pd.DataFrame(counts[1:], columns=counts[0]), SERIAL)
    np.testing.assert_allclose(fitted.curves().age, np.polyfit(AGE, counts, 1)[0], atol=1e-6)


def test_a_stored_fit_keeps_its_reading(fit, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(outcomes, "with_a_row_per_scan", lambda wide, *rest: wide)
        before = fit(pd.DataFrame(Y[:, :N].T, columns=BIDS), BIDS)
    maps = before.curves()
    resumed = run(before.folder, "--n-perm", 19, command="permute")
    assert resumed.curves().equals(maps) and "this run does the same" in resumed.said
