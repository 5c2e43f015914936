"""The tests spend their time tracing and compiling, so they share what is compiled.

The quick and slow sets, `heavy` included, take short cuts in XLA. Others compile as users do.
"""

import gc
import os
import tempfile

import jax
import pytest

_QUICKER = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
_UNOPTIMISED = ("not slow", "slow and not heavy")  # These compile in half the time, and run slower.

jax.config.update("jax_num_cpu_devices", 3)
gc.set_threshold(100_000, 20, 20)  # tracing makes many small objects


def configure(name, value):
    """For this process and those that it starts."""
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # which has the environment of its parent
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # set it to share code between test runs
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        configure("jax_compilation_cache_dir", folder.name)
    os.environ["JAXOCBA_CACHE"] = "off"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for tests under their own `jit`: see `_xla.blas`
    chosen = config.getoption("markexpr")
    if chosen in _UNOPTIMISED:
        configure("jax_disable_most_optimizations", True)
    if chosen in (*_UNOPTIMISED, "slow", "heavy") and jax.__version_info__ < (0, 11):
        # XLA aborts on a flag that it no longer has.
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICKER}"


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
