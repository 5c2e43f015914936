"""A digest of all the code and data that can be reached from an object.

It changes with a mended crash or a call counter as well as with the outputs, so it never refuses a
run alone. It says where to look, and when to warn.
"""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxocba.storage.identity import portable_repr

_MOST_OBJECTS = 1_000_000
_PLAIN = str, bytes, int, float, complex, type(None)


def fingerprint(root: Any) -> str:
    """The same in every process, for the same user's code and data. Libraries count by name."""
    digest, pending, seen = hashlib.sha256(), [root], {}
    for _ in range(_MOST_OBJECTS):
        if not pending:
            break
        value = pending.pop()
        if isinstance(value, _PLAIN):
            digest.update(value if isinstance(value, bytes) else f"{value!r},".encode())
        elif id(value) not in seen:
            seen[id(value)] = value  # which keeps its id from being used again
            digest.update(type(value).__qualname__.encode())
            try:
                pending.extend(_parts(value))
            except Exception:  # any object may resist being looked into
                continue
    return digest.hexdigest()[:16]


def rows(table: Any) -> list[str] | None:
    """A fingerprint for each row, if some hold objects whose `repr` may hide their state."""
    columns = [
        column
        for column in jax.tree.leaves(table)
        if isinstance(column, np.ndarray)
        and column.dtype == object
        and not all(isinstance(cell, _PLAIN) for cell in column.flat)
    ]
    return [fingerprint(row) for row in zip(*columns, strict=True)] or None


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        yield from (str(array.dtype), str(array.shape))
        yield from array.flat if array.dtype == object else [array.tobytes()]
    elif isinstance(value, types.ModuleType | type):
        yield value.__name__.rpartition(".")[2]
        if not _in_library(getattr(value, "__module__", value.__name__)):
            yield {k: v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"}
            yield getattr(value, "__bases__", None)
    elif isinstance(value, types.FunctionType):
        yield from (value.__qualname__, value.__defaults__, value.__kwdefaults__)
        yield [cell.cell_contents for cell in value.__closure__ or ()]
        if not _in_library(value.__globals__.get("__name__", "")):
            names = sorted(set(_names(value.__code__)) & set(value.__globals__))
            yield from (value.__code__, {name: value.__globals__[name] for name in names})
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, Mapping):
        yield from (len(value), *value.keys(), *value.values())
    elif isinstance(value, list | tuple):
        yield from (type(value), len(value), *value)
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=portable_repr)
    elif hasattr(value, "to_numpy"):
        yield from (value.to_numpy(), *(axis.to_numpy() for axis in getattr(value, "axes", ())))
    else:
        state = object.__getstate__(value) if _has_state(value) else portable_repr(value)
        yield from (type(value), state)


def _has_state(value: Any) -> bool:
    return hasattr(value, "__dict__") or hasattr(value, "__slots__")


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _in_library(module: str) -> bool:
    top = module.partition(".")[0]
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    standard = top in sys.stdlib_module_names and (
        not path or path.startswith(sysconfig.get_path("stdlib"))
    )
    return standard or top == "jaxocba" or "site-packages" in path or "dist-packages" in path
