import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from gfmr_cli.inference.families.terms import across_terms
from gfmr_cli.inference.statistics.base import fwe_p_values


def corrected(maxima, maps):
    """The first column of `maxima` is the observed study's."""
    nulls = list(maxima[:, 1:])
    return across_terms(list(map(fwe_p_values, maps, nulls)), nulls)


@given(st.integers(0, 10_000), st.integers(1, 5))
def test_it_is_the_min_p_method_by_its_definition(seed, n_terms):
    rng = np.random.default_rng(seed)
    maxima = rng.gumbel(size=(n_terms, 40)) * rng.uniform(1, 50, (n_terms, 1))
    own = rankdata(-maxima, "max", axis=1) / 40
    found = corrected(maxima, maxima[:, :1] - [0, 1, 1000])
    best = own[:, 0].argmin()
    assert found[best][0] == np.mean(own.min(axis=0) <= own[best, 0])
    for p, alone in zip(found, own[:, 0], strict=True):
        assert alone <= p[0] <= n_terms * alone + 1e-12 and (np.diff(p) >= 0).all()


def test_a_term_that_is_tested_twice_costs_nothing():
    maxima = np.random.default_rng(0).gumbel(size=200) + 2 * (np.arange(200) == 0)
    twice = corrected(np.array([maxima, np.exp(maxima)]), [maxima[:1], np.exp(maxima[:1])])
    assert twice[0] == twice[1] == fwe_p_values(maxima[:1], maxima[1:])


def test_it_holds_its_level():
    """Of 2,000 null studies, at most 100 ± 10 err. Without the correction over 250 would."""
    rng, errors = np.random.default_rng(0), 0
    for _ in range(2000):
        maxima = rng.normal(size=(4, 200)) + 0.7 * rng.normal(size=200)
        errors += np.min(corrected(maxima, maxima[:, :1])) <= 0.05
    assert 65 <= errors <= 130
