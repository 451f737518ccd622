"""Whether a history shows its cancellations, and what each departure booked, lost and left without.

`bookings` is net in every table. The rows of a file that shows cancellations also have `made`, the gross
bookings, and `lost`, those cancelled on the row's own day or in its frame. Others go on `cancel_day`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.cancellations import CONSPICUOUS, Flows
from fareadj_jax.forecasting.history import frame_of
from fareadj_jax.io.parsing.compact import stacked_rows
from fareadj_jax.io.parsing.headings import key
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings.curves import totals
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.headings import KEYS

NET_DEMAND = (
    "The demand is net: it counts only bookings that stay. Do not give optimize a cancellations table with "
    "it, or they will be taken off twice."
)
BOOKING_DATES = {"bookingdate", *KEYS["booking_date"]}
FLIGHT = ("path", "departure")
FEW_DEPARTURES = 3  # whose no-shows may be alike in every row by chance


def _heading(table: Table, sheet: int, column: str) -> str:
    position = table.positions[sheet].get(column)
    return "" if position is None else key(table.sheets[sheet].header[position])


def are_records(table: Table, sheet: int) -> bool:
    """Whether a file of sales has a row for each booking, and not each day's pick-up."""
    is_pickup = _heading(table, sheet, "bookings") in {"bookings", *KEYS["bookings"]}
    return not is_pickup and _heading(table, sheet, "booking_date") in BOOKING_DATES


def with_cancellations(table: Table, findings: Findings) -> Table:
    """For one file that has counts of cancellations beside its bookings, which may be gross or net."""
    lost, given = pl.col("cancellations").abs().fill_null(0), pl.col("bookings")
    is_net = "net" in _heading(table, 0, "bookings")
    made = given + lost if is_net else given
    if not is_net:
        findings.notices.append(
            f"{table.sheets[0].name}: the bookings are taken to be gross, before the "
            f"{table.heading(0, 'cancellations')} beside them. If they are net already, call them "
            "net_bookings."
        )
    # Beside the day of a booking, they are those of its seats that were cancelled on a day that is not given.
    if _heading(table, 0, "booking_date") in BOOKING_DATES:
        return replace(table, frame=table.frame.with_columns(bookings=made - lost))
    frame = table.frame.with_columns(bookings=made - lost, made=made, lost=lost)
    fault, remedy = (
        ("{bookings} is a greater loss than the cancellations beside it", "Correct one of them")
        if is_net
        else ("{bookings} is negative, so it is not gross", "If the column is net, call it net_bookings")
    )
    findings.refuse(table, (frame["made"] < 0).fill_null(False).to_numpy(), "bookings", fault, remedy)
    return replace(table, frame=frame)


def made_in(table: Table) -> Floats:
    """Gross where the file shows cancellations, and as they are given elsewhere."""
    given = table.stored("bookings", 0)
    if not table.has("made"):
        return given
    made = table.stored("made")
    return np.where(np.isnan(made), given, made)


def _lost_later(table: Table) -> Floats:
    return (made_in(table) - table.numbers("lost", 0.0)) * ~np.isnan(table.numbers("cancel_day"))


def is_gross(tables: dict[str, Table], findings: Findings) -> bool:
    """Only if every file shows its cancellations. Net counts among gross ones would be thinned twice."""
    shown = [table for table in tables.values() if table.has("made")]
    lost = [
        (table.numbers("lost", 0.0) + _lost_later(table)) * ~np.isnan(table.numbers("made"))
        for table in shown
    ]
    if not any(part.any() for part in lost):
        return False
    lacking = [
        table.sheets[k].name
        for table in tables.values()
        for k in table.frame["_sheet"].filter(np.isnan(table.numbers("made"))).unique().sort()
    ] or _files_that_lost_nothing(shown, lost)
    if lacking:
        findings.notices.append(
            f"Some files show when bookings were cancelled, but not {listed(lacking)}. So no cancellation "
            "rates are fitted. To have them, give cancel_date or cancellations in every file, or leave "
            "those files out."
        )
    return not lacking


