"""The example's booking histories, as they would be extracted from the airline that sold them."""

from __future__ import annotations

from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.examples.airline import ADVANCE_PURCHASE, TODAY, WEEKDAY_FACTORS, airline_tables, season
from fareadj_jax.examples.hub import CLASSES, DAYS_PRIOR, Hub, example_hub, example_tables
from fareadj_jax.examples.selling import DAYS_ON_SALE, FRAME_DAYS, FRAME_OF_DAY, Airline, Parties

if TYPE_CHECKING:
    from fareadj_jax.base.arrays import Floats, Ints

WEEKLY_DEPARTURES = pl.date_range(date(2025, 1, 6), date(2025, 6, 30), "1w", eager=True)
FIRST_DEPARTURE = TODAY - timedelta(84)
MOST_LEGS = 500  # Their history has about 25 million rows.
MOST_DATED_LEGS = 126
GROWTH = 0.0006  # Demand grows by this much a day, or about a quarter a year.


def hub_with_history(legs: int = 126, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Return the hub's tables, with the pick-up of 26 weekly departures, less what was later cancelled."""
    _check_size(legs, MOST_LEGS)
    hub, tables, count = example_hub(legs, seed), example_tables(legs, seed), len(WEEKLY_DEPARTURES)
    # The incumbent first learns on nine departures that are not recorded.
    dates = pl.concat([WEEKLY_DEPARTURES[:9] - timedelta(weeks=9), WEEKLY_DEPARTURES])
    airline = Airline(hub, dates.to_numpy(), season(dates), np.zeros(len(CLASSES), int), seed)
    bookings = np.zeros((len(hub.paths), len(dates), len(DAYS_PRIOR), len(CLASSES)), np.int16)
    while airline.today <= airline.dates[-1]:
        airline.sell_day()
        buyers, bought = airline.sales.pop()
        cells = buyers.path, buyers.departure, FRAME_OF_DAY[buyers.days_prior], bought
        np.add.at(bookings, cells, buyers.seats * (buyers.cancel_days_prior < 0))
    was_open = airline.shown[:, -count:, ::-1] > 0
    open_mornings = np.add.reduceat(was_open, DAYS_PRIOR[0] - DAYS_PRIOR, axis=2, dtype=np.int8)
    products = tables["products"].select("path", "days_prior", "class", "fare")
    rows = np.arange(len(products), dtype=np.int32).reshape(len(hub.paths), 1, -1).repeat(count, axis=1)
    week = np.broadcast_to(np.arange(count, dtype=np.int32)[:, None], rows.shape)
    history = products[rows.ravel()].insert_column(1, WEEKLY_DEPARTURES.alias("departure")[week.ravel()])
    share_open = (open_mornings / FRAME_DAYS[:, None]).round(3)
    history = history.with_columns(open=share_open.ravel(), bookings=bookings[:, -count:].ravel())
    return tables | {"history": history}


def airline_with_history(days: int, legs: int = 126, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Return the airline's tables, with its extracts, the seats that they sold, and growth in the factors."""
    _check_size(legs, MOST_DATED_LEGS)
    tables = airline_tables(days, legs, seed)
    airline = airline_today(example_hub(legs, seed), days, seed)
    growth = (GROWTH * (pl.col("departure") - TODAY).dt.total_days()).exp().fill_null(1)
    factors = tables["factors"].with_columns((pl.col("factor") * growth).round(3))
    return tables | {"factors": factors} | extracts(airline, days)


def airline_today(hub: Hub, days: int, seed: int) -> Airline:
    """Return the airline on the morning of `TODAY`, with at least `days` dates still to fly."""
    # The incumbent first learns on the departures that fly while the first recorded one is on sale.
    last = TODAY + timedelta(max(days, DAYS_ON_SALE))
    dates = pl.date_range(FIRST_DEPARTURE - timedelta(DAYS_ON_SALE), last, eager=True)
    advance_purchase = np.array([ADVANCE_PURCHASE.get(name, 0) for name in CLASSES])
    airline = Airline(hub, dates.to_numpy(), date_factors(dates), advance_purchase, seed)
    while airline.today < np.datetime64(TODAY):
        airline.sell_day()
    return airline


def date_factors(dates: pl.Series) -> Floats:
    weekday = np.array(list(WEEKDAY_FACTORS.values()))[dates.dt.weekday().to_numpy() - 1]
    return np.asarray(weekday * season(dates) * np.exp(GROWTH * (dates - TODAY).dt.total_days().to_numpy()))


def extracts(airline: Airline, days: int) -> dict[str, pl.DataFrame]:
    """Return this morning's schedule of `days` dates, and the sales and availability up to its last date."""
    hub, dates, today = airline.hub, airline.dates, airline.today
    is_recorded = (dates >= np.datetime64(FIRST_DEPARTURE)) & (dates < today + days)

    def rows(path: Ints, departure: Ints, day_column: str, days_prior: Ints, chosen: Ints) -> pl.DataFrame:
        names = {"path": hub.paths.gather(path), "departure": dates[departure]}
        offered = {"class": pl.Series(CLASSES).gather(chosen), "fare": hub.fare[path, chosen]}
        return pl.DataFrame(names | {day_column: dates[departure] - days_prior} | offered)

    daily_buyers, daily_classes = zip(*airline.sales, strict=True)
    buyers = Parties(*map(np.concatenate, zip(*daily_buyers, strict=True)))
    cancel_date = dates[buyers.departure] - buyers.cancel_days_prior
    has_cancelled = (buyers.cancel_days_prior >= 0) & (cancel_date < today)
    was_due = ~has_cancelled & (dates[buyers.departure] < today)
    sales = rows(buyers.path, buyers.departure, "booking_date", buyers.days_prior, np.hstack(daily_classes))
    sales = sales.with_columns(
        cancel_date=pl.when(pl.Series(has_cancelled)).then(pl.Series(cancel_date)),
        no_show=pl.when(pl.Series(was_due)).then(pl.Series(buyers.is_no_show.astype(int))),
        seats=buyers.seats,
    )

    shown = airline.shown[:, :, ::-1]
    has_changed = np.diff(shown, axis=2, prepend=np.int8(-1)).astype(bool) & (shown >= 0)
    path, departure, day, chosen = changes = np.nonzero(has_changed & is_recorded[:, None, None])
    availability = rows(path, departure, "date", DAYS_PRIOR[0] - day, chosen)

    departure, leg = np.nonzero(np.outer(is_recorded & (dates >= today), hub.capacity))
    flights = {"leg": hub.legs.gather(leg), "departure": dates[departure], "capacity": hub.capacity[leg]}
    return {
        "schedule": pl.DataFrame(flights | {"sold": hub.capacity[leg] - airline.seats_left[leg, departure]}),
        "sales": sales.filter(is_recorded[buyers.departure]),
        "availability": availability.with_columns(seats=shown[changes]),
    }


def _check_size(legs: int, most: int) -> None:
    if legs > most:
        fault = f"a history of {legs:,} legs would be too large"
        raise InputError(InputProblem(fault, f"Choose at most {most} legs, or leave the history out"))
