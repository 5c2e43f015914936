"""The surrogate's settings."""

import dataclasses
import numbers
from typing import Any

import jax

from jaxocba.core.checks import whole_number
from jaxocba.policies import SURROGATE
from jaxocba.policies.base import JointPolicy

# Directories store this. It is raised when the model changes, since runs then choose other samples.
MODEL_VERSION = 2
# The sampler gives this many draws of the means for each of its draws of the hyperparameters.
DRAWS_PER_STATE = 4
_MOST_INDUCING, _MOST_DRAWS = 1024, 2**14
_RANGES: dict[str, tuple[float, float]] = {
    "length_scale": (1e-3, 1e3),
    "decision_length_scale": (1e-3, 1e3),
    "effect_scale": (1e-6, 1e3),
    "noise_amplitude": (1e-6, 1e3),
    "noise_dof": (1, 1e9),
    "indifference": (0, 1e30),
    "check_level": (0, 1),
    "exploration": (0, 1),
    "stage_ratio": (1.1, 1e3),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Surrogate(JointPolicy):
    """A policy that fits one Gaussian process to all scenarios and decisions.

    Pass it as `policy=`. The name "surrogate" stands for the defaults. docs/surrogate.md states the
    model, and docs/validation.md has what each default buys. A change of any field compiles anew.

    Attributes:
        inducing: the number of inducing points, which is the rank of the Gaussian process. More
            follow a more intricate surface, and the time grows as their square.
        length_scale: the prior median of a scenario feature's length scale, in standard deviations
            of the feature, divided by the square root of the number of features.
        decision_length_scale: the same for the features of the decisions.
        effect_scale: the prior median of each random effect's standard deviation, as a share of the
            standard deviation of the sample means.
        noise_amplitude: the prior standard deviation of each term of the log noise variance. A
            larger one follows the noise more closely, but biases the means of skewed outputs.
        noise_dof: how many degrees of freedom the smoothed noise variance counts for, beside a
            cell's own sample variance. Fewer suit noise that the features do not predict, but bias
            the means of skewed outputs.
        indifference: the half-width of an indifference zone around the threshold, in the output's
            units. The interval for a probability then holds however the scenarios in the zone are
            counted. Set it if best means may equal the threshold exactly.
        detect_penalties: whether outputs such as -1e9, far below all others, are taken to rule a
            decision out, and are kept from setting the model's scales.
        check_level: the p-value below which the predictive check fails. At 0 it never does.
        chains: the number of Markov chains.
        draws: the posterior draws from each chain, a multiple of 8.
        warmup: the transitions that each chain makes before its first draw.
        exploration: the share of each stage that favours the cells with the fewest samples.
        stage_ratio: the factor by which each stage multiplies the samples used. With a tolerance
            its square root is used, so that the run stops soon after it can.

    >>> import jaxocba as jo
    >>> jo.Surrogate(indifference=0.01)
    Surrogate(indifference=0.01)
    """

    inducing: int = 96
    length_scale: float = 2.7
    decision_length_scale: float = 2.0
    effect_scale: float = 0.03
    noise_amplitude: float = 0.5
    noise_dof: float = 200.0
    indifference: float = 0.0
    detect_penalties: bool = True
    check_level: float = 0.001
    chains: int = 4
    draws: int = 64
    warmup: int = 3
    exploration: float = 0.1
    stage_ratio: float = 1.5

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {}
        for name, fewest in (("inducing", 4), ("chains", 2), ("draws", 16), ("warmup", 0)):
            checked[name] = whole_number(name, getattr(self, name), fewest)
        for name, (least, most) in _RANGES.items():
            checked[name] = _number(name, getattr(self, name), least, most)
        if not isinstance(self.detect_penalties, bool):
            raise TypeError(
                f"detect_penalties must be True or False, not {self.detect_penalties!r}"
            )
        vars(self).update(checked)
        for name, most in (("inducing", _MOST_INDUCING), ("warmup", _MOST_DRAWS)):
            if checked[name] > most:
                raise ValueError(f"{name} must be at most {most}, not {checked[name]}")
        if self.draws % (2 * DRAWS_PER_STATE):
            raise ValueError(f"draws must be a multiple of {2 * DRAWS_PER_STATE}, not {self.draws}")
        if (total := self.chains * self.draws) > _MOST_DRAWS:
            raise ValueError(f"chains * draws must be at most {_MOST_DRAWS:,}, not {total:,}")

    def __repr__(self) -> str:
        fields = ((x.name, getattr(self, x.name), x.default) for x in dataclasses.fields(self))
        changed = (f"{name}={value!r}" for name, value, default in fields if value != default)
        return f"Surrogate({', '.join(changed)})"


def settings_of(policy: Any) -> Surrogate | None:
    """The settings that a `policy=` stands for, or None if it is not the surrogate."""
    if policy is Surrogate:
        raise TypeError("policy must be an instance, such as Surrogate(), not the class")
    if isinstance(policy, str) and policy == SURROGATE:
        return Surrogate()
    return policy if isinstance(policy, Surrogate) else None


def _number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, not {value!r:.80}")
    if not least <= float(value) <= most:
        raise ValueError(f"{name} must be from {least:g} to {most:g}, not {value}")
    return float(value)
