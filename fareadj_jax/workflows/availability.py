"""The table of what is open now, and why."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.methods import MethodResult, next_sale_prices
from fareadj_jax.workflows.exploring import explored_fares, explored_seats
from fareadj_jax.workflows.optimize_tables import days, named

REASONS = ("open", "not_on_sale", "full", "buy_down", "bid_price", "booking_limit", "explore")


def availability(
    network: Network,
    solution: MethodResult,
    seats_now: Ints,
    moves: Ints | None,
    showing: Floats | None = None,
) -> pl.DataFrame:
    """Every class of every path. With `showing`, each path's chance of it, amounts become net."""
    products, classes = network.products, explored_fares(network, solution.transformed, moves).classes
    rows, place = _listed_rows(network)
    usual = np.append(seats_now, 0)[place]
    seats = np.append(explored_seats(network, solution, seats_now, moves), 0)[place]
    path, is_on_sale, value = products.path[rows], products.frame[rows] == 0, classes.value[rows]
    on_offer = solution.bids_met.seats_left if solution.bids_met else network.seats_left
    faults = [seats > 0, ~is_on_sale, network.over_legs(on_offer == 0).sum(1)[path] > 0, ~(value >= 0)]
    reason = np.select(faults, range(len(faults)), len(faults) + bool(solution.buckets))
    reason[(seats > 0) != (usual > 0)] = REASONS.index("explore")
    net = 1.0 if showing is None else showing[path]
    return pl.DataFrame(
        {
            "path": named(network.paths, path),
            "class": named(network.classes, products.fare_class[rows]),
            "seats": seats.astype(np.int64),
            "days_prior": days(network, np.zeros(len(rows), int)),
            "fare": products.fare[rows],
            "adjusted_fare": pl.Series(
                np.where(is_on_sale & np.isfinite(value), value, np.nan) * net, nan_to_null=True
            ),
            "bid_price": next_sale_prices(network, solution)[path] * net + 0.0,
            "reason": named(REASONS, reason),
            "adjusted_demand": classes.demand[rows] * is_on_sale,
        }
    )


def _listed_rows(network: Network) -> tuple[Ints, Ints]:
    """The rows of the current frame, and the first of each class that goes on sale later.

    Each comes with its place among the current frame's rows, which is -1 for the later ones.
    """
    products = network.products
    rows = np.flatnonzero(products.frame == 0)
    place = np.arange(len(rows))
    # Only a row that differs from the same place in the current frame can bring a new class.
    first = products.cell_start[:-1]
    back = np.repeat(
        (first - network.path_start[products.path[first]]).astype(np.int32), np.diff(products.cell_start)
    )
    twin = np.arange(len(back), dtype=np.int32) - back
    later = np.flatnonzero((products.frame[twin] > 0) | (products.fare_class[twin] != products.fare_class))
    if len(later):
        rows = np.append(rows, later)
        key = products.path[rows].astype(np.int64) * len(network.classes) + products.fare_class[rows]
        first = np.unique(key, return_index=True)[1]
        first = first[np.argsort(rows[first])]
        rows, place = rows[first], np.where(first < len(place), first, -1)
    return rows, place


def path_legs(network: Network) -> pl.DataFrame:
    """Each pair of a path and a leg whose seats it takes."""
    path, position = np.nonzero(network.path_legs >= 0)
    leg = network.path_legs[path, position]
    return pl.DataFrame({"path": named(network.paths, path), "leg": named(network.legs, leg)})
