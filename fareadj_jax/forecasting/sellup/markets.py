"""A history by market: the paths that passengers move between, added up class by class.

Each market is then fitted as one path is. A class's `open` becomes the share of the market's product demand
that could buy it, its `lowest` the share of the price-oriented buyers who took it, and its fare the market's
lowest at the time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import Block, BlockShape, History, plan_shapes
from fareadj_jax.forecasting.sellup import path_choice
from fareadj_jax.forecasting.sellup.effects import fare_level
from fareadj_jax.forecasting.sellup.untimed import has_only_halves, spells_between_halves, staggered
from fareadj_jax.runtime.threads import in_threads

SAMPLE, SAMPLE_DEPARTURES = 32, 200  # of the busiest markets, which are plenty for one aversion


class Mix(NamedTuple):
    """What a block of markets has beyond a block of paths."""

    lowest: Floats  # [markets, frames, classes, departures]
    closes: Flags  # the same: the class closed within the frame, on a path where it was the lowest
    fare_level: Floats  # [markets, departures]
    schedule: Floats  # the same: the log of the weight of the paths that flew


class Shares(NamedTuple):
    """How a market's demand goes back to its paths. All are by product of the paths' history."""

    source: Ints  # the market's product
    product: Floats
    price: Floats  # of those who buy when every class is open
    premium: Floats  # the path's lowest fare less the market's


class Markets(NamedTuple):
    history: History  # whose paths are the markets
    mixes: list[Mix] | None  # for each of its blocks. None if every path stands alone
    market: Ints  # of each path
    shares: Shares
    flew: Sequence[Flags | slice]  # for each path, on which of its market's departures


class _Market(NamedTuple):
    """Arrays are [paths, classes, frames, departures], or as far as they go. The dearest class is first."""

    departures: Ints
    dates: Any
    base_fare: float
    product: Ints
    observed: Flags  # [paths, frames, departures]
    bookings: Any  # in float32, as is the next
    open_share: Any
    fare: Floats

    def latest(self, departures: int) -> "_Market":
        """Only its rows are cut."""
        bookings, open_share, fare = (part[..., -departures:].copy() for part in self[-3:])
        return self._replace(bookings=bookings, open_share=open_share, fare=fare)

    def choices(self) -> path_choice.Choices:
        bookings, open_share, fare = (part.reshape(*part.shape[:2], -1) for part in self[-3:])
        return path_choice.choices_of(bookings, open_share, fare, self.base_fare)


def by_market(history: History) -> Markets:
    if history.market is None:
        return _each_alone(history)
    homes = {int(path): (block, place) for block in history.blocks for place, path in enumerate(block.paths)}
    market = _groups(history, history.market, homes)
    order = np.argsort(market, kind="stable")
    members = np.split(order, ragged.run_starts(market[order])[1:-1])
    if len(members) == len(market):
        return _each_alone(history)

    def gathered(number: int) -> _Market:
        return _gathered(history, [homes[path] for path in members[number]])

    def timed(market: _Market) -> _Market:
        return market if spells is None else market._replace(open_share=staggered(market.open_share, spells))

    sold = np.bincount(market[history.path], history.bookings)
    busiest = [number for number in np.argsort(-sold, kind="stable") if len(members[number]) > 1][:SAMPLE]
    sample = [gathered(number).latest(SAMPLE_DEPARTURES) for number in busiest]
    rows = [(each.bookings, each.open_share) for each in sample]
    spells = spells_between_halves(rows) if has_only_halves(history) else None
    aversion = path_choice.fare_aversion([timed(each).choices().with_sales() for each in sample])
    shares = Shares(np.zeros(len(history.path), int), *np.zeros((3, len(history.path))))

    def add_up(number: int) -> _Sum:
        return _added_up(history, timed(gathered(number)), aversion, shares)

    sums = list(in_threads("Joining paths", add_up, range(len(members))))
    first = ragged.starts(np.array([(each.product >= 0).sum() for each in sums]))
    shares.source[:] += first[market[history.path]]
    flew = [row for each in sums for row in each.flew]
    return Markets(
        *_packed(history, sums, first, shares), market, shares, [flew[k] for k in np.argsort(order)]
    )


def _each_alone(history: History) -> Markets:
    paths, products = len(history.departures), len(history.path)
    shares = Shares(np.arange(products), *(np.broadcast_to(value, products) for value in (1.0, 1.0, 0.0)))
    return Markets(history, None, np.arange(paths), shares, [slice(None)] * paths)


def _departures(history: History, block: Block, place: int) -> Ints:
    return np.asarray(block.departure[place, : history.departures[block.paths[place]]])


def _groups(history: History, named: Ints, homes: dict[int, tuple[Block, int]]) -> Ints:
    """A path stands alone if it has no market, or if none of the market's others ever flew when it did."""
    paths = np.arange(len(named))
    path = paths.repeat(history.departures)
    departure = np.concatenate([_departures(history, *homes[each]) for each in range(len(named))])
    key = named[path].astype(np.int64) * (int(departure.max()) + 1) + departure
    _, flight, count = np.unique(key, return_inverse=True, return_counts=True)
    has_company = (named >= 0) & (np.bincount(path, count[flight] > 1) > 0)
    return np.unique(np.where(has_company, named, named.max() + 1 + paths), return_inverse=True)[1]


