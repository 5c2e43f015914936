"""A user's policy or rule, as checked `Program`s that compiled runs can take."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxocba._xla.compiling import default_jax_settings
from jaxocba._xla.program import Program, capture
from jaxocba._xla.threefry import STANDARD
from jaxocba.core.arrays import real
from jaxocba.core.statistics import Cells
from jaxocba.engines.simulator import Model
from jaxocba.loop.state import Run
from jaxocba.policies import PolicyLike
from jaxocba.policies.base import describe
from jaxocba.policies.context import Context, MissingKeyError
from jaxocba.policies.rule import Table, is_rule

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A policy's `choose` or `priorities`. Its `program` gets the context's key only if need be."""

    program: Program
    uses_key: bool = dataclasses.field(metadata=_STATIC)

    def __call__(self, cells: Any, context: Context) -> Any:
        return self.program(cells, context if self.uses_key else context._replace(key=None))


class CapturedPolicy(NamedTuple):
    """A `Policy` made of programs."""

    describe: Program
    choose: Method

    @property
    def uses_key(self) -> bool:
        return self.choose.uses_key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CapturedRule:
    """A `Rule` made of programs, for one `shape` (n, k, d) of table. It gives arrays of cells.

    Without features, d is None.
    """

    init: Program
    allocate: Program
    shape: tuple[int, int, int | None] = dataclasses.field(metadata=_STATIC)


def for_model(given: PolicyLike | None, run: Run, model: Model) -> Any:
    """`policy` for a run of a JAX simulator, which may have yet to sample its scenarios."""
    features = model.features
    if is_rule(run.allocator.policy(given, run.question)) and features.scenarios is None:
        scenarios = run.question.scenarios
        streams = (jnp.zeros(scenarios.size, jnp.uint32),) * 2
        features = jax.eval_shape(
            lambda: model.features.of(scenarios.values(model.scenarios, streams))
        )
    return policy(given, run, features)


def policy(given: PolicyLike | None, run: Run, features: Any) -> Any:
    """What the run's engine takes for the user's `policy` argument. A user's own is traced.

    Args:
        features: from `Run.features`, with those of any sampled scenarios. Only shapes matter.
    """
    resolved, k = run.allocator.policy(given, run.question), run.question.pairing.k
    if is_rule(resolved):
        return _rule(resolved, run, features.scenarios)
    if resolved is None or isinstance(given, str | None):
        return resolved
    with default_jax_settings():
        described, terms = capture(resolved, describe, _cells((), bool))
    terms = jax.tree.map(
        lambda x: ShapeDtypeStruct((k, *x.shape), x.dtype, weak_type=x.weak_type), terms
    )
    return CapturedPolicy(described, _method(resolved, "choose", terms, k))


def smooth_policy(smooth: Any, k: int) -> Method:
    """The `priorities` of a `SmoothPolicy`, for scenarios with `k` decisions."""
    return _method(smooth, "priorities", _cells((k,), real()), k)


def _method(policy: Any, name: str, cells: Any, k: int) -> Method:
    """A key costs time at every step, so the method is first tried without one."""

    def traced(key: Any) -> Program:
        context = Context(ShapeDtypeStruct((k,), bool), ShapeDtypeStruct((), real()), key)
        with default_jax_settings():
            return capture(policy, lambda x, *args: getattr(x, name)(*args), cells, context)[0]

    try:
        return Method(traced(key=None), uses_key=False)
    except MissingKeyError:
        pass
    return Method(traced(key=ShapeDtypeStruct((2,), jnp.uint32)), uses_key=True)


def _rule(rule: Any, run: Run, features: Any) -> CapturedRule:
    """Trace a rule. As in `lax.scan`, a Python number in its state takes the type of its update."""
    n, k = run.question.scenarios.size, run.question.pairing.k
    key, table = jax.eval_shape(lambda: jax.random.key(0, impl=STANDARD)), _table(n, k, features)

    def init(rule: Any, key: Array, table: Table) -> Any:
        first = jax.tree.map(jnp.asarray, rule.init(key, table))
        later = jax.eval_shape(lambda state: _checked_cells(rule, key, state, table)[2], first)
        _require_same(first, later, "shape")
        return jax.tree.map(_promoted, first, later)

    def allocate(rule: Any, key: Array, state: Any, table: Table) -> tuple[Array, Array, Any]:
        scenarios, decisions, later = _checked_cells(rule, key, state, table)
        later = jax.tree.map(_promoted, later, state)
        _require_same(state, later, "dtype")
        return scenarios, decisions, later

    with default_jax_settings():
        first, state = capture(rule, init, key, table)
        stepped, (scenarios, _, _) = capture(rule, allocate, key, state, table)
    budget = int(run.checkpoints[-1])
    left = budget - run.allocator.initial_cost(run.question)
    if len(scenarios) > max(left, 1):
        raise ValueError(
            f"the rule would overspend: its batch has {len(scenarios):,} samples, and a budget of "
            f"{budget:,} leaves {left:,} after the initial stage"
        )
    return CapturedRule(first, stepped, (n, k, None if features is None else features.shape[1]))


def _checked_cells(rule: Any, *arguments: Any) -> tuple[Array, Array, Any]:
    """What `allocate` returns, with the scenarios and the decisions as int32 vectors."""
    found = rule.allocate(*arguments)
    if not isinstance(found, tuple | list) or len(found) != 3:
        raise TypeError("a rule's allocate must return three things: scenario, decision, state")
    scenario, decision = map(jnp.asarray, found[:2])
    described = f"{jax.typeof(scenario)} and {jax.typeof(decision)}"
    if scenario.dtype.kind not in "iu" or decision.dtype.kind not in "iu":
        raise TypeError(f"a rule's scenario and decision must be integers, not {described}")
    shapes = {x.shape for x in (scenario, decision) if x.ndim}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise ValueError(
            "a rule's scenario and decision must be scalars, or vectors of one length that is not "
            f"0, not {described}"
        )
    scenario, decision = jnp.broadcast_arrays(*jnp.atleast_1d(scenario, decision))
    return (
        scenario.astype(jnp.int32),
        decision.astype(jnp.int32),
        jax.tree.map(jnp.asarray, found[2]),
    )


def _promoted(x: Array, like: Any) -> Array:
    if not jax.typeof(x).weak_type:
        return x
    return jax.lax.convert_element_type(x, jnp.result_type(x, like))


def _require_same(before: Any, after: Any, attribute: str) -> None:
    old, new = (jax.tree.map(lambda x: str(getattr(x, attribute)), x) for x in (before, after))
    if jax.tree.flatten(old) != jax.tree.flatten(new):
        raise TypeError(
            f"a rule's state must keep its structure and its {attribute}s, but init gives "
            f"{old!r:.200} and a step gives {new!r:.200}"
        )


def _table(n: int, k: int, features: Any) -> Table:
    """The shapes and types of a `Table`."""
    shaped: Any = ShapeDtypeStruct
    return Table(
        counts=shaped((n, k), jnp.int32),
        means=shaped((n, k), real()),
        variances=shaped((n, k), real()),
        feasible=shaped((n, k), bool),
        weights=shaped((n,), real()),
        features=None if features is None else shaped(features.shape, real()),
        threshold=shaped((), real()),
        used=shaped((), jnp.int32),
        budget=shaped((), jnp.int32),
    )


def _cells(shape: tuple[int, ...], above: Any) -> Any:
    """The shapes and types of `Cells`. The type of `above` is float for a smooth policy."""
    return Cells._make(ShapeDtypeStruct(shape, kind) for kind in (*[real()] * 4, above, bool))
