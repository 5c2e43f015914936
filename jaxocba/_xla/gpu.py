"""Compiler options for XLA's GPU backend."""

import jax

from jaxocba._xla import OFF
from jaxocba._xla.cpu import CompilerOptions

# XLA fails to compile one of the surrogate's products as a Triton kernel, as in JAX issue 34010.
CUBLAS: CompilerOptions = {"xla_gpu_enable_triton_gemm": False}


def cublas() -> CompilerOptions:
    """Return the option that leaves matrix products to cuBLAS. The fallback is XLA's default."""
    return CUBLAS if "cublas" not in OFF and jax.default_backend() == "gpu" else {}
