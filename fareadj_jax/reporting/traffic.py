"""A simulation's traffic: when it booked, what was expected of it, and how it filled the legs."""

from typing import Any

import altair as alt
import polars as pl

from fareadj_jax.reporting import marks
from fareadj_jax.reporting.marks import number_axis
from fareadj_jax.reporting.page import Section
from fareadj_jax.workflows.simulate import Simulation

MOST_PANELS, MOST_SEGMENTS = 4, 10


def sections(result: Simulation, shown: pl.DataFrame) -> list[Section]:
    """`shown` has the scenario, carrier and name of each line."""

    def named(table: pl.DataFrame) -> pl.DataFrame:
        return shown.join(table, on=["scenario", "carrier"], maintain_order="left_right")

    by_frame = named(result.bookings_by_frame)
    found = (
        _segments(named(result.bookings_by_segment)),
        _prices(by_frame),
        _forecasts(result.bookings_by_frame, shown["scenario"].unique(maintain_order=True)),
        _legs(named(result.load_factors), named(result.leg_loads)),
    )
    return [section for section in found if section.charts]


def _lines(rows: pl.DataFrame, series: str, value: tuple[str, str], title: str, x: Any = None) -> Any:
    lines = marks.chart(rows).mark_line(strokeWidth=1.5, point=alt.OverlayMarkDef(size=14))
    y = number_axis(alt.Y, *value)
    return marks.titled(lines.encode(x=x or marks.days_axis(), y=y, color=marks.series(series)), title)


def _segments(rows: pl.DataFrame) -> Section:
    busiest = (
        rows.group_by("segment").agg(pl.sum("bookings")).top_k(MOST_SEGMENTS, by=["bookings", "segment"])
    )
    rows, charts = rows.filter(pl.col("segment").is_in(busiest["segment"].to_list())), {}
    for name in rows["name"].unique(maintain_order=True).head(MOST_PANELS):
        own = rows.filter(name=name).select("segment", "days_prior", "bookings")
        charts[f"bookings by segment {name}"] = _lines(
            own, "segment", ("bookings", "Bookings in the frame"), name
        )
    return Section("Bookings by frame and segment", "Each point is at its frame's first day.", charts)


def _prices(rows: pl.DataFrame) -> Section:
    charts = {
        f"{title.lower()}s over time": _lines(known, "name", (column, f"{title} (currency)"), f"{title}s")
        for column, title in (("bid_price", "Bid price"), ("displacement_cost", "Displacement cost"))
        if len(known := rows.select("name", "days_prior", column).drop_nulls())
    }
    text = (
        "These are means at the start of each frame, over the legs that have seats left. "
        "Displacement costs come from an LP."
    )
    return Section("Prices over time", text, charts)


def _forecasts(rows: pl.DataFrame, scenarios: pl.Series) -> Section:
    charts = {}
    for scenario in scenarios.head(MOST_PANELS):
        if (own := rows.filter(scenario=scenario))["forecast"].null_count() == len(own):
            continue
        has_forecast = pl.col("forecast").is_not_null()
        totals = own.group_by("days_prior", maintain_order=True).agg(
            Came=pl.first("passengers"),
            Forecast=pl.sum("forecast"),
            Booked=pl.col("bookings").filter(has_forecast).sum(),
        )
        lines = totals.unpivot(index="days_prior")
        charts[f"forecast and demand {scenario}"] = _lines(
            lines, "variable", ("value", "Passengers in the frame"), scenario
        )
    text = (
        "Forecasts and bookings are summed over the carriers that forecast. Those who came include the "
        "passengers who found nothing to buy. A forecast that stays near the bookings has missed that demand."
    )
    return Section("Forecast against actual demand", text, charts)


def _legs(spread: pl.DataFrame, loads: pl.DataFrame) -> Section:
    spread = spread.select("name", "load_factor_from", percent=100 * pl.col("share")).drop_nulls()
    x = number_axis(alt.X, "load_factor_from", "Load factor, from (%)")
    local = pl.col("local_bookings").sum()
    traffic = loads.group_by("name", maintain_order=True).agg(
        Local=local, Connecting=pl.sum("bookings") - local
    )
    bars = marks.chart(traffic.unpivot(index="name")).mark_bar()
    bars = bars.encode(
        y=marks.names_axis("name", "Scenario"),
        x=number_axis(alt.X, "value", "Bookings on all legs"),
        color=marks.series("variable"),
    )
    charts = {
        "leg load factors": _lines(
            spread, "name", ("percent", "Share of flights (%)"), "Leg load factors", x
        ),
        "local and connecting": marks.titled(bars, "Local and connecting traffic", alt.Step(marks.BAR + 4)),
    }
    text = (
        "Load factors are in bands of 10 points, and 100 is a full flight. A connection counts on each leg."
    )
    return Section("Legs", text, charts)
