"""What an engine takes and returns in one stage of a run, and how it scores scenarios."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.fusion import fence
from jaxocba._xla.threefry import KeyData
from jaxocba._xla.unroll import unrolled_vmap
from jaxocba.core import addresses, statistics
from jaxocba.core.arrays import T, integer, real, round_for_ties, take
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import PyTree
from jaxocba.core.sense import Sense
from jaxocba.core.statistics import Moments, VariancePrior
from jaxocba.policies.base import Policy, checked_choice, describe, uses_key
from jaxocba.policies.context import Context

_WORD_BITS = 32


class Source(Protocol):
    """A pytree that turns a sample's address into an output."""

    @property
    def num_decisions(self) -> int:
        """The number of decisions, k."""

    @property
    def sense(self) -> Sense:
        """Whether the best decision has the largest mean or the smallest."""

    def draw(self, streams: KeyData, scenarios: PyTree, pick: Array, index: Array, /) -> Array:
        """Output number `index` of the decision `pick` in each of some scenarios.

        The outputs are oriented, so that larger is better.
        """


class Inputs(NamedTuple):
    """What is fixed about each scenario during a stage. Every leaf has the leading axis n."""

    values: PyTree  # the scenarios, as the simulator gets them
    streams: KeyData  # the keys from which the keys of their samples are derived
    feasible: Array | None  # [n, k], or None if every cell is feasible
    weight: Array | None  # scaled to a mean of 1, or None if the weights are equal
    threshold: Array  # oriented, as the outputs are
    prior: VariancePrior


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """All that an engine needs to run a policy, besides the moments of the samples so far."""

    source: Source
    policy: Policy
    inputs: Inputs

    def only(self, scenarios: Array) -> "Stage":
        """The same stage for the scenarios with these indices."""
        return dataclasses.replace(self, inputs=take(self.inputs, scenarios))


class StageResult(NamedTuple):
    """What an engine returns.

    Attributes:
        moments: [n, k] the moments of all the samples so far.
        above: [checkpoints, n] the verdicts at each checkpoint. A `SystematicEngine` gives None.
        discarded: [] how many samples were computed and not used.
        memory: what the engine needs again in the next stage, if anything.
        failed: [] whether the policy has failed so that the run cannot go on.
    """

    moments: Moments
    above: Any
    discarded: Array
    memory: Any = None
    failed: Array | bool = False


class Engine(Protocol):
    """What draws the samples of a JAX simulator. It is hashable, and static under `jit`."""

    def initial(
        self,
        source: Source,
        size: Array,
        values: PyTree,
        streams: KeyData,
        feasible: Array | None,
        /,
    ) -> Pilot:
        """The initial stage: the first `size` samples of each feasible cell."""

    def draw(self, stage: Any, moments: Moments, checkpoints: Array) -> StageResult:
        """Draw `checkpoints[-1]` more samples, as the allocator's `stage` directs.

        The checkpoints rise, and count from the start of the stage.
        """

    def compiler_options(self, one_run: bool) -> dict[str, Any]:
        """XLA's options for a program that makes one run on this engine, or many."""


class Rows(NamedTuple):
    """The state of some scenarios: their samples, and what the policy makes of them.

    Attributes:
        cells: [n, k, 4] the moments, as `pack` stores them.
        terms: what the policy's `describe` gave for each cell. The leaves are [n, k].
        above: [n, words] one bit for each cell, set if its mean is above the threshold. It is None
            unless verdicts are being recorded.
        rank: [n] the score, as an integer that sorts as the score does. See `to_ranks`.
        pick: [n] the decision to sample next.
    """

    cells: Array
    terms: PyTree
    above: Array | None
    rank: Array
    pick: Array


def score_all(stage: Stage, moments: Moments, verdicts: bool = False) -> Rows:
    """Score every scenario from its moments [n, k]. With `verdicts`, fill in `Rows.above` too."""
    columns = fence(transpose(moments))
    terms, above = jax.vmap(lambda column: describe_cells(stage, column, verdicts))(columns)
    rank, pick = to_ranks(stage, *choose(stage, terms))
    return Rows(
        cells=pack(moments),
        terms=transpose(terms),
        above=None if above is None else _to_bits(above).T,
        rank=rank,
        pick=pick,
    )


def describe_cells(stage: Stage, moments: Moments, verdicts: bool) -> tuple[PyTree, Array | None]:
    """The policy's terms for one cell [n] of each scenario.

    If the policy uses a key, they are paired with the cells' numbers of samples. With `verdicts`,
    it also gives whether each of those cells is above the threshold.
    """
    cells = statistics.view(moments, stage.inputs.threshold, stage.inputs.prior, stage.source.sense)
    terms = jax.vmap(lambda cell: describe(stage.policy, cell))(cells)
    if uses_key(stage.policy):
        terms = terms, moments.size
    above = cells.above & (moments.size > 0) if verdicts else None
    return fence((terms, above))


