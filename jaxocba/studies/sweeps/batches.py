"""A sweep's runs, in compiled calls that fit the devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.compiling import compiled
from jaxocba._xla.program import Program, capture
from jaxocba._xla.tracing import must_trace
from jaxocba.core import precision
from jaxocba.core.arrays import take
from jaxocba.core.devices import Devices, fetch, on_each_device
from jaxocba.core.problem import Problem
from jaxocba.core.shards import AXIS
from jaxocba.core.status import SimulationError, raise_for
from jaxocba.engines import planning
from jaxocba.engines.planning import Plan, ceil_div
from jaxocba.engines.stage import Engine
from jaxocba.loop import capturing
from jaxocba.policies import Policy
from jaxocba.studies.case import Case, one_replication
from jaxocba.studies.replication import call_shape


class Part(NamedTuple):
    """Some finished runs. Each field has a row for each run."""

    point: np.ndarray  # the flat index of its point in the grid
    replication: np.ndarray
    path: np.ndarray  # [runs, budgets]
    misclassified: np.ndarray  # [runs, budgets], NaN without a truth
    truth: np.ndarray
    correct_share: np.ndarray | None = None  # [runs, budgets], with a truth for every cell
    opportunity_cost: np.ndarray | None = None  # likewise


class Job(NamedTuple):
    """A sweep under one allocator and estimator, which several policies may share.

    `initial` and the leaves of `values` have an entry for each point of the grid.
    """

    make: Program  # from one point's values to its `Case`
    example: Case  # at the last point, with the least `initial`
    initial: np.ndarray
    values: dict[str, np.ndarray]
    replications: int
    devices: Devices
    batch_size: int | None
    records: int  # A run's last so many checkpoints are kept.

    def run(self, policy: Policy | None, done: np.ndarray) -> Iterator[Part]:
        """Do the runs that `done` [points, replications] does not mark."""
        count = len(self.devices)
        engine, batch = self._plan(ceil_div(done.size, count))
        # A unit is some replications of one point. Those share parameters, which is fastest.
        width = ceil_div(self.replications, ceil_div(self.replications, batch))
        units = np.array(
            [
                (point, first)
                for point, row in enumerate(done)
                for first in range(0, self.replications, width)
                if not row[first : first + width].all()
            ]
        )
        if not len(units):
            return
        run = self.example.run
        per_call = run.allocator.runs_per_call(int(run.checkpoints[-1])) // width
        shape = call_shape(ceil_div(len(units), count), max(batch // width, 1), per_call)
        stride = count * shape[0] * shape[1]
        for start in range(0, len(units), stride):
            batch_units = units[start : start + stride]
            points, firsts = np.pad(batch_units, ((0, stride - len(batch_units)), (0, 0)), "edge").T
            numbers = np.minimum(firsts[:, None] + np.arange(width), self.replications - 1)
            inputs = (
                self.initial[points],
                {name: x[points] for name, x in self.values.items()},
                numbers,
            )
            inputs = jax.tree.map(lambda x: x.reshape(count, *shape, *x.shape[1:]), inputs)
            *kept, status, fault = fetch(_call(engine, self.devices, self.make, policy, inputs))
            points, numbers = points.repeat(width), numbers.ravel()
            try:
                raise_for(status, fault, numbers)
            except SimulationError as error:
                point = points[np.argmax(status != 0)]
                error.args = (f"{error}, at {self.describe(point)}",)
                raise
            kept = [x[:, -self.records :] if np.ndim(x) == 2 else x for x in kept]
            yield Part(points, numbers, *kept)

    def replay(self, policy: Policy | None, point: int, replication: int) -> np.ndarray:
        """[budgets] the estimates of one run."""
        case = _at(self.make, self.initial[point], {k: x[point] for k, x in self.values.items()})
        return np.asarray(_one(self._plan(1).engine, False, case, (policy,), replication)[0].path)

    def _plan(self, runs: int) -> Plan:
        run, costly = self.example.run, capturing.calls_out(self.example.model)
        work = run.work(runs)._replace(batch_size=self.batch_size)
        return run.allocator.plan("auto", work, self.devices[0], costly)

    def describe(self, point: int) -> str:
        """A point's values, for an error message."""
        values = {"initial": self.initial, **self.values}
        return ", ".join(f"{name}={column[point]}" for name, column in values.items())


_one = compiled(static=2)(one_replication)


def _at(make: Program, initial: Any, values: dict[str, Any]) -> Case:
    """The `Case` at one point of the grid."""
    case = make(values)
    allocator = case.run.allocator.with_initial(initial.astype(jnp.int32))
    return case._replace(run=case.run._replace(allocator=allocator))


def maker(
    make: Callable[..., Problem], case: Callable[[Problem], Case], values: dict[str, np.ndarray]
) -> Program:
    """Trace `case(make(**point))` as a function of a point, which is one row of `values`."""
    precision.check("grid", values)
    point = {name: column[0] for name, column in values.items()}
    with must_trace(
        f"a sweep traces {', '.join(values)}, so the function that makes the problem must use "
        "them with jax.numpy, and not for a size or a branch"
    ):
        return capture(make, lambda make, point: case(make(**point)), point)[0]


@compiled(static=2, options=planning.options)
def _call(engine: Engine, devices: Devices, make: Program, policy: Policy, inputs: Any) -> Any:
    """Run some units, and give each run's fields of `Part` from `path` on, its status and fault.

    `inputs` has each unit's initial sample size, grid values and replication numbers, with the
    leading axes [devices, batches, units].
    """

    def unit(make: Program, policy: Policy, row: Any) -> tuple[Any, ...]:
        case, numbers = _at(make, *row[:2]), row[2]
        (runs,) = jax.vmap(lambda x: one_replication(engine, False, case, (policy,), x))(numbers)
        unknown = jnp.full_like(runs.path, jnp.nan)
        wrong = unknown if runs.misclassified is None else runs.misclassified
        truth = unknown[:, 0] if runs.truth is None else runs.truth
        selection = runs.correct_share, runs.opportunity_cost
        return runs.path, wrong, truth, *selection, runs.status, runs.fault

    def local(make: Program, policy: Policy, inputs: Any) -> tuple[Array, ...]:
        mine = take(inputs, lax.axis_index(AXIS))
        units = mine[0].shape[1]
        rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2), mine)
        outputs = lax.map(
            functools.partial(unit, make, policy),
            rows,
            batch_size=units if units > 1 else None,
        )
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), outputs)

    return on_each_device(local, devices, split=True)(make, policy, inputs)
