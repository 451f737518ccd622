"""The report of `calibrate`."""

from typing import Any

import altair as alt
import numpy as np
import polars as pl

from fareadj_jax.demand.willingness import log_share_willing
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.io.tables.history import NamedHistory
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.forecast import chosen_paths, dated_sections, rows_of
from fareadj_jax.reporting.marks import COUNT, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.calibrate import Calibration

DETAILED, STAGES, CURVE_POINTS = 4, 3, 30


def contents(fitted: Calibration, paths: list[str]) -> Contents:
    summary, named = fitted.summary, fitted._history
    fits = fitted.path_fit.with_columns(path=named.paths)
    volumes = fitted._demand._replace(product=0 * fitted._demand.product).by_frame(named.history).sum(1)
    busiest = named.paths.gather(np.argsort(-volumes, kind="stable")[:DETAILED]).to_list()
    paths = chosen_paths(fitted, paths) or busiest
    shares = {"low": 0.1, "frat5": 0.5, "high": 0.9}
    by_frame = (
        fitted.sellup.group_by("days_prior")
        .agg(**{name: pl.col("frat5").quantile(share, "linear") for name, share in shares.items()})
        .sort("days_prior", descending=True)
    )
    first, last = by_frame["frat5"][0], by_frame["frat5"][-1]
    answer = f"On the median path, half of price-oriented demand would pay {first:.2f} times the lowest fare"
    answer += f" at first, and {last:.2f} times near departure." if len(by_frame) > 1 else "."
    figures = {
        f"Paths with {source} beta": COUNT.format(count) for source, count in summary["beta_sources"].items()
    }
    figures["Converged"] = f"{summary['converged']:,} of {len(fits):,}"
    if "held_out_rmse" in summary:
        figures["Held-out bookings, and predicted"] = (
            f"{summary['held_out_bookings']:,.0f} / {summary['held_out_predicted']:,.0f}"
        )
    base = marks.chart(by_frame).encode(x=marks.days_axis())
    title = "FRAT5 (times the lowest fare)"
    band = base.mark_area(color=marks.BLUE, opacity=0.2).encode(
        y=number_axis(alt.Y, "low", title, zero=False), y2="high:Q"
    )
    line = base.mark_line(color=marks.BLUE, point={"color": marks.BLUE}).encode(
        y=alt.Y("frat5:Q", title=title)
    )
    text = (
        "Lines are the fit. A point is what a class sold while it was the lowest open, less its fitted "
        "product-oriented demand, and its size is for how long that was. Busy departures close cheap classes "
        "sooner, so points at high fares tend to lie above the line: the fit allows for that. Ask for other "
        "paths with --path."
    )
    columns = {
        "path": ("Path", "{}"),
        "beta_source": ("Beta", "{}"),
        "bookings": ("Bookings", COUNT),
        "held_out_rmse": ("Held-out error a row", "{:.3f}"),
        "class_means_rmse": ("That of class means", "{:.3f}"),
        "reason": ("Caution", "{}"),
    }
    curves = {f"sell-up {path}": _curves(fitted, path) for path in paths}
    sections = [
        Section(
            "Sell-up curves over the data", text, curves, fits.filter(pl.col("path").is_in(paths)), columns
        ),
        Section(
            "Sell-up over the booking horizon",
            "The line is the median path, and the band holds four paths in five.",
            {"frat5": marks.titled(band + line, "FRAT5 by frame")},
        ),
    ]
    if named.today is None:
        return Contents(answer, figures, sections)
    dated = dated_sections(fitted, paths)
    return Contents(answer, figures | dated.figures, [*sections, *dated.sections])


def _while_lowest(named: NamedHistory, path: str) -> pl.DataFrame:
    """Each product's bookings and time open, in the departures in which it was ever the lowest open."""
    number = named.paths.index_of(path)
    block = next(block for block in named.history.blocks if number in block.paths)
    place = int(np.flatnonzero(block.paths == number)[0])
    open_share, real = block.open_share[place], block.product[place] >= 0
    lowest = np.asarray(lowest_share(open_share, np.broadcast_to(block.fare[place], open_share.shape), 1))  # type: ignore[arg-type]
    sums = {
        "lowest": lowest,
        "open": open_share * (lowest > 0),
        "bookings": block.bookings[place] * (lowest > 0),
    }
    rows = named.products(block.product[place][real])
    return rows.with_columns(**{name: each.sum(-1, float)[real] for name, each in sums.items()})


def _curves(fitted: Calibration, path: str) -> Any:
    frames = rows_of(fitted, fitted.sellup, path).with_columns(
        part=pl.int_range(pl.len()) * STAGES // pl.len()
    )
    ends = [
        end.over("part").cast(pl.String) for end in (pl.col("days_prior").max(), pl.col("days_prior").min())
    ]
    days = pl.when(ends[0] == ends[1]).then(ends[0]).otherwise(ends[0] + " to " + ends[1])
    frames = frames.with_columns(stage=days).drop("path")
    products = rows_of(fitted, fitted.products, path).select("class", "days_prior", "product_demand")
    seen = (
        _while_lowest(fitted._history, path)
        .join(products, on=["class", "days_prior"])
        .join(frames, on="days_prior")
    )
    extra = (pl.col("bookings") - pl.col("open") * pl.col("product_demand")).sum()
    points = (
        seen.filter(pl.col("lowest") * pl.col("demand") > 0)
        .group_by("stage", "class", maintain_order=True)
        .agg(
            pl.col("fare").mean(),
            pl.col("lowest").sum(),
            share=100 * extra / (pl.col("lowest") * pl.col("demand")).sum(),
        )
    )
    fare = rows_of(fitted, fitted.products, path)["fare"].to_numpy()
    grid = pl.DataFrame({"fare": np.linspace(fare.min(), fare.max(), CURVE_POINTS)})
    willing = 100 * log_share_willing(pl.col("beta"), pl.col("fare") - pl.col("base_fare")).exp()
    weight = pl.col("demand") + 1e-12
    lines = frames.join(grid, how="cross").filter(pl.col("fare") >= pl.col("base_fare").max().over("stage"))
    lines = lines.group_by("stage", "fare", maintain_order=True).agg(
        share=(willing * weight).sum() / weight.sum()
    )
    stages = frames["stage"].unique(maintain_order=True).to_list()
    channels = {
        "x": number_axis(alt.X, "fare", "Lowest open fare (currency)", zero=False),
        "y": number_axis(alt.Y, "share", "Buyers (% of those at the base fare)"),
        "color": marks.series("stage", "Days out", domain=stages),
    }
    size = alt.Size("lowest:Q", legend=None, scale=alt.Scale(range=[12, 220]))
    dots = marks.chart(points).mark_circle(opacity=0.65).encode(**channels, size=size)
    return marks.titled(marks.chart(lines).mark_line().encode(**channels) + dots, path)
