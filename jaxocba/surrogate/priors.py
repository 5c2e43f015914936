"""The priors of the hyperparameters, whose logarithms are independent and normal."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxocba.core.arrays import real
from jaxocba.surrogate.gp.kernel import Hyperparameters, Inputs, dimension
from jaxocba.surrogate.settings import Surrogate

_ABSENT = -20.0  # the log of a standard deviation that is 0 for all purposes
_START_OF_EFFECTS = -2.0


class Prior(NamedTuple):
    """The mean and the standard deviation of each log hyperparameter."""

    mean: Hyperparameters
    sd: Hyperparameters

    def flat(self) -> tuple[Array, Array]:
        return ravel_pytree(self.mean)[0], ravel_pytree(self.sd)[0]

    def log_density(self, flat: Array) -> Array:
        """Up to a constant."""
        mean, sd = self.flat()
        return -(((flat - mean) / sd) ** 2).sum() / 2

    def start(self) -> Array:
        """Where the search for the mode begins. Effects near 0 would have no gradient."""
        effects = jnp.where(self.mean.effects > _ABSENT, _START_OF_EFFECTS, _ABSENT)
        return ravel_pytree(self.mean._replace(effects=effects.astype(real())))[0]


def of_means(inputs: Inputs, settings: Surrogate, noise_sd: Any, has_effects: bool) -> Prior:
    """The prior in the model of the means.

    The length scales grow as the root of the dimension, so that the prior's roughness does not
    depend on it (Hvarfner, Hellsten and Nardi, 2024).

    Args:
        noise_sd: the standard error of the log of the noise's fitted standard deviation.
        has_effects: whether there are random effects.
    """
    d, e = len(inputs.scenarios), len(inputs.decisions)
    mean = _arrays(
        scenario_lengths=_log_lengths(settings.length_scale, inputs.scenarios),
        decision_lengths=_log_lengths(settings.decision_length_scale, inputs.decisions),
        slope=0,
        amplitudes=[0, -0.5, -1],
        independence=-2,
        effects=[math.log(settings.effect_scale) if has_effects else _ABSENT] * 2,
        effect_length=-0.5,
        noise=0,
    )
    sd = _arrays(
        scenario_lengths=[1] * d,
        decision_lengths=[1] * e,
        slope=1.5,
        amplitudes=[1.5] * 3,
        independence=2,
        effects=[2] * 2,
        effect_length=0.7,
        noise=noise_sd,
    )
    return Prior(mean, sd)


def of_log_variance(inputs: Inputs, settings: Surrogate) -> Hyperparameters:
    """The fixed hyperparameters of the noise's log variance."""
    usual = of_means(inputs, settings, noise_sd=1, has_effects=False).mean
    return usual._replace(
        amplitudes=jnp.full(3, math.log(settings.noise_amplitude), real()),
        independence=jnp.asarray(-1, real()),
    )


def _log_lengths(scale: float, features: Array) -> Array:
    return jnp.full(len(features), math.log(scale) + jnp.log(dimension(features)) / 2)


def _arrays(**fields: Any) -> Hyperparameters:
    return Hyperparameters(**{name: jnp.asarray(x, real()) for name, x in fields.items()})
