"""Dual averaging by colours: the iteration for large graphs. It is this project's own.

It is the iteration of `averaging`, but the edges are updated one colour after another, and each
colour sees what the earlier ones have just done. An edge then competes with no other for its two
nodes, so its step is 1/2 in place of 1/‖D‖², which is 1/12 on a 3-D grid. Each edge keeps its own
sum of gradients E:

    t = 4 / (k + 3);   a = 1 / (2t)
    Y = Z − (1 − t)G − t·W·Dᵀ
    for each colour:   E += a · Y·D;   W = Qᵀ clip(Q·E, ±λ);   Y follows W
    G = (1 − t)G + t·W·Dᵀ

Where many rows are clipped, the flow W responds weakly to E. So an edge's step is lengthened by a
factor of up to ΔE·ΔW/‖ΔW‖², measured on its last step.

With a precision H at each node, Y = Z − H⁻¹((1 − t)G + t·W·Dᵀ). That is computed exactly after each
sweep over the colours. Within a sweep, H⁻¹ is replaced by a number: see `_step_scales`.

No proof says that this converges at so long a step, so it is shortened if the error stalls. The
certificate needs no such proof, since G is an average of feasible points.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Differences
from gfmr_cli.runtime.threads import ThreadTeam
from gfmr_cli.solvers.dual.averaging import FLOPS_WORTH_A_THREAD
from gfmr_cli.solvers.dual.colouring import Colouring
from gfmr_cli.solvers.kernels.coloured import Edges, Nodes, Tasks, iterate, set_flows
from gfmr_cli.solvers.kernels.simd import QUAD
from gfmr_cli.solvers.kernels.sparse_layout import TILE, aligned_zeros, pad, pad_rows
from gfmr_cli.solvers.kernels.work_queue import run_tasks
from gfmr_cli.solvers.precision import Precision
from gfmr_cli.solvers.problem import Problem
from gfmr_cli.solvers.rows import Rows

FORGETTING = 4  # A point's weight in G falls with this power of the count of iterations.
FLOPS_AT_ONCE = 1e10  # Ctrl-C is noticed between calls of this size.
TASKS_PER_THREAD = 8
STALLED = 0.6  # The error falls as 1/iterations, but as its root where steps are too long.


class ColouredAverage:
    """The state of the iteration by colours, in standard errors."""

    def __init__(
        self, problem: Problem, colouring: Colouring, rows: Rows, team: ThreadTeam
    ) -> None:
        self.problem, self.colouring, self.team = problem, colouring, team
        self.lam = problem.lam / problem.sigma
        self.iterations, self._since_restart, self._step_divisor = 0, 0, 1.0
        self._keeps_scales, self._best_error = problem.general_precision is not None, np.inf
        self.epsilon = float(np.finfo(np.float32).eps)
        limits = colouring.weights.astype(np.float32)
        shape = limits.size // TILE * len(problem.Z), TILE
        E, W = aligned_zeros(*shape, np.float32), aligned_zeros(*shape, np.float32)
        step_scales = np.ones_like(limits)
        if problem.precision:
            step_scales[0, colouring.slots] = _step_scales(problem.precision, problem.differences)
        # With as few rows as maps, a flow is either free or clipped, so its last step is no guide.
        adapts = problem.precision is None and len(problem.rows) > len(problem.Z)
        self._edges = Edges(colouring.ends, limits, step_scales, E, E, E, W, adapts)
        self._nodes = _nodes(problem)
        self.use_rows(rows)

    @property
    def G(self) -> NDArray:
        """The dual point, p×M and padded."""
        return pad(self.by_node.T)

    @property
    def by_node(self) -> NDArray:
        """The dual point as M×p; not a copy."""
        return self._nodes.G[:-1, : len(self.problem.Z)]

    def use_rows(self, rows: Rows) -> None:
        """Continue with these merged rows of Q."""
        self.rows, dtype = rows, self._edges.E.dtype
        self._last_check = max(self.iterations // 3, 13 * self.problem.slowdown), np.inf
        if 0 < self.iterations <= 10:  # Later, the sums are worth more than their bias costs.
            self._edges.E[:] = self._edges.W
        self._L = 2 * np.linalg.norm(rows.scaled, 2) ** 2
        into, back = (pad_rows(x, dtype) for x in rows.clipping_matrices(self.lam))
        self._edges = self._edges._replace(into=into, back=back)

    def start_from(self, potentials: NDArray) -> None:
        """Begin at the flows of these p×M potentials, which need not be within the limits."""
        p, M = potentials.shape
        by_node, leaving = np.zeros((2, M + 1, p))
        by_node[:M] = potentials.T
        set_flows(by_node, self._edges.ends, self._edges.limits, self._edges.W, leaving)
        self._edges.E[:] = self._edges.W
        self._nodes.Y[:M, :p] -= self.problem.inverse_weighted(leaving[:M].T).T

    def use_float64(self) -> None:
        """Continue in float64, from a restart, which removes the float32 points from G."""
        edges, limits = self._edges, self.colouring.weights
        if edges.E.dtype == np.float64:
            return
        step_scales, E, W = (x.astype(float) for x in (edges.step_scales, edges.E, edges.W))
        self._edges = edges._replace(limits=limits, step_scales=step_scales, E=E, W=W)
        self._nodes = self._nodes._replace(Y=self._nodes.Y.astype(float))
        self.epsilon, self._since_restart = float(np.finfo(np.float64).eps), 0
        self.use_rows(self.rows)

    def check_progress(self, error: float) -> None:
        """Halve the steps if the error stalls, down to those that are safe in any order.

        Halving also gives all edges the same step, unless the precision is general. That can be
        too long where H is small. So if the shortest steps leave the error above its best value,
        each edge returns to its own step for good.
        """
        then, before = self._last_check
        if self.iterations < 3 * then:
            return
        self._last_check, self._best_error = (self.iterations, error), min(self._best_error, before)
        precision, differences = self.problem.precision, self.problem.differences
        edges, safest = self._edges, differences.norm_bound / 2
        has_diverged = 1 < self._step_divisor == safest and error > self._best_error
        if error > before * (then / self.iterations) ** STALLED and self._step_divisor < safest:
            self._step_divisor = min(2 * self._step_divisor, safest)
            if not self._keeps_scales:
                edges.step_scales[:] = 1
                self._edges = edges._replace(adapts=False)
        elif precision and has_diverged and not self._keeps_scales:
            edges.step_scales[0, self.colouring.slots] = _step_scales(precision, differences)
            self._step_divisor, self._keeps_scales = 1.0, True
        else:
            return
        edges.E[:], self._since_restart = edges.W, 0  # The sums are full of the oscillations.

    def saturation(self, probe: Rows) -> NDArray:
        """Return the size of each edge's sum of gradients, as a multiple of its clipping limit."""
        E = self._edges.E.reshape(-1, len(self.problem.Z), TILE)
        norms = np.sqrt(np.einsum("tjk,tjk->tk", E, E)).ravel()[self.colouring.slots]
        typical = self.lam * np.sqrt(probe.counts.sum() * np.pi / 2)
        return norms / (typical * self.problem.differences.weights)

    def run_until(self, iterations: int) -> None:
        flops = 4 * self._edges.E.size * (len(self.rows) + 24)
        team = self.team if flops >= FLOPS_WORTH_A_THREAD else ThreadTeam(1)
        tasks = _tasks(self.colouring, len(self._nodes.Z), team.threads)
        while self.iterations < iterations:
            count = min(iterations - self.iterations, 1 + int(FLOPS_AT_ONCE / flops))
            t = FORGETTING / (FORGETTING + self._since_restart + np.arange(count + 1))
            steps = np.column_stack([1 / (self._L * self._step_divisor * t[:-1]), t[:-1], t[1:]])
            n_tasks = count * len(tasks.first)
            run_tasks(team, n_tasks, iterate, tasks, steps, self._edges, self._nodes)
            self.iterations += count
            self._since_restart += count


