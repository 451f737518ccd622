"""Exploring: now and then the lowest open class moves one up or one down, so that the history shows sell-up.

A ladder moves by giving each class its neighbour's adjusted fare. That works at every bid price, so it
lasts as seats are sold, and a full flight stays shut.
"""

import zlib
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.network import Network
from fareadj_jax.network.products import Products
from fareadj_jax.network.timetable import CABIN
from fareadj_jax.optimizers.methods import MethodResult, next_sale_prices, seats_available
from fareadj_jax.policy.availability import covers

MOST_EXPLORED = 0.2  # the share of frames that explore when there is no evidence
DEARER_SHARE = 0.5  # of those, the share whose lowest open class moves up
DEARER, CHEAPER = 1, -1


def moves_of(horizon: Horizon, piece: Piece) -> Ints:
    """Each ladder of the piece gets `DEARER`, `CHEAPER` or 0, by draws that depend on no other date."""
    schedule, products = horizon.schedule, piece.network.products
    patterns, top, bottom = schedule.patterns, products.ladder_start[:-1], products.ladder_start[1:] - 1
    path, row = products.path[top], piece.selection.row[top]
    ladder = np.searchsorted(schedule.products.ladder_start, row)
    cell = np.searchsorted(schedule.products.cell_start, row, side="right") - 1

    markets = patterns.market.gather(schedule.journeys.pattern[piece.journeys])
    market = np.array([zlib.crc32(name.encode()) for name in markets], np.int64)[path]
    day = schedule.journeys.day[piece.journeys][path].astype(np.int64)
    # A frame is known by its end, because a forecast by date may start it again each day.
    end = np.append(schedule.days_prior, -1)[patterns.cell_end[cell]].view(np.int64)
    whether, direction = (_uniform(market, day, end, np.full_like(day, draw)) for draw in (0, 1))

    # The flights of a market move together, or passengers would only switch between them.
    evidence = pl.Series(patterns.evidence[ladder], nan_to_null=True)
    ladders = piece.paths[path].with_columns(
        market=market, day=day, end=end, family=patterns.family[ladder], evidence=evidence
    )
    alike = ["market", "day", "end", "family", *([CABIN] if CABIN in ladders.columns else [])]
    least = ladders.select(pl.min("evidence").over(alike)).to_series().to_numpy()
    can_move = evidence.is_not_null().to_numpy() & (products.fare[top] > products.fare[bottom])
    explores = can_move & (whether < MOST_EXPLORED * (1 - least))
    return np.where(explores, np.where(direction < DEARER_SHARE, DEARER, CHEAPER), 0)


def _uniform(*keys: NDArray[np.int64]) -> Floats:
    """A number from 0 to 1 for each row of keys. It is by SplitMix64, so no library can change it."""
    state = np.zeros(len(keys[0]), np.uint64)
    for key in keys:
        state = (state ^ key.view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return (state >> 11) / 2.0**53


def explored_fares(network: Network, transformed: Transformed, moves: Ints | None) -> Transformed:
    """The classes get their neighbours' adjusted fares, but none is raised above what a sale brings."""
    if moves is None:
        return transformed
    products, value = network.products, transformed.classes.value
    moved = np.minimum(_from_neighbours(products, value, moves, -np.inf), np.maximum(products.revenue, value))
    return replace(transformed, classes=replace(transformed.classes, value=moved))


def explored_seats(network: Network, solution: MethodResult, seats_now: Ints, moves: Ints | None) -> Ints:
    """The seats of the current frame's rows, in place of `seats_now`."""
    if moves is None:
        return seats_now
    products = network.products
    now = np.flatnonzero(products.frame == 0)
    if not solution.buckets:
        moved = explored_fares(network, solution.transformed, moves)
        return seats_available(network, replace(solution, transformed=moved), now)
    # Booking limits take no fare, so a class takes its neighbour's limit if its own fare is worth a seat.
    seats = np.zeros(len(products.fare))
    seats[now] = seats_now
    taken = _from_neighbours(products, seats, moves, 0)[now].astype(np.int64)
    pays = covers(products.revenue[now], next_sale_prices(network, solution)[products.path[now]])
    return np.where(pays, taken, np.minimum(taken, seats_now))


def _from_neighbours(products: Products, amount: Floats, moves: Ints, closed: float) -> Floats:
    """Each row's amount after the moves. Classes with one fare move as one, and the top ones never do."""
    ladder = ragged.owners(products.ladder_start)
    fare_start = ragged.run_starts(ladder, products.fare.view(np.int64))
    is_top = np.isin(fare_start[:-1], products.ladder_start)
    best = np.maximum.reduceat(amount, fare_start[:-1])
    above = np.where(is_top, closed, np.roll(best, 1))
    below = np.select([is_top, np.roll(is_top, -1)], [best, closed], np.roll(best, -1))
    own = ragged.owners(fare_start)
    directions = [moves[ladder] == DEARER, moves[ladder] == CHEAPER]
    moved = [np.minimum(amount, below[own]), np.maximum(amount, above[own])]
    return np.asarray(np.select(directions, moved, amount))
