"""Products and demand for the frames that a new path has not yet been through.

They follow like paths: those of its market and cabin that have flown, or else of its cabin, or else all.
Their mean demand is scaled by what the new path has sold against them, and goes to its own classes.
"""

from collections.abc import Iterator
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


class _NewPath(NamedTuple):
    products: Ints
    latest: Ints  # of those that it has been through, the last of each class
    like: Floats  # [amounts, frames, its classes]: the mean of like paths


def with_frames_to_come(history: History, cabin: Ints, today: date | None) -> History:
    """Give each path with no flown departure the frames that like paths have. No block holds them."""
    count = len(history.path)
    sources: list[Ints] = [np.arange(count)]
    frames = [history.frame]
    for new in _new_paths(history, cabin, today, np.ones((1, count))):
        is_wanted = new.like[0] > 0
        is_wanted[history.frame[new.products]] = False
        frame, place = np.nonzero(is_wanted)
        sources.append(new.latest[place])
        frames.append(frame)
    if len(sources) == 1:
        return history
    source, frame = np.concatenate(sources), np.concatenate(frames)
    order = np.lexsort((-history.fare[source], frame, history.path[source]))
    by_product: dict[str, Any] = {"frame": frame[order]}
    for name in ("path", "fare_class", "fare", "varies", "family"):
        by_product[name] = getattr(history, name)[source[order]]
    for name in ("exposure", "bookings", "observations"):
        by_product[name] = np.pad(getattr(history, name), (0, len(source) - count))[order]
    moved = np.append(np.argsort(order)[:count], -1)
    blocks = [block._replace(product=moved[block.product]) for block in history.blocks]
    return replace(history, blocks=blocks, **by_product)


def with_borrowed_demand(
    history: History, cabin: Ints, today: date | None, demands: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """Fill in the `demands`, as [kinds, products], and the sd of the products that were never observed."""
    demands = demands.copy()
    for new in _new_paths(history, cabin, today, demands):
        sold = demands[:, new.products].sum(0) @ history.observations[new.products]
        due = new.like.sum((0, 2)) @ _departures_on_sale(history, int(history.path[new.products[0]]))
        unseen = new.products[history.observations[new.products] == 0]
        place = np.searchsorted(history.fare_class[new.latest], history.fare_class[unseen])
        demands[:, unseen] = (
            posterior_factor(SIZE_CV**2, sold, due) * new.like[:, history.frame[unseen], place]
        )
    total = demands.sum(0).clip(0)
    return demands, np.where(history.observations > 0, sd, np.sqrt(total + (TYPICAL_CV * total) ** 2))


def _new_paths(history: History, cabin: Ints, today: date | None, amounts: Floats) -> Iterator[_NewPath]:
    """Pair each new path with the `amounts` of like paths, which are [amounts, products]."""
    is_old = history.has_flown(today)
    if is_old.all() or not is_old.any():
        return
    start = ragged.run_starts(history.path)
    market = np.full(len(cabin), -1) if history.market is None else history.market
    rise = history.fare / np.minimum.reduceat(history.fare, start[:-1]).clip(1e-9)[history.path]

    @cache
    def mean_of(*paths: int) -> tuple[Floats, Floats]:
        """Return the mean amounts by frame and class, and each class's fare over its path's lowest."""
        products = np.concatenate([np.arange(start[path], start[path + 1]) for path in paths])
        frame, fare_class = history.frame[products], history.fare_class[products]
        sums = np.zeros((len(history.days_prior), history.fare_class.max() + 1, len(amounts)))
        np.add.at(sums, (frame, fare_class), amounts.T[products])
        cells = ragged.run_starts(history.path[products], frame)[:-1]
        with_frame = np.bincount(frame[cells], minlength=len(sums)).clip(1)
        rises, count = (np.bincount(fare_class, part, sums.shape[1]) for part in (rise[products], None))
        return np.moveaxis(sums, -1, 0) / with_frame[:, None], rises / count.clip(1)

    for path in np.flatnonzero(~is_old):
        pools = ((market == market[path]) & (market >= 0), cabin == cabin[path], is_old)
        like, like_rise = mean_of(*np.flatnonzero(next(it & is_old for it in pools if (it & is_old).any())))
        products = np.arange(start[path], start[path + 1])
        seen = products[history.observations[products] > 0][::-1]
        latest = seen[np.unique(history.fare_class[seen], return_index=True)[1]]
        # A class that the new path lacks gives its demand to the one with the nearest place on the ladder.
        nearest = abs(like_rise[:, None] - rise[latest]).argmin(1)
        nearest[history.fare_class[latest]] = np.arange(len(latest))
        yield _NewPath(products=products, latest=latest, like=like @ np.eye(len(latest))[nearest])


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
