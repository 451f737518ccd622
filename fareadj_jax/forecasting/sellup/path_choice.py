"""Which of a market's paths its price-oriented passengers take, and whose its product demand is.

The market's lowest open fare decides how many buy. They take each path's lowest open class in proportion to
`weight * exp(-aversion * (its fare / the market's lowest - 1))`. An error in this choice moves no booking
into or out of the market, so it touches sell-up only through the split between the two kinds of demand.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from fareadj_jax.base.arrays import Flags, Floats, Ints

LEAST_APPEAL = 1e-3  # so that no booking is impossible
AVERSIONS = (0.1, 50.0)
SCALING_STEPS = 8
LEANING = 5.0  # bookings: how far a path's share of one class leans on its share of the market


class Spells(NamedTuple):
    """The stretches of a market's frames in which no class opened or closed."""

    column: Ints  # [spells]: the frame and departure
    length: Floats  # [spells]: the share of the frame
    place: Ints  # [paths, spells]: of the path's lowest open class, in an array [paths, classes, columns]
    appeal: Floats  # [paths, spells]: 1 if the path has a class open
    premium: Floats  # [paths, spells]: its lowest open fare over the market's, less 1
    lowest_fare: Floats  # [spells]: the market's

    def among(self, chosen: Ints) -> "Spells":
        return Spells._make(part[..., chosen] for part in self)

    def shares(self, weight: Floats, aversion: float) -> Floats:
        pull = weight[:, None] * self.appeal * appeal_of(self.premium, aversion)
        return np.asarray(pull / pull.sum(0))


class Choices(NamedTuple):
    """What a market's bookings show of the choice between its paths."""

    spells: Spells
    is_lowest: Flags  # [paths, classes, columns]: at some time, on its own path
    price_bookings: Floats  # [paths, spells]: those in the path's lowest class, less its usual product demand
    product_bookings: Floats  # [paths, classes]: those above the path's lowest class
    product_exposure: Floats

    def with_sales(self) -> "Choices":
        sold = np.flatnonzero(self.price_bookings.any(0))
        return self._replace(spells=self.spells.among(sold), price_bookings=self.price_bookings[:, sold])


def appeal_of(premium: Floats, aversion: float) -> Floats:
    return np.exp(-aversion * premium) + LEAST_APPEAL


def premium_over(fare: Floats, lowest: Floats) -> Floats:
    return np.asarray((fare - lowest) / np.where(lowest > 0, lowest, 1))


def choices_of(bookings: Floats, open_share: Floats, fare: Floats) -> Choices:
    """The arrays are [paths, classes, columns]. Classes overlap as far as they can, as in `lowest_share`."""
    spells = _spells(open_share, fare)
    time = spells.appeal * spells.length
    lowest = np.bincount(spells.place.ravel(), time.ravel(), bookings.size).reshape(bookings.shape)
    sold, exposure = ((part * (lowest == 0)).sum(2, dtype=float) for part in (bookings, open_share))
    beyond = bookings - (sold / (exposure + 1))[..., None] * open_share
    by_price = beyond.ravel()[spells.place] * time / np.maximum(lowest.ravel()[spells.place], 1e-30)
    return Choices(spells, lowest > 0, by_price, sold, exposure)


def path_weights(choices: Choices, aversion: float) -> Floats:
    """By iterative scaling, with one more booking shared out evenly."""
    spells, sold = choices.spells, choices.price_bookings
    weight = np.full(len(sold), 1 / len(sold))
    appeal, taken, total = spells.shares(weight, aversion), np.maximum(sold.sum(1), 0), sold.sum(0)
    for _ in range(SCALING_STEPS):
        due = appeal @ (total / (weight @ appeal))
        weight = (taken + 1 / len(sold)) / (np.maximum(due, 0) + 1)
        weight /= weight.sum()
    return weight


def product_shares(choices: Choices, weight: Floats, has_class: Flags) -> Floats:
    """[paths, classes]: each class's sum to 1."""
    exposure = weight[:, None] * choices.product_exposure
    due = exposure * choices.product_bookings.sum(0) / np.maximum(exposure.sum(0), 1e-30)
    share = has_class * weight[:, None] * (choices.product_bookings + LEANING) / (due + LEANING)
    return np.asarray(share / share.sum(0))


def fare_aversion(markets: Sequence[Choices]) -> float:
    """The most likely for all these markets together."""

    def misfit(log_aversion: float) -> float:
        aversion, total = np.exp(log_aversion), 0.0
        for choices in markets:
            share = choices.spells.shares(path_weights(choices, aversion), aversion)
            total -= (choices.price_bookings * np.log(np.where(share > 0, share, 1))).sum()
        return total + (log_aversion - 1) ** 2 / 2

    return float(np.exp(minimize_scalar(misfit, bounds=np.log(AVERSIONS), options={"xatol": 0.05}).x))


def _spells(open_share: Floats, fare: Floats) -> Spells:
    paths, classes, columns = open_share.shape
    parts: list[Any] = []
    column: Any = np.arange(columns)
    start: Any = np.zeros(columns, open_share.dtype)
    while not parts or len(column):
        is_open = open_share > start
        end = np.where(is_open, open_share, 2).min((0, 1))
        offered = np.where(is_open, fare, np.inf)
        rank, own = classes - 1 - offered[:, ::-1].argmin(1), offered.min(1)
        place = (np.arange(paths)[:, None] * classes + rank) * columns + column
        parts.append([part[..., end < 2] for part in (column, end - start, place, own)])
        goes_on = end < open_share.max((0, 1))
        column, start = column[goes_on], end[goes_on]
        open_share, fare = open_share[..., goes_on], fare[..., goes_on]
    column, length, place, own = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
    lowest, is_selling = own.min(0), np.isfinite(own)
    premium = premium_over(np.where(is_selling, own, lowest), lowest)
    return Spells(column, length.astype(float), place, is_selling.astype(float), premium, lowest)
