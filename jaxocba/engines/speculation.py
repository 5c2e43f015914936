"""The level engine's speculative execution: which scenarios are sampled ahead, and for how long.

The *top scenario* is the first one whose next sample has the highest level. That sample is the
first undrawn one in Algorithm 1's order, so every logged sample before it is committed. Any way of
choosing scenarios gives the same cut, provided that it keeps advancing the top scenario. The rules
here are heuristics that aim to waste few samples.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max, batch_min
from jaxocba._xla.fusion import fence
from jaxocba.core.arrays import put, take
from jaxocba.core.shards import Shards
from jaxocba.engines import log
from jaxocba.engines.stage import Rows, Stage, padding_rank
from jaxocba.engines.step import Block, advance

# Under `Layout.throttled`, the uncommitted samples may reach these shares of the samples needed and
# of the log's capacity. Both were set by hand: more would keep the lanes busier, and waste more.
_UNCOMMITTED_SHARE_OF_NEED = 0.3
_UNCOMMITTED_SHARE_OF_LOG = 0.4
# The limit is never under this many blocks per scenario: each one's latest is seldom committed.
_UNCOMMITTED_BLOCKS = 2
# Between two counts of the committed samples, the log grows by about one part in this many.
_GROWTH_DIVISOR = 64


class Layout(NamedTuple):
    """The level engine's sizes and options, for one run on one device.

    They change the speed, and never the result. `planning.layout` chooses them.

    Attributes:
        lanes: how many scenarios advance at once.
        steps: the samples in a block.
        rounds: how many rounds the log holds.
        cut_run_by_run: whether runs under `vmap` search their logs one after another, so that each
            log fits the processor's cache.
        coarse: whether the run is so long that it needs coarse windows. See `level.py`.
        throttled: whether the top scenario goes on alone, with the other lanes idle, while many
            samples are uncommitted.
        sparse_replay: whether the rollback replays only the scenarios whose share ends inside a
            block, `lanes` at a time. Otherwise it takes all scenarios at once, under a mask.
        few_kernels: whether a step is arranged for a GPU, where launching kernels is its cost.
    """

    lanes: int
    steps: int
    rounds: int
    cut_run_by_run: bool
    coarse: bool
    throttled: bool = False
    sparse_replay: bool = False
    few_kernels: bool = False


class Speculation(NamedTuple):
    """The state of a window, with all its speculative samples taken in.

    Attributes:
        rows: [n] the scenarios.
        level: [n] the level of each one's next sample.
        blocks: [n] how many blocks each has in the log.
        log: those blocks.
        rounds: [] how many rounds the log holds so far.
    """

    rows: Rows
    level: Array
    blocks: Array
    log: log.Log
    rounds: Array


def speculate(
    stage: Stage,
    rows: Rows,
    level: Array,
    need: Array,
    stride: Array,
    layout: Layout,
    shards: Shards,
) -> Speculation:
    """Draw rounds of blocks until `need` logged samples are committed, or the log is full.

    Args:
        stage: the stage.
        rows: [n] the scenarios at the start of the window.
        level: [n] the level of each one's next sample.
        need: how many logged samples must be committed, over all devices.
        stride: how many samples one logged sample stands for. It is 1 unless the window is coarse.
        layout: the sizes of the buffers.
        shards: how the scenarios are shared among devices.
    """
    n, k, _ = rows.cells.shape
    per_round = layout.lanes * layout.steps * shards.devices
    most_uncommitted = jnp.minimum(
        _UNCOMMITTED_SHARE_OF_NEED * need, _UNCOMMITTED_SHARE_OF_LOG * layout.rounds * per_round
    )
    always_allowed = _UNCOMMITTED_BLOCKS * n * layout.steps * shards.devices
    most_uncommitted = jnp.maximum(most_uncommitted, always_allowed)
    most_uncommitted_rounds = (most_uncommitted // per_round).astype(jnp.int32) + 1
    Carry = tuple[Speculation, Array]  # the state, and how many committed samples it still lacks

    def unfinished(carry: Carry) -> Array:
        state, missing = carry
        return batch_max(missing > 0) & (state.rounds < layout.rounds)

    def repeat(
        one_round: Callable[..., Speculation], times: Array, state: Speculation
    ) -> Speculation:
        return lax.fori_loop(
            jnp.int32(0), times, lambda _, state: one_round(stage, state, stride, layout), state
        )

    def extend(carry: Carry) -> Carry:
        """Draw some more rounds, and count the committed samples again."""
        state, missing = carry
        # This many rounds would do if none were wasted. But when the top scenario's level drops,
        # many samples can be committed at once, so after the first pass the log grows gradually.
        rounds_missing = (batch_max(missing) - 1) // per_round + 1
        increment = jnp.minimum(rounds_missing, state.rounds // _GROWTH_DIVISOR + 1)
        parallel_rounds = jnp.where(state.rounds == 0, rounds_missing, increment)
        rounds_free = layout.rounds - state.rounds
        if layout.throttled:
            uncommitted_rounds = state.rounds - (need - missing) // per_round
            allowed = batch_min(most_uncommitted_rounds - uncommitted_rounds)
            parallel_rounds = jnp.clip(allowed, 0, rounds_missing)
            state = repeat(_serial_round, (parallel_rounds == 0).astype(jnp.int32), state)
        state = repeat(_parallel_round, jnp.minimum(parallel_rounds, rounds_free), state)

        # Counting only the blocks that are wholly committed is cheap, and errs on the safe side.
        committed = state.log.last_level >= commit_level(state.level, state.log.scenario, shards)
        committed &= jnp.arange(len(committed), dtype=jnp.int32) < state.rounds * layout.lanes
        return state, need - shards.sum(committed) * layout.steps

    empty_log = log.empty(layout.rounds * layout.lanes, layout.steps, k, rows.above is not None)
    start = Speculation(
        rows=rows, level=level, blocks=jnp.zeros(n, jnp.int32), log=empty_log, rounds=jnp.int32(0)
    )
    end, _ = lax.while_loop(unfinished, extend, (start, need))
    return end


def commit_level(level: Array, scenarios: Array, shards: Shards) -> Array:
    """For each of `scenarios`, the level at or above which its logged samples are committed.

    That is the highest `level` [n] of any undrawn sample. Ties go to the lowest scenario, so a
    scenario that comes after the top one needs a strictly higher level.
    """
    highest = shards.max(level)
    numbers = shards.number(jnp.arange(len(level), dtype=jnp.int32))
    top = shards.min(jnp.where(level == highest, numbers, jnp.iinfo(jnp.int32).max))
    return highest + (shards.number(scenarios) > top).astype(highest.dtype)


def _parallel_round(stage: Stage, state: Speculation, stride: Array, layout: Layout) -> Speculation:
    """Advance one scenario in each lane by a block."""
    scenarios = _assign_lanes(state.level, state.rounds, layout.lanes)
    state = _draw_blocks(stage, state, scenarios, state.rounds * layout.lanes, stride, layout)
    return state._replace(rounds=state.rounds + 1)


def _serial_round(stage: Stage, state: Speculation, stride: Array, layout: Layout) -> Speculation:
    """Fill a round's entries one at a time, each with a block of the top scenario at that time."""

    def one(lane: Array, state: Speculation) -> Speculation:
        top = _top_scenario(state.level)
        return _draw_blocks(stage, state, top, state.rounds * layout.lanes + lane, stride, layout)

    state = lax.fori_loop(jnp.int32(0), jnp.int32(layout.lanes), one, state)
    return state._replace(rounds=state.rounds + 1)


