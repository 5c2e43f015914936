"""The training loop."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jaxocba.core import checks
from jaxocba.core.cautions import Caution, caution
from jaxocba.core.devices import fetch
from jaxocba.core.progress_bars import tqdm
from jaxocba.learning.gradients import Gradient
from jaxocba.learning.parameters import split

_TRIALS = 8  # the new keys on which the trained policy is compared with the first


def train(
    policy: Any,
    gradient: Gradient | Sequence[Gradient],
    optimizer: optax.GradientTransformation,
    *,
    key: Array,
    steps: int,
    progress: bool = False,
) -> tuple[Any, np.ndarray]:
    """Stochastic gradient descent on the parameters of a policy, with an Optax optimiser.

    Step s evaluates the gradient under the key `fold_in(key, s)`, and so on new problems. At the
    end the trained policy is compared with the first on eight further keys, and a warning is
    given if its mean loss is higher.

    Args:
        policy: a pytree, such as `Parametric()` or a module of Equinox or Flax. All its numbers are
            trained, as floats, but in an Equinox module only the arrays of floats are. Its
            functions and keys are left as they are.
        gradient: from `pathwise` or `evolution`. Several, for different families, are averaged.
        optimizer: any Optax optimiser.
        steps: how many updates to make.
        progress: whether to show a progress bar.

    Returns:
        The trained policy, and the loss [steps] before each update.

    Raises:
        FloatingPointError: if the loss, its gradient or the policy stops being finite.
    """
    gradients = [gradient] if callable(gradient) else list(gradient)
    parameters, frozen = fetch(split(policy))
    if not jax.tree.leaves(parameters):
        raise ValueError("the policy has no parameters to train")
    steps = checks.whole_number("steps", steps, 1)
    optimizer = optax.with_extra_args_support(optimizer)
    first, state, losses = parameters, optimizer.init(parameters), []

    def evaluate(parameters: Any, step: int) -> tuple[Any, Any]:
        policy = frozen.policy(parameters)
        keys = jax.random.split(jax.random.fold_in(key, step), len(gradients))
        parts = fetch([one(policy, subkey) for one, subkey in zip(gradients, keys, strict=True)])
        return jax.tree.map(lambda *x: np.mean(x, axis=0), *parts)

    for step in (bar := tqdm(range(steps), disable=not progress)):
        loss, slope = evaluate(parameters, step)
        if _count_non_finite((loss, slope)):
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {step}: check that the simulator "
                "and the policy give finite values, or lower the learning rate"
            )
        updates, state = optimizer.update(slope, state, parameters, value=loss, grad=slope)
        parameters = fetch(optax.apply_updates(parameters, updates))
        # A parameter may have been infinite from the start.
        if _count_non_finite(parameters) > _count_non_finite(first):
            raise FloatingPointError(
                f"the policy is not finite after step {step}: lower the learning rate, or clip the "
                "gradient"
            )
        losses.append(loss)
        bar.set_postfix(loss=f"{np.mean(losses[-20:]):.3f}", refresh=False)

    trials = range(steps, steps + _TRIALS)
    with warnings.catch_warnings():  # these gradients are not used
        warnings.filterwarnings("ignore", "this derivative", Caution)
        before, after = (np.array([evaluate(x, i)[0] for i in trials]) for x in (first, parameters))
    _warn_if_worse(before, after)
    return frozen.policy(parameters), np.array(losses)


def _count_non_finite(tree: Any) -> int:
    """How many of its numbers are NaN or infinite."""
    return sum(int(np.sum(~np.isfinite(x))) for x in jax.tree.leaves(tree))


def _warn_if_worse(before: np.ndarray, after: np.ndarray) -> None:
    """Warn unless the losses `after` training are at most those `before`, on the same keys."""
    if _count_non_finite(after):
        caution("the trained policy's loss is not finite: lower the learning rate")
    elif after.mean() > before.mean():
        error = np.std(after - before, ddof=1) / np.sqrt(len(after))
        caution(
            f"training made the policy worse: on new problems its loss went from "
            f"{before.mean():.4g} to {after.mean():.4g} (the change has a standard error of "
            f"{error:.2g}). Keep the first policy, lower the learning rate, or average over "
            "more problems"
        )
