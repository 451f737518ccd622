"""A booking history, from tables of any form: what was on offer and what was booked, frame by frame."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_CLASSES, MAX_FRAMES
from fareadj_jax.forecasting.history import History
from fareadj_jax.forecasting.packing import Layout, Rows
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.near_names import notice_near_names
from fareadj_jax.io.parsing.remedies import MERGE_CLASSES, MERGE_FRAMES
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings import gross, pickup
from fareadj_jax.io.tables.bookings.calendar import date_of
from fareadj_jax.io.tables.bookings.curves import named_curves, no_curves
from fareadj_jax.io.tables.bookings.forms import Forms, read_forms
from fareadj_jax.io.tables.bookings.grid import distinct, pair
from fareadj_jax.io.tables.bookings.headings import HISTORY as HISTORY
from fareadj_jax.io.tables.bookings.merging import Framed, Known, merged
from fareadj_jax.io.tables.bookings.named import NamedHistory as NamedHistory
from fareadj_jax.io.tables.bookings.names import Names, with_names, with_one_spelling_of_departures
from fareadj_jax.io.tables.bookings.options import NO_OPTIONS, HistoryOptions
from fareadj_jax.io.tables.bookings.sales import checked_sales
from fareadj_jax.io.tables.bookings.today import as_of, shown_today
from fareadj_jax.io.tables.dated.columns import read_today
from fareadj_jax.io.tables.net_bookings import bookings_to_fit
from fareadj_jax.io.tables.resources import notice_currencies, notice_flights_of_sales
from fareadj_jax.io.tables.sources import Source
from fareadj_jax.io.tables.trends import check_counts_by_date, check_counts_on_hand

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
    """Read, check and merge a history. `most_products` limits a path's frames times its classes.

    `buy_down` says that a path's classes will be taken as one ladder of fares, which it must then have.
    """
    findings, stated, given = Findings(), read_today(options.today, dialect.dates), options.days_prior()
    listed_sources = sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]
    forms = read_forms(listed_sources, dialect, options.on_hand, findings)
    known = _checked(forms, options, findings)
    file, table = next(iter(known.bookings.values())).sheets[0].name, known.bookings.get("history")
    is_whole = (
        len(known.bookings) == 1 and table and all({"fare", "open"} <= set(it) for it in table.positions)
    )
    is_plain = bool(is_whole) and not (known.zeros or known.availability or given is not None)
    if stated is not None or not is_plain:
        findings.stop_if_any()
    day = shown_today(known, findings) if stated is None else float(stated)
    known, today = (known, None) if day is None else (as_of(known, day, findings), date_of(day))
    if not known.bookings:
        raise InputError(InputProblem(*_nothing_known(today), file))
    known = known._replace(is_gross=gross.is_gross(known.bookings, findings))
    framed, table = (
        _as_given(known, findings) if is_plain else (merged(known, options, buy_down, findings), None)
    )
    if not len(framed.rows.path):
        raise InputError(InputProblem(*_nothing_known(today), file))
    if buy_down and not framed.has_fares:
        remedy = "Add it, as sell-up needs fares. A standard forecast needs none"
        raise InputError(InputProblem("the column is missing", remedy, file, None, "fare"))

    names, (rows, kept) = framed.names, _renumbered(framed, findings)
    layout, paths = Layout(rows), names.paths.gather(kept)
    _check_sizes(known, paths, layout, most_products, findings)
    is_dated = names.has_dates and not names.has_twins(rows.path, rows.departure)
    dates = names.day.astype("datetime64[D]") if is_dated else None
    history, has_repeats = (None, True) if findings.problems else layout.pack(framed.days_prior, dates)
    if has_repeats and table:
        key = layout.row_keys()
        order = np.argsort(key, kind="stable")
        findings.refuse_repeats(table, key[order], order, "class", pickup.REPEATED)
    if history is None or findings.problems:
        raise InputError(*findings.problems)
    if table:
        _check_unpriced(table, layout, paths, findings)
    if today and not is_dated:
        findings.notices.append(
            "Some paths have several departures on one date, so no date gets a forecast of its own. Give "
            "each flight a path name of its own."
        )
    notices = [*findings.notices, *_assumptions(history, paths, len(rows.path), known, is_plain)]
    if not framed.is_gross and gross.is_plainly_net(known.bookings):
        notices.append(gross.NET_DEMAND)
    if (flows := framed.flows) is not None:
        flows = flows.among(np.isin(flows.path, kept))
        flows = flows._replace(path=np.searchsorted(kept, flows.path))
    has_no_shows = flows is not None and not np.isnan(flows.no_shows).all()
    if not has_no_shows and any(it.has("no_shows") for it in known.bookings.values()):
        notices.append("No flown departure has its no-shows in the history, so no rate is fitted for them.")
    curves = _curves_of(framed.curves, paths, names) if is_dated else no_curves
    history = replace(history, market=_markets(names.labels[kept]))
    return NamedHistory(
        *(history, paths, names.labels[kept], names.classes, forms.rows, forms.files),
        notices=tuple(dict.fromkeys(notices)),
        today=today,
        is_dated=is_dated,
        has_fares=framed.has_fares,
        is_gross=framed.is_gross,
        flows=flows,
        events=forms.events.frame.select("event", "date", "market").unique(maintain_order=True)
        if forms.events
        else None,
        _make_curves=curves,
    )


def _markets(labels: pl.DataFrame) -> Ints | None:
    if "market" not in labels.columns:
        return None
    number = pl.struct(pl.exclude("path")).rank("dense").cast(pl.Int64) - 1
    return (
        labels.select(pl.when(pl.col("market").is_null()).then(-1).otherwise(number)).to_series().to_numpy()
    )


def _nothing_known(today: object) -> tuple[str, str]:
    if today is None:
        return "the history has no counts", "Give the bookings of past departures"
    return f"no frame of any departure is over by {today}", "Give a later --today, or earlier departures"


def _checked(forms: Forms, options: HistoryOptions, findings: Findings) -> Known:
    for column in ("path", "class", "departure"):
        notice_near_names(column, [(table, column) for table in forms.bookings.values()], findings)
    notice_currencies(forms.bookings.values(), findings)
    tables, labels = with_names(forms.bookings, findings)
    every, missing = [*tables.values(), *forms.availability], options.missing
    # Five digits may be a label, unless something shows that departures are meant to be dates.
    serials = bool(options.today) or list(tables) != ["history"] or any(table.has("date") for table in every)
    spelt = with_one_spelling_of_departures(every, len(tables), serials=serials)
    tables, own, zeros = dict(zip(tables, spelt, strict=False)), None, False
    offered = spelt[len(tables) :]
    if table := tables.get("history"):
        check_counts_on_hand(table, findings)
        pickup.check_bookings(table, findings)
        own = pickup.OwnFrames(pickup.frames_of(table))
        zeros = missing == "zero" if missing else not (table.has("open") or table.has("seats"))
    if table := tables.get("sales"):
        check_counts_by_date(table, findings)
        notice_flights_of_sales(table, findings)
        tables["sales"] = checked_sales(table, findings)
    if missing and list(tables) == ["sales"]:
        findings.notices.append("The missing option does nothing for sales, in which no row means no sale.")
    return Known(tables, offered, labels, None, own, zeros)


def _as_given(known: Known, findings: Findings) -> tuple[Framed, Table]:
    """Pick-up that has every column is packed straight from its rows, which are also returned as a table."""
    table, today = known.bookings["history"], known.pickup_today
    own, names = known.own_frames or pickup.OwnFrames(np.zeros(0)), Names.of([table], known.labels, {})
    pickup.check_frames(table, own.days, findings)
    (path, departure, fare_class), frame = names.codes(table), own.frame(table.numbers("days_prior", 0.0))
    whole, bookings = table, bookings_to_fit(table, findings, is_gross=known.is_gross)
    rows = Rows(
        path, departure, frame, fare_class, table.numbers("fare", 0.0), table.numbers("open"), bookings
    )
    if today is not None:
        is_over = (names.day - today)[departure] <= own.ends[frame]
        rows, table = rows.among(is_over), table.take(np.flatnonzero(is_over))

    def by_flight() -> tuple[Ints, Ints, Ints, Floats]:
        """Each row's flight, and each flight's path, departure and days left."""
        flights = distinct(key := pair(path, departure))
        flight_path, flight_departure = np.divmod(flights, 1 << 32)
        days_left = np.full(len(flights), -1.0) if today is None else names.day[flight_departure] - today
        return np.searchsorted(flights, key), flight_path, flight_departure, days_left

    def curves() -> pl.DataFrame:
        flight, flight_path, flight_departure, days_left = by_flight()
        points = own.curves(flight, frame, pickup.changes_in(whole, known.is_gross), days_left)
        return named_curves(names, flight_path, flight_departure, [points])

    flows = None
    if known.needs_flows and not findings.problems:
        flight, flight_path, _, days_left = by_flight()
        flows = pickup.pickup_flows(whole, flight, flight_path, own.days, days_left, False, findings)
    return Framed(rows, own.days, names, True, curves, known.is_gross, flows), table


def _renumbered(framed: Framed, findings: Findings) -> tuple[Rows, Ints]:
    """The rows with only the paths that have any, and those paths."""
    rows, has_rows = framed.rows, np.zeros(len(framed.names.paths), bool)
    has_rows[rows.path] = True
    if not has_rows.all():
        findings.notices.append(
            f"No frame is over and known on any departure of {listed(framed.names.paths.filter(~has_rows))}, "
            "so there is no forecast for them."
        )
        rows = rows._replace(path=(has_rows.cumsum(dtype=np.int32) - 1)[rows.path])
    return rows, np.flatnonzero(has_rows)


def _curves_of(
    curves: Callable[[], pl.DataFrame], paths: pl.Series, names: Names
) -> Callable[[], pl.DataFrame]:
    if len(paths) == len(names.paths):
        return curves
    return lambda: curves().filter(pl.col("path").is_in(paths.implode()))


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


def _check_sizes(
    known: Known, paths: pl.Series, layout: Layout, most_products: int, findings: Findings
) -> None:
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
            (room == room.max()) & (room.sum() > max(SMALL, SPARSEST * len(layout.rows.path))),
            "departure",
            "lacks nearly all of its rows",
            "Give a row for each class in each frame of each departure",
        ),
    )
    for bad, column, fault, remedy in checks:
        for table in known.bookings.values() if bad.any() else ():
            path = table.frame["path"]
            first_rows = (path.is_first_distinct() & path.is_in(paths.filter(bad).implode())).arg_true()
            findings.refuse(table, first_rows.to_numpy(), column, f"path {{path}} {fault}", remedy)


def _assumptions(history: History, paths: pl.Series, rows: int, known: Known, is_plain: bool) -> list[str]:
    def among(flags: np.ndarray) -> str:
        return listed(paths.gather(np.unique(history.path[flags])))

    notices = []
    told = history.departures[history.path] if is_plain and known.today is None else history.observations
    if (missing := int(told.sum()) - rows) and list(known.bookings) != ["sales"]:
        notices.append(
            f"{missing:,} rows are missing from some departures. They count as closed. If those classes "
            "were open and sold nothing, give --missing zero, or demand will be overstated."
        )
    frames = np.bincount(history.path[ragged.run_starts(history.path, history.frame)[:-1]])
    if (short := frames < len(history.days_prior)).any():
        notices.append(
            f"Some of the {len(history.days_prior):,} frames have no rows on {among(short[history.path])}, "
            "so nothing is on sale there. Give every path the same values of days_prior, unless that is so."
            if known.today is None and "history" in known.bookings
            else f"Some of the {len(history.days_prior):,} frames are not known for any departure of "
            f"{among(short[history.path])}, so they get no demand. Add earlier departures, or a similar "
            "path's."
        )
    if history.varies.any():
        notices.append(
            f"Fares differ between departures on {among(history.varies)}. The results have their means."
        )
    if (unseen := history.exposure == 0).any():
        notices.append(
            f"Some classes were never open in a frame on {among(unseen)}, so they get no product demand "
            "there. If a rule such as advance purchase closes them, give it with the fares, or leave their "
            "rows out of the history."
        )
    return notices
