"""The loops of dual averaging by colours.

Node arrays have one row per node, padded to a multiple of four maps, so that a graph of any shape
is read by whole vectors. A single map goes value by value. Edge arrays have p rows per tile. As in
`averaging`, any split among threads gives the same bits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.solvers.kernels import simd
from gfmr_cli.solvers.kernels.averaging import clip_tile
from gfmr_cli.solvers.kernels.jit import inlined, kernel
from gfmr_cli.solvers.kernels.simd import QUAD, SLICE, load_block, load_quad, load_slice, store
from gfmr_cli.solvers.kernels.sparse_layout import TILE
from gfmr_cli.solvers.kernels.work_queue import finish_task, next_task

MOST_STEP_SCALE = 2.0  # At 3 some designs converge more slowly, and at 8 not at all.


class Edges(NamedTuple):
    """The iteration's arrays over edges, in the slots of a `Colouring`."""

    ends: NDArray
    limits: NDArray  # 1×slots
    step_scales: NDArray  # 1×slots: each edge's multiple of the common step
    into: NDArray
    back: NDArray
    E: NDArray  # the sums of gradients
    W: NDArray  # the last flows
    adapts: bool  # whether a sweep sets each edge's next step scale


class Nodes(NamedTuple):
    """The iteration's arrays over nodes. The last row is the colouring's dummy node."""

    Z: NDArray
    Y: NDArray  # the maps whose differences are the gradient, in the dtype of E
    V: NDArray  # W·Dᵀ so far, in float64
    G: NDArray  # in float64
    which: NDArray  # each node's matrix in `inverse`, or −1
    inverse: NDArray  # H⁻¹, with the rows of all matrices one below the other
    gains: NDArray | None  # how far Y moves at each node for a unit of flow; None for 1


class Tasks(NamedTuple):
    """The tasks of one iteration: ranges of tiles, colour by colour, and then ranges of nodes."""

    first: NDArray
    last: NDArray
    waits_for: NDArray
    on_edges: int


@inlined
def _across(Y: NDArray, ends: NDArray, e: int, j: int) -> Any:
    """Return four maps' differences across edge e, followed by those across edge e + 4."""
    near, far = np.uint64(e), np.uint64(e + QUAD)  # Unsigned, so that none counts from the end.
    at_u = simd.joined(load_quad(Y, ends[near, 0], j), load_quad(Y, ends[far, 0], j))
    return at_u - simd.joined(load_quad(Y, ends[near, 1], j), load_quad(Y, ends[far, 1], j))


@inlined
def _times_gain(move: Any, gains: NDArray | None, node: Any) -> Any:
    """Return the move times the node's gain. If `gains` is None, numba compiles this away."""
    if gains is None:
        return move
    return gains[node] * move


@inlined
def _add_to_ends(
    Y: NDArray, V: NDArray, gains: Any, u: Any, v: Any, j: int, move: Any, flow: Any
) -> None:
    store(Y, u, j, load_quad(Y, u, j) + _times_gain(move, gains, u))
    store(Y, v, j, load_quad(Y, v, j) - _times_gain(move, gains, v))
    store(V, u, j, load_quad(V, u, j) + flow)
    store(V, v, j, load_quad(V, v, j) - flow)


@inlined
def _by_edge(tile: NDArray, j: int, k: int) -> Any:
    """Four rows of a slice, as four vectors that each hold two edges, like `_across`."""
    a, b = load_slice(tile, j, k), load_slice(tile, j + 1, k)
    return simd.transposed(a, b, load_slice(tile, j + 2, k), load_slice(tile, j + 3, k))


