"""Samples that are due a batch at a time, so that the result does not depend on their timing."""

from collections.abc import Iterator

from jaxocba.core.addresses import Address
from jaxocba.core.samples import Samples
from jaxocba.hosting.proposers.base import Proposer
from jaxocba.hosting.sample_index import Batch
from jaxocba.hosting.state import HostState
from jaxocba.hosting.warm_start import WarmStart

_LEAST_SKIP = 32  # Fewer stored samples are quicker to propose again than to skip. Set by hand.


class BatchScheduler:
    """A `Scheduler` that asks for the next batch once the last is complete.

    The first batch is the warm start's missing samples. A stage ends with the first batch that
    reaches its last checkpoint.

    The run is written as an ordinary loop, in the generator `_main_loop`. That pauses at each batch
    that it yields, `tell` fills in the batch's outputs, and `advance` then resumes it.
    """

    def __init__(self, host_state: HostState, proposer: Proposer, start: WarmStart) -> None:
        self.host_state = host_state
        self.done = False
        self.due: dict[Address, None] = {}
        self.newly_due: list[Address] = []
        self._proposer = proposer
        self._index = start.sample_index
        # The host state gets the known starting samples only when the missing ones have come.
        self._held_back = len(start.samples)
        self._batch: Batch = {}
        self._batches = self._main_loop(start)

    @property
    def used(self) -> int:
        return self.host_state.used + self._held_back + len(self._batch) - len(self.due)

    def tell(self, address: Address, output: float) -> None:
        self._batch[address] = output
        del self.due[address]

    def advance(self) -> None:
        while not (self.due or self.done):
            self._batch = next(self._batches)
            self.newly_due = [address for address, output in self._batch.items() if output is None]
            self.due = dict.fromkeys(self.newly_due)

    def close(self) -> None:
        pass

    def _main_loop(self, start: WarmStart) -> Iterator[Batch]:
        """The batches of the whole run: the missing starting samples, and then stage by stage."""
        host_state = self.host_state
        batch: Batch = dict.fromkeys(start.missing)
        yield batch
        host_state.begin(start.samples + Samples.of(batch.items()))
        self._held_back = 0
        while not (host_state.finished or self._proposer.failed):
            if count := self._skippable():
                ordered, _ = self._index.skip(count).ranked(host_state.slots)
                host_state.feed(ordered)
            else:
                yield from self._proposed_batches()
        self.done = True
        yield {}

    def _proposed_batches(self) -> Iterator[Batch]:
        """Batches until the stage ends, the policy fails, or there are stored samples to skip."""
        host_state, proposer = self.host_state, self._proposer
        proposer.start_batches(host_state)
        while host_state.checkpoints_ahead and not proposer.failed:
            if self._skippable() >= _LEAST_SKIP:
                break
            size = proposer.batch_size(host_state)
            cells = proposer.propose_batch(min(size, host_state.budget - host_state.used))
            # If the budget cuts the batch short, an earlier run may have stored all of it.
            batch = self._index.fill(cells, lookahead=size)
            yield batch
            proposer.absorb_batch(host_state, batch)
        proposer.stop_batches(host_state)
        if not host_state.checkpoints_ahead:
            host_state.end_stage()

    def _skippable(self) -> int:
        """How many stored samples can be fed to the host state without being proposed again.

        They are stored in their order of arrival, which may differ from that of their batch. So
        only whole batches qualify, and only those that no checkpoint splits.
        """
        stored, host_state = self._index.skippable, self.host_state
        if not stored or self._proposer.has_memory:
            return 0
        count = min(stored, host_state.checkpoints_ahead[0] - host_state.used)
        if count == stored == host_state.budget - host_state.used:
            return count  # The stored run ended at this same budget, so its last batch is whole.
        return count - count % self._proposer.batch_size(host_state)
