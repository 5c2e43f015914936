"""What a run with designs or limits returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core.devices import fetch
from jaxocba.core.pairing import Pairing
from jaxocba.core.status import Status
from jaxocba.loop.result import Notes, Result, noted
from jaxocba.selection import answers
from jaxocba.selection.goal import Goal
from jaxocba.selection.stages import Stages


class Finished(NamedTuple):
    """A run that is over: its `stages`, its `scenarios` if it drew them, and how it went."""

    stages: Stages
    scenarios: Any
    notes: Notes
    discarded: int


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Selection:
    """What `select` returns, in NumPy arrays. Its probabilities are the surrogate's posterior ones.

    Attributes:
        design: the index of the design that is likeliest to be the right one, or None if it is
            likelier that no design meets the limit.
        probability: that `design` is the right answer.
        contenders: a credible set of answers, from the likeliest, that holds a right one at the
            run's confidence. If there are several, the runs cannot tell them apart.
        probabilities: [designs] that each is the right one. Designs that tie are all right.
        meets: [designs] the probability that each meets the limit, or None without a limit.
        values: [designs] each one's measure, with the best decision in each scenario.
        intervals: [designs, 2] their credible intervals. Those of designs far from the choice rest
            on few runs.
        cost: [designs] as given, or 0.
        counts: [designs, n, k] the samples in each cell.
        result: the `Result` of the chosen design, or if there is none, of the nearest to the limit.
            Its `leader` says what to do in each scenario, and its `calls` are that design's own.
        budgets: [stages] the calls made by the end of each stage.
        path: [stages] the design that was chosen then, or -1 for none.
        path_probability: [stages] the probability of that choice.
    """

    design: int | None
    probability: float
    contenders: tuple[int | None, ...]
    probabilities: np.ndarray
    meets: np.ndarray | None
    values: np.ndarray
    intervals: np.ndarray
    cost: np.ndarray
    counts: np.ndarray
    result: Result
    budgets: np.ndarray
    path: np.ndarray
    path_probability: np.ndarray
    _goal: Goal
    _focus: int  # the design of `result`

    @property
    def decided(self) -> bool:
        """Whether `design` is right at the run's confidence, by a model that passed its checks."""
        return len(self.contenders) == 1 and not self._failed_check

    @property
    def _failed_check(self) -> bool:
        return bool(self.result.diagnostics and self.result.diagnostics.fallback)

    @property
    def calls(self) -> int:
        """The calls of the model, for all the designs."""
        return int(self.counts.sum())

    @property
    def cautions(self) -> tuple[str, ...]:
        """Every reason to doubt this answer, in words. Each was also given as a warning."""
        return self.result.cautions

    def __repr__(self) -> str:
        choice = f"design={self.design}, probability={self.probability:.3g}"
        return f"Selection({choice}, {len(self.values)} designs, {self.calls} samples)"


def selection(finished: Finished) -> Selection:
    """The choice, with every design's measure."""
    stages = finished.stages
    latest, goal, alternatives = stages.latest, stages.task.goal, stages.task.alternatives
    assert goal is not None
    assert latest.choice is not None
    choices = [x.choice for x in stages.history if x.choice is not None]
    counts = stages.samples.counts(*alternatives.problem.shape)
    return Selection(
        **latest.choice._asdict(),
        meets=None if goal.limit is None else (goal.loss(latest.values()) <= 0).mean(axis=0),
        values=stages.history[-1].values,
        intervals=np.stack([latest.intervals(x).interval for x in range(len(goal.cost))]),
        cost=goal.cost,
        counts=alternatives.by_design(counts, 0),
        result=result(finished),
        budgets=np.array([x.calls for x in stages.history]),
        path=np.array([-1 if x.design is None else x.design for x in choices]),
        path_probability=np.array([x.probability for x in choices]),
        _goal=goal,
        _focus=latest.focus,
    )


def result(finished: Finished) -> Result:
    """The `Result` of the design in focus."""
    stages = finished.stages
    latest, alternatives = stages.latest, stages.task.alternatives
    design, main, (_, n, k) = latest.focus, latest.posterior.main, alternatives.shape
    question = stages.run.question._replace(pairing=Pairing(None, k))
    data, cells, own = main.posterior.data, main.posterior.cells, alternatives.columns(design)

    def of_design(table: Any, fill: Any) -> np.ndarray:
        return alternatives.by_design(np.where(data.feasible, table, fill), fill)[design]

    means = of_design(np.where(data.exact, data.unscaled, data.scale.restore(cells.mean)), np.nan)
    errors = np.where(data.unknown, np.inf, data.scale.unit * np.sqrt(cells.variance))
    allowed = latest.posterior.within_limits
    chance = of_design(1.0 if allowed is None else allowed, 0.0)
    is_likely = chance > 1 / 2
    leader = np.where(is_likely, means, -np.inf).argmax(axis=1)
    # Where no decision is likely to be allowed, the likeliest leads, and of those the best.
    is_likeliest = ~np.isnan(means) & (chance == chance.max(axis=1, keepdims=True))
    likeliest = np.where(is_likeliest, means, -np.inf).argmax(axis=1)

    draws = np.full((len(main.means), k, n), -np.inf, np.float32)
    draws[:, alternatives.decision[own]] = main.means[:, own]
    with stages.precision():
        fit = answers.design_fit(question, latest.best[design], draws, latest.diagnostics.fallback)
    fields: dict[str, Any] = latest.answers[design].estimate._asdict() | {
        "leader": np.where(is_likely.any(axis=1), leader, likeliest).astype(np.int32),
        "counts": of_design(data.size.astype(np.int32), 0),
        "means": question.sense.orient(means),
        "standard_errors": of_design(errors, np.nan),
        "diagnostics": latest.diagnostics,
        "misfit": latest.diagnostics.misfit,
        "within_limits": None if allowed is None else chance,
        "scenarios": fetch(finished.scenarios),
        "budgets": np.array([x.calls for x in stages.history], np.int32),
        "path": np.array([x.values[design] for x in stages.history]),
        "discarded": np.int32(finished.discarded),
        "status": np.int32(Status.OK.value),
        "fault": np.full(2, -1, np.int32),
        "_question": question,
        "_estimator": answers.DesignAnswers(),
        "_fit": fetch(fit),
        "_running_intervals": latest.intervals(design),
    }
    return noted(Result(**fields), finished.notes)
