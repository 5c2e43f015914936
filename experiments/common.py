"""What the experiments share: where files go, and how a long run survives an interruption."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "figures"
RUNS = ROOT / "runs"

Arrays = dict[str, Any]


def fingerprint(*settings: Any) -> str:
    """A digest of some settings, the library's source and JAX's version and precision."""
    leaves = jax.tree.leaves(settings)
    digest = hashlib.sha256(f"{jax.__version__} {jax.config.values['jax_enable_x64']}".encode())
    for source in sorted((ROOT / "jaxocba").rglob("*.py")):
        digest.update(source.read_bytes())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]


def checkpoint(path: Path, compute: Callable[[], Arrays]) -> Arrays:
    """The arrays stored at `path`. If there are none yet, compute and store them."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        arrays, partial = compute(), path.with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez_compressed(file, **arrays)
        partial.replace(path)
    with np.load(path) as stored:
        return dict(stored)
