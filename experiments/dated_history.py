"""Seeded daily departures whose demand by date is known, for the dated forecast's tests and experiment."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

TODAY = date(2027, 3, 1)
FRAMES = np.array([120, 84, 56, 42, 28, 21, 14, 7, 3])
FRAME_ENDS = np.append(FRAMES[1:], -1)
FRAME_SHARES = np.diff(np.exp(-np.append(FRAMES, -1) / 35))
FRAME_SHARES /= FRAME_SHARES.sum()
LEVELS = {
    "flat": lambda days, random: 0 * days,
    "trend": lambda days, random: 0.5 * days / 365,
    "step": lambda days, random: np.log(1.4) * (days > -40),
    "walk": lambda days, random: np.cumsum(random.normal(0, 0.025, len(days))),
    "season": lambda days, random: 0.35 * np.sin(2 * np.pi * (days / 365.25 + random.random())),
}


@dataclass(frozen=True)
class DatedTruth:
    history: pl.DataFrame  # pick-up of one class, in the frames that are over today
    coming: pl.DataFrame  # path, departure, mean (its date's), demand (held and to come), ideal and additive
    weekdays: np.ndarray  # [paths, 7] from Monday, with a mean of 1


def dated_history(
    paths=4, *, past=200, ahead=60, volume=100.0, cv=0.25, level="flat", seats=None, timing_cv=0.0, seed=0
):
    """Poisson bookings, with weekdays, a `level` by date and a gamma factor for each departure.

    `ideal` is the posterior mean of one who knows all but that factor, and `additive` is additive pick-up.

    Args:
        seats: the class is closed in every frame that starts with this many sold.
        timing_cv: a departure's demand moves between the first five frames and the rest, keeping its total.
            `ideal` knows nothing of that.
    """
    random, days = np.random.default_rng(seed), np.arange(-past, ahead)
    weekdays = np.exp(random.normal(0, 0.15, 7) + random.normal(0, 0.1, (paths, 7)))
    weekdays /= weekdays.mean(1, keepdims=True)
    mean = volume * weekdays[:, (days + TODAY.weekday()) % 7] * np.exp(LEVELS[level](days, random))
    factor = random.gamma(cv**-2, cv**2, mean.shape)
    is_early = np.arange(len(FRAMES)) < 5
    shares = FRAME_SHARES * np.exp(timing_cv * random.standard_normal((*mean.shape, 1)) * 2 * is_early)
    demand = random.poisson((mean * factor)[..., None] * shares / shares.sum(2, keepdims=True))
    is_open = demand.cumsum(2) - demand < (np.inf if seats is None else seats)
    bookings, is_over = demand * is_open, days[:, None] <= FRAME_ENDS

    names = pl.Series([f"P{number}" for number in range(paths)])
    dates = pl.Series([TODAY + timedelta(int(day)) for day in days])
    path, day, frame = np.nonzero(np.broadcast_to(is_over, demand.shape))
    history = pl.DataFrame(
        {
            "path": names.gather(path),
            "departure": dates.gather(day),
            "days_prior": FRAMES[frame],
            "class": "Y",
            "fare": 100.0,
            "open": is_open[path, day, frame].astype(int),
            "bookings": bookings[path, day, frame],
        }
    )
    held, to_come = (bookings * is_over).sum(2), ~is_over
    due = mean * (FRAME_SHARES * is_over * is_open).sum(2)
    columns = {
        "mean": mean,
        "demand": held + (demand * to_come).sum(2),
        "ideal": held + (cv**-2 + held) / (cv**-2 + due) * mean * (to_come @ FRAME_SHARES),
        "additive": held + bookings[:, days < 0].sum(1) / max(past, 1) @ to_come.T,
    }
    path, day = np.nonzero(np.broadcast_to(days >= 0, mean.shape))
    keys = {"path": names.gather(path), "departure": dates.gather(day)}
    coming = pl.DataFrame(keys | {name: column[path, day] for name, column in columns.items()})
    return DatedTruth(history, coming, weekdays)
