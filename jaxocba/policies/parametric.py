"""OCBA-2S with corrections that can be learnt."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies import smooth
from jaxocba.policies.context import Context
from jaxocba.policies.smooth import Contributions

Weights = Array | np.ndarray

_ZEROS = np.zeros(7, np.float32)
_ZEROS.flags.writeable = False
_LARGEST_DISTANCE = 1e12  # A cell without variance gets this, so that its features are finite.


class ParametricTerms(NamedTuple):
    """What `Parametric.describe` gives for a cell.

    Attributes:
        own_above: its own contribution if it is above the threshold, and -inf otherwise.
        own_below: its own contribution supposing that no cell of its scenario is above.
        shared: its contribution to every cell of its scenario.
        apsc_above: its APSC if it is above the threshold, and 0 otherwise.
    """

    own_above: Array
    own_below: Array
    shared: Array
    apsc_above: Array


class Parametric(NamedTuple):
    """OCBA-2S with linear corrections to log RPSC. With all 24 weights at 0, it is OCBA-2S.

    Log RPSC (equations 12 to 14) is a cell's own log APSC, plus a sum that its whole scenario
    shares, minus the log of a denominator. Each of those parts gets a correction. With
    E = m / 2 log(1 + (Ȳ - τ)² / s²), a cell's seven features are

        exp(-E), 3 exp(-E) / √m, 1, 3 / √m, log(APSC) / 2, log(m / 100) / 2, -E.

    They depend only on its count and standardised margin, so shifting or scaling the outputs and
    the threshold together changes no choice. The policy "learned" is a trained instance.

    Attributes:
        own_above: [7] the features' weights in a cell's own part, if it is above the threshold.
        shared_above: [7] their weights in what such a cell adds to the shared sum.
        own_below: [7] their weights in a cell's own part, if no cell of its scenario is above.
        shared_below: [2] their weights in what a cell below adds to the shared sum. A decision far
            below must not affect its scenario, so only the two features that fade are used.
        dilution: [1] what is added to the power, 1, of the denominator of equation 14.
    """

    own_above: Weights = _ZEROS
    shared_above: Weights = _ZEROS
    own_below: Weights = _ZEROS
    shared_below: Weights = _ZEROS[:2]
    dilution: Weights = _ZEROS[:1]

    def describe(self, cell: Cells) -> ParametricTerms:
        """The terms of one cell."""
        if_above, if_below, log_apsc = self._contributions(cell)
        return ParametricTerms(
            own_above=jnp.where(cell.above, if_above.own, -jnp.inf),
            own_below=if_below.own,
            shared=jnp.where(cell.above, if_above.shared, if_below.shared),
            apsc_above=jnp.where(cell.above, jnp.exp(log_apsc), 0),
        )

    def choose(self, cells: ParametricTerms, context: Context) -> tuple[Array, Array]:
        """The scenario's largest corrected log(w RPSC), and the decision that has it."""
        total = jnp.sum(jnp.where(context.feasible, cells.apsc_above, 0))
        own = jnp.where(total > 0, cells.own_above, cells.own_below)
        top, pick = largest(jnp.where(context.feasible, own, -jnp.inf))
        log_denominator = (1 + self.dilution[0]) * jnp.log(jnp.where(total > 0, total, 1))
        shared = jnp.sum(jnp.where(context.feasible, cells.shared, 0))
        return top - log_denominator + shared + jnp.log(context.weight), pick

    def priorities(self, cells: Cells, context: Context) -> Array:
        """[k] every cell's corrected log(w RPSC), where `cells.above` may lie between 0 and 1."""
        if_above, if_below, log_apsc = self._contributions(cells)
        power = 1 + self.dilution[0]
        return smooth.priorities(cells.above, if_above, if_below, log_apsc, power, context)

    def _contributions(self, cells: Cells) -> tuple[Contributions, Contributions, Array]:
        """What the cells contribute if they are above and if they are below, and their log APSC."""
        log_apsc, features = _features(cells)

        def correction(weights: Weights) -> Array:
            return jnp.asarray(sum(weights[i] * features[i] for i in range(len(weights))))

        if_above = Contributions(
            own=log_apsc + correction(self.own_above),
            shared=log_apsc + correction(self.shared_above),
        )
        if_below = Contributions(
            own=log_apsc + correction(self.own_below), shared=correction(self.shared_below)
        )
        return if_above, if_below, log_apsc


def _features(cells: Cells) -> tuple[Array, list[Array]]:
    """Log APSC, and the seven features, scaled by hand to about 1. Saved weights depend on them."""
    m, distance = cells.samples, jnp.minimum(cells.distance, _LARGEST_DISTANCE)
    log_apsc = -jnp.log1p(m * m * distance)
    log_ratio = m / 2 * jnp.log1p(distance)  # E, the log likelihood ratio of a t test
    likelihood_ratio = jnp.exp(-log_ratio)
    inverse_root = 3 / jnp.sqrt(m)
    return log_apsc, [
        likelihood_ratio,
        likelihood_ratio * inverse_root,
        jnp.ones_like(m),
        inverse_root,
        log_apsc / 2,
        jnp.log(m / 100) / 2,
        -log_ratio,
    ]
