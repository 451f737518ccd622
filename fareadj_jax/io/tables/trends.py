"""Whether numbers only rise or only fall over the frames, as running totals do."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.io.parsing import remedies
from fareadj_jax.io.parsing.headings import key
from fareadj_jax.io.parsing.schema import DEMANDS
from fareadj_jax.io.parsing.table import Findings, Table

FEW_MOVES, MANY_MOVES = 3, 8  # all one way: fewer than these happen by chance in a table, and in a history
CANCELLING = 0.1  # the share of its moves in which a count on hand may fall
# The columns that name a series, and those that hold its amounts.
DEMAND_SERIES = {
    "products": (("path", "class"), DEMANDS),
    "sellup": (("path", "family"), ("demand",)),
    "logit": (("path", "segment", "class"), ("arrivals",)),
    "offers": (("path", "open", "class"), ("demand",)),
}


class Moves(NamedTuple):
    """From one frame to the next, over all series."""

    rises: int
    falls: int


def notice_demand_to_come(tables: dict[str, Table], findings: Findings) -> None:
    """Demand still to come falls in every series, and adding it up over the frames would overstate it."""
    timed = [
        (tables[name], series, amount)
        for name, (series, amounts) in DEMAND_SERIES.items()
        for amount in amounts
        if len(tables[name]) and tables[name].has("days_prior") and tables[name].has(amount)
    ]
    samples = [_moves(_busiest(table, amount, "path"), series, amount) for table, series, amount in timed]
    if any(each.rises for each in samples) or not any(each.falls for each in samples):
        return
    moves = [_moves(table.frame, series, amount) for table, series, amount in timed]
    if not any(each.rises for each in moves) and sum(each.falls for each in moves) >= FEW_MOVES:
        table = next(table for (table, _, _), each in zip(timed, moves, strict=True) if each.falls)
        is_plain = table.schema.name == "products" and table.has("demand")
        remedy = "Call the column demand_to_come" if is_plain else remedies.FROM_TO_COME
        findings.notices.append(
            f"{table.sheets[0].name}: every series of demand only falls over the frames, as demand still to "
            "come does. It is read as each frame's own demand, and added up. If it is demand to come, the "
            f"results are too high. {remedy}."
        )


def check_counts_on_hand(history: Table, findings: Findings) -> None:
    """Counts on hand rise in every series, and adding them up over the frames would overstate bookings."""
    series = ("path", "departure", "class")
    heading = history.heading(0, "bookings")
    is_unclear = key(heading) == "booked"
    sample = _moves(_busiest(history, "bookings", "path", "class"), series, "bookings")
    falls_allowed = max(FEW_MOVES, 2 * CANCELLING * sample.rises) if is_unclear else 0
    if not sample.rises or sample.falls > falls_allowed or history.stored("bookings", 0).min() < 0:
        return
    rises, falls = _moves(history.frame, series, "bookings")
    if is_unclear and not falls and rises >= FEW_MOVES:
        fault = "every series only rises over the frames, so these may be counts on hand"
        remedy = f"{remedies.FROM_ON_HAND}. If they are each frame's own already, call the column bookings"
        findings.refuse(history, np.flatnonzero(~history.faulty)[:1], "bookings", fault, remedy)
        findings.stop_if_any()
    elif rises >= (1 if is_unclear else MANY_MOVES) and falls <= CANCELLING * rises * is_unclear:
        findings.notices.append(
            f"{history.sheets[0].name}: {heading} {'nearly always' if falls else 'only'} rises over the "
            "frames, as counts on hand do. It is read as each frame's own bookings, and added up, "
            f"which may be far too high. {remedies.FROM_ON_HAND}."
        )


def check_counts_by_date(sales: Table, findings: Findings) -> None:
    """Rows by date are read as sales and added up, which counts on hand must not be."""
    count, day = (key(sales.heading(0, name)) for name in ("bookings", "booking_date"))
    is_plain_date = bool(re.search("book|bkg|sale|sold|purchase|transaction|creat|issue|reserv", day))
    if "bookings" not in sales.positions[0] or (
        is_plain_date and count not in ("booked", "sold", "seatssold")
    ):
        return
    rises, falls = _moves(sales.frame, ("path", "departure", "class"), "bookings")
    if rises >= FEW_MOVES and falls <= rises / 2 * (rises >= 4 * MANY_MOVES):
        fault = "these mostly rise from day to day, so they may be counts on hand"
        remedy = (
            f"{remedies.FROM_ON_HAND}. If they are each day's own, head them seats and the days booking_date"
        )
        findings.refuse(sales, np.flatnonzero(~sales.faulty)[:1], "bookings", fault, remedy)


def _busiest(table: Table, amount: str, *names: str) -> pl.DataFrame:
    """The rows named as the largest one is. They nearly always settle it, which saves sorting the table."""
    largest = table.frame.row(table.frame[amount].arg_max() or 0, named=True)
    return table.frame.filter(pl.col(name).eq_missing(pl.lit(largest[name])) for name in names)


def _moves(frame: pl.DataFrame, series: Sequence[str], amount: str) -> Moves:
    names = [name for name in dict.fromkeys((*series, "departure", "cabin")) if name in frame.columns]
    rows = frame.lazy().select(*names, "days_prior", amount).drop_nulls(["days_prior", amount])
    same = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in names)
    step = pl.col(amount).diff().filter(same & (pl.col("days_prior").diff() < 0))
    rows = rows.sort(*names, -pl.col("days_prior"))
    return Moves(*rows.select(rises=(step > 0).sum(), falls=(step < 0).sum()).collect().row(0))
