"""A user's function, named on the command line."""

import functools
import importlib
import importlib.util
import sys
import traceback
import zlib
from pathlib import Path
from typing import Any


class Named:
    """A function given as FILE.py:NAME or MODULE:NAME, which each worker imports for itself."""

    def __init__(self, source: str, name: str) -> None:
        self._source = str(Path(source).resolve()) if source.endswith(".py") else source
        self._name, self.__qualname__ = name, f"{Path(source).name}:{name}"
        self._function = self._load()

    def __call__(self, *args: Any, **values: Any) -> Any:
        return self._function(*args, **values)

    def __reduce__(self) -> tuple[Any, ...]:
        return _imported, (self._source, self._name)

    def _load(self) -> Any:
        path, is_file = Path(self._source), self._source.endswith(".py")
        if is_file and not path.is_file():
            raise ValueError(f"there is no model file {path}")
        sys.path.insert(0, str(path.parent if is_file else Path.cwd()))
        try:
            if is_file:  # under a name of its own, since it may be called random.py or queue.py
                module = _module(path, path.read_bytes())
            else:
                module = importlib.import_module(self._source)
        except (Exception, SystemExit):
            raise ValueError(
                f"importing {self._source} failed:\n\n{traceback.format_exc()}"
            ) from None
        function = getattr(module, self._name, None)
        if not callable(function):
            raise ValueError(f"{self._source} has no function named {self._name!r}")
        return function


@functools.cache
def _module(path: Path, source: bytes) -> Any:
    """A file is imported once, although both a model and a sampler may come from it."""
    name = f"_jaxocba_model_{zlib.crc32(source):08x}"
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def _imported(source: str, name: str) -> Named:
    return Named(source, name)
