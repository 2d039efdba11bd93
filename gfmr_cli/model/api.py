"""`GFMR`, the Python interface to a fit on arrays."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfmr_cli.design.basis import Basis
from gfmr_cli.errors import ConvergenceWarning, InputError, count, nearest, warn_unconverged
from gfmr_cli.graph import Graph
from gfmr_cli.model.arguments import (
    as_layers,
    as_matrix,
    given_extensions,
    numbered_factors,
    random_effects_of,
)
from gfmr_cli.model.dataset import ArrayDataset
from gfmr_cli.model.nodewise.base import EFFECT, VARIANCE
from gfmr_cli.model.nodewise.mixed.fit import MixedFit
from gfmr_cli.model.nodewise.mixed.reml import Convergence
from gfmr_cli.model.nodewise.weighted.own_designs import OwnDesignFit
from gfmr_cli.model.specification import Extensions, FitSpec, build_study
from gfmr_cli.model.study import Study, numbered_labels, require_variance_groups
from gfmr_cli.options import DEFAULTS, checked
from gfmr_cli.runtime.threads import Workers, one_blas_thread
from gfmr_cli.runtime.workers import open_workers


@dataclass(eq=False)
class GFMR:
    """Graph-fused multivariate regression, on arrays.

    It minimises ½‖Y − XΓ‖² + lam · ‖XΓD‖₁, where D takes differences along the graph's edges. The
    parameters mean what the command line's options of the same names do.

    Parameters
    ----------
    graph : Graph
        The M nodes, and which of them are neighbours.
    lam : float or "auto", default="auto"
        The strength of the smoothing. "auto" cross-validates, and 0 is least squares.
    center : bool, default=True
        Add an intercept that is not smoothed. If False, X is used as given.
    order : {1, 2}, default=1
        Penalise first differences (steps) or second differences (bends).
    solver : {"auto", "dual", "admm"}, default="auto"
        "auto" takes the fastest.
    tol : float, default=0.01
        The certified error to reach, in standard errors.
    max_iter : int, default=100000
        Stop after this many iterations, with a `ConvergenceWarning`.
    rho : float, optional
        The ADMM's ρ. By default it adapts.
    batch_size : int, optional
        The number of scans in one ADMM task.
    method : {"gfmr", "adaptive", "ols", "tv-ols", "ols-tv"}, default="gfmr"
        The estimator.
    threads : int, optional
        By default, all that the system allows.
    seed : int, default=0
        The random seed of the cross-validation folds.
    scheduler : str, optional
        The address of a Dask scheduler to spread the work over.
    min_coverage : float, optional
        Take NaN in Y as missing, and fit each node that this fraction of the scans have on those
        scans. Other nodes get NaN coefficients. By default no value may be missing.

    Attributes
    ----------
    coef_ : ndarray of shape (p, M)
        One map for each column of X, in that column's own units.
    intercept_ : ndarray of shape (M,)
        Zero with `center=False`.
    confound_coef_ : ndarray of shape (q, M)
        One map for each confound.
    lam_ : float
        The λ that was used. With the adaptive method, the median of the terms' λ.
    selection_ : Selection or None
        The cross-validation curve, if there was one.
    blends_ : tuple
        With the adaptive method, what was chosen for each column of X. Otherwise empty.
    error_bound_ : float
        A proven bound on the RMS distance to the exact optimum, in standard errors.
    converged_ : bool
        Whether that bound is at most `tol`.
    n_iter_ : int
        The solver's iterations.
    solver_ : str
        The solver that was used.
    sigma_ : float
        The standard deviation of the least-squares residuals, pooled over nodes.
    count_ : ndarray of shape (M,)
        The number of scans that were fitted at each node.
    grouped_ : bool
        Whether some scans shared a group.
    variance_, dof_ : ndarray of shape (p, M) or None
        The squared standard errors of the unpenalised estimates, and their degrees of freedom. They
        are None unless the fit has random effects, variance groups, variances or image confounds.
    tau2_ : ndarray of shape (M,) or None
        With `variances`, the variance τ² between scans, beyond their own.
    group_variances_ : ndarray of shape (n_groups, M) or None
        With `variance_groups`, each one's noise variance, in the order in which they first occur.
    extensions_ : tuple of str
        Those of "variance_groups", "variances" and "image_confounds" that were given.
    random_covariance_ : ndarray of shape (r, r, M) or None
        The covariance of the random effects. Any outer factors' intercepts follow the r columns.
        Without random effects, this and the next three are None.
    residual_variance_ : ndarray of shape (M,) or None
        The variance that the random effects leave.
    singular_ : ndarray of shape (M,) or None
        Whether a variance was estimated as 0, or a correlation as ±1.
    reml_converged_ : ndarray of shape (M,) or None
        Whether the search for the variances converged. If not, there is a `ConvergenceWarning`.

    References
    ----------
    Liu, Yan, Merikangas and Shou (2020). Graph-Fused Multivariate Regression via Total Variation
    Regularization. arXiv:2001.04968.

    Examples
    --------
    >>> import numpy as np
    >>> from gfmr_cli import GFMR, Graph
    >>> rng = np.random.default_rng(0)
    >>> X, Y = rng.normal(size=(30, 2)), rng.normal(size=(30, 100))
    >>> GFMR(Graph.grid((10, 10))).fit(X, Y).coef_.shape
    (2, 100)
    """

    graph: Graph
    lam: float | str = DEFAULTS["lam"]
    center: bool = DEFAULTS["center"]
    order: int = DEFAULTS["order"]
    solver: str = DEFAULTS["solver"]
    tol: float = DEFAULTS["tol"]
    max_iter: int = DEFAULTS["max_iter"]
    rho: float | None = DEFAULTS["rho"]
    batch_size: int | None = DEFAULTS["batch_size"]
    method: str = DEFAULTS["method"]
    threads: int | None = DEFAULTS["threads"]
    seed: int = DEFAULTS["seed"]
    scheduler: str | None = DEFAULTS["scheduler"]
    min_coverage: float | None = DEFAULTS["min_coverage"]

    def fit(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        confounds: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        random: ArrayLike | None = None,
        *,
        variance_groups: ArrayLike | None = None,
        variances: ArrayLike | None = None,
        image_confounds: ArrayLike | None = None,
    ) -> GFMR:
        """Fit the model.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates whose maps are smoothed, with one row a scan.
        Y : array_like of shape (n, M)
            The images, with one column for each node of the graph.
        confounds : array_like of shape (n, q), optional
            Covariates that are adjusted for, without a penalty.
        groups : array_like of shape (n,), optional
            A label for each scan, such as its subject. Folds keep each group whole. With
            `random`, it may have a column for each of some nested factors, outermost first, such as
            the family and the subject. A label counts only within the columns before it.
        random : array_like of shape (n, r), optional
            Fit a linear mixed model in which each group has correlated random effects on these
            columns: ones for an intercept, and any slopes' covariates. Of nested factors, the
            innermost has these, and the others have an intercept.
        variance_groups : array_like of shape (n,), optional
            A label for each scan, such as its site. Each group has its own noise variance at each
            node. Differences between the groups' means belong in X or the confounds.
        variances : array_like of shape (n, M), optional
            The first-level variances of Y. Each scan is weighted by 1 / (variance + τ²). A
            variance of 0 or NaN makes the value missing.
        image_confounds : array_like of shape (n, M) or (c, n, M), optional
            Images that are adjusted for at each node, without a penalty.

        Returns
        -------
        GFMR
            This model, fitted.

        Raises
        ------
        InputError
            If the arrays do not match or are not finite, a label in `groups` is missing, the
            design's columns are dependent, or the random effects cannot be estimated.
        """
        spec, M = self.recipe(), self.graph.n_nodes
        extensions = given_extensions(variance_groups, variances, image_confounds)
        with one_blas_thread(), open_workers(self.threads, self.scheduler) as workers:
            keep_images = spec.estimator.needs_images
            given = X, Y, confounds, groups, keep_images
            study = self.study(*given, random=random, workers=workers, **extensions)
            fit = spec.fit(study, workers)
        p, maps = study.basis.n_penalised, study.on_all_nodes(fit.coefficients, M, np.nan)
        self.coef_, self.confound_coef_ = maps[:p], maps[p + self.center :]
        self.intercept_ = maps[p] if self.center else np.zeros(M)
        self.count_ = study.on_all_nodes(study.nodewise.counts(), M, 0)
        self.lam_, self.selection_, self.blends_ = fit.lam, fit.selection, fit.blends
        self.error_bound_, self.converged_ = fit.solution.error_bound, fit.solution.converged
        self.n_iter_, self.solver_ = fit.solution.iterations, fit.solution.solver
        self.sigma_, self.grouped_ = study.nodewise.residual_sd, study.n_groups < len(study.groups)
        self.extensions_ = tuple(extensions)
        self._keep_variances(study)
        self._keep_mixed_model(study)
        if not self.converged_:
            warn_unconverged(self.n_iter_, self.error_bound_, self.tol)
        return self

    def _keep_variances(self, study: Study) -> None:
        """Set the attributes that least squares lacks. They are then None."""
        fit, p = study.nodewise, study.basis.n_penalised
        spread = partial(study.on_all_nodes, size=self.graph.n_nodes, elsewhere=np.nan)
        self.variance_ = self.dof_ = self.tau2_ = self.group_variances_ = None
        if (errors := fit.standard_errors) is not None:
            self.variance_, self.dof_ = spread(errors[:, :p])
        if isinstance(fit, OwnDesignFit) and fit.is_weighted:
            variances = spread(fit.variances)
            if fit.variance_groups is None:
                self.tau2_ = variances[0]
            else:
                self.group_variances_ = variances

    def _keep_mixed_model(self, study: Study) -> None:
        """Set the attributes that only a fit with random effects has. Otherwise they are None."""
        fit, M, self.random_covariance_ = study.nodewise, self.graph.n_nodes, None
        self.residual_variance_ = self.singular_ = self.reml_converged_ = None
        if not isinstance(fit, MixedFit):
            return
        reml, spread = fit.reml, partial(study.on_all_nodes, size=M, elsewhere=np.nan)
        self.random_covariance_ = spread(np.moveaxis(fit.random_covariances(), 0, 2))
        self.residual_variance_ = spread(reml.residual_variances)
        convergence = study.on_all_nodes(reml.convergence, M, Convergence.CONVERGED)
        self.singular_ = convergence == Convergence.SINGULAR
        self.reml_converged_ = convergence != Convergence.FAILED
        if n_failed := int(np.sum(~self.reml_converged_)):
            message = f"REML did not converge at {count(n_failed, 'node')}; see reml_converged_."
            warnings.warn(message, ConvergenceWarning, 3)

    def predict(self, X: ArrayLike, confounds: ArrayLike | None = None) -> NDArray:
        """Predict images.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates.
        confounds : array_like of shape (n, q), optional
            The confounds. If left out, they count as zero.

        Returns
        -------
        ndarray of shape (n, M)
            The fitted images.
        """
        if not hasattr(self, "coef_"):
            raise InputError("This model is not fitted yet: call fit(X, Y) first.")
        fitted = self.intercept_ + as_matrix(X, "X", len(self.coef_)) @ self.coef_
        if confounds is None:
            return fitted
        maps = self.confound_coef_
        return fitted + as_matrix(confounds, "confounds", len(maps)) @ maps

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, as scikit-learn asks for them.

        Parameters
        ----------
        deep : bool, default=True
            Ignored, since no parameter is itself an estimator.

        Returns
        -------
        dict
            The parameters by name.
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> GFMR:
        """Set some parameters, as scikit-learn does.

        Parameters
        ----------
        **params
            New values by name.

        Returns
        -------
        GFMR
            This model.
        """
        for name in params.keys() - (known := self.get_params()):
            raise InputError(f"GFMR has no argument '{name}'. {nearest(name, known)}")
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        """Describe the model to scikit-learn's pipelines and searches."""
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True, single_output=False)
        return Tags("regressor", targets, regressor_tags=RegressorTags())

    def recipe(self) -> FitSpec:
        """Return the parameters, checked, as the specification of a fit."""
        given = {x: checked(x, value) for x, value in self.get_params().items() if x in DEFAULTS}
        return FitSpec.of(given)

    def study(
        self,
        X: ArrayLike,
        Y: ArrayLike,
        confounds: ArrayLike | None,
        groups: ArrayLike | None,
        keep_images: bool,
        may_round: bool = False,
        random: ArrayLike | None = None,
        workers: Workers | None = None,
        *,
        variance_groups: ArrayLike | None = None,
        variances: ArrayLike | None = None,
        image_confounds: ArrayLike | None = None,
    ) -> Study:
        """Check the arrays and fit the node model to them, as `fit` does first.

        The design's order is X, the intercept, the confounds. `keep_images` keeps Y for resampling,
        and `may_round` lets it be kept as float32.
        """
        spec, X = self.recipe(), as_matrix(X, "X")
        Y = as_matrix(Y, "Y", self.graph.n_nodes, spec.node_model.takes_missing_values)
        n, p = X.shape
        others = np.empty((n, 0)) if confounds is None else as_matrix(confounds, "confounds")
        Z, factors = np.empty((n, 0)) if random is None else as_matrix(random, "random"), []
        if groups is not None:
            factors = numbered_factors(groups, may_be_nested=random is not None)
        elif random is not None:
            raise InputError("random needs groups, which say whose effects they are.")
        group = factors[0] if factors else np.arange(n)
        for name, rows in ("Y", Y), ("confounds", others), ("groups", group), ("random", Z):
            if len(rows) != n:
                raise InputError(f"X has {n} rows, but {name} has {len(rows)}.")
        if p == 0:
            raise InputError("X has no columns. For a mean image, give ones and center=False.")
        design = np.hstack([X, np.ones((n, int(self.center))), others])
        names = [f"X[:, {j}]" for j in range(p)] + ["intercept"] * self.center
        names += [f"confounds[:, {j}]" for j in range(others.shape[1])]
        basis = Basis.of(design, np.arange(len(names)) < p, names)
        spec.check(basis, group)
        layers = as_layers(Y, variances, image_confounds, spec.node_model.takes_missing_values)
        sites = None
        if variance_groups is not None:
            sites = numbered_labels(variance_groups, "variance_groups", n)
            require_variance_groups(sites, "variance_groups")
        extensions = Extensions(
            None if random is None else random_effects_of(Z, factors, basis),
            sites,
            variances is not None,
            len(layers.keys() - {EFFECT, VARIANCE}),
        )
        spec, dataset = spec.extended(extensions), ArrayDataset(self.graph, layers, may_round)
        workers = workers or Workers(self.threads)
        return build_study(dataset, basis, group, spec, keep_images, workers=workers)
