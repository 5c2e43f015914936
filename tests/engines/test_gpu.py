"""What can be known of a GPU's programs without one. See also `test_launches.py`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba._xla import cpu, gpu
from jaxocba.core import arrays
from jaxocba.engines import planning
from tests.support.families import KEY
from tests.support.lowered import for_cuda, unrepeatable


def assert_fit_for_a_gpu(function, problem):
    lowered = for_cuda(function, problem, KEY)
    code = lowered.as_text()
    assert "stablehlo.while" in code
    assert not re.search(r"callback|lapack|inlineable|stablehlo\.(infeed|outfeed|send|recv)", code)
    assert "complex" not in code
    assert unrepeatable(lowered) == []


def test_the_search_for_unrepeatable_operations_finds_them():
    def careless(x):
        return x.at[jnp.zeros(2, int)].add(x @ x)

    assert len(unrepeatable(for_cuda(careless, jnp.ones((2, 2))))) == 2


def with_a_product(cells, context):
    scores = cells.margin @ jnp.ones((4, 4))
    return scores.max(), scores.argmax()


@pytest.mark.parametrize("engine", ["sequential", pytest.param("level", marks=pytest.mark.slow)])
def test_both_engines(engine, monkeypatch):
    def study(problem, key):
        options = {"budget": 200_000, "replications": 4, "record": 5, "policy": with_a_product}
        return jo.replicate(problem, key=key, engine=engine, **options).path

    monkeypatch.setattr(planning, "hardware_of", lambda _: planning.ACCELERATOR)
    assert_fit_for_a_gpu(study, jo.problems.put())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (jo.problems.put, {"policy": "surrogate", "budget": 500}),
        (jo.problems.treatments, {"measure": jo.ValueOfInformation(), "budget": 500}),
        (jo.problems.insurer, {"measure": jo.CVaR(0.9), "budget": 15_000, "tolerance": 1.0}),
    ],
)
def test_runs_whose_estimates_decide_their_samples(problem, options):
    def answers(problem, key):
        result = jo.estimate(problem, key=key, **options)
        if options["budget"] > 500:
            return result.counts, result.interval
        return result.counts, result.interval, *result.curve([0.0]), *result.decisions().regret

    assert_fit_for_a_gpu(answers, problem())


@pytest.mark.slow
def test_the_gradient(monkeypatch):
    def counts(problem, key):
        make = lambda threshold: problem.replace(threshold=threshold)  # noqa: E731
        return jo.gradient(make, 1.0, key=key, budget=100_000).counts

    monkeypatch.setattr(jax.debug, "callback", lambda *args, **options: None)  # It only warns.
    assert unrepeatable(for_cuda(counts, jo.problems.put(), KEY)) == []


@pytest.mark.parametrize("rows", [1, 2, 37])
def test_a_gpu_adds_repeated_rows_as_numpy_does(rows):
    rng = np.random.default_rng(rows)
    index, values = rng.integers(0, 8, rows), rng.integers(-9, 9, (rows, 2)).astype(np.float32)
    due = np.ones((8, 2))
    np.add.at(due, index, values)
    found = jax.jit(arrays.add_by_sorting)(jnp.ones((6, 2)), index, values)
    np.testing.assert_array_equal(found, due[:6])


def test_no_workaround_for_the_cpu_is_used_elsewhere(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not cpu.many_kernels() | cpu.fast_compile(True)
    assert "small_call" not in jax.jit(lambda x: cpu.one_kernel(jnp.sin, x)).lower(1.0).as_text()


def test_this_xla_knows_the_option_for_a_gpu(monkeypatch):
    assert not gpu.cublas()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert gpu.cublas()
    assert jax.jit(jnp.negative, compiler_options=gpu.cublas())(1) == -1
