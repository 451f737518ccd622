"""The dates in a history, as local days before each row's departure."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.limits import MAX_DAYS_PRIOR
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.dates import ORDERS, parse_dates
from fareadj_jax.io.parsing.numerals import Parsed
from fareadj_jax.io.parsing.schema import Schema, holds_cells
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text, in_memory
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.bookings.clocks import (
    HOUR,
    in_force_from,
    local_moments,
    may_be_on,
    split_stamps,
    without_serials,
)
from fareadj_jax.network.timetable import DAY_ZERO

EVENTS = ("date", "booking_date", "cancel_date")
SERIES = ("path", "market", "origin", "destination", "cabin", "departure", "class")
NO_DATE = (*NO_VALUE, "NaT", "NaN", "nan", "-", "0", "0000-00-00", "1899-12-30", "1900-01-01", "9999-12-31")
PLACEHOLDER = 730  # days after departure, beyond which a date of cancellation stands for none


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


def with_plain_dates(sheet: Sheet, schema: Schema) -> tuple[Sheet, dict[str, pl.DataFrame]]:
    """Take the times off the dates of events, and settle one order of day and month for all date columns.

    Each column that had times also gets a table of the `time` and `zone` in each row of the sheet.
    """
    dated = {name: k for name, k in schema.fixed.items() if name in (*EVENTS, "departure")}
    if len(dated) < 2 or not all(holds_cells(sheet, k) for k in dated.values()):
        return sheet, {}
    types = sheet.cells.collect_schema()
    if all(types[str(k)] == pl.Date for k in dated.values()) and "cancel_date" not in dated:
        return sheet, {}
    sheet = in_memory(sheet)
    texts = sheet.select(as_text(str(k), types[str(k)]).alias(name) for name, k in dated.items())
    columns, cells, clocks = [], [], {}
    for name, k in dated.items():
        typed = texts[name].unique().drop_nulls()
        spelt = without_serials(typed)
        stamps = split_stamps(spelt)
        plain = stamps["date"]
        plain = plain.set(plain.is_in(NO_DATE), None) if name == "cancel_date" else plain
        cells.append(plain.drop_nulls().unique())
        if plain.equals(typed):
            continue
        stamps = stamps.with_columns(typed=typed, text=spelt if name == "departure" else plain)
        rows = texts.select(typed=name).join(stamps, "typed", "left", maintain_order="left")
        if stamps["time"].count():
            clocks[name] = rows.select("time", "zone")
        if not stamps["text"].equals(typed):
            columns.append(rows["text"].alias(str(k)))
    return _with_order(replace(sheet, cells=sheet.cells.with_columns(columns)), pl.concat(cells)), clocks


def _with_order(sheet: Sheet, dates: pl.Series) -> Sheet:
    unordered = dates.filter(dates.str.contains(r"(^|\s)\d\d?[-/.] ?\d\d?[-/.]")).unique()
    if sheet.dialect.dates is None and len(unordered):
        fitting = [order for order in ("dmy", "mdy") if not parse_dates("", unordered, order).refusals]
        if len(fitting) == 1:
            notices = (*sheet.notices, f"{sheet.name}: read dates {ORDERS[fitting[0]]}.")
            return replace(sheet, dialect=replace(sheet.dialect, dates=fitting[0]), notices=notices)
    return sheet


def with_days_prior(table: Table, clocks: dict[str, pl.DataFrame], findings: Findings) -> Table:
    """Add the days before departure of each row's date, and in `cancel_day` those of its cancellation.

    Timed availability has fractions: the share t of the day that starts x days before departure is x - t.
    """
    if table.has("days_prior"):
        fault, remedy = "{days_prior} days is over ten years before the departure", "Check the units"
        findings.refuse(table, table.stored("days_prior") > MAX_DAYS_PRIOR, "days_prior", fault, remedy)
    events = list(filter(table.has, EVENTS))
    if not events:
        return table
    days = {name: days_of(table, name, serials=True) for name in ("departure", *events)}
    for name, day in days.items():
        is_label = np.isnan(day) & table.frame[name].is_not_null().to_numpy()
        findings.refuse(table, is_label, name, f"'{{{name}}}' is not a date", "Write dates as 2026-01-31")
    departure = days.pop("departure")
    days |= {name: _local_days(table, name, days[name], departure, clocks) for name in clocks.keys() & days}
    names = {"cancel_date": "cancel_day"}
    before = {names.get(name, "days_prior"): departure - days[name] for name in events}
    if "cancel_day" in before:
        is_placeholder = (before["cancel_day"] < -PLACEHOLDER) | (before["cancel_day"] > MAX_DAYS_PRIOR)
        before["cancel_day"][is_placeholder] = np.nan
    table = replace(table, frame=table.frame.with_columns(**before))
    if (name := events[0]) == "cancel_date":
        return table
    if table.schema.name == "availability" and name in clocks:
        # The capture on the night after a departure shows nothing of it.
        table = table.take(np.flatnonzero(before["days_prior"] != -1))
    what, days_prior = "booking" if name == "booking_date" else "row", table.numbers("days_prior")
    fault = f"the {what} is dated {{{name}}}, which is after its departure on {{departure}}"
    remedy = "Correct the date, or the order of day and month with --dates. If it is right, remove the row"
    findings.refuse(table, days_prior <= -1, name, fault, remedy)
    fault = f"{{{name}}} is over ten years before the departure on {{departure}}"
    findings.refuse(table, days_prior > MAX_DAYS_PRIOR, name, fault, "Correct the date")
    return table


def _local_days(
    table: Table, name: str, day: Floats, departure: Floats, clocks: dict[str, pl.DataFrame]
) -> Floats:
    """Give the local day of each stamp, with its time only if that times a change of availability."""
    row = table.frame["_row"] - table.sheets[0].first_row
    time, zone = (column.gather(row).to_numpy() for column in clocks[name])
    home = clocks["departure"]["zone"].gather(row).to_numpy() if "departure" in clocks else zone * np.nan
    moment = local_moments(day, time, zone, home)
    if table.schema.name == "availability":
        moment = in_force_from(moment, table.frame.select([name for name in SERIES if table.has(name)]))
    else:
        moment = np.floor(moment)
    if name == "cancel_date":
        return moment
    # Where the departure's zone is unknown, a stamp in UTC may be a day ahead of it.
    is_ahead = (moment >= departure + 1) & np.isnan(home) & may_be_on(departure, day + time, zone)
    last_moment = departure + (1 - HOUR / 60 if table.schema.name == "availability" else 0)
    return np.where(is_ahead, last_moment, moment)
