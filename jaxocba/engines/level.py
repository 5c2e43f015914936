"""Algorithm 1's exact result, with many scenarios sampled side by side. docs/engines.md proves it.

Scenarios with high levels run ahead in lanes, and their samples go to a log. Once the log is known
to hold the samples that the sequential rule would draw, it is cut there and the rest is undone.
A log has a bounded size, so a long run is a series of such windows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxocba.arrays import batch_max, fence, put, saturating_add, take
from jaxocba.engines import log
from jaxocba.engines.shards import Shards
from jaxocba.engines.step import advance
from jaxocba.engines.table import (
    Allocation,
    Rows,
    Task,
    any_above,
    assess,
    broken,
    lowest_rank,
    unpack,
)
from jaxocba.statistics import Moments


class Layout(NamedTuple):
    """The sizes of one run's buffers on one device. They change the speed, never the result."""

    lanes: int  # scenarios that advance at once
    steps: int  # samples that a lane draws before the lanes are dealt again
    rounds: int  # such rounds that the log holds
    cached: bool  # search the logs of batched runs one by one, so that each fits the cache


class _Ahead(NamedTuple):
    """A window in progress."""

    rows: Rows
    level: Array  # [n] the level of each scenario's next sample
    blocks: Array  # [n] how many blocks each has in the log
    log: log.Log
    rounds: Array


class _Run(NamedTuple):
    moments: Moments
    above: Array
    used: Array
    discarded: Array


def allocate(
    task: Task, moments: Moments, marks: Array, layout: Layout, shards: Shards, n: int
) -> Allocation:
    """Draw `marks[-1]` more samples, and note the verdicts on reaching each of `marks`.

    `task` and `moments` hold this device's share of the `n` scenarios.
    """
    recording = len(marks) > 1
    places = jnp.arange(len(moments.size), dtype=jnp.int32)

    def wanted(run: _Run) -> Array:
        return jnp.where(shards.max(broken(run.moments).astype(jnp.int32)), 0, marks[-1] - run.used)

    def window(run: _Run) -> _Run:
        rows = assess(task, run.moments, recording)
        level = jnp.where(shards.number(places) < n, rows.rank, lowest_rank() - 1)
        need = wanted(run)
        ahead = _run_ahead(task, rows, level, need, layout, shards)
        settle = functools.partial(_settle, layout.lanes, shards)
        settle = sequential_vmap(settle) if layout.cached else settle
        amount, counts, row, above = settle(
            ahead,
            shards.max(level),
            need,
            marks - run.used,
            run.above,
            any_above(task, run.moments),
        )
        drawn = ahead.rounds * layout.lanes * layout.steps + len(level) * (layout.steps - 1)
        waste = drawn * shards.devices - amount
        return _Run(
            _rewind(task, ahead, counts, row),
            above,
            run.used + amount,
            saturating_add(run.discarded, waste),
        )

    above = jnp.tile(any_above(task, moments), (len(marks), 1))
    start = _Run(moments, above, jnp.int32(0), jnp.int32(0))
    run = lax.while_loop(lambda run: batch_max(wanted(run) > 0), window, start)
    return Allocation(
        run.moments, run.above.at[-1].set(any_above(task, run.moments)), run.discarded
    )


