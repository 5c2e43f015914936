"""Whether a simulator's pathwise derivative is the derivative of its mean.

That takes an output that is continuous in the parameter for each key. Often the jaxpr shows that it
jumps. Otherwise the simulator is *probed*: single samples are followed along short random segments
from the parameter, under common random numbers. A *near* segment moves each parameter by a share of
its value. A *far* one moves it away from 0, as if its size were at least 1, since a small value may
be no guide to its scale.

The change between two points of a segment is *unexplained* as far as it lies outside the range that
the slopes at those points predict. A jump stays unexplained however often its segment is bisected.
A wrong slope leaves a share of every finite difference unexplained.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.compiling import compiled, default_jax_settings
from jaxocba._xla.jaxprs import is_literal
from jaxocba._xla.program import Program, capture
from jaxocba._xla.threefry import fixed_key
from jaxocba.core.arrays import real, row_shapes, take
from jaxocba.core.sense import Sense
from jaxocba.core.statistics import Cells
from jaxocba.derivatives.discrete_steps import Steps, find_steps, without_rejection
from jaxocba.derivatives.hooks import caution_if
from jaxocba.engines.planning import ceil_div
from jaxocba.engines.simulator import Model, Simulator
from jaxocba.policies.context import Context

# There are half as many segments of each kind as the run has samples, up to these limits. The
# second applies if the jaxpr has a step, so that a jump is found if the run would meet it.
_MOST_SEGMENTS, _MOST_SEGMENTS_WITH_STEPS = 2**15, 2**20
_POLICY_SAMPLES = 2**12  # A policy is probed like a run of this many samples.
# The directions of one kind of segment have at most this many numbers, and this many are in memory.
_MOST_ELEMENTS, _ELEMENTS_AT_ONCE = 2**25, 2**20
_LONGEST_SEGMENT = 1 / 4  # relative to the parameter
_BISECTED = 128  # This many of each kind, those with the most unexplained change, are bisected.
_HALVINGS = 14  # This many leave an interval that still spans some tens of float32 values.
_LEAST_JUMP = 2**-10  # in standard deviations of the output; cancellation can make smaller ones
_DIFFERENCES = (2**-4, 2**-8, 2**-12)  # the parts of a segment that finite differences span
_AGREEMENT = 0.01  # the share of a finite difference that may be unexplained
_LENIENCY = 32  # If the jaxpr has no step, `_LEAST_JUMP` and `_AGREEMENT` are multiplied by this.
_ROUNDING = 8  # the rounding error allowed in an output, in units in the last place

_REMEDY = (
    "Take a finite difference under the same key, as `gradient(..., step=)` does, or make the "
    "output continuous: replace the step or the discrete draw by its conditional expectation"
)

Mask = tuple[bool, ...]  # which of a sample's `_inputs` are differentiated
Function = Callable[[list[Any]], Array]  # from a sample's `_inputs` to its output or a slope


def check(
    samples: int,
    given: tuple[Model, Any],
    nested_masks: tuple[tuple[Model, Any], ...],
    what: str = "the simulator's output",
) -> None:
    """Warn if a derivative of the mean of `samples` outputs in all would be biased.

    With `samples` bound, it is a `hooks.Check` of a model and its feasible cells. A second
    derivative needs a continuous first one, so there the simulator's slope is checked.
    """
    model, feasible = given
    masks = tuple(
        tuple(_inputs(x, False, x.scenarios, x.simulator.decisions)) for x, _ in nested_masks
    )
    if not all(map(any, masks)):
        return
    if len(masks) > 1:
        what = "the simulator's slope"
    rows = row_shapes((model.scenarios, model.simulator.decisions))
    inputs = _inputs(model, np.zeros(2, np.uint32), *rows)
    try:
        with default_jax_settings():
            function = _function(model.simulator.simulate, masks[:-1], rows)
            found = find_steps(jax.make_jaxpr(function)(inputs), masks[-1])
        stopped, probed = _stopped(model.simulator.simulate, masks[-1]), None
        if not found.jumps and not found.unsafe_to_probe:
            size = max(sum(math.prod(np.shape(x)) for x in _differentiated(inputs, masks[-1])), 1)
            most = _MOST_SEGMENTS_WITH_STEPS if found.suspects else _MOST_SEGMENTS
            count = max(min(most, samples // 2, _MOST_ELEMENTS // size), _BISECTED)
            leniency = 1.0 if found.suspects else float(_LENIENCY)
            probed = _probe(
                masks, count, ceil_div(_ELEMENTS_AT_ONCE, size), model, feasible, leniency
            )
    except Exception as error:  # This JAX's jaxprs may have an unfamiliar form.
        caution_if(True, _unchecked(error))
        return
    for same in stopped:
        caution_if(
            same,
            "this derivative is incomplete: the simulator applies stop_gradient to the parameter. "
            "Remove that, or take a finite difference under the same key",
        )
    causes = ", ".join(found.jumps or found.suspects) or "arithmetic that is steep or chaotic"
    jumps = (
        f"this derivative is biased, and may have the wrong sign: {what} jumps as the parameter "
        f"moves, through {causes}, and a pathwise derivative misses jumps. {_REMEDY}"
    )
    if found.jumps:
        caution_if(True, jumps)
    elif probed is not None:
        caution_if(probed.jumps & ~probed.differs, jumps)
        caution_if(
            probed.differs,
            f"this derivative is wrong or has exploded: {what} changes otherwise than its "
            f"pathwise derivative says, through {causes}. Take a finite difference under the same "
            "key, or make the output smooth in the parameter, with nothing that hides its slope",
        )
    elif found.suspects:
        caution_if(
            True,
            f"this derivative could not be checked, and is biased if {what} jumps through "
            f"{causes}: a simulator with a callback, or with a loop that the parameter ends, is "
            "not tried at other values. Compare it with a finite difference under the same key",
        )


def check_steps(
    what: str,
    jaxpr: Any,
    differentiated: list[bool],
    remedy: str = "Replace the step by a sigmoid, or use `learning.evolution`",
) -> Steps:
    """Warn if the jaxpr alone shows that `what` jumps. `differentiated` masks its last inputs."""
    try:
        found = find_steps(jaxpr, differentiated)
    except Exception as error:  # This JAX's jaxprs may have an unfamiliar form.
        caution_if(True, _unchecked(error))
        return Steps(jumps=[], suspects=[], unsafe_to_probe=True)
    caution_if(
        bool(found.jumps),
        f"this derivative is biased: {what} jumps, through {', '.join(found.jumps)}, and a "
        f"pathwise derivative misses jumps. {remedy}",
    )
    return found


def check_policy(
    priorities: Program, differentiated: list[bool], cells: Cells, context: Context
) -> None:
    """Warn if a smooth policy's priorities jump. `differentiated` is a mask over its parameters.

    If its jaxpr has a step that may or may not be a jump, the policy is probed like a simulator,
    with the `cells` [n, k] of the initial stage for its scenarios.
    """
    what = "the policy's priority"
    # `fixed`, `every_field` and `probed` are masks of the fields that vary.
    fixed = jax.tree.map(lambda _: False, context)
    fixed_leaves = jax.tree.leaves(fixed)
    every_field: Any = Cells._make(name != "constant" for name in Cells._fields)
    if check_steps(
        what, priorities.code.jaxpr, [*differentiated, *every_field, *fixed_leaves]
    ).jumps:
        return
    # A policy may guard against a degree `above` of exactly 0 or 1, so that is held still.
    probed = every_field._replace(above=False)
    if not check_steps(what, priorities.code.jaxpr, [*probed, *fixed_leaves]).suspects:
        return

    def one_cell(priorities: Program, key_data: Array, scenario: Any, decision: Array) -> Array:
        return priorities(*scenario)[decision]

    decisions = jnp.arange(cells.margin.shape[1])
    examples = np.zeros(2, np.uint32), *row_shapes(((cells, context), decisions))
    program, _ = capture(priorities, one_cell, *examples)
    model = Model(Simulator(program, decisions, Sense("max")), scenarios=(cells, context))
    mask = jax.tree.map(lambda _: False, model)._replace(scenarios=(probed, fixed))
    check(_POLICY_SAMPLES, (model, context.feasible), ((mask, None),), what)


def _unchecked(error: Exception) -> str:
    return (
        f"this derivative could not be checked for discrete steps ({error!r:.120}). Compare it "
        "with a finite difference under the same key"
    )


def _stopped(simulate: Program, mask: Mask) -> list[Array]:
    """Whether each constant under `stop_gradient` is the value of a differentiated parameter.

    Forward mode makes such a constant of a parameter that the simulator closes over.
    """
    parameters = _differentiated(simulate.values, mask[: len(simulate.values)])
    given = zip(simulate.code.jaxpr.constvars, simulate.values, mask, strict=False)
    constants = {name: value for name, value, moves in given if not moves}
    atoms = [x.invars[0] for x in simulate.code.equations() if x.primitive.name == "stop_gradient"]
    held = [x.val if is_literal(x) else constants.get(x) for x in atoms]
    return [jnp.array_equal(x, y) for x in held if x is not None for y in parameters]


def _inputs(model: Model, key_data: Any, scenario: Any, decision: Any) -> list[Any]:
    """All that one sample depends on, as a flat list. The simulator's own arrays come first."""
    return jax.tree.leaves((model.simulator.simulate, key_data, scenario, decision))


