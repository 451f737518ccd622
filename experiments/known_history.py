"""Seeded booking histories whose true demand is known, for the estimation tests and experiments."""

from dataclasses import dataclass

import numpy as np
import polars as pl

FARE_RATIOS = np.array([3.2, 2.5, 2.0, 1.6, 1.25, 1.0])


@dataclass(frozen=True)
class Truth:
    beta: np.ndarray  # [paths, frames]
    price: np.ndarray  # [paths, frames], at the base fare
    product: np.ndarray  # [paths, frames, classes]
    base_fare: np.ndarray  # [paths]
    history: pl.DataFrame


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
    """
    random = np.random.default_rng(seed)
    classes, size = len(FARE_RATIOS), np.reshape(volume, (-1, 1))
    base_fare = np.round(random.uniform(80, 300, paths))
    slope = trend * random.uniform(0.6, 1.4, (paths, 1)) * np.linspace(-0.5, 0.5, frames)
    beta = np.log(2) / (base_fare * random.uniform(0.5, 1.2, paths))[:, None] * np.exp(-slope)
    price = 8 * size * random.uniform(0.7, 1.3, (paths, frames))
    own = 0.6 * size[..., None] * product * random.uniform(0.5, 1.5, (paths, frames, classes))
    noise = 1 + fare_noise * random.standard_normal((paths, departures, 1))
    fare = np.round(base_fare[:, None, None] * FARE_RATIOS * noise, 2)
    factor = random.gamma(8, 1 / 8, (paths, departures, 1))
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
        closed = random.normal(1.5, 1.3, (paths, departures))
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
            "departure": departure,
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
