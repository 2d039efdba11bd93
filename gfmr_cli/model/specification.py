"""What is to be fitted, and the building of a study for it. The command and `GFMR` share both."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.design.random.effects import RandomEffects
from gfmr_cli.errors import InputError
from gfmr_cli.graph import Graph
from gfmr_cli.model.dataset import EFFECT, ArrayDataset, Coverage, Dataset
from gfmr_cli.model.estimators.base import Estimator, Fit
from gfmr_cli.model.estimators.register import ESTIMATORS
from gfmr_cli.model.nodewise.available_cases.model import AvailableCases
from gfmr_cli.model.nodewise.base import LeastSquares, NodeModel, SecondPass
from gfmr_cli.model.nodewise.mixed.model import MixedModel
from gfmr_cli.model.nodewise.sums import assign_folds
from gfmr_cli.model.study import Study
from gfmr_cli.options import DEFAULTS, OptionValues, pick
from gfmr_cli.runtime.progress import SILENT, Monitor
from gfmr_cli.runtime.threads import Workers
from gfmr_cli.solvers.problem import SolverSettings


def choose_node_model(options: OptionValues) -> NodeModel:
    """Return the node model that the options ask for. `FitSpec.with_random` may extend it."""
    min_coverage = options.get("min_coverage")
    return LeastSquares() if min_coverage is None else AvailableCases(min_coverage)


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
        needs_whole_images = estimator.needs_images or settings.solver == "admm"
        if node_model.takes_missing_values and needs_whole_images:
            what = f"method {estimator.name}" if estimator.needs_images else "solver admm"
            raise InputError(
                f"The {what} works on whole images, and so takes no missing values.\n"
                "Use another, or give no minimum coverage."
            )
        return cls(node_model, estimator, lam, settings, options["order"], options["seed"])

    def with_random(self, random: RandomEffects | None) -> FitSpec:
        """Return the specification with these random effects, if any, in its node model."""
        return replace(self, node_model=MixedModel(self.node_model, random)) if random else self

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
    counts = n - dataset.stream(accumulator, model.has_second_pass)
    is_covered = allowed & (counts >= max(model.min_coverage * n - 1e-9, 1))
    is_fittable = is_covered.copy()
    is_fittable[is_covered] = accumulator.fittable(np.flatnonzero(is_covered))
    nodes = dataset.select(Coverage(counts, accumulator.varies, is_covered, is_fittable))
    nodewise = accumulator.finish(nodes)
    if not np.isfinite(nodewise.sums.squares).all():
        raise InputError("The images hold values so large that their squares overflow.")
    images = None
    if keep_images and not model.has_second_pass:
        nodewise.impute(images := dataset.centred(accumulator, nodes, nodewise.sums))
    del accumulator
    if model.has_second_pass:
        images = dataset.empty_images(len(nodes)) if keep_images else None
        work = SecondPass(
            lambda some, size: dataset.node_blocks(nodes[some], size),
            folds,
            spec.estimator.needs_pools,
            np.eye(len(basis.to_terms)) if weights is None else weights,
            images,
            workers or Workers(),
            monitor,
        )
        nodewise = model.second_pass(nodewise, work)
    graph = dataset.graph_of(nodes)
    kept = (
        None
        if images is None
        else ArrayDataset(graph, {EFFECT: images}, False, dataset.spills_into)
    )
    return Study(nodewise, graph, spec.order, groups, nodes, model, basis, kept)


def same_model_on(
    study: Study, values: NDArray, graph: Graph, workers: Workers, order: int = 1
) -> Study:
    """Fit a study's node model to other n×m values of its scans, such as the means of regions."""
    spec = FitSpec.of({**DEFAULTS, "method": "ols", "order": order})
    dataset = ArrayDataset(graph, {EFFECT: values}, values.dtype == np.float32)
    spec = replace(spec, node_model=study.node_model)
    return build_study(dataset, study.design, study.groups, spec, True, workers=workers)
