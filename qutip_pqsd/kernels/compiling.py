"""Compilation of the kernels, their cache on disk, and the notice of the wait."""

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.misc.appdirs import user_cache_dir

from .. import limits, rounding

# Kernels never allocate, so Numba's reference counting is left out of them. They let other
# threads run meanwhile.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "nogil": True}
_LOADING = threading.RLock()


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, **_FLAGS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small `routine` into each of its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function)


@cache
def _fingerprint() -> str:
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(rounding.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


class _Announcer(event.Listener):
    """A listener that says once that Numba is compiling. The cache raises no event."""

    said = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            print(
                "qutip-pqsd: compiling kernels. This takes a few seconds, and is cached if "
                "there is a writable place.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: Any) -> None:
        pass


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile, on first use, a function that Python calls, and cache it on disk."""

    @cache
    def compiled() -> Any:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, and the kernels of qutip-pqsd exist only compiled. "
                "Unset that environment variable, and restart Python."
            )
        # Numba checks only the function's own file for changes, not those of its callees.
        function.__qualname__ += "_" + _fingerprint()
        # A cache beside the sources would outlive `pip uninstall`, and Python would then import
        # the folder that it leaves as an empty package.
        chosen = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = chosen or user_cache_dir("qutip-pqsd", False)
        try:
            return numba.njit(cache=True, **_FLAGS)(function)
        except RuntimeError:  # no writable place for a cache
            return numba.njit(**_FLAGS)(function)
        finally:
            numba.config.CACHE_DIR = chosen

    loaded: set[tuple[Any, ...]] = set()

    @wraps(function)
    def call(*args: Any) -> Any:
        # Kernels differ only in the types of their numbers, and those are quick to look up.
        kinds = tuple([getattr(x[-1] if type(x) is tuple else x, "dtype", None) for x in args])
        if kinds not in loaded:
            with limits.clock_stopped(), _LOADING:
                _load(compiled(), tuple(map(numba.typeof, args)))
            loaded.add(kinds)
        return compiled()(*args)

    return call


def _load(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    with event.install_listener("numba:compile", _Announcer()):
        try:
            dispatcher.compile(signature)
        except Exception:  # a damaged cache can raise anything; a fault of ours will recur
            try:
                dispatcher.recompile()  # empties the cache's index
                dispatcher.compile(signature)
            except OSError:
                dispatcher._cache.disable()
                dispatcher.compile(signature)
