"""The search for the hyperparameters' mode, against SciPy's optimiser on the dense model."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxocba as jo
from jaxocba.surrogate import mode, priors
from tests.support import dense_gp


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("noise_scale", [1, 1e-4])
def test_it_reaches_the_mode(noise_scale):
    """Precise data make some directions far steeper than others."""
    rng, n, k = np.random.default_rng(0), 40, 3
    regression, inducing = dense_gp.example(rng, n, k, m=40)
    x, u = np.asarray(regression.inputs.scenarios)[..., None], regression.inputs.decisions[0]
    noise = regression.data.noise._replace(variance=noise_scale * regression.data.noise.variance)
    means = x[0] + 0.02 * np.sin(2 * x[0]) * u
    values = means + np.sqrt(noise.variance) * rng.normal(size=(n, k))
    data = regression.data._replace(values=values * regression.data.observed, noise=noise)
    regression = regression._replace(data=data, guess=means.ravel()[inducing])
    seen = np.flatnonzero(data.observed)
    prior = priors.of_means(regression.inputs, jo.Surrogate(), noise_sd=0.2, has_effects=True)
    (mean, sd), (_, unflatten), y = prior.flat(), ravel_pytree(prior.mean), np.ravel(values)[seen]

    def loss(flat):
        surface, effects = dense_gp.covariances(unflatten(flat), regression.inputs)
        total = dense_gp.low_rank(surface, inducing) + effects + 1e-6 * np.eye(n * k)
        total = (total + dense_gp.noise_covariance(unflatten(flat), noise))[np.ix_(seen, seen)]
        penalty = np.sum(np.square((flat - mean) / sd))
        return float(y @ np.linalg.solve(total, y) + np.linalg.slogdet(total)[1] + penalty) / 2

    found = jax.jit(lambda: mode.find_mode(regression, prior, prior.start(), 28))().theta
    least = optimize.minimize(loss, found, options={"eps": 1e-4, "gtol": 0.01}).fun
    assert loss(found) < least + 2 < loss(prior.start())
