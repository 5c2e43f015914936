"""BLAS has one thread while a program of small matrices runs, and its own number afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  It loads the library that jaxlib calls.
import threadpoolctl

from jaxocba._xla import blas
from jaxocba._xla.compiling import compiled
from jaxocba.core import linalg


def threads(*_):
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    if not found:
        pytest.skip("threadpoolctl knows no BLAS here")
    return np.int32(max(library["num_threads"] for library in found))


@pytest.fixture(autouse=True)
def two_threads():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        if threads() != 2:
            pytest.skip("this BLAS has only one thread")
        yield


@pytest.mark.parametrize(
    ("rows", "factorise", "expected"),
    [(8, linalg.cholesky, 1), (blas.MOST_ROWS + 1, linalg.cholesky, 2), (8, jnp.sqrt, 2)],
)
def test_the_threads_during_a_call_and_after_it(rows, factorise, expected):
    traces = []

    @compiled()
    def program(matrix):
        traces.append(matrix)
        return jax.pure_callback(threads, np.int32(0), factorise(matrix)[0, 0])

    assert [program(np.eye(rows)) for _ in range(2)] == [expected] * 2
    assert threads() == 2
    assert len(traces) == 1


def test_calls_that_overlap_restore_the_threads_when_the_last_ends():
    first, second = blas.one_thread(), blas.one_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() == 1
    assert threads() == 2
