"""A user's JAX simulator and sampler, as checked `Program`s that compiled runs can take."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxocba._xla.compiling import default_jax_settings
from jaxocba._xla.overflow import overflows
from jaxocba._xla.program import Program, capture
from jaxocba._xla.threefry import STANDARD, jax_keys_are_partitionable, unrolled_impl
from jaxocba.core import precision
from jaxocba.core.arrays import real, row_shapes
from jaxocba.core.cautions import caution
from jaxocba.core.pairing import Pairing
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.engines.simulator import Model, Simulator
from jaxocba.loop.state import Run
from jaxocba.scenarios import kind_of

# Our unrolled Threefry generator runs faster than JAX's, but past so many calls of it in one
# simulator, compiling them costs more than that saves.
_MOST_UNROLLED = 12
_GENERATOR_CALLS = ("random_bits", "random_split", "random_fold_in")


def model(
    problem: Problem, run: Run | None = None, use: Callable[..., Array] | None = None
) -> Model:
    """Trace the problem's simulator and sampler. Their programs take raw key data for a key.

    With a `run`, the model also has the features that it needs. `use(simulate, key, scenario,
    decision)` calls the simulator, and is by default `one_output`.
    """
    if problem.on_host:
        problem.simulate()  # This raises an error that says why it cannot be traced.
    for name in ("scenarios", "decisions", "simulate"):
        precision.check(name, getattr(problem, name))
    sampler = functools.partial(_capture_with_key, lambda draw, key: draw(key))
    given, row, table = kind_of(problem).capture(problem.scenarios, sampler)
    use, decisions = use or one_output, problem.decisions
    if problem.paired:  # The engine sees one decision, whose value is the table of them all.
        use = functools.partial(_outputs, Pairing(problem.paired, problem.shape[1]))
        decisions = jax.tree.map(lambda x: x[None], decisions)
    try:
        simulate, _ = _capture_with_key(use, problem.simulate, row, row_shapes(decisions))
    except (AttributeError, jax.errors.JAXTypeError) as error:
        error.add_note(
            "JAX could not trace simulate(key, scenario, decision). If it is ordinary Python, such "
            "as a NumPy or SimPy model, give the Problem jaxocba.host(simulate) instead."
        )
        raise
    for size, dtype in overflows(simulate, (table, decisions)):
        caution(
            f"the simulator computes integers that may reach {size:.3g}, and would wrap in "
            f"{dtype}: give it floats, or {precision.REMEDY}"
        )
    features = None if run is None else run.features(problem)
    return Model(Simulator(simulate, decisions, Sense(problem.best)), given, features)


def calls_out(model: Model) -> bool:
    """Whether the simulator leaves JAX, so that no sample may be wasted."""
    return any("callback" in name for name in model.simulator.simulate.operations())


def _capture_with_key(use: Callable[..., Any], source: Any, *rows: Any) -> tuple[Program, Any]:
    """Trace `use(source, key, *rows)` with the fastest implementation of keys that suits it.

    Both implementations give the same random bits. Returns the program and its outputs' shapes.
    """

    def traced(impl: Any) -> tuple[Program, Any]:
        def with_key(source: Any, key_data: Array, *rows: Any) -> Any:
            return use(source, jax.random.wrap_key_data(key_data, impl=impl), *rows)

        with default_jax_settings():
            return capture(source, with_key, ShapeDtypeStruct((2,), jnp.uint32), *rows)

    try:
        program, shapes = traced(unrolled_impl())
    except Exception:  # `jax.random.poisson` insists on JAX's own keys. A real fault recurs below.
        pass
    else:
        calls = sum(name in _GENERATOR_CALLS for name in program.operations())
        worthwhile = calls <= _MOST_UNROLLED or not jax_keys_are_partitionable()
        needs_jax_keys = program.uses_unpartitionable_threefry()
        if worthwhile and not needs_jax_keys:
            return program, shapes
    return traced(STANDARD)


def one_output(simulate: Any, *args: Any) -> Array:
    """One call of the simulator, checked to give one real number."""
    output = simulate(*args)
    if not isinstance(output, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"simulate must return one number, not {type(output).__name__}")
    if jnp.shape(output) != ():
        message = f"simulate must return a scalar, not the shape {jnp.shape(output)}"
        if jnp.ndim(output) == 1:
            message += ". For an output of each decision, see Problem(paired=)"
        raise ValueError(message)
    if jnp.iscomplexobj(output):
        raise TypeError("simulate must return a real number, not a complex one")
    return jnp.asarray(output).astype(real())


def _outputs(pairing: Pairing, simulate: Any, key: Array, scenario: Any, decisions: Any) -> Array:
    """One paired draw: the outputs of all decisions, and their pairwise differences."""
    if pairing.kind == "seed":
        return pairing.with_differences(
            jax.vmap(lambda x: one_output(simulate, key, scenario, x))(decisions)
        )
    outputs = simulate(key, scenario, decisions)
    outputs = jnp.asarray(outputs) if isinstance(outputs, list | tuple) else outputs
    if (shape := getattr(outputs, "shape", type(outputs).__name__)) != (pairing.k,):
        raise ValueError(
            f"with paired='call', simulate must return an array with an output for each of the "
            f"{pairing.k} decisions, not {shape}"
        )
    return pairing.with_differences(jax.vmap(lambda x: one_output(lambda: x))(outputs))
