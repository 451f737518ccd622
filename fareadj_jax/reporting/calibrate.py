"""The report of `calibrate`."""

from typing import Any

import altair as alt
import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.forecast import chosen_paths, dated_sections
from fareadj_jax.reporting.marks import COUNT, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.calibrate import Calibration
from fareadj_jax.workflows.calibrate_tables import busiest_ladders

POINT_WIDTH = 0.1  # in the log of the fare
DETAILED, PARTS, CURVE_POINTS = 4, 3, 30


def contents(fitted: Calibration, paths: list[str]) -> Contents:
    summary, named = fitted.summary, fitted._history
    fits = fitted.path_fit.with_columns(path=named.paths)
    volumes = fitted._demand._replace(product=0 * fitted._demand.product).by_frame(named.by_frame).sum(1)
    busiest = named.paths.gather(np.argsort(-volumes, kind="stable")[:DETAILED]).to_list()
    paths = chosen_paths(fitted, paths) or busiest
    shares = {"low": 0.1, "frat5": 0.5, "high": 0.9}
    by_frame = (
        fitted._fit.frat5.group_by("days_prior")
        .agg(**{name: pl.col("frat5").quantile(share, "linear") for name, share in shares.items()})
        .sort("days_prior", descending=True)
    )
    first, last = by_frame["frat5"][0], by_frame["frat5"][-1]
    answer = f"On the median path, half of price-oriented demand would pay {first:.2f} times the lowest fare"
    answer += f" at first, and {last:.2f} times near departure." if len(by_frame) > 1 else "."
    figures = {
        f"Paths with {source} beta": COUNT.format(count) for source, count in summary["beta_sources"].items()
    }
    figures["Evidence of sell-up"] = f"{summary['evidence']:.0%}"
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
        "The lines are the fitted curves, before the tables' caution. A point is what sold while its fare "
        "was the lowest open, less product-oriented demand and allowing for how busy those departures were. "
        "A larger point was the lowest for longer. A path that was fitted with others shows their market, "
        "and one with several families its busiest. Ask for other paths with --path."
    )
    columns = {
        "path": ("Path", "{}"),
        "beta_source": ("Beta", "{}"),
        "bookings": ("Bookings", COUNT),
        "held_out_rmse": ("Held-out error", "{:.3f}"),
        "fare_means_rmse": ("That of means by fare", "{:.3f}"),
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


def _curves(fitted: Calibration, path: str) -> Any:
    model, found = fitted._fit.model, fitted._fit.estimates
    ladder = busiest_ladders(model)[fitted._history.paths.index_of(path)]
    history, beta = fitted._history.history, np.exp(found.log_beta[ladder])
    base_fare, usual = found.base_fare[ladder], found.usual_fare[ladder]
    days = pl.DataFrame({"number": model.stage, "day": history.days_prior}).with_columns(
        part=pl.col("number") * PARTS // (pl.max("number") + 1)
    )
    first, last = (pl.format("{}", end.over("part").cast(int)) for end in (pl.first("day"), pl.last("day")))
    days = days.with_columns(stage=pl.when(first == last).then(first).otherwise(first + " to " + last))
    names = days.unique("number", keep="first", maintain_order=True)["stage"]

    def shares(stage: Ints, fare: Floats) -> pl.DataFrame:
        """Give the share who would pay each fare, and the passengers at the base fare by which it counts."""
        lost, at_usual = (
            (model.terms.spans(each / base_fare) * beta[stage]).sum(1) for each in (fare, usual[stage])
        )
        weight = found.price[ladder, stage] * np.exp(at_usual) + 1e-12
        return pl.DataFrame(
            {"stage": names.gather(stage), "fare": fare, "share": 100 * np.exp(-lost), "weight": weight}
        )

    def averaged(rows: pl.DataFrame, key: str, *more: pl.Expr) -> pl.DataFrame:
        share = pl.col("share").dot("weight") / pl.sum("weight")
        return rows.group_by("stage", key, maintain_order=True).agg(share, *more)

    seen = np.nonzero(found.time[ladder])
    time = found.time[ladder][seen]
    points = shares(seen[0], found.fare[ladder][seen]).with_columns(
        pl.col("share") * found.sold_against_fit[ladder][seen],
        pl.col("weight") * time,
        point=(np.log(pl.col("fare").clip(1e-9) / base_fare) / POINT_WIDTH).round(),
        lowest=time,
    )
    points = averaged(points, "point", pl.mean("fare"), pl.sum("lowest"))
    top = history.fare[history.path == fitted._history.paths.index_of(path)].max()
    grid = np.linspace(base_fare, max(top, found.fare[ladder].max()), CURVE_POINTS)
    lines = averaged(shares(np.arange(len(beta)).repeat(len(grid)), np.tile(grid, len(beta))), "fare")
    channels = {
        "x": number_axis(alt.X, "fare", "Lowest open fare (currency)", zero=False),
        "y": number_axis(alt.Y, "share", "Buyers (% of those at the base fare)"),
        "color": marks.series("stage", "Days out", domain=names.unique(maintain_order=True).to_list()),
    }
    size = alt.Size("lowest:Q", legend=None, scale=alt.Scale(range=[12, 220]))
    dots = marks.chart(points).mark_circle(opacity=0.65).encode(**channels, size=size)
    return marks.titled(marks.chart(lines).mark_line().encode(**channels) + dots, path)
