"""The decorators with which every kernel is compiled by numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from gfmr_cli.runtime.progress import Monitor
from gfmr_cli.solvers.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

SOLVERS = "gfmr_cli.solvers", "gfmr_cli.model.nodewise.mixed"  # whose compiling takes long
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    # With a read-only install and home, numba finds nowhere to cache. Without source, no key.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)  # where `cache=True` would put numba's own
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """Compile a large helper of kernels once. It allocates nothing, and counts no references."""
    return cast(Function, numba.njit(_nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a helper of a kernel into its callers."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


def inlined_fast_sums(function: Function) -> Function:
    """Like `inlined`, but sums may be taken in any order, so that they use vector instructions."""
    options = _OPTIONS | {"fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **options)(function))


@contextmanager
def announce_compiling(monitor: Monitor) -> Iterator[None]:
    """Tell the user, once, if a kernel has to be compiled."""

    class Listener(event.Listener):
        announced = has_cache = False

        def on_start(self, started: Any) -> None:
            dispatcher = started.data["dispatcher"]
            # An inlined function never has a cache, but the kernel that started before it may.
            self.has_cache |= bool(dispatcher.stats.cache_path)
            if not self.announced and dispatcher.py_func.__module__.startswith(SOLVERS):
                self.announced = True
                advice = "Later runs skip this."
                if not self.has_cache:
                    advice = "Set NUMBA_CACHE_DIR to a writable folder to skip this in later runs."
                monitor.status(
                    f"Compiling the solver for this machine takes some seconds. {advice}"
                )

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
