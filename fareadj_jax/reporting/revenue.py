"""The reports of `evaluate` and `simulate`: what was earned, and from whom."""

import math
from typing import Any

import altair as alt
import polars as pl
from scipy.special import stdtrit

from fareadj_jax.reporting import assumptions, marks, traffic
from fareadj_jax.reporting.marks import COUNT, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.evaluate import Evaluation
from fareadj_jax.workflows.simulate import Simulation

MOST_ROWS, MOST_LINES, MOST_CARRIERS, MOST_POINTS = 40, 10, 4, 50
PERCENT = "{:.1f}%"


def of_evaluation(result: Evaluation) -> Contents:
    name = pl.col("method") + pl.when("adjust").then(pl.lit("")).otherwise(pl.lit(", not adjusted"))
    rows, label = result.methods.with_columns(name=name), ("name", "Method")
    rows = marks.with_interval(rows, "revenue", result.summary["settings"]["runs"])
    best = rows.sort("revenue", descending=True, maintain_order=True).row(0, named=True)
    gap = "" if best["gap"] is None else f", {best['gap']:.2f}% under the bound on any policy"
    answer = f"{best['name']} earns {'the most: ' * (len(rows) > 1)}{best['revenue']:,.0f}{gap}."
    answer += _gain_from_adjustment(rows, best["method"], result.summary["settings"]["runs"])
    figures = {
        "Revenue, 95% interval": f"{best['revenue']:,.0f} ± {best['high'] - best['revenue']:,.0f}",
        "Upper bound": COUNT.format(result.upper_bound),
        "Runs": COUNT.format(result.summary["settings"]["runs"]),
    }
    columns = {
        "name": ("Method", "{}"),
        "revenue": ("Revenue", COUNT),
        "revenue_se": ("Std error", "{:,.1f}"),
        "gap": ("Gap to bound", "{:.2f}%"),
        "load_factor": ("Load factor", PERCENT),
        "difference": ("Against the first", "{:+,.0f}"),
        "difference_se": ("Its std error", "{:,.1f}"),
    }
    text = "All methods met the same passengers, so differences are more exact than the intervals suggest."
    revenue = Section("Revenue", text, {"revenue": _revenue(rows, label)}, rows, columns)
    passengers = _passengers(rows, result.class_mix.with_columns(name=name), label)
    return Contents(
        answer, figures, [revenue, passengers], assumptions.of_evaluation(result.summary["settings"])
    )


def _gain_from_adjustment(rows: pl.DataFrame, method: str, runs: int) -> str:
    """Each has an error against the first method, and their sum bounds the error between them."""
    both = rows.filter(method=method).sort("adjust")
    if len(both) != 2 or both["revenue"][0] <= 0:
        return ""
    plain, adjusted = both["revenue"]
    if (
        abs(adjusted - plain)
        <= stdtrit(max(runs - 1, 1), 0.975) * both["difference_se"].fill_null(math.inf).sum()
    ):
        return " This run cannot tell a gain from fare adjustment."
    return f" Fare adjustment {'gains' if adjusted > plain else 'loses'} {abs(adjusted / plain - 1):.2%}."


