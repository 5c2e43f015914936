"""How the scenarios of one run are dealt to devices, and the few operations that span them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

AXIS = "jaxocba"


class Shards(NamedTuple):
    """Scenario i lives on device i % count, because neighbours tend to be equally hard.

    With more than one device, the methods must run under `shard_map` over `AXIS`.
    """

    devices: int = 1

    def local(self, n: int) -> Array:
        """The numbers of this device's scenarios. The last may be past the end."""
        return self.number(jnp.arange(-(-n // self.devices), dtype=jnp.int32))

    def number(self, places: Array) -> Array:
        """The numbers of the scenarios in some of this device's places."""
        return places if self.devices == 1 else places * self.devices + lax.axis_index(AXIS)

    def gather(self, tree: Any) -> Any:
        """Every device's rows, in the order of the scenarios."""
        if self.devices == 1:
            return tree
        return jax.tree.map(lambda x: lax.collapse(lax.all_gather(x, AXIS, axis=1), 0, 2), tree)

    def sum(self, x: Array) -> Array:
        return (
            x.sum(dtype=jnp.int32) if self.devices == 1 else lax.psum(x.sum(dtype=jnp.int32), AXIS)
        )

    def max(self, x: Array) -> Array:
        return x.max() if self.devices == 1 else lax.pmax(x.max(), AXIS)

    def min(self, x: Array) -> Array:
        return x.min() if self.devices == 1 else lax.pmin(x.min(), AXIS)


ALONE = Shards()
