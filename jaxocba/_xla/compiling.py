"""`jax.jit` with a bounded cache, and under settings that the user's cannot disturb.

A compiled run holds some 40 MB and 900 memory maps. JAX keeps it as long as the jitted function
lives, and Linux ends a process at about 65,000 maps. So each signature gets a jitted function of
its own, which can be dropped.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxocba._xla import OFF
from jaxocba._xla.program import programs_in
from jaxocba._xla.tracing import is_traced

T = TypeVar("T")
Options = Callable[..., dict[str, Any]]

MOST_KEPT = 32
_MOST_MAPS = 30_000
MOST_ORPHANS = 4  # of those, whose model no longer exists: an equal one may yet be made


class _Entry(NamedTuple):
    jitted: Any
    owners: list[Callable[[], Any]]


_entries: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


_DEFAULTS: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.threefry_partitionable: True,
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.debug_key_reuse: False,
}


def own_settings() -> contextlib.ExitStack:
    """JAX's defaults for the settings that would change or break a run. Results do hold NaNs."""
    stack = contextlib.ExitStack()
    for setting, default in _DEFAULTS.items():
        if setting.value != default:  # entering them all would slow a host run by half
            stack.enter_context(setting(default))
    if getattr(jax.config, "jax_disable_jit", True):
        stack.enter_context(jax.disable_jit(False))
    return stack


class Compiled(Generic[T]):
    """What `compiled` returns."""

    def __init__(
        self, function: Callable[..., T], static: int, options: Options | None, donate: Any
    ) -> None:
        self.function, self._static, self._options, self._donate = function, static, options, donate

    def __call__(self, *args: Any) -> T:
        with own_settings():
            return self.jitted(*args)(*args)

    def jitted(self, *args: Any) -> Callable[..., T]:
        """The function for arguments like these, to call in a hot loop under `own_settings`."""
        leaves, structure = jax.tree.flatten(args[self._static :])
        types = tuple((x.shape, x.dtype) for x in map(jax.typeof, leaves))
        options = {}
        # Only an outermost `jit` may take options. Under another, even new arrays are traced.
        if self._options is not None and not is_traced((leaves, jnp.zeros(()))):
            options = self._options(*args[: self._static])
        key = self, args[: self._static], structure, types, frozenset(OFF), bool(options)
        owners = [program.code.owner for program in programs_in(args[self._static :])]
        with _lock:
            jitted = _entries.pop(key).jitted if key in _entries else self._jit(options)
            _entries[key] = _Entry(jitted, owners)
            _trim()
        return jitted

    def _jit(self, options: dict[str, Any]) -> Any:
        _make_room()
        fresh = functools.wraps(self.function)(lambda *args: self.function(*args))
        return jax.jit(
            fresh,
            static_argnums=range(self._static),
            donate_argnums=self._donate,
            compiler_options=options,
        )


def compiled(
    static: int = 0, options: Options | None = None, donate: int | None = None
) -> Callable[[Callable[..., T]], Compiled[T]]:
    """Like `jax.jit`, with the first `static` arguments static, and compiler `options` of those."""
    return lambda function: Compiled(function, static, options, donate)


def _make_room() -> None:
    """Some programs are far larger than most, so counting them is not enough."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        if sum(1 for _ in maps) > _MOST_MAPS:
            for key in list(_entries)[: len(_entries) // 2]:
                del _entries[key]


def _trim() -> None:
    orphans = [key for key, entry in _entries.items() if any(x() is None for x in entry.owners)]
    for key in orphans[:-MOST_ORPHANS]:
        del _entries[key]
    while len(_entries) > MOST_KEPT:
        _entries.popitem(last=False)
