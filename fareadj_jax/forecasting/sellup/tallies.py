"""What the fit needs of a ladder: its sales in groups, and how long each group was exposed to each rate.

A *price point* is a class at a band of its fares, with the market's other paths nearer to it than usual or
not. In each stage, bookings come at these rates, which lie in this order:

    product   a class's own passengers, while it is open
    price     those who buy the lowest fare, while that is a price point's
    overflow  those of them who pay one, two or more classes above the lowest that was shown, because it had
              closed since or was too small for their party

Sales in a path's lowest class are grouped by the market's price point, and the others by their class and how
far above the lowest it was. Overflow fades with that distance and product demand does not, which tells them
apart. A class that is known to have become the lowest within its period has a group of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.sellup.ladders import Offers

DISTANCES = 4  # above the lowest class. Two more groups hold what cannot be overflow, and what became lowest
HOLD_OUT_EVERY = 5
HELD_OUT = slice(HOLD_OUT_EVERY - 1, None, HOLD_OUT_EVERY)
MOST_SHUT = 0.25  # the share of its paths that a market may have sold out, and still show its demand
SCALING_STEPS = 6
LEANING = 5.0  # bookings: how far a path's share of one class leans on its share of the market
SMOOTHING = 20.0  # bookings: how far the pace of a period leans on that of its stage
UNEVEN = 0.02  # the weight, in the paths' shares, of periods in which their lowest classes differed
# With less than this share of the variance of its fares within departures, a ladder's sell-up has to rest on
# the fares between them.
WITHIN = 0.1


class Shape(NamedTuple):
    """The sizes to which ladders are padded, and what the history leaves unknown."""

    classes: int
    variants: int  # price points of a class
    departures: int
    overflows: bool

    @property
    def points(self) -> int:
        return self.classes * self.variants

    @property
    def rates(self) -> int:
        return self.classes + self.points + DISTANCES * self.classes * self.overflows

    @property
    def groups(self) -> int:
        return self.points + (DISTANCES + 2) * self.classes


class Tally(NamedTuple):
    """The first axis is the ladders. Of the two folds, the first has all departures but the held-out ones."""

    sales: Floats  # [folds, stages, groups]
    group_exposure: Any  # [folds, stages, groups, rates], in whole stages. Exposures are in float32
    exposure: Any  # [stages, rates, departures]
    bookings: Floats  # [stages, departures]
    held_exposure: Any  # [periods, rates, held-out departures]
    held_bookings: Floats  # [periods, held-out departures]
    point_sales: Floats  # [stages, points]: of all classes, while it was the lowest, in the first fold
    class_sales: Floats  # [stages, classes], likewise
    fare: Floats  # [stages, points]: the market's lowest
    mean_fare: Floats  # [stages, points]: the mean of its paths' lowest
    class_fare: Floats  # [stages, classes]
    unsure: Floats  # [stages, points]: the share of its time in which a closure could go unseen
    pace: Floats  # [periods]: the share of its stage's arrivals
    fare_level: Floats  # [departures]: the log of its first fares over the usual ones
    opening: Floats  # [departures]: the log of what its first closures added to the lowest fare
    rests_on_levels: Flags  # its lowest fare hardly varied, except with the level of its fares
    schedule: Floats  # [departures]: the log of the share of the market's paths that flew
    day: Ints  # [departures]
    seen: Floats  # [paths, departures]: the share of the periods
    price_share: Floats  # [paths, departures]: of the market's price-oriented passengers
    share_variance: Floats  # [paths]: of its logarithm, were all bookings single
    product_share: Floats  # [paths, classes]: over the former


def fare_bands(classes: Any) -> Any:
    """Count the bands into which each class's fares are cut, where they vary."""
    return np.maximum(12 // classes, 2)


def is_held_out(departures: int) -> Flags:
    return np.asarray(np.arange(departures) % HOLD_OUT_EVERY == HOLD_OUT_EVERY - 1)


def tally(
    offers: Offers,
    shape: Shape,
    stage: Ints,
    length: Floats,
    bands: int,
    is_timed: bool,
    demand: Floats | None,
) -> Tally:
    """Add up ladders that have equally many paths.

    Args:
        stage, length: of each period.
        bands: into which each class's fares are cut.
        is_timed: the open shares show in which periods there was any closure.
        demand: [ladders, departures], by which `group_exposure` weighs each. None weighs them alike.
    """
    share, sold = offers.open_share, offers.bookings
    ladders, paths, _, classes, departures = share.shape
    lowest, distance = _lowest_and_distance(share)
    is_first = (distance == 0) & (share > 0)
    selling, totals = share.max(3), sold.sum((1, 3))
    rank = np.arange(classes, dtype=np.int16)[:, None]
    first = (is_first * rank).max(3)
    price_share, share_variance = _price_shares(offers, is_first)
    product_share = _product_shares(offers, price_share, lowest)
    pace = _pace(totals, selling.max(1), first.max(1), stage, length, classes)

    market_lowest, market_fare, mean_fare = lowest, offers.fare, offers.fare
    if paths > 1:
        market_lowest, market_fare, mean_fare = _market_offer(offers, lowest, price_share)
    point = rank + shape.classes * _bands(market_fare, market_lowest, bands)
    if paths > 1:
        gap = mean_fare - market_fare
        usual_gap = _ratio(
            *(part.sum((2, 4), keepdims=True) for part in (gap * market_lowest, market_lowest))
        )
        point = point + shape.classes * bands * (gap > usual_gap + 1e-3 * market_fare)
    point = np.broadcast_to(point, market_lowest.shape)
    first_point = np.take_along_axis(point, first.max(1, keepdims=True)[:, :, :, None], 3)

    has_closure = ((share > 0) & (share < 1)).any(3) if shape.overflows and is_timed else selling > 0
    level = np.minimum(distance, DISTANCES).astype(np.int16) - 1
    if shape.overflows:
        level = np.where(has_closure[:, :, :, None], level, DISTANCES)
    level = np.where(lowest > 0, DISTANCES + 1, level)
    above = shape.points + level * shape.classes + rank
    # Which path a passenger takes after a closure is not modelled, so a market's price sales stay together.
    group = np.where(lowest > 0 if paths > 1 else is_first, first_point, above)
    price_group, point = (first_point, first_point) if paths > 1 else (group, point)

    sums = _Sums(shape, stage, departures, pace, demand)
    weight = price_share[:, :, None, None]
    sums.expose(rank, group, share * weight * product_share[:, :, None, :, None] if paths > 1 else share)
    sums.expose(shape.classes + point, price_group, market_lowest)
    if paths == 1 and ((lowest > 0) & ~is_first).any():
        # One more sale in the class just above the lowest might have made it the lowest, in another group.
        moved = np.zeros_like(lowest)
        moved[..., :-1, :] = share[..., :-1, :] * (lowest[..., :-1, :] == 0) * (lowest[..., 1:, :] > 0)
        moved *= _closures_per_sale(offers, is_first)[:, None, None, None, None]
        sums.expose(rank, group, -moved)
        sums.expose(rank, shape.points + (DISTANCES + 1) * shape.classes + rank, moved)
    unsure = np.zeros((ladders, stage[-1] + 1, shape.points))
    if shape.overflows:
        doubtful = lowest * has_closure[:, :, :, None] * weight
        for up, sources in enumerate(_sources(doubtful)):
            sums.expose(shape.points + (up + 1) * shape.classes + rank, group, sources * (share > 0))
        unsure = sums.by_stage(point, doubtful, shape.points)

    time = sums.exposure[:, :, shape.classes : shape.classes + shape.points].sum(3, float)
    fare = mean = _ratio(sums.by_stage(point, market_lowest * market_fare, shape.points), time)
    if paths > 1:
        mean = _ratio(sums.by_stage(point, market_lowest * mean_fare, shape.points), time)
    fare_level, opening, rests_on_levels = _opening_fares(offers, is_first, first)
    fitted = ~is_held_out(departures)
    by_stage = (stage == np.arange(stage[-1] + 1)[:, None]).astype(np.float32)
    # A class that was never open keeps the fare that was listed for it.
    quoted = (share.sum(4, keepdims=True) if offers.fare.shape[4] == 1 else share) + 1e-9 * (offers.fare > 0)
    return Tally(
        sales=sums.by_group(group, sold),
        group_exposure=sums.group_exposure,
        exposure=sums.exposure,
        bookings=by_stage @ totals,
        held_exposure=sums.held_exposure,
        held_bookings=totals[..., HELD_OUT],
        point_sales=sums.by_stage(
            first_point, (totals * fitted)[:, None, :, None], shape.points, paced=False
        ),
        class_sales=_padded(by_stage @ (sold @ fitted.astype(np.float32)).sum(1), shape.classes),
        fare=fare,
        mean_fare=mean,
        class_fare=_padded(
            _ratio(by_stage @ (quoted * offers.fare).sum((1, 4)), by_stage @ quoted.sum((1, 4))),
            shape.classes,
        ),
        unsure=_ratio(unsure, time).clip(0, 1),
        pace=pace,
        fare_level=fare_level,
        opening=opening,
        rests_on_levels=rests_on_levels,
        schedule=_schedule(offers, price_share),
        day=offers.day,
        seen=offers.observed.mean(2),
        price_share=price_share,
        share_variance=share_variance,
        product_share=_padded(product_share, shape.classes),
    )


class _Sums:
    """Sums of amounts that broadcast to [ladders, paths, periods, classes, departures]."""

    def __init__(
        self, shape: Shape, stage: Ints, departures: int, pace: Floats, demand: Floats | None
    ) -> None:
        ladders, self.demand = len(pace), demand
        self.shape, self.size = shape, (ladders, int(stage[-1]) + 1)
        self.pace = pace[:, None, :, None, None]
        ladder, stage = np.arange(ladders)[:, None, None, None, None], stage[:, None, None]
        self.cell = ladder * self.size[1] + stage
        self.departure = np.arange(departures)
        self.fold_cell = (2 * ladder + is_held_out(departures)) * self.size[1] + stage
        self.exposure = np.zeros((*self.size, shape.rates, departures), np.float32)
        self.period = ladder * len(stage) + np.arange(len(stage))[:, None, None]
        self.held_exposure = np.zeros(
            (ladders, len(stage), shape.rates, departures // HOLD_OUT_EVERY), np.float32
        )
        self.group_exposure = np.zeros((ladders, 2, self.size[1], shape.groups, shape.rates), np.float32)

    def expose(self, rate: Any, group: Any, time: Any) -> None:
        rates, time = self.shape.rates, time * self.pace
        place = (self.cell * rates + rate) * len(self.departure) + self.departure
        self.exposure += _total(place, time, self.exposure.shape)
        held = self.held_exposure.shape[3]
        place = (
            self.period * rates + (rate if rate.shape[-1] == 1 else rate[..., HELD_OUT])
        ) * held + np.arange(held)
        self.held_exposure += _total(place, time[..., HELD_OUT], self.held_exposure.shape)
        place = self.fold_cell * self.shape.groups * rates + (group.astype(np.int32) * rates + rate)
        time = time if self.demand is None else time * self.demand[:, None, None, None]
        self.group_exposure += _total(place, time, self.group_exposure.shape)

    def by_group(self, group: Any, amount: Any) -> Floats:
        return _total(self.fold_cell * self.shape.groups + group, amount, self.group_exposure.shape[:-1])

    def by_stage(self, index: Any, amount: Any, count: int, *, paced: bool = True) -> Floats:
        return _total(self.cell * count + index, amount * self.pace if paced else amount, (*self.size, count))


def _total(place: Any, amount: Any, shape: tuple[int, ...]) -> Floats:
    place, amount = (part.ravel() for part in np.broadcast_arrays(place, amount))
    return np.bincount(place, amount, int(np.prod(shape))).astype(float, copy=False).reshape(shape)


def _ratio(part: Any, whole: Any) -> Floats:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))


