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

from jaxocba import sampling, statistics
from jaxocba.arrays import take
from jaxocba.devices import fetch
from jaxocba.engines import batches, driver
from jaxocba.engines.batches import Told
from jaxocba.engines.driver import Order
from jaxocba.engines.table import Allocation, Setting, Task, assess, lowest_rank, unpack
from jaxocba.engines.tree import Ranking, ranking
from jaxocba.policies import REGISTRY, Policy
from jaxocba.result import Result, summarise
from jaxocba.threefry import Words, threefry


class Allocator:
    """One run's state.

    Attributes:
        batch: [size, 4] the scenario, decision, index and seed of each sample that is due.
    """

    def __init__(
        self, order: Order, policy: Policy, initial: int, size: int, replication: int
    ) -> None:
        n, k = order.problem.shape
        stripped = order.problem.replace(
            simulate=print, scenarios=np.arange(n), decisions=np.arange(k)
        )
        self._order, self._policy, self._size = order._replace(problem=stripped), policy, size
        self._order, self._policy = fetch((self._order, self._policy))
        self._initial, self._used = initial, 0
        self._noted: list[np.ndarray] = []
        cells = np.argwhere(np.ones((n, k)) if stripped.feasible is None else stripped.feasible)
        addresses = np.column_stack(
            [np.tile(cells, (initial, 1)), np.arange(initial).repeat(len(cells))]
        )
        with jax.enable_x64():
            streams = sampling.stream(order.root, replication, np.arange(n))
            self._streams = jax.device_put(fetch(streams), _device())
            self.batch = np.asarray(_with_seeds(self._streams, addresses))

    def absorb(self, outputs: list[float]) -> None:
        """Take the outputs of `batch`, in its order, and move on to the next one."""
        marks, sign = self._order.marks, sampling.sign(self._order.problem.best)
        with jax.enable_x64():
            if self._used == 0:
                values = np.zeros((self._initial, *self._order.problem.shape))
                values[self.batch[:, 2], self.batch[:, 0], self.batch[:, 1]] = outputs
                self._task, self._state, above = _begin(
                    self._order, self._policy, self._streams, sign * values
                )
                self._above, self._used = np.array(above), len(outputs)
                outputs, self.batch = [], self.batch[:0]
                self._note()
            told = np.zeros((self._size, 4))  # in one array, since each transfer takes time
            for row, address, output in zip(told, self.batch, outputs, strict=False):
                row[:] = address[0], address[1], sign * output, 1
            self._state, reply = _turn(self._task, self._state, told)
        reply = np.asarray(reply)
        for scenario, above in zip(self.batch[:, 0], reply[:, 4], strict=False):
            self._above[scenario] = above
            self._used += 1
            self._note()
        # A policy that has failed would waste the rest of the budget.
        self.batch = reply[: 0 if reply[:, 5].any() else marks[-1] - self._used, :4]

    def result(self) -> Result:
        """The result, once no batch is due."""
        noted = self._noted + [self._above] * (len(self._order.marks) - len(self._noted))
        with jax.enable_x64():
            return fetch(_conclude(self._order, self._task, self._state, np.array(noted)))

    def _note(self) -> None:
        if self._used == self._order.marks[len(self._noted)]:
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


@jax.jit
def _with_seeds(streams: Words, addresses: Array) -> Array:
    """Append 48 bits of each address's key: few enough for a spreadsheet or a double to hold."""
    scenario, decision, index = addresses.T
    high, low = threefry((streams[0][scenario], streams[1][scenario]), decision, index)
    return jnp.column_stack(
        [addresses, (high >> 16).astype(jnp.int64) << 32 | low.astype(jnp.int64)]
    )


@jax.jit
def _begin(
    order: Order, policy: Policy, streams: Words, values: Array
) -> tuple[Task, Ranking, Array]:
    problem, (n, k) = order.problem, order.problem.shape
    moments, _ = lax.scan(
        lambda m, y: (statistics.add(m, y), None), statistics.empty((n, k)), values
    )
    if problem.feasible is not None:
        moments = moments._replace(size=jnp.where(problem.feasible, moments.size, 0))
    rule = driver.rule(order, moments, n)
    setting = Setting(None, streams, problem.feasible, driver.relative_weights(problem), *rule)
    task = Task(Told(None, k, problem.best), policy, setting)
    rows = assess(task, moments, verdicts=True)
    return task, ranking(rows), jnp.any(jnp.asarray(rows.above), axis=1)


@functools.partial(jax.jit, donate_argnums=1)
def _turn(task: Task, state: Ranking, told: Array) -> tuple[Ranking, Array]:
    """`_next`, as one kernel where possible: XLA would deal sixty tiny ones out to threads.

    Such a kernel supports only some operations, so it is kept to the built-in policies.
    """
    if not any(type(task.policy) is type(known) for known in REGISTRY.values()):
        return _next(task, state, told)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(_next)(task, state, told)


def _next(task: Task, state: Ranking, told: Array) -> tuple[Ranking, Array]:
    """Gives [size, 6]: the next batch, the verdicts after the last, and if the policy failed."""
    cells = told[:, :2].astype(jnp.int32)
    state, above = batches.absorb(task, state, cells, told[:, 2], told[:, 3].sum())
    failed = take(state.rows.rank, cells[:, 0]) == lowest_rank()
    batch = _with_seeds(task.setting.streams, batches.propose(task, state, len(told)))
    return state, jnp.column_stack([batch, jnp.asarray(above), failed])


@jax.jit
def _conclude(order: Order, task: Task, state: Ranking, above: Array) -> Result:
    done = Allocation(unpack(state.rows.cells), above, jnp.int32(0))
    prior = jax.tree.map(lambda x: x[0], task.setting.prior)
    return summarise(order.problem, done, prior, order.marks, state.rows.rank == lowest_rank())
