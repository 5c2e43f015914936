"""The five policies with which Wang, Xu, Hu and Chen (2022) compare OCBA-2S.

Three of them use ranking and selection inside a scenario. There the *leader* b is the feasible
decision with the largest sample mean, and the other feasible decisions are its *rivals*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest, round_for_ties, smallest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import BuiltinPolicy, static_pytree
from jaxocba.policies.context import Context
from jaxocba.policies.ocba_2s import inverse_apsc


class OcbaTerms(NamedTuple):
    """What ranking and selection needs of a cell, in `EaOcba`, `Cocba` and `PscOcba`.

    Attributes:
        samples: m, as a float.
        margin: Ȳ - τ. Only differences between margins are used, so τ plays no part.
        variance: s², the variance of one sample.
        variance_of_mean: s² / m.
        squared_gap_if_tied: what replaces (Ȳ_b - Ȳ)² where that is exactly 0. It is s² for a cell
            whose samples are all equal, since more samples may never break its tie, and else 0.
    """

    samples: Array
    margin: Array
    variance: Array
    variance_of_mean: Array
    squared_gap_if_tied: Array


@static_pytree
class Equal(BuiltinPolicy):
    """Equal allocation (EA), the policy "ea": sample the cell that has had the fewest samples.

    The pick is the decision with the smallest m, and the score is -m / w. So every cell gets the
    same number of samples, or a number in proportion to its scenario's weight. The outputs play no
    part.
    """

    def describe(self, cell: Cells) -> Array:
        """The only term of a cell is m, its number of samples, as a float."""
        return cell.samples

    def choose(self, terms: Array, context: Context) -> tuple[Array, Array]:
        """The score -m / w of the least sampled decision, and that decision."""
        fewest, pick = smallest(jnp.where(context.feasible, terms, jnp.inf))
        return -fewest / context.weight, pick


@static_pytree
class EaOcba(BuiltinPolicy):
    """EA-OCBA, the policy "ea-ocba": equal budgets for the scenarios, and OCBA inside each.

    The score is -sum(m) / w. The pick is the decision with the smallest m_j / r_j, where r are the
    ratios of optimal computing budget allocation (Chen, Lin, Yücesan and Chick, 2000). With b the
    decision whose sample mean is largest,

        r_j = s_j² / (Ȳ_b - Ȳ_j)² for j ≠ b,    r_b = s_b sqrt(sum(r_j² / s_j² for j ≠ b)).

    It aims to select the best decision in each scenario, so the threshold plays no part.
    """

    def describe(self, cell: Cells) -> OcbaTerms:
        """The terms of one cell."""
        return _ocba_terms(cell)

    def choose(self, terms: OcbaTerms, context: Context) -> tuple[Array, Array]:
        """The score -sum(m) / w, and the decision that is furthest behind its OCBA ratio."""
        pick = _ocba_pick(terms, _compare(terms, context.feasible))
        return _equal_budgets_score(terms.samples, context), pick


@static_pytree
class EaNkOcba(BuiltinPolicy):
    """EA-NkOCBA, the policy "ea-nkocba": equal budgets for scenarios, and a threshold test in each.

    The score is -sum(m) / w. If no decision is above the threshold, the pick is the least certain
    one, with the smallest m (Ȳ - τ)² / s². Otherwise it is the clearest of those above, with the
    largest (Ȳ - τ)² / s², since one such decision is enough for the scenario to exceed.

    The paper takes this rule from Liu et al. (2019) without stating it. We have not seen that
    source, so this is a reconstruction.
    """

    class Terms(NamedTuple):
        """What `EaNkOcba.describe` gives for a cell.

        Attributes:
            samples: m, as a float.
            sort_key: (Ȳ - τ)² / s² if the cell is above the threshold, and otherwise -m times
                that, kept finite and below 0. The pick has the largest sort key.
        """

        samples: Array
        sort_key: Array

    def describe(self, cell: Cells) -> Terms:
        """The terms of one cell."""
        limits = jnp.finfo(cell.distance.dtype)
        t_squared = jnp.clip(cell.samples * cell.distance, limits.tiny, limits.max / 2)
        sort_key = jnp.where(cell.above, cell.distance, -t_squared)
        return EaNkOcba.Terms(cell.samples, sort_key)

    def choose(self, terms: Terms, context: Context) -> tuple[Array, Array]:
        """The score -sum(m) / w, and the decision with the largest sort key."""
        _, pick = largest(jnp.where(context.feasible, terms.sort_key, -jnp.inf))
        return _equal_budgets_score(terms.samples, context), pick


@static_pytree
class Cocba(BuiltinPolicy):
    """cOCBA (Gao, Du and Chen, 2019), the policy "cocba": select the best in every scenario.

    With b the decision whose sample mean is largest, every other decision j has

        Z_j = (Ȳ_b - Ȳ_j)² / (s_b² / m_b + s_j² / m_j).

    The score is -min(Z) / w, so the scenario whose best decision is least clear comes first. The
    pick is b if m_b² / s_b² < sum(m_j² / s_j² for j ≠ b), and otherwise the j with the smallest Z.

    The threshold plays no part. A scenario whose two best decisions are truly tied takes most of
    the budget, and one with a single decision is served last.
    """

    class Terms(NamedTuple):
        """What `Cocba.describe` gives for a cell.

        Attributes:
            ocba: its `OcbaTerms`.
            balance: m² / s², its term in the condition that balances b against the others.
        """

        ocba: OcbaTerms
        balance: Array

    def describe(self, cell: Cells) -> Terms:
        """The terms of one cell."""
        return Cocba.Terms(_ocba_terms(cell), balance=cell.samples**2 / cell.variance)

    def choose(self, terms: Terms, context: Context) -> tuple[Array, Array]:
        """The score -min(Z) / w, and either the best decision or its closest rival."""
        leader, rivals, squared_gap = _compare(terms.ocba, context.feasible)
        gap_variance = terms.ocba.variance_of_mean[leader] + terms.ocba.variance_of_mean
        z, closest = smallest(
            jnp.where(rivals & (gap_variance > 0), squared_gap / gap_variance, jnp.inf)
        )
        leader_balance = round_for_ties(terms.balance[leader])
        leader_is_behind = leader_balance < round_for_ties(
            jnp.sum(jnp.where(rivals, terms.balance, 0))
        )
        return -z / context.weight, jnp.where(leader_is_behind | (z == jnp.inf), leader, closest)


@static_pytree
class PscOcba(BuiltinPolicy):
    """PSC-OCBA, the policy "psc-ocba": choose the scenario by sign change, and use OCBA inside it.

    With b the decision whose sample mean is largest, the score is w APSC_b, where
    APSC = 1 / (1 + m² (Ȳ - τ)² / s²) (equation 7). So the scenario whose best sample mean is
    likeliest to cross the threshold comes first. The pick is that of `EaOcba`.

    The paper takes this rule from Wang, Xu and Hu (2021) and only outlines it. We have not seen
    that source, so this is a reconstruction.
    """

    class Terms(NamedTuple):
        """What `PscOcba.describe` gives for a cell.

        Attributes:
            ocba: its `OcbaTerms`.
            apsc: its approximate probability of sign change.
        """

        ocba: OcbaTerms
        apsc: Array

    def describe(self, cell: Cells) -> Terms:
        """The terms of one cell."""
        return PscOcba.Terms(_ocba_terms(cell), apsc=1 / inverse_apsc(cell))

    def choose(self, terms: Terms, context: Context) -> tuple[Array, Array]:
        """The score w APSC_b, and the decision that is furthest behind its OCBA ratio."""
        comparison = _compare(terms.ocba, context.feasible)
        return context.weight * terms.apsc[comparison.leader], _ocba_pick(terms.ocba, comparison)


def _equal_budgets_score(samples: Array, context: Context) -> Array:
    """-sum(m) / w, which gives the scenarios totals in proportion to their weights."""
    return -jnp.sum(jnp.where(context.feasible, samples, 0)) / context.weight


def _ocba_terms(cell: Cells) -> OcbaTerms:
    squared_gap_if_tied = jnp.where(cell.constant, cell.variance, 0)
    return OcbaTerms(
        samples=cell.samples,
        margin=cell.margin,
        variance=cell.variance,
        variance_of_mean=cell.variance / cell.samples,
        squared_gap_if_tied=squared_gap_if_tied,
    )


class _Comparison(NamedTuple):
    """A scenario's decisions, measured against the leader."""

    leader: Array  # []
    rivals: Array  # [k] a mask
    squared_gap: Array  # [k] (Ȳ_b - Ȳ_j)²