def _differentiated(inputs: list[Any], mask: Mask) -> list[Any]:
    return [x for x, moves in zip(inputs, mask, strict=True) if moves]


def _function(simulate: Program, masks: tuple[Mask, ...], rows: Any) -> Function:
    """One sample's output, differentiated along a fixed direction in each of `masks`."""
    structure = jax.tree.structure((simulate, 0, *rows))

    def output(inputs: list[Any]) -> Array:
        program, *args = jax.tree.unflatten(structure, inputs)
        return program(*args)

    def slope(inputs: list[Any]) -> Array:
        generator = np.random.default_rng(len(masks))
        towards = [generator.uniform(1, 2, np.shape(x)) for x in _differentiated(inputs, masks[-1])]
        inner = _function(simulate, masks[:-1], rows)
        return _along(simulate, inner, inputs, masks[-1], towards, 0.0)[1]

    return slope if masks else output


def _along(
    simulate: Program, function: Function, inputs: list[Any], mask: Mask, towards: Any, t: Any
) -> tuple[Array, Array]:
    """The value and the slope of `function` at `inputs + t * towards`."""

    def moved(t: Array) -> Array:
        each = iter(towards)
        return function(
            [
                x + (t * next(each)).astype(jnp.result_type(x)) if moves else x
                for x, moves in zip(inputs, mask, strict=True)
            ]
        )

    t = jnp.asarray(t, real())
    if "custom_vjp_call" in simulate.operations():  # A custom VJP has no forward mode.
        return jax.value_and_grad(moved)(t)
    return jax.jvp(moved, (t,), (jnp.ones_like(t),))