def _gathered(history: History, homes: list[tuple[Block, int]]) -> _Market:
    own = [block.product[place][block.product[place] >= 0] for block, place in homes]
    flights, every = [_departures(history, *home) for home in homes], np.concatenate(own)
    frames, departures = np.unique(history.frame[every]), np.unique(np.concatenate(flights))
    names, name = np.unique(history.fare_class[every], return_inverse=True)
    by_fare = np.argsort(-np.bincount(name, history.fare[every]) / np.bincount(name), kind="stable")
    rank, shape = np.argsort(by_fare), (len(homes), len(names), len(frames), len(departures))
    product, observed = np.full(shape[:3], -1), np.zeros((shape[0], *shape[2:]), bool)
    bookings, open_share, fare = np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.zeros(shape)
    dates = None if homes[0][0].dates is None else np.zeros(len(departures), "datetime64[D]")
    for path, ((block, place), products, flown) in enumerate(zip(homes, own, flights, strict=True)):
        real, count = block.product[place] >= 0, len(flown)
        slot = rank[np.searchsorted(names, history.fare_class[products])]
        frame, departure = (
            np.searchsorted(frames, history.frame[products]),
            np.searchsorted(departures, flown),
        )
        product[path, slot, frame] = products
        for whole, part in ((bookings, block.bookings), (open_share, block.open_share), (fare, block.fare)):
            whole[path, slot[:, None], frame[:, None], departure] = part[place][real][:, :count]
        observed[path, np.unique(frame)[:, None], departure] = block.observed[place, real.any(1), :count]
        if dates is not None and block.dates is not None:
            dates[departure] = block.dates[place, :count]
    priced = history.fare[every][history.fare[every] > 0]
    base_fare = float(priced.min()) if len(priced) else 1.0
    return _Market(departures, dates, base_fare, product, observed, bookings, open_share, fare)


class _Sum(NamedTuple):
    """One market, with the axes of a block's path."""

    departures: Ints
    dates: Any
    product: Ints  # numbered within the market
    observed: Flags
    flew: Flags  # [paths, departures]
    bookings: Floats
    open_share: Floats
    fare: Floats
    mix: Mix


def _added_up(history: History, market: _Market, aversion: float, shares: Shares) -> _Sum:
    """It also fills in the `shares` of the market's own products."""
    choices, real, shape = market.choices(), market.product >= 0, market.bookings.shape
    spells, weight = choices.spells, path_choice.path_weights(choices.with_sales(), aversion)
    by_product = path_choice.product_shares(choices, weight, np.asarray(real.any(2)))
    taken = spells.shares(weight, aversion) * spells.length
    size = int(np.prod(shape[1:]))
    lowest, paid = (
        np.bincount((spells.place % size).ravel(), part.ravel(), size).astype(float).reshape(shape[1:])
        for part in (taken, taken * spells.lowest_fare)
    )
    open_share = np.einsum("pk,pkfd->kfd", by_product, market.open_share)
    filed = np.where(real, history.fare[market.product], np.inf)
    cheapest = filed.min(0)
    fare = np.where(
        lowest > 0, paid / np.maximum(lowest, 1e-300), np.nan_to_num(cheapest, posinf=0)[..., None]
    )
    closes: Any = (choices.is_lowest.reshape(shape) & (market.open_share < 1)).any(0)
    level, varies = np.zeros(shape[3]), history.varies[market.product[real]].any()
    if varies:
        total, count = fare_level(market.open_share.swapaxes(1, 2), market.fare.swapaxes(1, 2))
        level = total.sum(0) / np.maximum(count.sum(0), 1)
    if shape[0] == 1 and not (varies or closes.any()):
        fare = market.fare[0, ..., :1]

    frame, slot = np.nonzero(real.any(0).T)
    order = np.lexsort((slot, -cheapest[slot, frame], frame))
    product = np.full(shape[1:3], -1)
    product[slot[order], frame[order]] = np.arange(len(order))
    price, premium = _price_shares(filed, market, weight, aversion)
    for whole, part in zip(
        shares, (product, by_product[..., None], price[:, None], premium[:, None]), strict=True
    ):
        whole[market.product[real]] = np.broadcast_to(part, real.shape)[real]
    flew, observed = (np.asarray(market.observed.any(axis)) for axis in (1, 0))
    rows: Any = (
        market.bookings.sum(0),
        open_share.astype(np.float32),
        fare,
        lowest.astype(np.float32),
        closes,
    )
    bookings, open_share, fare, lowest, closes = (np.swapaxes(part, 0, 1) for part in rows)
    mix = Mix(lowest, closes, level, np.log(weight @ flew))
    return _Sum(market.departures, market.dates, product.T, observed, flew, bookings, open_share, fare, mix)