def _draw_blocks(
    stage: Stage, state: Speculation, scenarios: Array, entry: Array, stride: Array, layout: Layout
) -> Speculation:
    """Advance some distinct `scenarios` by a block each, and log the blocks from `entry` on."""
    tables = state.rows, state.level, state.blocks
    selected = take(tables, scenarios)
    if len(scenarios) < layout.lanes:
        # Otherwise XLA reads a single row late, as it writes the log, and copies the whole table.
        selected = fence(selected)
    before, level, block_number = selected
    lanes = stage.only(scenarios)

    def next_block(previous: Block) -> Block:
        block = advance(lanes, previous.rows, layout.steps, few_kernels=layout.few_kernels)
        return block._replace(levels=jnp.minimum(block.levels, previous.levels[:, -1:]))

    # This stands for the previous block, of which only the rows and the last level are read.
    levels = jnp.broadcast_to(level[:, None], (len(scenarios), layout.steps))
    block = Block(
        rows=before,
        levels=levels,
        above=None if before.above is None else jnp.zeros_like(levels, bool),
        picks=jnp.zeros_like(levels, state.log.picks.dtype),
    )
    if layout.coarse:
        # In a coarse window, `stride` blocks are logged as one, all at the level of its end.
        block = lax.fori_loop(jnp.int32(0), stride, lambda _, block: next_block(block), block)
        block = block._replace(levels=jnp.where(stride > 1, block.levels[:, -1:], block.levels))
    else:
        block = next_block(block)

    entries = log.Log(
        scenario=scenarios,
        block_number=block_number,
        last_level=block.levels[:, -1],
        levels=block.levels,
        above=block.above,
        picks=block.picks,
        cells=before.cells,
    )
    next_level = jnp.minimum(entries.last_level, block.rows.rank)
    rows, level, blocks = put(tables, scenarios, (block.rows, next_level, block_number + 1))
    longer_log = jax.tree.map(
        lambda old, new: lax.dynamic_update_slice_in_dim(old, new, entry, 0), state.log, entries
    )
    return state._replace(rows=rows, level=level, blocks=blocks, log=longer_log)


