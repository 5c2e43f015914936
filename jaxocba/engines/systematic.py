"""The surrogate's engine, which samples the cells in given proportions by systematic sampling.

The cells divide a circle into arcs as long as their shares. From a random start, points go round it
in steps of the golden ratio, and each point selects the cell in whose arc it falls. That sequence
has low discrepancy, so every prefix of it follows the shares closely, and a larger budget only
continues it. Each point gives two samples, so that the simulator's noise can be told from the
cell's random effect in the surrogate.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.cpu import many_kernels
from jaxocba._xla.threefry import KeyData
from jaxocba.core import pilot
from jaxocba.core.arrays import add_at, real, take
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Moments
from jaxocba.engines.stage import Source, StageResult

_GOLDEN_STEP = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio
_CIRCUMFERENCE = 2**30  # An int32 then has room for the rounding of the arcs.


class Allocation(NamedTuple):
    """An endless sequence of cells, in which each comes in proportion to its share.

    Attributes:
        ends: [n * k] where each cell's arc ends.
        start: [] a random uint32, which sets the first point.
    """

    ends: Array
    start: Array

    def cells(self, positions: Array) -> Array:
        """The flat index, i * k + j, of the cell at each of some positions in the sequence."""
        angle = (self.start + (positions // 2).astype(jnp.uint32) * _GOLDEN_STEP) >> 2
        point = angle.astype(jnp.int32) % self.ends[-1]
        return jnp.searchsorted(self.ends, point, side="right").astype(jnp.int32)


def from_shares(shares: Array, start: Array) -> Allocation:
    """The allocation for `shares` [n, k] that sum to 1. A cell whose share is 0 is never drawn."""
    # Without the barrier, XLA would sum constant shares while it compiles.
    shares = lax.optimization_barrier(shares)
    arcs = jnp.ceil(shares.ravel() * _CIRCUMFERENCE).astype(jnp.int32)
    return Allocation(jnp.cumsum(arcs, dtype=jnp.int32), start)


class ShiftedSums(NamedTuple):
    """Sums over a stage's samples, shifted by each cell's anchor (see `Moments`).

    Unlike Welford's recurrence, sums can take several samples of one cell in one scatter. Each
    field has a row for each cell that can be drawn, and a column for each output of a draw: one,
    unless the run is paired.

    Attributes:
        size: the number of samples, with those of earlier stages.
        anchor: the shift. For a new cell it is the first output.
        sums: the sum of (output - anchor) over this stage.
        squares: the sum of (output - anchor)² over this stage.
    """

    size: Array
    anchor: Array
    sums: Array
    squares: Array

    @classmethod
    def start(cls, before: Moments, slots: int) -> "ShiftedSums":
        """The sums at the start of a stage in which each scenario has `slots` different draws."""
        size = before.size.reshape(len(before.size) * slots, -1)
        anchor = before.anchor.reshape(size.shape)
        return cls(size, anchor, sums=jnp.zeros_like(anchor), squares=jnp.zeros_like(anchor))

    def add(self, cells: Array, index: Array, outputs: Array) -> "ShiftedSums":
        """Take in output number `index` of each of `cells`. Cells past the last are dropped."""
        new_cells = jnp.where(index == 0, cells, len(self.size))
        anchor = self.anchor.at[new_cells].set(outputs, mode="drop")
        deviations = outputs - anchor.at[cells].get(mode="clip")
        return ShiftedSums(
            size=self.size.at[cells].add(1, mode="drop"),
            anchor=anchor,
            sums=add_at(self.sums, cells, deviations),
            squares=add_at(self.squares, cells, deviations**2),
        )

    def moments(self, before: Moments) -> Moments:
        """The moments of all the samples, given those from `before` the stage.

        With S1 and S2 the sums of all m deviations and of their squares, the variance is
        (S2 - S1² / m) / m.
        """
        size, anchor, sums, squares = (x.reshape(before.size.shape) for x in self)
        old_count = jnp.maximum(before.size, 1).astype(real())
        count = jnp.maximum(size, 1).astype(real())
        squares += before.variance * old_count + before.residual**2 / old_count
        residual = before.residual + sums
        variance = jnp.maximum(squares - residual**2 / count, 0) / count
        return Moments(size, anchor, residual, variance)


class AllocationStage(NamedTuple):
    """All that a `SystematicEngine` needs besides the moments. See `Inputs` for the fields."""

    source: Source
    values: PyTree
    streams: KeyData
    allocation: Allocation


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SystematicEngine:
    """An `Engine` that follows an `Allocation`, and draws `lanes` samples at once."""

    lanes: int

    def compiler_options(self, one_run: bool) -> dict[str, Any]:
        return many_kernels()

    def initial(
        self, source: Source, size: Array, values: PyTree, streams: KeyData, feasible: Array | None
    ) -> Pilot:
        """There is no initial stage, so every cell is empty."""
        return pilot.empty((len(streams[0]), source.num_decisions))

    def draw(self, stage: AllocationStage, moments: Moments, checkpoints: Array) -> StageResult:
        """Draw the first `checkpoints[-1]` samples of the allocation. No verdicts are recorded."""
        k = stage.source.num_decisions
        lane = jnp.arange(self.lanes, dtype=jnp.int32)

        def draw_round(number: Array, sums: ShiftedSums) -> ShiftedSums:
            positions = number * self.lanes + lane
            cells = stage.allocation.cells(positions)
            # Lanes that share a cell take consecutive samples of it.
            earlier_in_cell = (cells[:, None] == cells) & (lane < lane[:, None])
            index = take(sums.size, cells)[:, 0] + earlier_in_cell.sum(axis=1, dtype=jnp.int32)
            streams, scenarios = take((stage.streams, stage.values), cells // k)
            outputs = stage.source.draw(streams, scenarios, cells % k, index)
            outputs = outputs.reshape(self.lanes, -1)
            # Samples beyond the budget go to a cell past the last, and so are dropped.
            cells = jnp.where(positions < checkpoints[-1], cells, moments.size.size)
            return sums.add(cells, index, outputs)

        rounds = -(-checkpoints[-1] // self.lanes)
        sums = lax.fori_loop(
            jnp.int32(0), batch_max(rounds), draw_round, ShiftedSums.start(moments, k)
        )
        return StageResult(
            sums.moments(moments), None, discarded=rounds * self.lanes - checkpoints[-1]
        )
