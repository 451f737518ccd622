"""Which calendar days a history's records cover, so that a day that is missing is not taken for a quiet one.

A *record* is a day on which a departure has rows, however many. The departures' usual records at each days
prior say how many a calendar day should have. A run of days is missing if it has next to none where many
were due. The likeliest runs are found together, as the states of a hidden Markov chain, so that a stray row
neither splits a gap nor hides the end of an extract.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings.calendar import SERIES, date_of, day_numbers, days_of

TELLING = 8.0  # the log odds against an extract's beginning or ending on a given day
STRAY = 7.0  # the log odds against a record on a day that is missing
STRAY_COUNT, STRAY_SHARE = 2, 0.05  # a day that has more than both of these is never missing
FEW_GAPS, GAP_EVERY = 3, 40  # more gaps, and more often than in so many days, are the way sales are dated
UNFINISHED = 0.75  # of the usual bookings, below which the latest frames were in progress
NEARLY_ALL = 0.995
ROWS_SAMPLED = 2_000_000


@dataclass(frozen=True)
class Coverage:
    """The days that records cover, as day numbers.

    Attributes:
        first: the first day, if departures were on sale before it.
        last: the last day, if departures were on sale after it and before today.
        gaps: the first and last day of each missing run between them.
        horizon: the days prior from which nearly all bookings are made.
    """

    first: float | None = None
    last: float | None = None
    gaps: tuple[tuple[float, float], ...] = ()
    horizon: float = np.inf

    @property
    def holes(self) -> tuple[tuple[float, float], ...]:
        """The runs of days that are missing before `last`."""
        return self.gaps if self.first is None else ((-np.inf, self.first - 1), *self.gaps)

    def covers(self, departure: Floats, start: ArrayLike, stop: ArrayLike) -> Flags:
        """Flag the spans of days prior, from `start` down to `stop`, that meet no hole within the horizon."""
        since, until = (departure - np.minimum(day, self.horizon) for day in (start, stop))
        is_covered = np.ones(np.broadcast(since, until).shape, bool)
        for first, last in self.holes:
            is_covered &= (until < first) | (since > last)
        return is_covered


def coverage_of(table: Table, today: float | None = None) -> Coverage:
    """Find the days that sales, pick-up or snapshots cover."""
    departures, rows = table.names("departure"), table.frame.lazy()
    day = day_numbers(departures)
    if not len(day) or np.isnan(day).any():
        return Coverage()
    if len(table) > ROWS_SAMPLED:
        sample = table.names("path").gather_every(len(table) // ROWS_SAMPLED)
        rows = rows.filter(pl.col("path").is_in(sample.implode()))
    seats = pl.col("bookings").abs() if table.has("bookings") else pl.col("on_hand").is_not_null()
    by_day = rows.group_by("path", "departure", lead=pl.col("days_prior").ceil().cast(pl.Int64))
    found = by_day.agg(seats=seats.sum(), rows=(seats > 0).sum()).collect()
    found = found.with_columns(
        day=pl.col("departure").cast(pl.String).replace_strict(departures, day).cast(pl.Int64)
    )
    flights, records = (
        found.unique(["path", "departure"]),
        found.filter(pl.col("rows") > 0).drop_nulls("lead"),
    )
    if table.schema.name == "history" and len(records):
        records = _dated_frames(records, found["lead"].drop_nulls().unique().sort(), today)
    if today is not None:
        records = records.filter(pl.col("day") - pl.col("lead") <= today)
    if records.is_empty():
        return Coverage()
    departure, lead = records["day"].to_numpy(), records["lead"].to_numpy()
    days, is_missing = _missing_days(flights["day"].to_numpy(), departure, lead, today)
    covered = np.flatnonzero(~is_missing)
    breaks = np.flatnonzero(np.diff(covered) > 1)
    gaps = tuple((float(days[covered[k]] + 1), float(days[covered[k + 1]] - 1)) for k in breaks)
    first, last = float(days[covered[0]]), float(days[covered[-1]])
    is_routine = len(gaps) > max(FEW_GAPS, (last - first) / GAP_EVERY)
    horizon = np.quantile(lead, NEARLY_ALL, weights=records["rows"].to_numpy(), method="inverted_cdf")
    return Coverage(
        first=first if is_missing[0] else None,
        last=last if is_missing[-1] else None,
        gaps=() if is_routine else gaps,
        horizon=float(horizon),
    )


def _dated_frames(records: pl.DataFrame, starts: pl.Series, today: float | None) -> pl.DataFrame:
    """Date frames of pick-up by their last days, unless the extract has those that were in progress.

    The latest records of all frames end together in the first case, and start together in the second.
    Where frames are equally long they do both, but those in progress hold fewer bookings than usual.
    """
    last_day = pl.col("lead").replace_strict(starts, starts.shift(1, fill_value=-1) + 1)
    frames = records.with_columns(start=pl.col("day") - pl.col("lead"), end=pl.col("day") - last_day)
    latest = frames.group_by("lead").agg(pl.max("day", "start", "end"))
    # A frame that the last departure has may stop early for want of later ones.
    dates, is_cut = pl.col("start", "end"), pl.col("day") < pl.max("day")
    by_start, by_end = latest.select((dates.max() - dates).filter(is_cut).sum()).row(0)
    has_unfinished = by_start < by_end
    if by_start == by_end and (today is None or frames["end"].max() != today - 1):
        usual = frames.with_columns(usual=pl.mean("seats").over("path", "lead"))
        doubtful = usual.filter(pl.col("end") > pl.max("start"))
        has_unfinished = doubtful.select(pl.sum("seats") < UNFINISHED * pl.sum("usual")).item()
    return records if has_unfinished else records.with_columns(lead=last_day)


def extracted_on(what: str, coverage: Coverage, today: float, findings: Findings) -> float:
    """Give the morning up to which the records go, with a notice if that is before today."""
    if coverage.last is None or coverage.last + 1 >= today:
        return today
    findings.notices.append(
        f"The {what} end on {date_of(coverage.last)}, though more would be expected before today. The "
        "days since are unknown, and are not taken as zeros. Give a later extract if there is one."
    )
    return coverage.last + 1


def without_blank_days(snapshots: Table, findings: Findings) -> Table:
    """Leave out the days on which a failed extract shows 0 for departures that hold many before and after."""
    count, day = pl.col("on_hand"), days_of(snapshots, "departure") - snapshots.numbers("days_prior")
    rows = snapshots.frame.with_columns(day=pl.Series(day, nan_to_null=True).floor())
    blank = rows.group_by("day").agg(count.max()).filter(count == 0)["day"].drop_nulls()
    if blank.is_empty():
        return snapshots
    is_blank, series = pl.col("day").is_in(blank.implode()), [it for it in SERIES if snapshots.has(it)]
    others = pl.when(~is_blank).then(count)
    held = pl.min_horizontal(others.forward_fill().fill_null(0), others.backward_fill().fill_null(0))
    hidden = rows.select("day", held=held.over(series, order_by="day")).filter(is_blank).group_by("day").sum()
    failed = hidden.filter(pl.col("held") >= TELLING)["day"].sort()
    if failed.is_empty():
        return snapshots
    findings.notices.append(
        f"Every count on hand is 0 on {listed([str(date_of(it)) for it in failed])}, as if an extract had "
        "failed. The counts of those days are left out."
    )
    return snapshots.take(np.flatnonzero(~np.isin(np.floor(day), failed.to_numpy())))


def _missing_days(flights: Ints, departure: Ints, lead: Ints, today: float | None) -> tuple[Ints, Flags]:
    """List the days on which records may be due, and flag the missing ones, which are never all."""
    dates, flight_count = np.unique(flights, return_counts=True)
    leads = np.unique(lead)
    # These arrays are [departure dates, days prior].
    seen = np.zeros((len(dates), len(leads)))
    np.add.at(seen, (np.searchsorted(dates, departure), np.searchsorted(leads, lead)), 1)
    days, place = np.unique(dates[:, None] - leads, return_inverse=True)
    place, on_sale = place.reshape(seen.shape), np.broadcast_to(flight_count[:, None], seen.shape)
    records = np.bincount(place.ravel(), seen.ravel())
    is_past = np.ones(len(days), bool) if today is None else days < today + (records > 0)
    is_missing = (days < days[records > 0][0]) | (days > days[records > 0][-1])
    # A gap would pass for a low season, so departures get levels of their own only once it is known.
    for with_levels in (False, True):
        is_known = (~is_missing & is_past)[place]
        chance = (seen * is_known).sum(0) / ((on_sale * is_known).sum(0) + 1)
        usual = on_sale * chance
        scale = np.ones(seen.shape)
        groups = [days[place] % 7, np.indices(seen.shape)[0]] if with_levels else [days[place] % 7]
        for group in groups:
            had, due = (np.bincount(group.ravel(), (it * is_known).ravel()) for it in (seen, usual * scale))
            scale *= np.minimum((had + 1) / (due + 1), 1)[group]
        due = np.bincount(place.ravel(), (usual * scale).ravel())
        surprise = np.bincount(place.ravel(), (-on_sale * np.log1p(-chance * scale)).ravel())
        is_busy = (records > np.maximum(STRAY_COUNT, STRAY_SHARE * due)) | (records == records.max())
        log_odds = np.where(is_busy, -np.inf, surprise - STRAY * records)
        is_missing[is_past] = _likeliest_states(log_odds[is_past])
    return days[is_past], is_missing[is_past]


def _likeliest_states(log_odds: Floats) -> Flags:
    """Flag the missing days by Viterbi's recursion, from each day's own log odds of being missing."""
    lead, leads = 0.0, []
    for odds in log_odds.tolist():
        # This is by how much the best run of states that ends in a missing day beats the best other one.
        lead = min(max(lead, -TELLING), TELLING) + odds
        leads.append(lead)
    is_missing, states = lead > 0, []
    for lead in reversed(leads):
        is_missing = lead > 0 if abs(lead) > TELLING else is_missing
        states.append(is_missing)
    return np.array(states[::-1], bool)
