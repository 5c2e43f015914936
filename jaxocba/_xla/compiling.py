"""`jax.jit` for the library's entry points, with a bounded cache and fixed JAX settings.

A compiled run holds some 40 MB and 900 memory maps. JAX keeps every executable for as long as the
jitted function lives, and Linux allows a process about 65,000 maps (`vm.max_map_count`), so a loop
over many models would crash. `compiled` therefore makes a separate jitted function for each
signature, and drops the least recently used.
"""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax

from jaxocba._xla import OFF, blas, cpu, gpu, unstable
from jaxocba._xla.program import programs_in
from jaxocba._xla.tracing import is_staging, is_traced

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
OptionsFunction = Callable[..., cpu.CompilerOptions]

# These limits were set by hand.
MAX_ENTRIES = 32
# A few entries outlive their model, because a loop often makes an equal model on its next turn.
MAX_ENTRIES_OF_DELETED_MODELS = 4
_MAX_MEMORY_MAPS = 30_000
_MAX_SMALL_SIZE = 2**14  # A larger argument makes even code that runs once worth optimising.

_DEFAULT_SETTINGS = [
    (unstable.numpy_rank_promotion, "allow"),
    (unstable.numpy_dtype_promotion, "standard"),
    (unstable.threefry_partitionable, True),
    (unstable.debug_nans, False),
    (unstable.debug_infs, False),
    (unstable.debug_key_reuse, False),
]


def default_jax_settings() -> contextlib.ExitStack:
    """Return a context with JAX's defaults for the settings that would change or break a run.

    For example, results hold NaNs and infinities on purpose, which `jax_debug_nans` would refuse.
    """
    stack = contextlib.ExitStack()
    for setting, default in _DEFAULT_SETTINGS:
        # Entering every context, needed or not, would slow a run of a Python simulator by half.
        if setting is not None and getattr(setting, "value", None) != default:
            stack.enter_context(setting(default))
    if getattr(jax.config, "jax_disable_jit", True):
        stack.enter_context(jax.disable_jit(False))
    return stack


def numpy_semantics(function: F) -> F:
    """Make `function` use NumPy's rules for shapes and types, and full-precision matrix products.

    A user may have made JAX's promotion strict, and by default a GPU multiplies matrices in TF32,
    which has about three significant digits.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with default_jax_settings(), jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return cast(F, wrapped)


class _Entry(NamedTuple):
    jitted: Callable[..., Any]
    models: list[Callable[[], object]]  # Weak references to the user's functions in the last call.


class _JitCache:
    """The jitted functions of all entry points, from the least recently used to the most."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self._lock = threading.Lock()

    def pop(self, signature: Hashable) -> Callable[..., Any] | None:
        with self._lock:
            entry = self._entries.pop(signature, None)
        return None if entry is None else entry.jitted

    def put(self, signature: Hashable, entry: _Entry) -> None:
        with self._lock:
            self._entries[signature] = entry
            of_deleted_models = [
                key
                for key, other in self._entries.items()
                if any(model() is None for model in other.models)
            ]
            for key in of_deleted_models[:-MAX_ENTRIES_OF_DELETED_MODELS]:
                del self._entries[key]
            while len(self._entries) > MAX_ENTRIES:
                self._entries.popitem(last=False)

    def make_room(self) -> None:
        """Drop the older half if memory maps run short, as they can with a few large programs."""
        if _count_memory_maps() > _MAX_MEMORY_MAPS:
            with self._lock:
                for _ in range(len(self._entries) // 2):
                    self._entries.popitem(last=False)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def _count_memory_maps() -> int:
    try:
        with open("/proc/self/maps", "rb") as maps:
            return sum(1 for _ in maps)
    except OSError:  # Only Linux has the file, and the limit.
        return 0


_jit_cache = _JitCache()
_first_calls: list[Callable[..., Any]] = []  # The jitted functions now in their first call.


def is_compiling() -> bool:
    """Whether any thread is in the first call of a function, which traces and compiles it."""
    return bool(_first_calls)


class Compiled(Generic[T]):
    """A function under `compiled`, which describes the arguments."""

    def __init__(
        self,
        function: Callable[..., T],
        *,
        static: int,
        options: OptionsFunction | None,
        donate: int | None,
        fast_compile: bool,
    ) -> None:
        self.function = function
        self._num_static = static
        self._options = options
        self._donate = donate
        self._fast_compile = fast_compile

    def __call__(self, *args: Any) -> T:
        with default_jax_settings() as settings:
            jitted, is_new = self._look_up(args)
            if is_new:
                _first_calls.append(jitted)
            try:
                one_thread = blas.suits_one_thread(jitted, args)
                if one_thread:
                    settings.enter_context(blas.one_thread())
                outputs = jitted(*args)
            finally:
                if is_new:
                    _first_calls.remove(jitted)
            return jax.block_until_ready(outputs) if one_thread else outputs

    def jitted(self, *args: Any) -> Callable[..., T]:
        """Return the jitted function for arguments like these, to spare a hot loop the look-up.

        The caller must call it under `default_jax_settings`.
        """
        jitted, _ = self._look_up(args)
        return jitted

    def _look_up(self, args: tuple[Any, ...]) -> tuple[Callable[..., T], bool]:
        """Return the jitted function for the signature of `args`, and whether it was just made."""
        static, dynamic = args[: self._num_static], args[self._num_static :]
        leaves, structure = jax.tree.flatten(dynamic)
        types = tuple((x.shape, x.dtype) for x in map(jax.typeof, leaves))
        options = self._compiler_options(static, leaves)
        signature = (self, static, structure, types, frozenset(OFF), bool(options))

        jitted = _jit_cache.pop(signature)
        is_new = jitted is None
        if jitted is None:
            _jit_cache.make_room()
            jitted = self._jit(options)
        models = [program.code.owner for program in programs_in(dynamic)]
        _jit_cache.put(signature, _Entry(jitted, models))
        return jitted, is_new

    def _compiler_options(self, static: tuple[Any, ...], leaves: list[Any]) -> cpu.CompilerOptions:
        if is_traced(leaves) or is_staging():
            return {}  # JAX allows options only on the outermost `jit`.
        if self._fast_compile:
            sizes = (math.prod(jax.typeof(x).shape) for x in leaves)
            options = cpu.fast_compile(small_inputs=max(sizes, default=0) <= _MAX_SMALL_SIZE)
        else:
            options = {} if self._options is None else self._options(*static)
        return options | gpu.cublas()

    def _jit(self, options: cpu.CompilerOptions) -> Callable[..., T]:
        # JAX keys its caches weakly by the function, so they go when this new wrapper does.
        @functools.wraps(self.function)
        def wrapper(*args: Any) -> T:
            return self.function(*args)

        return jax.jit(
            wrapper,
            static_argnums=range(self._num_static),
            donate_argnums=self._donate,
            compiler_options=options,
        )


def compiled(
    static: int = 0,
    options: OptionsFunction | None = None,
    donate: int | None = None,
    fast_compile: bool = False,
) -> Callable[[Callable[..., T]], Compiled[T]]:
    """Return a decorator like `jax.jit`, for functions of positional arguments.

    Args:
        static: The number of leading arguments that are static.
        options: A function from the static arguments to XLA's compiler options.
        donate: The position of an argument whose buffers the outputs may reuse.
        fast_compile: Whether to compile for a quick start instead of for speed, in place of
            `options`. It suits code that runs about once an answer. Optimisation changes rounding,
            so it does not suit code that decides which samples are drawn.
    """
    return functools.partial(
        Compiled, static=static, options=options, donate=donate, fast_compile=fast_compile
    )
