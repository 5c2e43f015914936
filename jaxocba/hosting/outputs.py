"""What a Python model returns, as numbers by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxocba.hosting.calling.calls import fields
from jaxocba.storage.journal import MOST_NAMES, UNNAMED

_NO_NUMBERS = str, bytes, complex, np.complexfloating, np.timedelta64, np.datetime64
_FLOATS = {float, np.float64}

# Each `ValueError` here is the start of a message of `Request.failure`.


def named(output: Any) -> dict[str, float]:
    """All the numbers in it. Nested ones are named as in "ward.wait" or "beds[0]"."""
    if isinstance(output, float):
        return {UNNAMED: float(output)}
    if hasattr(output, "columns"):  # a data frame
        if len(output) != 1:
            raise ValueError(f"the simulator returned a table of {len(output):,} rows, not one,")
        return dict(_numbers(dict(zip(output.columns, np.asarray(output)[0], strict=True))))
    if (parts := fields(output)) is None:
        return {UNNAMED: number(output)}
    if (
        {*map(type, parts.values())} <= _FLOATS
        and {*map(type, parts)} == {str}
        and UNNAMED not in parts
    ):
        return dict(zip(parts, map(float, parts.values()), strict=True))
    return dict(_numbers(parts))


def chosen(outputs: Mapping[str, float], name: str | None) -> float:
    """The output of this name, or the only one."""
    if name is None and len(outputs) == 1:
        (name,) = outputs
    if name is None or name not in outputs:
        raise ValueError(f"the simulator returned {choice(list(outputs), name)},")
    if not abs(outputs[name]) < 1e150:
        raise ValueError(f"the simulator returned {outputs[name]}{f' as {name!r}' * bool(name)}")
    return outputs[name]


def choice(names: list[str], wanted: str | None) -> str:
    """In words, why these outputs do not give the one that is wanted."""
    if names in ([], [UNNAMED]):
        return f"one number, and no output named {wanted!r}" if names else "no number"
    shown = ", ".join(map(repr, names[:40])) + ", ..." * (len(names) > 40)
    if wanted is None:
        return f"the outputs {shown} (choose one with output= or --output)"
    return f"no number named {wanted!r}, only {shown}"


def each_row(output: Any, count: int) -> list[Any]:
    """The outputs of a call for so many rows."""
    if hasattr(output, "columns"):
        output = {name: np.asarray(output[name]) for name in output.columns}
    if isinstance(output, Mapping) or hasattr(output, "_asdict"):
        columns = {name: each_row(x, count) for name, x in (fields(output) or {}).items()}
        return [{name: x[row] for name, x in columns.items()} for row in range(count)]
    rows = output if isinstance(output, list | tuple) else np.asanyarray(output)
    if (len(rows) if getattr(rows, "ndim", 1) else None) != count:
        raise ValueError(
            f"the simulator returned {output!r:.80}, which is not one output for each of its "
            f"{count:,} rows,"
        )
    return list(rows)


def number(output: Any) -> float:
    """One output as a float."""
    value = output
    if hasattr(value, "shape") and np.size(value) == 1:
        value = np.asanyarray(value).ravel()[0]
    if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
        raise ValueError(f"the simulator returned the duration {value!r}, which needs a unit,")
    if (
        isinstance(value, _NO_NUMBERS)
        or value is np.ma.masked
        or not hasattr(value, "__float__")
        or np.ndim(value)
    ):
        raise ValueError(f"the simulator returned {output!r:.80}, which is not one number,")
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the simulator returned what is no float ({error})") from None


def _numbers(parts: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in parts.items():
        name = prefix + (".".join(map(str, key)) if isinstance(key, tuple) else str(key)) or "_"
        if hasattr(value, "columns"):
            continue  # a log of events, most likely
        if (inner := fields(value)) is not None:
            yield from _numbers(inner, f"{name}.")
        elif isinstance(value, list | tuple) or np.ndim(value) == 1:
            if len(value) <= MOST_NAMES // 10:  # a longer one would crowd out the others
                yield from _numbers({f"[{i}]": x for i, x in enumerate(value)}, name)
        else:
            try:
                yield name, np.nan if value is None else number(value)
            except ValueError:
                continue
