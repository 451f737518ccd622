"""From the checked tables of any forms to one long frame of bookings and one of availability."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.base.limits import MAX_CLASSES
from fareadj_jax.forecasting.cancellations import Flows
from fareadj_jax.forecasting.history import PathHistory
from fareadj_jax.io.parsing.remedies import MERGE_CLASSES
from fareadj_jax.io.parsing.table import Findings, Table, coder, codes
from fareadj_jax.io.tables.bookings import frames, ladders
from fareadj_jax.io.tables.bookings.availability import Availability, matched
from fareadj_jax.io.tables.bookings.calendar import day_numbers
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import Extent, Grid, Pairs, Records, Sold
from fareadj_jax.io.tables.bookings.ladders import Classes
from fareadj_jax.io.tables.bookings.names import Names
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.bookings.paths import Paths
from fareadj_jax.io.tables.bookings.pickup import OwnFrames, PickUp
from fareadj_jax.io.tables.bookings.sales import Sales
from fareadj_jax.io.tables.bookings.snapshots import Snapshots

Form = PickUp | Snapshots | Sales


class Tables(NamedTuple):
    """The tables as they stood today."""

    bookings: dict[str, Table]
    availability: list[Table]
    fares: Table | None
    labels: pl.DataFrame | None
    own_frames: OwnFrames | None  # of the pick-up
    omits_zeros: bool  # a row that the pick-up lacks has no bookings, and is not closed
    today: float | None = None
    pickup_today: float | None = None  # today, or the earlier morning on which the pick-up ends
    is_gross: bool = False  # every file shows its cancellations

    @property
    def has_no_shows(self) -> bool:
        return any(table.has("no_shows") for table in self.bookings.values())


class Merged(NamedTuple):
    """All that is needed of the tables, so that they can be let go. Paths are numbered as in the grid."""

    paths: Paths
    histories: Iterator[PathHistory]
    families: pl.Series | None
    filed_fares: pl.DataFrame
    party: Floats
    outside_seats: float
    is_timed: bool
    is_gross: bool
    curves: list[pl.DataFrame]
    flows: Flows | None


def merged(tables: Tables, options: HistoryOptions, buy_down: bool, findings: Findings) -> Merged:
    grid, filed, offered = _grid(tables, findings)
    forms = _forms(tables, grid, options.missing, findings)
    availability = None if offered is None else Availability(offered, tables.availability, grid, findings)
    sales, is_gross = forms[-1] if isinstance(forms[-1], Sales) else None, tables.is_gross
    classes, outside_seats = _classes(forms, filed, availability, findings)
    if sales:
        sales.forget_token_fares(classes.filed_fare)
        sales.flights |= ~np.any([form.flights for form in forms], axis=0)
        if availability is None:
            sales.notice_unseen_flights(findings)
        is_gross = is_gross and (len(forms) > 1 or sales.shows_a_whole_departure(findings))
    sources = [filed, *(form.table.frame for form in forms), *([] if offered is None else [offered])]
    family, families = ladders.families_of(grid, sources, classes.is_outside, findings)
    days = _frames(forms, options.days_prior(), classes, availability, tables.today, findings)
    _check_classes(forms, findings)
    periods = forms[0].periods(days)

    records, extent = _joined([form.records(periods, is_gross, findings) for form in forms])
    outside = [form.outside(classes.is_outside) for form in forms]
    flows = _flows(forms, outside, periods, findings) if tables.is_gross or tables.has_no_shows else None
    findings.stop_if_any()

    shown = availability.shown(periods, records, findings) if availability else None
    has_own_shares = isinstance(forms[0], PickUp) and forms[0].table.has("open")
    is_dated = grid.names.has_dates and not grid.names.has_twins(grid.flights.path, grid.flights.code)
    paths = Paths(
        grid=grid,
        periods=periods,
        classes=classes._replace(family=family),
        extent=extent,
        dates=grid.names.day.astype("datetime64[D]") if is_dated else None,
        has_fares=len(filed) > 0
        or any(form.table.has("fare") for form in forms)
        or bool(shown and (shown.fare > 0).any()),
        leave_out=buy_down and availability is not None and availability.is_whole,
        own_frames=isinstance(forms[0], PickUp) and not tables.omits_zeros,
    )
    return Merged(
        paths=paths,
        histories=paths.laid_out(records, shown),
        families=families,
        filed_fares=filed.select("path", "class", "fare"),
        party=sales.party(outside[-1]) if sales else np.ones(len(grid.names.paths)),
        outside_seats=outside_seats,
        is_timed=availability.is_timed(periods) if availability else has_own_shares,
        is_gross=is_gross,
        curves=[form.curves(is_gross, rows) for form, rows in zip(forms, outside, strict=True) if is_dated],
        flows=flows,
    )


def _grid(tables: Tables, findings: Findings) -> tuple[Grid, pl.DataFrame, pl.DataFrame | None]:
    """Number the flights and classes, and give the filed fares and the availability under their names."""
    booked = list(tables.bookings.values())
    names, offered = Names.of(booked, tables.labels, {}), None
    sold = _classes_in(booked if tables.availability or tables.fares else [])
    filed = ladders.filed_fares(tables.fares, names, sold.select("path", "class").unique())
    more = {
        "class": filed.select("path", "class"),
        "departure": filed.select("path", departure="class").clear(),
    }
    if tables.availability:
        classes = pl.concat([sold, filed.select(sold.columns)]).group_by("path", "class")
        offered = matched(tables.availability, names, classes.agg(pl.all().drop_nulls().first()), findings)
        priced = offered.filter(pl.col("is_sure") & (pl.col("fare") > 0)).select("path", "class")
        more["class"] = pl.concat([more["class"], priced.unique().cast(pl.String)])
        if "sales" in tables.bookings:
            flights = offered.select("path", "departure").unique().cast(pl.String)
            more["departure"] = _within_sales(flights, names, tables.today)
    if any(map(len, more.values())):
        names = Names.of(booked, tables.labels, {column: rows[column] for column, rows in more.items()})

    def pairs(column: str, known: pl.Series) -> Pairs:
        sources = [(it.coder("path", names.paths), it.coder(column, known), len(it)) for it in booked]
        rows = more[column]
        sources.append((coder(rows["path"], names.paths), coder(rows[column], known), len(rows)))
        return Pairs(sources, len(names.paths), len(known))

    return Grid(names, pairs("departure", names.departures), pairs("class", names.classes)), filed, offered


def _classes_in(tables: list[Table]) -> pl.DataFrame:
    """List the classes that each path has in these tables, each time with a mean fare and a family."""
    parts = [pl.DataFrame(schema=ladders.FILED).drop("advance_purchase")]
    usual = {
        "fare": pl.col("fare").filter(pl.col("fare") > 0).mean(),
        "family": pl.col("family").drop_nulls().first(),
    }
    for table in tables:
        own = table.frame.group_by("path", "class").agg(it for name, it in usual.items() if table.has(name))
        parts.append(own.cast({name: parts[0].schema[name] for name in own.columns}))
    return pl.concat(parts, how="diagonal")


def _within_sales(flights: pl.DataFrame, names: Names, today: float | None) -> pl.DataFrame:
    """Those on dates that the sales cover, so that having no sales means that they sold nothing."""
    if not names.has_dates or names.departures.str.contains(" ").any():
        return flights.clear()
    departures = flights["departure"].unique()
    day = day_numbers(departures)[codes(flights["departure"], departures)]
    last = np.inf if today is not None and names.day.max() >= today else names.day.max()
    return flights.filter((day >= names.day.min()) & (day <= last))


def _forms(tables: Tables, grid: Grid, missing: str | None, findings: Findings) -> list[Form]:
    """List the forms from the coarsest to the finest, and refuse a departure that is in two."""
    bookings, forms = tables.bookings, list[Form]()
    if tables.own_frames and "history" in bookings:
        given = (bookings["history"], tables.own_frames, grid, tables.pickup_today, findings)
        forms.append(PickUp(*given, omits_zeros=tables.omits_zeros))
    if "snapshots" in bookings:
        forms.append(Snapshots(bookings["snapshots"], grid, tables.today, missing, findings))
    if "sales" in bookings:
        forms.append(Sales(bookings["sales"], grid, tables.today, findings))
    for number, form in enumerate(forms):
        for other in forms[:number]:
            rows = np.flatnonzero(other.flights[grid.flight[form.series]])[:1]
            fault = "departure {departure} of {path} is in {other} too, so its bookings would count twice"
            name = [other.table.sheets[0].name]
            findings.refuse(
                form.table, rows, "departure", fault, "Give each departure in one form", other=name
            )
    findings.stop_if_any()
    return forms


def _classes(
    forms: list[Form], filed: pl.DataFrame, availability: Availability | None, findings: Findings
) -> tuple[Classes, float]:
    """Describe the grid's classes, all in one family, and count the seats sold outside the ladders."""
    grid = forms[0].grid
    place, count = ladders.path_classes(grid, filed), len(grid.classes)
    classes = Classes(
        family=np.zeros(count, np.int32),
        filed_fare=np.full(count, np.nan),
        advance_purchase=np.zeros(count),
        is_outside=np.zeros(count, bool),
    )
    classes.filed_fare[place], classes.advance_purchase[place] = filed["fare"], filed["advance_purchase"]
    if not (len(filed) or availability or isinstance(forms[-1], Sales)):
        return classes, 0.0
    sold = Sold._make(map(np.concatenate, zip(*(form.sold() for form in forms), strict=True)))
    is_outside = grid.classes_of(sold.series) & ~grid.classes_of(sold.series[~sold.is_group])
    reasons: dict[str, Flags] = {}
    if availability and availability.is_whole:
        is_shown = availability.is_shown
        if isinstance(pickup := forms[0], PickUp) and pickup.table.has("open"):
            is_shown = is_shown | grid.classes_of(pickup.series)
        reasons["is never shown in the availability"] = ladders.never_shown(
            grid, sold, is_shown, availability.shown_from
        )
    if len(filed):
        reasons["has no filed fare"] = ladders.not_filed(grid, sold, ~np.isnan(classes.filed_fare))
    for reason, flags in reasons.items():
        ladders.notice_outside(grid, flags & ~is_outside, reason, findings)
        is_outside |= flags
    seats = sold.seats[sold.is_group | grid.rows_of(is_outside, sold.series)].sum()
    return classes._replace(is_outside=is_outside), float(seats)


