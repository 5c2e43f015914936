"""The level engine: Algorithm 1's exact result, with many scenarios sampled side by side.

The docstring of `jaxocba.engines` has the proof and the terms. This file has the loop over windows,
each of which speculates, cuts its log, and rolls back to the cut. Levels carry over between them.

While the next checkpoint is further off than the log can hold, windows are *coarse*. A block is
then `stride` times as long, and all its samples are logged at the level of its last. That
understates their levels, but each scenario has at most one block that straddles any given level.
So a cut that stops n blocks short of the checkpoint, and keeps only whole blocks, keeps only
samples that Algorithm 1 draws before that checkpoint. Ordinary windows cover the rest of the way.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max, batch_min, sequential_vmap
from jaxocba.core.arrays import integer, put, saturating_add, take
from jaxocba.core.shards import Shards
from jaxocba.core.statistics import Moments
from jaxocba.engines import log
from jaxocba.engines.speculation import Layout, Speculation, commit_level, speculate
from jaxocba.engines.stage import (
    Stage,
    StageResult,
    any_above,
    lowest_rank,
    non_finite,
    padding_rank,
    score_all,
    unpack,
)
from jaxocba.engines.step import replay

_OUT_OF_REACH = 2**31 - 1  # more samples than any window draws


class _State(NamedTuple):
    """The state between windows, which holds no speculative sample."""

    moments: Moments
    level: Array  # [n] the level of each scenario's latest sample
    above: Array  # [checkpoints, n] the verdicts recorded so far
    used: Array  # the samples kept in this stage
    discarded: Array  # the samples computed in this stage and not kept
    stalled: Array  # whether the latest window kept nothing, which only a coarse one can do


class _Cut(NamedTuple):
    """The part of a window's log that is kept."""

    counts: Array  # [n] how many of each scenario's logged samples are kept
    entry: Array  # [n] the log's entry for the block that holds its first sample beyond the cut
    level: Array  # the new `_State.level`
    above: Array  # the new `_State.above`


