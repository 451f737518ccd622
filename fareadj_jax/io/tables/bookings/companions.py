"""The tables that may come with a history: the fares that are filed, and the calendar of events."""

import numpy as np
import polars as pl

from fareadj_jax.io.files.history_names import EVENTS
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.schema import FARES, MARKET, ONLY_IN_PRODUCTS, Column
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, joined, read_table
from fareadj_jax.io.tables.bookings.calendar import days_of
from fareadj_jax.io.tables.bookings.headings import Header, is_named
from fareadj_jax.io.tables.bookings.names import with_columns
from fareadj_jax.io.tables.dated.columns import read_dated
from fareadj_jax.io.tables.dated.fares import check_fares
from fareadj_jax.io.tables.wide import unpivoted

EVENT_COLUMNS = (Column("event", "text"), Column("date", "date"), MARKET)
COUNTS = ("days_prior", "booking_date", "bookings", "on_hand", "open", "closed", "seats", "lowest_open")


def companion_in(sheet: Sheet) -> str | None:
    """Name the companion table that a sheet holds, or return None for a part of the history itself."""
    header = Header(sheet)
    if header.has(*COUNTS) or (header.has("date") and header.has("departure")):
        return None
    if header.has("event") or is_named(sheet, f"^{EVENTS}"):
        return None if header.has("class", "fare") else EVENTS
    if header.has("date") or meanings(sheet.header) & ONLY_IN_PRODUCTS:
        return None
    # A history has departures, and in a wide one the counts are in columns of other names.
    has_only_fares = all(meanings([heading]) for heading in sheet.header) or not header.has("departure")
    if header.has("class") and header.has("fare") and has_only_fares:
        return FARES.name
    return FARES.name if is_named(sheet, f"^{FARES.name}(_|$)") else None


def read_fares(sheets: list[Sheet], findings: Findings) -> Table | None:
    """Read the filed fares as `optimize` does, with `departure` as dates."""
    fares = read_dated(FARES, [unpivoted(sheet, FARES) for sheet in sheets], findings)
    if not len(fares):
        return None
    check_fares(
        with_columns(fares, day=pl.coalesce("^departure$", None), cabin=fares.text("cabin")), findings
    )
    return fares


def read_events(sheets: list[Sheet], findings: Findings) -> Table | None:
    """Read the events, with `date` as dates and with a `market` that is null for all markets."""
    parts = []
    for sheet in sheets:
        header = Header(sheet)
        header.claim("event", "event", "name")
        header.claim("date", "date", "event_date", "departure")
        header.claim("market", "market", "path")
        for k in header.mentioning("start|end|until|first|last|duration|days"):
            header.refuse(k, "an event has one date in each row", "Give a row for each of its dates")
        table = read_table(header.schema(EVENTS, EVENT_COLUMNS), [sheet], findings)
        if len(table):
            parts.append(table)
    if not parts:
        return None
    events = joined(parts[0].schema, parts)
    day = days_of(events, "date", serials=True)
    findings.refuse(events, np.isnan(day), "date", "'{date}' is not a date", "Write dates as 2026-01-31")
    market = events.text("market")
    return with_columns(
        events,
        date=pl.Series(day, nan_to_null=True).cast(pl.Int32).cast(pl.Date),
        market=market.set(market.is_in(["", *NO_VALUE]), None),
    )
