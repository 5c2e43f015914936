"""Limits on the means of a simulator's other outputs."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

Limits = dict[str, tuple[float | None, float | None]]
_MOST = 8  # Each needs a fit of its own at every stage.


def checked(given: Any) -> Limits | None:
    """`Problem.limits` with plain floats as its bounds, or None if it has no limit."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(x, str) and x for x in given):
        raise TypeError(f"limits must be like {{'wait': (None, 10)}}, not {given!r:.80}")
    if len(given) > _MOST:
        raise ValueError(f"at most {_MOST} outputs can have limits, not {len(given):,}")
    return {name: _bounds(name, bounds) for name, bounds in given.items()} or None


def words(limits: Limits) -> str:
    """The limits as a clause, such as "the expected wait is at most 10"."""
    clauses = []
    for name, (low, high) in limits.items():
        if low is None:
            bounds = f"at most {high:,.12g}"
        elif high is None:
            bounds = f"at least {low:,.12g}"
        else:
            bounds = f"from {low:,.12g} to {high:,.12g}"
        clauses.append(f"the expected {name} is {bounds}")
    return " and ".join(clauses)


def _bounds(name: str, given: Any) -> tuple[float | None, float | None]:
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not is_pair or not all(x is None or isinstance(x, numbers.Real) for x in given):
        raise TypeError(
            f"the limit on {name!r} must be (lowest, highest), with None for no bound, not "
            f"{given!r:.80}"
        )
    low = -math.inf if given[0] is None else float(given[0])
    high = math.inf if given[1] is None else float(given[1])
    if not low < high:
        raise ValueError(f"the limit on {name!r} must rise, not go from {low:g} to {high:g}")
    if math.isinf(low) and math.isinf(high):
        raise ValueError(f"the limit on {name!r} has no bound")
    return None if math.isinf(low) else low, None if math.isinf(high) else high
