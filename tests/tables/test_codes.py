"""Missing values in disguise, and levels that are spelled in several ways."""

import numpy as np
import pytest

from gfmr_cli.tables.codes import codes_among_levels, codes_among_numbers
from gfmr_cli.tables.levels import likely_typos

SCORES = {
    "age": lambda rng, n: rng.uniform(20, 70, n).round(1),
    "iq": lambda rng, n: rng.normal(100, 15, n).round(),
    "symptoms": lambda rng, n: rng.integers(0, 28, n),
    "scale": lambda rng, n: rng.integers(1, 6, n),
    "yes or no": lambda rng, n: np.arange(n) % 2,
}
CLEAN = SCORES | {
    "old age": lambda rng, n: np.minimum(rng.normal(85, 8, n).round(), 99),
    "z": lambda rng, n: rng.normal(size=n).round(1),
    "change": lambda rng, n: rng.normal(0, 3, n).round(),
    "effect coded": lambda rng, n: np.arange(n) % 3 - 1,
    "laterality": lambda rng, n: rng.choice([-100, 60, 70, 80, 90, 100], n),
    "dose": lambda rng, n: rng.choice([0, 1, 10], n),
    "volume": lambda rng, n: rng.lognormal(3, 1, n).round(1),
}


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(
    "codes", [[-999], [777, 999], [-9, 9999], [-99.9], [-7, -3, -1], [-4], [32767]]
)
def test_codes_are_found(score, codes):
    for seed, n in enumerate([30, 100, 1000]):
        values = SCORES[score](np.random.default_rng(seed), n).astype(float)
        assert codes_among_numbers(np.r_[values, codes]) == codes


@pytest.mark.parametrize("kind, codes", [("scale", [-818, -121]), ("z", [-9])])
def test_codes_that_only_some_scales_show(kind, codes):
    assert (
        codes_among_numbers(np.r_[CLEAN[kind](np.random.default_rng(0), 40), codes] * 1.0) == codes
    )


@pytest.mark.parametrize("kind", CLEAN)
def test_ordinary_columns_have_no_codes(kind):
    draws = (CLEAN[kind](np.random.default_rng(seed), n) for seed in range(30) for n in (40, 400))
    assert not any(codes_among_numbers(values.astype(float)) for values in draws)


@pytest.mark.parametrize(
    "levels, codes",
    [
        (["left", "right", "-999", "99"], ["-999", "99"]),
        (["a", "b", "#REF!", "#WERT!", "Err:502", "#1"], ["#REF!", "#WERT!", "Err:502"]),
        (["F", "M", "?", "Unknown"], ["?", "Unknown"]),
        (["F", "M", "9"], ["9"]),
        (["+", "-"], []),
        (["none", "1", "2", "3+"], []),
    ],
)
def test_codes_among_words(levels, codes):
    assert codes_among_levels(levels) == codes


@pytest.mark.parametrize(
    "cells, formula",
    [
        ([-999.0, -999.0, *range(10, 20)], "x"),
        ([-999, -999, *[1, 2] * 5], "C(x)"),
        ([-999, -999, *"ab" * 5], "x"),
        (["#DIV/0!", "#DIV/0!", *"ab" * 5], "x"),
    ],
)
def test_a_code_is_noticed_and_the_advice_works(study, cells, formula):
    study.write_table(study.table.assign(x=cells))
    options = "--formula", f"age + sex + {formula}"
    notices = study.fit(*options).notices
    assert "for sub-01, sub-02" in notices
    advice = notices.partition("--na-values ")[2].strip("'.")
    assert "'x' is missing for 2" in study.refusal(*options, "--na-values", advice)
    fitted = study.fit(*options, "--na-values", advice, "--drop-missing")
    x = np.unique(cells[2:], return_inverse=True)[1]
    expected = study.ols(slice(2, None), np.column_stack([study.X, np.r_[0, 0, x]]))[1]
    np.testing.assert_allclose(fitted.map("age"), expected, atol=1e-5)


@pytest.mark.parametrize("cell", ["89+", ">90", ">=90", "90 or older"])
def test_a_top_coded_number_is_refused_and_the_advice_works(study, cell):
    study.write_table(study.table.assign(age=[cell, cell, *study.table.age[2:]]))
    said = study.refusal()
    assert f"'{cell}' for sub-01 (line 2); 2 cells in all" in said and "A limit such as" in said
    advice = said.partition("--na-values ")[2].partition(" --drop-missing")[0].strip("'")
    study.check(study.fit("--na-values", advice, "--drop-missing"), slice(2, None))


@pytest.mark.parametrize("toml", ['["age=777", "x,3"]', '{age = [777], sex = "X"}', '[777, "x"]'])
def test_na_values_hold_for_their_column_and_never_for_an_id(study, toml):
    study.table.loc[0, "age"], study.table.loc[1, "sex"] = 777, "x"
    study.write_table(study.table.assign(participant_id=range(1, 13)))
    (study.folder / "c.toml").write_text(f"na-values = {toml}\ndrop-missing = true")
    study.check(study.fit("--config", study.folder / "c.toml"), slice(2, None))
    said = study.refusal("--na-values", "age=777", "--na-values", "sex=777")
    assert "'age' is missing" in said and "'sex'" not in said
    assert "Did you mean 'age'" in study.refusal("--na-values", "agee=777")


@pytest.mark.parametrize("form", ["Ｍ", "M\u00ad", "\u2060m\u00a0"])
def test_a_level_in_another_unicode_form_is_that_level(study, form):
    study.table.loc[1, "sex"] = form
    study.write_table(study.table)
    assert study.check(study.fit()).labels[2:] == ["sexM"]


@pytest.mark.parametrize(
    "rare, usual, is_typo",
    [
        *(
            (x, "control", True)
            for x in ("control.", "contol", "cotnrol", "controls", "сontrol", "C")
        ),
        ("non smoker", "non-smoker", True),
        ("Zurich", "Zürich", True),
        ("male", "female", False),
        ("site3", "site2", False),
        ("siteB", "siteA", False),
        ("EMCI", "LMCI", False),
        ("A-", "A+", False),
        ("bipolar II", "bipolar I", False),
        ("atypical", "typical", False),
        ("1.5T", "15T", False),
        ("20-25", "25-30", False),
    ],
)
def test_likely_typos(rare, usual, is_typo):
    assert list(likely_typos({usual: 20, rare: 1})) == [(rare, usual)] * is_typo


def test_a_typo_stays_a_level_and_is_noticed(study):
    study.write_table(study.table.assign(dx=["pateint", *["patient"] * 5, *["control"] * 6]))
    fitted = study.fit()
    assert "'pateint' (for sub-01)" in fitted.notices and "dxPateint" in fitted.labels
