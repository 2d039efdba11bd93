"""An exponent of TFCE for the surfaces of a CIFTI file, and one for its subcortex."""

import io

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from studies import AFFINE, gfmr, run, sphere

from gfmr_cli import GFMR, Graph, InputError, permutation_test
from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation_tests import PreparedTest
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.enhanced import Combined, on_one_scale
from gfmr_cli.runtime.threads import Workers

VOXELS = np.ones((5, 4, 4), bool)


@pytest.fixture
def cifti(study):
    study.Y = study.Y.reshape(12, 120)
    axis = BrainModelAxis.from_surface(np.arange(40), 40, "cortex_left")
    axis += BrainModelAxis.from_mask(VOXELS, "thalamus_left", AFFINE)
    study.images = [study.folder / f"sub-{i + 1:02}.dscalar.nii" for i in range(12)]
    for file, y in zip(study.images, study.Y, strict=True):
        nib.Cifti2Image(y[None], (ScalarAxis(["map"]), axis)).to_filename(file)
    study.edges = sphere(mesh := study.folder / "a.L.surf.gii", 40)
    study.options = "--mesh", mesh, "--term", "age", "--n-perm", 99, "--statistic"
    return study


def values(fitted, stat):
    return nib.load(fitted.folder / f"contrast-age_stat-{stat}_statmap.dscalar.nii").get_fdata()[0]


def test_each_part_is_tested_as_it_would_be_alone_with_its_fraction_of_alpha(cifti):
    fitted = cifti.fit(*cifti.options, "tfce", "--tfce-e", "1,0.5", command="permute")
    parts = [
        (Graph.from_edges(cifti.edges, 40), cifti.Y[:, :40], 1, 2 / 3),
        (Graph.grid(VOXELS), cifti.Y[:, 40:], 0.5, 1 / 3),
    ]
    observed, null = [], []
    for graph, Y, E, fraction in parts:
        model = GFMR(graph, lam=0)
        alone = permutation_test(model, cifti.X[:, 1:], Y, 0, 99, statistic="tfce", tfce_e=E)
        maxima = np.append(alone.null, np.abs(alone.statistic).max())
        observed.append(on_one_scale(0.9999 * np.abs(alone.statistic), maxima, fraction))
        null.append(on_one_scale(alone.null, maxima, fraction))
    p = (1 + (np.max(null, axis=0) >= np.concatenate(observed)[:, None]).sum(axis=1)) / 100
    np.testing.assert_allclose(10 ** -values(fitted, "logpfwe"), p, rtol=1e-4)
    assert p[:40].min() <= 0.05 and p[40:].min() <= 0.05 and not fitted.notices
    assert fitted.record["permutation"]["tests"]["age"]["tfce_e"] == [1, 0.5]


def test_a_run_with_two_exponents_is_extended_and_drawn(cifti):
    config = cifti.folder / "two.toml"
    config.write_text("tfce_e = [1, 0.5]")
    whole = cifti.fit(*cifti.options, "combined", "--config", config, command="permute")
    options = *cifti.options, "combined", "--tfce-e", "1,0.5", "--n-perm", 19
    fitted = cifti.fit(*options, command="permute")
    longer = run(fitted.folder, "--term", "age", "--n-perm", 99, command="permute")
    np.testing.assert_array_equal(values(longer, "logpfwe"), values(whole, "logpfwe"))
    gfmr("report", fitted.folder)
    assert "E = 1 on the surfaces and 0.5 in" in (fitted.folder / "report.html").read_text()
    said = run(fitted.folder, "--tfce-e", 1, command="permute", status=2).said
    assert "--tfce-e was [1.0, 0.5] and is now 1.0" in said


def test_the_run_that_tests_with_two_exponents_draws_its_report(cifti):
    options = *cifti.options, "tfce", "--tfce-e", "1,0.5", "--report"
    fitted = cifti.fit(*options, command="permute")
    assert "E = 1 on the surfaces and 0.5 in" in (fitted.folder / "report.html").read_text()


def test_one_large_exponent_gets_a_notice(cifti):
    assert (
        "--tfce-e 1,0.5"
        in cifti.fit(*cifti.options, "tfce", "--tfce-e", 1, command="permute").notices
    )
    assert not cifti.fit(*cifti.options, "tfce", command="permute").notices


def test_two_exponents_need_both_parts(study):
    options = "--statistic", "tfce", "--tfce-e"
    assert "dense CIFTI" in study.refusal(*options, "1,0.5", command="permute")
    assert "two such as 1,0.5" in study.refusal(*options, "1,1,1", command="permute")
    with pytest.raises(InputError, match="one number"):
        permutation_test(GFMR(Graph.chain(3)), study.X[:, 1], study.X, tfce_e=(1, 0.5))


@pytest.mark.usefixtures("fwe_only")
def test_the_level_holds_over_both_parts():
    """Binomial(200, 0.25) is 50 ± 6.1, and lies outside 24–79 with probability 4e-6.

    At twice the rate it exceeds 79 with probability 0.998.
    """
    graph = Graph.from_edges(np.vstack([Graph.chain(40).edges, 40 + Graph.grid(VOXELS).edges]), 120)
    statistic, rejected = Combined(0, 0.01, (1.0, 0.5), np.arange(120) >= 40), 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        Y = rng.normal(size=(16, 120)) + rng.normal(size=(16, 1))
        study = GFMR(graph, lam=0).study(rng.normal(size=16), Y, None, None, True)
        hypothesis = Hypothesis.of("x", study.basis, np.eye(2)[:1])
        runner, file = Runner(study, seed, Workers(1)), Checkpoint(io.BytesIO(), 3, {})
        test = PreparedTest.of(runner, hypothesis, Scheme("permute", False)).run(
            file, statistic, 19
        )
        rejected += test.p_fwe.min() <= 0.25
    assert 24 <= rejected <= 79