def _tasks(colouring: Colouring, n_nodes: int, threads: int) -> Tasks:
    """Split each colour's tiles, and then the nodes, into ranges for the threads."""
    fractions = np.linspace(0, 1, 2 if threads == 1 else TASKS_PER_THREAD * threads + 1)
    spans = [*pairwise(colouring.starts), (0, n_nodes)]
    cuts = np.array([low + (fractions * (high - low)).astype(np.int64) for low, high in spans])
    each = len(fractions) - 1
    waits_for = np.repeat(each * np.arange(len(spans)), each)
    return Tasks(cuts[:, :-1].flatten(), cuts[:, 1:].flatten(), waits_for, len(waits_for) - each)


def _nodes(problem: Problem) -> Nodes:
    p, M = problem.Z.shape
    width = 1 if p == 1 else -(-p // QUAD) * QUAD
    Z, V, G = (aligned_zeros(M + 1, width) for _ in "ZVG")
    Y = aligned_zeros(M + 1, width, np.float32)
    Y[:M, :p] = Z[:M, :p] = problem.Z.T / problem.sigma
    which, inverse = np.full(M + 1, -1, np.int32), np.zeros((1, width, width))
    if precision := problem.precision:
        which[precision.nodes] = precision.which
        inverse = np.pad(precision.inverse, [(0, 0), (0, width - p), (0, width - p)])
    gains = None
    if precision := problem.general_precision:
        gains = np.append(1 / precision.eigenvalue_range(M)[0], 0).astype(np.float32)
    return Nodes(Z, Y, V, G, which, inverse.reshape(-1, width), gains)


def _step_scales(precision: Precision, differences: Differences) -> NDArray:
    """Return each edge's step, as a multiple of the step for H = I.

    With a general precision, a sweep moves Y by each node's gain ‖H⁻¹‖, so an edge's step is
    limited only by its own two nodes. With a fraction of the identity, a sweep moves Y as if H were
    I, and shorter steps make up for what H⁻¹ adds over all of a node's edges.
    """
    edges, gains = differences.nodes, 1 / precision.eigenvalue_range(differences.n_nodes)[0]
    if precision.is_general:
        return 2 / (gains[edges[:, 0]] + gains[edges[:, 1]])
    excess = (gains - 1) * np.bincount(edges.ravel(), minlength=len(gains))
    return 2 / (2 + np.maximum(excess, 0)[edges].sum(axis=1))
