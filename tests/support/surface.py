"""A description of everything public, to compare with that of a release."""

import argparse
import dataclasses
import importlib
import inspect
import json
from pathlib import Path
from unittest import mock

from jaxocba import cli

MODULES = "jaxocba", "jaxocba.problems", "jaxocba.learning", "jaxocba.plots", "jaxocba.report"
MODULES += ("jaxocba.policies", "jaxocba.reference")


def released(commit):
    """What `describe` gave at a release, with its experiments and the keys of its JSON."""
    return json.loads((Path(__file__).parents[1] / f"data/surface-{commit}.json").read_text())


def parameters(function):
    """By name: the position if it may be given by that, and the default."""
    described = {}
    for place, (name, p) in enumerate(inspect.signature(function).parameters.items()):
        simple = isinstance(p.default, str | int | float | tuple | None)
        default = "required" if p.default is p.empty else repr(p.default) if simple else "an object"
        if not name.startswith("_") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            described[name] = [None if p.kind == p.KEYWORD_ONLY else place, default]
    return described


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [*fields, *getattr(kind, "_fields", ()), *vars(kind), *getattr(kind, "__members__", ())]
    methods = {k: v for k, v in vars(kind).items() if inspect.isfunction(v)}
    return {
        name: parameters(methods[name]) if name in methods else {}
        for name in names
        if not name.startswith(("_", "tree_")) or (name == "__init__" and not is_protocol(kind))
    }


def is_protocol(kind):
    return getattr(kind, "_is_protocol", False)


def flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, _: 1 / parser):
        try:
            cli.main([])
        except TypeError as error:
            parser = error.__traceback__.tb_next.tb_frame.f_locals["parser"]
    commands = parser._subparsers._group_actions[0].choices
    return {
        name: {
            flag: [repr(action.default), action.nargs]
            for action in command._actions
            for flag in action.option_strings
        }
        for name, command in commands.items()
    }


def describe():
    described = {"flags": flags(), "jaxocba.cli.main": parameters(cli.main)}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            read = members if inspect.isclass(thing) else parameters if callable(thing) else None
            described[f"{module.__name__}.{name}"] = read(thing) if read else {}
    return described
