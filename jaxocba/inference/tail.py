"""Intervals for VaR and CVaR. The evidence's threshold is the estimated VaR."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxocba.arrays import real
from jaxocba.inference import probability
from jaxocba.inference.decisions import Relation
from jaxocba.inference.evidence import Evidence, normal
from jaxocba.measures import Measure, evaluate
from jaxocba.sampling import sign
from jaxocba.threefry import fixed_key

_HALVINGS = 9
_DRAWS = 32
# Adding the noise a second time raises a bias by as little as √2 - 1 of it, if all means are equal.
_BIASES = 3


def value_at_risk(evidence: Evidence, relation: Relation, measure: Measure, risk: Array) -> Array:
    """[2] how far the threshold must move for the interval for P* to exclude 1 - level."""
    cells, flip = normal(evidence), sign(evidence.best)
    errors = jnp.sqrt(cells.variance)
    farthest = jnp.log((jnp.abs(evidence.margin) + 20 * errors).max())
    finest = jnp.where(cells.sampled, errors, jnp.inf).min() / 4
    nearest = jnp.where(cells.sampled.any(), jnp.log(finest), jnp.log(jnp.finfo(real()).eps))

    def end(side: tuple[Array, Array]) -> Array:
        direction, enough = side

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            margin = evidence.margin - flip * direction * jnp.exp(middle)
            moved = dataclasses.replace(evidence, margin=margin)
            excluded = probability.side(moved, relation, -flip * direction, risk).amount > enough
            return jnp.where(excluded, low, middle), jnp.where(excluded, middle, high)

        _, high = lax.fori_loop(0, _HALVINGS, halve, (nearest, farthest))
        return direction * jnp.where(high < farthest, jnp.exp(high), jnp.inf)

    # A share of exactly `level` at or below a threshold puts the VaR there too.
    enough = jnp.stack([1 - measure.level + 1e-6, measure.level - 1e-6])
    return lax.map(end, (jnp.array([-1.0, 1.0]), enough))


def conditional(evidence: Evidence, shares: Array, measure: Measure, risk: Array) -> Array:
    """[2] distances from the estimated CVaR, given the `shares` that `probability.sides` found."""
    reach = _if_normal(evidence, measure, risk) + _skewness(evidence, shares, measure)
    return jnp.where(evidence.constancy.unknown.any(), jnp.array([-jnp.inf, jnp.inf]), reach)


def _if_normal(evidence: Evidence, measure: Measure, risk: Array) -> Array:
    """[2] the estimate's noise, and a multiple of its bias.

    Both come from adding each mean's noise to it again.
    """
    errors = evidence.noisy * jnp.sqrt(evidence.variance / jnp.maximum(evidence.size, 1))
    flip = sign(evidence.best)
    margin = jnp.where(evidence.size > 0, evidence.margin, -jnp.inf)
    leader = jnp.arange(len(margin)), margin.argmax(axis=1)

    def of(means: Array) -> Array:
        return evaluate(measure, flip * means, evidence.weights)[0]

    def again(noise: Array) -> Array:
        return jnp.stack([of((margin + noise)[leader]), of((margin + noise).max(axis=1))])

    def pair(key: Array) -> Array:
        noise = errors * jax.random.normal(key, errors.shape, jnp.float32)
        return jax.vmap(again)(jnp.stack([noise, -noise]))

    keys = jax.random.split(fixed_key(), _DRAWS)
    draws = lax.map(pair, keys).reshape(-1, 2) - of(margin[leader])
    # One bias comes from picking the tail, the other from picking the leaders. They may cancel.
    biases = jnp.diff(draws.mean(axis=0), prepend=0)
    half = jnp.sqrt(-2 * jnp.log(risk)) * draws.std(axis=0).max()
    too_high, too_low = jnp.maximum(biases, 0).sum(), jnp.maximum(-biases, 0).sum()
    return jnp.stack([-half - _BIASES * too_high, half + _BIASES * too_low])


def _skewness(evidence: Evidence, shares: Array, measure: Measure) -> Array:
    """[2] the biases that come of a policy's taking a cell without large outputs for a quiet one.

    It leaves such a scenario on the wrong side of the VaR, and stops early on a leader in the tail.
    """
    flip, cells = sign(evidence.best), normal(evidence)
    margin = jnp.where(evidence.size > 0, evidence.margin, -jnp.inf)
    rows, means = jnp.arange(len(margin)), flip * margin.max(axis=1)
    sides = jnp.stack([means <= 0, means > 0]) * evidence.relative_weights() / len(rows)

    def average(x: Array, weights: Array | float = 1.0) -> Array:
        mass = (sides * weights).sum(axis=1)
        return jnp.where(mass > 0, sides @ (x * weights) / mass, 0)

    errors, z = jnp.sqrt(cells.variance), jnp.abs(cells.leading_z())
    closest = rows, cells.z().argmax(axis=1)
    lean = flip * evidence.noisy * evidence.slope / jnp.maximum(evidence.size, 1)
    # On each side: the share in doubt, how skewed those means are toward the other side, and how
    # far over the VaR they would be.
    doubtful = jnp.maximum(sides.sum(axis=1) - shares, 0)
    skew = lean * jnp.sqrt(evidence.size / evidence.variance)
    blame = jnp.clip(jnp.array([1, -1]) * average(skew[closest], ndtr(-z)), 0, 1)
    excess = jnp.subtract(*evaluate(measure, means, evidence.weights))
    depth = jnp.minimum(average(errors[closest] / (1 + z), ndtr(-z)), excess)
    missed, false = doubtful * blame * depth / (1 - measure.level)
    stopped = average(lean[rows, margin.argmax(axis=1)])[1]
    return jnp.stack([jnp.minimum(stopped, 0) - false, jnp.maximum(stopped, 0) + missed])
