"""The proposer for a stage whose cells are all fixed when it begins, as the surrogate's are."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba.core.addresses import Address
from jaxocba.core.checks import LARGEST_COUNT
from jaxocba.core.samples import Samples
from jaxocba.core.status import NO_FAULT, Fault
from jaxocba.engines.systematic import Allocation
from jaxocba.hosting.sample_index import Batch, Cell
from jaxocba.hosting.state import HostState, host_settings
from jaxocba.loop.state import Run
from jaxocba.policies import Policy
from jaxocba.storage.changes.digests import digest

_CELLS_PER_CALL = 1024


class AllocationProposer:
    """A `Proposer` that reads the cells off the stage's `Allocation`, which is an endless order.

    No output changes that order, so a whole stage is one batch.
    """

    uses_batch_size: ClassVar[bool] = False
    has_memory: ClassVar[bool] = False
    failed = False

    def __init__(self, run: Run, policy: Policy | None, size: int) -> None:
        self._n = run.question.scenarios.size
        self._cells: Iterator[Cell] = iter(())

    @staticmethod
    def stages_key(run: Run) -> str | bool:
        """The default stages of listed scenarios depend only on whether there is a tolerance."""
        scenarios, ends = run.question.scenarios, run.schedule.stage_ends
        if scenarios.grows or not np.array_equal(run.checkpoints, ends):
            return digest((scenarios.size, ends))
        return run.question.tolerance is None

    def invalid(self) -> Fault:
        return NO_FAULT

    def batch_size(self, host_state: HostState) -> int:
        """The rest of the stage. The last stage is the start of one that has no known end."""
        end = host_state.checkpoints_ahead[0]
        return LARGEST_COUNT if end == host_state.budget else end - host_state.used

    def start_batches(self, host_state: HostState) -> None:
        self._cells = in_order(host_state.state.allocation, host_state.slots, first=0)

    def propose_batch(self, count: int) -> list[Cell]:
        return list(itertools.islice(self._cells, count))

    def absorb_batch(self, host_state: HostState, batch: Batch) -> None:
        ordered, _ = Samples.of(batch.items()).ranked(host_state.slots)
        host_state.add(ordered)
        host_state.pass_checkpoint()

    def stop_batches(self, host_state: HostState) -> None:
        pass

    def can_start_early(self, counts: np.ndarray) -> bool:
        return False  # Its first allocation takes a fit, during which no call could be sent.

    def start_rolling(self, host_state: HostState, backlog: Samples, taken: int) -> None:
        self._cells = in_order(host_state.state.allocation, host_state.slots, first=taken)

    def propose_one(self, under_way: Collection[Address]) -> Cell:
        return next(self._cells)

    def observe(self, address: Address, output: Any) -> None:
        pass

    def scenarios_in_play(self, host_state: HostState) -> int:
        return self._n


def in_order(allocation: Allocation, slots: int, first: int) -> Iterator[Cell]:
    """The allocation's cells, from place `first` on."""
    for start in range(first, 2**31, _CELLS_PER_CALL):
        with host_settings():
            cells = np.asarray(_cells(allocation, np.int64(start))).tolist()
        yield from (divmod(cell, slots) for cell in cells)


@compiled(fast_compile=True)
def _cells(allocation: Allocation, start: Array) -> Array:
    return allocation.cells(start + jnp.arange(_CELLS_PER_CALL))
