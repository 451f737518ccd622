"""The report of `forecast`, and the sections on dates that it shares with that of `calibrate`."""

from typing import Any, NamedTuple

import altair as alt
import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.dated.backtest import HORIZONS, MOST_PATHS, TRIAL_AGES, Backtest
from fareadj_jax.forecasting.dated.departures import share_to_come
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.focus import checked_names
from fareadj_jax.reporting.marks import COUNT, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.calibrate import Calibration
from fareadj_jax.workflows.forecast import Forecast

DETAILED, MOST_POINTS, FLOWN_SHOWN = 4, 600, 12
DAYS_SHOWN = np.array([7, 21, 42, 84])  # the curves drawn are of the departures nearest to these days prior
SDS_IN_90 = 1.645
ROUNDING = 1e-6  # a flight that stayed closed has an interval of no width


class DatedSections(NamedTuple):
    figures: dict[str, str]
    sections: list[Section]


def contents(made: Forecast, paths: list[str]) -> Contents:
    named, summary = made._history, made.summary
    demand = made._demand.by_frame(named.by_frame)
    busiest = named.paths.gather(np.argsort(-demand.sum(1), kind="stable")[:DETAILED]).to_list()
    paths = chosen_paths(made, paths) or busiest
    answer = f"The average departure has a demand of {summary['demand']:,.1f} over all paths."
    if made.departures is not None and len(made.departures):
        held, final = (made.departures[name].sum() for name in ("on_hand", "final"))
        answer = f"The departures not yet flown hold {held:,} bookings, and have the demand for {final:,.0f}."
    figures = {
        "Paths": COUNT.format(summary["paths"]),
        "Bookings a departure": f"{summary['bookings']:,.1f}",
        "Demand a departure": f"{summary['demand']:,.1f}",
    }
    if named.is_gross:
        figures["Of that, not cancelled"] = f"{summary['net_demand']:,.1f}"
    dated = dated_sections(made, paths)
    text = (
        "The lines show what the average departure booked by the end of each frame, "
        "and its demand with every class open. "
        f"{'Both count bookings that later cancel. ' * named.is_gross}"
        "The gap is what closed classes turned away. Ask for other paths with --path."
    )
    average = Section(
        "The average departure", text, {f"average {path}": _average(made, path) for path in paths}
    )
    return Contents(answer, figures | dated.figures, [*dated.sections, average])


def chosen_paths(result: Forecast | Calibration, asked: list[str]) -> list[str]:
    """The history's own names for the paths asked for, which are one for each cabin."""
    named = result._history
    own = named.labels["path"]
    asked = checked_names("path", asked, own.unique(maintain_order=True).to_list())
    return [name for path in asked for name in named.paths.filter(own == path)]


def rows_of(result: Forecast | Calibration, table: pl.DataFrame, path: str) -> pl.DataFrame:
    """A result table's rows for one of the history's own names of paths."""
    named = result._history
    labels = named.labels.filter(named.paths == path).drop("market", strict=False).row(0, named=True)
    return table.filter(pl.col(name).eq_missing(pl.lit(value)) for name, value in labels.items())


def dated_sections(result: Forecast | Calibration, paths: list[str]) -> DatedSections:
    if result.factors is None or result.departures is None:
        return DatedSections({}, [])
    curves_text = (
        "Solid lines are bookings on hand, and grey ones those of the last departures flown. Dashes are the "
        "forecast with every class open, and the bar is the 90% interval of the final bookings."
    )
    factors_text = (
        "These factors multiply the average departure's demand to come. They combine the weekday, the trend, "
        "the season and the update from bookings on hand."
    )
    curves = {f"curves {path}": _curves(result, result.departures, path) for path in paths}
    factors = {f"factors {path}": _factors(rows_of(result, result.factors, path), path) for path in paths}
    sections = [
        Section("Booking curves against the forecast", curves_text, curves),
        Section("Demand factors by date", factors_text, factors),
    ]
    if result._backtest is None:
        return DatedSections(
            {}, [*sections, Section("Backtest", "Too few departures have flown for a backtest.")]
        )
    figures, section = _backtest(result._backtest)
    return DatedSections(figures, [*sections, section])


def _average(made: Forecast, path: str) -> Any:
    history, number = made._history.by_frame, made._history.paths.index_of(path)
    own = history.path == number
    a_departure = history.bookings[own] / np.maximum(history.observations[own], 1)
    amounts = {
        "Demand": made._demand.by_frame(history)[number],
        "Bookings": np.bincount(history.frame[own], a_departure, len(history.days_prior)),
    }
    days = np.append(history.days_prior, 0)
    rows = pl.concat(
        pl.DataFrame({"days_prior": days, "total": np.append(0.0, each.cumsum()), "kind": kind})
        for kind, each in amounts.items()
    )
    y = number_axis(alt.Y, "total", "Passengers so far")
    lines = marks.chart(rows).mark_line().encode(x=marks.days_axis(), y=y, color=marks.series("kind"))
    return marks.titled(lines, path)


