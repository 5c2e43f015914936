"""`Context`: what a per-scenario policy knows about a scenario besides its samples."""

from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxocba._xla.threefry import STANDARD


class MissingKeyError(ValueError):
    """A policy has asked for the key of a context that has none."""


class _Items(NamedTuple):
    feasible: Array
    weight: Array


@jax.tree_util.register_pytree_node_class
class Context(_Items):
    """What a policy knows about a scenario besides its samples.

    As a tuple it is `(feasible, weight)`, and `key` is only an attribute.

    Attributes:
        feasible: [k] which decisions the scenario has. The cells of the others hold arbitrary
            values, so a policy must mask them, and must never pick one.
        weight: [] the scenario's probability times the number of scenarios. It is 1 when all are
            equally likely.
    """

    _key: Any = None  # a JAX key, or the two words of a Threefry key

    def __new__(cls, feasible: Any, weight: Any, key: Any = None) -> Self:
        context = super().__new__(cls, feasible, weight)
        context._key = key
        return context

    @property
    def key(self) -> Array:
        """A JAX key for a randomised policy, independent of those that the simulator gets.

        It depends on the run's key, the replication, the scenario and the number of samples that
        the scenario has had. So it is new after each of those samples, and the same on every
        engine. A scenario is not scored again until it is sampled.
        """
        if self._key is None:
            raise MissingKeyError("this context has no key: make it with Context(..., key=)")
        if jax.dtypes.issubdtype(self._key.dtype, jax.dtypes.prng_key):
            return self._key
        return jax.random.wrap_key_data(self._key, impl=STANDARD)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**(self._asdict() | {"key": self._key} | changes))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.feasible, self.weight, self._key), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, ...]) -> Self:
        return cls(*children)
