"""Availability as one long frame: from which day on each class of each flight was open, and at what fare."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.forecasting.history import PART_OPEN, frame_of
from fareadj_jax.io.parsing.compact import as_enum, distinct_text, looked_up, stacked_rows
from fareadj_jax.io.parsing.near_names import Hints, folded
from fareadj_jax.io.parsing.table import Findings, Table, coder, listed
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import Grid, Records, Timeline, distinct
from fareadj_jax.io.tables.bookings.letters import with_seats
from fareadj_jax.io.tables.bookings.lowest_open import by_class
from fareadj_jax.io.tables.bookings.names import UNNAMED, Names, with_columns

COLUMNS = (
    *("path", "departure", "days_prior", "class", "family", "seats", "open", "fare"),
    *("table", "index", "is_sure", "is_named"),
)
# A rule takes a class off sale if at least so many departures, and this share of them, close it on its day.
RULE_COUNT, RULE_SHARE, MOST_RULES = 5, 0.05, 10
NO_AVAILABILITY = (
    "There is no availability, so every class counts as open. Demand is understated where classes closed, "
    "and sell-up cannot be seen. Add a column or a table of it."
)


def matched(tables: list[Table], names: Names, fares: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Give the rows of all tables under the names of the history's paths, whose classes have mean `fares`."""
    labels, parts = names.labels.with_columns(name=names.paths.cast(pl.Enum(names.paths))), []
    no_fare, no_family = pl.lit(None, pl.Int16), pl.lit(None, pl.Enum([]))
    for number, given in enumerate(tables):
        table = _by_known_names(given, labels, findings)
        is_lowest = table.has("lowest_open")
        rows = table.frame.with_row_index() if is_lowest else with_seats(table, set(names.classes), findings)
        rows = _on_own_paths(table, rows, labels, findings).with_columns(
            path="name",
            table=pl.lit(number, pl.UInt16),
            fare="fare" if "fare" in rows.columns else no_fare,
            family="family" if table.has("family") and (table.has("class") or is_lowest) else no_family,
        )
        if is_lowest:
            rows = by_class(table, rows, fares, findings).with_columns(fare=no_fare, family=no_family)
        elif "class" not in rows.columns:
            classes = fares.select("path", as_enum(fares["class"]), is_alone=pl.len().over("path") == 1)
            rows = looked_up(rows, classes, ["path"]).with_columns(fare=pl.when("is_alone").then("fare"))
        elif names.classes.to_list() == [UNNAMED]:
            # The bookings of all classes stop when the last one closes.
            rows = rows.sort("open").unique(["path", "departure", "days_prior"], keep="last")
            rows = rows.with_columns(pl.lit(UNNAMED).alias("class"), fare=no_fare, family=no_family)
        parts.append(rows.select(COLUMNS).cast({"open": pl.Float32, "seats": pl.Float32}))
    return stacked_rows(parts)


def _by_known_names(table: Table, labels: pl.DataFrame, findings: Findings) -> Table:
    """Availability must not pass to the paths of other markets, nor be lost to a slip in a name."""
    paths = labels["path"].unique()
    if paths.to_list() == [UNNAMED]:
        return table
    if table.has("market") and not table.has("path") and "market" not in labels.columns:
        markets = table.names("market")
        if markets.is_in(paths.implode()).any():
            return with_columns(table, path=pl.col("market"))
        if max(len(markets), len(paths)) > 1:
            fault = "the availability is by market, and the bookings do not say which market a path is in"
            remedy = "Give the bookings a market column, or the availability a path column"
            findings.refuse(table, np.zeros(1, int), "market", fault, remedy)
    for column in filter(table.has, labels.select("^(path|market)$").columns):
        known, named = labels[column].drop_nulls(), table.names(column)
        slips = named.filter(folded(named).is_in(folded(known).implode()) & ~named.is_in(known.implode()))
        first = np.array([table.frame[column].index_of(name) for name in slips], int)
        fault = f"the bookings have no {column} {{{column}}}{{hint}}"
        remedy = "Spell them alike, or quite differently"
        findings.refuse(table, first, column, fault, remedy, hint=Hints(slips, known))
    findings.stop_if_any()
    return table


