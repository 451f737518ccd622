"""The deterministic network LP on transformed demand, whose duals are the displacement costs.

    maximise sum(value * sales)  with  0 <= sales <= demand  and each leg's sales <= its seats

A large network has millions of columns, but at the optimum only those near a path's price matter. So
runs of a path's columns enter as one pooled column, and a run is split when the price falls inside it.
Once none is, the duals satisfy complementary slackness for the full LP: the answer is exact.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.grouping import maxima, namespace
from fareadj_jax.frontier.transformed import Increments
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.runtime.threads import in_threads

FIRST_RUNS = 3
# HiGHS's tolerances are absolute, so values are scaled to this mean whatever the currency.
MEAN_VALUE = 100.0
TIE = 1e-9
DUAL_ERROR = 1e-7  # the most by which a price may miss the marginal value, as a share of it


class LpSolution(NamedTuple):
    displacement_cost: Any  # for each leg
    surplus: Any  # for each path: sum(demand * max(0, value - its legs' costs))
    revenue: Any
    sales: Any  # for each path on a leg that connects
    converged: Any = True
    fixed_price: Any = None  # for each leg, where its cost would not serve as a bid price

    @classmethod
    def at(cls, network: Inventory, cost: Any, sales: Any, surplus: Any, best_margin: Any) -> "LpSolution":
        """From the costs, and each path's `margins` over them. At any costs, the revenue is a bound."""
        xp, is_leg = namespace(cost), network.path_legs >= 0
        # Any price that sells nothing is a full leg's dual. This is the lowest that needs no other full leg.
        asked = (network.over_legs(network.seats_left == 0) * best_margin[:, None])[is_leg]
        closing = maxima(network.path_legs[is_leg], asked, len(cost))
        cost = xp.where(closing > cost, closing, cost)
        surplus = xp.where(network.full_legs_of_paths() > 0, 0, surplus)
        return cls(cost, surplus, (cost * network.seats_left).sum() + surplus.sum(), sales)


class Ranked(NamedTuple):
    """Each route's products by falling value. A route is a path, or all the local paths of a leg."""

    start: Ints
    value: Floats
    demand: Floats


def solve_lp(network: Inventory, increments: Increments) -> LpSolution:
    sellable = network.full_legs_of_paths() == 0
    shared = _connecting_legs(network)
    in_lp = sellable & shared[network.path_legs[:, 0]]
    cost, sales = np.zeros(len(network.legs)), np.zeros(len(in_lp))
    _price_lone_legs(network, increments, np.flatnonzero(sellable & ~in_lp), cost)
    if in_lp.any():
        paths = np.flatnonzero(in_lp)
        ranked = _ranked(increments, paths, np.arange(len(paths) + 1))
        if len(ranked.value):
            duals, sales[paths] = _simplex(ranked, network.path_legs[paths], network.seats_left)
            cost[shared] = duals[shared]
    return LpSolution.at(network, cost, sales, *margins(increments, network.over_legs(cost).sum(1)))


def accepted_demand(network: Inventory, increments: Increments, lp: LpSolution) -> Floats:
    """The LP's sales of each increment. Those worth just their price share what the dearer ones leave."""
    path, first_leg = ragged.owners(increments.path_start), network.path_legs[:, 0]
    # A path of the simplex has its own sales to fill, and the paths of a lone leg share its seats.
    group = np.where(
        _connecting_legs(network)[first_leg], np.arange(len(first_leg)), len(first_leg) + first_leg
    )
    group, room = group[path], np.append(lp.sales, network.seats_left)
    price = network.over_legs(lp.displacement_cost).sum(1)[path]
    demand = increments.demand * ((increments.value > 0) & (network.full_legs_of_paths() == 0)[path])
    firm = demand * (increments.value > price * (1 + DUAL_ERROR))
    marginal = demand * (increments.value >= price * (1 - DUAL_ERROR)) - firm
    left, wanted = room - np.bincount(group, firm, len(room)), np.bincount(group, marginal, len(room))
    return np.asarray(firm + marginal * np.clip(left / np.where(wanted > 0, wanted, 1), 0, 1)[group])


def _connecting_legs(network: Inventory) -> Flags:
    """Those that a connection with seats on all its legs uses."""
    connects = (network.full_legs_of_paths() == 0) & ((network.path_legs >= 0).sum(1) > 1)
    return network.onto_legs(connects.astype(float)) > 0


def _ranked(increments: Increments, paths: Ints, route_start: Ints) -> Ranked:
    first, counts = increments.path_start[paths], np.diff(increments.path_start)[paths]
    item_start = ragged.starts(counts)[route_start]

    def rank(routes: slice) -> tuple[Ints, Floats, Floats]:
        members = slice(route_start[routes.start], route_start[routes.stop])
        index = ragged.spans(first[members], counts[members])
        kept = np.flatnonzero((increments.value[index] > 0) & (increments.demand[index] > 0))
        start = np.searchsorted(kept, item_start[routes.start : routes.stop + 1] - item_start[routes.start])
        index = index[kept]
        index = index[ragged.order_within(start, -increments.value[index])]
        return np.diff(start), increments.value[index], increments.demand[index]

    parts = list(in_threads("Ranking products", rank, ragged.slices(np.diff(item_start))))
    sizes, value, demand = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Ranked(ragged.starts(sizes), value, demand)


