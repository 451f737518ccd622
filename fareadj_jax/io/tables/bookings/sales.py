"""Sales records: a row for each booking, with the dates on which it was made and cancelled."""

from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.cancellations import Flows
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings import frames, gross
from fareadj_jax.io.tables.bookings.calendar import date_of, days_of
from fareadj_jax.io.tables.bookings.coverage import coverage_of, extracted_on
from fareadj_jax.io.tables.bookings.curves import running_totals
from fareadj_jax.io.tables.bookings.frames import Periods
from fareadj_jax.io.tables.bookings.grid import Extent, Grid, Records, Sold, distinct, in_every_row
from fareadj_jax.io.tables.bookings.names import with_columns

CANCELLED = r"(?i)cancel|cxl|canx|void|refunded|^refund$|^(?:xx|hx|xl|x)$"
NOT_HELD = r"(?i)wait|expired|failed|declined|rejected|^(?:hl|wl|uc|un)$"
HELD = (
    r"(?i)^(?:(?:re)?confirm|book|ticket|flown|board|check|active|issued|paid|sold|sale|new|purchase|complete"
    r"|no.?show|held|used|valid|live|ok$|hk$|kk$|tk$|rr$)"
)
NO_SHOW = r"(?i)^no.?show"
CURVE_POINTS = 10_000_000  # beyond which the early days of curves are thinned to weeks
EVERY_DAY = 14
LITTLE = 0.1  # of its usual sales, which a flown departure may lack in gaps and still show a booking curve
GROUP_SEATS, GROUP_RATIO = 10, 3  # a group has so many seats, and over so many times the path's usual party
NEIGHBOURS = 8  # rows on neighbouring days, among which single sales would have two on one day too
TOKEN_FARE = 0.3  # of its class's usual fare: a ticket below this is one for staff or the like
WELL_KNOWN = 30  # bookings held on flown departures, from which the share that stays is believed


def checked_sales(table: Table, findings: Findings) -> Table:
    """With net `bookings`, negative in a row that is a cancellation, and `cancel_day`, which may be NaN."""
    seats, booked, cancelled = (table.numbers(name) for name in ("bookings", "days_prior", "cancel_day"))
    fault = "the booking is cancelled on {cancel_date}, before it was made"
    findings.refuse(table, cancelled > booked, "cancel_date", fault, "Correct one of the dates")
    if late := int((cancelled < 0).sum()):
        findings.notices.append(
            f"{_place(table, cancelled < 0)}: {late:,} of the sales are cancelled after their departure, so "
            "they count as held until it left."
        )
    seats = np.where(_marked(table, "transaction", findings), -abs(seats), seats)
    is_lost = _marked(table, "status", findings) | (table.numbers("cancelled", 0) > 0)
    if (undated := is_lost & np.isnan(cancelled) & (seats > 0)).any():
        findings.notices.append(
            f"{_place(table, undated)}: {undated.sum():,} of the sales are marked as cancelled or "
            "unconfirmed, with no cancel_date, so they count as never held."
        )
    if table.has("fare"):
        fare = table.numbers("fare")
        findings.refuse(
            table, np.isnan(fare) & (seats > 0), "fare", "the cell is empty", "Give the fare paid"
        )
        remedy = "If the row is a refund, give it negative seats. If not, give the fare paid"
        findings.refuse(table, (fare < 0) & (seats > 0), "fare", "{fare} is negative", remedy)
    _check_overlap(table, findings)
    cancel_day = np.where(undated, booked, np.where((cancelled >= 0) & (seats > 0), cancelled, np.nan))
    table = with_columns(table, bookings=pl.Series(seats), cancel_day=pl.Series(cancel_day))
    return _with_no_shows_by_status(_with_gross(table, undated))


