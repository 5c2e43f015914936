"""The proposer for a per-scenario policy: Algorithm 1, with outputs that come from outside."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba._xla.cpu import older_emitters, one_kernel
from jaxocba._xla.program import programs_in
from jaxocba.core.addresses import Address
from jaxocba.core.arrays import take
from jaxocba.core.devices import fetch
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import NO_FAULT, Fault
from jaxocba.engines import batches
from jaxocba.engines.stage import Stage, lowest_rank, score_all, unpack
from jaxocba.engines.tree import Tournament, tournament
from jaxocba.hosting.proposers.base import stage_without_simulator, weighted_scenarios
from jaxocba.hosting.sample_index import Batch, Cell
from jaxocba.hosting.state import HostState, host_settings
from jaxocba.loop.state import LoopState, Run
from jaxocba.policies import Policy
from jaxocba.policies.base import uses_key
from jaxocba.storage.changes.digests import digest


class PolicyProposer:
    """A `Proposer` that keeps each scenario's score up to date, and proposes the highest.

    A sample that is proposed but not yet observed is supposed to come out at its cell's mean: see
    `engines.batches`. With a batch size of 1 that never arises, and this is Algorithm 1.

    The *ranking* is a tournament tree over the scenarios. Each has a `rank` in it, which is its
    score as an integer of the same order, or `lowest_rank()` if the policy has failed there.

    The methods run once for each sample. So each makes one compiled call, and moves one array each
    way. The ranking has the cells' moments too, which spares `HostState` a call of its own.
    """

    uses_batch_size: ClassVar[bool] = True
    has_memory: ClassVar[bool] = False
    _stage: Stage
    _ranking: Tournament

    def __init__(self, run: Run, policy: Policy | None, size: int) -> None:
        self._run, self._policy = fetch((run, policy))
        self._size = size
        self.failed = False
        self._next_batch: list[Cell] = []
        # The compiled functions are looked up once, since that takes longer than a call of them.
        self._absorb_and_propose: Callable[..., tuple[Tournament, Array]] | None = None
        self._absorb: Callable[..., tuple[Tournament, Array]] | None = None
        self._propose: Callable[..., Array] | None = None

    @staticmethod
    def stages_key(run: Run) -> str | None:
        """Where the stages end matters only if they bring in new scenarios."""
        scenarios = run.question.scenarios
        return digest((scenarios.size, run.schedule.stage_ends)) if scenarios.grows else None

    def invalid(self) -> Fault:
        return Fault.first_in(self._failed_scenarios()) if self.failed else NO_FAULT

    def batch_size(self, host_state: HostState) -> int:
        return self._size

    def start_batches(self, host_state: HostState) -> None:
        self._score_all(host_state.state, host_state.moments, host_state.replication)
        self._next_batch_after(())

    def propose_batch(self, count: int) -> list[Cell]:
        return self._next_batch[:count]

    def absorb_batch(self, host_state: HostState, batch: Batch) -> None:
        for address, above in zip(batch, self._next_batch_after(batch.items()), strict=False):
            self._above[address[0]] = above
            host_state.count_draw(self._above)

    def stop_batches(self, host_state: HostState) -> None:
        with host_settings():
            host_state.catch_up(_moments(self._ranking.rows.cells))

    def can_start_early(self, counts: np.ndarray) -> bool:
        return bool((counts >= 2).all())  # A score needs each cell's variance.

    def start_rolling(self, host_state: HostState, backlog: Samples, taken: int) -> None:
        state, scenarios = host_state.state, self._run.question.scenarios
        if scenarios.grows:
            # With a weight of 0, `Priming` passes over a scenario that lacks initial samples.
            state = state._replace(allocation=np.zeros(scenarios.size))
        self._score_all(state, host_state.moments_with(backlog), host_state.replication)

    def propose_one(self, under_way: Collection[Address]) -> Cell:
        addresses = np.full((self._size, 3), -1, np.int32)
        if under_way:
            addresses[: len(under_way)] = list(under_way)
        with host_settings():
            if self._propose is None:
                self._propose = _propose.jitted(self._stage, self._ranking, addresses)
            i, j = np.asarray(self._propose(self._stage, self._ranking, addresses)).tolist()
        return i, j

    def observe(self, address: Address, output: Any) -> None:
        packed = self._packed([(address, output)], rows=1)
        with host_settings():
            if self._absorb is None:
                self._absorb = _absorb.jitted(self._stage, self._ranking, packed)
            self._ranking, failed = self._absorb(self._stage, self._ranking, packed)
        self.failed |= np.asarray(failed).item()

    def scenarios_in_play(self, host_state: HostState) -> int:
        return weighted_scenarios(self._run, host_state)

    def _score_all(self, state: LoopState, moments: Moments, replication: Any) -> None:
        """Score every scenario from these moments, in the stage that `state` has allocated."""
        with host_settings():
            self._stage, self._ranking, above = _score_all(
                self._run, state, moments, self._policy, replication
            )
        self._above = np.array(above)  # see `HostState.pass_checkpoint`
        self.failed |= bool(self._failed_scenarios().any())

    def _next_batch_after(self, samples: Collection[tuple[Address, Any]]) -> list[int]:
        """Take in a batch and choose the next. Returns `above` for each sample's scenario."""
        packed = self._packed(samples, rows=self._size)
        with host_settings():
            arguments = self._stage, self._ranking, packed
            if self._absorb_and_propose is None:
                self._absorb_and_propose = _absorb_and_propose.jitted(*arguments)
            self._ranking, reply = self._absorb_and_propose(*arguments)
        i, j, above, failed = np.asarray(reply).T.tolist()
        self.failed |= any(failed)
        self._next_batch = list(zip(i, j, strict=True))
        return above

    def _packed(self, samples: Collection[tuple[Address, Any]], rows: int) -> np.ndarray:
        """[rows, 4] each sample's scenario, decision, oriented output and 1, and then zeros."""
        packed, orient = np.zeros((rows, 4)), self._run.question.sense.orient
        for row, ((i, j, _), output) in enumerate(samples):
            packed[row] = i, j, orient(output), 1
        return packed

    def _failed_scenarios(self) -> np.ndarray:
        """[n] where the policy gives a NaN score, or picks a decision that is not feasible."""
        with host_settings():
            return np.array(self._ranking.rows.rank) == lowest_rank()


