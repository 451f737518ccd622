"""Seeded booking histories whose true demand is known, for the estimation tests and experiments."""

from dataclasses import dataclass

import numpy as np
import polars as pl

FARE_RATIOS = np.array([3.2, 2.5, 2.0, 1.6, 1.25, 1.0])
FIRST_DAY = np.datetime64("2026-03-02")  # a Monday


@dataclass(frozen=True)
class Truth:
    beta: np.ndarray  # [paths, frames]
    price: np.ndarray  # [paths, frames], at the base fare
    product: np.ndarray  # [paths, frames, classes]
    base_fare: np.ndarray  # [paths]
    history: pl.DataFrame


def peaks(days):
    """Demand is 50% higher for ten weeks of summer, and 25% higher on Fridays. Its mean is 1."""
    day = np.arange(days)
    level = np.where((day % 365 >= 100) & (day % 365 < 170), 1.5, 1) * np.where(day % 7 == 4, 1.25, 1)
    return level / level.mean()


def known_history(
    paths,
    *,
    departures=250,
    frames=5,
    seed=0,
    trend=0.0,
    volume=1.0,
    product=1.0,
    reactive=True,
    fare_noise=0.0,
    slices=1,
    limits=False,
    peak_fares=0.0,
    peak_closures=0.0,
    dated=False,
):
    """Six classes, with a gamma demand factor for each departure.

    Args:
        trend: the fall in log beta from the first frame to the last, for an average path.
        volume: scales all demand, from 8 price-oriented passengers a frame. One number or one for each path.
        product: scales product demand, from 0.6 a class and frame. One number or one for each class.
        reactive: cheap classes close when a departure has sold more than usual, and not only at random.
        fare_noise: the relative sd of a departure's fares.
        slices: how often classes are reviewed in a frame. Above 1, `open` holds shares.
        limits: each class instead closes for good at the sale that fills a random number of seats.
        peak_fares: with either of these two, departures are daily, and demand follows `peaks`. Fares rise by
            this power of it.
        peak_closures: how many more classes are closed for each unit of its logarithm.
        dated: departures are named by their dates.
    """
    random = np.random.default_rng(seed)
    classes, size = len(FARE_RATIOS), np.reshape(volume, (-1, 1))
    base_fare = np.round(random.uniform(80, 300, paths))
    slope = trend * random.uniform(0.6, 1.4, (paths, 1)) * np.linspace(-0.5, 0.5, frames)
    beta = np.log(2) / (base_fare * random.uniform(0.5, 1.2, paths))[:, None] * np.exp(-slope)
    price = 8 * size * random.uniform(0.7, 1.3, (paths, frames))
    own = 0.6 * size[..., None] * product * random.uniform(0.5, 1.5, (paths, frames, classes))
    noise = 1 + fare_noise * random.standard_normal((paths, departures, 1))
    peak = peaks(departures)[:, None] if peak_fares or peak_closures else np.ones((departures, 1))
    dearer = peak**peak_fares / np.mean(peak**peak_fares)
    fare = np.round(base_fare[:, None, None] * FARE_RATIOS * noise * dearer, 2)
    factor = random.gamma(8, 1 / 8, (paths, departures, 1)) * peak
    bookings = np.zeros((paths, departures, frames, classes), np.int16)
    is_open = np.zeros(bookings.shape, float if limits else np.int16)
    usual = np.cumsum(0.6 * price + 0.7 * own.sum(2), axis=1)
    if limits:
        seats = -np.sort(-random.uniform(0, 1.5, fare.shape)) * usual[:, -1, None, None]
        seats[..., 0] = np.inf
    for frame in range(frames):
        willing = price[:, frame, None, None] * np.exp(
            -beta[:, frame, None, None] * (fare - base_fare[:, None, None])
        )
        if limits:
            left = seats - bookings.sum((2, 3))[..., None]
            sales = _sell_to_limits(random, factor * own[:, None, frame], factor * willing, left)
            bookings[:, :, frame], is_open[:, :, frame] = sales
            continue
        closed = random.normal(1.5, 1.3, (paths, departures)) + peak_closures * np.log(peak.T)
        if reactive and frame:
            closed += 3 * (bookings.sum((2, 3)) / usual[:, frame - 1, None] - 1)
        for _ in range(slices):
            lowest = classes - 1 - np.clip(np.round(closed), 0, classes - 1)[..., None]
            offered = np.arange(classes) <= lowest
            mean = own[:, None, frame] * offered + willing * (np.arange(classes) == lowest)
            bookings[:, :, frame] += random.poisson(factor * mean / slices).astype(np.int16)
            is_open[:, :, frame] += offered
            closed = closed + 0.5
    path, departure, frame, fare_class = np.indices(bookings.shape, np.int16).reshape(4, -1)
    history = pl.DataFrame(
        {
            "path": pl.Series([f"P{number:05}" for number in range(paths)]).gather(path),
            "departure": pl.Series(FIRST_DAY + np.arange(departures)).gather(departure)
            if dated
            else departure,
            "days_prior": 7 * (frames - frame),
            "class": pl.Series(list("YBMHQV")).gather(fare_class),
            "fare": np.broadcast_to(fare[:, :, None], bookings.shape).ravel(),
            "open": is_open.ravel() / slices,
            "bookings": bookings.ravel(),
        }
    )
    return Truth(beta, price, own, base_fare, history)


