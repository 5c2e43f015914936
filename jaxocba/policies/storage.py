"""A policy's parameters as a JSON file."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxocba._xla.leaves import Leaf, leaves_of
from jaxocba.core.files import require_format, write_bytes
from jaxocba.core.problem import PyTree
from jaxocba.policies.parametric import Parametric

FORMAT = 1


def save(policy: PyTree, path: str | os.PathLike[str]) -> None:
    """Write a policy's parameters to a JSON file, from which `load` reads them.

    The file holds the name of the policy's class, and the name, type and values of each leaf. It
    holds no code. It is replaced whole or not at all.

    Args:
        policy: a pytree whose leaves are numbers or arrays, such as a `Parametric`. Functions
            and JAX keys among them, as in a neural network, are left out.
        path: the file to write.

    Raises:
        ValueError: if a leaf is not numeric, or not finite.
        OSError: if the file cannot be written.
    """
    arrays = {name: np.asarray(leaf.value) for name, leaf in _named_leaves(policy).items()}
    if not all(x.dtype.kind in "biuf" and np.isfinite(x).all() for x in arrays.values()):
        raise ValueError("only finite numbers can be saved, and this policy holds something else")
    parameters = {name: {"dtype": str(x.dtype), "values": x.tolist()} for name, x in arrays.items()}
    content = {"format": FORMAT, "policy": type(policy).__name__, "parameters": parameters}
    write_bytes(Path(path), json.dumps(content, indent=1).encode() + b"\n")


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read a policy that `save` wrote.

    The file holds only numbers, so the policy's class and structure come from `like`.

    Args:
        path: the file to read.
        like: a policy of the same class, whose leaves have the same names and shapes. Their values
            are ignored. The default is `Parametric()`.

    Returns:
        A policy like `like`, with the saved values as NumPy arrays. The Python numbers in an
        Equinox module stay Python numbers.

    Raises:
        ValueError: if the file is damaged, has a later format, or does not match `like`.
    """
    if like is None:
        like = Parametric()
    try:
        content = json.loads(Path(path).read_bytes())
        version = content["format"]
        if version == FORMAT:
            kind, stored = content["policy"], content["parameters"]
            arrays = {name: np.array(x["values"], x["dtype"]) for name, x in stored.items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged, or is not a saved policy") from None
    require_format(path, version, FORMAT)
    found = {name: x.shape for name, x in arrays.items()}
    wanted = {name: np.shape(x.value) for name, x in _named_leaves(like).items()}
    if found != wanted:
        raise ValueError(f"{path} holds a {kind} with {found}, but `like` has {wanted}")

    def loaded(name: str, leaf: Leaf) -> Any:
        if name not in arrays:
            return leaf.value
        return arrays[name] if leaf.is_dynamic else arrays[name].item()

    return jax.tree.unflatten(
        jax.tree.structure(like), [loaded(*pair) for pair in _with_names(like)]
    )


def _with_names(policy: PyTree) -> list[tuple[str, Leaf]]:
    paths = [path for path, _ in jax.tree.leaves_with_path(policy)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    return list(zip(names, leaves_of(policy), strict=True))


def _named_leaves(policy: PyTree) -> dict[str, Leaf]:
    """The leaves that a file holds."""

    def is_key(leaf: Leaf) -> bool:
        return leaf.is_array and jax.dtypes.issubdtype(leaf.value.dtype, jax.dtypes.prng_key)

    return {name: x for name, x in _with_names(policy) if not (callable(x.value) or is_key(x))}
