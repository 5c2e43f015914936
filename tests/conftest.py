"""The tests spend their time compiling, so they share what is compiled, and optimise it less.

With OPTIMISE=1 in the environment they compile as users do. `.ci/run` does both.
"""

import os
import tempfile

import jax
import pytest

if not os.environ.get("OPTIMISE"):  # through the environment, so that subprocesses follow
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer has
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_num_cpu_devices", 3)


def pytest_configure(config):
    """One cache of compiled code for all the workers of this test run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
