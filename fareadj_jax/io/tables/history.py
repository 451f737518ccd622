"""A booking history, from tables of any form: what was on offer and what was booked, period by period."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.forecasting.history import PathHistory, frame_of, pack
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.near_names import notice_near_names
from fareadj_jax.io.parsing.table import ROWS_LISTED, Findings
from fareadj_jax.io.tables.bookings import gross, pickup
from fareadj_jax.io.tables.bookings.calendar import date_of
from fareadj_jax.io.tables.bookings.curves import joined_curves
from fareadj_jax.io.tables.bookings.forms import Forms, read_forms
from fareadj_jax.io.tables.bookings.headings import HISTORY as HISTORY
from fareadj_jax.io.tables.bookings.merging import Merged, Tables, merged
from fareadj_jax.io.tables.bookings.named import NamedHistory as NamedHistory
from fareadj_jax.io.tables.bookings.names import with_names, with_one_spelling_of_departures
from fareadj_jax.io.tables.bookings.options import NO_OPTIONS, HistoryOptions
from fareadj_jax.io.tables.bookings.sales import checked_sales
from fareadj_jax.io.tables.bookings.today import as_of, shown_today
from fareadj_jax.io.tables.dated.columns import read_today
from fareadj_jax.io.tables.resources import notice_currencies, notice_flights_of_sales
from fareadj_jax.io.tables.sources import Source
from fareadj_jax.io.tables.trends import check_counts_by_date, check_counts_on_hand


class _Extract(NamedTuple):
    """What is kept of the sources once their tables have been let go."""

    merged: Merged
    today: date | None
    events: pl.DataFrame | None
    rows: int
    files: tuple[Path, ...]
    name: str  # of the first table of bookings


def read_history(
    sources: Source | Sequence[Source],
    dialect: Dialect = UNSTATED,
    *,
    buy_down: bool = True,
    options: HistoryOptions = NO_OPTIONS,
) -> NamedHistory:
    """Read, check and merge a history.

    `buy_down` says that a path's classes will be taken as one ladder of fares, which it must then have.
    """
    findings = Findings()
    listed = sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]
    extract = _extract(listed, dialect, buy_down, options, findings)
    found, paths = extract.merged, extract.merged.paths
    grid, is_dated = paths.grid, paths.dates is not None
    if buy_down and not paths.has_fares:
        remedy = "Add it, as sell-up needs fares. A standard forecast needs none"
        raise InputError(InputProblem("the column is missing", remedy, extract.name, None, "fare"))
    history = pack(_with_some_path(extract), paths.periods.starts, paths.periods.frames)
    kept, number = np.array(paths.kept), np.full(len(grid.names.paths), -1)
    number[kept] = np.arange(len(kept))
    names, labels = grid.names.paths.gather(kept), grid.names.labels[kept]
    if (flows := found.flows) is not None and len(kept) < len(number):
        flows = flows._replace(path=number[flows.path]).among(number[flows.path] >= 0)
    named = NamedHistory(
        history=replace(history, market=_markets(labels), party=found.party[kept], is_timed=found.is_timed),
        paths=names,
        labels=labels,
        classes=grid.names.classes,
        families=found.families,
        filed_fares=found.filed_fares,
        rows=extract.rows,
        files=extract.files,
        notices=(),
        today=extract.today,
        is_dated=is_dated,
        has_fares=paths.has_fares,
        is_gross=found.is_gross,
        flows=flows,
        events=extract.events,
        outside_seats=found.outside_seats,
        curves=joined_curves(found.curves, names, number[grid.flights.path], grid.day),
    )
    notices = (*findings.notices, *paths.notices(), *_assumptions(named, paths.own_frames))
    return replace(named, notices=tuple(dict.fromkeys(notices)))


def _extract(
    sources: Sequence[Source],
    dialect: Dialect,
    buy_down: bool,
    options: HistoryOptions,
    findings: Findings,
) -> _Extract:
    stated = read_today(options.today, dialect.dates)
    forms = read_forms(sources, dialect, options.on_hand, findings)
    tables, rows, files = _checked(forms, options, findings), forms.rows, forms.files
    events = None
    if forms.events:
        events = forms.events.frame.select("event", "date", "market").unique(maintain_order=True)
    del forms
    name = next(iter(tables.bookings.values())).sheets[0].name
    # Pick-up alone has more checks that can be made beside faulty cells, so that one run lists them all.
    if list(tables.bookings) != ["history"] or tables.availability or tables.fares:
        findings.stop_if_any()
    day = shown_today(tables, findings) if stated is None else float(stated)
    tables, today = (tables, None) if day is None else (as_of(tables, day, findings), date_of(day))
    if not tables.bookings:
        _refuse_nothing_known(today, name)
    tables = tables._replace(is_gross=gross.is_gross(tables.bookings, findings))
    found = merged(tables, options, buy_down, findings)
    if today and found.paths.dates is None:
        findings.notices.append(
            "Some paths have several departures on one date, so no date gets a forecast of its own. Give "
            "each flight a path name of its own."
        )
    if not found.is_gross and gross.is_plainly_net(tables.bookings):
        findings.notices.append(gross.NET_DEMAND)
    if tables.has_no_shows and (found.flows is None or np.isnan(found.flows.no_shows).all()):
        findings.notices.append(
            "No flown departure has its no-shows in the history, so no rate is fitted for them."
        )
    return _Extract(merged=found, today=today, events=events, rows=rows, files=files, name=name)


def _with_some_path(extract: _Extract) -> Iterator[PathHistory]:
    """Lay out the paths, and refuse a history in which a class lacks its fare or no path has a frame."""
    paths = extract.merged.paths
    yield from extract.merged.histories
    if unpriced := [name for path in sorted(paths.unpriced) for name in paths.unpriced[path]]:
        problems = (
            InputProblem(f"class {name} has no fare in any row", "Give its fare", extract.name, None, "fare")
            for name in unpriced[:ROWS_LISTED]
        )
        raise InputError(*problems)
    if not paths.kept:
        _refuse_nothing_known(extract.today, extract.name)


def _markets(labels: pl.DataFrame) -> Ints | None:
    if "market" not in labels.columns:
        return None
    number = pl.struct(pl.exclude("path")).rank("dense").cast(pl.Int64) - 1
    return (
        labels.select(pl.when(pl.col("market").is_null()).then(-1).otherwise(number)).to_series().to_numpy()
    )


def _refuse_nothing_known(today: date | None, file: str) -> NoReturn:
    if today is None:
        raise InputError(
            InputProblem("the history has no counts", "Give the bookings of past departures", file)
        )
    fault = f"no frame of any departure is over by {today}"
    raise InputError(InputProblem(fault, "Give a later --today, or earlier departures", file))


def _checked(forms: Forms, options: HistoryOptions, findings: Findings) -> Tables:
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
    return Tables(
        bookings=tables,
        availability=offered,
        fares=forms.fares,
        labels=labels,
        own_frames=own,
        omits_zeros=zeros,
    )


def _assumptions(named: NamedHistory, has_own_frames: bool) -> list[str]:
    history, notices = named.history, []
    frame, frames = frame_of(history.frames, history.days_prior)[history.frame], len(history.frames)

    def among(flags: Flags) -> str:
        return named.paths_among(history.path[flags])

    has_frames = np.bincount(history.path[ragged.run_starts(history.path, frame)[:-1]])
    has_flown = history.has_flown(named.today)
    # A new path borrows the frames that it lacks from those that have flown.
    if (short := (has_frames < frames) & (has_flown | ~has_flown.any())).any():
        notices.append(
            f"Some of the {frames:,} frames have no rows on {among(short[history.path])}, so nothing is on "
            "sale there. Give every path the same values of days_prior, unless that is so."
            if has_own_frames and named.today is None
            else f"Some of the {frames:,} frames are not known for any departure of "
            f"{among(short[history.path])}, so they get no demand. Add earlier departures, or a similar "
            "path's."
        )
    if history.varies.any():
        notices.append(
            f"Fares differ between departures on {among(history.varies)}. The results have their means."
        )
    return notices
