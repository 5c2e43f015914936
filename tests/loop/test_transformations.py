"""The library as JAX code: transformations, compilation, keys and other platforms."""

import subprocess
import sys
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import (
    KEY,
    assert_same,
    compilations,
    gaussian,
    mostly_slow,
    random_problem,
    samples,
)


@pytest.mark.parametrize("engine", mostly_slow(["sequential", "level"], "sequential"))
def test_jit_and_vmap_give_what_a_loop_gives(engine):
    def run(key, threshold, noise):
        problem = jo.problems.benchmark(noise, threshold, scenarios=24, decisions=3)
        return jo.estimate(problem, key=key, budget=4000, engine=engine)

    inputs = jax.random.split(KEY, 3), jnp.array([0.47, 0.5, 0.53]), jnp.array([0.5, 1.0, 2.0])
    batch = jax.jit(jax.vmap(run))(*inputs)
    for i in range(3):
        assert_same(jax.tree.map(lambda x, i=i: x[i], batch), run(*(x[i] for x in inputs)))


def test_new_values_compile_nothing_again():
    def simulate(key, scenario, decision):
        return scenario["level"] * decision[0] + decision[1] * jax.random.normal(key)

    def run(seed, threshold, levels, variance):
        decisions = np.array([1.0, 2.0]), np.array([0.1, 0.2])
        problem = jo.Problem(simulate, {"level": levels}, decisions, threshold)
        return jo.estimate(problem, key=jax.random.key(seed), budget=500, variance=variance)

    with compilations() as first:
        assert run(0, 3, [1.0, 2.0, 3.0], "shrunk").exceeds.tolist() == [False, True, True]
    with compilations() as second:
        assert run(1, 0.5, [1.0, 0.0, 0.1], "sample").exceeds.tolist() == [True, False, False]
    assert first
    assert not second


class Cautious(NamedTuple):
    power: float

    def choose(self, cells, context):
        evidence = jnp.where(context.feasible, cells.samples**self.power, jnp.inf)
        return -evidence.min(), evidence.argmin()


class Plain:
    def choose(self, cells, context):
        return Cautious(1.0).choose(cells, context)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [Cautious(2.0), Plain(), Plain().choose])
def test_a_users_policy_can_rebuild_equal_allocation(policy):
    problem, options = random_problem("ragged", 0), {"key": KEY, "budget": 1001}
    assert_same(
        jo.estimate(problem, policy=policy, **options), jo.estimate(problem, policy="ea", **options)
    )


@pytest.mark.slow
def test_strict_promotion():
    problem = random_problem("weighted", 0).replace(truth=np.zeros(13))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        studies = jo.compare(
            problem,
            key=KEY,
            budget=900,
            replications=2,
            record=3,
            policies=["ocba-2s"],
            engine="level",
        )
    chex.assert_shape(studies["ocba-2s"].path, (2, 3))


@pytest.mark.slow
def test_one_replication_replays_alone_and_policies_share_samples():
    problem, options = random_problem("plain", 0), {"key": KEY, "budget": 900, "record": 5}
    study = jo.replicate(problem, replications=range(4, 8), **options)
    result = jo.estimate(problem, replication=6, **options)
    np.testing.assert_array_equal(result.path, study.path[2])
    table = samples(problem, KEY, 400, replication=6)
    used = np.arange(400) < np.asarray(result.counts)[..., None]
    np.testing.assert_allclose(result.means, table.mean(axis=2, where=used), atol=1e-6)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")])
def test_other_kinds_of_key(key):
    result = jo.estimate(gaussian([[-1.0], [1.0]]), key=key, budget=100)
    assert result.exceeds.tolist() == [False, True]


@pytest.mark.parametrize("draw", [jax.random.poisson, jax.random.gamma])
def test_samplers_that_are_particular_about_keys(draw):
    problem = jo.Problem(lambda key, rate, _: draw(key, rate), [1.0, 4.0], [0], 2.0)
    result = jo.estimate(problem, key=KEY, budget=200, policy="ea")
    np.testing.assert_allclose(result.means, samples(problem, KEY, 100).mean(axis=2), rtol=1e-5)


@pytest.mark.slow
def test_a_simulator_that_calls_out_gets_exactly_its_budget():
    calls = []

    def outside(scenario):
        calls.append(1)
        return np.float32(scenario + len(calls) % 7)

    def simulate(key, scenario, decision):
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.pure_callback(
            outside, shape, scenario + jax.random.uniform(key), vmap_method="sequential"
        )

    result = jo.estimate(jo.Problem(simulate, np.arange(3.0), [0], 4.0), key=KEY, budget=21_000)
    assert (len(calls), result.discarded) == (21_000, 0)


@pytest.mark.parametrize("engine", ["auto", "level"])
def test_a_simulator_can_report_each_of_its_calls(engine):
    calls = []

    def simulate(key, scenario, decision):
        jax.debug.callback(calls.append, scenario)
        return scenario + jax.random.normal(key)

    problem = jo.Problem(simulate, [0.0, 1.0], [0], 0.5)
    result = jo.estimate(problem, key=KEY, budget=50, engine=engine)
    jax.effects_barrier()
    assert len(calls) == 50 + (result.discarded if engine == "level" else 0)


@pytest.mark.slow
def test_one_hungry_cell_leaves_no_more_spare_samples_than_used():
    def simulate(key, scenario, decision):
        return scenario + jax.random.normal(key)

    problem = jo.Problem(simulate, np.append(0, np.linspace(3, 6, 199)), [0], 0.0)
    result = jo.estimate(problem, key=KEY, budget=100_000)
    assert result.counts[0, 0] > 70_000
    assert 0 < result.discarded < 100_000


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); import jaxocba;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "jax.config.update('jax_num_cpu_devices', 5); assert jax.device_count() == 5"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
