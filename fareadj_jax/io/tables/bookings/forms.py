"""From the user's sources to a checked table for each form of history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS
from fareadj_jax.io.files.history_names import EVENTS
from fareadj_jax.io.parsing.cells import WORDS
from fareadj_jax.io.parsing.compact import as_enum
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.headings import ALIASES
from fareadj_jax.io.parsing.schema import FAMILY, FARES, Column, Kind, Schema, holds_cells, optional
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text
from fareadj_jax.io.parsing.table import Findings, Table, joined, listed, read_table
from fareadj_jax.io.tables.bookings import gross, wide
from fareadj_jax.io.tables.bookings.calendar import with_days_prior, with_plain_dates
from fareadj_jax.io.tables.bookings.companions import companion_in, read_events, read_fares
from fareadj_jax.io.tables.bookings.coverage import without_blank_days
from fareadj_jax.io.tables.bookings.headings import (
    BOOKINGS,
    DEPARTURE,
    HISTORY,
    NAME_IT,
    ON_AVAILABILITY,
    ON_CANCELLING,
    Header,
    form_of,
)
from fareadj_jax.io.tables.sources import Source, files_of, history_sheets
from fareadj_jax.io.tables.wide import unpivoted
from fareadj_jax.io.tables.wide_headings import day_in, spreads_in

ROWS_SAMPLED = 200
LETTERS = r"^(?:[A-Z]\d*[\s|,;/]*)+$"


def _may_lack(name: str, kind: Kind = "text") -> Column:
    return Column(name, kind, required=False)


COLUMNS = (
    *(_may_lack("path"), optional("origin", "text"), optional("destination", "text")),
    *(optional("market", "text"), optional("cabin", "text"), DEPARTURE),
    *(_may_lack("days_prior", "number"), _may_lack("date", "date"), _may_lack("booking_date", "date")),
    *(_may_lack("class"), FAMILY),
    Column("fare", "money", required=False, may_be_empty=True),
    *(_may_lack("open", "share"), optional("seats", "text"), optional("closed", "share")),
    optional("lowest_open", "text"),
    replace(BOOKINGS, required=False),
    Column("cancellations", "count", required=False, may_be_empty=True, may_be_negative=True),
    *(optional("on_hand", "count"), optional("cancel_date", "date"), optional("cancelled", "share")),
    *(optional("status", "text"), optional("transaction", "text")),
    *(optional("no_show", "share"), optional("no_shows", "count")),
)
NEEDED = {
    "history": ("days_prior", "bookings"),
    "snapshots": ("days_prior", "on_hand"),
    "sales": ("booking_date",),
    "availability": ("days_prior",),
}


@dataclass(frozen=True)
class Forms:
    """The checked tables of a history. Bookings and availability have days_prior, whatever their files have.

    Attributes:
        bookings: one table for each form that was given.
        availability: its own tables, and those of bookings that have it, unless as pick-up's open.
        fares: the filed fares, with those columns of the `fares` schema that were given.
        events: event, date and market, which is null for all markets.
    """

    bookings: dict[str, Table]
    availability: list[Table]
    fares: Table | None
    events: Table | None
    files: tuple[Path, ...]
    rows: int


def read_forms(sources: Sequence[Source], dialect: Dialect, on_hand: str | None, findings: Findings) -> Forms:
    sheets: list[Sheet] = []
    for number, source in enumerate(sources, 1):
        name = f"data frame {number}" if len(sources) > 1 else "the data frame"
        more = history_sheets(source, dialect, name)
        if again := {sheet.name for sheet in more} & {sheet.name for sheet in sheets}:
            raise InputError(InputProblem("the file is given twice", "Give it once", min(again)))
        sheets += more
    files, kinds = files_of(sheets), [companion_in(sheet) for sheet in sheets]
    fares, events = (
        [sheet for sheet, kind in zip(sheets, kinds, strict=True) if kind == name]
        for name in (FARES.name, EVENTS)
    )
    # With nothing else, a table that looks like fares is a history that lacks its counts.
    if None in kinds:
        sheets = [sheet for sheet, kind in zip(sheets, kinds, strict=True) if kind is None]
    if on_hand is not None and not any(wide.named_counts(sheet, on_hand) for sheet in sheets):
        remedy = (
            f"Give the heading of the counts, with * for the day. There are {listed(sheets[0].header, 8)}"
        )
        raise InputError(InputProblem(f"no heading matches on_hand '{on_hand}'", remedy, sheets[0].name))
    parts: dict[str, list[Table]] = {form: [] for form in NEEDED}
    for sheet in sheets:
        with findings.gathering():
            header = _long(sheet, on_hand)
            schema = _schema(header, form_of(header))
            plain, clocks = with_plain_dates(header.sheet, schema)
            table = read_table(schema, [plain], findings)
            if table.has("on_hand"):  # an empty cell is a gap
                table = table.take(np.flatnonzero(~np.isnan(table.numbers("on_hand"))))
            if len(table):
                _check_counts(table, findings)
                table = with_days_prior(table, clocks, findings)
            if len(table):
                parts[schema.name].append(_completed(table, findings))
    offered = parts.pop("availability")
    bookings = {form: joined(tables[0].schema, tables) for form, tables in parts.items() if tables}
    if "snapshots" in bookings and not findings.problems:
        bookings["snapshots"] = without_blank_days(bookings["snapshots"], findings)
    if not bookings:
        findings.stop_if_any()
        _refuse_no_bookings(sheets[0], offered)
    rows = sum(map(len, (*bookings.values(), *offered)))
    for form, tables in parts.items():
        columns = ("seats", "lowest_open") if form == "history" else ("seats", "lowest_open", "open")
        offered += [it for it in tables if any(map(it.has, columns))]
    return Forms(
        bookings=bookings,
        availability=offered,
        fares=read_fares(fares, findings),
        events=read_events(events, findings),
        files=files,
        rows=rows,
    )


def _refuse_no_bookings(sheet: Sheet, availability: list[Table]) -> None:
    if not availability:
        raise InputError(
            InputProblem(
                "the history has no rows with bookings", "Give a row for each class and frame", sheet.name
            )
        )
    sheet = availability[0].sheets[0]
    remedy = (
        "Add it, or on_hand. If these are sales, give their booking_date. If this is availability, "
        "name the file of bookings too"
    )
    raise InputError(InputProblem("the column is missing", remedy, sheet.name, sheet.header_row, "bookings"))


def _long(sheet: Sheet, on_hand: str | None) -> Header:
    """The header of the sheet with a row for each class and day."""
    header, named = Header(sheet), wide.named_counts(sheet, on_hand)
    if long := wide.as_snapshots(header, named) or wide.as_availability(header):
        return Header(long)
    if named:
        if len(named) > 1:
            header.refuse(max(named), "on_hand names several columns beside one of days", "Name only one")
        header.position["on_hand"] = min(named)
        return header
    spreads = spreads_in(sheet.header, {"bookings", "open"})
    if header.has("booking_date", "on_hand") and len(spreads) < 2:
        return header
    absent = {name for name in ("class", "days_prior") if not header.has(name)}
    if len(absent) == 2 and spreads and all(day_in(spread.label) is not None for spread in spreads):
        absent.remove("class")  # there is only one
    if header.has("date"):
        absent.discard("days_prior")
    columns = [it for it in HISTORY.columns if it.name in absent or it.name not in ("class", "days_prior")]
    return Header(unpivoted(sheet, replace(HISTORY, columns=tuple(columns))))


def _schema(header: Header, form: str) -> Schema:
    _claim_names(header)
    for name in ("departure", "class", "fare"):
        header.claim(name)
    if form == "sales":
        _claim_sales(header)
    elif not header.claim("days_prior") and form != "history":
        header.claim("date", "date", "booking_date")
    if form == "history":
        _claim_pickup(header)
    elif form == "snapshots":
        _claim_snapshots(header)
    if not header.claim("open") and not header.claim("closed") and form != "sales":
        header.claim("seats" if header.has("seats") else "lowest_open")
    is_whole = form == "history" and {column.name for column in HISTORY.columns} <= set(header.position)
    if not is_whole and not {"open", "closed", "seats", "lowest_open"} & set(header.position):
        for k in header.mentioning(ON_AVAILABILITY):
            remedy = (
                "Call it open if it says whether the row's class was open, or seats if it has the seats on "
                "offer. If it gives that in another form, convert it. Remove it only if it is something else"
            )
            header.refuse(k, "the heading is unknown but looks like availability", remedy)
    if "open" in header.position and _holds_letters(header.sheet, header.position["open"]):
        header.position["seats"] = header.position.pop("open")
    has_day = {"days_prior", "date", "booking_date"} & set(header.position)
    needed = set(NEEDED[form]) - ({"days_prior", "booking_date"} if has_day else set())
    needed |= {"path", "class"} & set(header.position)  # so that they are searched for rows of totals
    columns = [_as_read(column, form, is_needed=column.name in needed) for column in COLUMNS]
    watched = () if is_whole else ("path", "class", "fare", *(("open",) if form == "history" else ()))
    return replace(header.schema(form, columns, watched), is_long=True)


def _as_read(column: Column, form: str, *, is_needed: bool) -> Column:
    if is_needed:
        return replace(column, required=True)
    if form == "sales" and column.name == "fare":
        return replace(column, may_be_negative=True)
    return replace(column, may_be_empty=True) if column.name == "open" and form != "history" else column


def _claim_names(header: Header) -> None:
    paths = header.find("path")
    flights = [k for k in paths if header.keys[k] in ALIASES["leg"]]
    if len(paths) == 2 and len(flights) == 1 and {header.keys[k] for k in paths} & {"route", "od"}:
        header.position |= {"path": flights[0], "market": sum(paths) - flights[0]}
    header.claim("path")
    for name in ("market", "cabin", "family"):
        if (found := header.find(name)) and holds_cells(header.sheet, found[0]):
            header.position.setdefault(name, found[0])
    ends = [header.find("origin"), header.find("destination")]
    if not header.has("market") and all(len(found) == 1 for found in ends):
        header.position |= {"origin": ends[0][0], "destination": ends[1][0]}
    elif not header.has("path", "market") and all(ends):
        header.claim("origin")
        header.claim("destination")


def _claim_pickup(header: Header) -> None:
    if not header.claim("bookings"):
        for k in header.may_count_bookings():
            remedy = f"{NAME_IT.format(header.sheet.header[k].strip())}. If they are each frame's own, call "
            remedy += "the column bookings"
            if header.has("open", "seats") and not header.has("fare"):
                remedy += ". If this is a table of availability, call it that or remove the column"
            header.refuse(k, "the heading is unknown but looks like bookings", remedy)
    header.claim("cancellations", "cancellations", "cancelled")
    if not header.claim("no_shows"):  # no_show may well be a rate, which is not read here
        for k in (k for k in header.find("no_show") if _holds_counts(header.sheet, k)):
            header.position.setdefault("no_shows", k)


def _claim_snapshots(header: Header) -> None:
    header.claim("on_hand")
    if "hand" not in header.keys[header.position["on_hand"]]:
        for k in header.mentioning(ON_CANCELLING):
            remedy = "Take these off the counts unless they are net already, and call the result on_hand"
            header.refuse(k, "the counts beside this column may be gross or net of it", remedy)


def _claim_sales(header: Header) -> None:
    if not header.claim("booking_date", "booking_date", "date"):
        header.claim("days_prior")
    if "seats" in header.keys:
        header.position["bookings"] = header.keys.index("seats")
    header.claim("bookings", "bookings", "party")
    for name in ("cancel_date", "cancellations", "cancelled", "status", "transaction", "no_shows", "no_show"):
        header.claim(name)
    if not {"cancel_date", "cancellations", "cancelled", "status", "transaction"} & set(header.position):
        for k in header.mentioning(ON_CANCELLING):
            remedy = (
                "Call it cancel_date if it has the dates of cancellations, or cancelled if it has yes or no. "
                "Remove it only if it is something else"
            )
            header.refuse(k, "the heading is unknown but looks like cancellations", remedy)
    if "bookings" not in header.position:
        for k in header.mentioning("seats|pax|passengers|party|qty|quantity|adults|bookings"):
            if not {"id", "name", "type"} & {header.keys[k][-n:] for n in (2, 4)}:
                remedy = "Call it seats if it has the seats that each row books, and remove it if not"
                header.refuse(k, "the heading is unknown but looks like seats", remedy)


def _holds_counts(sheet: Sheet, k: int) -> bool:
    if not holds_cells(sheet, k):
        return False
    text = as_text(str(k), sheet.cells.collect_schema()[str(k)]).str.strip_chars()
    return bool(sheet.select([text.str.contains(r"^(\d+([.,]0+)?)?$").all()]).item())


def _holds_letters(sheet: Sheet, k: int) -> bool:
    """Whether a column called open lists classes or has letters of status, and not yes, no or shares."""
    dtype = sheet.cells.collect_schema()[str(k)]
    if dtype.is_numeric() or not holds_cells(sheet, k):
        return False
    text = sheet.select([as_text(str(k), dtype).str.strip_chars()], ROWS_SAMPLED).to_series()
    return bool((text.str.contains(LETTERS) & ~text.str.to_lowercase().is_in(list(WORDS))).any())


def _check_counts(table: Table, findings: Findings) -> None:
    for name in filter(table.has, ("bookings", "on_hand", "cancellations", "no_shows")):
        fault = f"{{{name}}} is above the limit of {MAX_REQUESTS:,}"
        findings.refuse(table, abs(table.stored(name)) > MAX_REQUESTS, name, fault, "Check the units")


def _completed(table: Table, findings: Findings) -> Table:
    """With one spelling for what a file may give in several."""
    frame = table.frame
    if table.has("origin"):
        frame = frame.with_columns(
            market=as_enum(
                table.frame.select(pl.concat_str("origin", "destination", separator="-")).to_series()
            )
        )
    if table.has("closed"):
        frame = frame.with_columns(open=1 - pl.col("closed"))
    if table.schema.name == "sales" and not table.has("bookings"):
        frame = frame.with_columns(bookings=1.0)
    table = replace(table, frame=frame)
    if table.has("cancellations"):
        table = gross.with_cancellations(table, findings)
    return gross.with_no_show_counts(table)
