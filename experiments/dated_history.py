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


@dataclass(frozen=True)
class CancellingTruth:
    sales: pl.DataFrame  # of every departure through to its end, so also after today
    rates: pl.DataFrame  # path, days_prior and true_rate
    no_shows: pl.DataFrame  # path and true_rate
    coming: pl.DataFrame  # as in `DatedTruth`, where `demand` is the net bookings at departure

    @property
    def history(self):
        """The sales as they stood at the start of today."""
        known = pl.when(pl.col("cancel_date") < TODAY).then("cancel_date")
        return self.sales.filter(pl.col("booking_date") < TODAY).with_columns(cancel_date=known)


def cancelling_history(
    paths=4, *, past=200, ahead=60, volume=100.0, cv=0.25, rate=0.08, spread=0.3, party=1, regret=0.0, seed=0
):
    """Sales, each made at a random moment of its frame and with an exponential clock of its own.

    Args:
        rate: of cancellation in the middle frame. The hazard grows from half of that to twice.
        spread: the sd of the log of each path's hazards and of its no-show rate, which is about 0.1.
        party: the seats of each sale.
        regret: the share of sales that are also cancelled on the day that they are made. `true_rate` and
            `ideal` know nothing of that.
    """
    random, days = np.random.default_rng(seed), np.arange(-past, ahead)
    level, no_show = np.exp(random.normal(0, spread, (2, paths))) * [[-np.log1p(-rate)], [0.1]]
    hazard = np.outer(level, np.geomspace(0.5, 2, len(FRAMES)))
    mean = volume / party * FRAME_SHARES
    requests = random.poisson(random.gamma(cv**-2, cv**2, (paths, len(days), 1)) * mean)
    path, day, frame = np.unravel_index(np.repeat(np.arange(requests.size), requests.ravel()), requests.shape)

    # Time is the days left until the end of day 0, and `danger` the hazard that is still ahead.
    edges, booked = np.append(0, FRAMES[::-1] + 1), random.uniform(FRAME_ENDS[frame] + 1, FRAMES[frame] + 1)
    danger = np.pad(hazard[:, ::-1].cumsum(1), ((0, 0), (1, 0)))
    clock, cancelled = random.exponential(size=len(path)), np.zeros(len(path))
    moments = np.arange(FRAMES[0] + 1) + 0.5
    stays = np.exp(-np.array([np.interp(moments, edges, each) for each in danger]))
    for number, each in enumerate(danger):
        own = path == number
        cancelled[own] = np.interp(np.interp(booked[own], edges, each) - clock[own], each, edges, left=-1)
    cancelled = np.where(random.random(len(path)) < regret, booked, cancelled)

    names, is_lost = pl.Series([f"P{number}" for number in range(paths)]), cancelled >= 0

    sales = pl.DataFrame(
        {
            "path": names.gather(path),
            "departure": _dates(days[day]),
            "booking_date": _dates(days[day] - np.floor(booked)),
            "class": "Y",
            "fare": 100.0,
            "seats": party,
            "cancel_date": _dates(days[day] - np.floor(cancelled)).set(pl.Series(~is_lost), None),
            "no_show": ~is_lost & (random.random(len(path)) < no_show[path]),
        }
    )

    def count(chosen):
        return np.bincount(path * len(days) + day, chosen, paths * len(days)).reshape(paths, -1)

    now = days[day] + 1
    made, held, final = count(booked > now), count((booked > now) & (cancelled < now)), count(~is_lost)
    daily, to_come = (mean / (FRAMES - FRAME_ENDS))[::-1].repeat(np.diff(edges)), moments < days[:, None] + 1
    pace = (cv**-2 + made) / (cv**-2 + ~to_come @ daily)
    held_stays = np.exp(-np.array([np.interp(days + 1, edges, each) for each in danger]))
    flown = days[day] < 0
    gained = [
        final[:, days < 0].mean(1)
        - count(flown & (booked > left + 1) & (cancelled < left + 1))[:, days < 0].mean(1)
        for left in days[days >= 0]
    ]
    columns = {
        "demand": final[:, past:],
        "ideal": (held * held_stays + pace * ((stays * daily) @ to_come.T))[:, past:],
        "additive": held[:, past:] + np.array(gained).T,
    }
    keys = {
        "path": names.gather(np.arange(paths).repeat(ahead)),
        "departure": _dates(np.tile(days[past:], paths)),
    }
    rates = {"path": names.gather(np.arange(paths).repeat(len(FRAMES))), "days_prior": np.tile(FRAMES, paths)}
    return CancellingTruth(
        sales,
        pl.DataFrame(rates | {"true_rate": -np.expm1(-hazard.ravel())}),
        pl.DataFrame({"path": names, "true_rate": no_show}),
        pl.DataFrame(keys | {name: party * column.ravel() for name, column in columns.items()}),
    )


def daily_sales(
    paths=2,
    *,
    past=150,
    ahead=42,
    volume=100.0,
    cv=0.25,
    weekday_sd=0.15,
    level=lambda day, path: 1,
    lead=lambda day: 18,
    seats=np.inf,
    groups=0.0,
    cancelling=0.0,
    seed=0,
):
    """A row for each sale of the last 61 days of every departure, also of those to be made after today.

    Args:
        level, lead: the demand factor and the scale of the booking curve, by days from today.
        seats: sales stop at this many, which the records do not show.
        groups: how many of 10 to 29 seats a departure has, on average.
        cancelling: the share that cancels, of which half do so within two days and half in the last three.
    """
    random, days, prior = np.random.default_rng(seed), np.arange(-past, ahead), np.arange(60, -1, -1)
    mean = volume * np.exp(random.normal(0, weekday_sd, 7))[days % 7] * level(days, np.arange(paths)[:, None])
    curve = np.exp(-prior / lead(days[:, None]))
    curve /= curve.sum(-1, keepdims=True)
    demand = random.poisson((mean * random.gamma(cv**-2, cv**2, (paths, len(days))))[..., None] * curve)
    singles = np.diff(np.minimum(demand.cumsum(2), seats), prepend=0).astype(int)
    counts = np.stack([singles, random.poisson(groups * curve, demand.shape)])
    is_group, path, day, made = np.unravel_index(np.arange(counts.size).repeat(counts.ravel()), counts.shape)
    day, booked, luck = days[day], prior[made], random.random(len(path))
    soon, late = (
        booked - random.integers(0, 3, len(path)),
        np.minimum(booked, random.integers(0, 3, len(path))),
    )
    cancelled = np.select([luck < cancelling / 2, luck < cancelling], [soon, late], -1)
    columns = {
        "path": pl.Series([f"P{number}" for number in range(paths)]).gather(path),
        "departure": _dates(day),
        "booking_date": _dates(day - booked),
        "seats": np.where(is_group, random.integers(10, 30, len(path)), 1),
        "cancel_date": _dates(day - cancelled).set(pl.Series(cancelled < 0), None),
    }
    return pl.DataFrame(columns)


def _dates(days_from_today):
    return pl.Series(np.datetime64(TODAY) + days_from_today.astype(int))
