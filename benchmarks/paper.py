"""The paper's two tables and its oracle inequality. λ comes from the data, never from the truth."""

from __future__ import annotations

from functools import partial

import numpy as np

from benchmarks.envelope import tuned_envelope
from benchmarks.measure import heading, row
from benchmarks.smoothers import function_on_scalar, gaussian, tuned
from benchmarks.studies import in_processes
from benchmarks.variational import tuned_fosr
from gfmr_cli import GFMR, Graph
from gfmr_cli.simulation import SCENARIOS

SIZES = 25, 50, 100
RIVALS = "OLS", "Gaussian", "TV_OLS", "OLS_TV", "B-spline", "Fourier"
PUBLISHED = {  # the paper's GFMR, at each size
    ("1d-1", "GFMR"): (0.045, 0.024, 0.015),
    ("1d-2", "GFMR"): (0.076, 0.041, 0.020),
    ("1d-2", "Periodic"): (0.033, 0.020, 0.012),
}
DELTA = 0.05


def table1(fraction: float) -> None:
    columns = "Adaptive", "GFMR", "Periodic", "Order 2", *RIVALS
    _table("Table 1: mean squared error", ("1d-1", "1d-2"), columns, 1, fraction)


def table2(fraction: float) -> None:
    columns = "Adaptive", "GFMR", *RIVALS, "Envelope", "FoSR"
    _table("Table 2: root mean squared error", ("2d-1", "2d-2"), columns, 0.5, fraction)


def _table(title: str, scenarios: tuple, columns: tuple, power: float, fraction: float) -> None:
    studies = max(2, round(200 * fraction))
    heading(f"{title}, {studies} studies each", "Setting", "n", *columns, "Largest SE of ours")
    for scenario in scenarios:
        names = [name for name in columns if name != "Periodic" or scenario == "1d-2"]
        for i, n in enumerate(SIZES):
            errors = np.array(in_processes(partial(_errors, scenario, n, names), range(studies)))
            errors **= power
            means = dict(zip(names, errors.mean(axis=0), strict=True))
            cells = {name: f"{mean:.4f}" for name, mean in means.items()}
            best = min(means, key=means.get)
            cells[best] = f"**{cells[best]}**"
            for name in names:
                if published := PUBLISHED.get((scenario, name)):
                    cells[name] += f" [{published[i]:.3f}]"
            error = errors[:, : names.index(RIVALS[0])].std(axis=0, ddof=1).max() / np.sqrt(studies)
            row(scenario[-1], n, *(cells.get(name, "") for name in columns), f"{error:.4f}")


def _draw(scenario: str, n: int, seed: int):
    rng = np.random.default_rng([seed, n])
    study = SCENARIOS[scenario](n, rng)
    return study.X, study.draw(rng), study.coefficients, next(iter(study.truth.values())).shape


def _errors(scenario: str, n: int, names: list[str], seed: int) -> list[float]:
    X, Y, truth, shape = _draw(scenario, n, seed)

    def ours(graph: Graph | None = None, **options) -> np.ndarray:
        return GFMR(graph or Graph.grid(shape), center=False, threads=1, **options).fit(X, Y).coef_

    estimators = {
        "Adaptive": lambda: ours(method="adaptive"),
        "GFMR": ours,
        "Periodic": lambda: ours(Graph.chain(200, period=100)),
        "Order 2": lambda: ours(order=2),
        "OLS": lambda: np.linalg.pinv(X) @ Y,
        "Gaussian": lambda: tuned(gaussian(np.ones(shape, bool)), X, Y),
        "TV_OLS": lambda: ours(method="tv-ols", tol=0.05),
        "OLS_TV": lambda: ours(method="ols-tv"),
        "B-spline": lambda: function_on_scalar("b-spline", shape, X, Y),
        "Fourier": lambda: function_on_scalar("fourier", shape, X, Y),
        "Envelope": lambda: tuned_envelope(shape, X, Y),
        "FoSR": lambda: tuned_fosr(shape, X, Y),
    }
    return [float(np.mean((estimators[name]() - truth) ** 2)) for name in names]


def oracle(fraction: float) -> None:
    studies = max(2, round(40 * fraction))
    columns = "The theorem's λ", "Holds in", "Largest error ÷ bound", "Error ÷ that at the chosen λ"
    heading(f"The oracle inequality at δ = {DELTA}, {studies} studies each", "Study", *columns)
    for scenario in "1d-1", "1d-2", "2d-2":
        lam, ratio, loss = np.transpose(in_processes(partial(_bound, scenario), range(studies)))
        holds = f"{np.sum(ratio <= 1)} of {studies}"
        row(
            f"{scenario}, n = 50",
            f"{lam[0]:.0f}",
            holds,
            f"{ratio.max():.1g}",
            f"{loss.mean():.0f}",
        )


def _bound(scenario: str, seed: int) -> tuple[float, float, float]:
    """The infimum is taken over the truth and flat maps, and over T empty or the true jumps."""
    X, Y, truth, shape = _draw(scenario, 50, seed)
    graph, sigma = Graph.grid(shape), SCENARIOS[scenario](50, np.random.default_rng()).noise_sd
    (n, M), m, fitted = Y.shape, graph.n_edges, X @ truth
    D = np.eye(M)[:, graph.edges[:, 0]] - np.eye(M)[:, graph.edges[:, 1]]
    # pinv(Dᵀ) = pinv(L)·D, and adding a constant to L leaves that product as it is.
    rho = np.linalg.norm(np.linalg.solve(D @ D.T + 1 / M, D), axis=0).max()
    lam, jumps = rho * sigma * np.sqrt(np.log(m * n * M / DELTA)), np.abs(fitted @ D)
    T = np.count_nonzero(jumps > 1e-12)
    bound = 64 * sigma**2 * np.log(2 * np.e * n * M / DELTA) + min(
        4 * lam * jumps.sum(),
        8 * lam**2 * T * 4 * min(2 * len(shape), T),  # κ⁻² is at most 4·min(degree, |T|).
        np.sum((fitted - fitted.mean(axis=1, keepdims=True)) ** 2),
    )
    at_theorem, at_chosen = (
        np.sum((GFMR(graph, weight, center=False, threads=1).fit(X, Y).predict(X) - fitted) ** 2)
        for weight in (lam, "auto")
    )
    return lam, at_theorem / bound, at_theorem / at_chosen
