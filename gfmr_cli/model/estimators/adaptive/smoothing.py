"""Gaussian smoothing on any graph, as diffusion with the heat kernel.

The kernel is applied as a Chebyshev series (Hammond, Vandergheynst and Gribonval, 2011, Applied and
Computational Harmonic Analysis 30:129).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.graph import Graph
from gfmr_cli.solvers.components import average_over_components
from gfmr_cli.solvers.descent.sweeps import add_chebyshev_series, wavefront
from gfmr_cli.solvers.kernels.sparse_layout import aligned_zeros

TIMES = 0.5 * 3.0 ** np.arange(11)  # in steps of averaging; each is √3 times as wide as the last
MOST_ON_A_GRID = 8  # Except along curves, the later times give a flat map.


class Smoother:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.step = graph, graph.averaging()
        self._rows = self.step.indptr.astype(np.uint32), self.step.indices.astype(np.uint32)
        self._reach = wavefront(graph.edges, graph.n_nodes)[1]
        times = TIMES if graph.n_edges <= graph.n_nodes else TIMES[:MOST_ON_A_GRID]
        self.times = times[times <= graph.n_nodes**2]

    def averaged(self, maps: NDArray, steps: int) -> NDArray:
        for _ in range(steps):
            maps = (self.step @ maps).astype(maps.dtype, copy=False)
        return maps

    def flat(self, maps: NDArray) -> NDArray:
        level = average_over_components(maps.T, self.graph.differences(1))
        return np.ascontiguousarray(level.T, maps.dtype)

    def at_each_width(self, maps: NDArray) -> Iterator[NDArray]:
        """Yield the maps, and then exp(t·(step − I))·maps for each of the times.

        The series needs about 4√t products, where plain steps would take t.
        """
        from scipy.special import ive  # Slow to load, and the default method needs none of it.

        yield maps
        matrix, (M, width) = (*self._rows, self.step.data.astype(maps.dtype)), maps.shape
        pair = aligned_zeros(2 * M, width, maps.dtype).reshape(2, M, width)
        for time in np.diff(self.times, prepend=0):
            series = 2 * ive(np.arange(3 + int(3.5 * np.sqrt(time))), time)
            series[0] /= 2
            series = (series / series.sum()).astype(maps.dtype)
            pair[0], pair[1] = maps, 0
            maps = np.multiply(series[0], maps, out=aligned_zeros(M, width, maps.dtype))
            add_chebyshev_series(matrix, self._reach, series[1:], pair, maps)
            yield maps
