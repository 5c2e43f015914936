"""`pooled_probability`: an estimate of P* with less bias than counting sample means."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.tracing import is_traced
from jaxocba.inference.evidence import Evidence
from jaxocba.inference.pooling import correction
from jaxocba.runs.result import Result, for_each_run

_CATEGORIES = 32  # the commonest values of a text column get a term each


def pooled_probability(result: Result, features: Any = None) -> Array:
    """P* estimated by pooling the evidence of all scenarios and decisions. It draws no samples.

    Where noise is high, `result.probability` counts scenarios that only luck put over the
    threshold. This corrects for that, and leaves the count alone where it sees no clear bias.

    Args:
        features: what is known of each scenario that may predict its best mean: an array, a pytree
            of arrays or a data frame, with the leading axis n. Text is taken as categories. Often
            this is `problem.scenarios`, or `result.scenarios` if they are sampled.

    >>> import jax, jaxocba as jo
    >>> problem = jo.problems.benchmark(noise=5.0, decisions=3)  # the truth is 0.1
    >>> result = jo.estimate(problem, key=jax.random.key(0), budget=200_000)
    >>> bool(result.probability > 0.25), bool(abs(jo.pooled_probability(result) - 0.1) < 0.1)
    (True, True)
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what estimate returns, not {type(result).__name__}")
    if result.measure is not None:
        raise ValueError(f"this result is of {result.measure.name}, not a probability")
    if result.value.ndim and result.scenarios is not None and features is not None:
        raise ValueError("each of these runs drew its own scenarios: call this under the vmap")
    matrix = None if features is None else _matrix(features, result.exceeds.shape[-1])

    def one(evidence: Evidence, exceeds: Array, probability: Array) -> Array:
        spare = (0, len(evidence.size) - len(exceeds))  # rows that a sampler did not fill
        above = np.pad(exceeds, spare) if spare[1] else exceeds
        padded = None if matrix is None else jnp.pad(matrix, (spare, (0, 0)))
        change = correction(evidence, padded, evidence.sense.exceeds(above))
        return jnp.clip(probability + evidence.sense.orient(change), 0, 1)

    return for_each_run(result, one, result._evidence, result.exceeds, result.probability)


def _matrix(features: Any, n: int) -> Array:
    """[n, columns] of numbers."""
    if hasattr(features, "columns"):  # a data frame
        features = {name: np.asarray(features[name]) for name in features.columns}
    columns: list[Any] = []
    for path, leaf in jax.tree.leaves_with_path(features, lambda x: isinstance(x, list | range)):
        name = f"features{jax.tree_util.keystr(path)}"
        if np.shape(leaf)[:1] != (n,):
            raise ValueError(f"{name} has the shape {np.shape(leaf)}, but there are {n} scenarios")
        columns += [leaf.reshape(n, -1)] if is_traced(leaf) else _numbers(name, leaf)
    if not columns:
        raise ValueError("features is empty")
    return jnp.concatenate([jnp.asarray(column, float) for column in columns], axis=1)


def _numbers(name: str, leaf: Any) -> list[np.ndarray]:
    rows = np.asarray(leaf).tolist()
    if all(isinstance(row, dict) for row in rows):
        return [c for key in rows[0] for c in _numbers(f"{name}[{key!r}]", [r[key] for r in rows])]
    if all(isinstance(row, str) for row in rows):
        names, counts = np.unique(rows, return_counts=True)
        common = names[np.argsort(-counts, kind="stable")[:_CATEGORIES]]
        return [np.array(rows)[:, None] == common]
    try:
        column = np.array(rows, float).reshape(len(rows), -1)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers or text, not {rows[0]!r:.80}") from None
    if not np.isfinite(column).all():
        raise ValueError(
            f"{name} is not finite for scenario {np.argwhere(~np.isfinite(column))[0, 0]}"
        )
    column -= column.mean(axis=0)  # in float64, so that dates and the like survive float32
    return [column / (np.abs(column).max(axis=0) + 1e-300)]
