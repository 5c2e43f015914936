"""Decision models whose values of information are known."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import stats

from examples.side_effects import model as ades
from examples.side_effects import quality_of_life, side_effects

__all__ = ["ades", "quality_of_life", "side_effects"]

# The side-effect model of Ades, Lu and Claxton (Medical Decision Making, 2004). Its exact values
# are at its price of 75,000, by quadrature.
PRICE = 75_000
EVPI = 10_187
EVPPI = {"Pse": 6_298, "Qe": 2_097, "OR": 3_942, "Pc and OR": 5_917}
GROUPS = {"Pc and OR": ["Pc", "OR"]}
SIZES = 10, 30, 60, 100, 200, 1000
EVSI = {
    "side_effects": (3_660, 5_039, 5_584, 5_848, 6_063, 6_249),
    "quality_of_life": (939, 1_523, 1_770, 1_889, 1_988, 2_075),
}

Columns = dict[str, np.ndarray]


def normal_value(mean: float, deviation: float) -> float:
    """E max(g, 0) - max(E g, 0) for a normal g: the unit normal loss integral."""
    z = abs(mean) / deviation
    return float(deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z)))


# Three treatments, with 20 independent inputs. Each outcome is linear in each input by itself, so
# its expectation given some inputs is its value with the others at their means.
PATHWAY = {"event cost": stats.lognorm(1.0, scale=6000), "event loss": stats.gamma(4, scale=0.25)}
for _arm, (_cost, _response, _event) in enumerate([(1, 8, 6), (5, 11, 5), (9, 13, 4)]):
    PATHWAY |= {
        f"price {_arm}": stats.lognorm(0.3, scale=1000 * _cost),
        f"response {_arm}": stats.beta(_response, 20 - _response),
        f"gain {_arm}": stats.beta(6, 14),
        f"years {_arm}": stats.gamma(9, scale=0.5),
        f"event {_arm}": stats.beta(_event, 40 - _event),
        f"visits {_arm}": stats.poisson(4),
    }
PATHWAY_PRICE = 20_000
PATHWAY_GROUPS = {
    "a product of three": ["response 1", "gain 1", "years 1"],
    "a trial of eight": [
        f"{x} {j}" for x in ("response", "gain", "event", "visits") for j in (1, 2)
    ],
    "all twenty": list(PATHWAY),
}


def pathway_inputs(rng: np.random.Generator, rows: int) -> Columns:
    return {name: x.rvs(rows, random_state=rng) for name, x in PATHWAY.items()}


def pathway(x: Any) -> tuple[Columns, Columns]:
    """The costs and the effects."""
    costs, effects = {}, {}
    for j, name in enumerate(["usual care", "tablets", "surgery"]):
        event = x[f"event {j}"]
        costs[name] = x[f"price {j}"] + event * x["event cost"] + 150 * x[f"visits {j}"]
        effects[name] = (
            x[f"response {j}"] * x[f"gain {j}"] * x[f"years {j}"] - event * x["event loss"]
        )
    return costs, effects


def pathway_given(x: Columns, known: Collection[str]) -> np.ndarray:
    """[3, N] the expected net benefits."""
    rows = len(x["event cost"])
    means = {name: np.full(rows, PATHWAY[name].mean()) for name in x if name not in known}
    costs, effects = pathway(x | means)
    return np.array([PATHWAY_PRICE * effects[j] - costs[j] for j in costs])


# One incremental net benefit, of normal inputs. "proxy" has a correlation of 0.7 with "line".
SHAPES = "bowl", "step", "wave", "line", "proxy", "spread", "left", "right", "bend"
SHAPES_GROUPS = {
    "a bent interaction": ["bend", "right"],
    "a pure interaction": ["left", "right"],
    "line and proxy": ["line", "proxy"],
}


def shapes_inputs(rng: np.random.Generator, rows: int) -> Columns:
    x = dict(zip([*SHAPES, "noise"], rng.normal(size=(10, rows)), strict=True))
    return x | {"proxy": 0.7 * x["line"] + np.sqrt(0.51) * x["proxy"]}


def shapes_given(x: Columns, known: Collection[str]) -> np.ndarray:
    """[2, N] the expected net benefits."""
    terms = {
        ("bowl",): (x["bowl"] ** 2 - 1) / 2,
        ("step",): -2 * ((x["step"] > 1) - stats.norm.sf(1)),
        ("wave",): np.sin(3 * x["wave"]),
        ("line",): x["line"],
        ("left", "right"): x["left"] * x["right"],
        ("bend", "right"): (np.abs(x["bend"]) - np.sqrt(2 / np.pi)) * x["right"],
        ("spread", "noise"): np.exp(x["spread"] / 2) * x["noise"],
    }
    gain = 0.2 + sum((y for needs, y in terms.items() if set(needs) <= set(known)), 0 * x["line"])
    if "proxy" in known and "line" not in known:
        gain = gain + 0.7 * x["proxy"]
    return np.array([0 * gain, gain])


def value(benefits: np.ndarray) -> float:
    """The value of information, from draws [k, N] of the exact expected net benefits."""
    return float(benefits.max(axis=0).mean() - benefits.mean(axis=1).max())