def _compare(terms: OcbaTerms, feasible: Array) -> _Comparison:
    _, leader = largest(jnp.where(feasible, terms.margin, -jnp.inf))
    squared_gap = (terms.margin[leader] - terms.margin) ** 2
    rivals = feasible & (jnp.arange(len(feasible), dtype=leader.dtype) != leader)
    squared_gap = jnp.where(squared_gap == 0, terms.squared_gap_if_tied, squared_gap)
    return _Comparison(leader, rivals, squared_gap)


def _ocba_pick(terms: OcbaTerms, comparison: _Comparison) -> Array:
    """The decision with the largest *need* r / m, for the ratios r that `EaOcba` defines."""
    leader, rivals, squared_gap = comparison
    inverse_gap = jnp.where(rivals & (terms.variance > 0), 1 / squared_gap, 0)
    rival_need, rival = largest(jnp.where(rivals, terms.variance_of_mean * inverse_gap, -1))
    total = jnp.sum(terms.variance * inverse_gap * inverse_gap)  # the sum of r_j² / s_j²
    rival_need = round_for_ties(rival_need)
    leader_need = round_for_ties(jnp.sqrt(terms.variance[leader] * total) / terms.samples[leader])
    # Ties go to the lower decision. But a noisy rival whose mean equals the leader's makes both
    # needs infinite, and then the rival goes first.
    leader_wins_tie = (leader_need == rival_need) & (leader < rival) & (rival_need < jnp.inf)
    return jnp.where((leader_need > rival_need) | leader_wins_tie, leader, rival)
