"""Reading the columns that say on which date and in which cabin a row holds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.dates import SERIAL_ZERO, parse_dates
from fareadj_jax.io.parsing.headings import ALIASES, key, meanings, plain, spaced
from fareadj_jax.io.parsing.numerals import Parsed, Refusal
from fareadj_jax.io.parsing.rivals import rival_fare_columns
from fareadj_jax.io.parsing.schema import (
    CANCELLATIONS,
    FACTORS,
    FARES,
    LEGS,
    NO_SHOWS,
    ONLY_IN_PRODUCTS,
    PATHS,
    RIVAL_FARES,
    Schema,
    holds_cells,
)
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text
from fareadj_jax.io.parsing.table import Findings, Table, joined, read_table
from fareadj_jax.io.tables.dated.rows import DEMAND_TABLES
from fareadj_jax.io.tables.resources import DEPARTURES
from fareadj_jax.network.timetable import CABIN, DEPARTURE, day_number

CELLS_SAMPLED = 20
# These are read only under one of their own headings, so that cabin_crew or market_share can be ignored.
TERMS = ("refund", "no_show", "denied_cost", "upgrade_to")
EXACTLY_SPELT = (DEPARTURE, CABIN, "market", "distance", "evidence", *TERMS)
TIME_OF_DAY = r"(?i)(?:T|,? +)\d\d?:\d\d.*$"
# In fares and factors, a column such as this would confine a row to some flights or some bookings.
CONFINING = re.compile(
    r"(^|_)(from|to|until|start|end|valid\w*|effective|expir\w+|discontinue\w*|orig(in)?|dest(ination)?"
    r"|month|week|season|year|dcp|frame|period)(_|$)"
)
UNREAD = {
    FARES.name: (
        {*ONLY_IN_PRODUCTS, "weekday", DEPARTURE},
        "Give the fares on sale today by path or market, with a row for each departure date on which one "
        "differs. Demand goes in products. Remove the column only if it changes nothing",
    ),
    FACTORS.name: (
        {"class", "days_prior", "family", "segment", "leg", DEPARTURE},
        "A factor multiplies all the demand of a path or market, by cabin, weekday or departure date. Give "
        "it a row for each date, or change the demand itself. Remove the column only if it changes nothing",
    ),
    RIVAL_FARES.name: (
        {"days_prior", "weekday", "open", DEPARTURE},
        "Give only the lowest fare that a rival has open now, by market, with a row for each departure date "
        "on which it differs. Call that column departure. Remove any other only if it changes nothing",
    ),
} | dict.fromkeys(
    (CANCELLATIONS.name, NO_SHOWS.name),
    (
        {"class", "family", "segment", "market", "weekday", DEPARTURE},
        "A rate holds for all the classes and dates of a leg or path. Give their mean, weighted by their "
        "bookings, and remove the column",
    ),
)


def read_dated(schema: Schema, sheets: Sequence[Sheet], findings: Findings) -> Table:
    """As `read_table`, with `departure` as dates."""
    parts = []
    for sheet in sheets:
        own = _without_faulty_distance(fitted(schema, sheet), sheet, findings)
        if (part := read_table(own, [sheet], findings)).sheets:
            _refuse_confining(part, findings)
            parts.append(_with_dates(part, findings))
    return joined(schema, parts)


def fitted(schema: Schema, sheet: Sheet) -> Schema:
    """With the places of the columns that must be spelt exactly, and without those that the sheet lacks."""
    wanted = [
        column.name for column in schema.columns if column.name in EXACTLY_SPELT and not column.required
    ]
    places = {name: _place_of(name, schema, sheet) for name in wanted}
    if schema is RIVAL_FARES and (found := rival_fare_columns(sheet.header)):
        places["fare"] = found[0]
    # Where a slip would lose a whole table's meaning, it is refused as for any other column.
    lacking = [
        name
        for name, k in places.items()
        if k is None and (name in (DEPARTURE, *TERMS) or schema.name not in UNREAD)
    ]
    columns = tuple(column for column in schema.columns if column.name not in lacking)
    present = {name: k for name, k in places.items() if k is not None}
    return replace(schema, columns=columns, fixed=schema.fixed | present)


def _place_of(name: str, schema: Schema, sheet: Sheet) -> int | None:
    spellings = [{key(name)}, ALIASES.get(name, set())]
    if name == DEPARTURE:
        # Beside demand or a fare, a plain date may be that of a frame or of a filing.
        spellings += [set(DEPARTURES.headings), {"date", "day"} if schema in (LEGS, FACTORS) else set()]
    keys = [key(heading) for heading in sheet.header]
    if name == "market" and schema.name == PATHS.name and "path" in keys:
        spellings.append({"od"})
    found = (k for some in spellings for k, it in enumerate(keys) if it in some and holds_cells(sheet, k))
    return next((k for k in found if name != DEPARTURE or _may_hold_dates(sheet, k, schema)), None)


def _may_hold_dates(sheet: Sheet, k: int, schema: Schema) -> bool:
    """A column of departures may instead have times of day, airports or labels."""
    text = as_text(str(k), sheet.cells.collect_schema()[str(k)]).str.strip_chars()
    cells = sheet.select([text.filter(~text.is_in(["", *NO_VALUE])).head(CELLS_SAMPLED)]).to_series()
    if cells.is_empty():
        return schema.name in UNREAD
    return any(_days(cells.unique(), "", order).value.count() for order in ("dmy", "mdy"))


def _days(typed: pl.Series, name: str, order: str | None) -> Parsed:
    """The date of each distinct cell, or null. A time is dropped with its zone, to keep the local date."""
    text = typed.str.replace(TIME_OF_DAY, "").str.replace(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", "$1-$2-$3")
    serial = text.str.extract(r"^([45]\d{4})(?:\.\d+)?$").cast(pl.Int32) + day_number(SERIAL_ZERO)
    text = serial.cast(pl.Date).cast(pl.String).fill_null(text)
    dates = parse_dates(name, text.unique(maintain_order=True), order)
    value = text.replace(dates.typed, dates.value).str.extract(r"^(\d{4}-\d\d-\d\d)$")
    refusals = [Refusal(typed.filter(text.is_in(bad.implode())), *why) for bad, *why in dates.refusals]
    day = value.str.to_date("%Y-%m-%d", strict=False)
    if day.has_nulls() and not refusals:
        refusals = [Refusal(typed.filter(day.is_null()), "'{typed}' is not a date", "Write it as 2027-03-01")]
    return Parsed(typed, day, refusals, dates.notices)


def read_today(today: date | str | None, order: str | None = None) -> int | None:
    if today is None:
        return None
    day = _days(pl.Series([str(today).strip()]), "", order)
    if day.refusals:
        raise InputError(InputProblem(f"today is {today!r}", "Write it as 2027-03-01"))
    return day_number(day.value[0])


def _with_dates(table: Table, findings: Findings) -> Table:
    marks = [name for name in (DEPARTURE, CABIN, "weekday", "upgrade_to") if table.has(name)]
    if not marks:
        return table
    frame = table.frame.with_columns(pl.when(~pl.col(name).is_in(NO_VALUE)).then(name) for name in marks)
    if table.has(DEPARTURE):
        sheet, text = table.sheets[0], frame[DEPARTURE]
        days = _days(text.drop_nulls().unique().sort(), sheet.name, sheet.dialect.dates)
        findings.notices += days.notices
        for typed, fault, remedy in days.refusals:
            bad = text.is_in(typed.implode()).fill_null(False).to_numpy()
            findings.refuse(table, bad, DEPARTURE, fault.replace("{typed}", "{departure}"), remedy)
        frame = frame.with_columns(text.replace_strict(days.typed, days.value, return_dtype=pl.Date))
    return replace(
        table, frame=frame, known_names={k: v for k, v in table.known_names.items() if k not in marks}
    )


def _without_faulty_distance(schema: Schema, sheet: Sheet, findings: Findings) -> Schema:
    """Few runs need distances, so a column such as `1,200 km` is no reason to stop."""
    if "distance" not in schema.fixed:
        return schema
    trial = Findings()
    read_table(schema, [sheet], trial)
    heading = sheet.header[schema.fixed["distance"]].strip()
    if (problem := next((each for each in trial.problems if each.column == heading), None)) is None:
        return schema
    findings.notices.append(f"Distances are not used. {problem}")
    fixed = {name: k for name, k in schema.fixed.items() if name != "distance"}
    return Schema(schema.name, tuple(each for each in schema.columns if each.name != "distance"), fixed)


def _refuse_confining(table: Table, findings: Findings) -> None:
    if table.schema.name not in UNREAD:
        return
    sheet, (names, remedy) = table.sheets[0], UNREAD[table.schema.name]
    for heading in (sheet.header[k].strip() for k in table.ignored(0)):
        is_day = key(heading) in ("date", "day") and (
            table.schema.name == FACTORS.name
            or (table.schema.name == RIVAL_FARES.name and not table.has(DEPARTURE))
        )
        if meanings([heading]) & names or CONFINING.search(plain(spaced(heading))) or is_day:
            # Beside a path or market, these only say what it is.
            if re.match(r"orig|dest|(from|to)$", plain(heading)) and (
                table.has("path") or table.has("market")
            ):
                continue
            fault = f"the {table.schema.name} table cannot use this column, which may change the answer"
            findings.problems.append(InputProblem(fault, remedy, sheet.name, sheet.header_row, heading))


def refuse_unread_dates(tables: dict[str, Table], findings: Findings) -> None:
    """Where a leg flies on several dates, a column that seems to choose among them must not be ignored."""
    unread = {
        "paths": (
            DEPARTURE,
            "A path is sold on each date on which its legs fly, so list it once, with no date",
        )
    }
    by_weekday = ("weekday", "Give a row for each departure date, or demand by weekday in a factors table")
    for name, (meaning, remedy) in (dict.fromkeys(("legs", *DEMAND_TABLES), by_weekday) | unread).items():
        table = tables[name]
        for number, sheet in enumerate(table.sheets):
            headings = () if DEPARTURE in table.positions[number] else table.ignored(number)
            for k in (
                k for k in headings if meaning in meanings([sheet.header[k]]) and holds_cells(sheet, k)
            ):
                if meaning != DEPARTURE or _may_hold_dates(sheet, k, table.schema):
                    fault = f"the {name} table cannot use this column, which may change the answer"
                    problem = InputProblem(
                        fault, remedy, sheet.name, sheet.header_row, sheet.header[k].strip()
                    )
                    findings.problems += [problem] * (problem not in findings.problems)
