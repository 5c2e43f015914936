"""One call of a user's function, as it runs in this process or in a worker."""

import traceback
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


def call(function: Function, seed: int, scenario: Any, decision: Any) -> Any:
    """One output."""
    try:
        return function(np.random.default_rng(seed), scenario, decision)
    except (Exception, SystemExit) as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        raise ModelError("".join(traceback.format_exception(type(error), error, frames))) from error