def _padded(by_class: Floats, classes: int) -> Floats:
    return np.pad(by_class, [(0, 0), (0, 0), (0, classes - by_class.shape[2])])


def as_mornings(offers: Offers) -> Offers:
    """Keep what was open as each period began, for as long as the market had room.

    Near a sell-out, a high fare would be blamed for sales that were lost for want of seats.
    """
    selling = offers.open_share.max(3)
    is_shut = offers.observed & (selling == 0) & np.logical_or.accumulate(selling > 0, 2)
    shut = is_shut.sum(1, np.float32) / np.maximum(offers.observed.sum(1, np.float32), 1)
    room = ~np.logical_or.accumulate(shut > MOST_SHUT, 1) * np.float32(1)
    room[:, :-1] *= 1 - np.diff(shut, axis=1).clip(0) / 2
    time = np.where(selling < 1, selling * (room > 0)[:, None], room[:, None])[:, :, :, None]
    return offers._replace(bookings=offers.bookings * (time > 0), open_share=(offers.open_share > 0) * time)


def _lowest_and_distance(share: Any) -> tuple[Any, Any]:
    """Give the share of the time for which each class was the lowest, and the count of open cheaper ones."""
    undercut, distance = np.zeros_like(share), np.zeros(share.shape, np.int8)
    for rank in range(share.shape[3] - 1, 0, -1):
        np.maximum(undercut[:, :, :, rank], share[:, :, :, rank], out=undercut[:, :, :, rank - 1])
        np.add(distance[:, :, :, rank], share[:, :, :, rank] > 0, out=distance[:, :, :, rank - 1])
    return np.maximum(share - undercut, 0), distance


