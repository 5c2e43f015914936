"""Tests of whether code runs on concrete values, or under a transformation such as `jit`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxocba._xla import unstable


def _tracer_class() -> type:
    """Find the class `Tracer` from an instance, for a JAX that no longer exports it."""
    classes: list[type] = []
    jax.eval_shape(lambda x: classes.extend(type(x).__mro__), jax.ShapeDtypeStruct((), "float32"))
    return next(cls for cls in classes if cls.__name__ == "Tracer")


_TRACER = unstable.Tracer or _tracer_class()


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is a tracer, as of an enclosing `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, _TRACER) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether this is inside a `jit`, where even operations on known values are traced."""
    return is_traced(jax.device_put(False))


@contextlib.contextmanager
def must_trace(message: str) -> Iterator[None]:
    """Raise a TypeError with this `message` if the block needs a traced value to be concrete."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(message) from error
