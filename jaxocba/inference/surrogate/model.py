"""Fit the model to a run's samples, going on from its fit to fewer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.threefry import Words
from jaxocba.core import statistics
from jaxocba.core.arrays import real
from jaxocba.core.statistics import Moments
from jaxocba.inference.evidence import like_numpy
from jaxocba.inference.surrogate import basis, chain, check, noise, penalties, witness
from jaxocba.inference.surrogate.basis import Basis
from jaxocba.inference.surrogate.chain import Given, Link
from jaxocba.inference.surrogate.check import Check
from jaxocba.inference.surrogate.data import Data, Frame, frame, ratio, typical
from jaxocba.inference.surrogate.effects import Scales
from jaxocba.inference.surrogate.noise import Noise
from jaxocba.inference.surrogate.relevance import relevance
from jaxocba.inference.surrogate.witness import Witness

# The draws kept to plan a stage and to give an answer. A quarter as many go before, to warm up.
FEW, MANY = 20, 192
_KNOTS = 24, 40, 60  # for one feature, two, and more
_FEWER = 12  # functions in a decision's surface and in the noise's, besides one for each feature
_RELATIONS = 3
_WITNESSES = 8  # how many cells would have varied by now, were a decision like the others


class Inputs(NamedTuple):
    """What the model knows besides the samples."""

    features: Array  # [d, n] standardised
    relations: Array  # see `relate`
    feasible: Array  # [k, n]
    deterministic: Array  # [k, n]


class Fit(NamedTuple):
    """What lasts from one stage to the next. Its numbers are in `frame`."""

    frame: Frame
    moments: Moments
    link: Link
    basis: Array  # [m, n]
    check: Check
    witness: Witness
    mean: Array  # [k, n] of the posterior
    variance: Array  # [k, n] likewise
    noise: Noise
    exact: Array  # [k, n] constant and declared deterministic, or a penalty
    unknown: Array  # [k] decisions whose outputs never vary, with nothing to explain it


class Draws(NamedTuple):
    """From the posterior. Each field has the leading axis `MANY`, of which `FEW` may be filled."""

    best: Array  # [n] each scenario's best mean
    smooth: Array  # [n] the same without the bulk of own effects
    leader: Array  # [n] the decision that has it
    weights: Array  # [k, m] of the surfaces alone
    own: Array  # [] the standard deviation of the bulk of own effects
    gain: Array  # [] in log likelihood, from having that bulk


class _Known(NamedTuple):
    feasible: Array
    exact: Array
    means: Array  # of the samples


@like_numpy
def relate(features: Array) -> Array:
    """[r, k] orthonormal smooth functions of the decisions' features [d, k], or some 0s."""
    d, k = features.shape
    if k <= _RELATIONS:
        return jnp.zeros((0, k), real())
    found = basis.fit(features, jnp.full(d, 1 / d), jnp.full(k, 1 / k), min(k, 12))
    return found.at(features)[1 : 1 + min(_RELATIONS, k // 2)] / k**0.5


def start(inputs: Inputs) -> Fit:
    """Before any sample."""
    (k, n), d, one = inputs.feasible.shape, len(inputs.features), jnp.ones((), real())
    m, zeros = basis.size(d, _knots(d, n)), jnp.zeros((k, n), real())
    return Fit(
        frame=Frame(0 * one, one),
        moments=statistics.empty((n, k)),
        link=chain.start(k, n, m, min(_FEWER + d, 32, m), len(inputs.relations), one),
        basis=jnp.zeros((m, n), real()),
        check=Check(*[0 * one] * 3),
        witness=Witness(*[jnp.zeros(2, real())] * 3),
        mean=zeros,
        variance=zeros,
        noise=Noise(zeros, zeros, one, jnp.zeros(noise.CHOICES, real())),
        exact=zeros > 0,
        unknown=jnp.zeros(k, bool),
    )


@like_numpy
def refit(
    inputs: Inputs, old: Fit, moments: Moments, aim: Array, words: Words, count: Any
) -> tuple[Fit, Basis, Draws]:
    """Take in `moments`, and make `count` draws.

    Args:
        aim: the oriented threshold, or NaN while there is none.
    """
    # Outputs that have not varied yet give no scale, so the fit starts afresh when they do.
    penalty = penalties.find(moments, aim)
    fresh = ~(old.moments.spread > 0).any()
    old = jax.tree.map(
        lambda new, kept: jnp.where(fresh, new, kept),
        start(inputs)._replace(frame=frame(penalty.hidden(moments)), moments=old.moments),
        old,
    )
    data, before = old.frame.data(moments), old.frame.data(old.moments)
    sample_means, far = data.mean, penalty.cells.T
    exact = far | inputs.deterministic & data.seen & (data.squares == 0)
    reach = _reach(old.frame.data(penalty.hidden(moments)), old.frame.inward(aim))
    data, before = (x.floored(far, old.frame.inward(penalty.floor)) for x in (data, before))

    rooted = jnp.sqrt(data.size.sum(axis=0))
    mass = 0.3 / len(rooted) + 0.7 * rooted / rooted.sum()
    weights = relevance(inputs.features, data, old.noise.variance, reach)
    functions = basis.fit(inputs.features, weights, mass, _knots(*inputs.features.shape))
    values = functions.at(inputs.features)

    terms = (values[1:] * jnp.exp(functions.decay / 2)[:, None])[:_FEWER]
    terms = jnp.concatenate([3 * values[:1], terms, inputs.features / len(weights) ** 0.5])
    variance, *rest = noise.fit(terms, before, data, old.mean, old.noise.losses, ~exact)
    variance = jnp.maximum(jnp.where(exact, 0, variance), (1e-5 * reach) ** 2)
    level = jnp.exp(jnp.mean(jnp.log(variance), where=typical(data.seen, data.squares)) / 2)

    given = Given(
        data, variance, rest[0], values, functions.decay, inputs.relations, Scales(reach, level)
    )
    link = _carried(old.link, (old.basis * mass) @ values.T)
    warm = batch_max(count // 4 + FEW * ~before.seen.any())
    link, mean, spread, draws = _run(
        given, link, _Known(inputs.feasible, exact, sample_means), words, warm, count
    )
    checked = check.extend(old.check, old.mean, old.variance * ~far, variance, data.since(before))
    line, unknown = old.frame.inward(aim), _unexplained(data, exact)
    claimed = [
        witness.claims(old.mean - line, old.noise.variance, inputs.feasible & ~fresh),
        witness.claims(mean - line, variance, inputs.feasible),
    ]
    tests = (
        checked,
        witness.extend(old.witness, claimed, variance, (data.since(before), data), line),
    )
    new = moments, link, values, *tests, mean, spread, Noise(variance, *rest), exact, unknown
    return Fit(old.frame, *new), functions, draws


def _knots(d: int, n: int) -> int:
    return min(_KNOTS[min(d, len(_KNOTS)) - 1], n)


def _reach(data: Data, aim: Array) -> Array:
    """The scale of the means, the noise and the way to the threshold."""
    cells = typical(data.seen, data.squares)
    centre = jnp.mean(data.mean, where=cells)
    spread = 1.25 * jnp.mean(jnp.abs(data.mean - centre), where=cells)
    noise = jnp.sqrt(ratio(data.squares.sum(), data.freedom.sum()))
    reach = jnp.fmax(jnp.maximum(spread, noise), jnp.minimum(jnp.abs(aim - centre), 1e4))
    return jnp.maximum(reach, 1e-3)


def _carried(link: Link, overlap: Array) -> Link:
    """The same surfaces on a new basis, from the products [old, new] of their functions."""
    weights = [part.weights for part in link.surfaces]
    return link.moved([x @ overlap[: x.shape[1], : x.shape[1]] for x in weights])


def _run(
    given: Given, link: Link, known: _Known, words: Words, warm: Array, count: Any
) -> tuple[Link, Array, Array, Draws]:
    """The chain's last state, the mean and the variance of its draws [k, n], and those draws."""
    (k, n), m = given.noise.shape, len(given.basis)

    def step(turn: Array, state: tuple[Link, Array, Array, Draws]) -> tuple[Any, ...]:
        link, mean, variance, draws = state
        link, both = chain.sweep(given, link, words, turn)
        both, row = jnp.where(known.exact, known.means, both), jnp.maximum(turn - warm, 0)
        gap, part = both[0] - mean, 1 / (row + 1).astype(real())
        means, smooth = jnp.where(known.feasible, both, -jnp.inf)
        one = Draws(
            best=means.max(axis=0),
            smooth=smooth.max(axis=0),
            leader=lax.argmax(means, 0, jnp.int32),
            weights=link.weights(given.relations),
            own=jnp.hypot(link.scenarios.width, link.cells.width),
            gain=link.scenarios.gain + link.cells.gain,
        )
        draws = jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, row, 0), draws, one)
        return link, mean + part * gap, (1 - part) * (variance + part * gap**2), draws

    shapes = *[((n,), real())] * 2, ((n,), jnp.int32), ((k, m), real()), *[((), real())] * 2
    empty = Draws(*(jnp.zeros((MANY, *shape), kind) for shape, kind in shapes))
    zeros, end = jnp.zeros((k, n), real()), (warm + batch_max(count)).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), end, step, (link, zeros, zeros, empty))


def _unexplained(data: Data, exact: Array) -> Array:
    """[k] where a fixed seed may be at work: see `inference.constancy` for the idea."""
    varied, tries = (data.squares > 0).sum(axis=1), jnp.where(exact, 0, data.freedom).sum(axis=1)
    rate = ratio(varied.sum(), jnp.where(varied > 0, tries, 0).sum())
    single = (data.seen & ~exact).any() & ~data.freedom.any()  # then nothing shows the noise
    return single | (varied == 0) & (tries > 0) & ((rate == 0) | (rate * tries > _WITNESSES))
