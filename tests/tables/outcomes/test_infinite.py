"""An infinite value is a missing one, with a notice, wherever it stands."""

import numpy as np
import pandas as pd
import pytest
from studies import run


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("beside", ["10", ""])
@pytest.mark.parametrize("cell", ["inf", "-Inf", "1e999"])
def test_infinity_is_missing_and_named(study, cell, beside, is_long):
    Y, file = study.Y.reshape(12, -1)[:, :4], study.folder / "curves.csv"
    cells = pd.DataFrame(Y, study.table.participant_id).astype(str)
    cells.iloc[2, 1], cells.iloc[2, 3] = cell, beside
    (cells.melt(ignore_index=False) if is_long else cells.add_prefix("t")).to_csv(file)
    given = "--curves", file, "--covariates", study.csv, "--lam", 0, "--min-coverage", 0.5
    given += ("--value", "value", "--position", "variable") * is_long
    fitted, rows = run(study.folder / "out", *given), np.arange(12) != 2
    expected = np.linalg.lstsq(study.X[rows], Y[rows, 1], None)[0][1]
    assert fitted.curves().age[1] == pytest.approx(expected, abs=1e-5)
    assert "treated as missing: 1 value" in fitted.notices and "sub-03" in fitted.notices
    if cell != "1e999":
        assert not run(study.folder / "declared", *given, f"--na-values={cell}").notices