def allocate(
    stage: Stage, moments: Moments, checkpoints: Array, layout: Layout, shards: Shards, n: int
) -> StageResult:
    """Draw `checkpoints[-1]` more samples, and record the verdicts at each checkpoint.

    It stops after the first window that keeps an output that is not finite.

    Args:
        stage, moments: for this device's scenarios only, which may end with padding.
        checkpoints: rising numbers of samples, over all devices.
        layout: the sizes of the buffers.
        shards: how the scenarios are shared among devices.
        n: the number of scenarios on all devices, without padding.
    """
    scenarios = jnp.arange(len(moments.size), dtype=jnp.int32)
    find_cut: Callable[..., _Cut] = functools.partial(_find_cut, layout.lanes, shards)
    if layout.cut_run_by_run:
        find_cut = sequential_vmap(find_cut)

    def remaining(state: _State) -> Array:
        failed = shards.max(non_finite(state.moments).astype(jnp.int32)) > 0
        return jnp.where(failed, 0, checkpoints[-1] - state.used)

    def window(state: _State) -> _State:
        rows = score_all(stage, state.moments, verdicts=len(checkpoints) > 1)
        level = jnp.minimum(state.level, rows.rank)
        need = remaining(state)
        offsets = checkpoints - state.used
        to_next_checkpoint = jnp.minimum(need, jnp.where(offsets > 0, offsets, _OUT_OF_REACH).min())

        # A coarse window counts in strides, stops n blocks short, and reaches no checkpoint.
        stride = _stride(batch_max(to_next_checkpoint), batch_max(state.stalled), layout, shards)
        n_blocks = len(scenarios) * shards.devices * layout.steps
        need = jnp.where(stride > 1, jnp.maximum(to_next_checkpoint // stride - n_blocks, 0), need)
        offsets = jnp.where(stride > 1, jnp.where(offsets > 0, _OUT_OF_REACH, -1), offsets)

        # Steps 1 and 2 are `speculate`, step 3 is `find_cut`, and step 4 is `_roll_back`.
        speculation = speculate(stage, rows, level, need, stride, layout, shards)
        first_verdicts = any_above(stage, state.moments)
        cut = find_cut(speculation, level, need, offsets, stride, state.above, first_verdicts)
        kept = shards.sum(cut.counts) * stride
        drawn = speculation.rounds * layout.lanes * layout.steps * stride * shards.devices
        moments, lanes_replayed = _roll_back(stage, speculation, cut, layout)
        replayed = shards.sum(lanes_replayed[None]) * (layout.steps - 1)

        discarded = saturating_add(state.discarded, drawn + replayed - kept)
        # Under `vmap`, the run that is furthest from its checkpoint has set the stride for all.
        stalled = (kept == 0) & (to_next_checkpoint == batch_max(to_next_checkpoint))
        return _State(moments, cut.level, cut.above, state.used + kept, discarded, stalled)

    # A running minimum starts above every rank.
    level = jnp.where(shards.number(scenarios) < n, -lowest_rank(), padding_rank())
    start = _State(
        moments=moments,
        level=level.astype(integer()),
        above=jnp.tile(any_above(stage, moments), (len(checkpoints), 1)),
        used=jnp.int32(0),
        discarded=jnp.int32(0),
        stalled=jnp.array(False),
    )
    end = lax.while_loop(lambda state: batch_max(remaining(state) > 0), window, start)
    above = end.above.at[-1].set(any_above(stage, end.moments))
    return StageResult(end.moments, above, end.discarded)


def _stride(samples: Array, stalled: Array, layout: Layout, shards: Shards) -> Array:
    """1 if the log can hold so many `samples`, or else a stride at which they fill half of it.

    The window after a stalled one has the stride 1, which always makes progress.
    """
    if not layout.coarse:
        return jnp.int32(1)
    capacity = layout.rounds * layout.lanes * layout.steps * shards.devices
    largest = max(2**30 // capacity, 1)  # so that an int32 can count a window's samples
    stride = jnp.minimum(samples // (capacity // 2) + 1, largest)
    return jnp.where((samples > capacity) & ~stalled, stride, 1)


def _find_cut(
    lanes: int,
    shards: Shards,
    speculation: Speculation,
    first_level: Array,
    need: Array,
    offsets: Array,
    stride: Array,
    above: Array,
    first_verdicts: Array,
) -> _Cut:
    """Cut a window's log at each checkpoint inside it, to record the verdicts, and then at its end.

    Args:
        lanes: the blocks in a round.
        shards: how the scenarios are shared among devices.
        speculation: the window's log.
        first_level: [n] the level of each scenario's first sample in the window.
        need: the most logged samples to keep. Fewer are kept if fewer are committed.
        offsets: [checkpoints] how far each lies from the window's start. Past ones are negative.
        stride: how many samples one logged sample stands for.
        above: [checkpoints, n] the verdicts recorded so far.
        first_verdicts: [n] the verdicts at the window's start.
    """
    index = log.index(speculation.log, speculation.rounds * lanes, speculation.blocks)
    scenarios = jnp.arange(len(first_level), dtype=jnp.int32)
    committed = index.count_at_least(commit_level(speculation.level, scenarios, shards))
    size = jnp.minimum(need, shards.sum(committed))
    steps = speculation.log.levels.shape[1]
    Carry = tuple[Array, log.Bracket, Array]  # the latest cut, the next one's bracket, and `above`

    def at_last_sample(logged: Array, counts: Array, otherwise: Array) -> Array:
        """[n] what was `logged` for each scenario's last sample in a cut, or else `otherwise`."""
        block, step = jnp.divmod(jnp.maximum(counts - 1, 0), steps)
        return jnp.where(
            counts > 0, take(logged.ravel(), index.entry(block) * steps + step), otherwise
        )

    def cut_at(checkpoint: Array, carry: Carry) -> Carry:
        _, bracket, above = carry
        counts, bracket = log.cut(index, jnp.clip(offsets[checkpoint], 0, size), bracket, shards)
        if speculation.log.above is not None:
            verdicts = at_last_sample(speculation.log.above, counts, first_verdicts)
            above = above.at[checkpoint].set(
                jnp.where(offsets[checkpoint] >= 0, verdicts, above[checkpoint])
            )
        return counts, bracket, above

    # The last of these checkpoints is the first at or beyond the window's end. It is clipped to
    # that end, and so gives the window's own cut. A later window overwrites its verdicts.
    first = batch_min(jnp.sum(offsets < 0))
    last = jnp.minimum(batch_max(jnp.sum(offsets < size)), len(offsets) - 1)
    nothing = jnp.zeros_like(scenarios)
    all_committed = log.Bracket(
        low=shards.max(speculation.level),
        high=shards.max(first_level),
        most=committed,
        fewest=nothing,
    )
    counts, _, above = lax.fori_loop(first, last + 1, cut_at, (nothing, all_committed, above))
    counts = jnp.where(stride > 1, counts - counts % steps, counts)  # only whole coarse blocks
    return _Cut(
        counts=counts,
        entry=index.entry(counts // steps),
        level=at_last_sample(speculation.log.levels, counts, first_level),
        above=above,
    )


def _roll_back(
    stage: Stage, speculation: Speculation, cut: _Cut, layout: Layout
) -> tuple[Moments, Array]:
    """The moments at the cut, and how many lanes of replay it took to compute them.

    A scenario with samples beyond the cut returns to the start of the block that holds the first of
    them. It then draws again the samples of that block that lie within the cut.
    """
    n = len(cut.counts)
    whole_blocks, remainder = jnp.divmod(cut.counts, layout.steps)
    overshot = (whole_blocks < speculation.blocks)[:, None, None]
    cells = jnp.where(overshot, take(speculation.log.cells, cut.entry), speculation.rows.cells)

    # A lane with nothing to replay still calls the simulator, so it must get a feasible decision.
    picks = jnp.where(
        remainder[:, None] > 0,
        take(speculation.log.picks, cut.entry)[:, :-1],
        speculation.rows.pick[:, None],
    )
    if not layout.sparse_replay:
        return unpack(replay(stage, cells, picks, remainder)), jnp.int32(n)

    rounds = -(-batch_max(jnp.count_nonzero(remainder).astype(jnp.int32)) // layout.lanes)
    # The list is padded with the index n, which `put` drops.
    (pending,) = jnp.nonzero(remainder, size=n + layout.lanes, fill_value=n)

    def replay_round(number: Array, cells: Array) -> Array:
        scenarios = lax.dynamic_slice_in_dim(pending, number * layout.lanes, layout.lanes)
        in_range = jnp.minimum(scenarios, n - 1)
        replayed = replay(stage.only(in_range), *take((cells, picks, remainder), in_range))
        return put(cells, scenarios, replayed)

    return unpack(lax.fori_loop(jnp.int32(0), rounds, replay_round, cells)), rounds * layout.lanes
