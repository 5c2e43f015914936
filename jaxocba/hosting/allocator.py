"""The compiled side of a `Session`: it turns one batch's outputs into the next batch's addresses.

It works in float64, whatever JAX's setting, since Python simulators return that.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib import xla_client

from jaxocba import conclusion, pilot, sampling, steering
from jaxocba.arrays import take
from jaxocba.compiling import compiled, own_settings
from jaxocba.devices import fetch
from jaxocba.engines import batches, driver
from jaxocba.engines.batches import Told
from jaxocba.engines.driver import Order
from jaxocba.engines.table import Setting, Task, assess, lowest_rank, unpack
from jaxocba.engines.tree import Ranking, ranking
from jaxocba.pilot import Pilot
from jaxocba.policies import REGISTRY, Policy
from jaxocba.policies.priming import Priming
from jaxocba.policies.tail_mean import TailMean
from jaxocba.policies.tail_quantile import TailQuantile
from jaxocba.problem import first_scenarios
from jaxocba.result import Result
from jaxocba.sampler import Sampled
from jaxocba.steering import Ledger
from jaxocba.threefry import Words, threefry
from jaxocba.verdicts import verdicts

_BUILT_IN = {TailMean, TailQuantile, *map(type, REGISTRY.values())}


class Allocator:
    """One run's state. A stage ends with the first batch that reaches its mark.

    Attributes:
        batch: [size, 4] the scenario, decision, index and seed of each sample that is due.
    """

    def __init__(self, order: Order, policy: Policy, size: int, replication: int) -> None:
        problem, (n, k), first = order.problem, order.problem.shape, first_scenarios(order.problem)
        drawing = isinstance(problem.scenarios, Sampled)
        scenarios = Sampled(print, first, n) if drawing else np.arange(n)
        stripped = problem.replace(simulate=print, scenarios=scenarios, decisions=np.arange(k))
        self._order, self._policy = fetch((order._replace(problem=stripped), policy))
        self._size, self._used, initial = size, 0, int(order.initial)
        self._noted: list[np.ndarray] = []
        self._ledger: Ledger | None = None
        self._step: Any = None
        cells = np.argwhere(np.ones((first, k)) if problem.feasible is None else problem.feasible)
        addresses = np.column_stack(
            [np.tile(cells, (initial, 1)), np.arange(initial).repeat(len(cells))]
        )
        with jax.enable_x64(), own_settings():
            streams = sampling.stream(order.root, replication, np.arange(n))
            self._streams = jax.device_put(fetch(streams), _device())
            self.batch = np.asarray(_first_batch(self._streams, addresses))
            self._seeds = np.asarray(_seeds(sampling.scenario_words(streams))) if drawing else ()

    def seed(self, address: tuple[int, int, int]) -> int:
        """The seed of any sample."""
        with jax.enable_x64():
            return int(_first_batch(self._streams, np.array([address]))[0, 3])

    def scenario_seed(self, scenario: int) -> int:
        """The seed from which a sampled scenario is drawn."""
        return int(self._seeds[scenario])

    def absorb(self, outputs: list[float]) -> None:
        """Take the outputs of `batch`, in its order, and move on to the next one."""
        with jax.enable_x64(), own_settings():
            if self._used == 0:
                self._begin(outputs)
                outputs = []
            reply = self._turn(outputs)
            for scenario, above in zip(self.batch[: len(outputs), 0], reply[:, 4], strict=False):
                self._above[scenario] = above
                self._used += 1
                self._note()
            finished = reply[:, 5].any()  # a policy that has failed would waste the budget
            if self._order.staged and (finished or self._used >= self._stage_end):
                finished |= self._next_stage()
                reply = self._turn([])
        self.batch = reply[: 0 if finished else self._order.marks[-1] - self._used, :4]

    def result(self) -> Result:
        """The result, once no batch is due."""
        noted = self._noted + [self._above] * (len(self._order.marks) - len(self._noted))
        record = np.array(noted) if self._ledger is None else self._ledger
        with jax.enable_x64(), own_settings():
            return fetch(_conclude(self._order, self._origin, self._task, self._state, record))

    def _begin(self, outputs: list[float]) -> None:
        problem = self._order.problem
        values = np.zeros((self._order.initial, first_scenarios(problem), problem.shape[1]))
        values[self.batch[:, 2], self.batch[:, 0], self.batch[:, 1]] = outputs
        self._origin, self._task, self._state, above = _begin(
            self._order, self._policy, self._streams, sampling.sign(problem.best) * values
        )
        self._above, self._used, self._stage_end = np.array(above), len(outputs), 0
        self._note()

    def _turn(self, outputs: list[float]) -> np.ndarray:
        told = np.zeros((self._size, 4))  # in one array, since each transfer takes time
        sign = sampling.sign(self._order.problem.best)
        for row, address, output in zip(told, self.batch, outputs, strict=False):
            row[:] = address[0], address[1], sign * output, 1
        self._step = self._step or _turn.jitted(self._task, self._state, told)
        self._state, reply = self._step(self._task, self._state, told)
        return np.asarray(reply)

    def _next_stage(self) -> bool:
        ledger = self._ledger or fetch(steering.blank(self._order))
        self._task, self._state, ledger, samples = _next_stage(
            self._order, self._origin, self._task, self._state, ledger
        )
        self._ledger = fetch(ledger)
        self._stage_end = self._used + int(samples)
        return not samples

    def _note(self) -> None:
        if not self._order.staged and self._used == self._order.marks[len(self._noted)]:
            self._noted.append(self._above.copy())


@functools.cache
def _device() -> Any:
    """A CPU device that computes in the calling thread.

    JAX's own hands each call to another thread, and waking an idle core takes several times as
    long as a step. That can be switched off only for the whole process, so we keep a client apart.
    """
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (AttributeError, TypeError):  # jaxlib does not promise this function
        return jax.local_devices()[0]


def _seeds(words: Words) -> Array:
    """48 bits of some keys: few enough for a spreadsheet or a double to hold."""
    return (words[0] >> 16).astype(jnp.int64) << 32 | words[1].astype(jnp.int64)


def _with_seeds(streams: Words, addresses: Array) -> Array:
    scenario, decision, index = addresses.T
    words = threefry((streams[0][scenario], streams[1][scenario]), decision, index)
    return jnp.column_stack([addresses, _seeds(words)])


_first_batch = compiled()(_with_seeds)


@compiled()
def _begin(
    order: Order, policy: Policy, streams: Words, values: Array
) -> tuple[Pilot, Task, Ranking, Array]:
    problem, (n, k), empty = order.problem, order.problem.shape, pilot.empty(values.shape[1:])
    origin = driver.padded(
        lax.scan(lambda so_far, x: (pilot.add(so_far, x), None), empty, values)[0], n
    )
    if problem.feasible is not None:
        origin = jax.tree.map(lambda x: jnp.where(problem.feasible, x, 0), origin)
    rule = driver.rule(order, origin, n)
    setting = Setting(None, streams, problem.feasible, driver.relative_weights(problem), *rule)
    task = Task(Told(None, k, problem.best), policy, setting)
    rows = assess(task, origin.moments, verdicts=True)
    return origin, task, ranking(rows), jnp.any(jnp.asarray(rows.above), axis=1)


@compiled()
def _next_stage(
    order: Order, origin: Pilot, task: Task, state: Ranking, ledger: Ledger
) -> tuple[Task, Ranking, Ledger, Array]:
    moments = unpack(state.rows.cells)
    ledger = steering.review(order, origin, moments, ledger)
    task = Task(
        task.model, task.policy, steering.steer(order, origin, task.setting, moments, ledger)
    )
    state = ranking(assess(task, moments, verdicts=True))
    return task, state, ledger, steering.allowance(order, ledger)


@compiled(donate_argnums=1)
def _turn(task: Task, state: Ranking, told: Array) -> tuple[Ranking, Array]:
    """`_next`, as one kernel where possible: XLA would deal sixty tiny ones out to threads.

    Such a kernel supports only some operations, so it is kept to the built-in policies.
    """
    policy = task.policy.policy if isinstance(task.policy, Priming) else task.policy
    if type(policy) not in _BUILT_IN:
        return _next(task, state, told)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(lambda *args: _next(*args))(task, state, told)


def _next(task: Task, state: Ranking, told: Array) -> tuple[Ranking, Array]:
    """Gives [size, 6]: the next batch, the verdicts after the last, and if the policy failed."""
    cells = told[:, :2].astype(jnp.int32)
    state, above = batches.absorb(task, state, cells, told[:, 2], told[:, 3].sum())
    failed = take(state.rows.rank, cells[:, 0]) == lowest_rank()
    batch = _with_seeds(task.setting.streams, batches.propose(task, state, len(told)))
    return state, jnp.column_stack([batch, jnp.asarray(above), failed])


@compiled()
def _conclude(
    order: Order, origin: Pilot, task: Task, state: Ranking, record: Ledger | Array
) -> Result:
    """`record` is the ledger, or without stages [records, n] which scenarios had a cell above."""
    if not isinstance(record, Ledger):
        record = conclusion.recorded(order, verdicts(order.problem, record))
    moments, invalid = unpack(state.rows.cells), state.rows.rank == lowest_rank()
    return conclusion.summarise(order, origin, task.setting, moments, record, invalid, jnp.int32(0))
