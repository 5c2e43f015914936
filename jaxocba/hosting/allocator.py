"""A run with outside samples: the steps of `runs.loop`, driven from Python a batch at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.compiling import compiled
from jaxocba._xla.cpu import one_kernel, synchronous_device
from jaxocba._xla.program import programs_in
from jaxocba._xla.threefry import Words
from jaxocba.core import pilot
from jaxocba.core.arrays import take
from jaxocba.core.devices import fetch
from jaxocba.engines import batches
from jaxocba.engines.batches import Observed
from jaxocba.engines.stage import Drawn, Stage, assess, lowest_rank, unpack
from jaxocba.engines.tree import Ranking, ranking
from jaxocba.hosting.addressing import Seeds, settings, with_seeds
from jaxocba.policies import Policy, PolicyLike
from jaxocba.runs import capturing, loop
from jaxocba.runs.result import Result
from jaxocba.runs.run import Run, State


class Allocator:
    """One run's state. A stage ends with the first batch that reaches its last mark.

    Attributes:
        batch: [size, 4] the scenario, decision, index and seed of each sample that is due.
    """

    def __init__(self, run: Run, policy: Policy, k: int, size: int, seeds: Seeds) -> None:
        self._run, self._policy = fetch((run, policy))
        scenarios, self._size, self._used = run.question.scenarios, size, 0
        self._shape = int(run.initial), scenarios.first, k
        self._step: Any = None
        feasible = True if scenarios.feasible is None else scenarios.feasible
        cells = np.argwhere(np.broadcast_to(feasible, self._shape))[:, [1, 2, 0]]
        self._streams, self.batch = seeds.streams, seeds.of_samples(cells)

    def absorb(self, outputs: list[float]) -> None:
        """Take the outputs of `batch`, in its order, and move on to the next one."""
        oriented = self._run.question.sense.orient(np.array(outputs))
        with settings():
            if self._used == 0:
                values, self._used = np.zeros(self._shape), len(outputs)
                values[self.batch[:, 2], self.batch[:, 0], self.batch[:, 1]] = oriented
                self._state = _init(self._run, jax.device_put(values, synchronous_device()))
                reply = self._open_stage()
            else:
                reply = self._turn(oriented)
            finished = failed = bool(reply[:, 5].any())  # then the budget would be wasted
            if failed or len(self._noted) == len(self._marks):
                noted = self._noted + [self._above] * (len(self._marks) - len(self._noted))
                self._state = _advance(
                    self._run, self._state, self._ranking.rows.cells, np.array(noted)
                )
                if not (finished := failed or bool(self._state.finished)):
                    reply = self._open_stage()
        self.batch = reply[: 0 if finished else self._run.marks[-1] - self._used, :4]

    def result(self) -> Result:
        """The result, once no batch is due."""
        with settings():
            invalid = np.asarray(self._ranking.rows.rank) == lowest_rank()
            return fetch(loop.conclude(self._run, self._state, invalid))

    def _open_stage(self) -> np.ndarray:
        self._stage, self._ranking, above = _open(
            self._run, self._state, self._policy, self._streams
        )
        self._above, self._marks = (
            np.array(above),
            (self._used + np.asarray(self._state.due)).tolist(),
        )
        self._noted: list[np.ndarray] = []
        self._note()
        return self._turn(np.zeros(0))

    def _turn(self, outputs: np.ndarray) -> np.ndarray:
        told, count = np.zeros((self._size, 4)), len(outputs)  # one array, as transfers take time
        told[:count, :2], told[:count, 2], told[:count, 3] = self.batch[:count, :2], outputs, 1
        self._step = self._step or _turn.jitted(self._stage, self._ranking, told)
        self._ranking, reply = self._step(self._stage, self._ranking, told)
        reply = np.asarray(reply)
        for scenario, above in zip(self.batch[:count, 0], reply[:, 4], strict=False):
            self._above[scenario] = above
            self._used += 1
            self._note()
        return reply

    def _note(self) -> None:
        if len(self._noted) < len(self._marks) and self._used == self._marks[len(self._noted)]:
            self._noted.append(self._above.copy())


def host_policy(given: PolicyLike | None, run: Run, k: int) -> Policy:
    """`capturing.policy`, for an `Allocator`."""
    with settings():
        return capturing.policy(given, run, k)


@compiled()
def _init(run: Run, values: Array) -> State:
    first = lax.scan(
        lambda so_far, x: (pilot.add(so_far, x), None), pilot.empty(values.shape[1:]), values
    )[0]
    if (feasible := run.question.scenarios.feasible) is not None:
        first = jax.tree.map(lambda x: jnp.where(feasible, x, 0), first)
    return loop.init(run, first, None, 0)


@compiled()
def _open(run: Run, state: State, policy: Policy, streams: Words) -> tuple[Stage, Ranking, Array]:
    source = Observed(None, state.moments.size.shape[1], run.question.sense)
    stage = run.method.stage(run, state, source, policy, None, streams)
    rows = assess(stage, state.moments, verdicts=True)
    return stage, ranking(rows), jnp.any(jnp.asarray(rows.above), axis=1)


@compiled()
def _advance(run: Run, state: State, cells: Array, above: Array) -> State:
    return loop.plan(run, loop.update(run, state, Drawn(unpack(cells), above, jnp.int32(0))))


@compiled(donate=1)
def _turn(stage: Stage, ranked: Ranking, told: Array) -> tuple[Ranking, Array]:
    ours = not programs_in(stage.policy)
    return one_kernel(_next, stage, ranked, told) if ours else _next(stage, ranked, told)


def _next(stage: Stage, ranked: Ranking, told: Array) -> tuple[Ranking, Array]:
    """Gives [size, 6]: the next batch, the verdicts after the last, and if the policy failed."""
    cells = told[:, :2].astype(jnp.int32)
    ranked, above = batches.absorb(stage, ranked, cells, told[:, 2], told[:, 3].sum())
    failed = take(ranked.rows.rank, cells[:, 0]) == lowest_rank()
    batch = with_seeds(stage.inputs.streams, batches.propose(stage, ranked, len(told)))
    return ranked, jnp.column_stack([batch, jnp.asarray(above), failed])
