"""Telling from a column's name which outcome and which option it holds."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

COSTS, EFFECTS, NET_BENEFITS = "costs", "effects", "net_benefits"
_WORDS = {
    COSTS: "costs?",
    EFFECTS: "effectiveness|effects?|eff|qalys?|qales?",
    NET_BENEFITS: "net[ _.]?benefits?|nmb|nb",
}
_LETTERS = {"c": COSTS, "e": EFFECTS}  # as in BCEA's c.1 and e.1
_BREAK = r"(?:[\W_]+|(?=\d)|(?<=[a-z])(?=[A-Z]))"
_INCREMENT = re.compile(r"(?i)(inc|incr|incremental|diff|delta)")


class Heading(NamedTuple):
    """A name's parts. For "Cost_A" they are "costs", "A", and the pattern "cost_*"."""

    outcome: str
    option: str
    pattern: str


def heading(name: str) -> Heading | None:
    """The outcome that begins or ends a name, and the option, which may be empty."""
    for layout in (r"({word})(?:$|{gap}(?P<option>.+))", r"(?P<option>.+?){gap}({word})"):
        for outcome, words in _WORDS.items():
            word = rf"\.?(?i:(?:total[ _.]?)?(?:{words}))"
            if found := re.fullmatch(layout.format(word=word, gap=_BREAK), name):
                option = found["option"] or ""
                start, end = found.span("option") if option else (0, 0)
                return Heading(outcome, option, f"{name[:start]}*{name[end:]}".lower())
    if found := re.fullmatch(r"([ce])(?:[_.]|(?=\d))(.+)", name):
        return Heading(_LETTERS[found[1]], found[2], f"{name[: found.start(2)]}*")
    return None


def is_increment(name: str) -> bool:
    """Whether a name such as "inc_cost" is that of a difference between two options."""
    found = heading(name)
    return name.upper() in ("INB", "INMB") or bool(found and _INCREMENT.fullmatch(found.option))


def is_derived(name: str) -> bool:
    """Whether a name is that of a result, such as "inc_cost", "NMB_A" or "ICER"."""
    found = heading(name)
    is_benefit = found is not None and found.outcome == NET_BENEFITS and bool(found.option)
    return is_increment(name) or is_benefit or name.upper() in ("ICER", "NMB")


def pairs(names: Iterable[str]) -> list[dict[str, list[str]]]:
    """For each pattern of costs and each of effects, the columns of the options that have both."""
    patterns = _by_pattern(names)
    found = []
    for costs, effects in itertools.product(patterns[COSTS].values(), patterns[EFFECTS].values()):
        if both := [option for option in costs if option in effects]:
            found.append({COSTS: [costs[x] for x in both], EFFECTS: [effects[x] for x in both]})
    return found


def _by_pattern(names: Iterable[str]) -> dict[str, dict[str, dict[str, str]]]:
    """The names, by outcome, pattern and option."""
    found: dict[str, dict[str, dict[str, str]]] = {x: defaultdict(dict) for x in _WORDS}
    for name in names:
        if (parts := heading(name)) and parts.option:
            found[parts.outcome][parts.pattern][simplified(parts.option)] = name
    return found


def _readings(names: list[str], least_options: int) -> list[dict[str, list[str]]]:
    """Each way to take some of the names as costs and effects, or failing that as net benefits."""
    benefits = [list(x.values()) for x in _by_pattern(names)[NET_BENEFITS].values()]
    if found := [x for x in pairs(names) if len(x[COSTS]) >= least_options]:
        return found
    return [{NET_BENEFITS: x} for x in benefits if len(x) >= least_options]


def in_one_table(names: Sequence[str], source: str) -> dict[str, list[str]]:
    """The columns of a wide table that hold costs and effects, or else net benefits.

    Inputs often have names like cost_drug. So at least two options must have both a cost and an
    effect, each named by one pattern. Failing that, columns such as inc_cost and inc_qaly serve.
    """
    increments = [name for name in names if is_increment(name)]
    readings = _readings([x for x in names if x not in increments], least_options=2)
    readings = readings or _readings(increments, least_options=1)
    if len(readings) == 1:
        return readings[0]
    choices = " or ".join(", ".join(next(iter(x.values()))) for x in readings)
    doubt = f"they could be {choices}" if readings else "none are named like cost_A and effect_A"
    raise ValueError(
        f"{source}: which columns are the options' outcomes is unclear, as {doubt}. Name them, or "
        "their files, as the costs and the effects, or as the net benefits"
    )


def simplified(name: str) -> str:
    """A name in one case, whose spaces and points may have been swapped by R's `make.names`."""
    return re.sub(r"[ _.]+", ".", name.casefold())


def options(names: Sequence[str]) -> list[str]:
    """The options in the names of one outcome's columns, such as A and B in cost_A and cost_B."""
    found = [heading(name) for name in names]
    if all(x and x.option for x in found) and len({x.pattern for x in found if x}) == 1:
        return [x.option for x in found if x]
    return list(names)


def matched(costs: Sequence[str], effects: Sequence[str]) -> list[int] | None:
    """For each column of costs, the column of effects for the same option, if the names tell."""
    for labels in (list, options, _without_common_ends):
        ours, theirs = (list(map(simplified, labels(x))) for x in (costs, effects))
        if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            return [theirs.index(x) for x in ours]
    return None


def _without_common_ends(names: Sequence[str]) -> list[str]:
    """The names without the start and the end that they share, as 1 and 2 for tc1 and tc2."""
    rest = list(names)
    while all(rest) and len({name[0] for name in rest}) == 1:
        rest = [name[1:] for name in rest]
    while all(rest) and len({name[-1] for name in rest}) == 1:
        rest = [name[:-1] for name in rest]
    return rest
