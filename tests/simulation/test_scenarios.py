"""The scenarios as arrays. `workflows/test_simulate.py` tests their files, and fits them."""

import numpy as np
import pytest

from gfmr_cli.cli import simulate
from gfmr_cli.simulation import SCENARIOS
from gfmr_cli.simulation.noise import SmoothNoise


def test_the_command_offers_and_describes_every_scenario():
    assert tuple(SCENARIOS) == simulate.SCENARIOS
    described = {line.split()[0] for line in simulate.simulate.help.splitlines() if line.strip()}
    assert set(SCENARIOS) <= described


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_smallest_study_has_a_design_of_full_rank(name):
    for seed in range(5):
        X = SCENARIOS[name](10, np.random.default_rng(seed)).X
        assert len(X) >= 10 and np.linalg.matrix_rank(X) == X.shape[1]


def test_smooth_noise_has_unit_variance_and_the_correlation_of_its_parts():
    noise = SmoothNoise(widths=(0, 2), shared=0.2, white=0.3)
    values = noise.draw(np.random.default_rng(0), np.arange(20_000), (2, 30))
    np.testing.assert_allclose(values.var(axis=0), 1, atol=0.05)
    neighbours = np.mean(values[:, 0, :-1] * values[:, 0, 1:])
    assert neighbours == pytest.approx(0.2 + 0.5 * np.exp(-1 / 16), abs=0.02)
    assert np.mean(values[:, 0] * values[:, 1]) == pytest.approx(0.2, abs=0.02)
