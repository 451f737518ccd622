"""The few kinds of chart that the reports share."""

from typing import Any

import altair as alt
import polars as pl
from scipy.special import stdtrit

BLUE, ORANGE, GREY = "#2563a8", "#d9731a", "#9aa5b1"
WIDTH, HEIGHT, BAR = 390, 220, 20
MONEY, COUNT = "{:,.2f}", "{:,.0f}"


def chart(rows: pl.DataFrame) -> Any:
    """Data is inline, so that a chart needs nothing else and no row limit applies."""
    return alt.Chart({"values": rows.to_dicts()})


def titled(layers: Any, title: Any, height: Any = HEIGHT) -> Any:
    heading = alt.Title(title, anchor="start", fontSize=14, limit=WIDTH + 80)
    return (
        layers.properties(width=WIDTH, height=height, title=heading)
        .configure_axis(labelFontSize=12, titleFontSize=12, titleFontWeight="normal", gridColor="#edf0f4")
        .configure_legend(labelFontSize=12, titleFontSize=12, titleFontWeight="normal", symbolLimit=24)
        .configure_view(stroke=None)
    )


def series(name: str, title: str | None = None, **scale: Any) -> Any:
    """Colours in the order of the rows."""
    legend = alt.Legend(orient="bottom", columns=3, labelLimit=150)
    return alt.Color(f"{name}:N", title=title, sort=None, legend=legend, scale=alt.Scale(**scale))


def number_axis(channel: Any, name: str, title: str | None, *, zero: bool = True, **scale: Any) -> Any:
    axis = alt.Axis(tickCount=5, labelOverlap=True, labelSeparation=8)
    return channel(f"{name}:Q", title=title, axis=axis, scale=alt.Scale(zero=zero, **scale))


def days_axis() -> Any:
    return number_axis(alt.X, "days_prior", "Days before departure", reverse=True, nice=False)


def names_axis(name: str, title: str) -> Any:
    return alt.Y(f"{name}:N", title=title, sort=None, axis=alt.Axis(labelLimit=170, maxExtent=200))


def bars(rows: pl.DataFrame, name: tuple[str, str], value: tuple[str, str], title: str) -> Any:
    """A bar for each row. Each pair is a column and its axis title."""
    marks = chart(rows.select(name[0], value[0])).mark_bar(color=BLUE)
    return titled(marks.encode(y=names_axis(*name), x=number_axis(alt.X, *value)), title, alt.Step(BAR))


def intervals(rows: pl.DataFrame, name: tuple[str, str], value: tuple[str, str], title: str) -> Any:
    """A point for each row, with a line from its `low` to its `high`."""
    base = chart(rows.select(name[0], value[0], "low", "high")).encode(y=names_axis(*name))
    x = number_axis(alt.X, "low", value[1], zero=False, padding=12)
    line = base.mark_rule(color=BLUE, strokeWidth=2).encode(x=x, x2="high:Q")
    point = base.mark_point(color=BLUE, filled=True, size=60, opacity=1).encode(
        x=alt.X(f"{value[0]}:Q", title=value[1])
    )
    return titled(line + point, title, alt.Step(BAR + 4))


def with_interval(rows: pl.DataFrame, name: str, samples: int) -> pl.DataFrame:
    """Student's 95%, which is much wider than two standard errors when there are few samples."""
    half = float(stdtrit(max(samples - 1, 1), 0.975)) * pl.col(f"{name}_se").fill_null(0)
    return rows.with_columns(low=pl.col(name) - half, high=pl.col(name) + half)


def class_shares(rows: pl.DataFrame, name: tuple[str, str], most: int = 12) -> Any:
    """Stacked shares of `bookings` by `class`, in the order of the rows. The least booked are merged."""
    totals = rows.group_by("class", maintain_order=True).agg(pl.sum("bookings"))
    kept = totals.sort("bookings", descending=True, maintain_order=True).head(most)["class"].to_list()
    classes = [each for each in totals["class"] if each in kept] + ["(others)"] * (len(totals) > most)
    shares = (
        rows.with_columns(pl.when(pl.col("class").is_in(kept)).then("class").otherwise(pl.lit("(others)")))
        .group_by(name[0], "class", maintain_order=True)
        .agg(pl.col("bookings").sum())
        .with_columns(
            share=(100 * pl.col("bookings") / pl.col("bookings").sum().over(name[0])).fill_nan(0),
            rank=pl.col("class").replace_strict(classes, range(len(classes)), return_dtype=pl.Int64),
        )
    )
    legend = alt.Legend(orient="bottom", columns=7, labelLimit=60)
    scale = alt.Scale(domain=classes, scheme="tableau10" if len(classes) <= 10 else "tableau20")
    marks = (
        chart(shares)
        .mark_bar()
        .encode(
            y=names_axis(*name),
            x=number_axis(alt.X, "share", "Share of bookings (%)", domain=[0, 100]),
            color=alt.Color("class:N", title="Class", legend=legend, scale=scale),
            order="rank:Q",
        )
    )
    return titled(marks, "Class mix", alt.Step(BAR + 4))
