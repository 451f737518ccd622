"""A small airline's bookings one by one, and each form of its history, worked out in plain Python."""

from collections import Counter
from datetime import date, timedelta
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.history import read_history

PATHS, FARES, FRAMES = ("A", "B"), {"Y": 400.0, "M": 250.5, "Q": 100.0}, (28, 14, 3)
DATES = [date(2027, 2, 1) + timedelta(day) for day in range(40)]
TODAY = date(2027, 3, 1)
SERIES = list(product(PATHS, DATES, FARES))


def frame_of(day):
    return min(start for start in FRAMES if start >= day)


def is_open(departure, name, day):
    """Q closes in the last one or two frames of most departures, and M in the last of some."""
    return (
        FRAMES.index(frame_of(day)) < {"Y": 3, "M": 2 + departure.day % 2, "Q": 1 + departure.day % 3}[name]
    )


class Sale(NamedTuple):
    path: str
    departure: date
    name: str
    day: int


def _draw():
    random = np.random.default_rng(0)
    return [
        Sale(path, departure, name, day)
        for (path, departure, name), day in product(SERIES, range(29))
        for _ in range(random.poisson(0.3) * is_open(departure, name, day))
    ]


SALES = _draw()
BOOKED = Counter(SALES)


def held(path, departure, name, day):
    """At the start of a day, or finally for day 0."""
    return sum(BOOKED[path, departure, name, it] for it in range(day + 1 if day else 0, 29))


def table(header, rows):
    return pl.DataFrame(list(rows), header.split(","), orient="row")


def sales():
    rows = ((*sale[:2], sale.departure - timedelta(sale.day), sale.name, FARES[sale.name]) for sale in SALES)
    return table("path,departure,booking_date,class,fare", rows)


def pickup():
    made = Counter(sale._replace(day=frame_of(sale.day)) for sale in SALES)
    rows = (
        (*series, day, FARES[series[2]], is_open(*series[1:], day), made[*series, day])
        for series, day in product(SERIES, FRAMES)
    )
    return table("path,departure,class,days_prior,fare,open,bookings", rows)


def snapshots(days=(*FRAMES, 0)):
    rows = ((*series, day, FARES[series[2]], held(*series, day)) for series, day in product(SERIES, days))
    return table("path,departure,class,days_prior,fare,on_hand", rows)


def availability(days=FRAMES):
    rows = ((*series, day, 9 * is_open(*series[1:], day)) for series, day in product(SERIES, days))
    return table("path,departure,class,days_prior,seats", rows)


def by_date(rows):
    return rows.with_columns(date=pl.col("departure") - pl.duration(days="days_prior")).drop("days_prior")


def read(*sources, buy_down=False, **options):
    return read_history(sources, buy_down=buy_down, options=HistoryOptions(**options))


def cells(named):
    """The bookings and open share of each class in each frame that is observed."""
    found, products = {}, named.products().rows()
    for block in named.by_frame.blocks:
        for path, frame, slot in np.argwhere(block.product >= 0):
            name = products[block.product[path, frame, slot]][:3]
            for k in np.flatnonzero(block.observed[path, frame]):
                place = (path, frame, slot, k)
                found[*name, block.dates[path, k].item()] = (block.bookings[place], block.open_share[place])
    return found


def true_cells(today=date.max):
    ends = dict(zip(FRAMES, (*FRAMES[1:], -1), strict=True))
    return {
        (path, name, day, departure): (bookings, was_open)
        for path, departure, name, day, _, was_open, bookings in pickup().rows()
        if departure - timedelta(ends[day]) <= today
    }


def means(named):
    return (named.by_frame.bookings / named.by_frame.observations).tolist()


def said(named):
    return " ".join(named.notices)


def refusal(*sources, **options):
    with pytest.raises(fa.InputError) as caught:
        read(*sources, **options)
    return caught.value.problems[0]
