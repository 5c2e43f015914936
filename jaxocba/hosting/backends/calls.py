"""One call of a user's function, as it runs in this process or in a worker."""

import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxocba.core import designs
from jaxocba.core.columns import named_fields
from jaxocba.hosting.host import Function


class ModelError(Exception):
    """The user's function raised. The message is the traceback, which any executor can carry."""


class CommandLineModel:
    """A model that the command line loaded.

    The process is then jaxocba's own, so any program that starts in it is the model's.
    """

    def loaded(self) -> Function:
        """The user's own function, for a run that starts now."""
        raise NotImplementedError


def output_fields(output: Any) -> Mapping[Any, Any] | None:
    """The `named_fields` of an output, or the items of a pandas Series, or else None."""
    is_series = hasattr(output, "index") and hasattr(output, "items")
    fields = named_fields(output)
    return dict(output.items()) if fields is None and is_series else fields


def call(function: Function, seed: Any, scenario: Any, decision: Any) -> Any:
    """Call the model with a generator made from `seed`, or if it is vectorized, with the seeds."""
    try:
        source = seed if isinstance(seed, np.ndarray) else np.random.default_rng(seed)
        return function(source, *designs.arguments(scenario, decision))
    except (Exception, SystemExit) as error:
        # The traceback begins in the user's function, and leaves out this frame.
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        raise ModelError("".join(traceback.format_exception(type(error), error, frames))) from error
