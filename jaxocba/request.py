"""Check the arguments of `estimate` and `replicate`, and turn them into a compiled run's inputs."""

import dataclasses
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxocba import capturing, policies, sampling, schedule
from jaxocba.devices import capacity
from jaxocba.engines import planning
from jaxocba.engines.driver import Order, Plan, is_staged
from jaxocba.engines.planning import Hardware, Work
from jaxocba.measures import Goal, Measure
from jaxocba.policies import Policy, PolicyLike
from jaxocba.policies.priming import Priming
from jaxocba.problem import Problem, first_scenarios, is_traced
from jaxocba.sampler import Sampled
from jaxocba.statistics import VARIANCE_RULES

Record = int | Sequence[int]

LARGEST_COUNT = 2**31 - 1
USUAL_RECORD = 20


def _item(value: Any) -> Any:
    """A Python number in place of an array without axes."""
    return value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int that an int32 counter can hold."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of buffers, so it cannot be traced: make it static")
    value = _item(value)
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


def fraction(name: str, value: Any, top: float = 1) -> Any:
    """`value` as a float strictly between 0 and `top`."""
    if is_traced(value):
        return value
    value = _item(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < top:
        limits = "positive and finite" if top == np.inf else f"between 0 and {top}"
        raise ValueError(f"{name} must be {limits}, not {value}")
    return np.float64(value)


def goal(measure: Measure | None, confidence: Any, tolerance: Any) -> Goal:
    """The checked arguments that say what to estimate."""
    if measure is not None:
        if type(measure) not in policies.FOR_MEASURES:
            raise TypeError(f"measure must be VaR(level) or CVaR(level), not {measure!r}")
        measure = type(measure)(fraction("level", measure.level))
    if tolerance is not None:
        tolerance = fraction("tolerance", tolerance, 1 if measure is None else np.inf)
    return Goal(measure, fraction("confidence", confidence), tolerance)


def prepare(
    problem: Problem,
    key: Array,
    budget: int,
    initial: int,
    variance: str | None,
    goal: Goal,
    record: Record | None,
    usual_record: int,
) -> Order:
    """The values that a compiled run takes, without a look at the simulator."""
    _require_problem(problem)
    budget, initial = whole_number("budget", budget, 1), whole_number("initial", initial, 2)
    if goal.measure is not None:
        problem = listed(problem, type(goal.measure).__name__).replace(threshold=0.0)
    if drawing := isinstance(problem.scenarios, Sampled):
        sampler = schedule.sized(_sizes(problem.scenarios), problem.shape[1], budget, initial)
        problem = problem.replace(scenarios=sampler)
    if record is not None and (drawing or goal.measure is not None):
        raise ValueError("with a measure or sampled scenarios, a run records at its own stages")
    if record is None and is_staged(problem, goal):
        ratio = schedule.EPOCHS if drawing and goal.tolerance is None else schedule.CHECKS
        least, base = _affordable(problem, budget, initial), first_scenarios(problem) * initial
        marks = schedule.geometric(base, max(least, base), budget, ratio)
    else:
        marks = budgets(problem, budget, initial, usual_record if record is None else record)
    prior = VARIANCE_RULES[variance_rule(problem, variance)]
    return Order(problem, sampling.root_words(key), np.int32(initial), prior, marks, goal)


def variance_rule(problem: Problem, given: str | None) -> str:
    """The name of the rule for the user's `variance` argument."""
    if given is None:
        return "skewed" if isinstance(problem.scenarios, Sampled) else "shrunk"
    return one_of("variance", given, VARIANCE_RULES)


def _sizes(sampler: Sampled) -> Sampled:
    sizes = {name: getattr(sampler, name) for name in ("first", "most")}
    sizes = {name: whole_number(name, size, 1) for name, size in sizes.items() if size is not None}
    if sizes.get("first", 1) > sizes.get("most", LARGEST_COUNT):
        raise ValueError("first is {first:,}, which is more than most, {most:,}".format(**sizes))
    return dataclasses.replace(sampler, **sizes)


def _require_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxocba.Problem, not {type(problem).__name__}")


def listed(problem: Problem, user: str) -> Problem:
    """`problem`, for a `user` that cannot draw scenarios."""
    _require_problem(problem)
    if isinstance(problem.scenarios, Sampled):
        raise ValueError(f"{user} needs a list of scenarios: draw some, and pass those")
    return problem


def initial_cost(problem: Problem, initial: int) -> int:
    """The samples that the initial stage takes, or 0 while the feasible mask is traced."""
    _require_problem(problem)
    if problem.threshold is None:
        raise ValueError("the problem has no threshold, which only VaR and CVaR can do without")
    initial, n, k = whole_number("initial", initial, 2), first_scenarios(problem), problem.shape[1]
    if n * k * initial > LARGEST_COUNT:
        raise ValueError(
            f"{n:,} scenarios x {k:,} decisions x {initial:,} initial samples would overflow a "
            f"counter: the most is {LARGEST_COUNT:,}"
        )
    if is_traced(problem.feasible):
        return 0
    return initial * (n * k if problem.feasible is None else int(np.sum(problem.feasible)))


def _affordable(problem: Problem, budget: int, initial: int) -> int:
    """`initial_cost`, which `budget` must cover."""
    least = initial_cost(problem, initial)
    if budget < least:
        raise ValueError(
            f"a budget of {budget:,} is below the initial stage: the minimum is {least:,} "
            f"({least // int(initial):,} cells x {initial} initial samples)"
        )
    return least


def budgets(problem: Problem, budget: int, initial: int, record: Record) -> np.ndarray:
    """The budgets at which a run notes its estimate. The last is `budget`."""
    budget = whole_number("budget", budget, 1)
    least = _affordable(problem, budget, initial)
    if not isinstance(record, range) and np.ndim(record) == 0:
        return schedule.even(least, budget, whole_number("record", record, 1))
    marks = [whole_number("a recorded budget", mark, least) for mark in record]  # type: ignore[union-attr]
    if max(marks, default=0) > budget:
        raise ValueError(f"cannot record at {max(marks):,}, past the budget of {budget:,}")
    return np.unique([*marks, budget]).astype(np.int32)


def policy(order: Order, given: PolicyLike | None) -> Policy:
    """What the engines run for the user's `policy` argument."""
    rule = policies.for_goal(given, order.goal.measure, order.problem.best)
    if not isinstance(given, str | None):
        rule = capturing.policy(rule, order.problem.shape[1])
    return Priming(rule, order.initial) if isinstance(order.problem.scenarios, Sampled) else rule


def captured(order: Order) -> Order:
    """`order` for a JAX simulator, as that is now."""
    return order._replace(problem=capturing.problem(order.problem))


def plain(
    problem: Problem, key: Array, budget: int, initial: int, variance: str, record: Record = 1
) -> Order:
    """`prepare` and `captured`, for a run without stages."""
    return captured(prepare(problem, key, budget, initial, variance, Goal(), record, 1))


def stage_size(order: Order) -> int:
    """The most samples that one call of an engine draws."""
    least = initial_cost(order.problem, order.initial)
    return int(
        np.diff(order.marks, prepend=least).max() if order.staged else order.marks[-1] - least
    )


def plan(order: Order, engine: str, work: Work, device: Any) -> tuple[Plan, Hardware]:
    """How to do `work` on `device`."""
    one_of("engine", engine, planning.ENGINES)
    hardware = planning.hardware(device.platform, capacity(device))
    costly = capturing.calls_out(order.problem.simulate)
    if engine == "auto" and not costly and planning.prefers_level(work, hardware):
        engine = "level"
    layout = planning.layout(work, hardware) if engine == "level" else None
    fits(planning.footprint(work, layout), device)
    tiers = () if layout is None else planning.tiers(work, hardware)
    return Plan(layout, tiers=tiers), hardware


def fits(size: int, device: Any) -> None:
    """Refuse a job that needs `size` bytes, if `device` does not have them."""
    if size > capacity(device):
        raise MemoryError(
            f"this needs about {size / 1e9:,.1f} GB of memory and the device has "
            f"{capacity(device) / 1e9:,.1f} GB: use fewer scenarios, decisions, replications or "
            "recorded budgets"
        )
