"""The proposer for a `Rule`, with outputs that come from outside."""

from collections.abc import Collection, Iterable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba._xla.cpu import older_emitters
from jaxocba.core import statistics
from jaxocba.core.addresses import Address
from jaxocba.core.arrays import put, take
from jaxocba.core.devices import fetch
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import NO_FAULT, Fault
from jaxocba.engines import rule
from jaxocba.engines.rule import Memory, RuleStage
from jaxocba.hosting.proposers.base import stage_without_simulator, weighted_scenarios
from jaxocba.hosting.proposers.policy import PolicyProposer
from jaxocba.hosting.sample_index import Batch, Cell
from jaxocba.hosting.state import HostState, host_settings
from jaxocba.loop.state import LoopState, Run


class RuleProposer:
    """A `Proposer` that hands out the cells of the rule's last batch, and then calls it again.

    The rule's batches need not match the scheduler's. Samples that are under way when it is called
    are in its table's counts, and not yet in the means. Its state lasts from stage to stage.
    """

    uses_batch_size: ClassVar[bool] = True
    has_memory: ClassVar[bool] = True
    _stage: RuleStage
    _moments: Moments

    def __init__(self, run: Run, policy: Any, size: int) -> None:
        self._run, self._rule = fetch((run, policy))
        self._size = size
        self._fault = NO_FAULT
        self._memory: Memory | None = None
        self._chosen: list[list[int]] = []  # the cells of the rule's last batch
        self._handed_out = 0
        self.failed = False

    @staticmethod
    def stages_key(run: Run) -> str | None:
        return PolicyProposer.stages_key(run)

    def invalid(self) -> Fault:
        return self._fault

    def batch_size(self, host_state: HostState) -> int:
        return self._size

    def start_batches(self, host_state: HostState) -> None:
        self._start(host_state, host_state.moments)

    def propose_batch(self, count: int) -> list[Cell]:
        counts = np.array(self._moments.size)
        cells: list[Cell] = []
        if self._run.question.scenarios.grows:
            cells = self._initial_cells(counts, count)
            _count(counts, cells)
        while len(cells) < count:
            cell = self._next_cell(counts)
            if self.failed:
                return []
            cells.append(cell)
            counts[cell] += 1
        return cells

    def absorb_batch(self, host_state: HostState, batch: Batch) -> None:
        samples = Samples.of(batch.items())
        while len(samples):
            ahead = host_state.checkpoints_ahead
            count = ahead[0] - host_state.used if ahead else len(samples)
            host_state.add(samples[:count])
            samples = samples[count:]
            if ahead and host_state.used == ahead[0]:
                host_state.pass_checkpoint()
        self._moments = host_state.moments

    def stop_batches(self, host_state: HostState) -> None:
        pass

    def can_start_early(self, counts: np.ndarray) -> bool:
        return bool((counts >= 2).all())  # The table has each cell's variance.

    def start_rolling(self, host_state: HostState, backlog: Samples, taken: int) -> None:
        self._start(host_state, host_state.moments_with(backlog))

    def propose_one(self, under_way: Collection[Address]) -> Cell:
        counts = np.array(self._moments.size)
        _count(counts, (address[:2] for address in under_way))
        return self._next_cell(counts)

    def observe(self, address: Address, output: Any) -> None:
        oriented = np.float64(self._run.question.sense.orient(output))
        with host_settings():
            self._moments = _observe(self._moments, np.array(address[:2]), oriented)

    def scenarios_in_play(self, host_state: HostState) -> int:
        return weighted_scenarios(self._run, host_state)

    def _start(self, host_state: HostState, moments: Moments) -> None:
        with host_settings():
            self._stage, first = _stage(
                self._run, host_state.state, self._rule, host_state.replication, host_state.features
            )
        self._moments = moments
        if self._memory is None:
            self._memory = first

    def _initial_cells(self, counts: np.ndarray, most: int) -> list[Cell]:
        """The first of the initial samples that new scenarios lack."""
        with host_settings():
            ends = np.cumsum(_shortfall(self._stage, counts))
        cells = np.searchsorted(ends, np.arange(min(most, ends[-1])), side="right")
        return [divmod(cell, counts.shape[1]) for cell in cells.tolist()]

    def _next_cell(self, counts: np.ndarray) -> Cell:
        if self._handed_out == len(self._chosen):
            with host_settings():
                memory = _next_batch(self._stage.shared, self._memory, self._moments, counts)
            batch, refused = np.asarray(memory.batch), np.asarray(memory.refused)
            self._memory, self._chosen, self._handed_out = memory, batch.tolist(), 0
            if refused.any():
                self.failed, self._fault = True, Fault(np.True_, batch[refused.argmax()])
        i, j = self._chosen[self._handed_out]
        self._handed_out += 1
        return i, j


def _count(counts: np.ndarray, cells: Iterable[tuple[int, ...]]) -> None:
    for cell in cells:
        counts[cell] += 1


_next_batch = compiled(options=older_emitters)(rule.next_batch)
_shortfall = compiled(fast_compile=True)(rule.shortfall)


@compiled(fast_compile=True)
def _stage(
    run: Run, state: LoopState, policy: Any, replication: Array, features: Any
) -> tuple[RuleStage, Memory]:
    """The stage that `state` has allocated, and the memory with which a run begins."""
    stage = stage_without_simulator(run, state, policy, replication)
    return stage, run.allocator.first_memory(stage, state.moments, features, run.checkpoints[-1])


@compiled(options=older_emitters)
def _observe(moments: Moments, cell: Array, output: Array) -> Moments:
    row = take(moments, cell[0])
    return put(moments, cell[0], put(row, cell[1], statistics.add(take(row, cell[1]), output)))