class _Point(NamedTuple):
    t: Array  # from 0 to 1 along a segment
    value: Array
    slope: Array


class _Probed(NamedTuple):
    jumps: Array  # whether an unexplained change has outlasted bisection
    differs: Array  # whether the slopes disagree with the finite differences


def _unexplained(a: _Point, b: _Point, rounding: int = _ROUNDING) -> Array:
    """How far the change lies outside what the two slopes allow. It is 0 across one kink."""
    width, change = b.t - a.t, b.value - a.value
    # Forward mode can give NaN on a flat piece, as of sqrt(maximum(x, 0)).
    first, second = jnp.nan_to_num(a.slope) * width, jnp.nan_to_num(b.slope) * width
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    excess = jnp.abs(change - jnp.clip(change, low, high))
    excess -= rounding * jnp.finfo(change.dtype).eps * (jnp.abs(a.value) + jnp.abs(b.value)) / 2
    return _finite_or_zero(jnp.maximum(excess, 0))


def _finite_or_zero(x: Array) -> Array:
    """A segment may leave the simulator's domain, and then shows nothing."""
    return jnp.where(jnp.isfinite(x), x, 0)


def _direction(key: Array, x: Array, far: Array) -> Array:
    """The random displacement of the parameter `x` over a near segment, or over a `far` one."""
    drawn = jax.random.uniform(key, jnp.shape(x), real(), minval=-1)
    # No segment is under half the longest, since long ones meet more rare jumps.
    share = _LONGEST_SEGMENT * (drawn + jnp.sign(drawn)) / 2
    outwards = jnp.abs(share) * jnp.sign(x) * jnp.maximum(jnp.abs(x), 1)
    towards = jnp.where(x == 0, share, jnp.where(far, outwards, share * x))
    return jnp.where(jnp.isfinite(x), towards, 0)


