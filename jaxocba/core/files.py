"""Writing files safely, and reading only the formats that we know."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO


def write_whole(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """Make or replace a file, whole or not at all."""
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        fill(file)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def require_format(path: str | os.PathLike[str], found: Any, newest: int) -> None:
    """Refuse a file whose format version this release cannot read."""
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format {found}, and this jaxocba reads up to {newest}: upgrade it"
        )