def of_simulation(result: Simulation) -> Contents:
    name, label = pl.concat_str("carrier", "scenario", separator=": "), ("name", "Scenario")
    every = marks.with_interval(result.carriers.with_columns(name=name), "revenue", result.summary["batches"])
    carriers, settings = every["carrier"].unique(maintain_order=True), result.summary["settings"]
    rows = every.sort(pl.col("carrier").cast(pl.Enum(carriers)), maintain_order=True).head(MOST_ROWS)
    best = (
        every.filter(carrier=carriers[0])
        .sort("revenue", descending=True, maintain_order=True)
        .row(0, named=True)
    )
    answer = f"{best['carrier']} earns {best['revenue']:,.0f} a departure with {best['system']}"
    columns = {
        "carrier": ("Carrier", "{}"),
        "scenario": ("Scenario", "{}"),
        "system": ("System", "{}"),
        "revenue": ("Revenue", COUNT),
        "revenue_se": ("Std error", COUNT),
        "load_factor": ("Load factor", PERCENT),
        "yield": ("Yield", "{:.4f}"),
    }
    if is_net := "refunds" in every.columns:
        columns |= {
            "revenue": ("Net revenue", COUNT),
            "refunds": ("Refunds", COUNT),
            "denied_cost": ("Denied cost", COUNT),
            "denied_per_10000": ("Denied in 10,000", "{:,.1f}"),
        }
    if result.differences is not None:
        first = every["scenario"][0]
        changes = result.differences.filter(baseline=first)
        rows = rows.join(changes, on=["scenario", "carrier"], how="left", maintain_order="left")
        columns |= {
            "revenue_percent": (f"Against {first}", "{:+.2f}%"),
            "revenue_percent_se": ("Its std error", "{:.2f}%"),
        }
        answer += _against_first(changes.filter(carrier=best["carrier"]), best["scenario"], result)
    figures = {title: COUNT.format(settings[title.lower()]) for title in ("Trials", "Departures", "Burn")}
    figures["Passengers"] = COUNT.format(result.summary["passengers"])
    text = (
        "These are means for one departure after the burn-in, with 95% intervals. "
        "All the scenarios meet the same passengers."
    )
    text += " Revenue is after refunds and denied costs, and load factor counts those who board." * is_net
    text += f" These are the first {MOST_ROWS} rows of carriers." * (len(every) > MOST_ROWS)
    mix = rows.select("name").join(
        result.class_mix.with_columns(name=name), on="name", maintain_order="left_right"
    )
    sections = [
        Section("Revenue", text, {"revenue": _revenue(rows, label)}, rows, columns),
        _passengers(rows, mix, label),
        _course(result, carriers.head(MOST_CARRIERS).to_list()),
        *traffic.sections(result, rows.select("scenario", "carrier", "name").head(MOST_LINES)),
    ]
    return Contents(answer + ".", figures, sections)


def _against_first(changes: pl.DataFrame, best: str, result: Simulation) -> str:
    """The best of several looks better than it is, so the interval allows for their number."""
    first, batches = changes["baseline"][0], result.summary["batches"]
    own = changes.filter(scenario=best).drop_nulls("revenue_percent")
    if own.is_empty():
        return ", and no scenario gives it more"
    gain, error = own.select("revenue_percent", "revenue_percent_se").row(0)
    if error is None or gain <= stdtrit(batches - 1, 1 - 0.025 / len(changes)) * error:
        return f", which this run cannot tell from what it earns in {first}"
    return f", {gain:.{1 if gain >= 0.1 else 3}f}% more than in {first}"


def _revenue(rows: pl.DataFrame, label: tuple[str, str]) -> Any:
    value = ("revenue", "Revenue a departure (currency)")
    return marks.intervals(rows, label, value, "Revenue, with 95% intervals")


def _passengers(rows: pl.DataFrame, mix: pl.DataFrame, label: tuple[str, str]) -> Section:
    charts = {
        "load factor": marks.bars(rows, label, ("load_factor", "Load factor (%)"), "Load factor"),
        "class mix": marks.class_shares(mix, label),
    }
    text = "A fuller aircraft need not earn more: its passengers may have bought down to the cheapest class."
    return Section("Load factor and class mix", text, charts)


def _course(result: Simulation, carriers: list[str]) -> Section:
    span = -(-result.summary["settings"]["departures"] // MOST_POINTS)
    shown = result.carriers["scenario"].unique(maintain_order=True).head(MOST_LINES).to_list()
    course = (
        result.revenue_by_departure.filter(pl.col("scenario").is_in(shown))
        .group_by("scenario", "carrier", stretch=(pl.col("departure") - 1) // span, maintain_order=True)
        .agg(pl.col("departure", "revenue", "yield").mean())
    )
    burn = marks.chart(pl.DataFrame({"departure": [result.summary["settings"]["burn"]]}))
    x, charts = number_axis(alt.X, "departure", "Departure", nice=False), {}
    for carrier in carriers:
        for name, title in (
            ("revenue", "Revenue (currency)"),
            ("yield", "Yield (currency a passenger-mile)"),
        ):
            lines = (
                marks.chart(course.filter(carrier=carrier))
                .mark_line(strokeWidth=1.5)
                .encode(
                    x=x,
                    y=number_axis(alt.Y, name, title, zero=False),
                    color=marks.series("scenario", "Scenario"),
                )
            )
            layers = lines + burn.mark_rule(color=marks.GREY, strokeDash=[4, 4]).encode(x=x)
            charts[f"{name} by departure {carrier}"] = marks.titled(layers, f"{carrier}: {name}")
    text = (
        "Carriers learn from their own bookings. Where they mistake buy-down for cheap demand, yield stays "
        f"low or falls: that is spiral-down. A point is the mean of {span:,} in each trial, and the dashed "
        "line ends the burn-in."
    )
    return Section("Spiral-down over departures", text, charts)
