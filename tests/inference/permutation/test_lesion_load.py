"""Tests of lesion masks, beside their volume."""

import numpy as np
import pytest
from studies import lesions

from gfmr_cli import GFMR, Graph, permutation_test
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.lesion_load import load_strata

OLS = GFMR(Graph.chain(120), lam=0, threads=1)


@pytest.mark.parametrize("statistic", ["max", "tfce"])
@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_for_a_score_that_follows_the_volume_alone(statistic):
    """Binomial(150, 0.2) is 30 ± 4.9, and exceeds 48 with probability 2e-4.

    At twice the rate it does so with probability 0.97.
    """
    rejected = 0
    for seed in range(150):
        Y, volume, score = lesions(200, np.random.default_rng(seed))
        test = permutation_test(OLS, score, Y, 0, 9, seed, statistic=statistic, confounds=volume)
        rejected += test.p_fwe.min() <= 0.2
        assert test.scheme == "permute" and not test.weighted
    assert 10 <= rejected <= 48


def test_a_place_that_matters_is_found_beside_the_volume():
    Y, volume, score = lesions(300, np.random.default_rng(0))
    test = permutation_test(OLS, score + 8 * Y[:, 50], Y, 0, 99, confounds=volume)
    assert test.p_fwe[50] == 0.01 and (test.p_fwe[75:] > 0.05).all()


def test_strata_need_a_confound_that_predicts_the_load_and_stay_within_blocks():
    rng, site = np.random.default_rng(1), np.arange(100) % 3
    Y, volume, score = lesions(100, rng)

    def strata(confound):
        study = OLS.study(score, Y, confound, None, True)
        return load_strata(study, Hypothesis.of("x", study.basis, np.eye(3)[:1]).within(site))

    assert strata(rng.normal(size=100)) is None
    found = strata(volume)
    assert set(np.bincount(found)) == {6, 7}
    for one in range(3):
        order = np.lexsort((found[site == one], volume[site == one]))
        assert (np.diff(found[site == one][order]) >= 0).all()
        assert not np.isin(found[site == one], found[site != one]).any()
