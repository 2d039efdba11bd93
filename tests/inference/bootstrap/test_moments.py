"""Checkpoints that hold only the moments of unpenalised refits."""

import numpy as np
import pytest
from studies import contents, run, spy

from gfmr_cli import GFMR, Graph, bootstrap
from gfmr_cli.inference.bootstrap import moments
from gfmr_cli.model.estimators.refitting import TotalVariationRefitter

CHECKPOINT = "checkpoints/bootstrap.ckpt"
ADAPTIVE = "--method", "adaptive", "--no-report"


@pytest.fixture
def summarised(monkeypatch):
    """Call it to have studies of any size keep only the moments."""
    return lambda: monkeypatch.setattr(moments, "MOST_KEPT_WHOLE", 0)


def limits(fitted):
    return {x: y for x, y in contents(fitted.folder).items() if "stat-ci" in x.name}


@pytest.mark.parametrize("n_boot", [2, 50, 123])
@pytest.mark.parametrize("more", [{}, {"random": np.ones((40, 1)), "groups": np.arange(40) // 2}])
def test_the_intervals_are_those_of_the_whole_replicates(n_boot, more, summarised):
    """Resamples often lose the rare category, and more often where values are missing."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=40), np.isin(np.arange(40), [0, 2, 4])])
    Y = rng.normal(size=(40, 30)) + 1e3 * X[:, :1]
    Y[:3, :10] = np.nan
    model = GFMR(Graph.chain(30), method="ols", min_coverage=0.5, threads=1)
    whole = bootstrap(model, X, Y, n_boot, **more)
    summarised()
    found = bootstrap(model, X, Y, n_boot, **more)
    np.testing.assert_allclose(found.se, whole.se, rtol=1e-3)
    np.testing.assert_allclose(found.lower, whole.lower, atol=1e-3)
    assert found.n_lost.tolist() == whole.n_lost.tolist()
    assert n_boot < 100 or found.n_lost[1] > 0


def test_they_take_under_a_tenth_of_the_disk(study, summarised):
    whole = study.fit(*ADAPTIVE, lam="auto", command="bootstrap")
    summarised()
    small = study.fit(*ADAPTIVE, lam="auto", command="bootstrap")
    sizes = [(x.folder / CHECKPOINT).stat().st_size for x in (small, whole)]
    assert sizes[0] < sizes[1] / 10
    np.testing.assert_allclose(small.map("age", "se"), whole.map("age", "se"), rtol=1e-5)


def test_a_run_is_extended_shortened_and_resumed_with_the_same_bits(study, summarised, monkeypatch):
    summarised()
    direct = {n: limits(study.fit("--n-boot", n, command="bootstrap")) for n in (70, 160)}
    fitted = study.fit("--n-boot", 120, command="bootstrap")
    refits = spy(monkeypatch, TotalVariationRefitter, "_refit")
    longer = run(fitted.folder, "--n-boot", 160, command="bootstrap")
    assert "resuming after the 100" in longer.said and len(refits) == 60
    assert limits(longer) == direct[160]
    assert limits(run(fitted.folder, "--n-boot", 70, command="bootstrap")) == direct[70]
    assert len(refits) == 60 + 20
    file = fitted.folder / CHECKPOINT
    file.write_bytes(file.read_bytes()[:-7])
    assert limits(run(fitted.folder, "--n-boot", 160, command="bootstrap")) == direct[160]
    assert "--seed was 0" in run(fitted.folder, "--seed", 1, command="bootstrap", status=2).said


def test_a_later_contrast_gets_its_interval(study, summarised):
    summarised()
    given = "--n-boot", 60, "--contrast", "both=age + sexM"
    fitted = study.fit(*given[:2], command="bootstrap")
    added = run(fitted.folder, *given, command="bootstrap")
    assert limits(added) == limits(study.fit(*given, command="bootstrap"))


def test_stored_replicates_are_kept_and_extended(study, summarised, monkeypatch):
    fitted = study.fit("--n-boot", 60, command="bootstrap")
    before = (fitted.folder / CHECKPOINT).read_bytes()
    summarised()
    refits = spy(monkeypatch, TotalVariationRefitter, "_refit")
    run(fitted.folder, "--n-boot", 65, command="bootstrap")
    assert len(refits) == 5 and (fitted.folder / CHECKPOINT).read_bytes().startswith(before)