def _price_lone_legs(network: Inventory, increments: Increments, paths: Ints, cost: Floats) -> None:
    """A leg with no connections needs no solver: its dual is the value of its last seat."""
    if not len(paths):
        return
    paths = paths[np.argsort(network.path_legs[paths, 0], kind="stable")]
    route_start = ragged.run_starts(network.path_legs[paths, 0])
    legs = network.path_legs[paths[route_start[:-1]], 0]
    start, value, demand = _ranked(increments, paths, route_start)
    total = np.concatenate([[0], np.cumsum(demand)])
    # The margin absorbs the rounding of the long sum when demand fills the leg exactly.
    last = np.searchsorted(total, total[start[:-1]] + network.seats_left[legs] - 1e-6) - 1
    fills = last < start[1:]
    cost[legs[fills]] = value[last[fills]]


def _simplex(ranked: Ranked, path_legs: Ints, seats: Ints) -> tuple[Floats, Floats]:
    """Each leg's dual, and each route's sales."""
    scale = MEAN_VALUE * ranked.demand.sum() / (ranked.value @ ranked.demand)
    value = ranked.value * scale
    revenue = value * ranked.demand
    counts = np.diff(ranked.start)
    cuts = ranked.start[:-1, None] + counts[:, None] * np.arange(FIRST_RUNS) // FIRST_RUNS
    begin = np.unique(cuts[counts > 0])
    column = np.arange(len(begin), dtype=np.int32)

    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")  # it takes longer than it saves
    none = np.zeros(0, np.int32)
    highs.addRows(len(seats), np.full(len(seats), -np.inf), seats.astype(float), 0, none, none, np.zeros(0))
    fresh, changed = column, none
    while len(fresh):
        demand = np.add.reduceat(ranked.demand, begin)
        loss = -np.add.reduceat(revenue, begin) / demand
        _add_columns(highs, loss[fresh], demand[fresh], path_legs[_route_of(ranked, begin[fresh])])
        highs.changeColsCost(len(changed), column[changed], loss[changed])
        highs.changeColsBounds(len(changed), column[changed], np.zeros(len(changed)), demand[changed])
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS could not solve the network LP: {highs.getModelStatus()}")
        cost = np.maximum(-np.asarray(highs.getSolution().row_dual), 0)

        price = np.append(cost, 0)[path_legs].sum(1)
        cut = ranked.start[:-1] + ragged.count_above(ranked.start, value, price)
        inside = (cut > ranked.start[:-1]) & (cut < ranked.start[1:])
        cut, price = cut[inside], price[inside]
        run = np.searchsorted(begin, cut, side="right") - 1
        end = np.append(begin, len(value))[run + 1]
        splits = (begin[run] < cut) & (value[begin[run]] - value[end - 1] > TIE * price)
        cut, run = cut[splits], run[splits]
        column = np.insert(column, run + 1, len(column) + np.arange(len(cut)))
        begin = np.insert(begin, run + 1, cut)
        fresh = np.searchsorted(begin, cut).astype(np.int32)
        changed = fresh - 1
    sales = np.asarray(highs.getSolution().col_value)[column]
    return cost / scale, np.bincount(_route_of(ranked, begin), np.maximum(sales, 0), len(counts))  # type: ignore[return-value]


def _route_of(ranked: Ranked, item: Ints) -> Ints:
    return np.searchsorted(ranked.start, item, side="right") - 1


def _add_columns(highs: highspy.Highs, loss: Floats, demand: Floats, legs: Ints) -> None:
    rows = legs[legs >= 0].astype(np.int32)
    start = ragged.starts((legs >= 0).sum(1))[:-1].astype(np.int32)
    highs.addCols(len(loss), loss, np.zeros(len(loss)), demand, len(rows), start, rows, np.ones(len(rows)))


def margins(increments: Increments, price: Floats) -> tuple[Floats, Floats]:
    """Each path's surplus over its price, and the largest margin that it has demand for."""

    def measure(paths: slice) -> tuple[Floats, Floats]:
        start = increments.path_start[paths.start : paths.stop + 1]
        items = slice(start[0], start[-1])
        demand = increments.demand[items]
        margin = np.maximum(increments.value[items] - np.repeat(price[paths], np.diff(start)), 0) * (
            demand > 0
        )
        start = start - start[0]
        return ragged.reduce_groups(np.add, margin * demand, start), ragged.reduce_groups(
            np.maximum, margin, start
        )

    parts = list(in_threads("Pricing paths", measure, ragged.slices(np.diff(increments.path_start))))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
