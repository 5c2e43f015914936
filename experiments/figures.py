"""The paper's figures, each as one jitted function from a key to its arrays.

    studies = figure_1(jax.random.key(SEED), replications=8)
    studies["P* = 0.1"]["ocba-2s"].path  # [replications, budgets] the estimates of P*

A figure has a `Study` for each panel and each of the paper's six policies. `experiments.paper`
computes the same panels in parts that survive an interruption, and draws them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxocba as jo

SEED = 2022  # of the stored figures
INITIAL = 10  # the paper's m0

Figure = dict[str, dict[str, jo.Study]]  # by panel, and then by policy


class Panel(NamedTuple):
    """One problem of a figure.

    Attributes:
        extra: the budget after the initial stage, which is how the paper counts it.
        variance: the variance rule. "sample" is the paper's.
    """

    figure: int
    name: str
    problem: Callable[[], jo.Problem]
    extra: int
    variance: str

    def settings(self, problem: jo.Problem) -> dict[str, Any]:
        """The arguments of `jo.compare` for this panel's `problem`."""
        start = INITIAL * problem.shape[0] * problem.shape[1]
        # Closer at first, where the errors fall fastest and the large speed-ups are read.
        record = start + (self.extra * np.linspace(0, 1, 14) ** 2.5).round().astype(int)
        return {
            "budget": record[-1],
            "initial": INITIAL,
            "variance": self.variance,
            "record": record,
        }


PANELS = (
    Panel(1, "P* = 0.9", lambda: jo.problems.benchmark(1.0, 0.46), 300_000, "sample"),
    Panel(1, "P* = 0.1", lambda: jo.problems.benchmark(1.0, 0.54), 300_000, "sample"),
    Panel(2, "P* = 0.9", lambda: jo.problems.benchmark(5.0, 0.46), 300_000, "sample"),
    Panel(2, "P* = 0.1", lambda: jo.problems.benchmark(5.0, 0.54), 300_000, "sample"),
    Panel(3, "sample variance", jo.problems.put, 250_000, "sample"),
    Panel(3, "shrunk variance", jo.problems.put, 250_000, "shrunk"),
    Panel(5, "P* = 52/512", lambda: jo.problems.hospital(resample=True), 307_200, "sample"),
)

_jit = functools.partial(jax.jit, static_argnames="replications")


@_jit
def figure_1(key: Array, replications: int = 1000) -> Figure:
    """The benchmark, with 500 scenarios and 20 decisions, at noise of width 1."""
    return _figure(1, key, replications)


@_jit
def figure_2(key: Array, replications: int = 1000) -> Figure:
    """The benchmark at noise of width 5."""
    return _figure(2, key, replications)


@_jit
def figure_3(key: Array, replications: int = 1000) -> Figure:
    """The put options, under the paper's variance rule and under the default one."""
    return _figure(3, key, replications)


@_jit
def figure_5(key: Array, replications: int = 1000) -> Figure:
    """The hospital, resampled from stored runs. The paper's Figure 4 is a diagram of it."""
    return _figure(5, key, replications)


def _figure(number: int, key: Array, replications: int) -> Figure:
    studies: Figure = {}
    for panel in PANELS:
        if panel.figure == number:
            with jax.ensure_compile_time_eval():  # a problem's tables are constants
                problem = panel.problem()
            settings = panel.settings(problem)
            studies[panel.name] = jo.compare(
                problem, key=key, replications=replications, **settings
            )
    return studies
