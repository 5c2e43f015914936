"""How sure a run's answer is: the interval, and the scenarios that are settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.arrays import real
from jaxocba.compiling import compiled
from jaxocba.inference import decisions, probability, tail
from jaxocba.inference.evidence import Evidence, like_numpy, normal
from jaxocba.measures import Goal, VaR


class Certainty(NamedTuple):
    interval: Array  # [2] it holds the estimate, and is NaN if that is
    settled: Array  # [2, n] as not exceeding the threshold, and as exceeding it


def side_risk(goal: Goal, *, sampled: bool) -> Array:
    """The chance that one bound may fail. Sampled scenarios need a second bound for each end."""
    return (1 - jnp.asarray(goal.confidence, real())) / (4 if sampled else 2)


@compiled()
@like_numpy
def certainty(evidence: Evidence, goal: Goal, value: Array) -> Certainty:
    """For the estimate `value` of the goal's measure."""
    risk, relation = side_risk(goal, sampled=evidence.sampled), decisions.relate(normal(evidence))
    shares, settled = probability.sides(evidence, relation, risk)
    if goal.measure is not None:
        if isinstance(goal.measure, VaR):
            reach = tail.value_at_risk(evidence, relation, goal.measure, risk)
        else:
            reach = tail.conditional(evidence, shares, goal.measure, risk)
        # Round outward, in case `value` is huge beside the reach.
        ends = jnp.nextafter(value + evidence.unit * reach, jnp.array([-jnp.inf, jnp.inf]))
    else:
        if evidence.sampled:
            shares = jnp.minimum(shares, jnp.stack([1 - value, value]))
            shares = probability.in_population(shares, evidence.present.sum(), risk)
        ends = jnp.stack([jnp.minimum(shares[1], value), jnp.maximum(1 - shares[0], value)])
    return Certainty(ends, settled)
