"""Randomised per-scenario policies."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from jaxocba import learning
from tests.support.families import KEY, Shifted, assert_same, drawn, gaussian, random_problem
from tests.support.rules import thompson

pytestmark = pytest.mark.usefixtures("x64")

OPTIONS = {"key": KEY, "budget": 600, "initial": 3}


def coin(cells, context):
    return -cells.samples.sum(), jax.random.bernoulli(context.key, 0.25).astype(int)


def test_a_context_is_still_a_pair():
    context = jo.Context(np.ones(2, bool), 2.0, key=KEY)
    _, weight = context
    assert weight == 2
    for other in (context._replace(weight=1.0), jax.tree.map(lambda x: x, context)):
        assert other.key == KEY
    plain = pickle.loads(pickle.dumps(jo.Context(True, 1.0)))
    assert plain == (True, 1.0)
    with pytest.raises(ValueError, match="no key"):
        jax.random.normal(plain.key)


def test_both_engines_agree():
    problem = random_problem("ragged", 0)
    level, sequential = (
        jo.estimate(problem, policy=thompson, engine=engine, **OPTIONS)
        for engine in ("level", "sequential")
    )
    assert_same(level, sequential)


def test_keys_differ_by_step_scenario_and_replication():
    problem = gaussian(np.zeros((200, 2)))
    first, second = (
        np.asarray(
            jo.estimate(
                problem, key=KEY, budget=200 * 52, initial=2, policy=coin, replication=number
            ).counts[:, 1]
            - 2
        )
        for number in (0, 1)
    )
    # Each is Binomial(48, 1/4), with the mean 12 and the variance 9.
    assert first.mean() == pytest.approx(12, abs=0.8)
    assert first.var() == pytest.approx(9, abs=3)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.25


@pytest.mark.slow
def test_beside_other_policies():
    problem = gaussian(np.random.default_rng(0).normal(0, 0.3, (8, 3)))
    policies = {"mine": thompson, "ocba-2s": "ocba-2s", "pair": lambda cells, x: (x[1] * 0.0, 0)}
    studies = jo.compare(problem, replications=2, policies=policies, record=20, **OPTIONS)
    for name, policy in policies.items():
        alone = jo.estimate(problem, policy=policy, replication=1, **OPTIONS)
        np.testing.assert_array_equal(studies[name].path[1], alone.path)


@pytest.mark.slow
def test_a_python_simulator_gets_the_same_keys():
    tables = list(range(6)), [0.0, 1.0], 3.0
    hosted, traced = jo.Problem(jo.host(Shifted().hosted), *tables), jo.Problem(Shifted(), *tables)
    first, second = (
        jo.estimate(x, policy=coin, replication=2, **OPTIONS).counts for x in (hosted, traced)
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_sampled_scenarios():
    result = jo.estimate(drawn(), key=KEY, budget=3000, policy=thompson)
    assert result.counts.sum() == 3000
    assert result.counts.min() >= 10


@pytest.mark.slow
def test_a_cold_rollout_gets_the_same_keys():
    class Noisy:
        def priorities(self, cells, context):
            return jax.random.uniform(context.key, (2,)) - jnp.log(cells.samples)

    problem = gaussian(np.zeros((3, 2)))
    smooth = learning.rollout(problem, Noisy(), key=KEY, steps=30, temperature=1e-7)
    hard = jo.estimate(problem, key=KEY, budget=90, policy=Noisy())
    np.testing.assert_allclose(smooth.counts, hard.counts, atol=1e-6)
