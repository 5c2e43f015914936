"""The blocked, low-rank linear algebra, against the same model with dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxocba as jo
from jaxocba.surrogate import priors
from jaxocba.surrogate.gp import draws, inducing, kernel, observations
from jaxocba.surrogate.gp.regression import condition, differentiate
from tests.support import dense_gp

pytestmark = pytest.mark.usefixtures("x64")
KEY_DATA = jnp.uint32(1), jnp.uint32(2)


class Dense:
    """A random regression of more than one block, and its exact solution."""

    def __init__(self, paired=False, features=2):
        rng = np.random.default_rng(0)
        self.regression, self.inducing = dense_gp.example(rng, 40, 3, 15, features, paired)
        prior = priors.of_means(self.regression.inputs, jo.Surrogate(effect_scale=0.4), 1, True)
        flat, self.unflatten = ravel_pytree(prior.mean)
        self.flat = np.asarray(flat) + 0.3 * rng.normal(size=len(flat))
        self.theta = self.unflatten(self.flat)
        self.seen = np.flatnonzero(self.regression.data.observed)
        self.y = np.ravel(self.regression.data.values)[self.seen]

    def covariances(self, flat):
        """Of all the means, and of the observations."""
        theta = self.unflatten(flat)
        surface, effects = dense_gp.covariances(theta, self.regression.inputs)
        means = dense_gp.low_rank(surface, self.inducing) + effects
        total = means + dense_gp.noise_covariance(theta, self.regression.data.noise)
        return means, total[np.ix_(self.seen, self.seen)]

    def log_likelihood(self, flat):
        _, total = self.covariances(flat)
        return -(self.y @ np.linalg.solve(total, self.y) + np.linalg.slogdet(total)[1]) / 2


@pytest.mark.parametrize(
    "case",
    [
        {},
        pytest.param({"paired": True}, marks=pytest.mark.slow),
        pytest.param({"features": 14}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_likelihood_its_gradient_and_the_left_out_errors(case):
    dense = Dense(**case)
    fit = jax.jit(condition)(dense.theta, dense.regression)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood(dense.flat), abs=0.02)

    found = jax.jit(differentiate)(dense.theta, dense.regression, fit)
    steps = 1e-5 * np.eye(len(dense.flat))
    ups, downs = ([dense.log_likelihood(dense.flat + s) for s in x] for x in (steps, -steps))
    np.testing.assert_allclose(found.score, np.subtract(ups, downs) / 2e-5, atol=0.03)

    _, total = dense.covariances(dense.flat)
    first, others = dense.seen[0], np.arange(1, len(dense.seen))
    weights = np.linalg.solve(total[np.ix_(others, others)], total[others, 0])
    alpha, precision = found.alpha.ravel()[first], found.precision.ravel()[first]
    assert alpha / precision == pytest.approx(dense.y[0] - weights @ dense.y[others], abs=2e-3)
    assert 1 / precision == pytest.approx(total[0, 0] - weights @ total[others, 0], rel=2e-3)


@pytest.mark.parametrize("paired", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_draws_have_the_posterior_s_mean_and_covariance(paired):
    dense = Dense(paired)
    fit = jax.jit(condition)(dense.theta, dense.regression)
    centre, drawn = jax.jit(draws.draw, static_argnums=3)(fit, dense.regression, KEY_DATA, 4000)
    means, total = dense.covariances(dense.flat)
    gain = np.linalg.solve(total, means[dense.seen]).T
    np.testing.assert_allclose((centre.surface + centre.effects).ravel(), gain @ dense.y, atol=2e-3)

    errors = np.reshape(drawn.surface + drawn.effects, (4000, -1)) - gain @ dense.y
    white = np.linalg.solve(np.linalg.cholesky(means - gain @ means[dense.seen]), errors.T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(len(white)), atol=0.09)


def test_the_inducing_cells_leave_less_variance_than_random_ones():
    dense = Dense()
    inputs, ones = dense.regression.inputs, jnp.ones((40, 3))
    among = inducing.candidates(ones, ones > 0, 30, KEY_DATA)
    chosen = jax.jit(inducing.select, static_argnums=3)(dense.theta, inputs, among, 15)
    surface, _ = dense_gp.covariances(dense.theta, inputs)

    def left(cells):
        return np.diag(surface - dense_gp.low_rank(surface, cells)).max()

    rng = np.random.default_rng(0)
    at_random = [left(rng.permutation(120)[:15]) for _ in range(20)]
    assert left(np.asarray(3 * chosen.scenario + chosen.decision)) < min(at_random)


def test_the_knots_carry_the_effects_of_many_decisions():
    decisions = jnp.linspace(-1.7, 1.7, 200)[None]
    inputs = kernel.Inputs(jnp.zeros((1, 1)), decisions, inducing.knots(decisions))
    theta = priors.of_means(inputs, jo.Surrogate(effect_scale=1), 1, True).mean
    found = jax.jit(kernel.residual_kernel)(theta, inputs)
    assert found.loadings.shape == (200, 25)
    _, expected = dense_gp.covariances(theta, inputs)
    np.testing.assert_allclose(found.times(jnp.eye(200)), expected, atol=1e-3)


def test_a_scenario_keeps_its_most_sampled_cells():
    counts = jnp.arange(1, 301)[None]
    data = observations.observe(1.0 * counts, observations.Noise(1.0 * counts, None), counts)
    np.testing.assert_array_equal(data.observed, counts > 300 - observations.MOST_PER_SCENARIO)
