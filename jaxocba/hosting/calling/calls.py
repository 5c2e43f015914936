"""One call of a user's function, as it runs in this process or in a worker."""

import dataclasses
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxocba.hosting.host import Function


class ModelError(Exception):
    """The user's function raised. Holds the traceback as text, which any executor can carry."""


class Commanded:
    """A model that the command loaded, so that the process is ours and not the user's."""

    def loaded(self) -> Function:
        """The user's own function, for a run that starts now."""
        raise NotImplementedError


def fields(output: Any) -> Mapping[Any, Any] | None:
    """The parts of an output by name, if it has named parts."""
    if isinstance(output, Mapping):
        return output
    if dataclasses.is_dataclass(output):
        return {field.name: getattr(output, field.name) for field in dataclasses.fields(output)}
    if hasattr(output, "_asdict"):
        return output._asdict()
    return dict(output.items()) if hasattr(output, "index") and hasattr(output, "items") else None


def call(function: Function, seed: Any, scenario: Any, decision: Any) -> Any:
    """One output, or one for each of an array of seeds."""
    try:
        source = seed if isinstance(seed, np.ndarray) else np.random.default_rng(seed)
        return function(source, scenario, decision)
    except (Exception, SystemExit) as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        raise ModelError("".join(traceback.format_exception(type(error), error, frames))) from error