def _sources(lowest: Any) -> Any:
    """Give the time for which the class one, two and more below each was the lowest. Far ones fade."""
    below = np.arange(lowest.shape[3]) - np.arange(lowest.shape[3])[:, None]
    weights = [below == up for up in range(1, DISTANCES)] + [
        (below >= DISTANCES) * 0.5 ** (below - DISTANCES)
    ]
    return (each.astype(np.float32) @ lowest for each in weights)


def _closures_per_sale(offers: Offers, is_first: Flags) -> Floats:
    """Estimate the chance that a sale closes the lowest class. EM tells that from closures by the clock."""
    sold, time = ((part * is_first).sum(3).reshape(len(part), -1) for part in offers[:2])
    closes, pace = (time > 0) & (time < 1), _ratio(sold, time)
    by_sale = closes / 2
    for _ in range(4 * SCALING_STEPS):
        chance, clock = _ratio(by_sale.sum(1), sold.sum(1)), _ratio((closes - by_sale).sum(1), time.sum(1))
        by_sale = closes * _ratio(chance[:, None] * pace, chance[:, None] * pace + clock[:, None])
    return chance.clip(max=0.5)


def _market_offer(offers: Offers, lowest: Any, price_share: Floats) -> tuple[Any, Floats, Floats]:
    """Give each class's time as the lowest on any path, its least fare, and the mean of the paths' lowest."""
    market_lowest, _ = _lowest_and_distance(offers.open_share.max(1, keepdims=True))
    fare = np.where(offers.open_share > 0, offers.fare, np.inf).min(1, keepdims=True)
    fare = np.nan_to_num(fare, posinf=0)
    weighted = lowest * price_share[:, :, None, None]
    mean = _ratio(*(part.sum((1, 3), keepdims=True) for part in (weighted * offers.fare, weighted)))
    return market_lowest, fare, np.maximum(mean, fare)


