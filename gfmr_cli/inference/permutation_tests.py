"""A permutation test of one hypothesis, with FWE-corrected and FDR-adjusted p values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.fdr import false_discovery, ols_statistic
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.scores import GroupScores
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.base import Statistic
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.replicator import Replicator


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The result of `permutation_test`.

    Attributes
    ----------
    p_fwe : ndarray of shape (M,)
        FWE-corrected p values, under the null hypothesis of no effect at any node.
    statistic : ndarray of shape (M,)
        The signed statistic that was tested. Unlike `ordinary`, its t may be robust or weighted.
    null : ndarray of shape (n_perm,)
        Its largest value in each shuffle.
    scheme : {"permute", "flip"}
        Whether the shuffles were permutations or sign flips.
    lam : float
        The λ with which the t maps were denoised.
    p_fdr : ndarray of shape (M,)
        Benjamini and Hochberg's FDR-adjusted p values.
    ordinary : ndarray of shape (M,)
        The t or F of ordinary least squares, with any blocks in the model. With random effects it
        is that of REML at each node.
    members : mapping of str to ndarray
        For tfce, focal and combined, the `p_fwe` that each member alone gives each node.
    weighted : bool
        Whether the test used weighted least squares, because of unequal variances.
    fdr_by_ranks : bool
        Whether `p_fdr` rests on permutation p values, and not on parametric ones alone.
    n_untested : int
        The nodes at which missing values leave too few signs to flip, so that they are not tested.
    estimate : ndarray of shape (M,) or None
        For a t test, the unpenalised estimate of the effect in the model that was tested.
    """

    p_fwe: NDArray
    statistic: NDArray
    null: NDArray
    scheme: str
    lam: float
    p_fdr: NDArray
    ordinary: NDArray
    members: Mapping[str, NDArray]
    weighted: bool
    fdr_by_ranks: bool
    n_untested: int = 0
    estimate: NDArray | None = None


def run_test(
    runner: Runner,
    checkpoint: Checkpoint,
    hypothesis: Hypothesis,
    scheme: Scheme,
    statistic: Statistic,
    n_perm: int,
) -> PermutationTest:
    """Test a hypothesis on `n_perm` shuffles, of which the checkpoint may hold some already."""

    def run_shuffles(replicator: Replicator) -> NDArray:
        runner.fill(checkpoint, replicator, n_perm)
        return checkpoint.read(n_perm, 0, statistic.width)

    study, threads = runner.study, runner.workers.threads
    runner.monitor.update(f"{runner.stage} (preparing)", 0, None)
    if isinstance(study.nodewise, MixedFit):
        scores = GroupScores.of(study, hypothesis, runner.workers)
        smith, t, estimate = scores.smith(scheme, threads), scores.wald, scores.estimate
        runner = replace(runner, study=scores.study)
    else:
        smith = Smith.of(study, hypothesis, scheme, threads)
        t, estimate = ols_statistic(study, hypothesis, threads), smith.estimate(study)
    p_fdr, by_ranks = false_discovery(runner, smith, t)
    return PermutationTest(
        **vars(statistic.test(runner, smith, run_shuffles)),
        scheme=scheme.kind,
        p_fdr=p_fdr,
        ordinary=t,
        weighted=scheme.weighted,
        fdr_by_ranks=by_ranks,
        n_untested=smith.local.n_untested if smith.local else 0,
        estimate=None if hypothesis.is_joint else hypothesis.size * estimate,
    )
