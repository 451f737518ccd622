"""The dates in a history, and the span of time that its records cover."""

from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.dates import ORDERS, parse_dates
from fareadj_jax.io.parsing.numerals import Parsed
from fareadj_jax.io.parsing.schema import Schema, holds_cells
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text, in_memory
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.network.timetable import DAY_ZERO

EVENTS = ("date", "booking_date", "cancel_date")
CLOCK = r"(?i)(\d)(?:t|,? +)\d\d?:\d\d.*$"
ZONE = r"(?i)(:\d\d(?:\.\d+)?) ?(?:z|utc|[+-]\d\d:?\d\d)$"
NO_DATE = (*NO_VALUE, "NaT", "NaN", "nan", "-", "0", "0000-00-00", "1899-12-30", "1900-01-01", "9999-12-31")
TELLING = 8  # records expected in a span that has none, at which it is no longer put down to chance


def date_of(number: float) -> date:
    return DAY_ZERO + timedelta(int(number))


def as_dates(typed: pl.Series, order: str | None) -> Parsed:
    """Distinct cells, and then one plain date, so that digits alone are not taken for labels."""
    return parse_dates("", pl.concat([typed, pl.Series([" 2000-01-01"])]), order)


def day_numbers(names: pl.Series, *, serials: bool = False) -> Floats:
    """For distinct cells of a date column, with NaN for a label. Five digits are a date if `serials`."""
    digits = names.str.contains(r"^\d{5}$|^\d{8}$" if serials else r"^\d{8}$")
    if digits.any():
        names = as_dates(names, None).value[: len(names)]
    days = names.str.extract(r"^(\d{4}-\d\d-\d\d)").str.to_date("%Y-%m-%d", strict=False)
    return days.cast(pl.Int32).cast(pl.Float64).fill_null(np.nan).to_numpy()


def days_of(table: Table, column: str, *, serials: bool = False) -> Floats:
    """The day number in each row, or NaN."""
    names = table.names(column)
    return day_numbers(names, serials=serials)[table.codes(column, names)]


def with_plain_dates(sheet: Sheet, schema: Schema) -> Sheet:
    """With local dates and no times for events, and with one order of day and month for all its columns."""
    dated = {name: k for name, k in schema.fixed.items() if name in (*EVENTS, "departure")}
    if len(dated) < 2 or not all(holds_cells(sheet, k) for k in dated.values()):
        return sheet
    types = sheet.cells.collect_schema()
    if all(types[str(k)] == pl.Date for k in dated.values()) and "cancel_date" not in dated:
        return sheet
    sheet = in_memory(sheet)
    texts = sheet.select(as_text(str(k), types[str(k)]).alias(name) for name, k in dated.items())
    columns, cells = [], []
    for name, k in dated.items():
        typed = texts[name].unique().drop_nulls()
        plain = typed.str.strip_chars().str.replace(ZONE if name == "departure" else CLOCK, "${1}")
        plain = plain.set(plain.is_in(NO_DATE), None) if name == "cancel_date" else plain
        cells.append(plain.drop_nulls().unique())
        if not plain.equals(typed):
            columns.append(texts[name].replace(typed, plain).alias(str(k)))
    sheet = replace(sheet, cells=sheet.cells.with_columns(columns))
    unordered = (every := pl.concat(cells).unique()).filter(
        every.str.contains(r"(^|\s)\d\d?[-/.] ?\d\d?[-/.]")
    )
    if sheet.dialect.dates is None and len(unordered):
        fitting = [order for order in ("dmy", "mdy") if not parse_dates("", unordered, order).refusals]
        if len(fitting) == 1:
            notices = (*sheet.notices, f"{sheet.name}: read dates {ORDERS[fitting[0]]}.")
            return replace(sheet, dialect=replace(sheet.dialect, dates=fitting[0]), notices=notices)
    return sheet


def with_days_prior(table: Table, findings: Findings) -> Table:
    """With the days before departure of each row's date, and in `cancel_day` those of its cancellation."""
    events = list(filter(table.has, EVENTS))
    if not events:
        return table
    days = {name: days_of(table, name, serials=True) for name in ("departure", *events)}
    for name, day in days.items():
        is_label = np.isnan(day) & table.frame[name].is_not_null().to_numpy()
        findings.refuse(table, is_label, name, f"'{{{name}}}' is not a date", "Write dates as 2026-01-31")
    names = {"cancel_date": "cancel_day"}
    before = {names.get(name, "days_prior"): days["departure"] - days[name] for name in events}
    table = replace(table, frame=table.frame.with_columns(**before))
    if (name := events[0]) != "cancel_date":
        what = "booking" if name == "booking_date" else "row"
        fault = f"the {what} is dated {{{name}}}, which is after its departure on {{departure}}"
        remedy = (
            "Correct the date, or the order of day and month with --dates. If it is right, remove the row"
        )
        findings.refuse(table, before["days_prior"] < 0, name, fault, remedy)
        fault = f"{{{name}}} is over ten years before the departure on {{departure}}"
        findings.refuse(table, before["days_prior"] > 3_653, name, fault, "Correct the date")
    return table


class Span(NamedTuple):
    """The first and last days that records cover, each only if some departures sold beyond it."""

    first: float | None = None
    last: float | None = None


def span_covered(flights: Floats, departure: Floats, days_prior: Floats, today: float | None = None) -> Span:
    """From the day of each flight, and the departure and days prior of each record of a booking.

    Records end where an extract does, or where bookings happened to. The rate at each days prior, on the
    flights whose records cover it, says how many there would have been outside them, before today.
    """
    if not len(departure):
        return Span()
    lead = np.ceil(days_prior).astype(int)
    first, last = (departure - lead).min(), (departure - lead).max()
    days, records = np.unique(lead, return_counts=True)
    flights = np.sort(flights)
    before = np.searchsorted(flights, first + days)
    by_last = np.searchsorted(flights, last + days, "right")
    by_today = len(flights) if today is None else np.searchsorted(flights, today + days)
    rate, after = records / np.maximum(by_last - before, 1), np.maximum(by_today - by_last, 0)
    return Span(first if rate @ before >= TELLING else None, last if rate @ after >= TELLING else None)