def _bands(fare: Floats, lowest: Any, bands: int) -> Any:
    """Cut the range of each class's fares into equal parts."""
    if bands == 1:
        return np.int16(0)
    logs = np.log(np.maximum(fare, 1e-9))
    low, high = (np.where(lowest > 0, sign * logs, 1e9).min((2, 4), keepdims=True) * sign for sign in (1, -1))
    return (_ratio(logs - low, high - low) * bands).clip(0, bands - 1).astype(np.int16)


def _price_shares(offers: Offers, is_first: Flags) -> tuple[Floats, Floats]:
    """Share each departure among the paths that flew, by how each two sold with the same lowest class."""
    flew = np.asarray(offers.observed.any(2))
    if flew.shape[1] == 1:
        return flew.astype(np.float32), np.zeros(flew.shape[:2])
    at_class = is_first.reshape(*flew.shape[:2], -1).astype(np.float32)
    sold = offers.bookings.reshape(at_class.shape) * at_class
    by_departure = (offers.bookings * is_first).sum((2, 3))
    wins = (sold @ at_class.mT + UNEVEN * by_departure @ flew.mT + 0.5) * (1 - np.eye(flew.shape[1]))
    # This is Zermelo's iteration for the strengths that pairwise contests show.
    weight = np.ones((*flew.shape[:2], 1))
    for _ in range(4 * SCALING_STEPS):
        weight = (wins.sum(2) / ((wins + wins.mT) / (weight + weight.mT)).sum(2))[..., None]
    variance = (1 - weight[..., 0] / weight.sum(1)) * (flew.shape[1] - 1) / wins.sum(2)
    return _ratio(weight * flew, (weight * flew).sum(1, keepdims=True)).astype(np.float32), variance


