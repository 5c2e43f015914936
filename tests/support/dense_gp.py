"""The surrogate's model as docs/surrogate.md states it, with dense matrices in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba.surrogate.gp.kernel import CellIndex, Inputs
from jaxocba.surrogate.gp.observations import Noise, observe
from jaxocba.surrogate.gp.regression import Regression


def matern(points, lengths):
    scaled = np.asarray(points).T / lengths
    s = np.sqrt(5) * np.linalg.norm(scaled[:, None] - scaled, axis=2)
    return (1 + s + s**2 / 3) * np.exp(-s)


def covariances(theta, inputs):
    """[n k, n k] of the surface, and of the random effects."""
    value = jax.tree.map(lambda x: np.exp(np.asarray(x, float)), theta)
    x, k = np.asarray(inputs.scenarios, float), inputs.decisions.shape[1]
    w = value.independence**2 / (1 + value.independence**2)

    def decisions(lengths):
        return (1 - w) * matern(inputs.decisions, lengths) + w * np.eye(k)

    between = decisions(value.decision_lengths)
    scenarios = matern(x, value.scenario_lengths) + value.slope**2 * x.T @ x / len(x)
    by_scenario, by_decision, by_both = value.amplitudes**2
    surface = np.kron(scenarios, by_scenario + by_both * between)
    surface += np.kron(np.ones_like(scenarios), 4 + by_decision * between)
    of_scenario, of_cell = value.effects**2
    within = of_scenario + of_cell * decisions(value.effect_length * value.decision_lengths)
    return surface, np.kron(np.eye(len(scenarios)), within)


def noise_covariance(theta, noise):
    """[n k, n k]"""
    n, k = noise.variance.shape
    axes = np.kron(np.eye(n), np.eye(k) if noise.axes is None else noise.axes)
    return np.exp(2 * theta.noise) * (axes * np.ravel(noise.variance)) @ axes.T


def low_rank(surface, inducing):
    """The subset-of-regressors approximation on these flat indices, with the stated jitter."""
    among = surface[np.ix_(inducing, inducing)]
    among += 1e-5 * np.diag(np.diag(among))
    return surface[:, inducing] @ np.linalg.solve(among, surface[inducing])


def example(rng, n, k, m, features=2, paired=False):
    """A regression with m inducing cells, and their flat indices. Some cells have no samples."""
    inputs = Inputs(
        jnp.asarray(rng.normal(size=(features, n))),
        jnp.asarray(np.linspace(-1.5, 1.5, k)[None]),
        jnp.arange(k),
    )
    counts = np.broadcast_to(rng.integers(3, size=(n, 1 if paired else k)), (n, k))
    axes = jnp.asarray(np.linalg.qr(rng.normal(size=(k, k)))[0]) if paired else None
    noise = Noise(jnp.asarray(rng.uniform(0.05, 0.5, (n, k))), axes)
    data = observe(jnp.asarray(rng.normal(size=(n, k))), noise, jnp.asarray(counts))
    inducing = rng.permutation(n * k)[:m]
    cells = CellIndex(*jnp.divmod(jnp.asarray(inducing), k))
    return Regression(inputs, data, cells, jnp.asarray(rng.normal(size=m))), inducing
