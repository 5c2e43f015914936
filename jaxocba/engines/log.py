"""The level engine's log of speculative samples, and the search for a cut in it.

Algorithm 1's order is that of falling level, then scenario, then time. Within a scenario levels
never rise, so the first so many samples in that order are the first few of each scenario. A cut is
therefore a count [n], and binary searches can find it without sorting the samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.fusion import fence
from jaxocba.core.arrays import integer, put, take
from jaxocba.core.shards import Shards
from jaxocba.engines.step import pick_dtype


class Log(NamedTuple):
    """One entry for each block, in the order in which they were drawn.

    Attributes:
        scenario: [entries] the scenario that the block belongs to.
        block_number: [entries] how many blocks of that scenario came before it in this window.
        last_level: [entries] the level of its last sample, which is its lowest.
        levels: [entries, steps] the level of each sample.
        above: [entries, steps] the verdict after each sample, if verdicts are being recorded.
        picks: [entries, steps] the decision of each sample.
        cells: [entries, k, 4] the scenario's packed moments before the block, for the rollback.
    """

    scenario: Array
    block_number: Array
    last_level: Array
    levels: Array
    above: Array | None
    picks: Array
    cells: Array


def empty(entries: int, steps: int, k: int, verdicts: bool) -> Log:
    """A log with room for `entries` blocks of `steps` samples, among `k` decisions."""
    return Log(
        scenario=jnp.zeros(entries, jnp.int32),
        block_number=jnp.zeros(entries, jnp.int32),
        last_level=jnp.zeros(entries, integer()),
        levels=jnp.zeros((entries, steps), integer()),
        above=jnp.zeros((entries, steps), bool) if verdicts else None,
        picks=jnp.zeros((entries, steps), pick_dtype(k)),
        cells=jnp.zeros((entries, k, 4), integer()),
    )


class Index(NamedTuple):
    """A log's blocks grouped by scenario, as in a compressed sparse row matrix.

    Attributes:
        log: the log.
        start: [n] where each scenario's blocks begin in `entries`.
        blocks: [n] how many blocks it has.
        entries: [entries] the log's entries, sorted by scenario and then by time.
        last_level: [entries] `log.last_level`, in the same order.
    """

    log: Log
    start: Array
    blocks: Array
    entries: Array
    last_level: Array

    def entry(self, block_number: Array) -> Array:
        """[n] the log's entry for one block of each scenario. It is arbitrary if there is none."""
        return take(self.entries, jnp.minimum(self.start + block_number, len(self.entries) - 1))

    def count_at_least(
        self, level: Array, fewest: Array | int = 0, most: Array | None = None
    ) -> Array:
        """[n] how many of each scenario's logged samples have `level` or a higher one.

        One binary search counts the whole blocks, and a second looks inside the next block. If the
        answer is known to lie between `fewest` and `most`, the first search is shorter.
        """
        steps = self.log.levels.shape[1]
        known = fewest // steps
        unknown = (self.blocks if most is None else most // steps) - known
        longest = batch_max(unknown.max())
        whole_blocks = known + _search(self.last_level, level, self.start + known, unknown, longest)
        remainder = _search(
            self.log.levels.ravel(),
            level,
            first=self.entry(whole_blocks) * steps,
            length=jnp.where(whole_blocks < self.blocks, steps - 1, 0).astype(jnp.int32),
            longest=steps - 1,
        )
        return whole_blocks * steps + remainder


def index(log: Log, used: Array, blocks: Array) -> Index:
    """Index the first `used` entries of a log by a counting sort. Scenario i has `blocks[i]`."""
    start = jnp.cumsum(blocks) - blocks
    entries = jnp.arange(len(log.scenario), dtype=jnp.int32)
    destinations = jnp.where(entries < used, take(start, log.scenario) + log.block_number, entries)
    unsorted = entries, log.last_level
    entries, last_level = put(unsorted, destinations, unsorted)
    return Index(log, start, blocks, entries, last_level)


class Bracket(NamedTuple):
    """The level of a cut's last sample lies in [low, high], and its counts in [fewest, most]."""

    low: Array
    high: Array
    most: Array  # [n] the samples at `low` or higher, or those of them that are committed
    fewest: Array  # [n] the samples higher than `high`


def cut(index: Index, size: Array, start: Bracket, shards: Shards) -> tuple[Array, Bracket]:
    """Find the first `size` samples in Algorithm 1's order, by bisection on the level.

    The bisection ends when the samples left in the bracket all have one level, or all belong to one
    scenario. Either way, their order is then that of scenario and time.

    Args:
        index: the log's index.
        size: how many samples the cut has, over all devices.
        start: a bracket that holds the cut.
        shards: how the scenarios are shared among devices.

    Returns:
        [n] how many of them each scenario has, and a bracket from which to start any larger cut.
    """

    def unresolved(bracket: Bracket) -> Array:
        low, high, most, fewest = bracket
        return batch_max((low < high) & (shards.sum(most > fewest) > 1))

    def halve(bracket: Bracket) -> Bracket:
        low, high, most, fewest = bracket
        # This is the midpoint, rounded up, in a form that cannot overflow.
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        counts = index.count_at_least(middle, fewest, most)
        enough = (shards.sum(counts) >= size) | (low == high)
        return Bracket(
            low=jnp.where(enough, middle, low),
            high=jnp.where(enough, high, middle - 1),
            most=jnp.where(enough, counts, most),
            fewest=jnp.where(enough, fewest, counts),
        )

    _, high, most, fewest = lax.while_loop(unresolved, halve, start)

    # The samples left in the bracket fill the rest of the cut, from the lowest scenario up.
    tied = shards.gather(most - fewest)
    tied_before = take(jnp.cumsum(tied) - tied, shards.local(len(tied)))
    counts = fewest + jnp.clip(size - shards.sum(fewest) - tied_before, 0, most - fewest)
    return counts, start._replace(high=high, fewest=fewest)


def _search(
    values: Array, level: Array, first: Array, length: Array, longest: Array | int
) -> Array:
    """[n] how many of `values[first : first + length]`, which never rise, are at least `level`.

    This is a binary search without branches: it fixes the answer's bits from the highest down.
    `longest` is a bound on `length`.
    """
    bits = longest.bit_length() if isinstance(longest, int) else 32 - lax.clz(longest)
    # XLA vectorises the arithmetic only if the indices are unsigned, and the gather stands alone.
    last = jnp.maximum(first + length - 1, 0)
    start, last = fence((first.astype(jnp.uint32), last.astype(jnp.uint32)))

    def try_bit(number: Array, position: Array) -> Array:
        trial = position + (jnp.uint32(1) << jnp.uint32(bits - 1 - number))
        probe = fence(take(values, jnp.minimum(trial - 1, last)))
        return jnp.where(probe >= level, trial, position)

    end = lax.fori_loop(0, bits, try_bit, start, unroll=isinstance(bits, int))
    return jnp.minimum((end - start).astype(jnp.int32), length)