def _files_that_lost_nothing(tables: list[Table], lost: list[Floats]) -> list[str]:
    """As an archive from which cancelled bookings were purged, on paths that do have cancellations."""
    if sum(len(table.sheets) for table in tables) < 2:
        return []
    rows = stacked_rows(
        table.frame.select(
            *FLIGHT, "made", file=pl.Series([it.name for it in table.sheets]).gather(table.frame["_sheet"])
        ).with_columns(lost=part)
        for table, part in zip(tables, lost, strict=True)
    )
    flights = rows.group_by(*FLIGHT, "file").agg(pl.sum("made", "lost"))
    flights = flights.filter(pl.sum("lost").over("path") > 0)
    usual = pl.sum("lost").over("path") / pl.sum("made").over("path")
    flights = flights.with_columns(due=pl.col("made") * usual, lost=pl.sum("lost").over(FLIGHT))
    files = flights.group_by("file").agg(pl.sum("due", "lost"))
    return files.filter(pl.col("lost") == 0, pl.col("due") >= CONSPICUOUS)["file"].sort().to_list()


def is_plainly_net(tables: dict[str, Table]) -> bool:
    """Whether a history that is not gross shows that cancellations have been taken off it."""
    return "snapshots" in tables or any(
        table.stored("bookings", 0).min() < 0
        or (table.has("cancellations") and table.stored("cancellations", 0).any())
        or (table.has("cancel_day") and not np.isnan(table.stored("cancel_day")).all())
        or any("net" in _heading(table, k, "bookings") for k in range(len(table.sheets)))
        for table in tables.values()
    )


def with_no_show_counts(table: Table) -> Table:
    """For one file. An empty cell is 0, unless all are: then `no_shows` stays empty, and is unknown."""
    counts = [pl.col("no_shows")] if table.has("no_shows") else []
    if table.has("no_show"):
        counts.append(pl.col("no_show") * pl.col("bookings").clip(0))
    if not counts:
        return table
    count = pl.coalesce(counts)
    known = pl.when(count.is_not_null().any()).then(count.fill_null(0))
    return replace(table, frame=table.frame.with_columns(no_shows=known))


def check_no_shows_once(pickup: Table, findings: Findings) -> None:
    """A departure's count that is copied to each of its frames or classes must not be added up."""
    if not pickup.has("no_shows"):
        return
    count = pl.col("no_shows")
    for column, others in (("class", "frames"), ("days_prior", "classes")):
        groups = pickup.frame.with_row_index().group_by(*FLIGHT, column)
        alike = groups.agg(pl.min("index"), pl.len(), most=count.max(), least=count.min())
        alike = alike.filter(pl.col("most") > 0, pl.col("len") > 1)
        if len(alike) > FEW_DEPARTURES and (alike["most"] == alike["least"]).all():
            fault = f"the no-shows of each departure are the same in all its {others}, and would be added up"
            remedy = "Count each no-show in one row only, and leave the other cells empty"
            findings.refuse(pickup, alike["index"].sort()[:1].to_numpy(), "no_shows", fault, remedy)


def flows_of(
    table: Table, flight: Ints, path: Ints, periods: Periods, counted: Flags, flown: Flags, findings: Findings
) -> Flows:
    """`flight` is each row's place in `path`, `counted` and `flown`."""

    def total(day: Floats, amount: Floats) -> Floats:
        return totals(flight, day, amount, periods.starts[1:], len(path)).astype(np.float32)

    booked, cancelled = table.numbers("days_prior", 0.0), table.numbers("cancel_day")
    made = total(booked, made_in(table))
    lost = total(booked, table.numbers("lost", 0.0)) + total(np.nan_to_num(cancelled), _lost_later(table))
    absent = np.where(np.isnan(cancelled), table.numbers("no_shows"), 0)
    is_told = flown & (np.bincount(flight, minlength=len(path)) > 0)
    no_shows = np.where(is_told, np.bincount(flight, absent, len(path)), np.nan)
    held = (made - lost).sum(1)
    bad = np.flatnonzero((no_shows > held)[flight] & (absent > 0))
    fault = "departure {departure} of {path} has {absent} no-shows, and held only {held} bookings"
    remedy = "Count each no-show once, and leave out bookings that were cancelled"
    findings.refuse(
        table, bad, "no_shows", fault, remedy, absent=no_shows[flight[bad]], held=held[flight[bad]]
    )
    lost_old: NDArray[Any] = np.broadcast_to(np.float32("nan"), counted.shape)
    if table.has("cancel_day") and not table.numbers("lost", 0.0).any():
        is_old = frame_of(periods.frames, booked) < frame_of(periods.frames, np.nan_to_num(cancelled))
        lost_old = total(np.nan_to_num(cancelled), _lost_later(table) * is_old)
    return Flows(path, made, lost, lost_old, counted, no_shows)
