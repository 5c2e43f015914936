"""The state of the user's modules, and how a worker's import of them is made to agree with it.

A worker imports the modules itself, so it has its own locks, files and libraries, and each class
exists once. Then every global and class attribute that differs from the caller's is replaced.
"""

import contextlib
import copy
import ctypes
import dis
import enum
import functools
import importlib
import io
import os
import random
import re
import sys
import types
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxocba.hosting.calling import pickling, sources
from jaxocba.hosting.calling.pickling import Absent, Reach

_ATOMS = type(None), bool, int, float, complex, str
_METHODS = types.FunctionType, staticmethod, classmethod, property
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_UUID = r"[0-9a-f]{8}-?[0-9a-f]{4}-?[14][0-9a-f]{3}-?[89ab][0-9a-f]{3}-?[0-9a-f]{12}"


class Slot(NamedTuple):
    """A place that holds a value: a module, a global, or a part of something that stays in place.

    Attributes:
        holder: the number of the slot that it is in, or None for a module.
        data: the value's pickle, if it may replace the worker's.
        keys: those of the value's parts, if they have slots.
        first: the number of the first slot with this very value.
        used: whether any code names the global that it is in.
    """

    holder: int | None
    key: Any
    name: str
    kind: str
    digest: bytes | None
    data: bytes | None
    keys: frozenset[Any] | None
    first: int
    used: bool


class Snapshot:
    """The slots of all modules that `reach` has or leads to. `known` numbers their values."""

    def __init__(self, reach: Reach) -> None:
        self.slots: list[Slot] = []
        self.known: dict[int, int] = {}
        self._reach = reach
        self._digests: dict[int, tuple[Any, bytes | None]] = {}  # holds values, to keep their ids
        seen: set[str] = set()
        while names := self._follow_imports() - seen:
            seen |= names
            for name in names:
                self._explore(sys.modules[name], set())
        # This order has a module after those it imports, so a shared value is met where it is made.
        for name in [name for name in list(sys.modules) if name in seen]:
            self._add(None, name, name, sys.modules[name], True)

    def _follow_imports(self) -> set[str]:
        reach = self._reach
        for name in list(sys.modules):
            package, _, last = name.rpartition(".")
            wanted = package in reach.modules or package in reach.imports
            if name in reach.imports or (wanted and last in reach.names):
                reach.add(name)
        return set(reach.modules)

    def _digest(self, value: Any) -> bytes | None:
        if id(value) not in self._digests:
            self._digests[id(value)] = value, pickling.digest(value, self._reach)
        return self._digests[id(value)][1]

    def _explore(self, holder: Any, seen: set[int]) -> None:
        seen.add(id(holder))
        for base in holder.__mro__ if issubclass(type(holder), type) else ():
            self._reach.add(base.__module__)
        for key, value in (_parts(holder, self._reach) or {}).items():
            if (self._digest(value) is None or self._stays(key, value)) and id(value) not in seen:
                self._explore(value, seen)

    def _stays(self, key: Any, value: Any) -> bool:
        """Whether a pickle would name the value, or miss the wrapper that holds it."""
        if issubclass(type(value), type):
            return self._reach.covers(value.__module__)
        return key == "__wrapped__" or _wraps(value, self._reach)

    def _add(self, holder: int | None, key: Any, name: str, value: Any, used: bool) -> None:
        number, digest, data = len(self.slots), None, None
        if holder is not None and key != "__wrapped__":
            digest = self._digest(value)
            with contextlib.suppress(Exception):
                data = pickling.dumps(value, self._reach, self.known, is_global=True)
        first = self.known.get(id(value), number)
        if digest is None and first != number:
            data = None
        opened = first == number and (data is None or self._stays(key, value))
        parts = _parts(value, self._reach) if opened or key == "__wrapped__" else None
        keys = None if parts is None else frozenset(parts)
        kind = _kind(value)
        self.slots.append(Slot(holder, key, name, kind, digest, data, keys, first, used))
        if not issubclass(type(value), (*_ATOMS, tuple, types.ModuleType)):
            self.known[id(value)] = first
        flags = self._flags(parts) if holder is None and parts else ()
        for part, item in (parts or {}).items():
            if part not in flags:
                named = used and (holder is not None or part in self._reach.names)
                self._add(number, part, f"{name}.{part}", item, named)

    def _flags(self, variables: dict[str, Any]) -> set[str]:
        """Globals that say that something is open here, which a worker has yet to open."""
        flags = set()
        for function in filter(self._reach.home, variables.values()):
            steps = dis.get_instructions(function)
            stored = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
            if any(self._digest(variables.get(name)) is None for name in stored):
                flags |= {name for name in stored if variables.get(name) is True}
        return flags