_moments = compiled()(unpack)


@compiled(options=older_emitters)
def _score_all(
    run: Run, state: LoopState, moments: Moments, policy: Policy, replication: Array
) -> tuple[Stage, Tournament, Array]:
    stage = stage_without_simulator(run, state, policy, replication)
    if not uses_key(stage.policy):  # Every argument costs time in each of the later calls.
        unused: Any = None
        stage = dataclasses.replace(stage, inputs=stage.inputs._replace(streams=unused))
    rows = score_all(stage, moments, verdicts=True)
    return stage, tournament(rows), jnp.any(jnp.asarray(rows.above), axis=1)


@compiled(donate=1)
def _absorb_and_propose(
    stage: Stage, ranking: Tournament, packed: Array
) -> tuple[Tournament, Array]:
    """The new ranking, and [rows, 4] the next scenario and decision, `above` and `failed`."""

    def step(stage: Stage, ranking: Tournament, packed: Array) -> tuple[Tournament, Array]:
        ranking, above, failed = _absorbed(stage, ranking, packed)
        cells = batches.propose(stage, ranking, len(packed))[:, :2]
        return ranking, jnp.column_stack([cells, above, failed])

    return _fused(step, stage, ranking, packed)


@compiled(donate=1)
def _absorb(stage: Stage, ranking: Tournament, packed: Array) -> tuple[Tournament, Array]:
    def step(stage: Stage, ranking: Tournament, packed: Array) -> tuple[Tournament, Array]:
        ranking, _, failed = _absorbed(stage, ranking, packed)
        return ranking, failed

    return _fused(step, stage, ranking, packed)


@compiled()
def _propose(stage: Stage, ranking: Tournament, under_way: Array) -> Array:
    """[2] the next cell. The addresses `under_way` are padded with -1."""

    def step(stage: Stage, ranking: Tournament, under_way: Array) -> Array:
        count = (under_way[:, 0] >= 0).sum(dtype=jnp.int32)
        return batches.propose(stage, batches.impute(stage, ranking, under_way, count), 1)[0, :2]

    return _fused(step, stage, ranking, under_way)


def _absorbed(stage: Stage, ranking: Tournament, packed: Array) -> tuple[Tournament, Array, Array]:
    """The new ranking, and for each sample's scenario `above` and whether the policy failed."""
    cells = packed[:, :2].astype(jnp.int32)
    ranking, above = batches.absorb(stage, ranking, cells, packed[:, 2], packed[:, 3].sum())
    return ranking, jnp.asarray(above), take(ranking.rows.rank, cells[:, 0]) == lowest_rank()


def _fused(step: Callable[..., Any], stage: Stage, *arguments: Any) -> Any:
    """Run `step` as one kernel, unless the policy is a user's, which may use any operation."""
    if programs_in(stage.policy):
        return step(stage, *arguments)
    return one_kernel(step, stage, *arguments)
