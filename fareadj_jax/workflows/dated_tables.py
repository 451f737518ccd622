"""The `factors` and `departures` tables, which `forecast` and `calibrate` write for a history with dates."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.dated.backtest import Backtest, Blend, backtest
from fareadj_jax.forecasting.dated.candidates import Candidates
from fareadj_jax.forecasting.dated.departures import Departures, weekday_of
from fareadj_jax.forecasting.dated.events import Events
from fareadj_jax.forecasting.dated.gathering import Curves, TableDemand, gather
from fareadj_jax.forecasting.dated.learning import best_half_life
from fareadj_jax.forecasting.dated.outside import outside_finals
from fareadj_jax.forecasting.dated.seasons import SEASON_NEEDS, Calendar, fit_calendar
from fareadj_jax.forecasting.dated.update import share_of
from fareadj_jax.io.output.writer import SHEET_ROWS
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.history import NamedHistory

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
DAYS_AHEAD = 366  # for which every path has a factor, whether or not it has bookings


class DatedTables(NamedTuple):
    """The tables are None if it has no dates."""

    factors: pl.DataFrame | None = None
    departures: pl.DataFrame | None = None
    notices: tuple[str, ...] = ()
    backtest: Backtest | None = None

    @property
    def summary(self) -> dict[str, Any]:
        """The backtest's mean absolute errors, as an entry of a run's summary."""
        if (tested := self.backtest) is None:
            return {}
        forecasts = {"error": tested.final, "model_error": tested.model, "pickup_error": tested.additive}
        errors = {name: float(abs(final - tested.actual).mean()) for name, final in forecasts.items()}
        weight = float(tested.pickup_weight.mean())
        return {"backtest": {"forecasts": len(tested.actual), **errors, "pickup_weight": weight}}


class _Unflown(NamedTuple):
    rows: Departures
    factor: Floats  # with the weekday's
    final: Floats
    final_sd: Floats


def dated_tables(named: NamedHistory, tables: TableDemand, *, keep_level: bool = False) -> DatedTables:
    """With `keep_level`, the factors do not correct tables that are above or below the history."""
    if not named.is_dated:
        return DatedTables()
    today, history = _day_today(named), named.by_frame.without_unseen_frames()
    events, strangers = _events(named)
    hazards = named.written_hazards  # These are fitted first, as they and the curves both take much room.
    departures = gather(history, tables, _curves(named), today, hazards, events)
    stated = tables.by_frame(history)
    base = departures.average if keep_level else stated
    calendar = fit_calendar(departures)
    half_life = best_half_life(departures, calendar)
    tested, blend = backtest(departures, half_life)
    if calendar.has_season:
        blend = blend.fading()
    candidates = Candidates(departures, calendar, half_life)
    unflown = _unflown(candidates, blend, stated, base)
    first = int(departures.day.max()) + 1 if today is None else today
    # A history with no today may not be meant for dates at all, and its results must still fit a workbook.
    ahead = DAYS_AHEAD if today is not None else min(DAYS_AHEAD, SHEET_ROWS // len(base) - len(WEEKDAYS))
    days = np.union1d(np.arange(first, first + ahead), unflown.rows.day)
    # A date with no bookings has all of its frames to come, however near it is.
    weights = blend.weights_at(np.maximum(days - first, departures.frame_days[0]))
    factor, weekdays = candidates.factors(days, weights), calendar.weekdays()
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
    coming = _keys(named, rows.path, rows.day).with_columns(
        days_prior=rows.day - first,
        on_hand=np.rint(rows.net_on_hand + rows.outside).astype(np.int64),
        final=unflown.final,
        final_sd=unflown.final_sd,
        counted_at=np.ceil(rows.counted_at).astype(np.int64),
    )
    notices = [] if today is None else _notices(departures, calendar, coming, unflown)
    if len(strangers):
        notices.append(
            f"The history has no market or path named {listed(strangers)}, so its events do nothing."
        )
    return DatedTables(
        factors=named.labelled(
            pl.concat(factors, how="diagonal").select("path", "departure", "weekday", "factor")
        ),
        departures=named.labelled(coming),
        notices=tuple(notices),
        backtest=tested,
    )


def _curves(named: NamedHistory) -> Curves:
    outside = pl.col("outside").cast(pl.Float64)
    on_ladder = pl.col("on_hand") - outside
    columns = named.curves.select(
        pl.col("path").to_physical().cast(pl.Int64),
        pl.col("departure").cast(pl.Int64),
        pl.col("days_prior").cast(pl.Float64),
        on_hand=on_ladder,
        made=pl.col("made").cast(pl.Float64) if named.is_gross else on_ladder,
        outside=outside,
    )
    return Curves(*(column.to_numpy() for column in columns))


def _events(named: NamedHistory) -> tuple[Events, pl.Series]:
    """Spread the events over the paths that they apply to, and name the markets that match no path."""
    if named.events is None:
        return Events(*np.zeros((3, 0), int)), pl.Series(dtype=pl.String)
    paths = named.labels.drop("cabin", strict=False).with_row_index("number")
    names = paths.unpivot(index="number").select("number", market="value").drop_nulls()
    everywhere = named.events.filter(pl.col("market").is_null()).join(paths.select("number"), how="cross")
    rows = pl.concat([everywhere, named.events.join(names, "market")])
    rows = rows.select(pl.col("event").rank("dense") - 1, "number", "date").cast(pl.Int64)
    strangers = named.events.drop_nulls("market").join(names, "market", "anti")["market"]
    return Events(*rows.unique().sort(pl.all()).to_numpy().T), strangers.unique().sort()


def _day_today(named: NamedHistory) -> int | None:
    return None if named.today is None else int(np.datetime64(named.today, "D").astype(int))


def _keys(named: NamedHistory, path: Ints, day: Ints) -> pl.DataFrame:
    return pl.DataFrame({"path": named.paths.gather(path), "departure": pl.Series(day).cast(pl.Date)})


def _unflown(candidates: Candidates, blend: Blend, stated: Floats, base: Floats) -> _Unflown:
    """The tables give the `stated` demand, and the factors are measured against the `base`."""
    index = np.flatnonzero(~candidates.departures.flown)
    rows = candidates.departures.among(index)
    if not len(index):
        return _Unflown(rows, *np.zeros((3, 0)))
    finals = candidates.finals(index, stated[rows.path])
    gain = (blend.weights_at(rows.counted_at) * finals.candidates).sum(0) - finals.kept
    to_come, base_to_come = (
        replace(rows, demand=each).demand_to_come(rows.path, rows.counted_at) for each in (stated, base)
    )
    factor = share_of(np.maximum(gain, 0), finals.staying * base_to_come)
    outside, outside_variance = outside_finals(candidates.departures, rows)
    return _Unflown(
        rows=rows,
        factor=factor,
        final=finals.kept + finals.staying * factor * to_come + np.minimum(gain, 0) + outside,
        final_sd=np.sqrt(blend.sd(rows.counted_at, finals.variance) ** 2 + outside_variance),
    )


def _notices(
    departures: Departures, calendar: Calendar, coming: pl.DataFrame, unflown: _Unflown
) -> list[str]:
    notices = []
    if not calendar.layers:
        notices.append(
            "No departure with demand has flown, so there is no weekday, trend or season, and the weight of "
            "bookings on hand is assumed."
        )
    elif not calendar.has_season:
        span = np.ptp(departures.day[departures.flown & (departures.due > 0)])
        notices.append(
            f"The flown departures span {span:,} days, and a season takes {SEASON_NEEDS}. The factors have "
            "weekday and trend, and know of a coming peak only from its bookings on hand."
        )
    if stale := int((coming["counted_at"] > coming["days_prior"]).sum()):
        notices.append(
            f"On {stale:,} of {len(coming):,} departures the latest count on hand is from before today: see "
            "counted_at in departures. Their final includes the bookings expected since then."
        )
    if partial := int((~departures.flown & ~departures.has_curve).sum()):
        notices.append(
            f"The history does not show all that {partial:,} of {len(coming):,} departures hold. Their "
            "on_hand and final leave out the bookings from before its records. Their factors allow for that."
        )
    falling = int((unflown.final < unflown.rows.on_hand - 1e-6).sum())
    if falling and departures.hazards is None:
        notices.append(
            f"On {falling:,} of {len(coming):,} departures more bookings are expected to cancel than to "
            "come, so their factor is 0."
        )
    return notices
