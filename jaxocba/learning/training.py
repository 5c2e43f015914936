"""The training loop."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm.auto import trange

from jaxocba.core import checks
from jaxocba.core.devices import fetch
from jaxocba.learning.gradients import Gradient


def train(
    policy: Any,
    gradient: Gradient | Sequence[Gradient],
    optimizer: optax.GradientTransformation,
    *,
    key: Array,
    steps: int,
    progress: bool = False,
) -> tuple[Any, np.ndarray]:
    """Improve a policy whose leaves are floats. Gives the new policy and each step's loss.

    Args:
        gradient: from `pathwise` or `evolution`. Several, for different families, are averaged.
        optimizer: any Optax optimiser.
    """
    gradients = [gradient] if callable(gradient) else list(gradient)
    policy = fetch(jax.tree.map(lambda x: jnp.asarray(x, float), policy))
    if not jax.tree.leaves(policy):
        raise ValueError("the policy has no parameters to train")
    optimizer = optax.with_extra_args_support(optimizer)
    state, losses = optimizer.init(policy), []

    for step in (bar := trange(checks.whole_number("steps", steps, 1), disable=not progress)):
        keys = jax.random.split(jax.random.fold_in(key, step), len(gradients))
        parts = fetch([one(policy, subkey) for one, subkey in zip(gradients, keys, strict=True)])
        loss, slope = jax.tree.map(lambda *x: np.mean(x, axis=0), *parts)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves((loss, slope))):
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {step}: check that the simulator "
                "and the policy give finite values, or lower the learning rate"
            )
        updates, state = optimizer.update(slope, state, policy, value=loss, grad=slope)
        policy = fetch(optax.apply_updates(policy, updates))
        losses.append(loss)
        bar.set_postfix(loss=f"{np.mean(losses[-20:]):.3f}", refresh=False)
    return policy, np.array(losses)
