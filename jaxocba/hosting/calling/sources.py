"""The user's own modules, as against installed ones, and importing them from their text."""

import contextlib
import functools
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any, NamedTuple


class Source(NamedTuple):
    path: str
    text: bytes


class Loader(SourceFileLoader):
    """Ignores bytecode, which Python takes for current after a quick edit of the same length."""

    def __init__(self, name: str, path: str, text: bytes | None = None) -> None:
        super().__init__(name, path)
        self.text = self.get_data(path) if text is None else text

    def get_code(self, fullname: str | None) -> CodeType:
        return self.source_to_code(self.text, self.path)


class Finder:
    """Imports own modules from `sources`, or else from their files as they are now.

    `elsewhere` says that the sources come from another machine, so a file that is found here gives
    the module its path.
    """

    def __init__(self, sources: Mapping[str, Source], elsewhere: bool = False) -> None:
        self._sources, self._elsewhere = sources, elsewhere

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        others = (finder for finder in list(sys.meta_path) if not isinstance(finder, Finder))
        specs = (f.find_spec(name, path, target) for f in others if hasattr(f, "find_spec"))
        found = next(filter(None, specs), None)
        file = found.origin if found and type(found.loader) is SourceFileLoader else None
        if source := self._sources.get(name):
            return spec(name, file if file and self._elsewhere else source.path, source.text)
        if file and _is_own_file(name, file):
            return spec(name, file)
        if found is None and any(other.startswith(f"{name}.") for other in self._sources):
            return ModuleSpec(name, None, is_package=True)
        return found

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)


def spec(name: str, path: str, text: bytes | None = None) -> Any:
    return importlib.util.spec_from_file_location(name, path, loader=Loader(name, path, text))


def attributes(module: Any) -> dict[str, Any]:
    """A module's globals, without waking one that loads lazily."""
    is_module = issubclass(type(module), ModuleType)
    return object.__getattribute__(module, "__dict__") if is_module else {}


def is_own(name: str) -> bool:
    """Whether an imported module is Python source that is not installed."""
    found = attributes(sys.modules.get(name))
    if found.get("__name__") != name:
        return False
    file = found.get("__file__")
    return isinstance(found.get("__loader__"), Loader) or (
        isinstance(file, str) and _is_own_file(name, file)
    )


def source(name: str) -> Source | None:
    """The text of an own module: as it was imported if that is known, or else as it is now."""
    if name not in sys.modules:
        coming = Finder({}).find_spec(name) if name.isidentifier() else None
        loader = coming and coming.loader
        return Source(loader.path, loader.text) if isinstance(loader, Loader) else None
    found = attributes(sys.modules[name])
    if isinstance(loader := found.get("__loader__"), Loader):
        return Source(loader.path, loader.text)
    try:
        with open(found["__file__"], "rb") as file:
            return Source(os.path.abspath(found["__file__"]), file.read())
    except OSError:
        return None


@functools.cache
def _is_own_file(name: str, file: str) -> bool:
    if name.partition(".")[0] in ("__main__", "__mp_main__", "jaxocba") or not file.endswith(".py"):
        return False
    paths = os.path.abspath(file), os.path.realpath(file)
    return not any(
        path.startswith(_libraries()) or {"site-packages", "dist-packages"} & {*path.split(os.sep)}
        for path in paths
    )


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders.append(site.getusersitepackages())
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)
