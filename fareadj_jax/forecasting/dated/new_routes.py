"""Demand for the frames that a new path has not yet been through.

It is the mean of like paths: those of its market and cabin that have flown, or else of its cabin, or else
all. That is scaled by what the new path has sold against them, and goes to its own classes.
"""

from dataclasses import replace
from datetime import date
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import TYPICAL_CV
from fareadj_jax.forecasting.history import History
from fareadj_jax.forecasting.posterior import posterior_factor

SIZE_CV = 0.7  # of a new path's demand around that of like paths, before it has sold


class Products(NamedTuple):
    """A history, and what is forecast for each of its products."""

    history: History
    demands: Floats  # [kinds of demand, products]
    sd: Floats
    frat5: Floats | None


class _Like(NamedTuple):
    """The mean of some paths."""

    demands: Floats  # [kinds of demand, frames, classes]
    on_sale: Floats  # [frames, classes]: the share of the paths
    frat5: Floats  # by frame
    rise: Floats  # by class: its fare over its path's lowest


class _Borrowed(NamedTuple):
    """A row for each new product."""

    template: Ints  # a product of the same path and class
    frame: Ints
    demands: Floats  # [rows, kinds of demand]
    frat5: Floats


def with_new_routes(seen: Products, cabin: Ints, today: date | None) -> Products:
    """Add products for the frames that paths with no flown departure lack. `cabin` is each path's."""
    history = seen.history
    is_old, start = history.has_flown(today), ragged.run_starts(history.path)
    if is_old.all() or not is_old.any():
        return seen
    market = np.full(len(cabin), -1) if history.market is None else history.market
    rise = history.fare / np.minimum.reduceat(history.fare, start[:-1]).clip(1e-9)[history.path]

    @cache
    def mean_of(paths: tuple[int, ...]) -> _Like:
        chosen = np.array(paths)
        return _mean_of(seen, rise, ragged.spans(start[chosen], np.diff(start)[chosen]))

    parts = []
    for path in np.flatnonzero(~is_old):
        pools = ((market == market[path]) & (market >= 0), cabin == cabin[path], is_old)
        like = next(pool & is_old for pool in pools if (pool & is_old).any())
        own = np.arange(start[path], start[path + 1])
        parts.append(_borrowed(seen, own, rise, mean_of(tuple(np.flatnonzero(like)))))
    return _joined(seen, _Borrowed(*map(np.concatenate, zip(*parts, strict=True))))


def _mean_of(seen: Products, rise: Floats, products: Ints) -> _Like:
    history = seen.history
    frame, fare_class = history.frame[products], history.fare_class[products]

    def total(values: Floats | float) -> Floats:
        sums = np.zeros((len(history.days_prior), history.fare_class.max() + 1))
        np.add.at(sums, (frame, fare_class), values)
        return sums

    cells = ragged.run_starts(history.path[products], frame)[:-1]
    paths, count = np.bincount(frame[cells], minlength=len(history.days_prior)).clip(1)[:, None], total(1.0)
    return _Like(
        demands=np.stack([total(demand[products]) / paths for demand in seen.demands]),
        on_sale=count / paths,
        frat5=total(0.0 if seen.frat5 is None else seen.frat5[products]).sum(1) / count.sum(1).clip(1),
        rise=total(rise[products]).sum(0) / count.sum(0).clip(1),
    )


def _borrowed(seen: Products, own: Ints, rise: Floats, like: _Like) -> _Borrowed:
    history = seen.history
    sold = seen.demands[:, own].sum(0) @ history.observations[own]
    due = like.demands.sum((0, 2)) @ _departures_on_sale(history, int(history.path[own[0]]))
    scale = posterior_factor(SIZE_CV**2, sold, due)
    # A class's latest product has the fare that is nearest to those of the frames to come.
    latest = own[::-1][np.unique(history.fare_class[own[::-1]], return_index=True)[1]]
    # A class that the new path lacks gives its demand to the one with the nearest place on the ladder.
    nearest = abs(like.rise[:, None] - rise[latest]).argmin(1)
    nearest[history.fare_class[latest]] = np.arange(len(latest))
    takes = np.eye(len(latest))[nearest]
    is_wanted = like.on_sale @ takes > 0
    is_wanted[history.frame[own]] = False
    frame, place = np.nonzero(is_wanted)
    demands = scale * (like.demands @ takes)[:, frame, place]
    return _Borrowed(template=latest[place], frame=frame, demands=demands.T, frat5=like.frat5[frame])


def _departures_on_sale(history: History, path: int) -> Floats:
    """Count the path's departures that were seen through each frame, since it took its first booking."""
    block = next(block for block in history.blocks if path in block.paths)
    assert block.dates is not None
    slot = int(np.flatnonzero(block.paths == path)[0])
    frame = history.frame[block.product[slot].max(1)]
    began = block.dates[slot].astype(float) - history.days_prior[frame, None]
    opening = began[block.bookings[slot].any(1)].min(initial=np.inf)
    on_sale = block.observed[slot] & ((began >= opening) | np.isinf(opening))
    return np.bincount(frame, on_sale.sum(1), len(history.days_prior)).astype(float)


def _joined(seen: Products, new: _Borrowed) -> Products:
    history, count = seen.history, len(seen.sd)
    source, frame = np.append(np.arange(count), new.template), np.append(history.frame, new.frame)
    order = np.lexsort((-history.fare[source], frame, history.path[source]))
    place = np.append(np.argsort(order)[:count], -1)
    by_product: dict[str, Any] = {"frame": frame[order]}
    for name in ("path", "fare_class", "fare", "varies", "family"):
        by_product[name] = getattr(history, name)[source[order]]
    for name in ("exposure", "bookings", "observations"):
        by_product[name] = np.pad(getattr(history, name), (0, len(new.frame)))[order]
    blocks = [block._replace(product=place[block.product]) for block in history.blocks]
    total = new.demands.sum(1)
    return Products(
        history=replace(history, blocks=blocks, **by_product),
        demands=np.hstack([seen.demands, new.demands.T])[:, order],
        sd=np.append(seen.sd, np.sqrt(total + (TYPICAL_CV * total) ** 2))[order],
        frat5=None if seen.frat5 is None else np.append(seen.frat5, new.frat5)[order],
    )
