"""Check the arguments of `estimate` and `replicate`, and turn them into a compiled run's inputs."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxocba import sampling
from jaxocba.arrays import integer
from jaxocba.devices import capacity
from jaxocba.engines import planning
from jaxocba.engines.driver import Order, Plan
from jaxocba.engines.planning import Hardware, Work
from jaxocba.problem import Problem, is_traced
from jaxocba.sampling import Traits
from jaxocba.statistics import PRIOR_WEIGHTS

Record = int | Sequence[int]

LARGEST_COUNT = 2**31 - 1


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int that an int32 counter can hold."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of buffers, so it cannot be traced: make it static")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    count = int(value)  # type: ignore[call-overload]
    if count < least:
        raise ValueError(f"{name} must be at least {least:,}, not {count:,}")
    if count > LARGEST_COUNT:
        raise ValueError(
            f"{name} of {count:,} would overflow a counter: the most is {LARGEST_COUNT:,}"
        )
    return count


def one_of(name: str, value: Any, known: Collection[str]) -> str:
    """`value`, if it is one of the `known` names."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; the known ones are {', '.join(known)}")
    return value


def initial_cost(problem: Problem, initial: int) -> int:
    """The samples that the initial stage takes, or 0 while the feasible mask is traced."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxocba.Problem, not {type(problem).__name__}")
    initial, (n, k) = whole_number("initial", initial, 2), problem.shape
    if n * k * initial > LARGEST_COUNT:
        raise ValueError(
            f"{n:,} scenarios x {k:,} decisions x {initial:,} initial samples would overflow a "
            f"counter: the most is {LARGEST_COUNT:,}"
        )
    if is_traced(problem.feasible):
        return 0
    return initial * (n * k if problem.feasible is None else int(np.sum(problem.feasible)))


def budgets(problem: Problem, budget: int, initial: int, record: Record) -> np.ndarray:
    """The budgets at which a run notes its estimate. The last is `budget`."""
    least, budget = initial_cost(problem, initial), whole_number("budget", budget, 1)
    if budget < least:
        raise ValueError(
            f"a budget of {budget:,} is below the initial stage: the minimum is {least:,} "
            f"({least // int(initial):,} cells x {initial} initial samples)"
        )
    if not isinstance(record, range) and np.ndim(record) == 0:
        points = min(whole_number("record", record, 1), budget - least + 1)
        return np.linspace(budget, least, points).round()[::-1].astype(np.int32)
    marks = [whole_number("a recorded budget", mark, least) for mark in record]  # type: ignore[union-attr]
    if max(marks, default=0) > budget:
        raise ValueError(f"cannot record at {max(marks):,}, past the budget of {budget:,}")
    return np.unique([*marks, budget]).astype(np.int32)


def plain_order(
    problem: Problem, key: Array, marks: np.ndarray, initial: int, variance: str
) -> Order:
    """The values that a compiled run takes, without a look at the simulator."""
    weight = np.float32(PRIOR_WEIGHTS[one_of("variance", variance, PRIOR_WEIGHTS)])
    return Order(problem, sampling.root_words(key), np.int32(initial), weight, marks)


def order(
    problem: Problem, key: Array, marks: np.ndarray, initial: int, variance: str
) -> tuple[Order, Traits]:
    """The values that a compiled run takes, and what its simulator is like."""
    limits = np.iinfo(integer())
    for name in () if problem.on_host else ("scenarios", "decisions"):
        for leaf in jax.tree.leaves(getattr(problem, name)):
            if not isinstance(leaf, np.ndarray):
                continue
            if leaf.dtype.kind not in "biufcV":
                raise TypeError(f"{name} of a JAX simulator must be numeric, not {leaf.dtype}")
            if leaf.dtype.kind == "i" and ((leaf < limits.min) | (leaf > limits.max)).any():
                raise ValueError(f"{name} hold integers that overflow int32: set JAX_ENABLE_X64=1")
    traits = sampling.inspect(problem)
    if traits.closure:
        problem = sampling.without_closure(problem, traits.unrolled)
    return plain_order(problem, key, marks, initial, variance), traits


def plan(traits: Traits, engine: str, work: Work, device: Any) -> tuple[Plan, Hardware]:
    """How to do `work` on `device`."""
    one_of("engine", engine, planning.ENGINES)
    hardware = planning.hardware(device.platform, capacity(device))
    if engine == "auto" and not traits.costly and planning.prefers_level(work, hardware):
        engine = "level"
    layout = planning.layout(work, hardware) if engine == "level" else None
    fits(planning.footprint(work, layout), device)
    return Plan(traits.unrolled, layout), hardware


def fits(size: int, device: Any) -> None:
    """Refuse a job that needs `size` bytes, if `device` does not have them."""
    if size > capacity(device):
        raise MemoryError(
            f"this needs about {size / 1e9:,.1f} GB of memory and the device has "
            f"{capacity(device) / 1e9:,.1f} GB: use fewer scenarios, decisions, replications or "
            "recorded budgets"
        )
