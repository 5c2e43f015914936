"""Pickles that note which of the user's modules they lead to, and digests of the same values."""

import contextlib
import ctypes
import dis
import functools
import hashlib
import importlib
import io
import marshal
import os
import pickle
import random
import re
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np

from jaxocba.hosting.calling import sources

_DETAILS = (
    *("__defaults__", "__kwdefaults__", "__dict__", "__annotations__"),
    *("__name__", "__qualname__", "__module__", "__doc__"),
)
_CACHED = type(functools.cache(int))
# A copy of a global generator would not hear `seed()`, nor a copy of the environment a change.
_ONE_PER_PROCESS = {
    id(random.random.__self__): ("random", "_inst"),  # type: ignore[attr-defined]
    id(np.random.mtrand._rand): ("numpy.random.mtrand", "_rand"),
    id(os.environ): ("os", "environ"),
}


class Reach:
    """What pickled values lead to.

    Attributes:
        modules: the modules whose state goes with the model.
        names: the globals and attributes that its code names.
        imports: what its functions import when they run.
        words: the words in its strings, among which are the environment variables that it reads.
    """

    def __init__(self, installed: str | None = None) -> None:
        self.installed = installed
        self.modules: set[str] = set()
        self.names: set[str] = set()
        self.imports: set[str] = set()
        self.words: set[str] = set()
        self._codes: set[types.CodeType] = set()

    def covers(self, name: Any) -> bool:
        if not isinstance(name, str) or not (name == self.installed or sources.is_own(name)):
            return False
        # A module whose import starts this run would start another in the worker.
        if getattr(sources.attributes(sys.modules[name]).get("__spec__"), "_initializing", False):
            return False
        registered = cloudpickle.list_registry_pickle_by_value()
        return not any(f"{name}.".startswith(f"{other}.") for other in registered)

    def add(self, name: Any) -> None:
        if self.covers(name) and name not in self.modules:
            self.modules.add(name)
            while name := name.rpartition(".")[0]:
                self.add(name)

    def read(self, code: types.CodeType) -> None:
        if code in self._codes:
            return
        self._codes.add(code)
        self.names.update(code.co_names)
        self.imports.update(
            step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"
        )
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                self.read(constant)
            elif isinstance(constant, str):
                self.words.update(re.findall(r"\w+", constant))
                if "import_module" in code.co_names:
                    self.imports.add(constant)

    def home(self, function: Any) -> str | None:
        """The covered module whose globals a function uses."""
        if type(function) is not types.FunctionType:
            return None
        name = function.__globals__.get("__name__", "")
        at_home = self.covers(name) and vars(sys.modules[name]) is function.__globals__
        return name if at_home else None


class Pickler(cloudpickle.Pickler):
    """Sends a function's code as it is here, to run in the worker's import of its module.

    Args:
        known: the numbers, by `id`, of values that the worker will have already.
        is_global: whether the worker has a value of its own, which beats a poor copy.
    """

    def __init__(
        self, file: Any, reach: Reach, known: Mapping[int, int], is_global: bool = False
    ) -> None:
        self._reach, self._known, self._is_global = reach, known, is_global
        super().__init__(file)

    def persistent_id(self, value: Any) -> Any:
        return self._known.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        kind, reach = type(value), self._reach
        if id(value) in _ONE_PER_PROCESS:
            return _global, _ONE_PER_PROCESS[id(value)]
        if self._is_global and issubclass(kind, io.IOBase | np.memmap | ctypes.CDLL):
            raise TypeError(f"cannot pickle {kind.__name__!r} object")
        if issubclass(kind, types.ModuleType):
            reach.add(sources.attributes(value).get("__name__"))
        elif kind is types.CodeType:
            reach.read(value)
            return marshal.loads, (marshal.dumps(value),)  # cloudpickle would drop the file's name
        elif kind is types.CellType:
            with contextlib.suppress(ValueError):  # it is empty
                return _cell, (), (value.cell_contents,), None, None, _fill
        elif home := reach.home(value):
            reach.add(home)
            details = {name: getattr(value, name) for name in _DETAILS}
            return _function, (value.__code__, home, value.__closure__), details, None, None, _set
        elif kind is types.FunctionType and value.__globals__.get("__name__") == "__main__":
            return self._dynamic_function_reduce(value)  # even if `wraps` gave it another's name
        elif kind is _CACHED and value.__module__ == "__main__":  # or it would go by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        elif callable(value):
            reach.add(getattr(value, "__module__", None))
        return super().reducer_override(value)


class _Digester(Pickler):
    """Leaves out what differs between two imports of the same text."""

    def persistent_id(self, value: Any) -> Any:
        kind = type(value)
        if kind is str:  # or the pickle would tell which equal strings are one object
            return value.encode(errors="surrogatepass")
        if kind is types.CodeType:
            self._reach.read(value)
            return _spelled(value).encode()
        if kind in (set, frozenset) and all(type(item) is str for item in value):
            return _spelled(value).encode()
        return None


def dumps(value: Any, reach: Reach, known: Mapping[int, int], is_global: bool = False) -> bytes:
    file = io.BytesIO()
    Pickler(file, reach, known, is_global).dump(value)
    return file.getvalue()


def loads(data: bytes, known: Sequence[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            if isinstance(value := known[number], Absent):
                raise pickle.UnpicklingError(f"{value.name} cannot be pickled")
            return value

    return Unpickler(io.BytesIO(data)).load()


class Absent:
    """In place of a value that the worker does not have."""

    def __init__(self, name: str) -> None:
        self.name = name


def digest(value: Any, reach: Reach, watch: Callable[[Any], None] | None = None) -> bytes | None:
    """Equal digests mean equal values. None if there is no pickle, whose pieces `watch` sees."""
    total = hashlib.sha256()

    def write(piece: Any) -> None:
        piece = piece.raw() if isinstance(piece, pickle.PickleBuffer) else piece
        total.update(piece)
        if watch:
            watch(piece)

    try:
        _Digester(types.SimpleNamespace(write=write), reach, {}, is_global=True).dump(value)
    except Exception:
        return None
    return total.digest()


def _spelled(value: Any) -> str:
    if isinstance(value, types.CodeType):
        counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
        names = value.co_names, value.co_varnames, value.co_freevars
        return _spelled((value.co_code, value.co_exceptiontable, value.co_consts, counts, names))
    if isinstance(value, set | frozenset):
        return f"{type(value).__name__}{sorted(map(_spelled, value))}"
    return f"({','.join(map(_spelled, value))})" if isinstance(value, tuple) else ascii(value)


def _global(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _cell() -> types.CellType:
    return types.CellType()


def _fill(cell: types.CellType, contents: tuple[Any]) -> None:
    (cell.cell_contents,) = contents


def _function(code: types.CodeType, module: str, closure: Any) -> types.FunctionType:
    return types.FunctionType(code, vars(importlib.import_module(module)), None, None, closure)


def _set(function: types.FunctionType, details: dict[str, Any]) -> None:
    for name, value in details.items():
        setattr(function, name, value)