@inlined
def _gather(tile: NDArray, Y: NDArray, ends: NDArray, start: int) -> None:
    """tile = Y·D, on the edges from `start`."""
    if len(tile) == 1:
        for k in range(TILE):
            at = np.uint64(start + k)
            tile[0, k] = Y[ends[at, 0], 0] - Y[ends[at, 1], 0]
        return
    for j in range(0, len(tile), QUAD):
        for k in range(0, TILE, SLICE):
            e = start + k
            a, b = _across(Y, ends, e, j), _across(Y, ends, e + 1, j)
            c, d = _across(Y, ends, e + 2, j), _across(Y, ends, e + 3, j)
            a, b, c, d = simd.transposed(a, b, c, d)
            store(tile, j, k, a)
            store(tile, j + 1, k, b)
            store(tile, j + 2, k, c)
            store(tile, j + 3, k, d)


@inlined
def _scatter(moves: NDArray, flows: NDArray, nodes: Nodes, ends: NDArray, start: int) -> None:
    """Y += moves·Dᵀ, times each node's gain if there is one, and V += flows·Dᵀ."""
    Y, V, gains = nodes.Y, nodes.V, nodes.gains
    if len(moves) == 1:
        for k in range(TILE):
            at, one_move, one_flow = np.uint64(start + k), moves[0, k], flows[0, k]
            u, v = ends[at, 0], ends[at, 1]
            at_u, at_v = _times_gain(one_move, gains, u), _times_gain(one_move, gains, v)
            Y[u, 0], Y[v, 0] = Y[u, 0] + at_u, Y[v, 0] - at_v
            V[u, 0], V[v, 0] = V[u, 0] + one_flow, V[v, 0] - one_flow
        return
    for j in range(0, len(moves), QUAD):
        for k in range(0, TILE, SLICE):
            move, flow = _by_edge(moves, j, k), _by_edge(flows, j, k)
            for i in range(QUAD):
                near, far = np.uint64(start + k + i), np.uint64(start + k + i + QUAD)
                (move_0, move_1), (flow_0, flow_1) = simd.halves(move[i]), simd.halves(flow[i])
                _add_to_ends(Y, V, gains, ends[near, 0], ends[near, 1], j, move_0, flow_0)
                _add_to_ends(Y, V, gains, ends[far, 0], ends[far, 1], j, move_1, flow_1)