def _on_own_paths(table: Table, rows: pl.DataFrame, labels: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """Give each row the `name` of every path that it tells of, and say whether that is the only one."""
    keys = _keys(rows, labels)
    if not keys:
        return rows.join(labels.select("name", is_sure=pl.len() == 1), how="cross")
    alike = [pl.col(key).str.to_uppercase() if key == "cabin" else pl.col(key) for key in keys]
    own = labels.select(*alike, "name").with_columns(is_sure=pl.len().over(keys) == 1)
    spelt = table.distinct(*keys)
    if len(lost := spelt.select(alike).unique().join(own, keys, "anti").sort(keys)):
        _unmatched(table, lost, own, findings)
    found = spelt.join(own, left_on=alike, right_on=keys, coalesce=False)
    return looked_up(rows, found.select(*keys, "name", "is_sure"), keys)


def _keys(rows: pl.DataFrame, labels: pl.DataFrame) -> list[str]:
    shared = [name for name in ("path", "market", "cabin") if name in rows.columns and name in labels.columns]
    if labels["path"].to_list()[:1] == [UNNAMED]:
        return [name for name in shared if name == "cabin"]
    is_by_market = "market" in shared and ("path" not in shared or labels["path"].equals(labels["market"]))
    unused = {"path" if is_by_market else "market"}
    if "cabin" in shared and labels["cabin"].has_nulls():
        unused.add("cabin")
    return [name for name in shared if name not in unused]


def _unmatched(table: Table, lost: pl.DataFrame, own: pl.DataFrame, findings: Findings) -> None:
    first = lost.columns[0]
    spelt = lost.select(pl.concat_str(pl.all().fill_null(""), separator=" ")).to_series()
    hint = Hints(lost[first].fill_null(""), own[first].drop_nulls())[0] if lost.width == 1 else ""
    findings.notices.append(
        f"{table.sheets[0].name}: there are no bookings for {listed(spelt)}{hint}, so that availability is "
        "not used."
    )


class Shown(NamedTuple):
    """What was on offer from each day on. Rows are ordered by series and time."""

    series: Ints
    days_prior: Floats
    open_share: Floats
    seats: Floats  # infinite where it is open with no figure
    fare: Floats  # or NaN

    def among(self, rows: slice | Ints | Flags) -> "Shown":
        return Shown._make(column[rows] for column in self)

    def between(self, first: int, stop: int) -> "Shown":
        """Give the rows of a range of series."""
        return self.among(slice(*np.searchsorted(self.series, np.array([first, stop], self.series.dtype))))

    def extended(self, series: Ints, day: Floats, open_share: float) -> "Shown":
        """Add a state on those of these days for which their series has none."""
        rest = (np.full(len(day), it) for it in (open_share, np.inf if open_share else 0.0, np.nan))
        rows = Shown._make(map(np.append, self, (series, day, *rest)))
        line = Timeline(rows.series, rows.days_prior, 0)
        return rows.among(line.order[ragged.run_starts(line.key)[:-1]])

    @property
    def is_last(self) -> Flags:
        return np.asarray(np.diff(self.series, append=-1) != 0)


class Availability:
    """The rows that `matched` gives, as far as they are of the grid's series.

    Attributes:
        is_whole: it lists open classes, and not only closed ones.
        is_shown: for each of the grid's classes, whether any row names it or opens it.
    """

    def __init__(self, rows: pl.DataFrame, tables: list[Table], grid: Grid, findings: Findings) -> None:
        self.grid, names = grid, grid.names
        path, departure, fare_class = (coder(rows[name], it) for name, it in names.by_column.items())
        series = grid.series(path, departure, fare_class, len(rows))
        if not (series >= 0).any():
            cabin = ", cabin" * ("cabin" in names.labels.columns)
            fault = f"no row has a path{cabin}, departure and class of the bookings"
            raise InputError(InputProblem(fault, "Spell them alike in both", tables[0].sheets[0].name))
        opened = distinct_text(rows["class"].filter(rows["open"] > 0))
        if len(unsold := opened.filter(~opened.is_in(names.classes.implode()))):
            findings.notices.append(
                f"Class {listed(unsold)} was open but has no bookings and no "
                f"fare{Hints(unsold, names.classes)[0]}, so it is left out. If it was on sale, give the "
                "availability a fare column."
            )
        if series.min() < 0:
            rows, series = rows.filter(series >= 0), series[series >= 0]
        self.is_shown = grid.classes_of(series[(rows["is_named"] | (rows["open"] > 0)).to_numpy()])
        shown = Shown(series, *(rows[name].to_numpy() for name in ("days_prior", "open", "seats", "fare")))
        line = Timeline(series, shown.days_prior, 0)
        self.days, self.rows = line.days, shown.among(line.order)
        is_clash = (np.diff(line.key) == 0) & (np.diff(self.rows.open_share) != 0)
        _refuse_conflicts(rows[line.order[1:][is_clash]], tables, findings)
        self.is_whole = bool(shown.open_share.any())
        if shown.open_share.all():
            self._add_closings(findings)

    def _add_closings(self, findings: Findings) -> None:
        """For a table that lists only open classes: those that it leaves out of a day's list are closed."""
        grid, rows = self.grid, self.rows
        days = pl.DataFrame({"flight": grid.flight[rows.series], "day": rows.days_prior}).unique()
        listed_ever = np.flatnonzero(grid.classes_of(rows.series)[grid.path_class])
        every = days.join(pl.DataFrame({"flight": grid.flight[listed_ever], "series": listed_ever}), "flight")
        self.rows = rows.extended(every["series"].to_numpy(), every["day"].to_numpy(), 0.0)
        if not self.rows.open_share.all():
            findings.notices.append(
                "The availability lists only open classes, so one that a day lacks counts as closed."
            )

    @property
    def checkpoints(self) -> Floats:
        """The days on which it was captured, unless it has times of day."""
        return np.zeros(0) if (self.days % 1).any() else self.days

    @property
    def shown_from(self) -> Floats:
        """The days prior of each flight's first row."""
        first = np.full(len(self.grid.flights), -np.inf)
        np.maximum.at(first, self.grid.flight[self.rows.series], self.rows.days_prior.astype(float))
        return first

    def off_sale_days(self, today: float | None) -> Floats:
        """List the days from which some class of a path is closed on every departure, as by a rule."""
        grid, rows = self.grid, self.rows
        was_open = np.flatnonzero(rows.open_share > 0)
        series, is_last = rows.series[was_open], rows.is_last[was_open]
        now = grid.days_left(today).clip(-1)[grid.flight[series]]
        until = np.where(is_last, now, rows.days_prior.take(was_open + 1, mode="clip"))
        path_class, last_day = grid.path_class[series], np.full(len(grid.classes), np.inf)
        np.minimum.at(last_day, path_class, until)
        closings = np.bincount(path_class, ~is_last & (until == last_day[path_class]), len(last_day))
        departures = np.diff(grid.flights.start)[grid.classes.path]
        days = last_day[closings >= np.maximum(RULE_COUNT, RULE_SHARE * departures)]
        days, classes = np.unique(days[days % 1 == 0], return_counts=True)
        return days[np.argsort(-classes, kind="stable")[:MOST_RULES]]

    def is_timed(self, periods: Periods) -> bool:
        """Say whether it has times of day or shares of a day, and not only a state each morning."""
        has_shares = ((self.rows.open_share > 0) & (self.rows.open_share < 1)).any()
        return bool(has_shares or np.setdiff1d(self.days[self.days % 1 > 0], periods.starts).size)

    def shown(self, periods: Periods, records: Records, findings: Findings) -> Shown:
        if not self.is_whole:
            return self._with_openings(periods.frames, findings)
        return self._with_sell_outs(periods, records, findings)

    def _with_openings(self, frames: Floats, findings: Findings) -> Shown:
        """For a table that lists only closed classes: either on each day that they are, or as they close."""
        rows, series = self.rows, np.arange(len(self.grid))
        day, outcome = np.full(len(series), max(self.days[0], frames[0])), "from that day on"
        if not rows.is_last.all():
            days = distinct(np.concatenate([self.days, frames, [-1.0]]))
            series = np.append(series, rows.series)
            day = np.append(day, days[np.searchsorted(days, rows.days_prior) - 1])
            outcome = "until the table's next day"
        findings.notices.append(
            f"The availability lists only closed classes. Each is taken to be closed {outcome}, and "
            "otherwise open."
        )
        return rows.extended(series, day, 1.0)

    def _with_sell_outs(self, periods: Periods, records: Records, findings: Findings) -> Shown:
        """A class closed early if it sold just the seats it began a frame with, and is next seen closed."""
        rows, frames, ends = self.rows, periods.frames, periods.frame_ends
        # The largest figure is usually a cap, such as the 9 of a display.
        limits = np.flatnonzero((rows.seats > 0) & (rows.seats < rows.seats.max()))
        limits = limits[np.isin(rows.days_prior[limits], frames[frames - ends > 1])]
        frame, following = (
            frame_of(frames, rows.days_prior[limits]),
            np.minimum(limits + 1, len(rows.series) - 1),
        )
        then_closed = (rows.seats[following] == 0) & (rows.days_prior[following] == ends[frame])
        then_closed = np.where(rows.is_last[limits], ends[frame] < 0, then_closed)
        limits, frame = limits[then_closed], frame[then_closed]
        if not len(limits):
            return rows
        keys = rows.series[limits] * np.int64(len(frames)) + frame
        limit = ragged.find(keys, records.series * np.int64(len(frames)) + periods.frame[records.period])
        sold, seats = np.bincount(limit + 1, records.bookings, len(keys) + 1)[1:], rows.seats[limits]
        is_out = sold == seats
        if not is_out.any() or (sold > seats).sum() > 0.1 * is_out.sum():
            return rows
        findings.notices.append(
            f"In {is_out.sum():,} frames a class sold all the seats that it started with, so it counts as "
            "having closed before the frame's end."
        )
        share = rows.open_share.astype(float)
        # Just a half would say that the class had been shown closed.
        share[limits[is_out]] = np.maximum(sold / (sold + 1), PART_OPEN + 1e-6)[is_out]
        return rows._replace(open_share=share)


def _refuse_conflicts(clashes: pl.DataFrame, tables: list[Table], findings: Findings) -> None:
    fault = "{name} is both open and closed on departure {departure} at days_prior {days_prior}"
    remedy = "Keep one row a day. If they are different flights or cabins, name them as the bookings do"
    for (number,), own in clashes.group_by("table", maintain_order=True):
        name = own.select(pl.format("class {} of {}", "class", "path")).to_series().to_numpy()
        column = next(filter(tables[number].has, ("seats", "lowest_open", "open")))
        findings.refuse(tables[number], own["index"].to_numpy(), column, fault, remedy, name=name)
    findings.stop_if_any()
