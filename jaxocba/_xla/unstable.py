"""Every name that we use and that JAX does not promise to keep. Each is None if JAX lacks it.

JAX's compatibility policy leaves out `jax.core`, `jax.experimental`, `jax.extend`,
`jax.interpreters` and whatever its manual does not list. No other module imports from those, so a
new JAX cannot break `import jaxocba`.
"""

import importlib
import re
import warnings
from typing import Any

import jax

PATHS: list[str] = []  # The tests remove from JAX each name that is recorded here.
JAX_VERSION = tuple(map(int, re.findall(r"\d+", jax.__version__)[:2]))


def _find(path: str) -> Any:
    PATHS.append(path)
    module, _, name = path.rpartition(".")
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


Tracer = _find("jax.core.Tracer")
eval_jaxpr = _find("jax.core.eval_jaxpr")
custom_vmap = _find("jax.custom_batching.custom_vmap")
sequential_vmap = _find("jax.custom_batching.sequential_vmap")
reset_cache = _find("jax.experimental.compilation_cache.compilation_cache.reset_cache")
process_allgather = _find("jax.experimental.multihost_utils.process_allgather")
xla_metadata_call = _find("jax.experimental.scheduling_groups.xla_metadata_call")
set_xla_metadata = _find("jax.experimental.xla_metadata.set_xla_metadata")
Primitive = _find("jax.extend.core.Primitive")
define_prng_impl = _find("jax.extend.random.define_prng_impl")
jvp_rules = _find("jax.interpreters.ad.primitive_jvps")
transpose_rules = _find("jax.interpreters.ad.primitive_transposes")
Zero = _find("jax.interpreters.ad.Zero")
is_undefined_primal = _find("jax.interpreters.ad.is_undefined_primal")
batching_rules = _find("jax.interpreters.batching.fancy_primitive_batchers")
lower_fun = _find("jax.interpreters.mlir.lower_fun")
register_lowering = _find("jax.interpreters.mlir.register_lowering")

# These context managers are for `compiling.default_jax_settings`, which skips any that is missing.
numpy_rank_promotion = _find("jax.numpy_rank_promotion")
numpy_dtype_promotion = _find("jax.numpy_dtype_promotion")
threefry_partitionable = _find("jax.threefry_partitionable")
debug_nans = _find("jax.debug_nans")
debug_infs = _find("jax.debug_infs")
debug_key_reuse = _find("jax.debug_key_reuse")
