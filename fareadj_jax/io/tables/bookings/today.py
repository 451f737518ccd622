"""A history as it stood on the morning of one day, which is given or which its records show."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.bookings.calendar import date_of, day_numbers, days_of
from fareadj_jax.io.tables.bookings.coverage import STRAY_COUNT, coverage_of, extracted_on
from fareadj_jax.io.tables.bookings.merging import Tables
from fareadj_jax.io.tables.bookings.pickup import pickup_known
from fareadj_jax.io.tables.bookings.sales import sales_known


def shown_today(given: Tables, findings: Findings) -> float | None:
    """Infer the day of the extract, if it has departures that had not flown by then."""
    if findings.problems:
        return None
    days, ends = [], []
    for form, table in given.bookings.items():
        if np.isnan(day_numbers(table.names("departure"))).any():
            return None
        if form == "history" and len(given.bookings) == 1 and _has_last_frames(table):
            return None
        departure, days_prior = days_of(table, "departure"), table.numbers("days_prior")
        last = coverage_of(table).last
        end = np.floor(departure - days_prior).max() if last is None else last
        if form == "snapshots":
            ends.append(end)
            days += [end] * _has_unflown(departure, days_prior, end)
            continue
        cancelled = departure - table.numbers("cancel_day")
        if (cancelled > end).sum() > (0 if last is None else STRAY_COUNT):
            end = np.nanmax(cancelled)
        ends.append(end + 1)
        if last is not None:
            days.append(end + 1)
        elif form == "sales" and departure.max() > end + 1:
            findings.notices.append(
                f"The sales end on {date_of(end)}, and the departures up to {date_of(departure.max())} "
                "are all taken to have flown. If some have not, give --today."
            )
    if not days:
        return None
    today = float(max(days if len(ends) == 1 else ends))
    findings.notices.append(
        f"The records stop before some departures have flown, so today is taken to be {date_of(today)}. "
        "Give --today if it is another day."
    )
    return today


def _has_last_frames(pickup: Table) -> bool:
    """Say whether the latest departures sold in the last frame, which is a quick sign that all have flown."""
    latest = pickup.names("departure").tail(STRAY_COUNT)
    is_last = pl.col("days_prior") == pl.min("days_prior")
    sold = pickup.frame.select(pl.col("departure").filter(is_last, pl.col("bookings") > 0)).to_series()
    return bool(latest.is_in(sold.unique().cast(pl.String).implode()).all())


def _has_unflown(departure: Floats, days_prior: Floats, last: float) -> bool:
    """Whether some departures are gone by the last snapshot, and later ones lack their final counts."""
    is_final = (days_prior == days_prior.min()) & (departure - days_prior <= last)
    return bool(
        departure.min() <= last < departure.max()
        and departure[is_final].max(initial=-np.inf) < departure.max()
    )


def as_of(given: Tables, today: float, findings: Findings) -> Tables:
    """Without anything that is dated after today. A table that has nothing earlier is dropped."""
    for table in (*given.bookings.values(), *given.availability):
        if not np.isnan(day_numbers(table.names("departure"))).any():
            continue
        undated = np.flatnonzero(np.isnan(days_of(table, "departure")))[:1]
        fault = "'{departure}' is not a date, so it cannot be compared with today"
        findings.refuse(table, undated, "departure", fault, "Write dates as 2026-01-31, or leave out --today")
    findings.stop_if_any()

    def until_today(table: Table) -> Table:
        return table.where(table.numbers("days_prior") >= days_of(table, "departure") - today)

    tables, own, pickup_today = {}, given.own_frames, today
    for form, table in given.bookings.items():
        if form == "history":
            pickup_today = extracted_on("pick-up's bookings", coverage_of(table, today), today, findings)
            tables[form], own = pickup_known(table, pickup_today, findings)
        else:
            tables[form] = sales_known(table, today, findings) if form == "sales" else until_today(table)
    return given._replace(
        bookings={form: table for form, table in tables.items() if len(table)},
        availability=list(filter(len, map(until_today, given.availability))),
        today=today,
        own_frames=own,
        pickup_today=pickup_today,
    )
