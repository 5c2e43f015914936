"""From the draws of a quantity to its credible interval and its diagnostics."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxocba.core.arrays import real
from jaxocba.interfaces.estimator import Diagnostics, Intervals
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import Estimate, IntervalEstimate
from jaxocba.surrogate import convergence
from jaxocba.surrogate.checks import PredictiveCheck
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate

_FEWEST_BEYOND = 4  # The draws resolve a quantile only if so many lie beyond it.


class Answer(NamedTuple):
    estimate: Estimate
    intervals: Intervals
    diagnostics: Diagnostics


def tail_probability(question: Question) -> Array:
    """[] the posterior probability beyond each end of an interval."""
    return (1 - jnp.asarray(question.confidence, real())) / 2


def centre(draws: Array) -> Array:
    """The mean over the first axis. Draws that are all equal give exactly that value."""
    return jnp.where(jnp.isfinite(draws[0]), draws[0] + (draws - draws[0]).mean(axis=0), draws[0])


def credible_interval(draws: Array, tail: Array) -> Array:
    """[..., 2] the equal-tailed interval of `draws` [draws, ...], extended to hold their mean.

    Its ends are draws, rounded outward. Beyond the furthest quantile that the draws resolve, the
    distance from the mean grows as it would for a normal distribution.
    """
    count, mean = len(draws), centre(draws)
    resolved = jnp.clip(tail, _FEWEST_BEYOND / count, 0.5)
    rank = jnp.floor(resolved * (count - 1)).astype(jnp.int32)
    ends = jnp.sort(draws, axis=0)[jnp.stack([rank, count - 1 - rank])]
    ends = jnp.where(tail < resolved, mean + (ends - mean) * ndtri(tail) / ndtri(resolved), ends)
    return jnp.stack([jnp.fmin(ends[0], mean), jnp.fmax(ends[1], mean)], axis=-1)


def hull(first: Array, second: Array) -> Array:
    """The least intervals [..., 2] that contain both."""
    low, high = jnp.minimum(first, second)[..., 0], jnp.maximum(first, second)[..., 1]
    return jnp.stack([low, high], axis=-1)


def rounded_outward(interval: Array) -> Array:
    """Wider by a few units in the last place, since a true share of scenarios may be at an end."""
    slack = jnp.array([-4, 4]) * jnp.finfo(real()).eps * jnp.abs(interval)
    return jnp.where(jnp.isfinite(interval), interval + slack, interval)


def probabilities(draws: Array, question: Question, fallback: Array) -> IntervalEstimate:
    """The estimates of some probabilities [draws, ...]. With `fallback` [], nothing bounds them."""
    interval = rounded_outward(credible_interval(draws, tail_probability(question)))
    interval = jnp.where(fallback, jnp.array([0, 1], interval.dtype), interval)
    return IntervalEstimate(centre(draws).clip(0, 1), interval.clip(0, 1))


def diagnose(
    posterior: Posterior, settings: Surrogate, draws: Array, check: PredictiveCheck
) -> Diagnostics:
    """Those of an answer with these `draws`."""
    chains, failed = draws.reshape(settings.chains, -1), check.p_value < settings.check_level
    return Diagnostics(
        r_hat=convergence.r_hat(chains),
        effective_sample_size=convergence.effective_sample_size(chains),
        predictive_p_value=check.p_value,
        misfit=jnp.where(failed, check.size, 1),
        dispersion=posterior.dispersion,
        fallback=failed | posterior.data.unknown.any() | ~jnp.isfinite(draws).all(),
    )
