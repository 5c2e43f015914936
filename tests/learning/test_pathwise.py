"""The gradient through each scenario's stopping time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxocba as jo
from jaxocba import learning
from jaxocba.policies import REGISTRY
from tests.support import drawn_families
from tests.support.families import KEY, gaussian, random_problem
from tests.support.rules import LeastEvidence

LEARNED = REGISTRY["learned"]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("kind", "best"), [("ragged", "min"), ("weighted", "max")])
def test_a_cold_run_is_the_hard_one(kind, best):
    """Only the scenario that the budget cuts short, between two levels, has a mixed verdict."""
    problem, powers = random_problem(kind, 0, best), 2.0 ** np.arange(13)
    options = {"steps": 300, "temperature": 1e-9, "problems": 1, "initial": 2, "depth": 300}
    gradient = learning.pathwise(lambda _: problem, loss=lambda _, x: powers @ x, **options)
    budget = 300 + 2 * int(problem.feasible.sum())
    for key in jax.random.split(KEY, 5):
        run_key = jax.random.split(jax.random.split(key, 1)[0])[1]
        hard = jo.estimate(problem, key=run_key, budget=budget, initial=2, policy=LEARNED)
        loss, slopes = gradient(LEARNED, key)
        assert np.isfinite(ravel_pytree(slopes)[0]).all()
        next_ = jo.estimate(problem, key=run_key, budget=budget + 1, initial=2, policy=LEARNED)
        cut_short = np.flatnonzero((next_.counts - hard.counts).any(axis=1)).item()
        mixed = (loss - powers @ hard.exceeds) / powers[cut_short]
        assert -1e-6 <= hard.exceeds[cut_short] + mixed <= 1 + 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_against_finite_differences():
    gradient = learning.pathwise(
        lambda key: learning.random_problem(key, 8, 3), problems=4, steps=100, temperature=0.5
    )
    flat, rebuild = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), LEARNED))
    slopes = ravel_pytree(gradient(rebuild(flat), KEY)[1])[0]
    differences = [
        (gradient(rebuild(flat + h), KEY)[0] - gradient(rebuild(flat - h), KEY)[0]) / 2e-6
        for h in 1e-6 * np.eye(len(flat))
    ]
    assert np.abs(slopes).max() > 1e-2
    np.testing.assert_allclose(slopes, differences, rtol=0.02, atol=1e-3)


@pytest.mark.slow
@pytest.mark.heavy
def test_it_improves_on_ocba_2s():
    family = drawn_families.near_ties
    gradient = learning.pathwise(family, problems=8, steps=100, batch=32, temperature=0.3)
    trained, _ = learning.train(
        learning.Parametric(), gradient, optax.adam(0.05), key=KEY, steps=20
    )
    policies = {"before": learning.Parametric(), "after": trained}
    found = jo.compare(family, key=KEY, budget=4800, replications=200, policies=policies)
    change, error = found.difference("after", "before", "misclassified")
    assert change < min(-3 * error, -0.05 * found["before"].errors().misclassified.value[-1])


@pytest.mark.slow
def test_too_small_a_depth_warns():
    def family(key):
        return gaussian([[0], [5], [5], [-5]], truth=[0.01, 5, 5, -5])

    gradient = learning.pathwise(family, problems=2, steps=40, temperature=0.1, depth=30)
    with pytest.warns(UserWarning, match="raise `depth`"):
        jax.block_until_ready(gradient(LEARNED, KEY))


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (LeastEvidence(), {}, "learning.evolution"),
        (LEARNED, {"depth": 1}, "depth must be at least 5"),
        (LEARNED, {"temperature": 0}, "positive"),
    ],
)
def test_refusals(policy, options, message):
    def family(key):
        return gaussian([[0, 1]], truth=[1])

    with pytest.raises((TypeError, ValueError), match=message):
        learning.pathwise(family, **{"steps": 10, "temperature": 1} | options)(policy, KEY)
