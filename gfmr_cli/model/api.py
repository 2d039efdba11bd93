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
    """Graph-fused multivariate regression on arrays, which gives one denoised map per covariate.

    The data are n scans, each with a value at the M nodes of a graph. A node is a voxel, a vertex
    or a point of a curve. Given the outcomes Y (n × M) and p covariates X (n × p), the default
    method finds the coefficient maps Γ (p × M) that minimise ½‖Y − XΓ‖² + λ‖XΓD‖₁. The matrix D
    takes the differences between neighbouring nodes, so the second term is a total-variation
    penalty. Apart from `graph`, the parameters mean what the options of `gfmr fit` with the same
    names do.

    Parameters
    ----------
    graph : Graph
        The M nodes, and the edges that say which nodes are neighbours.
    lam : float or "auto", default="auto"
        The weight λ of the penalty. "auto" chooses it by cross-validation, and 0 gives least
        squares.
    center : bool, default=True
        Whether to add an intercept, which is not penalised. If False, X is used as given.
    order : {1, 2}, default=1
        Whether to penalise first differences, which favours piecewise constant maps, or second
        differences, which favours piecewise linear ones.
    solver : {"auto", "dual", "admm"}, default="auto"
        The algorithm: dual averaging, or the paper's alternating direction method of multipliers
        (ADMM). "auto" picks the faster one.
    tol : float, default=0.01
        The solver stops when `error_bound_` is at most this many standard errors.
    max_iter : int, default=100000
        The most iterations that the solver may take. If it has not converged by then, there is a
        `ConvergenceWarning`.
    rho : float, optional
        The ADMM's penalty parameter ρ. By default the solver adapts it as it runs.
    batch_size : int, optional
        The number of scans in one task of the ADMM.
    method : {"gfmr", "adaptive", "ols", "tv-ols", "ols-tv"}, default="gfmr"
        The estimator. "gfmr" is that of Liu et al. (2020). "adaptive" is this package's own, and
        allows for spatially correlated noise. "ols" is least squares. "tv-ols" denoises each scan
        before least squares, and "ols-tv" denoises each least-squares map.
    threads : int, optional
        The number of threads. The default is as many as the system allows.
    seed : int, default=0
        The random seed that assigns scans to cross-validation folds.
    scheduler : str, optional
        The address of a Dask scheduler to spread the work over.
    min_coverage : float, optional
        If given, NaN in Y is a missing value. A node is fitted, on its available cases, if at
        least this fraction of the scans have a value there. The other nodes get NaN coefficients.
        By default no value may be missing.

    Attributes
    ----------
    coef_ : ndarray of shape (p, M)
        The coefficient map of each column of X, per unit of that column.
    intercept_ : ndarray of shape (M,)
        The intercept's map. It is zero if `center=False`.
    confound_coef_ : ndarray of shape (q, M)
        The coefficient map of each of the q confounds.
    lam_ : float
        The λ that was used. The adaptive method has a λ for each column of X, and this is their
        median.
    selection_ : Selection or None
        The cross-validation curve: its `scores` give each `lam` that was tried, and its held-out
        `error`. It is None if there is no such curve, as when `lam` is a number.
    blends_ : tuple
        For each column of X, the penalties and weights that the adaptive method chose. It is empty
        for the other methods.
    error_bound_ : float
        A proven upper bound on the root-mean-square distance between the fitted maps and the exact
        optimum, in standard errors.
    converged_ : bool
        Whether `error_bound_` is at most `tol`.
    n_iter_ : int
        The number of iterations that the solver took.
    solver_ : str
        The solver that was used.
    sigma_ : float
        The standard deviation of the least-squares residuals, pooled over nodes.
    count_ : ndarray of shape (M,)
        The number of scans that were fitted at each node.
    grouped_ : bool
        Whether `groups` put two or more scans in one group.
    variance_ : ndarray of shape (p, M) or None
        The squared standard errors of the unpenalised estimates. It is None unless `fit` was given
        `random`, `variance_groups`, `variances` or `image_confounds`.
    dof_ : ndarray of shape (p, M) or None
        The degrees of freedom of `variance_`, or None if that is None.
    tau2_ : ndarray of shape (M,) or None
        The between-scan variance τ², which adds to each scan's first-level variance. It is None
        unless `fit` was given `variances`.
    group_variances_ : ndarray of shape (n_groups, M) or None
        The noise variance of each variance group, in the order in which the groups first occur. It
        is None unless `fit` was given `variance_groups`.
    extensions_ : tuple of str
        Which of "variance_groups", "variances" and "image_confounds" were given to `fit`.
    random_covariance_ : ndarray of shape (r, r, M) or None
        The covariance matrix of the random effects at each node. With nested factors, each outer
        factor's intercept adds a row and a column after those of `random`. It is None unless `fit`
        was given `random`.
    residual_variance_ : ndarray of shape (M,) or None
        The residual variance of the mixed model, or None without `random`.
    singular_ : ndarray of shape (M,) or None
        Whether the mixed model is singular at each node, with a variance of 0 or a correlation of
        ±1. It is None without `random`.
    reml_converged_ : ndarray of shape (M,) or None
        Whether restricted maximum likelihood (REML) converged at each node, or None without
        `random`. If it failed at any node, there is a `ConvergenceWarning`.

    See Also
    --------
    bootstrap : Confidence intervals for the coefficient maps.
    permutation_test : Tests that are corrected for family-wise error.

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
        """Estimate the coefficient maps, and return this model with its fitted attributes set.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates whose maps are denoised, with one row for each scan.
        Y : array_like of shape (n, M)
            The outcomes, with one row for each scan and one column for each node of the graph.
        confounds : array_like of shape (n, q), optional
            Covariates to adjust for. Their maps are not penalised.
        groups : array_like of shape (n,) or (n, n_factors), optional
            A label for each scan, such as its subject. Cross-validation keeps the scans of a group
            in the same fold. With `random`, it may have one column for each of several nested
            factors, outermost first, such as family and then subject. An inner label need only be
            unique within the outer ones, so each family may have a subject 1.
        random : array_like of shape (n, r), optional
            The design of the random effects: a column of ones for a random intercept, and the
            covariate of each random slope. If given, the model is a linear mixed model in which
            each of the `groups` has correlated random effects on these columns. With nested
            factors, the innermost has these effects, and each outer one has a random intercept.
        variance_groups : array_like of shape (n,), optional
            A label for each scan, such as its site. Each variance group has its own noise variance
            at each node. To give each its own mean too, put their indicators in X or `confounds`.
        variances : array_like of shape (n, M), optional
            The first-level variance of each value of Y. Each value is weighted by
            1 / (variance + τ²), where τ² is the estimated between-scan variance. A variance of 0
            or NaN makes the value missing.
        image_confounds : array_like of shape (n, M) or (c, n, M), optional
            One or c confounds that have their own value at each node, such as grey matter. They
            are adjusted for without a penalty.

        Returns
        -------
        GFMR
            This model, fitted.

        Raises
        ------
        InputError
            If the arrays' shapes do not match, a value is not finite, a label in `groups` is
            missing, the design's columns are linearly dependent, or the random effects cannot be
            estimated.

        Warns
        -----
        ConvergenceWarning
            If the solver reached `max_iter` before it converged, or if REML failed at some nodes.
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
        """Return the outcomes that the fitted model predicts for the given covariates.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates, with the same columns as in `fit`.
        confounds : array_like of shape (n, q), optional
            The confounds, with the same columns as in `fit`. If omitted, they are taken as zero.

        Returns
        -------
        ndarray of shape (n, M)
            The predicted value at each node, for each row of X. Random effects and
            `image_confounds` do not contribute to it.

        Raises
        ------
        InputError
            If the model is not fitted, or an array has the wrong number of columns.
        """
        if not hasattr(self, "coef_"):
            raise InputError("This model is not fitted yet: call fit(X, Y) first.")
        fitted = self.intercept_ + as_matrix(X, "X", len(self.coef_)) @ self.coef_
        if confounds is None:
            return fitted
        maps = self.confound_coef_
        return fitted + as_matrix(confounds, "confounds", len(maps)) @ maps

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the model's parameters, as a scikit-learn estimator does.

        Parameters
        ----------
        deep : bool, default=True
            Ignored, since no parameter is itself an estimator.

        Returns
        -------
        dict
            The value of each parameter, by name.
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> GFMR:
        """Change some parameters and return this model, as a scikit-learn estimator does.

        Parameters
        ----------
        **params
            The new values, by name. They take effect at the next `fit`.

        Returns
        -------
        GFMR
            This model.

        Raises
        ------
        InputError
            If a name is not that of a parameter.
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
        """Check the parameters, and return them as the specification of a fit.

        `fit`, `bootstrap` and `permutation_test` call this method. An analysis does not need it.

        Returns
        -------
        FitSpec
            The estimator, the penalty and the solver's settings.
        """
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
        """Check the arrays, and return the unpenalised fit at each node from which `fit` starts.

        `fit`, `bootstrap` and `permutation_test` call this method. An analysis does not need it.

        Parameters
        ----------
        X, Y, confounds, groups : array_like
            As for `fit`. The last two may be None.
        keep_images : bool
            Whether to keep Y in the result, as resampling requires.
        may_round : bool, default=False
            Whether the kept Y may be rounded to float32.
        random : array_like, optional
            As for `fit`.
        workers : Workers, optional
            Where the work runs. The default is this model's `threads`.
        variance_groups, variances, image_confounds : array_like, optional
            As for `fit`.

        Returns
        -------
        Study
            The design and its fit. The design's columns are X, the intercept and the confounds, in
            that order.
        """
        spec, X = self.recipe(), as_matrix(X, "X")
        Y = as_matrix(Y, "Y", self.graph.n_nodes, spec.node_model.takes_missing_values)
        n, p = X.shape
        others = np.empty((n, 0)) if confounds is None else as_matrix(confounds, "confounds")
        Z, factors = np.empty((n, 0)) if random is None else as_matrix(random, "random"), []
        if groups is not None:
            factors = numbered_factors(groups, may_be_nested=random is not None)
        elif random is not None:
            raise InputError("random needs groups: give each scan's subject or family as groups.")
        group = factors[0] if factors else np.arange(n)
        for name, rows in ("Y", Y), ("confounds", others), ("groups", group), ("random", Z):
            if len(rows) != n:
                raise InputError(f"X has {n} rows, but {name} has {len(rows)}.")
        if p == 0:
            raise InputError(
                "X has no columns. To estimate the mean, give a column of ones and center=False."
            )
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
