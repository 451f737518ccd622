"""`optimize` with cancellations or no-shows: solved for shows, and put back into bookings and net fares."""

from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.network import Network
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.shows import InShows, in_shows
from fareadj_jax.optimizers.dp.at_the_gate import at_the_gate
from fareadj_jax.optimizers.dp.engine import BidPrices
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.methods import MethodOptions, MethodResult, solve
from fareadj_jax.optimizers.overbooked import in_planned_shows
from fareadj_jax.workflows import optimize_tables
from fareadj_jax.workflows.availability import availability
from fareadj_jax.workflows.exploring import explored_fares
from fareadj_jax.workflows.outlook import outlook


def overbooked_tables(
    network: Network, at_face: Transformed, moves: Ints | None, settings: MethodOptions, seconds: Stopwatch
) -> tuple[dict[str, pl.DataFrame], MethodResult]:
    """The tables of controls in net amounts, and the solution in shows."""
    with seconds.timing("transform"):
        shows = in_shows(network, all_frames=settings.all_frames)
        starts, sliced = shows.at_starts, shows.sliced
        is_face = starts.products.worth is None
        at_starts = at_face if is_face else transform(starts, adjust=settings.adjust, scale=settings.scale)
    solved = solve(sliced, settings, seconds, transformed=at_starts if sliced is starts else None)
    solution = _by_frame(solved, shows, at_starts)
    legs = cast(Overbooking, starts.overbooking)
    showing, outcome = legs.rates.showing(), np.full((2, len(legs.held)), np.nan)
    if solved.leg_demand:
        with seconds.timing("gate"):
            outcome[:] = at_the_gate(legs, solved.leg_demand, settings.steps, settings.hardware)
    with seconds.timing("controls"):
        seats = optimize_tables.seats_now(starts, solution)
        results = optimize_tables.leg_results(starts, solution, seats).with_columns(
            pl.col("bid_price", "displacement_cost") * showing[:, 0],
            denied_boardings=pl.Series(outcome[0], nan_to_null=True),
            empty_seats=pl.Series(outcome[1], nan_to_null=True),
        )
        coming = in_planned_shows(solved.transformed.increments, sliced.path_rates().mean_showing())
        results = results.with_columns(
            outlook(starts, coming, solved.lp.displacement_cost, legs.held * showing[:, 0])
        )
        classes = availability(starts, solution, seats, moves, starts.path_rates().showing()[:, 0])
        tables = {"availability": classes, "leg_results": results}
        tables |= _net_fares(
            starts, explored_fares(starts, at_starts, moves), settings.adjust or moves is not None
        )
        if solution.buckets:
            tables["booking_limits"] = optimize_tables.booking_limits(starts, _net(solution.buckets, showing))
        if solution.bids:
            tables["bid_prices"] = net_bid_prices(starts, solution.bids)
        if settings.method == "lp":
            tables["allocation"] = _allocation(shows, solved)
    return tables, replace(solution, notices=shows.notices + solution.notices)


def _by_frame(solved: MethodResult, shows: InShows, at_starts: Transformed) -> MethodResult:
    """With only the first slice of each frame, and the fares at its very start."""
    if shows.sliced is shows.at_starts:
        return solved
    bids, buckets, first = solved.bids, solved.buckets, shows.first_slice
    if bids:
        bids = bids._replace(price=bids.price[first[first < len(bids.price)]])
    if buckets:
        kept, pooled = first[first < len(buckets.protection)], buckets.pooled
        pooled = pooled.in_frames(kept)._replace(of_row=pooled.of_row[shows.first_rows])
        limits = (buckets.protection[kept], buckets.booking_limit[kept])
        buckets = Buckets(pooled, *limits, buckets.bid_price, buckets.most_held[kept])
    return replace(solved, transformed=at_starts, bids=bids, buckets=buckets)


def _net(buckets: Buckets, showing: Floats) -> Buckets:
    """A bucket's demand is the bookings at the frame's start that would bring as many shows."""
    pooled = buckets.pooled
    chance = showing.T[: len(pooled.value), ragged.owners(pooled.start)]
    return buckets._replace(
        pooled=pooled._replace(value=pooled.value * chance, demand=pooled.demand / chance)
    )


def net_bid_prices(network: Network, bids: BidPrices) -> pl.DataFrame:
    """The seats left go below 1 on a leg that overbooks, and beyond today's where bookings may cancel."""
    legs, leg = cast(Overbooking, network.overbooking), ragged.owners(bids.start)
    price = bids.price * legs.rates.showing().T[: len(bids.price), leg]
    counts = np.where(legs.hazard.any(1), np.diff(bids.start), bids.seats_left)
    listed = BidPrices(ragged.starts(counts), price[:, ragged.spans(bids.start[:-1], counts)])
    beyond = np.repeat(np.diff(bids.start) - legs.capacity, counts * len(price))
    return optimize_tables.bid_prices(network, listed).with_columns(pl.col("seats_left") - beyond)


def _net_fares(network: Network, found: Transformed, adjust: bool) -> dict[str, pl.DataFrame]:
    products, corners = network.products, found.corners
    chance = network.path_rates().showing()[products.path, products.frame]
    classes = replace(found.classes, value=found.classes.value * chance)
    net_fare = products.revenue * chance
    fares = optimize_tables.adjusted_fares(network, classes, adjust=adjust, net_fare=net_fare)
    tables = {"adjusted_fares": fares.with_columns(net_fare=net_fare)}
    if len(network.logit.cell) or len(network.offers.cell):
        chance = chance[products.cell_start[corners.cell]]
        corners = corners._replace(value=corners.value * chance, revenue=corners.revenue * chance)
        tables["frontier"] = optimize_tables.frontier(network, corners)
    return tables


def _allocation(shows: InShows, solved: MethodResult) -> pl.DataFrame:
    network, found = shows.sliced, solved.transformed
    showing = network.path_rates().mean_showing()
    chance = showing[network.products.path, network.products.frame]
    planned = replace(
        found,
        classes=replace(found.classes, demand=found.classes.demand * chance),
        increments=in_planned_shows(found.increments, showing),
    )
    bookings = (
        optimize_tables.allocation(network, replace(solved, transformed=planned))["seats"].to_numpy() / chance
    )
    rows = optimize_tables.rows_of(shows.at_starts)
    return rows.with_columns(seats=np.bincount(shows.row, bookings, len(rows)))
