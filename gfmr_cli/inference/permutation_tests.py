"""A permutation test of one hypothesis, with FWE-corrected and FDR-adjusted p values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from gfmr_cli.inference.checkpoint import Checkpoint
from gfmr_cli.inference.effects.pointwise import Pointwise, pointwise
from gfmr_cli.inference.permutation.exchangeability import Scheme
from gfmr_cli.inference.permutation.fdr import false_discovery
from gfmr_cli.inference.permutation.hypothesis import Hypothesis
from gfmr_cli.inference.permutation.own_regressors import weighted_test
from gfmr_cli.inference.permutation.reduced_model import ReducedModel
from gfmr_cli.inference.permutation.scores import GroupScores
from gfmr_cli.inference.permutation.smith import Smith
from gfmr_cli.inference.runner import Runner
from gfmr_cli.inference.statistics.base import Evidence, Statistic
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.weighted.fit import WeightedFit
from gfmr_cli.model.replicator import Replicator
from gfmr_cli.model.study import Study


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
        The t or F of ordinary least squares, with any blocks in the model. With random effects,
        weights or confound images, it is that of the model at each node.
    members : mapping of str to ndarray
        For tfce, focal and combined, the FWE-corrected p values that each component statistic
        gives alone, by its name.
    weighted : bool
        Whether the test used weighted least squares, because of unequal variances.
    fdr_by_ranks : bool
        Whether `p_fdr` rests on permutation p values, and not on parametric ones alone.
    n_untested : int
        The nodes at which missing values leave too few signs to flip, so that they are not tested.
    estimate : ndarray of shape (M,) or None
        For a t test, the unpenalised estimate of the effect in the model that was tested.
    z : ndarray of shape (M,)
        The t or F as a normal deviate with the same p.
    logp : ndarray of shape (M,)
        −log10 of that uncorrected p, on the side that was tested.
    r, d : ndarray of shape (M,) or None
        For a t test, the partial correlation, and the estimate over the residual SD. The latter is
        Cohen's d if the term is a mean or a difference of levels.
    is_robust : bool
        Whether `z` and `logp` come from a sandwich variance, for groups or unequal variances.
    p_counted : ndarray of shape (M,) or None
        If the smallest of `p_fwe` come from the tail approximation, the p values without it.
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
    z: NDArray | None = None
    logp: NDArray | None = None
    r: NDArray | None = None
    d: NDArray | None = None
    is_robust: bool = False
    p_counted: NDArray | None = None


@dataclass(frozen=True, eq=False)
class PreparedTest:
    """A hypothesis on a study, ready to be shuffled."""

    runner: Runner  # of the fitted study
    hypothesis: Hypothesis
    smith: Smith
    shuffled: Study  # That study; or that of a mixed or weighted model's whitened residuals.

    @classmethod
    def of(
        cls,
        runner: Runner,
        hypothesis: Hypothesis,
        scheme: Scheme,
        reduced: ReducedModel | None = None,
    ) -> PreparedTest:
        study, threads = runner.study, runner.workers.threads
        runner.monitor.update(f"{runner.stage} (preparing)", 0, None)
        if isinstance(study.nodewise, MixedFit):
            scores = GroupScores.of(study, hypothesis, runner.workers)
            return cls(runner, hypothesis, scores.smith(scheme, threads), scores.study)
        if isinstance(study.nodewise, WeightedFit):
            return cls(runner, hypothesis, *weighted_test(study, hypothesis, scheme, threads))
        return cls(runner, hypothesis, Smith.of(study, hypothesis, scheme, threads, reduced), study)

    def on(self, study: Study) -> PreparedTest:
        """Return the test on other values of the same scans, with the same shuffles and weights."""
        hypothesis = self.hypothesis.in_basis(study.basis)
        reduced = ReducedModel.of(hypothesis, self.smith.reduced.whitener)
        return self.of(replace(self.runner, study=study), hypothesis, self.smith.scheme, reduced)

    def evidence(self, checkpoint: Checkpoint, statistic: Statistic, n_perm: int) -> Evidence:
        """Run `n_perm` shuffles, of which the checkpoint may hold some already."""
        runner = replace(self.runner, study=self.shuffled)

        def run_shuffles(replicator: Replicator) -> NDArray:
            runner.fill(checkpoint, replicator, n_perm)
            return checkpoint.read(n_perm, 0, statistic.width)

        return statistic.with_tail(statistic.test(runner, self.smith, run_shuffles))

    def pointwise(self) -> Pointwise:
        """Return what each node shows by itself."""
        return pointwise(
            self.runner.study, self.hypothesis, self.smith, self.runner.workers.threads
        )

    def run(self, checkpoint: Checkpoint, statistic: Statistic, n_perm: int) -> PermutationTest:
        """Return the `evidence`, with each node's own results and the FDR."""
        smith, own = self.smith, self.pointwise()
        runner = replace(self.runner, study=self.shuffled)
        p_fdr, by_ranks = false_discovery(runner, smith, own.ordinary)
        evidence = vars(self.evidence(checkpoint, statistic, n_perm))
        return PermutationTest(
            **{name: x for name, x in evidence.items() if name != "compared"},
            scheme=smith.scheme.kind,
            p_fdr=p_fdr,
            ordinary=own.ordinary,
            weighted=smith.scheme.weighted,
            fdr_by_ranks=by_ranks,
            n_untested=smith.local.n_untested if smith.local else 0,
            estimate=own.estimate,
            z=own.z,
            logp=own.logp,
            r=own.r,
            d=own.d,
            is_robust=own.is_robust,
        )
