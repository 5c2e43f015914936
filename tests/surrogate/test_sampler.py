"""Simulation-based calibration of the sampler, and the statistics that judge its chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import signal, stats

import jaxocba as jo
from jaxocba.surrogate import convergence, mode, model, priors, random, sampler, summaries
from jaxocba.surrogate.gp import draws
from tests.support import dense_gp

DATA_SETS, RANKS, THINNING = 400, 8, 12


@pytest.mark.slow
@pytest.mark.heavy
def test_simulation_based_calibration():
    """The truth's rank among the posterior's draws is uniform (Talts et al., 2018).

    Each data set is drawn from the prior by the dense model. The sampler is given the noise's
    variances up to their common factor, and the inducing cells, as the likelihood is.
    """
    rng, n, k = np.random.default_rng(0), 20, 3
    regression, inducing = dense_gp.example(rng, n, k, m=24)
    prior = priors.of_means(regression.inputs, jo.Surrogate(), noise_sd=0.2, has_effects=True)
    (mean, sd), (_, unflatten) = prior.flat(), ravel_pytree(prior.mean)

    @jax.jit
    def posterior_draws(values, key_data):
        data = regression.data._replace(values=jnp.where(regression.data.observed, values, 0))
        given = regression._replace(data=data)
        fit = model.Fit(given, prior, mode.find_mode(given, prior, prior.start(), 12), None)

        def step(state, turn):
            key, restart = random.fold_in(key_data, turn), turn % THINNING == 0
            state = sampler.transition(
                fit, state, key, restart=restart, stay_at_mode=jnp.array(False)
            )
            _, drawn = draws.draw(state.conditioned, given, random.fold_in(key, 0), 1)
            return state, (state.theta, (drawn.surface + drawn.effects)[0])

        _, chains = jax.lax.scan(step, sampler.no_state(fit), jnp.arange((RANKS - 1) * THINNING))
        return jax.tree.map(lambda x: x[THINNING - 1 :: THINNING], chains)

    def quantities(theta, means, values):
        """The last depends on the data, so that draws from the prior would fail."""
        best = means.max(axis=1)
        misfit = np.sum((means - values) ** 2, where=np.asarray(regression.data.observed))
        return [*theta, means[0, 0], best[1], best.mean(), np.quantile(best, 0.85), misfit]

    ranks = []
    for number in range(DATA_SETS):
        theta = rng.normal(mean, sd)
        surface, effects = dense_gp.covariances(unflatten(theta), regression.inputs)
        noise = dense_gp.noise_covariance(unflatten(theta), regression.data.noise)
        means, errors = (
            rng.multivariate_normal(np.zeros(n * k), x, method="eigh").reshape(n, k)
            for x in (dense_gp.low_rank(surface, inducing) + effects, noise)
        )
        drawn = jax.device_get(posterior_draws(means + errors, (jnp.uint32(number), jnp.uint32(0))))
        found = [quantities(*x, means + errors) for x in zip(*drawn, strict=True)]
        ranks.append(np.sum(np.less(found, quantities(theta, means, means + errors)), axis=0))
    counts = np.array([np.bincount(x, minlength=RANKS) for x in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts), counts


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_effective_sample_size_of_an_autoregression(correlation):
    chains = signal.lfilter(
        [1], [1, -correlation], np.random.default_rng(0).normal(size=(16, 1000))
    )
    expected = chains.size * (1 - correlation) / (1 + correlation)
    sizes = [jax.jit(convergence.effective_sample_size)(chains) for _ in range(10)]
    np.testing.assert_allclose(sizes, expected, rtol=0.2)  # repeated, to show any race in XLA
    assert jax.jit(convergence.r_hat)(chains) == pytest.approx(1, abs=0.02)


def test_r_hat_sees_chains_that_differ_or_drift():
    chains, r_hat = np.random.default_rng(0).normal(size=(4, 1000)), jax.jit(convergence.r_hat)
    # Eight half-chains, of which four are moved by 2, have the variance 8 / 7 between them.
    expected = pytest.approx(np.sqrt(1 + 8 / 7), abs=0.05)
    assert r_hat(chains + np.c_[[0, 0, 2, 2]]) == expected
    assert r_hat(chains + 2 * (np.arange(1000) < 500)) == expected
    assert r_hat(0 * chains) == 1


@pytest.mark.parametrize("alpha", [0.25, 0.025, 1e-4])
def test_a_credible_interval_is_the_normal_one_for_normal_draws(alpha):
    normal = stats.norm.ppf((np.arange(256) + 0.5) / 256)
    found = jax.jit(summaries.credible_interval)(normal, alpha)
    np.testing.assert_allclose(found, stats.norm.ppf([alpha, 1 - alpha]), rtol=0.04)
