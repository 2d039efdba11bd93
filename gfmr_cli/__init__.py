"""Graph-fused multivariate regression: sharp coefficient maps on any graph."""

from importlib import import_module
from typing import Any

from gfmr_cli import unpickling

unpickling.install()

__version__ = "0.3.0"

# Imported on first use, so that `gfmr --help` starts without numba or pandas.
_HOMES = {
    "fit": "workflows.api",
    "pack": "workflows.packing.api",
    "plan": "workflows.api",
    "load": "workflows.api",
    "plot": "workflows.api",
    "Result": "workflows.api",
    "GFMR": "model.api",
    "Graph": "graph",
    "bootstrap": "inference.api",
    "permutation_test": "inference.api",
    "InputError": "errors",
    "ConvergenceWarning": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
