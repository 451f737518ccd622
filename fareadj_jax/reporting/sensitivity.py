"""The report of `sensitivity`."""

from typing import Any

import altair as alt
import polars as pl

from fareadj_jax.network.timetable import with_labels
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.assumptions import of_sensitivity
from fareadj_jax.reporting.focus import chosen_rows
from fareadj_jax.reporting.marks import COUNT, MONEY
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.sensitivity import (
    INPUTS,
    OF_LEGS,
    Sensitivity,
    most_sensitive,
    revenue_by_leg,
    titles_of,
)

RANKED = 10


def contents(result: Sensitivity, legs: list[str], paths: list[str]) -> Contents:
    change = {title: result.summary[name] / 100 for name, title in titles_of(result.leg_sensitivity).items()}
    figures = {"Expected revenue": COUNT.format(result.expected_revenue)}
    figures |= {f"{title} 1% higher": f"{amount:+,.2f}" for title, amount in change.items()}
    answer = "1% more beta changes revenue by {Beta:+,.2f}, and 1% more demand by {Demand:+,.2f}.".format(
        **change
    )
    shown_legs, shown_paths = (
        _shown(result.leg_sensitivity, "leg", legs),
        _shown(result.path_sensitivity, "path", paths),
    )
    charts = {
        "paths": _effects(shown_paths, "path", "The network's revenue, by path", "currency", INPUTS),
        "legs": _effects(shown_legs, "leg", "Bid prices, by leg", "currency a seat", INPUTS),
    }
    text = (
        "On the left an input rises on one path, and on the right on the whole network. Both are ranked "
        "by beta's effect. Ask for others with --path and --leg."
    )
    sections = [Section("What matters most", text, charts)]
    if (by_leg := revenue_by_leg(result.leg_sensitivity)) is not None:
        sections.append(_overbooking(by_leg, result.leg_sensitivity.drop(*INPUTS), legs))
    if result.wrong_beta is not None and result.expected_revenue > 0:
        wrong = result.wrong_beta
        answer = f"Not adjusting fares would lose {wrong['loss_percent'][-1] or 0:.1f}% of revenue."
        if len(scaled := wrong.filter("adjust")) > 1:
            scales, worst = scaled["beta_scale"], max(scaled["loss_percent"].fill_null(0))
            multiples = f"{scales[0]:g} to {scales[-1]:g} times"
            answer = f"A beta of {multiples} the true one loses up to {worst:.1f}%. {answer}"
        sections.append(_wrong_beta(wrong))
    if result.classes_in_doubt is not None:
        sections.append(_doubts(result, result.classes_in_doubt, legs, paths))
    return Contents(
        answer, figures, sections, of_sensitivity(result.summary["settings"], result._is_connected)
    )


def _shown(table: pl.DataFrame, kind: str, asked: list[str]) -> pl.DataFrame:
    ranked = most_sensitive(table, len(table))
    return with_labels(
        pl.concat([chosen_rows(kind, asked, ranked), ranked.head(RANKED)]).unique(maintain_order=True)
    )


def _effects(rows: pl.DataFrame, kind: str, title: str, unit: str, inputs: dict[str, str]) -> Any:
    long = rows.select(kind, **{label: pl.col(name) / 100 for name, label in inputs.items()}).unpivot(
        index=kind
    )
    drawn = (
        marks.chart(long)
        .mark_bar()
        .encode(
            y=marks.names_axis(kind, kind.title()),
            yOffset=alt.YOffset("variable:N", sort=None),
            x=marks.number_axis(alt.X, "value", f"Change for a rise of 1% ({unit})"),
            color=marks.series("variable", range=[marks.ORANGE, marks.BLUE, marks.GREY]),
        )
    )
    return marks.titled(drawn, title, 32 * len(rows))


def _overbooking(revenue: pl.DataFrame, bids: pl.DataFrame, asked: list[str]) -> Section:
    revenue, bids = (_shown(table, "leg", asked) for table in (revenue, bids))
    charts = {
        "revenue by leg": _effects(revenue, "leg", "The network's revenue, by leg", "currency", OF_LEGS),
        "net bid prices": _effects(bids, "leg", "Bid prices, by leg", "currency a booking", OF_LEGS),
    }
    text = (
        "On the left an input rises on one leg, and on the right on the whole network. A rise of 1% takes a "
        "no-show rate of 10% to 10.1%. Both are ranked by that rate's effect."
    )
    return Section("No-shows and the denied cost", text, charts)


def _wrong_beta(wrong: pl.DataFrame) -> Section:
    names = [f"beta x {scale:g}" if adjust else "no adjustment" for scale, adjust in wrong[:, :2].rows()]
    rows, label = wrong.with_columns(name=pl.Series(names)), ("name", "Controls built on")
    columns = {"name": (label[1], "{}"), "revenue": ("Revenue", COUNT), "loss": ("Loss", COUNT)}
    columns |= {"loss_se": ("Its std error", "{:,.1f}"), "loss_percent": ("Share", "{:.2f}%")}
    text = (
        "The given beta is taken as true. One that is too low expects too much sell-up and closes too many "
        "classes. Without overbooking, legs on their own are evaluated exactly. Others are simulated on the "
        "same passengers."
    )
    chart = marks.bars(rows, label, ("loss_percent", "Revenue lost (%)"), "The cost of being wrong")
    return Section("The cost of a wrong beta", text, {"wrong beta": chart}, rows, columns)


def _doubts(result: Sensitivity, classes: pl.DataFrame, legs: list[str], paths: list[str]) -> Section:
    asked = pl.col("leg").is_in(legs)
    widest = result.leg_sensitivity.sort(asked, "bid_price_se", descending=True, maintain_order=True)
    rows = with_labels(widest.head(RANKED + len(legs))).rename(
        {"bid_price_low": "low", "bid_price_high": "high"}
    )
    value = ("bid_price", "Bid price (currency a seat)")
    chart = marks.intervals(rows, ("leg", "Leg"), value, "The widest 95% intervals")
    shown = classes.sort(
        ~pl.col("path").is_in(paths), (pl.col("chance_open") - 0.5).abs(), maintain_order=True
    )
    columns = {
        "path": ("Path", "{}"),
        "class": ("Class", "{}"),
        "state": ("Now", "{}"),
        "adjusted_fare": ("Adjusted fare", MONEY),
        "bid_price": ("Its legs' bid prices", MONEY),
        "chance_open": ("Chance that it should be open", "{:.0%}"),
    }
    state = pl.when("open").then(pl.lit("open")).otherwise(pl.lit("closed"))
    text = f"Classes that beta's errors leave in doubt now: {len(classes):,}. The least sure come first."
    return Section(
        "What is in doubt",
        text,
        {"intervals": chart},
        with_labels(shown.head(RANKED)).with_columns(state=state),
        columns,
    )
