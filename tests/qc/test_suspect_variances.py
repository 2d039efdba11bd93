import numpy as np
import pytest

from gfmr_cli.model.nodewise.weighted.least_squares import ScanValues
from gfmr_cli.qc.variances import suspect_name, suspect_values


def notice(effects, given):
    U = np.full((len(effects), 1), len(effects) ** -0.5)
    return suspect_values(ScanValues.of({"effect": effects, "variance": given}), U)


def draw(seed, scale, tau2=0.0, mean=0.0, n=15):
    rng = np.random.default_rng(seed)
    variances = np.exp(
        rng.normal(size=(n, 1)) + rng.normal(size=300) + 0.2 * rng.normal(size=(n, 300))
    )
    effects = mean + np.sqrt(variances + tau2) * rng.normal(size=variances.shape)
    return scale * effects, scale**2 * variances


@pytest.mark.parametrize("tau2", [0, 1, 100])
@pytest.mark.parametrize("n", [6, 15, 60])
def test_true_variances_get_no_notice(tau2, n):
    assert not any(notice(*draw(seed, 10.0 ** (seed - 5), tau2, 3, n)) for seed in range(10))


@pytest.mark.parametrize(
    "scale, words", [(0.01, "far less than"), (1, "power 2"), (100, "power 2")]
)
def test_standard_errors_are_noticed_in_any_units(scale, words):
    effects, variances = draw(0, scale, n=30)
    assert words in notice(effects, np.sqrt(variances)).replace("1.9", "2")


def test_t_maps_of_a_strong_effect_are_noticed():
    effects = 10 + np.random.default_rng(0).normal(size=(15, 100))
    assert "as t or z maps do" in notice(effects, effects / 0.9)


def test_names():
    assert "standard errors" in suspect_name(["a/sub-01_se.nii.gz"])
    assert "test statistics" in suspect_name(["spmT_0001.nii"]) and suspect_name(["tstat1.nii"])
    assert not suspect_name(["se/sub-01_ses-1.nii", "SD_sub-01_varcope1.nii", "base_1.nii"])
