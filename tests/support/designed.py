"""Problems with designs, whose true means are known. All but `capacity` are held out.

`plateau` was made to show a failure.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxocba as jo
from jaxocba.problems._hospital import BEDS, USUAL
from jaxocba.problems._ward import Ward


class Case(NamedTuple):
    """A problem, the arguments of `select`, and each design's true measure."""

    problem: jo.Problem
    options: dict[str, Any]
    truth: np.ndarray

    def loss(self, values):
        """[..., designs] what the right design minimises. It is infinite beyond the limit."""
        cost = np.asarray(self.options["cost"], float)
        if "at_most" in self.options:
            return np.where(values <= self.options["at_most"] + 1e-7, cost, np.inf)
        if "at_least" in self.options:
            return np.where(values >= self.options["at_least"] - 1e-7, cost, np.inf)
        return cost + (values if self.problem.best == "min" else -values)

    @property
    def right(self):
        return int(self.loss(self.truth).argmin())


def table(mean, designs, scenarios, decisions):
    """[designs, n, k] a function of one row of each."""
    each = jax.vmap(jax.vmap(jax.vmap(mean, (None, None, 0)), (None, 0, None)), (0, None, None))
    return jax.tree.map(lambda x: np.asarray(x, float), each(designs, scenarios, decisions))


def queue_cost(capacity, scenario, overtime):
    """The mean number in an M/M/1/20 queue, and what the overtime costs."""
    load = scenario[0] / (scenario[1] * (capacity + overtime))
    chances = jax.nn.softmax(jnp.arange(21) * jnp.log(load))
    return chances @ jnp.arange(21.0) + 0.8 * overtime


def _queue(key, *row):
    return queue_cost(*row) * jax.random.gamma(key, 10.0) / 10


def capacity():
    """A queue with 12 capacities, 200 scenarios and 5 amounts of overtime."""
    rng = np.random.default_rng(0)
    scenarios = np.column_stack([rng.lognormal(np.log(8), 0.2, 200), rng.uniform(0.85, 1.15, 200)])
    designs, decisions = np.arange(6.0, 18), np.arange(5.0)
    truth = (table(queue_cost, designs, scenarios, decisions).min(axis=2) > 5).mean(axis=1)
    problem = jo.Problem(_queue, scenarios, decisions, 5.0, "min", designs=designs)
    return Case(problem, {"cost": designs, "at_most": 0.05}, truth)


def _rows(ranges, count):
    return np.column_stack(list(jo.from_ranges(ranges, count).values()))


_UNIT_COSTS, _MODES = np.array([40.0, 45, 32, 55]), np.array([1, 0.6, 0.1])


def lands_cost(capacities, demands, places, unit_costs=_UNIT_COSTS):
    """The cost of serving the three modes, when each plant has its place in the order of use."""
    before = (places < places[:, None]) @ capacities
    used = jnp.clip(jnp.cumsum(demands)[:, None] - before, 0, capacities)
    return -np.diff(_MODES, append=0) @ used @ unit_costs


def _lands(key, *row):
    return lands_cost(*row, _UNIT_COSTS * jax.random.gamma(key, 100.0, (4,)) / 100)


def lands():
    """LandS (Louveaux and Smeers, 1988), by its mean cost. Design 0 is the published optimum.

    The rest is ours: unit costs with 10% of noise, the 24 orders of the plants as the decisions,
    and as rivals seven designs drawn from those in whole numbers.
    """
    prices = np.array([10, 7, 16, 6])
    grid = [x for x in itertools.product(range(13), repeat=4) if sum(x) == 12 and prices @ x <= 120]
    designs = np.vstack([[0.84, 3.4, 1.88, 5.88], np.random.default_rng(0).choice(grid, 7, False)])
    scenarios = _rows({x: list(0.04 * np.arange(100)) for x in "abc"}, 64)
    decisions = np.array(list(itertools.permutations(range(4))), float)
    truth = table(lands_cost, designs, scenarios, decisions).min(axis=2).mean(axis=1)
    problem = jo.Problem(_lands, scenarios, decisions, best="min", designs=designs)
    return Case(problem, {"cost": designs @ prices, "measure": jo.Mean()}, truth)


def _shop_loss(space, scenario, share, shortage, demand):
    """A newsvendor's loss, who fills a `share` of the space at 4 a unit and sells at a price."""
    return 4 * share * space + scenario[1] * shortage - (scenario[1] - 3) * demand


def _mean_shop_loss(space, scenario, share):
    sd = 0.25 * scenario[0]
    z = (share * space - scenario[0]) / sd
    return _shop_loss(space, scenario, share, sd * (norm.pdf(z) - z * norm.sf(z)), scenario[0])


def _shop(key, space, scenario, share):
    demand = scenario[0] * (1 + 0.25 * jax.random.normal(key))
    return _shop_loss(space, scenario, share, jnp.maximum(demand - share * space, 0), demand)


def warehouse():
    """The size of a store with the least rent plus CVaR at 90% of a newsvendor's loss."""
    designs, decisions = np.arange(40.0, 200, 20), np.linspace(0.4, 1, 5)
    scenarios = _rows({"demand": (50, 150), "price": (7, 13)}, 100)
    best = table(_mean_shop_loss, designs, scenarios, decisions).min(axis=2)
    problem = jo.Problem(_shop, scenarios, decisions, best="min", designs=designs)
    truth = np.sort(best)[:, -10:].mean(axis=1)
    return Case(problem, {"cost": 0.5 * designs, "measure": jo.CVaR(0.9)}, truth)