def _sell_to_limits(random, product, willing, left):
    """One frame's bookings and open shares, a passenger at a time. A class needs seats `left` to be open."""
    rank = np.arange(left.shape[-1])
    bookings, share, now = np.zeros(left.shape, int), np.zeros(left.shape), np.zeros_like(left[..., :1])
    while (now < 1).any():
        offered = bookings.sum(-1, keepdims=True) < left
        rate = (product * offered + willing * (rank == offered.sum(-1, keepdims=True) - 1)).cumsum(-1)
        then, now = now, np.minimum(now + random.exponential(1 / rate[..., -1:]), 1)
        share = np.where(offered & (then < 1), now, share)
        bought = (random.random(now.shape) * rate[..., -1:] > rate).sum(-1, keepdims=True)
        bookings += (rank == bought) & (now < 1)
    return bookings, share


@dataclass(frozen=True)
class MarketTruth:
    """Each market's paths are together."""

    beta: np.ndarray  # [paths, frames]. With a bend, that of the lowest step
    price: np.ndarray  # [paths, frames], with every class open
    willing: np.ndarray  # [paths, frames, classes]: the share of those who would pay each fare
    product: np.ndarray  # [paths, frames, classes]
    history: pl.DataFrame


def known_markets(markets, *, departures=100, frames=4, seed=0, product=1.0, bend=1.0, slices=1, dearer=0.0):
    """Markets of three flights. The lowest fare open on any of them decides how many price-oriented buy.

    Those then choose by a logit, in which a flight's size counts and so does its fare.

    Args:
        product: scales product demand, from 0.6 a class and frame in a market.
        bend: what beta is multiplied by above 1.6 times the base fare.
        slices: how often classes are reviewed in a frame.
        dearer: the share of the base fare that the first flight adds to all its fares.
    """
    random, classes = np.random.default_rng(seed), len(FARE_RATIOS)
    base_fare = np.round(random.uniform(80, 300, (markets, 1, 1)))
    beta = np.log(2) / (base_fare * random.uniform(0.6, 1.1, base_fare.shape))
    price, size = 12 * random.uniform(0.7, 1.3, (markets, frames)), random.dirichlet([8, 5, 4], markets)
    own = 0.6 * product * size[..., None, None] * random.uniform(0.5, 1.5, (markets, 1, frames, classes))
    fare = base_fare * (FARE_RATIOS + np.array([dearer, 0, 0])[:, None])

    def willing(lowest):
        return np.exp(-beta * (lowest - base_fare + (bend - 1) * np.maximum(lowest - 1.6 * base_fare, 0)))

    def choice(offered):
        pull = size[..., None] * np.exp(-3 * offered / base_fare)
        return pull / pull.sum(1, keepdims=True)

    factor = random.gamma(8, 1 / 8, (markets, 1, departures, 1))
    bookings, is_open = np.zeros((2, markets, 3, departures, frames, classes), np.int16)
    for frame in range(frames):
        closed = random.normal(1.8, 1.3, (markets, 1, departures)) + random.normal(0, 1, bookings.shape[:3])
        sold = bookings.sum((1, 3, 4))[:, None]
        closed += 2 * (sold + 1) / (sold.mean(2, keepdims=True) + 1) - 2
        for _ in range(slices):
            lowest = classes - 1 - np.clip(np.round(closed), 0, classes - 1).astype(int)
            offered, at_least = np.take_along_axis(fare, lowest, 2), lowest[..., None] - np.arange(classes)
            buyers = price[:, frame, None, None] * willing(offered.min(1, keepdims=True)) * choice(offered)
            mean = own[:, :, None, frame] * (at_least >= 0) + buyers[..., None] * (at_least == 0)
            bookings[:, :, :, frame] += random.poisson(factor * mean / slices).astype(np.int16)
            is_open[:, :, :, frame] += at_least >= 0
            closed = closed + 0.5
    market, flight, departure, frame, fare_class = np.indices(bookings.shape, np.int16).reshape(5, -1)
    history = pl.DataFrame(
        {
            "path": pl.Series([f"M{k // 3:04}{'abc'[k % 3]}" for k in range(3 * markets)]).gather(
                3 * market + flight
            ),
            "market": pl.Series([f"M{number:04}" for number in range(markets)]).gather(market),
            "departure": departure,
            "days_prior": 7 * (frames - frame),
            "class": pl.Series(list("YBMHQV")).gather(fare_class),
            "fare": fare[market, flight, fare_class],
            "open": is_open.ravel() / slices,
            "bookings": bookings.ravel(),
        }
    )
    by_path = (
        np.broadcast_to(beta, own.shape[:3]),
        price[:, None] * choice(fare[..., -1:]),
        np.broadcast_to(willing(fare[:, -1:])[:, :, None], own.shape),
        own,
    )
    return MarketTruth(*(part.reshape(-1, *part.shape[2:]) for part in by_path), history)
