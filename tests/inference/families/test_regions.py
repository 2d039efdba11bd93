import io

import numpy as np
import pytest

from gfmr_cli import GFMR, Graph, permutation_test
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.families.regions import RegionMeans, study_within
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation_tests import PreparedTest
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.register import STATISTICS
from gfmr_cli.runtime.threads import Workers

N, M = 36, 40
SUBJECT = np.arange(N) // 2
MIXED = {"groups": SUBJECT, "random": np.ones((N, 1))}


def model(size):
    return GFMR(Graph.chain(size), lam=0, min_coverage=0.5, threads=1)


def prepared(x, Y, groups=None, random=None):
    study = model(M).study(x, Y, None, groups, True, False, random)
    hypothesis = Hypothesis.of("x", study.basis, np.eye(2)[:1])
    scheme = Scheme("permute" if groups is None else "flip", False)
    return study, PreparedTest.of(Runner(study, 0, Workers(1)), hypothesis, scheme)


@pytest.mark.parametrize("effects", [{}, MIXED], ids=["least squares", "mixed"])
@pytest.mark.parametrize("size", [1, 8])
def test_an_roi_is_tested_as_if_there_were_no_other_nodes(effects, size):
    rng, x = np.random.default_rng(0), SUBJECT % 2
    roi = (np.arange(M) >= 10) & (np.arange(M) < 10 + size)
    Y = 7 + rng.normal(size=(N, M)) + rng.normal(size=(N, M))[SUBJECT] + np.outer(x, 3 - 2 * roi)
    Y[:3, 12:30] = np.nan
    (study, whole), statistic = prepared(x, Y, **effects), STATISTICS["tfce"](None, 0, 0.5)
    within = whole.on(study_within(study, roi, Workers(1)))
    found = within.evidence(Checkpoint(io.BytesIO(), 1, {}), statistic, 99)
    alone = permutation_test(model(size), x, Y[:, roi], 0, 99, statistic="tfce", **effects)
    np.testing.assert_allclose(found.p_fwe, alone.p_fwe)
    np.testing.assert_allclose(found.statistic, alone.statistic, 1e-3)


def test_a_regions_mean_does_not_depend_on_which_nodes_a_scan_lacks():
    """Half of one group lacks the nodes whose level is high, which would lower a plain mean."""
    rng, x, regions = np.random.default_rng(0), np.arange(N) % 2, 1 + np.arange(M) // 20
    Y = 10.0 * (np.arange(M) < 10) + rng.normal(size=(N, M))
    complete = Y.reshape(N, 2, 20).mean(axis=2)
    Y[1::4, :10] = np.nan
    study, whole = prepared(x, Y)
    means = RegionMeans.of(study, regions, Workers(1))
    values = means.study.nodewise.observed(means.study.images.block(slice(2)), slice(2))
    np.testing.assert_allclose(values + means.study.sums.offset, complete, atol=0.6)
    own, p_fwe = means.test(whole, 99)
    assert p_fwe.min() > 0.05 and np.abs(own.estimate).max() < 0.2
