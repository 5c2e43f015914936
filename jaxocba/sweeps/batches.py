"""A sweep's runs, in compiled calls that fit the devices."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba import capturing, precision, request
from jaxocba.arrays import take
from jaxocba.compiling import compiled
from jaxocba.devices import COMPILER_OPTIONS, Devices, fetch, spread
from jaxocba.engines import planning
from jaxocba.engines.driver import Plan
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.engines.shards import AXIS
from jaxocba.measures import Goal
from jaxocba.policies import Policy
from jaxocba.problem import Problem
from jaxocba.program import Program, capture
from jaxocba.replication import SAMPLES_PER_CALL, call_shape, one_replication
from jaxocba.status import SimulationError, raise_for
from jaxocba.verdicts import true_value


class Part(NamedTuple):
    """Some finished runs."""

    point: np.ndarray
    replication: np.ndarray
    path: np.ndarray  # [runs, budgets]
    misclassified: np.ndarray  # [runs, budgets], NaN without a truth
    truth: np.ndarray


class Job(NamedTuple):
    """A sweep for any one policy. `initial` and the leaves of `values` have one entry per point."""

    make: Program  # from one point's values to its problem
    example: Problem
    initial: np.ndarray
    values: dict[str, np.ndarray]
    key: Array
    marks: np.ndarray
    variance: str
    replications: int
    team: Devices

    def run(self, policy: Policy, done: np.ndarray) -> Iterator[Part]:
        """Do the runs that `done` [points, replications] does not mark."""
        least, count = int(self.initial.min()), len(self.team)
        order = request.plain(self.example, self.key, self.marks[-1], least, self.variance)
        work = Work(*self.example.shape, request.stage_size(order), ceil_div(done.size, count))
        plan, hardware = request.plan(order, "auto", work, self.team[0])
        # A unit is some replications of one point. Those share parameters, which is fastest.
        batch = planning.batch(work, plan.layout, hardware)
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
        per_call = int(SAMPLES_PER_CALL // (int(self.marks[-1]) * width))
        shape = call_shape(ceil_div(len(units), count), max(batch // width, 1), per_call)
        fixed = self.variance, plan, self.team, tuple(self.marks.tolist())
        stride = count * shape[0] * shape[1]
        for start in range(0, len(units), stride):
            due = units[start : start + stride]
            points, firsts = np.pad(due, ((0, stride - len(due)), (0, 0)), "edge").T
            numbers = np.minimum(firsts[:, None] + np.arange(width), self.replications - 1)
            inputs = (
                self.initial[points],
                {name: x[points] for name, x in self.values.items()},
                numbers,
            )
            inputs = jax.tree.map(lambda x: x.reshape(count, *shape, *x.shape[1:]), inputs)
            path, wrong, truth, status, fault = fetch(
                _call(*fixed, self.make, policy, self.key, inputs)
            )
            points, numbers = points.repeat(width), numbers.ravel()
            try:
                raise_for(status, fault, numbers)
            except SimulationError as error:
                point = points[np.argmax(status != 0)]
                error.args = (f"{error}, at {self.describe(point)}",)
                raise
            yield Part(points, numbers, path, wrong, truth)

    def replay(self, policy: Policy, point: int, replication: int) -> np.ndarray:
        """[budgets] the estimates of one run."""
        problem = self.make({name: column[point] for name, column in self.values.items()})
        initial, goal = int(self.initial[point]), Goal()
        order = request.prepare(
            problem, self.key, self.marks[-1], initial, self.variance, goal, self.marks.tolist(), 1
        )
        work = Work(*self.example.shape, int(self.marks[-1]), 1)
        plan, _ = request.plan(order, "auto", work, self.team[0])
        return np.asarray(_one(plan, False, order, (policy,), np.uint32(replication))[0].path)

    def describe(self, point: int) -> str:
        values = {"initial": self.initial, **self.values}
        return ", ".join(f"{name}={column[point]}" for name, column in values.items())


_one = compiled(static=2)(one_replication)


def maker(make: Callable[..., Problem], values: dict[str, np.ndarray]) -> Program:
    """`make` as it is now, for the columns `values`."""
    precision.check("grid", values)
    point = {name: column[0] for name, column in values.items()}
    try:
        return capture(make, lambda make, point: capturing.problem(make(**point)), point)[0]
    except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"a sweep traces {', '.join(values)}, so the function that makes the problem must use "
            "them with jax.numpy, and not for a size or a branch"
        ) from error


@compiled(static=4, compiler_options=COMPILER_OPTIONS)
def _call(
    variance: str,
    plan: Plan,
    team: Devices,
    marks: tuple[int, ...],
    make: Program,
    policy: Policy,
    key: Array,
    inputs: Any,
) -> tuple[Any, ...]:
    """`inputs` has the leading axes [devices, batches, units]. The outputs have one: runs."""

    def unit(make: Program, policy: Policy, key: Array, row: Any) -> tuple[Array, ...]:
        initial, values, numbers = row
        order = request.prepare(make(values), key, marks[-1], 2, variance, Goal(), marks, 1)
        order = order._replace(initial=initial.astype(jnp.int32))
        (runs,) = jax.vmap(functools.partial(one_replication, plan, False, order, (policy,)))(
            numbers
        )
        wrong, truth = jnp.full_like(runs.path, jnp.nan), jnp.array(jnp.nan)
        if runs.misclassified is not None:
            wrong, truth = runs.misclassified, true_value(order.problem)
        return runs.path, wrong, jnp.full(len(numbers), truth), runs.status, runs.fault

    def local(make: Program, policy: Policy, key: Array, inputs: Any) -> tuple[Array, ...]:
        mine = take(inputs, lax.axis_index(AXIS))
        units = mine[0].shape[1]
        rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2), mine)
        outputs = lax.map(
            functools.partial(unit, make, policy, key),
            rows,
            batch_size=units if units > 1 else None,
        )
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), outputs)

    return spread(local, team, split=True)(make, policy, key, inputs)