def _frames(
    forms: list[Form],
    given: Floats | None,
    classes: Classes,
    availability: Availability | None,
    today: float | None,
    findings: Findings,
) -> Floats:
    first, days = forms[0], given
    if days is None:
        checkpoints, off_sale = np.zeros(0), classes.advance_purchase[classes.advance_purchase > 0] - 1
        if availability and not isinstance(first, PickUp):
            checkpoints, off_sale = (
                availability.checkpoints,
                np.append(off_sale, availability.off_sale_days(today)),
            )
        days = first.own_frames(checkpoints, np.unique(off_sale))
    frames.check_frames(first.table, days, findings)
    earlier = [start for form in forms if (start := form.earlier_start(days)) is not None]
    if earlier:
        findings.notices.append(
            f"What was booked before day {days[0]:g} has a frame of its own, which starts on day "
            f"{max(earlier):g}."
        )
        days = np.append(max(earlier), days)
    if isinstance(first, Snapshots) and len(forms) == 1:
        last = first.line.days[-1]
        if given is not None and given[-1] <= last:
            findings.notices.append(f"No frame starts on or after day {last:g}, as the snapshots end there.")
        days = days[days > last] if days[0] > last else np.array([frames.day_before(np.array([last]))])
    if given is None and not isinstance(first, PickUp):
        findings.notices.append(
            f"The frames start on days {frames.shown(days)} before departure. Choose others with --frames."
        )
    return np.asarray(days + 0.0, float)


def _check_classes(forms: list[Form], findings: Findings) -> None:
    grid, fault = forms[0].grid, f"has more classes than the limit of {MAX_CLASSES}"
    paths = np.flatnonzero(np.diff(grid.classes.start) > MAX_CLASSES)
    for form in forms if len(paths) else ():
        grid.refuse_paths(form.table, paths, "class", fault, MERGE_CLASSES, findings)
    findings.stop_if_any()


def _flows(forms: list[Form], outside: list[Flags], periods: Periods, findings: Findings) -> Flows:
    parts = []
    for form, rows in zip(forms, outside, strict=True):
        if not isinstance(form, Snapshots):
            flows = form.flows(periods, rows, findings)
            parts.append(flows if form.flights.all() else flows.among(form.flights))
    return parts[0] if len(parts) == 1 else Flows._make(map(np.concatenate, zip(*parts, strict=True)))


def _joined(parts: list[tuple[Records, Extent]]) -> tuple[Records, Extent]:
    if len(parts) == 1:
        return parts[0]
    records, extents = zip(*parts, strict=True)
    return (
        Records._make(map(np.concatenate, zip(*records, strict=True))),
        Extent._make(np.any(each, axis=0) for each in zip(*extents, strict=True)),
    )