def _product_shares(offers: Offers, price_share: Floats, lowest: Any) -> Floats:
    """Compare what each path's classes sold above the lowest with its share of the market."""
    if price_share.shape[1] == 1:
        return np.ones((len(lowest), 1, lowest.shape[3]))
    sold = (offers.bookings * (lowest == 0)).sum((2, 4))
    time = ((offers.open_share * (lowest == 0)).sum(2) * price_share[:, :, None]).sum(3)
    due = time * _ratio(sold.sum(1, keepdims=True), time.sum(1, keepdims=True))
    return np.asarray((sold + LEANING) / (due + LEANING))


def _schedule(offers: Offers, price_share: Floats) -> Floats:
    flew = np.asarray(offers.observed.any(2))
    weight = np.where(flew, price_share, np.inf).min(2, keepdims=True)
    return np.asarray(np.log(np.where(flew, weight, 0).sum(1).clip(1e-3)) * flew.any(1))


def _pace(totals: Floats, selling: Floats, first: Ints, stage: Ints, length: Floats, classes: int) -> Floats:
    """Share out each stage's arrivals among its periods, by comparing sales under the same lowest class.

    Otherwise a class that closes late in a stage, when more passengers come, would seem to cost no sales.
    """
    same_stage = (stage[:, None] == stage).astype(float)
    pace = np.broadcast_to(length / (length @ same_stage), totals.shape[:2])
    if stage[-1] + 1 == len(stage):
        return pace.astype(np.float32)
    size = (*totals.shape[:2], classes)
    place = np.arange(size[0] * size[1]).reshape(*size[:2], 1) * classes + first
    sold, time = (_total(place, part, size) for part in (totals, selling))
    even = pace
    for _ in range(SCALING_STEPS):
        rate = _ratio(same_stage @ sold, same_stage @ (time * pace[..., None]))
        pace = even * (sold.sum(2) + SMOOTHING) / (even * (time * rate).sum(2) + SMOOTHING)
        pace /= pace @ same_stage
    return pace.astype(np.float32)


def _opening_fares(offers: Offers, is_first: Flags, first: Ints) -> tuple[Floats, Floats, Flags]:
    """Measure how dear each departure's first fares were, and then how far its first closures raised them.

    Both show what the airline expected of it. Later fares may answer to its own bookings. Either is 0 on a
    ladder that has too little other variation to show sell-up.
    """
    is_selling = np.asarray(is_first.any(3))
    start = is_selling.argmax(2)[:, :, None]
    fare = np.take_along_axis(np.broadcast_to(offers.fare, is_first.shape), first[:, :, :, None], 3)[
        :, :, :, 0
    ]
    lowest = np.log(np.where(is_selling & (fare > 0), fare, 1), dtype=np.float32)

    def centred(logs: Any, is_known: Any) -> Any:
        return (logs - _ratio((logs * is_known).sum(-1), is_known.sum(-1))[..., None]) * is_known

    level = np.zeros(offers.day.shape)
    if offers.fare.shape[4] > 1:
        fares, share = (
            np.take_along_axis(it, start[:, :, :, None], 2) for it in (offers.fare, offers.open_share)
        )
        is_quoted = (share > 0) & (fares > 0)
        logs = centred(np.log(np.where(is_quoted, fares, 1)), is_quoted)
        level = _ratio(logs.sum((1, 2, 3)), is_quoted.sum((1, 2, 3)))
    whole, by_closures = centred(lowest, is_selling), centred(lowest - level[:, None, None], is_selling)
    opening = _ratio(np.take_along_axis(by_closures, start, 2).sum((1, 2)), is_selling.any(2).sum(1))
    later = centred(by_closures - opening[:, None, None], is_selling)
    whole, by_closures, later = ((part**2).sum((1, 2, 3))[:, None] for part in (whole, by_closures, later))
    rests_on_levels = by_closures + 1e-6 < WITHIN * whole
    return level * ~rests_on_levels, opening * (later > WITHIN * whole + 1e-6), rests_on_levels[:, 0]
