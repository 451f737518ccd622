"""The report of `calibrate`."""

from typing import Any

import altair as alt
import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.sellup.curves import lifts
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.forecast import chosen_paths, dated_sections
from fareadj_jax.reporting.marks import COUNT, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.calibrate import Calibration

DETAILED, STAGES, CURVE_POINTS = 4, 3, 30


def contents(fitted: Calibration, paths: list[str]) -> Contents:
    summary, named = fitted.summary, fitted._history
    fits = fitted.path_fit.with_columns(path=named.paths)
    volumes = fitted._demand._replace(product=0 * fitted._demand.product).by_frame(named.by_frame).sum(1)
    busiest = named.paths.gather(np.argsort(-volumes, kind="stable")[:DETAILED]).to_list()
    paths = chosen_paths(fitted, paths) or busiest
    shares = {"low": 0.1, "frat5": 0.5, "high": 0.9}
    by_frame = (
        fitted._fit.halves.group_by("days_prior")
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
        "The lines are the fitted curves. A point is what a class sold while it was the lowest open, less "
        "its fitted product-oriented demand. A larger point was the lowest open for longer. "
        "Busy departures close cheap classes "
        "sooner, so points at high fares tend to lie above the line: the fit allows for that. A path "
        "that was fitted with others shows their market. Ask for other paths with --path."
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


def _while_lowest(fitted: Calibration, market: int, price: Floats) -> pl.DataFrame:
    """By frame and class: the time that it was the lowest open, and the price-oriented bookings in that time.

    `due` are those that would have come at the base fare, where `price` gives them for each frame.
    """
    model, estimates = fitted._fit.model, fitted._fit.estimates
    history, scale = model.history, estimates.scale[market]
    number, block = next((k, block) for k, block in enumerate(history.blocks) if market in block.paths)
    place = int(np.flatnonzero(block.paths == market)[0])
    open_share, product = block.open_share[place], block.product[place]
    fare, filed = np.broadcast_to(block.fare[place], open_share.shape), history.fare[product]
    rows: tuple[Any, Any] = (open_share, fare)
    lowest = model.mixes[number].lowest[place] if model.mixes else np.asarray(lowest_share(*rows, 1))
    frame, slot, departure = cell = np.nonzero(lowest > 0)
    own = open_share[cell] * scale[departure] * estimates.product[product[frame, slot]]
    if model.mixes:  # a path's class may have sold while another path had a cheaper one open
        slot = np.where(product[frame] >= 0, abs(filed[frame] - fare[cell][:, None]), np.inf).argmin(1)
    columns = {
        "frame": history.frame[product[frame, slot]],
        "class": history.fare_class[product[frame, slot]],
        "fare": filed[frame, slot],
        "lowest": lowest[cell].astype(float),
        "extra": block.bookings[place][cell] - own,
        "due": lowest[cell] * scale[departure] * price[history.frame[product[frame, slot]]],
    }
    return pl.DataFrame(columns)


def _curves(fitted: Calibration, path: str) -> Any:
    model, estimates = fitted._fit.model, fitted._fit.estimates
    history, market = model.history, int(fitted._fit.market[fitted._history.paths.index_of(path)])
    own = np.flatnonzero(history.path == market)
    priced = own[history.fare[own] > 0]
    base_fare = np.full(len(history.days_prior), model.survey.base_fare[market])
    base_fare[history.frame[priced]] = history.fare[priced]  # the last of a frame is its cheapest
    beta, edges = estimates.beta[market], model.curves.edges[market]
    lift = lifts(beta, edges, model.survey.usual_fare[market, None], base_fare).sum(1)
    price = np.exp(np.minimum(estimates.log_price[market] + lift, 100)) * model.survey.booked[market]
    frame = np.unique(history.frame[own])
    columns = {"frame": frame, "demand": price[frame], "base_fare": base_fare[frame]}
    frames = pl.DataFrame(columns).with_columns(
        days=pl.Series([f"{day:g}" for day in history.days_prior[frame]]),
        part=pl.int_range(pl.len()) * STAGES // pl.len(),
    )
    ends = [end.over("part") for end in (pl.col("days").first(), pl.col("days").last())]
    frames = frames.with_columns(
        stage=pl.when(ends[0] == ends[1]).then(ends[0]).otherwise(ends[0] + " to " + ends[1])
    )
    points = (
        _while_lowest(fitted, market, price)
        .filter(pl.col("due") > 0)
        .join(frames, on="frame", maintain_order="left")
        .group_by("stage", "class", maintain_order=True)
        .agg(pl.col("fare").mean(), pl.col("lowest").sum(), share=100 * pl.sum("extra") / pl.sum("due"))
    )
    grid = pl.DataFrame({"fare": np.linspace(history.fare[own].min(), history.fare[own].max(), CURVE_POINTS)})
    lines = frames.join(grid, how="cross").filter(pl.col("fare") >= pl.col("base_fare").max().over("stage"))
    between = (lines[name].to_numpy() for name in ("base_fare", "fare"))
    lines = lines.with_columns(share=100 * np.exp(lifts(beta[lines["frame"]], edges, *between).sum(1)))
    weight = pl.col("demand") + 1e-12
    lines = lines.group_by("stage", "fare", maintain_order=True).agg(
        (pl.col("share") * weight).sum() / weight.sum()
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