def _mean_damage(design, scenario, barrier):
    (height, pumps), (sea, surge, value) = design, scenario
    overflow = surge * jnp.exp(-(height + barrier - sea) / surge)
    return 100 * value * overflow / (1 + 0.5 * pumps) + 6 * barrier


def _damage(key, design, scenario, barrier):
    (height, pumps), (sea, surge, value) = design, scenario
    levels = sea + surge * jax.random.exponential(key, (100,))
    return value * jnp.maximum(levels - height - barrier, 0).sum() / (1 + 0.5 * pumps) + 6 * barrier


def dike():
    """The cheapest height and pumps that keep the VaR at 90% of a century's flood cost to 10."""
    designs = np.array(list(itertools.product([1.0, 1.5, 2, 2.5, 3], [0.0, 2])))
    scenarios = _rows({"sea": (0, 0.8), "surge": (0.3, 0.7), "value": (1, 3)}, 100)
    decisions = np.array([0, 0.3, 0.6, 0.9])
    best = table(_mean_damage, designs, scenarios, decisions).min(axis=2)
    problem = jo.Problem(_damage, scenarios, decisions, best="min", designs=designs)
    options = {"cost": designs @ [10, 3], "measure": jo.VaR(0.9), "at_most": 10.0}
    return Case(problem, options, np.sort(best)[:, 89])


def _call_means(speed, scenario, agents):
    """The cost, and Erlang's loss formula for the share of calls that find every agent busy."""
    calls, wage = scenario
    busy = jnp.arange(17.0)
    terms = jnp.where(busy <= agents, busy * jnp.log(calls / speed) - gammaln(busy + 1), -jnp.inf)
    lost = jax.nn.softmax(terms) @ (busy == agents)
    return {"cost": wage * agents + 2 * calls, "lost": lost}


def _calls(key, *row):
    means, (first, second) = _call_means(*row), jax.random.split(key)
    return {
        "cost": means["cost"] * jax.random.gamma(first, 100.0) / 100,
        "lost": (jax.random.uniform(second, (100,)) < means["lost"]).mean(),
    }


def call_centre():
    """The slowest system with a risk of 10% that losing at most 10% of calls costs over 150."""
    designs, decisions = np.linspace(0.7, 1.4, 8), np.arange(6.0, 17, 2)
    scenarios = _rows({"calls": (4, 10), "wage": (8, 14)}, 100)
    means = table(_call_means, designs, scenarios, decisions)
    best = np.where(means["lost"] <= 0.1, means["cost"], np.inf).min(axis=2)
    limits = {"lost": (None, 0.1)}
    problem = jo.Problem(_calls, scenarios, decisions, 150.0, "min", designs=designs, limits=limits)
    return Case(problem, {"cost": 100 * designs, "at_most": 0.1}, (best > 150).mean(axis=1))


def _bakery_profit(capacity, demand, staff):
    return 5 * jnp.minimum(demand, capacity + 4 * staff) - 9 * staff


def _bakery(key, *row):
    return _bakery_profit(*row) + 8 * jax.random.normal(key)


def plateau():
    """A bakery whose right capacity caps the profit at 161 in most scenarios, and needs 160."""
    designs, decisions = np.array([20.0, 30, 36, 60]), np.arange(2.0)
    scenarios = _rows({"demand": (20, 65)}, 32)[:, 0]
    truth = (table(_bakery_profit, designs, scenarios, decisions).max(axis=2) > 160).mean(axis=1)
    problem = jo.Problem(_bakery, scenarios, decisions, 160.0, "max", designs=designs)
    return Case(problem, {"cost": designs, "at_least": 0.65}, truth)


def _ward(key, extra, scenario, added):
    beds = jnp.array(BEDS) + jnp.append(added, extra - added.sum())
    return Ward(USUAL, most_beds=tuple(x + 8 for x in BEDS))(key, scenario, beds)


def hospital():
    """The paper's hospital with 0 to 8 extra beds. Its truth takes long runs, and is left out.

    A decision is how many go to the ICU and to the CCU, and the rest go to intermediate care.
    """
    paper, designs = jo.problems.hospital(), np.arange(9)
    decisions = np.array([x for x in itertools.product(designs, repeat=2) if sum(x) <= 8])
    feasible = decisions.sum(axis=1) <= designs[:, None, None]
    problem = jo.Problem(
        _ward, paper.scenarios, decisions, paper.threshold, "min", feasible, designs=designs
    )
    return Case(problem, {"cost": designs, "at_most": 0.05}, np.full(9, np.nan))


def one_design(problem, number):
    """The ordinary problem that is left once a design has been chosen."""
    design, decisions = problem.designs[number], problem.decisions
    if problem.feasible is not None:
        decisions = decisions[problem.feasible[number, 0]]
    simulate = jax.tree_util.Partial(_with_design, jax.tree_util.Partial(problem.simulate), design)
    return problem.replace(simulate=simulate, decisions=decisions, designs=None, feasible=None)


def _with_design(simulate, design, key, scenario, decision):
    return simulate(key, design, scenario, decision)
