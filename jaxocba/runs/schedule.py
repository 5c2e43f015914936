"""The budgets at which a run notes its estimate."""

import math
from collections.abc import Sequence

import numpy as np

from jaxocba.core.checks import whole_number

Record = int | Sequence[int]


def even(least: int, budget: int, count: int) -> np.ndarray:
    """`count` evenly spaced budgets that end at `budget`."""
    return np.linspace(budget, least, min(count, budget - least + 1)).round()[::-1].astype(np.int32)


def geometric(base: int, least: int, budget: int, ratio: float) -> np.ndarray:
    """`least`, `budget`, and between them `base` times the powers of `ratio`."""
    powers = base * ratio ** np.arange(math.ceil(math.log(budget / base + 1, ratio)))
    inner = powers.round()[(powers > least) & (powers < budget)]
    return np.unique([least, *inner, budget]).astype(np.int32)


def recorded(least: int, budget: int, record: Record) -> np.ndarray:
    """The budgets at which a run notes its estimate. The last is `budget`."""
    if not isinstance(record, range) and np.ndim(record) == 0:
        return even(least, budget, whole_number("record", record, 1))
    marks = [whole_number("a recorded budget", mark, least) for mark in record]  # type: ignore[union-attr]
    if max(marks, default=0) > budget:
        raise ValueError(f"cannot record at {max(marks):,}, past the budget of {budget:,}")
    return np.unique([*marks, budget]).astype(np.int32)
