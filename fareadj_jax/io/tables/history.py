"""The HISTORY table: what was on offer and what was booked, in each frame of past departures."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_CLASSES, MAX_FRAMES, MAX_REQUESTS
from fareadj_jax.forecasting.history import History
from fareadj_jax.forecasting.packing import Layout, Rows
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.near_names import notice_near_names
from fareadj_jax.io.parsing.remedies import MERGE_CLASSES, MERGE_FRAMES
from fareadj_jax.io.parsing.schema import CLASS, PATH, Column, Schema
from fareadj_jax.io.parsing.table import Findings, Table, listed, read_table
from fareadj_jax.io.tables.bookings.named import NamedHistory as NamedHistory
from fareadj_jax.io.tables.bookings.options import NO_OPTIONS, HistoryOptions
from fareadj_jax.io.tables.net_bookings import bookings_that_stayed
from fareadj_jax.io.tables.resources import check_history_cabins, notice_currencies
from fareadj_jax.io.tables.sources import Source, files_of, table_sheets
from fareadj_jax.io.tables.trends import check_counts_on_hand

HISTORY = Schema(
    "history",
    (
        *(PATH, Column("departure", "date"), Column("days_prior"), CLASS),
        *(Column("fare", "money", may_be_empty=True), Column("open", "share")),
        Column("bookings", "count", may_be_negative=True),
    ),
)
# Rows that are missing still take room. Past both of these, the table is not a history of whole departures.
SPARSEST, SMALL = 50, 20_000_000


def read_history(
    sources: Source | Sequence[Source],
    most_products: int = MAX_FRAMES * MAX_CLASSES,
    dialect: Dialect = UNSTATED,
    *,
    buy_down: bool = True,
    options: HistoryOptions = NO_OPTIONS,
) -> NamedHistory:
    """Read and check a history. `most_products` limits a path's frames times its classes.

    `buy_down` says that a path's classes will be taken as one ladder of fares.
    """
    findings, today = Findings(), options.date_today(dialect.dates)
    sources = sources if isinstance(sources, list | tuple) else [sources]
    sheets = [sheet for source in sources for sheet in table_sheets(source, HISTORY, dialect)]
    table = read_table(HISTORY, sheets, findings)
    if not len(table):
        findings.stop_if_any()
        raise InputError(
            InputProblem("the history has no rows", "Give a row for each class and frame", sheets[0].name)
        )
    check_history_cabins(table, findings, one_ladder=buy_down)
    check_counts_on_hand(table, findings)
    _check_bookings(table, findings)
    for column in ("path", "class", "departure"):
        notice_near_names(column, [(table, column)], findings)
    notice_currencies([table], findings)

    paths, classes = (table.names(column) for column in ("path", "class"))
    day = table.numbers("days_prior", 0.0)
    days_prior = pl.Series(day).unique().sort(descending=True).to_numpy() + 0.0
    if len(days_prior) > MAX_FRAMES:
        fault = f"there are {len(days_prior):,} frames, and the limit is {MAX_FRAMES:,}"
        findings.refuse(table, np.array([day.argmax()]), "days_prior", fault, MERGE_FRAMES)
    rows = Rows(
        table.codes("path", paths),
        table.codes("departure", table.names("departure")),
        np.searchsorted(-days_prior, -day).astype(np.int32),
        table.codes("class", classes),
        table.numbers("fare", 0.0),
        table.numbers("open"),
        bookings_that_stayed(table, findings),
    )
    dates = table.names("departure").str.head(10).str.to_date("%Y-%m-%d", strict=False)
    is_dated = not dates.has_nulls() and dates.is_unique().all()
    if today and is_dated:
        days_left = (dates.to_numpy() - np.datetime64(today)).astype(int)[rows.departure]
        is_over = days_left <= np.append(days_prior[1:], -1)[rows.frame]
        rows = Rows(*(part[is_over] for part in rows))
    layout = Layout(rows)

    def curves() -> pl.DataFrame:
        ends = np.append(days_prior[1:], 0)[rows.frame]
        counts = pl.DataFrame(
            {"path": paths.gather(rows.path), "departure": dates.gather(rows.departure), "days_prior": ends}
        ).with_columns(on_hand=rows.bookings)
        keys = ["path", "departure", "days_prior"]
        counts = counts.group_by(keys).sum().sort(keys, descending=[False, False, True])
        return counts.with_columns(pl.col("on_hand").cum_sum().over(keys[:2])).filter(is_dated)

    _check_sizes(table, layout, most_products, findings)
    history, has_repeats = (
        (None, True) if findings.problems else layout.pack(days_prior, dates.to_numpy() if is_dated else None)
    )
    if has_repeats:
        key = layout.row_keys()
        order = np.argsort(key, kind="stable")
        what = "class {class} of {path} on departure {departure} at days_prior {days_prior}"
        findings.refuse_repeats(table, key[order], order, "class", what)
    if history is None or findings.problems:
        raise InputError(*findings.problems)
    _check_unpriced(table, layout, paths, findings)
    notices = (*findings.notices, *_assumptions(history, paths, len(table)))
    return NamedHistory(
        history,
        paths,
        paths.to_frame(),
        classes,
        len(table),
        files_of(sheets),
        notices,
        today,
        is_dated,
        True,
        curves,
    )


def _check_bookings(table: Table, findings: Findings) -> None:
    bookings = table.numbers("bookings", 0.0)
    fault = "class {class} of {path} is closed but has {bookings} bookings"
    remedy = "If it was open for part of the frame, give that share in open, such as 0.5"
    findings.refuse(table, (table.numbers("open") == 0) & (bookings > 0), "bookings", fault, remedy)
    fault = f"{{bookings}} is above the limit of {MAX_REQUESTS:,}"
    findings.refuse(table, bookings > MAX_REQUESTS, "bookings", fault, "Check the units")
    if table.frame["fare"].has_nulls():
        unpriced = np.isnan(table.numbers("fare")) & (bookings > 0)
        findings.refuse(table, unpriced, "fare", "the cell is empty", "Give the fare of these bookings")


def _check_unpriced(table: Table, layout: Layout, paths: pl.Series, findings: Findings) -> None:
    """A class with neither a fare nor a sale in a frame, on any departure, must not pass for free seats."""
    if not layout.unpriced.any():
        return
    is_closed = np.bincount(layout.product, layout.rows.open_share) == 0
    fault = "class {class} of {path} is closed with a fare of 0, or none, on every departure"
    remedy = "Give its fare, or leave its rows out of that frame"
    findings.refuse(table, (layout.unpriced & is_closed)[layout.product], "fare", fault, remedy)
    unknown = layout.unpriced & ~is_closed & ~layout.borrowed
    is_empty = unknown[layout.product] & np.isnan(table.numbers("fare"))
    findings.refuse(
        table, is_empty, "fare", "class {class} of {path} has no fare in any row", "Give its fare"
    )
    findings.stop_if_any()
    outcomes = (
        (layout.borrowed, "in a frame on {}, so they get their mean fare over the other frames there."),
        (unknown, "in any frame on {}, so they are taken to be free. If they are not, give their fares."),
    )
    for products, outcome in outcomes:
        if products.any():
            names = listed(paths.gather(np.unique(layout.product_path[products])))
            findings.notices.append(f"Some classes have neither a fare nor a sale {outcome.format(names)}")


def _check_sizes(table: Table, layout: Layout, most_products: int, findings: Findings) -> None:
    frames, classes, departures, _ = layout.needed.T
    room = frames * classes * departures
    checks = (
        (
            classes > MAX_CLASSES,
            "class",
            f"has more classes than the limit of {MAX_CLASSES}",
            MERGE_CLASSES,
        ),
        (
            (frames * classes > most_products) & (classes <= MAX_CLASSES),
            "days_prior",
            f"has more frames times classes than the limit of {most_products:,}",
            MERGE_FRAMES,
        ),
        (
            (room == room.max()) & (room.sum() > max(SMALL, SPARSEST * len(table))),
            "departure",
            "lacks nearly all of its rows",
            "Give a row for each class in each frame of each departure",
        ),
    )
    for bad, column, fault, remedy in checks:
        if bad.any():
            first_rows = np.unique(layout.rows.path, return_index=True)[1]
            findings.refuse(table, first_rows[bad], column, f"path {{path}} {fault}", remedy)


def _assumptions(history: History, paths: pl.Series, rows: int) -> list[str]:
    def among(flags: np.ndarray) -> str:
        return listed(paths.gather(np.unique(history.path[flags])))

    notices = []
    if missing := int(history.departures[history.path].sum()) - rows:
        notices.append(
            f"{missing:,} rows are missing from some departures. They count as closed. If those classes "
            "were open and sold nothing, add the rows with 0 bookings, or demand will be overstated."
        )
    frames = np.bincount(history.path[ragged.run_starts(history.path, history.frame)[:-1]])
    if (short := frames < len(history.days_prior)).any():
        notices.append(
            f"Some of the {len(history.days_prior):,} frames have no rows on {among(short[history.path])}, "
            "so nothing is on sale there. Give every path the same values of days_prior, unless that is so."
        )
    if history.varies.any():
        notices.append(
            f"Fares differ between departures on {among(history.varies)}. The results have their means."
        )
    if (unseen := history.exposure == 0).any():
        notices.append(
            f"Some classes were never open in a frame on {among(unseen)}, so they get no product demand "
            "there. If a rule such as advance purchase closes them, leave their rows out of the history."
        )
    return notices