def _price_shares(filed: Floats, market: _Market, weight: Floats, aversion: float) -> tuple[Floats, Floats]:
    """[paths, frames]: a path's mean share on its own departures with every class open, and its premium."""
    own = np.where(filed > 0, filed, np.inf).min(1)
    lowest = np.nan_to_num(own.min(0), posinf=0)
    own = np.where(np.isfinite(own), own, lowest)
    appeal = weight[:, None] * path_choice.appeal_of((own - lowest) / market.base_fare, aversion)
    pull = appeal[..., None] * market.observed
    share = (pull / np.maximum(pull.sum(0), 1e-300)).sum(2) / np.maximum(market.observed.sum(2), 1)
    return share, own - lowest


def _packed(history: History, sums: list[_Sum], first: Ints, shares: Shares) -> tuple[History, list[Mix]]:
    needed = np.array([(*each.bookings.shape, each.fare.shape[2] > 1 or len(each.flew) > 1) for each in sums])
    (shapes, home), blocks, mixes = plan_shapes(needed), [], []
    for number, shape in enumerate(shapes):
        members = np.flatnonzero(home == number)
        for markets in np.split(members, range(shape.paths, len(members), shape.paths)):
            block, mix = _block(shape, markets, [sums[market] for market in markets], first[markets])
            blocks.append(block)
            mixes.append(mix)

    def by_product(values: Any, operation: np.ufunc, start: float) -> Any:
        gathered = np.full(first[-1], start, values.dtype)
        operation.at(gathered, shares.source, values)
        return gathered

    frame, fare_class = (by_product(part, np.maximum, 0) for part in (history.frame, history.fare_class))
    merged = History(
        history.days_prior,
        needed[:, 2],
        ragged.owners(first),
        frame,
        fare_class,
        by_product(history.fare, np.minimum, np.inf),
        by_product(history.varies, np.logical_or, False),
        by_product(history.exposure * shares.product, np.add, 0),
        by_product(history.bookings, np.add, 0),
        by_product(history.observations, np.maximum, 0),
        by_product(history.family, np.maximum, 0),
        blocks,
        history.frames,
    )
    return merged, mixes


def _block(shape: BlockShape, markets: Ints, sums: list[_Sum], first: Ints) -> tuple[Block, Mix]:
    frames, classes, departures, varied = shape

    def stacked(parts: Any, size: tuple[int, ...], padding: Any = 0) -> Any:
        whole = np.full((len(parts), *size), padding, parts[0].dtype)
        for own, part in zip(whole, parts, strict=True):
            own[tuple(map(slice, part.shape))] = part
        return whole

    rows = (frames, classes, departures)
    fares = [np.broadcast_to(each.fare, each.bookings.shape) if varied else each.fare for each in sums]
    product = [
        np.where(each.product >= 0, each.product + start, -1) for each, start in zip(sums, first, strict=True)
    ]
    is_dated = sums[0].dates is not None
    block = Block(
        shape,
        markets,
        stacked([each.bookings for each in sums], rows),
        stacked([each.open_share for each in sums], rows),
        stacked(fares, (frames, classes, departures if varied else 1)),
        stacked(product, (frames, classes), -1),
        stacked([each.observed for each in sums], (frames, departures)),
        stacked([each.dates for each in sums], (departures,), np.datetime64("NaT")) if is_dated else None,
        stacked([each.departures for each in sums], (departures,), -1),
    )
    parts = zip(*(each.mix for each in sums), strict=True)
    return block, Mix._make(stacked(part, rows[-part[0].ndim :]) for part in parts)
