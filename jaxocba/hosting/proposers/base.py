"""The interface between the schedulers and an allocator."""

from collections.abc import Collection
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba.core import addresses
from jaxocba.core.addresses import Address
from jaxocba.core.samples import Samples
from jaxocba.core.status import Fault
from jaxocba.engines.batches import Observed
from jaxocba.hosting.sample_index import Batch, Cell
from jaxocba.hosting.state import HostState
from jaxocba.loop.state import LoopState, Run
from jaxocba.policies import Policy


class Proposer(Protocol):
    """Proposes the cells of one run. It is started afresh in each stage, in one of two ways:

        start_batches, then (propose_batch, absorb_batch) any number of times, then stop_batches
        start_rolling, then propose_one and observe in any order

    To start a `copy.copy` of a proposer must leave the original as it was.

    Args:
        policy: what `Allocator.policy` gave.
        size: the user's batch size: the samples to choose at once, or to have under way.

    Attributes:
        uses_batch_size: whether the result of a run in batches depends on `size`.
        has_memory: whether its proposals depend on its earlier ones, so that a resumed run must
            propose its stored samples again.
        failed: whether the user's policy has failed. Any further sample would be wasted.
    """

    uses_batch_size: ClassVar[bool]
    has_memory: ClassVar[bool]
    failed: bool

    def __init__(self, run: Run, policy: Policy | None, size: int) -> None: ...

    @staticmethod
    def stages_key(run: Run) -> str | bool | None:
        """What two schedules must have in common for one run to go on with the other's samples.

        Run directories store this value, so it must never change.
        """

    def invalid(self) -> Fault:
        """Whether and where the user's policy has failed."""

    def batch_size(self, host_state: HostState) -> int:
        """The samples that the next batch has, unless the budget cuts it short."""

    def start_batches(self, host_state: HostState) -> None:
        """Get ready to propose batches from this state, for the rest of its stage."""

    def propose_batch(self, count: int) -> list[Cell]:
        """The first `count` cells of the next batch."""

    def absorb_batch(self, host_state: HostState, batch: Batch) -> None:
        """Take in a complete batch. In `host_state`, count it and pass the checkpoints it reaches.

        `host_state.moments` may lag behind until `stop_batches`.
        """

    def stop_batches(self, host_state: HostState) -> None:
        """Bring `host_state.moments` up to date with the batches that were absorbed."""

    def can_start_early(self, counts: np.ndarray) -> bool:
        """Whether it can start while some of the run's starting samples are still under way.

        Args:
            counts: how many have arrived, for each cell that is to have any.
        """

    def start_rolling(self, host_state: HostState, backlog: Samples, taken: int) -> None:
        """Get ready to propose single cells. Initial samples are left to the scheduler.

        Args:
            backlog: the samples that have arrived, and that `host_state` does not have.
            taken: the number of samples that have arrived or have been asked for.
        """

    def propose_one(self, under_way: Collection[Address]) -> Cell:
        """The next cell, while the outputs of some samples are still to come."""

    def observe(self, address: Address, output: Any) -> None:
        """Take in one sample. It is the scheduler that passes it on to the host state."""

    def scenarios_in_play(self, host_state: HostState) -> int:
        """How many scenarios, counted from the first, the current stage samples."""


def stage_without_simulator(
    run: Run, state: LoopState, policy: Any, replication: Array, memory: Any = None
) -> Any:
    """`Allocator.stage` for outputs that come from outside. The streams give a policy its keys."""
    scenarios = jnp.arange(run.question.scenarios.size)
    source: Any = Observed(None, run.question.pairing.k, run.question.sense)
    return run.allocator.stage(
        run.question,
        state.estimator_state,
        state.allocation,
        source=source,
        policy=policy,
        values=None,
        streams=addresses.stream(run.root, replication, scenarios),
        memory=memory,
    )


def weighted_scenarios(run: Run, host_state: HostState) -> int:
    """How many scenarios have a weight in the stage of a policy or a rule."""
    weights = host_state.state.allocation
    return run.question.scenarios.size if weights is None else int(np.count_nonzero(weights))
