"""A rollout's derivatives are right or come with a warning, and training says if it did harm."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxocba as jo
from jaxocba import learning
from jaxocba.core.cautions import Caution
from jaxocba.policies import REGISTRY
from tests.studies.test_derivatives import LEVELS, bernoulli, silent
from tests.support.families import KEY

SHORT = {"steps": 4, "batch": 4, "temperature": 2.0}
SMALL = functools.partial(learning.random_problem, scenarios=16, decisions=2)


class Cut(NamedTuple):
    cut: float = 1.0

    def priorities(self, cells, context):
        return jnp.where(cells.distance > self.cut, 0, 1) - jnp.log(cells.samples)


def test_a_jump_in_the_simulator_counts_only_if_that_is_differentiated():
    def run(x, threshold):
        problem = jo.Problem(lambda key, s, d: s * bernoulli(key, x), LEVELS, [0.0], threshold)
        return learning.rollout(problem, key=KEY, **SHORT).counts

    with pytest.warns(Caution, match="bernoulli"):
        jax.eval_shape(jax.jacfwd(run, 0), 1.0, 0.4)
    with silent():
        jax.eval_shape(jax.jacfwd(run, 1), 1.0, 0.4)


class Bonus(NamedTuple):
    """Its comparison has the same inputs as a smooth term, so only running it shows a jump."""

    cut: float
    size: float

    def priorities(self, cells, context):
        gap = cells.distance * cells.samples
        bonus = jnp.where(gap < self.cut, self.size + self.cut - gap, 0)
        return bonus - jnp.log(cells.samples) - 0.1 * self.cut * gap / (1 + gap)


@pytest.mark.slow
def test_a_policy_with_a_comparison_is_probed():
    problem = SMALL(KEY)

    @jax.jit
    @jax.grad
    def slope(policy):
        return learning.rollout(problem, policy, key=KEY, **SHORT).probability

    with pytest.warns(Caution, match="priority jumps"):
        jax.block_until_ready(slope(Bonus(1.0, size=5.0)))
    with silent():
        jax.block_until_ready(slope(Bonus(1.0, size=0.0)))


def test_a_jump_in_the_policy_or_the_loss():
    gradient = learning.pathwise(SMALL, loss=lambda _, exceeds: jnp.round(exceeds).mean(), **SHORT)
    with pytest.warns(Caution, match="priority jumps"), pytest.warns(Caution, match="loss jumps"):
        jax.eval_shape(gradient, Cut(), KEY)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_every_output_has_the_slope_of_a_finite_difference():
    @jax.jit
    def run(x):
        threshold, weight, noise, temperature = x

        def simulate(key, scenario, decision):
            return scenario - decision + noise * jax.random.normal(key)

        weights = jnp.array([weight, 1, 1, 2])
        problem = jo.Problem(simulate, list(LEVELS), [0, 0.1], threshold, "min", weights=weights)
        options = SHORT | {"temperature": temperature}
        outcome = learning.rollout(problem, REGISTRY["learned"], key=KEY, **options)
        return jnp.concatenate([jnp.ravel(part) for part in outcome])

    at = np.array([0.9, 1.5, 1.0, 2.0])
    with silent():
        slopes = np.asarray(jax.jacrev(run)(at))
    differences = [(run(at + h) - run(at - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert np.abs(slopes[0]).min() > 1e-4
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_an_explosion_warns_and_a_stable_run_does_not():
    @jax.jit
    def slope(temperature):
        def run(policy, key):
            options = {"steps": 24, "batch": 40, "temperature": temperature}
            return learning.rollout(SMALL(key), policy, key=key, **options).probability

        def mean(policy):
            return jax.vmap(run, (None, 0))(policy, jax.random.split(KEY, 4)).mean()

        return jnp.abs(jax.grad(mean)(learning.Parametric()).own_below).max()

    with silent():
        assert slope(4.0) < 10
    with pytest.warns(Caution, match="exploded"):
        assert slope(0.5) > 100
    gradient = learning.pathwise(SMALL, problems=4, steps=24, batch=40, temperature=0.5)
    with silent():
        assert 0 < jnp.abs(gradient(learning.Parametric(), KEY)[1].own_below).max() < 10


def bowl(x, key):
    return x**2 + jax.random.normal(key), 2 * x


def test_training_says_if_it_did_harm():
    with silent():
        learning.train(1.0, bowl, optax.sgd(0.1), key=KEY, steps=3)
    with pytest.warns(Caution, match="worse"):
        trained, losses = learning.train(1.0, bowl, optax.sgd(1.01), key=KEY, steps=3)
    assert trained == pytest.approx(-(1.02**3))
    assert len(losses) == 3


def test_training_gives_no_policy_that_is_not_finite():
    with pytest.raises(FloatingPointError, match="policy is not finite"):
        learning.train(1.0, bowl, optax.sgd(np.inf), key=KEY, steps=1)
