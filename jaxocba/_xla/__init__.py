"""Everything that depends on how JAX and XLA work inside. Nothing here is statistical.

The modules are of three kinds.

- Tracing and compiling: `program` and `structure` trace a user's function and compare it with
  others, `compiling` is our `jax.jit`, `cache` switches on JAX's persistent cache, and `tracing`
  tells tracers from values.
- Workarounds for XLA: `batching`, `fusion`, `unroll`, `threefry`, `blas` and `cpu` are for speed,
  `lapack` avoids a deadlock, and `gpu` a fault of the compiler.
- `overflow` is a static analysis of a simulator, which leads to a warning. It uses `jaxprs`.

Each workaround has a name in `WORKAROUNDS`, and a fallback in plain JAX that gives the same
results. It takes the fallback while its name is in the set `OFF`. That set starts with the
workarounds that need something in `unstable` that this JAX lacks. Add a name to it to measure what
a workaround is worth, or to rule it out as the cause of a fault.
"""

from jaxocba._xla import unstable

_REQUIREMENTS = {
    "batch_max": [unstable.custom_vmap],
    "blas": [],
    "cache": [unstable.reset_cache],
    "cublas": [],
    "fast_compile": [],
    "fence": [unstable.xla_metadata_call] if unstable.JAX_VERSION < (0, 12) else [],
    "lanes": [unstable.custom_vmap, unstable.sequential_vmap],
    "lapack": [
        unstable.Primitive,
        unstable.eval_jaxpr,
        unstable.jvp_rules,
        unstable.transpose_rules,
        unstable.Zero,
        unstable.is_undefined_primal,
        unstable.batching_rules,
        unstable.lower_fun,
        unstable.register_lowering,
    ],
    "older_emitters": [],
    "one_kernel": [unstable.set_xla_metadata],
    "overflow": [],
    "structure": [unstable.eval_jaxpr],
    "threefry": [unstable.define_prng_impl],
    "unroll": [],
    "wide_vectors": [],
}
WORKAROUNDS = tuple(_REQUIREMENTS)
OFF: set[str] = {
    name for name, required in _REQUIREMENTS.items() if any(x is None for x in required)
}
