"""A history as it stood on the morning of one day, which is given or which its records show."""

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.bookings.calendar import date_of, days_of, span_covered
from fareadj_jax.io.tables.bookings.merging import Known
from fareadj_jax.io.tables.bookings.names import rows_where
from fareadj_jax.io.tables.bookings.pickup import pickup_known
from fareadj_jax.io.tables.bookings.sales import sales_known


def last_day_of_bookings(table: Table) -> float | None:
    """The last day with a record of sales or pick-up, if departures after it should have had more."""
    departure, days_prior = days_of(table, "departure"), table.numbers("days_prior")
    if np.isnan(departure).any():
        return None
    flights = table.frame.select("path", "departure").with_columns(day=departure).unique()["day"].to_numpy()
    is_booked = table.numbers("bookings") > 0
    return span_covered(flights, departure[is_booked], days_prior[is_booked]).last


def shown_today(known: Known, findings: Findings) -> float | None:
    """The day of the extract, if it has departures that had not flown by then."""
    days, ends = [], []
    for form, table in known.bookings.items():
        if form == "history" and not known.zeros:
            continue
        departure, days_prior = days_of(table, "departure"), table.numbers("days_prior")
        if np.isnan(departure).any():
            return None
        if form == "snapshots":
            ends.append(last := np.floor(departure - days_prior).max())
            days += [last] * _has_unflown(departure, days_prior, last)
            continue
        dates = np.append(departure - days_prior, departure - table.numbers("cancel_day"))
        ends.append(last := np.floor(np.nanmax(dates)) + 1)
        if (end := last_day_of_bookings(table)) is not None:
            days.append(last if form == "sales" else end + 1)
        elif form == "sales" and departure.max() > last:
            findings.notices.append(
                f"The sales end on {date_of(last - 1)}, and the departures up to {date_of(departure.max())} "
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


def _has_unflown(departure: Floats, days_prior: Floats, last: float) -> bool:
    """Whether some departures are gone by the last snapshot, and later ones lack their final counts."""
    is_final = days_prior == days_prior.min()
    return bool(departure.min() <= last < departure.max() and departure[is_final].max() < departure.max())


def as_of(known: Known, today: float, findings: Findings) -> Known:
    """Without anything that is dated after today. A table that has nothing earlier is dropped."""
    for table in (*known.bookings.values(), *known.availability):
        undated = np.flatnonzero(np.isnan(days_of(table, "departure")))[:1]
        fault = "'{departure}' is not a date, so it cannot be compared with today"
        findings.refuse(table, undated, "departure", fault, "Write dates as 2026-01-31, or leave out --today")
    findings.stop_if_any()

    def until_today(table: Table) -> Table:
        return rows_where(table, table.numbers("days_prior") >= days_of(table, "departure") - today)

    tables, own = {}, known.own_frames
    for form, table in known.bookings.items():
        if form == "history":
            tables[form], own = pickup_known(table, today, findings)
        else:
            tables[form] = sales_known(table, today, findings) if form == "sales" else until_today(table)
    return known._replace(
        bookings={form: table for form, table in tables.items() if len(table)},
        availability=list(filter(len, map(until_today, known.availability))),
        today=today,
        own_frames=own,
    )
