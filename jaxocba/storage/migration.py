"""Run directories in formats 1 and 2, which held one question and only digests of its tables."""

from typing import Any

import jax

from jaxocba.core.problem import Problem
from jaxocba.storage.catalogue import Row, rows_of
from jaxocba.storage.identity import Identity, digest


def manifest(old: dict[str, Any], now: Identity, unverified: list[str]) -> dict[str, Any]:
    """In the newest format. The `unverified` settings are taken to be what they are `now`."""
    old = old | {name: (now.origin | now.question)[name] for name in unverified}
    old["sampler"] = old["scenarios"] if old["shape"][0] is None else None
    asked = {"settings": {name: old.get(name) for name in now.question}, "batch": old["batch"]}
    origin = {name: old.get(name) for name in now.origin}
    return origin | {"questions": [asked | {"start": 0, "format": old["format"]}]}


def catalogues(settings: dict[str, Any], problem: Problem, place: str) -> dict[str, list[Row]]:
    """The rows of the stored question, which must be the first ones of the problem's tables."""
    found = {}
    for name, size in zip(("scenarios", "decisions"), settings["shape"], strict=True):
        if size is not None:
            table = jax.tree.map(lambda x, size=size: x[:size], getattr(problem, name))
            if digest(table) != settings[name]:
                raise ValueError(
                    f"{place} holds a different run (the {name} differ). An earlier release wrote "
                    "it, and kept only a digest of them: run it once with the original tables, "
                    "and then they may change in any way"
                )
            found[name] = rows_of(table)
    return found
