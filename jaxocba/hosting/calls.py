"""One call of a user's function, as it runs in this process or in a worker."""

import traceback
from typing import Any

import numpy as np

from jaxocba.hosting.host import Function


class ModelError(Exception):
    """The user's function raised. Holds the traceback as text, which any executor can carry."""


def call(function: Function, seed: int, scenario: Any, decision: Any) -> Any:
    """One output."""
    try:
        return function(np.random.default_rng(seed), scenario, decision)
    except (Exception, SystemExit) as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        raise ModelError("".join(traceback.format_exception(type(error), error, frames))) from error