def _run_ahead(
    task: Task, rows: Rows, level: Array, need: Array, layout: Layout, shards: Shards
) -> _Ahead:
    """Fill the log until `need` of its samples are certain, or it is full."""
    n, k, _ = rows.cells.shape
    per_round = layout.lanes * layout.steps * shards.devices

    def short(state: tuple[_Ahead, Array]) -> Array:
        return batch_max(state[1] > 0) & (state[0].rounds < layout.rounds)

    def extend(state: tuple[_Ahead, Array]) -> tuple[_Ahead, Array]:
        ahead, missing = state
        more = (batch_max(missing) - 1) // per_round + 1
        # One long excursion can hold the count back and then release it, so go on in small steps.
        more = jnp.where(ahead.rounds == 0, more, jnp.minimum(more, ahead.rounds // 64 + 1))
        more = jnp.minimum(more, layout.rounds - ahead.rounds)
        ahead = lax.fori_loop(jnp.int32(0), more, lambda _, now: _round(task, now, layout), ahead)
        whole = ahead.log.last >= _certain(ahead.level, ahead.log.owner, shards)
        whole &= jnp.arange(len(whole), dtype=jnp.int32) < ahead.rounds * layout.lanes
        return ahead, need - shards.sum(whole) * layout.steps

    blank = log.blank(layout.rounds * layout.lanes, layout.steps, k, rows.above is not None)
    start = _Ahead(rows, level, jnp.zeros(n, jnp.int32), blank, jnp.int32(0))
    return lax.while_loop(short, extend, (start, need))[0]


def _certain(level: Array, places: Array, shards: Shards) -> Array:
    """The level from which the samples of some scenarios come before all that are not yet drawn."""
    frontier = shards.max(level)
    numbers = shards.number(jnp.arange(len(level), dtype=jnp.int32))
    leader = shards.min(jnp.where(level == frontier, numbers, jnp.iinfo(jnp.int32).max))
    return frontier + (shards.number(places) > leader).astype(frontier.dtype)


def _round(task: Task, ahead: _Ahead, layout: Layout) -> _Ahead:
    """Advance one scenario in each lane by a block."""
    chosen = _deal(ahead.level, ahead.rounds, layout.lanes)
    before, level, serial = take(ahead[:3], chosen)
    rows, levels, above = advance(task.only(chosen), before, layout.steps)
    levels = jnp.minimum(levels, level[:, None])
    block = log.Log(chosen, serial, levels[:, -1], levels, above, before.cells)
    return _Ahead(
        *put(ahead[:3], chosen, (rows, jnp.minimum(block.last, rows.rank), serial + 1)),
        jax.tree.map(
            lambda all_, new: lax.dynamic_update_slice_in_dim(
                all_, new, ahead.rounds * layout.lanes, 0
            ),
            ahead.log,
            block,
        ),
        ahead.rounds + 1,
    )


def _deal(level: Array, round_: Array, lanes: int) -> Array:
    """Split the scenarios into one group per lane, and take the highest level in each.

    That is much cheaper than the true top few and still includes the overall leader, which is all
    that progress needs. The groups change with each round, so that no lane is left the hard ones.
    """
    n = len(level)
    row = jnp.arange(-(-n // lanes), dtype=jnp.int32)
    mixed = (row.astype(jnp.uint32) * 0x2C9277B5 + 1) * (round_.astype(jnp.uint32) * 0x5851F42D + 1)
    shift = (((mixed ^ (mixed >> 15)) * 0x2C1B3C6D >> 12) % lanes).astype(jnp.int32)
    column = jnp.arange(lanes, dtype=jnp.int32)[None] + shift[:, None]
    members = row[:, None] * lanes + jnp.where(column < lanes, column, column - lanes)
    padded = jnp.pad(level, (0, members.size - n), constant_values=lowest_rank() - 1)
    levels = fence(take(padded, members))
    return jnp.where(levels == fence(levels.max(axis=0, keepdims=True)), members, n).min(axis=0)


def _settle(
    lanes: int,
    shards: Shards,
    ahead: _Ahead,
    high: Array,
    need: Array,
    due: Array,
    above: Array,
    before: Array,
) -> tuple[Array, Array, Array, Array]:
    """Cut a window's log at each mark inside it, and at its end.

    Args:
        high: the highest level in the log.
        due: [marks] how many more samples each mark wants.
        above: [marks, n] the verdicts noted so far.
        before: [n] the verdicts when the window opened.

    Returns:
        How many samples the window keeps; [n] each scenario's share of them; [n] the log's row of
        the block in which that share ends; and the new `above`.
    """
    found = log.index(ahead.log, ahead.rounds * lanes, ahead.blocks)
    places = jnp.arange(len(ahead.level), dtype=jnp.int32)
    amount = jnp.minimum(need, shards.sum(found.at_least(_certain(ahead.level, places, shards))))
    low, steps = shards.max(ahead.level), ahead.log.levels.shape[1]

    def note(mark: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, high, above = state
        counts, high = log.cut(found, jnp.clip(due[mark], 0, amount), low, high, shards)
        if ahead.log.above is not None:
            block, step = jnp.divmod(jnp.maximum(counts - 1, 0), steps)
            after = take(ahead.log.above.ravel(), found.row(block) * steps + step)
            verdicts = jnp.where(counts > 0, after, before)
            above = above.at[mark].set(jnp.where(due[mark] >= 0, verdicts, above[mark]))
        return counts, high, above

    # The first mark at or past the window's end is cut short to it, and noted again later.
    first, last = -batch_max(-jnp.sum(due < 0)), batch_max(jnp.sum(due < amount))
    counts, _, above = lax.fori_loop(first, last + 1, note, (jnp.zeros_like(places), high, above))
    return amount, counts, found.row(counts // steps), above


def _rewind(task: Task, ahead: _Ahead, counts: Array, row: Array) -> Moments:
    """The moments after `counts` of each scenario's logged samples: restore a block, and replay."""
    steps = ahead.log.levels.shape[1]
    block, rest = jnp.divmod(counts, steps)
    undone = (block < ahead.blocks)[:, None, None]
    moments = unpack(jnp.where(undone, take(ahead.log.cells, row), ahead.rows.cells))
    return unpack(advance(task, assess(task, moments), steps - 1, rest).rows.cells)
