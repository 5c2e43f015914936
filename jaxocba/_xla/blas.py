"""One BLAS thread for a program that factorises only small matrices.

On a CPU, jaxlib calls SciPy's LAPACK. Its OpenBLAS shares even a small triangular solve among all
cores, and its threads wait for each other by spinning. If another process holds one of those cores,
each of the surrogate's many solves waits for the scheduler. The fallback is the process's setting.
"""

import contextlib
import functools
import importlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import threadpoolctl

from jaxocba._xla import OFF, jaxprs, lapack
from jaxocba._xla.tracing import is_staging, is_traced

MOST_ROWS = 1024  # A simulator with larger matrices keeps its threads.

_is_small: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def suits_one_thread(jitted: Any, args: tuple[Any, ...]) -> bool:
    """Whether `jitted(*args)` would run now on a CPU, and give LAPACK only small matrices."""
    if "blas" in OFF or _is_small.get(jitted) is False:
        return False
    if jax.default_backend() != "cpu" or is_traced(args) or is_staging():
        return False
    if jitted not in _is_small:
        jaxpr = jaxprs.opened(jitted.trace(*args).jaxpr)  # The call reuses this trace.
        _is_small[jitted] = 0 < lapack.most_rows(jaxpr) <= MOST_ROWS
    return _is_small[jitted]


@functools.cache
def _libraries() -> Any:
    importlib.import_module("scipy.linalg")  # Only libraries that are loaded can be found.
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit is the whole process's, so the first thread in sets it and the last out ends it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._limiter = _libraries().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limiter.restore_original_limits()


one_thread = _Limit()