def _assign_lanes(level: Array, round_number: Array, lanes: int) -> Array:
    """[lanes] the scenarios of a round: an approximate top-k of `level` [n].

    The scenarios are split into one group for each lane, and each lane takes the highest level in
    its group. That is much cheaper than the exact top-k, and still includes the top scenario. The
    groups change with each round, so that no lane is left with all the hard scenarios.
    """
    n = len(level)
    if lanes == 1:
        return _top_scenario(level)
    # Lay the scenarios out in a grid with one column for each lane, and rotate each row by an
    # integer hash of the row and the round. The hash's constants are arbitrary odd numbers.
    row = jnp.arange(-(-n // lanes), dtype=jnp.int32)
    row_seed = row.astype(jnp.uint32) * 0x2C9277B5 + 1
    seed = row_seed * (round_number.astype(jnp.uint32) * 0x5851F42D + 1)
    shift = (((seed ^ (seed >> 15)) * 0x2C1B3C6D >> 12) % lanes).astype(jnp.int32)
    column = jnp.arange(lanes, dtype=jnp.int32)[None] + shift[:, None]
    groups = row[:, None] * lanes + jnp.where(column < lanes, column, column - lanes)
    padding = jnp.full(groups.size - n, padding_rank(), level.dtype)
    levels = fence(take(fence(jnp.concatenate([level, padding])), groups))
    return jnp.where(levels == fence(levels.max(axis=0)), groups, n).min(axis=0)


def _top_scenario(level: Array) -> Array:
    """[1] `argmax(level)`, as elementwise maxima and minima of eight slices at a time.

    XLA vectorises this form on a CPU, and not `argmax`. Other devices run it too, untuned.
    """

    def reduce(combine: Callable[[Array, Array], Array], x: Array) -> Array:
        while len(x) > 1:
            size = -(-len(x) // 8)
            starts = (min(i, len(x) - size) for i in range(0, len(x), size))
            x = fence(functools.reduce(combine, (x[i : i + size] for i in starts)))
        return x

    scenarios = jnp.arange(len(level), dtype=jnp.int32)
    return reduce(lax.min, jnp.where(level == reduce(lax.max, level), scenarios, len(level)))
