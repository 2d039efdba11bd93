"""Synthetic studies with known effects.

A scenario is a function of the number of subjects and a random generator, and returns a
`Simulation`. That combines a design and its true maps with a kind of noise (`noise`) and a format
for the files (`formats`). To add a scenario, write the function, list it here, and describe it in
the help of `gfmr simulate`.
"""

from collections.abc import Callable

from numpy.random import Generator

from gfmr_cli.simulation import brains, measures, paper
from gfmr_cli.simulation.study import Simulation

__all__ = ["SCENARIOS", "Simulation"]

SCENARIOS: dict[str, Callable[[int, Generator], Simulation]] = {
    "brain": brains.brain,
    "trial": brains.trial,
    "task": brains.task,
    "sites": brains.sites,
    "lesions": brains.lesions,
    "tracts": measures.tracts,
    "regions": measures.regions,
    "1d-1": paper.smooth_curves,
    "1d-2": paper.stepped_curves,
    "2d-1": paper.large_blocks,
    "2d-2": paper.small_blocks,
}
