"""Digests of data, such as tables, arguments and settings, that are the same in every process."""

import dataclasses
import functools
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxocba.policies.base import BuiltinPolicy

PREFIX = "sha256:"


_MEMORY_ADDRESS = re.compile(r"(?<=\S) at 0x[0-9a-fA-F]+")
# The command imports a model's file under a name that changes with the file's text.
_MODEL_MODULE = re.compile(r"_jaxocba_model_\w+")
_MAX_CHARACTERS = 200  # A longer value in a table is stored as its digest.
_MAX_DEPTH = 12  # Deeper nesting is taken to be a cycle.


def digest(value: object) -> str:
    """The SHA-256 hash of a value's canonical JSON form.

    Equal data have equal digests, whatever their container: a list, a tuple and an array of the
    same numbers agree, and so do 2 and 2.0. A function or a class counts only by its name.
    """
    return PREFIX + hashlib.sha256(_canonical_text(value).encode()).hexdigest()


def described(value: object) -> Any:
    """A table's value in its canonical JSON form, or its digest if that form is long."""
    if isinstance(value, float) and not value.is_integer():  # the commonest case, made quick
        return value
    canonical = _canonical(value)
    return canonical if len(json.dumps(canonical)) <= _MAX_CHARACTERS else digest(value)


def name_of(value: object) -> str:
    """The qualified name of a function or a class, or else that of the value's type."""
    return getattr(value, "__qualname__", type(value).__qualname__)


def portable_repr(value: object) -> str:
    """`repr`, with a null character in place of each part that differs between processes."""
    return _MEMORY_ADDRESS.sub("\0", _MODEL_MODULE.sub("\0", repr(value)))


def depends_on_process(value: object) -> bool:
    """Whether the canonical form had to leave out part of a `repr`, such as a memory address."""
    return "\\u0000" in _canonical_text(value)


def _canonical_text(value: object) -> str:
    return json.dumps(_canonical(value))


def _canonical(value: Any, depth: int = 0) -> Any:
    """A value as JSON data. Mappings and sets become sorted lists, so their order is ignored."""
    nested = functools.partial(_canonical, depth=depth + 1)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > _MAX_DEPTH or hasattr(value, "__qualname__"):
        return name_of(value)
    if isinstance(value, Mapping | BuiltinPolicy):  # A policy's items are its parameters.
        return nested({(str(key), json.dumps(nested(item))) for key, item in value.items()})
    if isinstance(value, set | frozenset):
        return sorted(map(nested, value), key=json.dumps)
    if isinstance(value, list | tuple):
        return list(map(nested, value))
    if hasattr(value, "to_numpy"):  # The repr of a data frame leaves rows out.
        return nested(value.to_numpy())
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return nested({field.name: getattr(value, field.name) for field in fields})
    if type(value).__repr__ is object.__repr__:  # That repr shows nothing but an address.
        return [name_of(value), nested(getattr(value, "__dict__", None))]
    return portable_repr(value)