def _curves(result: Forecast | Calibration, listed: pl.DataFrame, path: str) -> Any:
    named, coming = result._history, rows_of(result, listed, path)
    counts = named.curves.filter(pl.col("path") == path).select(
        "departure", "days_prior", pl.col("on_hand").cast(pl.Float64)
    )
    flown = counts.join(coming, "departure", "anti")
    flown = flown.join(flown.select(pl.col("departure").unique().top_k(FLOWN_SHOWN)), "departure", "semi")
    if len(coming):
        coming = coming[np.unique(abs(coming["days_prior"].to_numpy()[:, None] - DAYS_SHOWN).argmin(0))]
    held, reach = counts.join(coming, "departure", "semi"), 2 * DAYS_SHOWN.max()

    def drawn(rows: pl.DataFrame) -> Any:
        near = rows.filter(pl.col("days_prior") <= pl.col("days_prior").min().clip(reach))
        return marks.chart(near.with_columns(pl.col("departure").cast(pl.String)))

    axes = {"x": marks.days_axis(), "y": number_axis(alt.Y, "on_hand", "Bookings on hand")}
    layers = drawn(flown).mark_line(color=marks.GREY, opacity=0.5, strokeWidth=1)
    layers = layers.encode(**axes, detail="departure:N")
    if coming.is_empty():
        return marks.titled(layers, path)
    demand = result._demand.by_frame(named.by_frame)[named.paths.index_of(path)]
    ahead = pl.concat(_to_departure(named.by_frame.days_prior, demand, row) for row in coming.to_dicts())
    margin = SDS_IN_90 * pl.col("final_sd")
    ends = coming.select(
        "departure", days_prior=0, on_hand=(pl.col("final") - margin).clip(0), high=pl.col("final") + margin
    )
    coloured = axes | {"color": marks.series("departure", "Departure")}
    layers += drawn(held).mark_line().encode(**coloured)
    layers += drawn(ahead).mark_line(strokeDash=[5, 4]).encode(**coloured)
    layers += drawn(ends).mark_rule(strokeWidth=3).encode(**coloured, y2="high:Q")
    return marks.titled(layers, path)


def _to_departure(starts: Floats, demand: Floats, row: dict[str, Any]) -> pl.DataFrame:
    """From the count on hand to the final, in the shape of the demand tables."""
    days = np.array([row["counted_at"], *starts[starts < row["counted_at"]], -1], float)
    to_come = share_to_come(starts, days) @ demand
    left = to_come / to_come[0] if to_come[0] > 0 else (days + 1) / (days[0] + 1)
    on_hand = row["final"] - left * (row["final"] - row["on_hand"])
    return pl.DataFrame(
        {"departure": row["departure"], "days_prior": np.maximum(days, 0), "on_hand": on_hand}
    )


def _factors(rows: pl.DataFrame, path: str) -> Any:
    weekdays = rows.drop_nulls("weekday")["factor"]
    dated = rows.drop_nulls("departure")
    points = dated.select(
        pl.col("departure").cast(pl.String),
        pl.col("factor") * weekdays.gather(dated["departure"].dt.weekday() - 1),
    )
    x = alt.X("departure:T", title="Departure", scale=alt.Scale(type="utc"), axis=alt.Axis(format="%b %y"))
    line = marks.chart(points).mark_line(color=marks.BLUE, strokeWidth=1)
    return marks.titled(line.encode(x=x, y=number_axis(alt.Y, "factor", "Factor")), path)


def _backtest(tested: Backtest) -> tuple[dict[str, str], Section]:
    rows, error = pl.DataFrame(tested._asdict()), pl.col("final") - pl.col("actual")
    measures = {
        "forecasts": pl.len(),
        "error": error.abs().mean(),
        "bias": error.mean(),
        "model": (pl.col("model") - pl.col("actual")).abs().mean(),
        "weight": pl.mean("pickup_weight"),
        "additive": (pl.col("additive") - pl.col("actual")).abs().mean(),
        "covered": (error.abs() <= SDS_IN_90 * pl.col("final_sd") + ROUNDING).mean(),
    }
    whole = rows.select(**measures).row(0, named=True)
    within = HORIZONS[np.searchsorted(HORIZONS, tested.days_prior).clip(1, len(HORIZONS) - 1)]
    by_horizon = rows.with_columns(within=within).group_by("within").agg(**measures).sort("within")
    shown = rows.select("actual", "final").gather_every(-(-len(rows) // MOST_POINTS))
    axes = {
        "x": number_axis(alt.X, "actual", "Final bookings", zero=False),
        "y": number_axis(alt.Y, "final", "Forecast", zero=False),
    }
    dots = marks.chart(shown).mark_circle(color=marks.BLUE, opacity=0.4).encode(**axes)
    ends = [tested.actual.min(), tested.actual.max()]
    exact = marks.chart(pl.DataFrame({"actual": ends, "final": ends})).mark_line(color=marks.GREY)
    text = (
        f"On up to {len(TRIAL_AGES)} past days, the model and additive pick-up were fitted again from what "
        f"had flown by then. They forecast the later departures of up to {MOST_PATHS} paths, under the "
        "closures that those went on to have, and the forecast leans on pick-up as far as that did better. "
        "Bookings are net of cancellations. The demand tables, any cancellation rates and the weight of "
        "pick-up are those of the whole history: for a strict backtest, give a past --today."
    )
    columns = {
        "within": ("Days prior, up to", COUNT),
        "forecasts": ("Forecasts", COUNT),
        "error": ("Mean absolute error", "{:,.2f}"),
        "model": ("That of the model alone", "{:,.2f}"),
        "additive": ("That of additive pick-up", "{:,.2f}"),
        "weight": ("Weight of pick-up", "{:.0%}"),
        "bias": ("Bias", "{:+,.2f}"),
        "covered": ("In the 90% interval", "{:.0%}"),
    }
    figures = {
        "Backtest error, and additive pick-up's": f"{whole['error']:,.1f} / {whole['additive']:,.1f}",
        "Finals in the 90% interval": f"{whole['covered']:.0%}",
    }
    chart = marks.titled(exact.encode(**axes) + dots, "Forecast against outcome")
    return figures, Section("Backtest", text, {"backtest": chart}, by_horizon, columns)
