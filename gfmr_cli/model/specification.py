"""What is to be fitted, and the building of a study for it. The command and `GFMR` share both."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.errors import InputError
from gfmr_cli.graph import Graph
from gfmr_cli.model.dataset import ArrayDataset, Coverage, Dataset
from gfmr_cli.model.estimators.base import Estimator, Fit
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.lazy_arrays import Nodes, lazy_arrays
from gfmr_cli.model.nodewise.accumulator import Centring
from gfmr_cli.model.nodewise.available_cases.model import AvailableCases
from gfmr_cli.model.nodewise.base import EFFECT, LeastSquares, NodeModel, TwoPassModel
from gfmr_cli.model.nodewise.fit import NodeFit
from gfmr_cli.model.nodewise.mixed.model import MixedModel
from gfmr_cli.model.nodewise.second_pass import Layers, SecondPass, StoredNodes
from gfmr_cli.model.nodewise.sums import assign_folds
from gfmr_cli.model.nodewise.weighted.first_level import FirstLevelVariances
from gfmr_cli.model.nodewise.weighted.model import WeightedModel
from gfmr_cli.model.nodewise.weighted.variance_groups import VarianceGroups
from gfmr_cli.model.nodewise.weighted.weighting import Weighting
from gfmr_cli.model.study import Study
from gfmr_cli.options import DEFAULTS, OptionValues, pick
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.problem import SolverSettings


def choose_node_model(options: OptionValues) -> NodeModel:
    """Return the node model that the options ask for. `FitSpec.extended` may add to it."""
    min_coverage = options.get("min_coverage")
    return LeastSquares() if min_coverage is None else AvailableCases(min_coverage)


@dataclass(frozen=True, eq=False)
class Extensions:
    """What a study may add to least squares at each node."""

    random: RandomEffects | None = None
    variance_groups: NDArray | None = None  # n: numbered from 0
    has_variances: bool = False  # of the first level
    n_image_confounds: int = 0

    @property
    def has_own_designs(self) -> bool:
        """Whether every node has weights or confounds of its own."""
        return self.variance_groups is not None or self.has_variances or self.n_image_confounds > 0

    def node_model(self, first: NodeModel) -> NodeModel:
        """Return the model that adds these to the `first`. One that gfmr lacks is refused."""
        groups = None if self.variance_groups is None else VarianceGroups.of(self.variance_groups)
        if self.has_variances and groups:
            raise InputError(
                "--variances and --variance-groups cannot be combined: with --variances, gfmr "
                "estimates one between-scan variance (τ²) for all scans, and not one for each "
                "group.\n"
                "Leave one of them out."
            )
        if self.random and (self.has_variances or self.n_image_confounds):
            option = "--variances" if self.has_variances else "--image-confound"
            raise InputError(
                f"{option} cannot be combined with random effects.\nLeave the random terms out, "
                "and keep each subject's scans together with --groups."
            )
        if self.random:
            return MixedModel(first, self.random, groups)
        weighting = groups or (FirstLevelVariances() if self.has_variances else Weighting())
        return (
            WeightedModel(first, weighting, self.n_image_confounds)
            if self.has_own_designs
            else first
        )


@dataclass(frozen=True)
class FitSpec:
    """A node model, an estimator, and their settings."""

    node_model: NodeModel
    estimator: type[Estimator]
    lam: float | None  # None leaves it to cross-validation.
    settings: SolverSettings
    order: int
    seed: int  # of the folds

    @classmethod
    def of(cls, options: OptionValues) -> FitSpec:
        """Read the options of a fit. A combination that cannot work is refused."""
        node_model, settings = choose_node_model(options), pick(SolverSettings, options)
        given = None if options["lam"] == "auto" else float(options["lam"])
        estimator, lam = ESTIMATORS[options["method"]].resolve(given)
        spec = cls(node_model, estimator, lam, settings, options["order"], options["seed"])
        if node_model.takes_missing_values:
            spec._refuse_whole_images("missing values", "leave out --min-coverage")
        return spec

    def extended(self, extensions: Extensions) -> FitSpec:
        """Return the specification with these in its node model."""
        if extensions.has_own_designs:
            self._refuse_whole_images(
                "--variance-groups, --variances or --image-confound", "leave that option out"
            )
        return replace(self, node_model=extensions.node_model(self.node_model))

    def _refuse_whole_images(self, feature: str, remedy: str) -> None:
        if (needs_images := self.estimator.needs_images) or self.settings.solver == "admm":
            flag, value = ("method", self.estimator.name) if needs_images else ("solver", "admm")
            raise InputError(
                f"The {flag} {value} works on whole images, and so cannot be used with {feature}.\n"
                f"Choose another --{flag}, or {remedy}."
            )

    @property
    def n_folds(self) -> int:
        return self.estimator.n_folds if self.lam is None else 1

    def check(self, basis: Basis, groups: NDArray) -> None:
        """Refuse a design that the estimator cannot take, before any image is read."""
        self.estimator.check(basis, groups, self.order, self.settings)

    def fit(self, study: Study, workers: Workers, monitor: Monitor = SILENT) -> Fit:
        return self.estimator(study).fit(self.lam, self.settings, workers, monitor)


def build_study(
    dataset: Dataset,
    basis: Basis,
    groups: NDArray,
    spec: FitSpec,
    keep_images: bool,
    weights: NDArray | None = None,
    workers: Workers | None = None,
    monitor: Monitor = SILENT,
) -> Study:
    """Fit the node model, at the nodes that enough of the scans have. Each scan is read once.

    The last three arguments serve a model that has a `SecondPass`. The default `weights` are those
    of the design's own columns.
    """
    n, allowed, model = len(groups), dataset.allowed, spec.node_model
    folds = assign_folds(groups, spec.seed, spec.n_folds) if spec.lam is None else 0 * groups
    accumulator = model.accumulator(basis, folds, allowed, spec.estimator.needs_pools)
    counts = n - dataset.stream(accumulator, isinstance(model, TwoPassModel))
    is_covered = allowed & (counts >= max(model.min_coverage * n - 1e-9, 1))
    is_fittable = is_covered.copy()
    is_fittable[is_covered] = accumulator.fittable(np.flatnonzero(is_covered))
    nodes = dataset.select(Coverage(counts, accumulator.varies, is_covered, is_fittable))
    nodewise = accumulator.finish(nodes)
    if not np.isfinite(nodewise.sums.squares).all():
        raise InputError(
            "The images hold values so large that their squares overflow.\n"
            "Check the images for faulty values, or rescale them."
        )
    kept, stored = {}, dataset.stored(nodes)
    if keep_images and not isinstance(model, TwoPassModel):
        if stored:
            centring = accumulator.centring(nodes, nodewise.sums.offset)
            kept[EFFECT] = _lazy_images(stored, centring, nodewise)
        else:
            kept[EFFECT] = dataset.centred(accumulator, nodes, nodewise.sums)
            nodewise.impute(kept[EFFECT])
    del accumulator
    if isinstance(model, TwoPassModel):
        names = tuple(dataset.layer_names) if keep_images else ()
        kept = {name: dataset.empty_images(len(nodes)) for name in names if not stored}
        work = SecondPass(
            stored.blocks if stored else lambda some, size: dataset.node_blocks(nodes[some], size),
            len(nodes),
            folds,
            spec.estimator.needs_pools,
            np.eye(len(basis.to_terms)) if weights is None else weights,
            kept,
            workers or Workers(),
            monitor,
            stored,
            names,
        )
        nodewise = model.second_pass(nodewise, work)
    graph = dataset.graph_of(nodes)
    images = ArrayDataset(graph, kept, False, dataset.spills_into) if kept else None
    return Study(nodewise, graph, spec.order, groups, nodes, model, basis, images)


def _lazy_images(stored: StoredNodes, centring: Centring, fit: NodeFit) -> NDArray:
    """Return what `Dataset.centred` and `NodeFit.impute` would make, as a `LazyArray`."""

    def compute(nodes: Nodes) -> list[NDArray]:
        return [fit.imputed(centring(stored(nodes)[EFFECT], nodes), nodes)]

    return lazy_arrays(compute, (len(centring.ones), len(stored.nodes)), 1, stored.runner)[0]


def same_model_on(
    study: Study, layers: Layers, graph: Graph, workers: Workers, order: int = 1
) -> Study:
    """Fit a study's node model to other n×m values of its scans, such as the means of regions."""
    spec = FitSpec.of({**DEFAULTS, "method": "ols", "order": order})
    dataset = ArrayDataset(graph, layers, layers[EFFECT].dtype == np.float32)
    spec = replace(spec, node_model=study.node_model)
    return build_study(dataset, study.design, study.groups, spec, True, workers=workers)