class Alignment:
    """Gives this process's modules the state in `slots`.

    Args:
        private: paths that importing made for this process alone.

    Attributes:
        values: what each slot holds now.
        notes: on what may still differ.
    """

    def __init__(self, slots: Sequence[Slot], reach: Reach, private: Collection[str]) -> None:
        self.values: list[Any] = []
        self.notes: list[str] = []
        self._reach, self._private = reach, private
        self._parts: dict[int, dict[Any, Any]] = {}
        self._opened: dict[int, int] = {}
        self._replaced: list[Any] = []  # held, since a finalizer might undo what the import did
        for slot in slots:
            self.values.append(self._align(slot))

    def _align(self, slot: Slot) -> Any:
        if slot.holder is None:
            value: Any = importlib.import_module(slot.key)
        elif slot.holder not in self._parts:
            return Absent(slot.name)
        else:
            value = self._settle(slot, self._parts[slot.holder].get(slot.key, Absent(slot.name)))
        if slot.keys is None or _kind(value) != slot.kind:
            return value
        if self._opened.setdefault(id(value), slot.first) != slot.first:
            self._refuse(slot)
            return value
        parts = self._parts[len(self.values)] = _parts(value, self._reach) or {}
        for key in parts.keys() - slot.keys:
            self._replaced.append(parts[key])
            with contextlib.suppress(AttributeError, TypeError):
                value.pop(key) if isinstance(value, dict) else delattr(value, key)
        return value

    def _settle(self, slot: Slot, own: Any) -> Any:
        if slot.data is None:
            if slot.first < len(self.values) and slot.key != "__wrapped__":
                first = self.values[slot.first]
                return own if isinstance(first, Absent) else self._put(slot, own, first)
            if _kind(own) == slot.kind:
                return own
            if is_vacant(own) or isinstance(own, io.IOBase):
                self._note(slot, "cannot be pickled")
            else:
                self._refuse(slot)
            return own
        marks = [os.fsencode(path) for path in self._private]
        marked: list[bytes] = []

        def watch(piece: Any) -> None:
            marked.extend(mark for mark in marks if mark in bytes(piece))

        same = pickling.digest(own, self._reach, watch) == slot.digest and slot.digest is not None
        if (
            same
            and slot.first < len(self.values)
            and not isinstance(self.values[slot.first], Absent)
        ):
            return self._put(slot, own, self.values[slot.first])
        if same or (isinstance(own, _GENERATORS) and _kind(own) == slot.kind):
            return own  # copies of one generator would give all workers the same numbers
        if marked and _kind(own) == slot.kind:
            if not isinstance(own, str | os.PathLike) and not slot.kind.startswith("tempfile."):
                self._note(slot, "holds a path that belongs to one process")
            return own
        try:
            value = pickling.loads(slot.data, self.values)
        except Exception as error:
            if not (is_vacant(own) or _kind(own) == slot.kind):
                self._refuse(slot)
            self._note(slot, f"cannot be unpickled ({error!r})")
            return own
        return own if _names_a_process(own, value) else self._put(slot, own, value)

    def _put(self, slot: Slot, own: Any, value: Any) -> Any:
        assert slot.holder is not None
        holder = self.values[slot.holder]
        if value is own:
            return own
        self._replaced.append(own)
        try:
            if isinstance(holder, dict | list | tuple):
                holder[slot.key] = value  # type: ignore[index]
            elif isinstance(slot.key, int):
                holder.__closure__[slot.key].cell_contents = value
            elif isinstance(holder, type):
                setattr(holder, slot.key, value)
            else:
                object.__setattr__(holder, slot.key, value)  # it may be frozen
        except (AttributeError, TypeError, ValueError):
            self._refuse(slot)
        return value

    def _note(self, slot: Slot, reason: str) -> None:
        if slot.used:
            self.notes.append(
                f"{slot.name} {reason}, so workers use what importing its module gives them"
            )

    def _refuse(self, slot: Slot) -> None:
        if slot.used:
            raise TypeError(
                f"{slot.name} has changed since its module was imported, and cannot be sent to a "
                "worker. Make the change in the module's file, or run without workers"
            )


def inherit(
    modules: Iterable[str], earlier: Mapping[str, Any], reach: Reach, containers: bool
) -> list[str]:
    """Fill vacant globals from `earlier` imports, in which the user may have set the worker up.

    Gives their names. An import that differs in anything else is out of date, and is ignored.
    """
    pairs = {
        name: (_parts(sys.modules[name], reach) or {}, _parts(earlier[name], reach) or {})
        for name in modules
        if name in earlier
    }
    for now, before in pairs.values():
        if not all(is_vacant(it) or _alike(it, before.get(key), reach) for key, it in now.items()):
            return []
    filled = []
    for name, (now, before) in pairs.items():
        offered = {key: it for key, it in before.items() if containers or now.get(key) is None}
        filled += [f"{name}.{key}" for key in fill(vars(sys.modules[name]), offered)]
    return filled


def fill(variables: dict[str, Any], others: Mapping[str, Any]) -> list[str]:
    """Give `variables` the values of `others` where it has none, and say where."""
    names = [key for key in others if is_vacant(variables.get(key)) and not is_vacant(others[key])]
    for name in names:
        value = others[name]
        variables[name] = copy.copy(value) if type(value) in (dict, list, set) else value
    return names


