"""The value of a study by its size, and its expected net benefit once it is paid for."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core.status import SimulationError
from jaxocba.economics import cells
from jaxocba.economics.information import MOST_IN_GROUP, Value
from jaxocba.hosting.host import Host


class ENBS(NamedTuple):
    """The expected net benefit of sampling: a study's value to the population, less its cost.

    Attributes:
        sizes: [sizes] those of the `EVSI`.
        value: [sizes, prices].
        interval: [sizes, prices, 2].
        best_size: [prices] the size with the highest value, or 0 if no study pays. A size counts
            only if its EVSI's interval is above 0, since noise alone gives a positive estimate.
        probability_best: [sizes, prices] the share of the bootstrap's draws in which a size is the
            best. The rest is that of no study.
        cost: [sizes] of the study.
        people: the discounted number of those whom the decision affects.
    """

    sizes: np.ndarray
    value: np.ndarray
    interval: np.ndarray
    best_size: np.ndarray
    probability_best: np.ndarray
    cost: np.ndarray
    people: float


@dataclasses.dataclass(frozen=True)
class EVSI:
    """The expected value of sample information, for one person.

    Attributes:
        sizes: [sizes] in increasing order.
        value: [sizes, prices].
        interval: [sizes, prices, 2].
    """

    sizes: np.ndarray
    value: np.ndarray
    interval: np.ndarray
    _prices: np.ndarray = dataclasses.field(repr=False)
    _draws: np.ndarray = dataclasses.field(repr=False)

    def enbs(
        self,
        *,
        population: float,
        horizon: float,
        discount: float,
        fixed_cost: float = 0,
        unit_cost: float = 0,
    ) -> ENBS:
        """The expected net benefit of sampling, people * EVSI - fixed_cost - unit_cost * size.

        The people are population * sum of (1 + discount)^-t, over t = 0, ..., horizon - 1.

        Args:
            population: how many people the decision affects in each year.
            horizon: the years for which the study's result is of use.
            discount: the yearly rate, such as 0.035.
            fixed_cost: of the study, whatever its size.
            unit_cost: for each unit of its size. If that is per arm, count all the arms.
        """
        people = discounted_people(population, horizon, discount)
        cost = amount("fixed_cost", fixed_cost) + amount("unit_cost", unit_cost) * self.sizes
        draws = people * self._draws - cost[:, None]
        interval = people * self.interval - cost[:, None, None]
        # [1 + draws, sizes, prices]. No study has the size 0 and the value 0.
        counted = np.where(self.interval[..., 0] > 0, draws, 0)
        best = np.where(counted.max(axis=1) > 0, self.sizes[counted.argmax(axis=1)], 0)
        chance = (best[1:, None] == self.sizes[:, None]).mean(axis=0)
        return ENBS(self.sizes, draws[0], interval, best[0], chance, cost, people)


def evsi(values: Mapping[int, Value], prices: np.ndarray, confidence: float) -> EVSI:
    """The result, from each size's value."""
    sizes = sorted(values)
    draws = np.stack([values[size].draws for size in sizes], axis=1)
    together = Value(draws, np.array([values[size].p_value for size in sizes]))
    return EVSI(np.array(sizes), *together.estimate(confidence), prices, draws)


def amount(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number and not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}")
    return float(value)


def discounted_people(population: float, horizon: float, discount: float) -> float:
    """The present value of an annuity due, of `population` a year."""
    population, horizon = amount("population", population), amount("horizon", horizon)
    if amount("discount", discount) >= 1:
        raise ValueError(f"discount is a rate, such as 0.035 for 3.5%, and not {discount}")
    if discount == 0:
        return population * horizon
    return float(population * -np.expm1(-horizon * np.log1p(discount)) * (1 + 1 / discount))


def simulated(
    simulate: Callable[..., Any], inputs: Mapping[str, np.ndarray], size: int, seed: int
) -> list[np.ndarray]:
    """The summaries, each [N], of one simulated study for each draw of the inputs."""
    if isinstance(simulate, Host):
        raise ValueError(
            "a study runs here, without workers: pass a plain function, not `host` of it"
        )
    rng, found = np.random.default_rng([seed, 2, size]), []
    for draw, row in enumerate(zip(*(x.tolist() for x in inputs.values()), strict=True), 1):
        try:
            summary = simulate(rng, dict(zip(inputs, row, strict=True)), size)
        except Exception as error:
            raise SimulationError(
                f"the study of size {size} failed in draw {draw}, with {error!r}. It is called as "
                "simulate(rng, inputs, size), with a NumPy Generator and a dict of one draw's "
                f"inputs, which are {', '.join(inputs)}"
            ) from error
        found.append(np.ravel(list(summary.values()) if isinstance(summary, Mapping) else summary))
        if len(found[-1]) > MOST_IN_GROUP:
            raise ValueError(
                f"the study gave {len(found[-1])} numbers, and the limit is {MOST_IN_GROUP}: "
                "return a summary of its data, such as a count or a mean"
            )
        if not len(found[-1]) or len(found[-1]) != len(found[0]):
            raise ValueError(
                f"the study of size {size} gave {len(found[0])} numbers in draw 1 and "
                f"{len(found[-1])} in draw {draw}: it must give the same few summaries each time"
            )
    source = f"the study of size {size}"
    return [summary_values(x, str(j), source) for j, x in enumerate(np.array(found).T, 1)]


def summary_values(column: Any, name: str, source: str) -> np.ndarray:
    """One summary of a study, checked as an input is."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "U":
        column = column.astype(object)
    return cells.values(column, name, source, may_be_text=True)