def choose(stage: Stage, terms: PyTree) -> tuple[Array, Array]:
    """The policy's scores [n] and picks [n], from terms [k, n]."""
    k, inputs = stage.source.num_decisions, stage.inputs
    keys = None
    if uses_key(stage.policy):
        terms, counts = terms
        keys = addresses.policy_key_data(inputs.streams, counts.sum(axis=0)).T

    def one(terms: PyTree, feasible: Any, weight: Any, key: Any) -> tuple[Array, Array]:
        context = Context(
            feasible=jnp.ones(k, bool) if feasible is None else feasible,
            weight=jnp.ones((), real()) if weight is None else weight,
            key=key,
        )
        score, pick = checked_choice(stage.policy, terms, context)
        return round_for_ties(score), pick

    return fence(unrolled_vmap(one, k)(terms, transpose(inputs.feasible), inputs.weight, keys))


def to_ranks(stage: Stage, score: Array, pick: Array) -> tuple[Array, Array]:
    """The ranks [n] of some scores, and their picks [n] clipped to the range of decisions.

    Ranks are integers so that the level engine can bisect on them exactly. A scenario whose score
    is NaN, or whose pick is not feasible, gets `lowest_rank()`.
    """
    feasible, k = stage.inputs.feasible, stage.source.num_decisions
    clipped = jnp.clip(pick, 0, k - 1)
    valid = (pick == clipped) & ~jnp.isnan(score)
    if feasible is not None:
        valid &= jax.vmap(take)(feasible, clipped)
    # From sign and magnitude to two's complement: the integers sort as the floats do, and -0 is 0.
    magnitude = lax.bitcast_convert_type(jnp.abs(score), integer())
    rank = jnp.where(score < 0, -magnitude, magnitude)
    return jnp.where(valid, rank, lowest_rank()), clipped


def lowest_rank() -> int:
    """The rank of a scenario in which the policy has failed. It is below that of any score."""
    return padding_rank() + 1


def padding_rank() -> int:
    """The rank of a position that only pads an array, and must never be chosen."""
    return jnp.iinfo(integer()).min


def any_above(stage: Stage, moments: Moments) -> Array:
    """[n] the verdicts: whether any decision's sample mean is above the threshold."""
    margins = statistics.margin(moments, stage.inputs.threshold[:, None])
    return jnp.any(stage.source.sense.wins(margins) & (moments.size > 0), axis=1)


def non_finite(moments: Moments) -> Array:
    """Which cells have had an output that is NaN, infinite, or too large to square."""
    return ~(jnp.isfinite(moments.residual) & jnp.isfinite(moments.variance))


def pack(moments: Moments) -> Array:
    """Moments [...] as integers [..., 4], so that one gather or scatter moves a whole cell."""
    size, *reals = moments
    bits = (lax.bitcast_convert_type(x, integer()) for x in reals)
    return jnp.stack([size.astype(integer()), *bits], axis=-1)


def unpack(cells: Array) -> Moments:
    """The inverse of `pack`."""
    return Moments(
        size=cells[..., 0].astype(jnp.int32),
        anchor=lax.bitcast_convert_type(cells[..., 1], real()),
        residual=lax.bitcast_convert_type(cells[..., 2], real()),
        variance=lax.bitcast_convert_type(cells[..., 3], real()),
    )


def transpose(tree: T) -> T:
    """Reverse the axes of every leaf, as from [n, k] to [k, n]."""
    return jax.tree.map(jnp.transpose, tree)


def set_bit(words: list[Array], pick: Array, value: Array) -> list[Array]:
    """Bit sets, as a list of words [n], with bit number `pick` [n] of each set to `value` [n]."""
    word, position = jnp.divmod(pick.astype(jnp.uint32), jnp.uint32(_WORD_BITS))
    masks = ((word == i).astype(jnp.uint32) << position for i in range(len(words)))
    return [jnp.where(value, x | mask, x & ~mask) for x, mask in zip(words, masks, strict=True)]


def _to_bits(flags: Array) -> Array:
    """Bit sets [words, n] from booleans [k, n]."""
    positions = jnp.arange(len(flags), dtype=jnp.uint32)[:, None]
    bits = flags.astype(jnp.uint32) << (positions % _WORD_BITS)
    starts = range(0, len(bits), _WORD_BITS)
    return jnp.stack([bits[i : i + _WORD_BITS].sum(0, jnp.uint32) for i in starts])