def _with_gross(table: Table, never_held: Flags) -> Table:
    """With `made` and `lost` in the files that date their cancellations."""
    seats, made = table.numbers("bookings", 0.0), table.numbers("made")
    is_record = _is_record(table)
    is_shown = table.comes_with("cancel_date") | table.comes_with("transaction")
    is_shown |= is_record & (is_record & (seats < 0)).any()
    made = np.where(np.isnan(made) & is_shown, seats.clip(0), made)
    if np.isnan(made).all():
        return table
    columns = {"made": made * ~never_held, "lost": (made - seats) * ~never_held}
    return with_columns(table, **{name: pl.Series(it, nan_to_null=True) for name, it in columns.items()})


def _is_record(table: Table) -> Flags:
    """Flag the rows of the files that list single sales."""
    by_sheet = np.array([gross.are_records(table, k) for k in range(len(table.sheets))])
    return np.asarray(by_sheet[table.frame["_sheet"].to_numpy()])


def _with_no_shows_by_status(table: Table) -> Table:
    if not table.has("status") or not (words := table.names("status").str.contains(NO_SHOW)).any():
        return table
    is_absent = words.to_numpy()[table.codes("status", table.names("status"))]
    absent = is_absent * table.numbers("bookings").clip(0)
    counts = np.fmax(table.numbers("no_shows"), np.where(table.comes_with("status"), absent, np.nan))
    return with_columns(table, no_shows=pl.Series(counts, nan_to_null=True))


def _place(table: Table, rows: Flags) -> str:
    return "{}, row {}".format(*table.place(int(rows.argmax())))


def _marked(table: Table, column: str, findings: Findings) -> Flags:
    """The rows that a column of words shows to hold no seat."""
    if not table.has(column):
        return np.zeros(len(table), bool)
    words = table.names(column)
    is_lost = (words.str.contains(CANCELLED) | words.str.contains(NOT_HELD)).to_numpy()
    is_known = is_lost | (words.str.contains(HELD) | (words == "")).to_numpy()
    word = table.codes(column, words)
    remedy = "Write booked or cancelled, or remove the column if it says nothing of that"
    fault = f"'{{{column}}}' does not say whether the booking stands"
    findings.refuse(table, ~is_known[word] & np.isnan(table.numbers("cancel_day")), column, fault, remedy)
    return np.asarray(is_lost[word])


def _check_overlap(table: Table, findings: Findings) -> None:
    """Two sales may well look alike, so only whole days of them show that extracts overlap."""
    if len(table.sheets) < 2:
        return
    rows = table.frame.with_row_index().with_columns(
        made=days_of(table, "departure") - table.numbers("days_prior")
    )
    sale = pl.struct(*filter(table.has, ("path", "departure", "class", "fare", "bookings"))).hash() // 2**32
    days = rows.group_by("_sheet", "made").agg(pl.len(), pl.col("index").min(), sales=sale.sum())
    twice = days.filter(pl.struct("made", "len", "sales").is_duplicated()).sort("index")
    shared = days.filter(pl.col("made").is_duplicated())
    if twice["len"].sum() > max(shared["len"].sum() / 2, 4):
        files = listed([table.sheets[k].name for k in twice["_sheet"].unique().sort()])
        fault = "the sales of this day are in more than one of " + files.replace("{", "{{").replace("}", "}}")
        remedy = "Keep each sale in one file only, so that it is not counted twice"
        findings.refuse(table, twice["index"][-1:].to_numpy(), "booking_date", fault, remedy)


def sales_known(table: Table, today: float, findings: Findings) -> Table:
    """The sales as they stood today."""
    days_left = days_of(table, "departure") - today
    booked, cancelled = table.numbers("days_prior"), table.numbers("cancel_day")
    if count := int((booked == days_left).sum()):
        findings.notices.append(
            f"{count:,} of the sales are dated today. They are on hand, and all of today's demand is still "
            "to come. If today's selling is over, give tomorrow as --today."
        )
    cancel_day = pl.Series(np.where(cancelled >= days_left, cancelled, np.nan))
    return with_columns(table, cancel_day=cancel_day).where(booked >= days_left)


def _quantile_by(group: Ints, values: Floats, share: float, side: Literal["lower", "higher"]) -> Floats:
    """Give each row the quantile of the values in its group that are not NaN."""
    rows = pl.DataFrame({"group": group, "value": values}, nan_to_null=True)
    return rows.select(pl.col("value").quantile(share, side).over("group")).to_series().to_numpy()