@inlined
def _clip_three(
    tile: NDArray, limits: NDArray, number: int, into: NDArray, back: NDArray, flow: NDArray
) -> None:
    """`clip_tile` for three maps, whose sums all fit in registers."""
    for column in range(0, TILE, simd.BLOCK_BYTES // flow.itemsize):
        high = load_block(limits, 0, number * TILE + column)
        low = 0.0 - high
        w0 = w1 = w2 = simd.zeros_like(high)
        for i in range(len(into)):
            s = into[i, 0] * load_block(tile, 0, column) + into[i, 1] * load_block(tile, 1, column)
            s = simd.minimum(simd.maximum(s + into[i, 2] * load_block(tile, 2, column), low), high)
            w0, w1, w2 = w0 + back[i, 0] * s, w1 + back[i, 1] * s, w2 + back[i, 2] * s
        store(flow, 0, column, w0)
        store(flow, 1, column, w1)
        store(flow, 2, column, w2)


@inlined
def _sweep(
    first: int, last: int, edges: Edges, nodes: Nodes, scratch: NDArray, a: float, t: float
) -> None:
    """Step along the edges of some tiles of one colour."""
    ends, limits, step_scales, into, back, E, W, adapts = edges
    p, Y = into.shape[1], nodes.Y
    rise, tile, flow = scratch[0], scratch[1], scratch[2]
    for number in range(first, last):
        _gather(rise, Y, ends, number * TILE)
        for j in range(p):
            for k in range(0, TILE, SLICE):
                step = a * load_slice(step_scales, 0, number * TILE + k) * load_slice(rise, j, k)
                total = load_slice(E, number * p + j, k) + step
                store(rise, j, k, step)
                store(E, number * p + j, k, total)
                store(tile, j, k, total)
        if p == 3:
            _clip_three(tile, limits, number, into, back, flow)
        else:
            clip_tile(tile, limits, number, into, back, flow)
        for k in range(0, TILE, SLICE):
            scale = load_slice(step_scales, 0, number * TILE + k)
            along, square = simd.zeros_like(scale) + 1e-12, simd.zeros_like(scale) + 1e-12
            for j in range(p):
                new = load_slice(flow, j, k)
                fall = load_slice(W, number * p + j, k) - new
                along, square = along - fall * load_slice(rise, j, k), square + fall * fall
                store(tile, j, k, t * fall)
                store(W, number * p + j, k, new)
            if adapts:
                longest = simd.minimum(1.3 * scale, MOST_STEP_SCALE)
                scale = simd.minimum(longest, 0.9 * along / square)
                store(step_scales, 0, number * TILE + k, simd.maximum(scale, 1.0))
        _scatter(tile, flow, nodes, ends, number * TILE)


@inlined
def _advance(first: int, last: int, nodes: Nodes, ahead: NDArray, t: float, next_t: float) -> None:
    """After a sweep over all colours: average V into G, and set Y afresh."""
    Z, Y, V, G, which, inverse, _ = nodes
    width = Z.shape[1]
    if width == 1:
        for node in range(np.uint64(first), np.uint64(last)):
            G[node, 0] = (1 - t) * G[node, 0] + t * V[node, 0]
            pull, V[node, 0] = (1 - next_t) * G[node, 0] + next_t * V[node, 0], 0
            Y[node, 0] = Z[node, 0] - (pull if which[node] < 0 else inverse[which[node], 0] * pull)
        return
    for u in range(first, last):
        for j in range(0, width, QUAD):
            v, g = load_quad(V, u, j), load_quad(G, u, j)
            g = (1 - t) * g + t * v
            store(G, u, j, g)
            store(V, u, j, simd.zeros_like(v))
            g = (1 - next_t) * g + next_t * v
            store(ahead, 0, j, g)
            store(Y, u, j, load_quad(Z, u, j) - g)
        if which[u] >= 0:
            for j in range(0, width, QUAD):
                moved = ahead[0, 0] * load_quad(inverse, which[u] * width, j)
                for i in range(1, width):
                    moved = moved + ahead[0, i] * load_quad(inverse, which[u] * width + i, j)
                store(Y, u, j, load_quad(Z, u, j) - moved)


@kernel
def set_flows(
    potentials: NDArray, ends: NDArray, weights: NDArray, W: NDArray, leaving: NDArray
) -> None:
    """Set W to each slot's weight times its difference in potential, and add W·Dᵀ to `leaving`."""
    p = potentials.shape[1]
    for slot in range(len(ends)):
        u, v = ends[slot, 0], ends[slot, 1]
        for j in range(p):
            flow = weights[0, slot] * (potentials[u, j] - potentials[v, j])
            W[slot // TILE * p + j, slot % TILE] = flow
            leaving[u, j] += flow
            leaving[v, j] -= flow


@kernel
def iterate(
    counters: NDArray, n_tasks: int, tasks: Tasks, steps: NDArray, edges: Edges, nodes: Nodes
) -> None:
    """Claim and run the tasks of one iteration for each (a, t, next_t) in `steps`."""
    width, item = nodes.Y.shape[1], nodes.Y.itemsize
    buffer, ahead = np.zeros((3 * width + 1) * TILE, nodes.Y.dtype), np.empty((1, width))
    skip = (64 - np.int64(buffer.ctypes.data) % 64) // item
    scratch = buffer[skip : skip + 3 * width * TILE].reshape(3, width, TILE)
    while True:
        task = next_task(counters, n_tasks, tasks.waits_for)
        if task < 0:
            return
        k, i = task // len(tasks.first), task % len(tasks.first)
        first, last = tasks.first[i], tasks.last[i]
        if i < tasks.on_edges:
            _sweep(first, last, edges, nodes, scratch, steps[k, 0], steps[k, 1])
        else:
            _advance(first, last, nodes, ahead, steps[k, 1], steps[k, 2])
        finish_task(counters)
