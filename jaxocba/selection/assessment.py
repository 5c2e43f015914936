"""All that one stage's samples say: each design's measure, the choice, and whether to trust it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba.core.devices import fetch
from jaxocba.interfaces.estimator import Diagnostics, Intervals
from jaxocba.interfaces.question import Question
from jaxocba.selection import answers
from jaxocba.selection.alternatives import Alternatives
from jaxocba.selection.answers import Answer, BestMeans
from jaxocba.selection.goal import Choice, Goal
from jaxocba.selection.posterior import JointPosterior
from jaxocba.surrogate import checks, summaries
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate


class Assessment(NamedTuple):
    """The state of a run after a stage, in NumPy.

    Attributes:
        posterior: of all the outputs.
        best: each design's best means.
        answers: each design's measure.
        choice: None if the problem has no designs.
        focus: the chosen design, or if there is none, the one that comes nearest.
        diagnostics: of that design's measure, and of whichever output's check is the worst.
    """

    posterior: JointPosterior
    best: list[BestMeans]
    answers: list[Answer]
    choice: Choice | None
    focus: int
    diagnostics: Diagnostics

    def intervals(self, design: int) -> Intervals:
        """One design's, which need no model if that has failed its check."""
        found = self.answers[design]
        return found.widened if self.diagnostics.fallback else found.credible

    def values(self) -> np.ndarray:
        """[draws, designs] the measure in each draw."""
        return _values(self.answers)


def assess(
    question: Question,
    settings: Surrogate,
    alternatives: Alternatives,
    goal: Goal | None,
    posterior: JointPosterior,
) -> Assessment:
    """Apply the measure to each design's draws, and the goal to those."""
    main = posterior.main
    best = [
        BestMeans(
            main.means[:, own].max(axis=1),
            main.bounds[:, own].max(axis=1),
            main.weights,
            main.posterior.data.scale,
        )
        for own in map(alternatives.columns, range(alternatives.shape[0]))
    ]
    found = [fetch(answers.answer(question, x)) for x in best]
    choice, focus = None, 0
    if goal is not None:
        choice = goal.choose(_values(found), float(question.confidence))
        nearest = int(goal.loss(np.array([x.estimate.value for x in found])).argmin())
        focus = nearest if choice.design is None else choice.design

    # The predictive check counts outliers that lie across a line from their prediction. The line
    # is a limit, or the threshold, or for `Mean` the scenario's best mean.
    if question.measure.is_average:
        lines = np.stack([np.median(x.draws, axis=0) for x in best], axis=1)
    else:
        thresholds = np.array([x.estimate.threshold for x in found])
        lines = main.standardise(question.sense.orient(thresholds))
    tests = [(main.posterior, lines[..., alternatives.design])]
    tests += [(other, line) for other, bounds in posterior.limited for line in bounds]
    # An infinite measure is an answer here, and no sign of a failed fit.
    values = np.where(np.isfinite(found[focus].values), found[focus].values, 0)
    shape = main.posterior.data.size.shape
    each = [fetch(_diagnose(x, settings, values, np.broadcast_to(y, shape))) for x, y in tests]
    worst = min(each, key=lambda x: (not x.fallback, x.predictive_p_value))
    diagnostics = worst._replace(dispersion=max(x.dispersion for x in each))
    return Assessment(posterior, best, found, choice, focus, diagnostics)


def _values(found: list[Answer]) -> np.ndarray:
    return np.stack([x.values for x in found], axis=1).astype(float)


@compiled(fast_compile=True)
@numpy_semantics
def _diagnose(posterior: Posterior, settings: Surrogate, values: Array, line: Any) -> Diagnostics:
    check = checks.leave_one_out(posterior, jnp.asarray(line))
    return summaries.diagnose(posterior, settings, values, check)
