"""The `factors` and `departures` tables, which `forecast` and `calibrate` write for a history with dates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.gathering import Curves, TableDemand, gather
from fareadj_jax.forecasting.dated.learning import fit_update
from fareadj_jax.forecasting.dated.seasons import SEASON_NEEDS, Calendar, fit_calendar, weekday_of
from fareadj_jax.forecasting.dated.staying import net_final
from fareadj_jax.forecasting.dated.update import share_of
from fareadj_jax.io.output.writer import SHEET_ROWS
from fareadj_jax.io.tables.history import NamedHistory

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
DAYS_AHEAD = 366  # for which every path has a factor, whether or not it has bookings


class DatedTables(NamedTuple):
    """The tables are None if it has no dates."""

    factors: pl.DataFrame | None = None
    departures: pl.DataFrame | None = None
    notices: tuple[str, ...] = ()


class _Unflown(NamedTuple):
    rows: Departures
    factor: Floats  # with the weekday's
    final: Floats
    final_sd: Floats


def departures_of(named: NamedHistory, tables: TableDemand, *, with_curves: bool = True) -> Departures:
    curves = None
    if with_curves:
        columns = named.curves.select(
            pl.col("path").cast(pl.Enum(named.paths)).to_physical().cast(pl.Int64),
            pl.col("departure").cast(pl.Int64),
            pl.col("days_prior", "on_hand").cast(pl.Float64),
            made=pl.col("made" if named.is_gross else "on_hand").cast(pl.Float64),
        )
        curves = Curves(*(column.to_numpy() for column in columns))
    return gather(
        named.history.without_unseen_frames(), tables, curves, _day_today(named), named.written_hazards
    )


def dated_tables(named: NamedHistory, tables: TableDemand, *, keep_level: bool = False) -> DatedTables:
    """With `keep_level`, the factors do not correct tables that are above or below the history."""
    if not named.is_dated:
        return DatedTables()
    today = _day_today(named)
    departures = departures_of(named, tables, with_curves=today is not None)
    stated = tables.by_frame(named.history.without_unseen_frames())
    base = departures.demand if keep_level else stated
    calendar = fit_calendar(departures)
    unflown = _unflown(departures, calendar, stated, base)
    first = int(departures.day.max()) + 1 if today is None else today
    # A history with no today may not be meant for dates at all, and its results must still fit a workbook.
    ahead = DAYS_AHEAD if today is not None else min(DAYS_AHEAD, SHEET_ROWS // len(base) - len(WEEKDAYS))
    days = np.union1d(np.arange(first, first + ahead), unflown.rows.day)
    factor, weekdays = calendar.factor(days), calendar.weekdays()
    factor *= share_of(departures.demand.sum(1), base.sum(1))[:, None]
    factor[unflown.rows.path, np.searchsorted(days, unflown.rows.day)] = unflown.factor
    factor /= weekdays[:, weekday_of(days)]
    path = np.arange(len(factor))
    by_weekday = {"weekday": pl.Series(WEEKDAYS).gather(np.tile(np.arange(7), len(path)))}
    factors = [
        pl.DataFrame({"path": named.paths.gather(path.repeat(7)), **by_weekday, "factor": weekdays.ravel()}),
        _keys(named, path.repeat(len(days)), np.tile(days, len(path))).with_columns(factor=factor.ravel()),
    ]
    rows = unflown.rows
    listed = _keys(named, rows.path, rows.day).with_columns(
        days_prior=rows.day - first,
        on_hand=np.rint(rows.net_on_hand).astype(np.int64),
        final=unflown.final,
        final_sd=unflown.final_sd,
        counted_at=np.ceil(rows.counted_at).astype(np.int64),
    )
    return DatedTables(
        named.labelled(pl.concat(factors, how="diagonal").select("path", "departure", "weekday", "factor")),
        named.labelled(listed),
        () if today is None else tuple(_notices(departures, calendar, listed, unflown)),
    )


def _day_today(named: NamedHistory) -> int | None:
    return None if named.today is None else int(np.datetime64(named.today, "D").astype(int))


def _keys(named: NamedHistory, path: Ints, day: Ints) -> pl.DataFrame:
    return pl.DataFrame({"path": named.paths.gather(path), "departure": pl.Series(day).cast(pl.Date)})


def _unflown(departures: Departures, calendar: Calendar, stated: Floats, base: Floats) -> _Unflown:
    """The tables give the `stated` demand, and the factors are measured against the `base`."""
    index = np.flatnonzero(~departures.flown)
    rows = departures.among(index)
    if not len(index):
        return _Unflown(rows, *np.zeros((3, 0)))
    pickup = fit_update(departures, calendar).pickup(index, rows.counted_at, rows.on_hand)
    to_come, base_to_come = (
        replace(rows, demand=each).demand_to_come(rows.path, rows.counted_at) for each in (stated, base)
    )
    factor = share_of(np.maximum(pickup.mean, 0), base_to_come)
    if departures.hazards is not None:
        gross = pickup._replace(mean=factor * to_come)
        final, variance = net_final(
            departures, rows.path, rows.counted_at, rows.net_on_hand, gross, stated[rows.path]
        )
        return _Unflown(rows, factor, final, np.sqrt(variance))
    final = rows.on_hand + factor * to_come + np.minimum(pickup.mean, 0)
    return _Unflown(rows, factor, final, np.sqrt(pickup.variance))


def _notices(
    departures: Departures, calendar: Calendar, listed: pl.DataFrame, unflown: _Unflown
) -> list[str]:
    notices = []
    if not calendar.layers:
        notices.append(
            "No departure with demand has flown, so there is no weekday, trend or season, and the weight of "
            "bookings on hand is assumed."
        )
    elif not calendar.has_season:
        span = np.ptp(departures.day[departures.flown])
        notices.append(
            f"The flown departures span {span:,} days, and a season takes {SEASON_NEEDS}. The factors have "
            "weekday and trend, and know of a coming peak only from its bookings on hand."
        )
    if stale := int((listed["counted_at"] > listed["days_prior"]).sum()):
        notices.append(
            f"On {stale:,} of {len(listed):,} departures the latest count on hand is from before today: see "
            "counted_at in departures. Their final includes the bookings expected since then."
        )
    if partial := int((~departures.flown & ~departures.has_curve).sum()):
        notices.append(
            f"The history does not show all that {partial:,} of {len(listed):,} departures hold. Their "
            "on_hand and final leave out the bookings from before its records. Their factors allow for that."
        )
    falling = int((unflown.final < unflown.rows.on_hand - 1e-6).sum())
    if falling and departures.hazards is None:
        notices.append(
            f"On {falling:,} of {len(listed):,} departures more bookings are expected to cancel than to "
            "come, so their factor is 0."
        )
    return notices
