"""One surrogate for each output, and the draws of the means that they give together.

The outputs' posteriors are independent. In a draw, a decision is *allowed* in a scenario if it is
feasible there and its drawn means meet every limit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba._xla.cpu import many_kernels
from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real
from jaxocba.core.devices import fetch
from jaxocba.core.limits import Limits
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import Status, raise_for
from jaxocba.interfaces.question import Question
from jaxocba.surrogate import checks, population, posterior, random, summaries
from jaxocba.surrogate.features import Features
from jaxocba.surrogate.gp import inducing
from jaxocba.surrogate.gp.kernel import Inputs
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate


class OutputFit(NamedTuple):
    """One output's posterior, in NumPy. Its means are oriented and standardised.

    Attributes:
        posterior: without its draws of the means.
        means: [draws, alternatives, n] those draws, with -inf where a cell is not feasible.
        bounds: [2, alternatives, n] a lower and an upper Student bound, from each cell alone.
        weights: [draws, n] the scenarios' probabilities, which vary only if they are sampled.
    """

    posterior: Posterior
    means: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray

    def standardise(self, oriented: Any) -> np.ndarray:
        """Oriented outputs, scaled and rounded as the draws are, so that equal values stay so."""
        scale: Any = self.posterior.data.scale
        return scale.standardise(np.asarray(oriented, scale.unit.dtype)).astype(np.float32)


class JointPosterior(NamedTuple):
    """What the samples say of all the outputs.

    Attributes:
        main: of the output that is asked about. Its `means` are -inf where they are not allowed.
            A lower bound is -inf if the cell may break a limit, and an upper one if it surely does.
        within_limits: [n, alternatives] the probability of being allowed, or None without limits.
        limited: for each limit, the posterior of its output, and its bounds on that one's scale.
    """

    main: OutputFit
    within_limits: np.ndarray | None
    limited: list[tuple[Posterior, list[np.ndarray]]]


def fit(
    question: Question,
    settings: Surrogate,
    features: Features,
    samples: Samples,
    limits: Limits,
    places: Sequence[int],
    key_data: KeyData,
) -> JointPosterior:
    """The posterior, given `samples` whose first column is the output that is asked about.

    Args:
        places: the column of each of the `limits`.
    """
    outputs = samples.outputs.reshape(len(samples), -1)
    shape = question.scenarios.size, question.pairing.k

    def of_output(place: int, sign: int, threshold: float) -> OutputFit:
        moments = _moments(samples.cells(shape[1]), sign * outputs[:, place], shape)
        line, stream = np.asarray(sign * threshold, real()), np.uint32(place)
        found = fetch(_infer(question, settings, features, moments, line, key_data, stream))
        if np.isnan(found.posterior.draws.best).any():
            raise_for(np.asarray(Status.FIT_FAILED.value), np.array([-1, -1]))
        return found

    measure, sign = question.measure, question.sense.orient(1)
    main = of_output(0, sign, float(measure.threshold) if measure.is_probability else np.nan)
    if not limits:
        return JointPosterior(main, within_limits=None, limited=[])

    allowed, limited = np.isfinite(main.means), []
    lower, upper = main.bounds
    for place, (low, high) in zip(places, limits.values(), strict=True):
        # The surrogate takes larger to be better, and looks for penalties among the low outputs.
        towards = sign if place == 0 else 1 if high is None else -1
        ends = sorted(
            towards * x for x in (-np.inf if low is None else low, np.inf if high is None else high)
        )
        other = main if place == 0 else of_output(place, towards, ends[0])
        least, most = map(other.standardise, ends)
        allowed &= (other.means >= least) & (other.means <= most)
        lower = np.where((other.bounds[0] >= least) & (other.bounds[1] <= most), lower, -np.inf)
        upper = np.where((other.bounds[1] >= least) & (other.bounds[0] <= most), upper, -np.inf)
        limited.append((other.posterior, [x for x in (least, most) if np.isfinite(x)]))
    main = main._replace(
        means=np.where(allowed, main.means, np.float32(-np.inf)), bounds=np.stack([lower, upper])
    )
    return JointPosterior(main, allowed.mean(axis=0).T, limited)


def _moments(cells: np.ndarray, outputs: np.ndarray, shape: tuple[int, int]) -> Moments:
    """The moments of each cell, about its first output, so that equal ones have no variance."""
    size = np.bincount(cells, minlength=shape[0] * shape[1])
    sampled, first = np.unique(cells, return_index=True)
    anchor = np.zeros(len(size), real())
    anchor[sampled] = outputs[first]
    shifted, count = outputs - anchor[cells], np.maximum(size, 1)
    residual = np.bincount(cells, shifted, len(size))
    variance = np.bincount(cells, (shifted - (residual / count)[cells]) ** 2, len(size)) / count
    fields = size.astype(np.int32), anchor, residual.astype(real()), variance.astype(real())
    return Moments(*(x.reshape(shape) for x in fields))  # type: ignore[arg-type]


@compiled(options=many_kernels)
@numpy_semantics
def _infer(
    question: Question,
    settings: Surrogate,
    features: Features,
    moments: Moments,
    threshold: Array,
    key_data: KeyData,
    stream: Array,
) -> Any:
    _, scenarios, decisions = features.standardised()
    inputs = Inputs(scenarios, decisions, inducing.knots(decisions))
    key_data = random.fold_in(random.fold_in(key_data, stream), moments.size.sum())
    arguments = question, settings, inputs, scenarios[:, :0], moments, threshold, key_data
    found = posterior.infer(*arguments, planning=jnp.array(False), keep_means=True)
    bounds = checks.student_bounds(found.data, summaries.tail_probability(question))
    weights = jax.vmap(lambda x: population.probabilities(question, x))(found.draw_keys())
    draws = found.draws
    return OutputFit(
        found._replace(draws=draws._replace(means=None)),
        draws.means,
        jnp.stack(bounds).swapaxes(1, 2).astype(jnp.float32),  # type: ignore[arg-type]
        weights,  # type: ignore[arg-type]
    )
