"""From tables of any form to a row for each class in each frame that is over."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.cancellations import Flows
from fareadj_jax.forecasting.packing import Rows
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.bookings import availability, frames
from fareadj_jax.io.tables.bookings.calendar import day_numbers
from fareadj_jax.io.tables.bookings.curves import named_curves
from fareadj_jax.io.tables.bookings.grid import Cells, Grid, distinct, pair
from fareadj_jax.io.tables.bookings.names import Names
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.bookings.pickup import OwnFrames, PickUp, check_frames
from fareadj_jax.io.tables.bookings.sales import Sales
from fareadj_jax.io.tables.bookings.snapshots import Snapshots

Form = PickUp | Snapshots | Sales


class Known(NamedTuple):
    """The tables as they stood today."""

    bookings: dict[str, Table]
    availability: list[Table]
    labels: pl.DataFrame | None
    today: float | None
    own_frames: OwnFrames | None  # of the pick-up
    zeros: bool  # a row that the pick-up lacks has no bookings, and is not closed
    is_gross: bool = False  # every file shows its cancellations
    pickup_today: float | None = None  # today, or the earlier morning on which the pick-up ends

    @property
    def needs_flows(self) -> bool:
        return self.is_gross or any(table.has("no_shows") for table in self.bookings.values())


class Framed(NamedTuple):
    rows: Rows
    days_prior: Floats
    names: Names
    has_fares: bool
    curves: Callable[[], pl.DataFrame]
    is_gross: bool
    flows: Flows | None


def merged(known: Known, options: HistoryOptions, buy_down: bool, findings: Findings) -> Framed:
    grid, offered, extra_flights = _grid(known, findings)
    forms = _forms(known, grid, options.missing, findings)
    _check_apart(forms, findings)
    is_gross = known.is_gross
    if isinstance(sales := forms[-1], Sales):
        sales.flights |= extra_flights & ~np.any([form.flights for form in forms], axis=0)
        if offered is None:
            sales.notice_unseen_flights(findings)
        is_unfollowed = sales.flights & ~sales.can_be_followed
        has_flown = grid.days_left(sales.today) < 0
        if is_gross and len(forms) == 1 and is_unfollowed.any() and not (has_flown & ~is_unfollowed).any():
            is_gross = False
            findings.notices.append(
                "No flown departure has all its sales in the records, so what they held is unknown, and no "
                "cancellation rates are fitted. To have them, add the earlier sales."
            )
    checkpoints = np.zeros(0) if offered is None else distinct(offered["days_prior"].to_numpy())[::-1]
    cells = Cells(grid, _frames(forms, options.days_prior(), checkpoints, findings), is_gross)
    for form in forms:
        form.fill(cells, findings)
    if offered is not None:
        availability.apply(offered, known.availability, cells, buy_down, findings)
    elif np.isnan(cells.open_share[cells.seen]).all():
        findings.notices.append(availability.NO_AVAILABILITY)
    elif np.isnan(cells.open_share[cells.seen]).any():
        findings.notices.append("Some files have no availability, so every class counts as open in them.")
    np.nan_to_num(cells.open_share, copy=False, nan=1.0)
    fare = cells.fares()
    has_fares = any(table.has("fare") for table in known.bookings.values()) or not np.isnan(fare).all()
    fare = _priced(cells, fare, forms, findings) if has_fares else np.ones_like(fare)

    def curves() -> pl.DataFrame:
        parts = [form.curves(is_gross) for form in forms]
        return named_curves(grid.names, grid.flight_path, grid.flight_departure, parts)

    flows = None
    if known.needs_flows:
        each = (it.flows(cells, findings).among(it.flights) for it in forms if not isinstance(it, Snapshots))
        flows = Flows._make(map(np.concatenate, zip(*each, strict=True)))
    return Framed(cells.rows(fare), cells.days_prior, grid.names, has_fares, curves, is_gross, flows)


def _grid(known: Known, findings: Findings) -> tuple[Grid, pl.DataFrame | None, np.ndarray]:
    """The grid, the availability, and the flights that only the availability shows."""
    tables = list(known.bookings.values())
    names, offered, more = Names.of(tables, known.labels, {}), None, {}
    if known.availability:
        fare = pl.coalesce("^fare$", pl.lit(None, pl.Float64)).alias("fare")
        rungs = pl.concat(table.frame.select("path", "class", fare) for table in tables)
        rungs = rungs.group_by("path", "class").agg(pl.col("fare").filter(pl.col("fare") > 0).mean())
        offered = availability.matched(known.availability, names, rungs, findings)
        priced = offered.filter(pl.col("is_sure") & (pl.col("fare") > 0))
        more["class"] = priced.select("path", "class").unique()
        if "sales" in known.bookings:
            more["departure"] = _within_sales(
                offered.select("path", "departure").unique(), names, known.today
            )
        names = Names.of(tables, known.labels, {column: rows[column] for column, rows in more.items()})

    def pairs(column: str, own: pl.Series) -> list[Ints]:
        parts = [table.frame for table in tables] + ([more[column]] if column in more else [])
        rows = (part.select("path", column).unique() for part in parts)
        return [pair(codes(part["path"], names.paths), codes(part[column], own)) for part in rows]

    flights = pairs("departure", names.departures)
    grid = Grid(names, np.concatenate(flights), np.concatenate(pairs("class", names.classes)))
    is_extra = ~np.isin(pair(grid.flight_path, grid.flight_departure), np.concatenate(flights[: len(tables)]))
    return grid, offered, is_extra


def _within_sales(flights: pl.DataFrame, names: Names, today: float | None) -> pl.DataFrame:
    """Those on dates that the sales cover, so that having no sales means that they sold nothing."""
    if not names.has_dates or names.departures.str.contains(" ").any():
        return flights.clear()
    departures = flights["departure"].unique()
    day = day_numbers(departures)[codes(flights["departure"], departures)]
    last = np.inf if today is not None and names.day.max() >= today else names.day.max()
    return flights.filter((day >= names.day.min()) & (day <= last))


def _forms(known: Known, grid: Grid, missing: str | None, findings: Findings) -> list[Form]:
    tables, forms = known.bookings, list[Form]()
    if known.own_frames and "history" in tables:
        given = (tables["history"], known.own_frames, grid, known.pickup_today, known.zeros, findings)
        forms.append(PickUp(*given, is_gross=known.is_gross))
    if "snapshots" in tables:
        forms.append(Snapshots(tables["snapshots"], grid, known.today, missing, findings))
    if "sales" in tables:
        forms.append(Sales(tables["sales"], grid, known.today, findings))
    return forms


def _check_apart(forms: list[Form], findings: Findings) -> None:
    for number, form in enumerate(forms):
        for other in forms[:number]:
            rows = np.flatnonzero(other.flights[form.grid.flight[form.series]])[:1]
            fault = "departure {departure} of {path} is in {other} too, so its bookings would count twice"
            name = [other.table.sheets[0].name]
            findings.refuse(
                form.table, rows, "departure", fault, "Give each departure in one form", other=name
            )
    findings.stop_if_any()


def _frames(forms: list[Form], given: Floats | None, checkpoints: Floats, findings: Findings) -> Floats:
    first = forms[0]
    days = first.own_frames(checkpoints) if given is None else given
    check_frames(first.table, days, findings)
    findings.stop_if_any()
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
    return days + 0.0


def _priced(cells: Cells, fare: Floats, forms: list[Form], findings: Findings) -> Floats:
    """A class with no fare anywhere must not pass for free seats, unless the bookings say that it is."""
    grid, names = cells.grid, cells.grid.names
    lacking = np.isnan(fare[:, 0])
    if not lacking.any():
        return fare
    is_free = np.zeros(len(grid.rung_path), bool)
    for form in forms:
        is_free[grid.rung[form.series[form.table.numbers("fare") == 0]]] = True
    is_sold = np.bincount(grid.rung, cells.bookings.sum(1)) > 0
    for form in forms:
        bad = (lacking & (is_sold & ~is_free)[grid.rung])[form.series]
        fault = "class {class} of {path} has no fare in any row"
        findings.refuse(form.table, np.flatnonzero(bad)[:1], "fare", fault, "Give its fare")
    findings.stop_if_any()
    unsold = lacking & ~is_sold[grid.rung]
    cells.seen[unsold] = False
    outcomes = (
        (unsold, "have neither a fare nor a sale, so they are left out"),
        (lacking & ~unsold, "have a fare of 0 in every row, so they are taken to be free"),
    )
    for series, outcome in outcomes:
        if series.any():
            paths = listed(names.paths.gather(distinct(grid.rung_path[grid.rung[series]])))
            findings.notices.append(f"Some classes of {paths} {outcome}.")
    return np.nan_to_num(fare)
