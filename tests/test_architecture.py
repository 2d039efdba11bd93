"""The classes that docs/contributing/architecture.md shows, run through the commands."""

import re

import numpy as np
import pytest
from studies import ROOT

from gfmr_cli.inference.statistics import denoised
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.model import specification
from gfmr_cli.model.estimators import base
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.nodewise.base import LeastSquares


@pytest.fixture(scope="module")
def shown():
    text = (ROOT / "docs/contributing/architecture.md").read_text("utf-8")
    names = vars(denoised) | vars(base) | {"LeastSquares": LeastSquares}
    exec(re.search(r"```py\n(.*?)```", text, re.S)[1], names)
    return names


def test_its_node_model_and_its_estimator(shown, study, monkeypatch):
    monkeypatch.setattr(specification, "choose_node_model", lambda _: shown["LaterScansNoisier"]())
    monkeypatch.setitem(ESTIMATORS, "ols-tv", shown["Halved"])
    roots = np.arange(1, 13) ** -0.5
    weighted = np.tensordot(np.linalg.pinv(roots[:, None] * study.X) * roots, study.Y, 1)
    fitted = study.fit("--method", "ols-tv")
    np.testing.assert_allclose(fitted.map("age"), weighted[1] / 2, atol=1e-6)


def test_its_statistic(shown, study, monkeypatch):
    monkeypatch.setitem(STATISTICS, "focal", shown["MaxT"])
    monkeypatch.setitem(STATISTICS, "max-t", shown["MaxT"])
    study.write_table(study.table.assign(site=list("ab" * 6)))
    options = "--formula", "age + sex", "--term", "age", "--blocks", "site", "--n-perm", 39
    ours, expected = (
        study.fit(*options, "--statistic", x, command="permute").map("age", "logpfwe")
        for x in ("focal", "max")
    )
    assert np.array_equal(ours, expected) and expected.max() > 1.3