def is_vacant(value: Any) -> bool:
    empty = isinstance(value, dict | list | set) and not value
    return empty or value is None or isinstance(value, Absent)


def _alike(one: Any, other: Any, reach: Reach) -> bool:
    """Whether two imports agree, as far as that can be told of values that name their classes."""
    if isinstance(one, types.FunctionType) and isinstance(other, types.FunctionType):
        one, other = one.__code__, other.__code__
    if _kind(one) != _kind(other):
        return False
    if isinstance(one, type) and reach.covers(one.__module__):
        methods = {key: item for key, item in vars(one).items() if not isinstance(item, type)}
        return all(
            _alike(item, vars(other).get(key), reach)
            for key, item in methods.items()
            if isinstance(item, (*_ATOMS, types.FunctionType))
        )
    if _wraps(one, reach):
        return _alike(one.__wrapped__, getattr(other, "__wrapped__", None), reach)
    if reach.covers(type(one).__module__) and hasattr(one, "__dict__"):
        one, other = vars(one), vars(other)
    return isinstance(one, enum.Enum) or pickling.digest(one, reach) == pickling.digest(
        other, reach
    )


def _names_a_process(own: Any, theirs: Any) -> bool:
    """Whether two values differ only as the names that processes give their scratch files do."""
    if type(own) is int:
        return own == os.getpid()
    if not (isinstance(own, str | os.PathLike) and type(own) is type(theirs)):
        return False
    pieces = re.split(rf"{_UUID}|(?<!\d){os.getpid()}(?!\d)", str(own))
    return bool(re.fullmatch("[-0-9a-f]+".join(map(re.escape, pieces)), str(theirs)))


def _wraps(value: Any, reach: Reach) -> bool:
    """Whether a library's decorator, such as `functools.cache`, made this of an own function."""
    if not callable(value) or issubclass(type(value), (type, staticmethod)) or reach.home(value):
        return False
    return reach.home(_attributes(value).get("__wrapped__")) is not None


def _kind(value: Any) -> str:
    kind = type(value)
    name = f"{kind.__module__}.{kind.__qualname__}"
    if kind is types.FunctionType:
        return f"{name} {value.__code__.co_qualname} {value.__code__.co_freevars}"
    if issubclass(kind, list | tuple):
        return f"{name} {len(value)}"
    if issubclass(kind, io.IOBase) and isinstance(file := getattr(value, "name", None), str):
        return name if file.startswith("<") else f"{name} {file}"
    if issubclass(kind, ctypes.CDLL):
        return f"{name} {os.path.basename(str(value._name))}"
    return f"{name} {value.filename}" if kind is np.memmap else name


def _attributes(value: Any) -> dict[str, Any]:
    try:
        return dict(object.__getattribute__(value, "__dict__"))
    except AttributeError:
        return {}


def _parts(value: Any, reach: Reach) -> dict[Any, Any] | None:
    """What can be set in a value one by one. A library's objects are not taken apart."""
    kind = type(value)
    if issubclass(kind, types.ModuleType):
        variables = dict(sources.attributes(value))
        if not reach.covers(name := variables.get("__name__")):
            return None
        return {
            key: item
            for key, item in variables.items()
            if not _is_special(key, item) and item is not sys.modules.get(f"{name}.{key}", value)
        }
    if issubclass(kind, type):
        if not reach.covers(value.__module__):
            return None
        hidden = types.MemberDescriptorType, types.GetSetDescriptorType
        is_enum = issubclass(value, enum.Enum)
        return {
            key: item
            for key, item in vars(value).items()
            if not (_is_special(key, item) or isinstance(item, hidden) or key == "_abc_impl")
            and not (is_enum and (key.endswith("_") or key in value.__members__))
        }
    if _wraps(value, reach):
        return {"__wrapped__": value.__wrapped__}
    if reach.home(value):
        names = "__code__", "__defaults__", "__kwdefaults__", "__dict__"
        parts: dict[Any, Any] = {name: getattr(value, name) for name in names}
        for index, cell in enumerate(value.__closure__ or ()):
            with contextlib.suppress(ValueError):  # it is empty
                parts[index] = cell.cell_contents
        return parts
    if issubclass(kind, dict):
        plain = all(isinstance(key, (*_ATOMS, tuple)) for key in value)
        return dict(value) if plain else None
    if issubclass(kind, list | tuple):
        return dict(enumerate(value))
    if kind is functools.partial:
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if kind is types.MethodType:
        return {"__self__": value.__self__}
    if kind is types.SimpleNamespace or reach.covers(kind.__module__):
        declared = {
            key: getattr(value, key)
            for base in kind.__mro__[:-1]
            for key, item in vars(base).items()
            if isinstance(item, types.MemberDescriptorType) and hasattr(value, key)
            if not key.startswith("__")
        }
        return _attributes(value) | declared
    return None


def _is_special(key: str, value: Any) -> bool:
    return key.startswith("__") and key.endswith("__") and not issubclass(type(value), _METHODS)