class Sales:
    def __init__(self, table: Table, grid: Grid, today: float | None, findings: Findings) -> None:
        self.table, self.grid, self.today = table, grid, today
        self.series = grid.series_in(table)
        self.flights = grid.flights_of(self.series)
        self.seats, self.booked, self.cancelled = map(table.numbers, ("bookings", "days_prior", "cancel_day"))
        self.stays = self.seats * np.isnan(self.cancelled)
        self.coverage = coverage = coverage_of(table, today)
        if today is not None:
            self.today = extracted_on("sales", coverage, today, findings)
        if coverage.first is not None:
            findings.notices.append(
                f"The sales begin on {date_of(coverage.first)}, when some departures were on sale already. "
                "Their earlier frames are unknown, and are not taken as zeros."
            )
        if coverage.gaps:
            spans = [" to ".join(dict.fromkeys(str(date_of(day)) for day in gap)) for gap in coverage.gaps]
            findings.notices.append(
                f"The sales lack {listed(spans, 8)}, when many would be expected. Those days are unknown, "
                "and are not taken as zeros. Counts on hand include their usual sales. Add the true ones."
            )
        self._check_balance(findings)
        self.path, self.is_party = grid.flights.path[grid.flight[self.series]], self._parties()
        usual = _quantile_by(
            self.path, np.where(self.is_party & (self.seats > 0), self.seats, np.nan), 0.75, "lower"
        )
        self.is_group = (
            self.is_party & (abs(self.seats) >= GROUP_SEATS) & (abs(self.seats) > GROUP_RATIO * usual)
        )
        self.fare = np.where((self.seats >= 0) & ~self.is_group, table.numbers("fare"), np.nan)

    def forget_token_fares(self, filed_fare: Floats) -> None:
        """A ticket for staff or the like stays a booking, but says nothing of its class's fare."""
        path_class = self.grid.path_class[self.series]
        usual = _quantile_by(path_class, np.where(self.fare > 0, self.fare, np.nan), 0.5, "higher")
        self.fare[self.fare < TOKEN_FARE * np.fmax(usual, filed_fare[path_class])] = np.nan

    def _parties(self) -> Flags:
        """Flag the rows that are one booking each, and not a day's total."""
        is_record = _is_record(self.table)
        kept = is_record & (self.stays > 0)
        days = np.sort(self.series[kept] * (self.booked.max() + 2) + self.booked[kept])
        are_totals = not (np.diff(days) == 0).any() and (np.diff(days) == 1).sum() >= NEIGHBOURS
        return np.asarray(is_record & (not are_totals))

    def _check_balance(self, findings: Findings) -> None:
        if not self.coverage.holes and self.seats.min() < 0:
            short = (np.bincount(self.series, self.stays)[self.series] < 0) & (self.seats < 0)
            fault = "class {class} of {path} loses more bookings than departure {departure} has made in it"
            remedy = "Add the sales that are cancelled here, or remove the row"
            findings.refuse(self.table, short, "bookings", fault, remedy)

    def sold(self) -> Sold:
        rows = np.flatnonzero(self.seats > 0)
        return Sold(
            series=self.series[rows],
            days_prior=self.booked[rows],
            seats=self.seats[rows],
            fare=self.table.stored("fare")[rows],
            is_group=self.is_group[rows],
        )

    def party(self, outside: Flags) -> Floats:
        """Give each path's sum of seats squared over its sum of seats, or 1."""
        seats, paths = self.seats.clip(0) * (self.is_party & ~outside), len(self.grid.names.paths)
        squares, total = (np.bincount(self.path, it, paths) for it in (seats**2, seats))
        return np.asarray(np.maximum(squares / np.maximum(total, 1), 1))

    def own_frames(self, checkpoints: Floats, off_sale: Floats) -> Floats:
        """Take the days of the availability if it has only a few, and the usual ones otherwise."""
        is_few = 1 < len(checkpoints) <= frames.FEW_DAYS
        if is_few and checkpoints[-1] <= frames.WEEK and checkpoints[0] >= np.median(self.booked):
            return np.union1d(checkpoints, off_sale[off_sale < checkpoints[0]])[::-1]
        return frames.usual_frames(
            self.booked.max(), self.booked, self.seats.clip(0) * ~self.is_group, off_sale
        )

    def earlier_start(self, days: Floats) -> float | None:
        return frames.earlier_start(days, self.booked, self.stays)

    def periods(self, days: Floats) -> Periods:
        return Periods.within(days, frames.single_days(days[0], len(self.grid)))

    def _known(self, periods: Periods) -> Flags:
        """Flag each flight's periods that are over, and of which the records hold all but a few sales."""
        is_covered = self.coverage.covers(self.grid.day[:, None], periods.starts, np.floor(periods.ends) + 1)
        return self.flights[:, None] & is_covered & periods.over(self.grid.days_left(self.today))

    def records(self, periods: Periods, is_gross: bool, findings: Findings) -> tuple[Records, Extent]:
        counts = self.table.numbers("made") if is_gross else self._expected_to_stay()
        if not is_gross and (lost := self.seats.clip(0).sum() - self.stays.sum()):
            findings.notices.append(
                f"{lost:,.0f} of the {self.seats.clip(0).sum():,.0f} seats sold were cancelled. The results "
                "count bookings that stay."
            )
        records = Records(
            series=self.series,
            period=periods.of(self.booked),
            bookings=counts * ~self.is_group,
            fare=self.fare,
            open_share=in_every_row(np.nan, len(counts)),
            is_interpolated=in_every_row(False, len(counts)),
        )
        return records, Extent(known=self._known(periods), omits_zeros=self.flights)

    def outside(self, is_outside: Flags) -> Flags:
        return self.is_group | self.grid.rows_of(is_outside, self.series)

    @property
    def _is_whole(self) -> Flags:
        return np.asarray(self.flights & self.coverage.covers(self.grid.day, np.inf, 0))

    @property
    def _can_be_followed(self) -> Flags:
        """By flight. A row that cancels may be of a booking from before the records, but a date cannot."""
        return self._is_whole if self.table.numbers("lost", 0.0).any() else self.flights

    def shows_a_whole_departure(self, findings: Findings) -> bool:
        """Say whether rates of cancellation can be fitted, which takes knowing what a departure held."""
        is_followed = self._can_be_followed
        if is_followed[self.flights].all() or (is_followed & (self.grid.days_left(self.today) < 0)).any():
            return True
        findings.notices.append(
            "No flown departure has all its sales in the records, so what they held is unknown, and no "
            "cancellation rates are fitted. To have them, add the earlier sales."
        )
        return False

    def flows(self, periods: Periods, outside: Flags, findings: Findings) -> Flows:
        grid, is_followed = self.grid, self._can_be_followed
        counted, flown = (
            self._known(periods) & is_followed[:, None],
            is_followed & (grid.days_left(self.today) < 0),
        )
        table, flight = self.table.where(~outside), grid.flight[self.series[~outside]]
        return gross.flows_of(table, flight, grid.flights.path, periods, counted, flown, findings)

    def _expected_to_stay(self) -> Floats:
        """An unflown departure keeps the share of each class that flown ones kept from the same day on."""
        days_left = self.grid.days_left(self.today)[self.grid.flight[self.series]]
        is_flown, is_lost = days_left < 0, ~np.isnan(self.cancelled)
        if is_flown.all() or not (is_flown & is_lost).any():
            return self.stays
        fare_class = self.grid.classes.code[self.grid.path_class[self.series]]
        shape = (int(fare_class.max()) + 1, int(self.booked.max()) + 2)

        def before(rows: Flags, day: Floats) -> Floats:
            place = fare_class[rows] * shape[1] + day[rows].astype(int)
            each = np.bincount(place, self.seats[rows], np.prod(shape)).reshape(shape)
            return np.asarray(each.sum(1, keepdims=True) - each.cumsum(1), float)

        held = before(is_flown, self.booked) - before(is_flown & is_lost, self.cancelled)
        stayed = before(is_flown & ~is_lost, self.booked)
        pooled = (stayed.sum(0) + 1) / np.maximum(held.sum(0) + 1, 1)
        share = (stayed + WELL_KNOWN * pooled) / np.maximum(held + WELL_KNOWN, 1)
        own = share[fare_class, days_left.clip(0, shape[1] - 1).astype(int)].clip(0, 1)
        return np.where(is_flown, self.stays, self.seats * own * ~(self.cancelled > days_left))

    def curves(self, is_gross: bool, outside: Flags) -> pl.DataFrame:
        is_lost, flight = ~np.isnan(self.cancelled), self.grid.flight[self.series]
        days = np.arange(np.ceil(self.booked.max()), 0, -1)
        step = frames.WEEK if len(days) * len(self.flights) > CURVE_POINTS else 1
        days, days_left = days[(days <= EVERY_DAY) | (days % step == 0)], self.grid.days_left(self.today)
        gap_flight, gap_day, gap_seats, is_nearly_whole = self._sales_in_gaps(days_left)
        flight = np.concatenate([flight, gap_flight, flight[is_lost]])
        day: Floats = np.concatenate([self.booked, gap_day, self.cancelled[is_lost]])
        changes = {"on_hand": np.concatenate([self.seats, gap_seats, -self.seats[is_lost]])}
        is_outside = np.concatenate([outside, np.zeros(len(gap_seats), bool), outside[is_lost]])
        changes["outside"] = changes["on_hand"] * is_outside
        if is_gross:
            made = np.concatenate([self.table.numbers("made"), gap_seats, np.zeros(is_lost.sum())])
            changes["made"] = made * ~is_outside
        # A stray row may be dated after the records end.
        changes = {name: change * (day >= days_left[flight]) for name, change in changes.items()}
        has_curve = self.flights & (is_nearly_whole | (days_left >= 0))
        return running_totals(flight, day, changes, days, np.where(has_curve, days_left.clip(0), np.nan))

    def _sales_in_gaps(self, days_left: Floats) -> tuple[Ints, Ints, Floats, Flags]:
        """Estimate the flight, day and seats of the sales in gaps, and flag the flights that lack little."""
        grid, coverage = self.grid, self.coverage
        if not coverage.gaps:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0), self._is_whole
        days = np.arange(int(coverage.horizon) + 1)
        is_past = self.flights[:, None] & (days > days_left[:, None])
        is_known = is_past & coverage.covers(grid.day[:, None], days, days)
        sold = np.bincount(np.ceil(self.booked).astype(int), self.stays, len(days))[: len(days)]
        usual = sold.clip(0) / np.maximum(is_known.sum(0), 1)
        path_sold = np.bincount(self.path, self.stays, len(grid.names.paths))
        path_due = np.bincount(grid.flights.path, is_known @ usual, len(path_sold))
        level = path_sold.clip(0) / path_due.clip(1e-9)
        since_first = replace(coverage, gaps=())
        in_gap = is_past & ~is_known & since_first.covers(grid.day[:, None], days, days)
        is_nearly_whole = since_first.covers(grid.day, np.inf, 0) & (in_gap @ usual <= LITTLE * usual.sum())
        flight, day = np.nonzero(in_gap)
        return flight, day, level[grid.flights.path[flight]] * usual[day], is_nearly_whole

    def notice_unseen_flights(self, findings: Findings) -> None:
        """For sales with no availability, which would show the departures that sold nothing."""
        sold = np.bincount(self.grid.flight[self.series], minlength=len(self.flights))
        is_thin = (sold == 1) & (self.grid.days_left(self.today) < 0)
        if is_thin.any():
            paths = listed(self.grid.names.paths.gather(distinct(self.grid.flights.path[is_thin])))
            findings.notices.append(
                f"Some departures of {paths} have one sale, so others may have none. Sales cannot show "
                "those, which overstates demand. Add a table of availability, or a row with 0 seats for "
                "each."
            )
