"""A Dask cluster, named on the command line."""

import contextlib
import importlib.util
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def executor(address: str | None) -> Iterator[Any]:
    """The executor of the scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    if importlib.util.find_spec("distributed") is None:
        raise ValueError('--scheduler needs Dask: pip install ".[dask]" in a clone of jaxocba')
    from distributed import Client

    with Client(address) as client:
        yield client.get_executor(pure=False)