@compiled(static=3, fast_compile=True)
def _probe(
    masks: tuple[Mask, ...], count: int, at_once: int, model: Model, feasible: Any, leniency: Array
) -> _Probed:
    """Look for a change that outlasts bisection, and compare slopes with finite differences."""
    simulate, tables = model.simulator.simulate, (model.scenarios, model.simulator.decisions)
    code = dataclasses.replace(simulate.code, jaxpr=without_rejection(simulate.code.jaxpr))
    simulate = Program(simulate.values, code)
    function = _function(simulate, masks[:-1], row_shapes(tables))
    shape = len(jax.tree.leaves(model.scenarios)[0]), model.simulator.num_decisions

    def point(number: Array, t: Array) -> _Point:
        """The point `t` of one segment. The first `count` segments are near, and the rest far."""
        keys = iter(jax.random.split(jax.random.fold_in(fixed_key(), number), 2 + sum(masks[-1])))
        scenario, pick = jax.random.randint(next(keys), (2,), 0, np.array(shape))
        if feasible is not None:
            pick = jnp.where(feasible[scenario, pick], pick, feasible[scenario].argmax())
        key_data = jax.random.key_data(next(keys))
        inputs = _inputs(model, key_data, take(tables[0], scenario), take(tables[1], pick))
        towards = [
            _direction(next(keys), x, number >= count) for x in _differentiated(inputs, masks[-1])
        ]
        return _Point(t, *_along(simulate, function, inputs, masks[-1], towards, t))

    def points(numbers: Array, t: Array) -> _Point:
        pieces = ceil_div(len(numbers), at_once)
        padded = (jnp.resize(x, (pieces, ceil_div(len(numbers), pieces))) for x in (numbers, t))
        found = lax.map(lambda x: jax.vmap(point)(*x), tuple(padded))
        return jax.tree.map(lambda x: x.ravel()[: len(numbers)], found)

    # Rows: the starts of the near and the far segments, their ends, and points on the near ones.
    offsets = jnp.array([0, count, 0, count, *(0 for _ in _DIFFERENCES)])
    found = lax.map(
        lambda x: points(x[0] + jnp.arange(count), jnp.full(count, x[1])),
        (offsets, jnp.array([0, 0, 1, 1, *_DIFFERENCES], real())),
    )
    start, end, origin, near = (
        _Point(*(x[rows] for x in found)) for rows in np.s_[:2, 2:4, :1, 4:]
    )
    least = _LEAST_JUMP * jnp.std(start.value, where=jnp.isfinite(start.value))

    # Curvature fades over a shorter difference and rounding over a longer one, but a fault stays.
    change = _finite_or_zero(jnp.abs(near.value - origin.value)).mean(axis=1)
    allowed = leniency * _AGREEMENT * change
    differs = (_unexplained(origin, near, rounding=0).mean(axis=1) >= allowed).all()
    differs &= _unexplained(origin, near)[0].mean() > allowed[0] + leniency * _AGREEMENT * least

    # Bisect the segments with the most unexplained change, and keep the half that has more of it.
    worst = lax.top_k(_unexplained(start, end), _BISECTED)[1]
    numbers = (worst + offsets[:2, None]).ravel()

    # The choice of a half is carried over, or XLA would make it anew, and differently, per field.
    def halve(_: Array, state: tuple[_Point, _Point, _Point, Array]) -> Any:
        a, middle, b, left = state
        a, b = jax.tree.map(lambda x, y: jnp.where(left, x, y), (a, middle), (middle, b))
        middle = points(numbers, (a.t + b.t) / 2)
        return a, middle, b, _unexplained(a, middle) >= _unexplained(middle, b)

    a, b = take(jax.tree.map(jnp.ravel, (start, end)), numbers)
    a, _, b, _ = lax.fori_loop(0, _HALVINGS + 1, halve, (a, b, b, jnp.ones(len(numbers), bool)))
    # The rounding of a steep function's argument looks like a jump, and is allowed for.
    steep = jnp.nan_to_num(jnp.fmax(jnp.abs(a.slope), jnp.abs(b.slope))) * (b.t - a.t)
    jumps = (_unexplained(a, b) > leniency * least + _ROUNDING * steep).any()
    return _Probed(jumps=jumps, differs=differs)
