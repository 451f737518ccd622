"""The report of `optimize`."""

from dataclasses import replace
from datetime import date
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from fareadj_jax.network.timetable import DEPARTURE, DatedNetwork, with_labels
from fareadj_jax.reporting import marks
from fareadj_jax.reporting.assumptions import of_optimize
from fareadj_jax.reporting.explorer import Explorer
from fareadj_jax.reporting.explorer_charts import reason_colour
from fareadj_jax.reporting.focus import checked_names, chosen_rows
from fareadj_jax.reporting.marks import COUNT, MONEY, number_axis
from fareadj_jax.reporting.page import Contents, Section
from fareadj_jax.workflows.dated.detail import one_departure
from fareadj_jax.workflows.explain import REASON_WORDS
from fareadj_jax.workflows.optimize import Controls, bid_prices_over_time

RANKED, DETAILED = 15, 2
MOST_FRAMES, MOST_SEATS = 6, 200
TIGHTEST = "The tightest legs"
CLOSED = pl.col("adjusted_fare").fill_null(-1) < 0


def contents(controls: Controls, legs: list[str], paths: list[str]) -> Contents:
    network = controls._network
    still = (_of_schedule if isinstance(network, DatedNetwork) else _of_network)(controls, legs, paths)
    explorer = Explorer(controls, chosen_rows("leg", legs, _by_tightness(controls.leg_results)), paths)
    return replace(
        still,
        sections=[*explorer.sections(), *still.sections],
        assumptions=of_optimize(controls.summary["settings"], network.has_connections),
        explorer_data=explorer.data,
    )


def _by_tightness(legs: pl.DataFrame) -> pl.DataFrame:
    """A leg that is sold out has no seat to price, so it comes last."""
    return legs.sort(pl.col("seats_left") > 0, "bid_price", descending=True, maintain_order=True)


def _of_network(controls: Controls, legs: list[str], paths: list[str]) -> Contents:
    fares, settings = controls.adjusted_fares, controls.summary["settings"]
    legs = checked_names("leg", legs, controls._network.legs)
    paths = checked_names("path", paths, controls._network.paths)
    now = fares.filter(days_prior=fares["days_prior"].max())
    closed = fares.filter(CLOSED).with_columns(
        loss=-pl.col("adjusted_fare") * pl.col("adjusted_demand") + 0.0
    )
    costliest = pl.concat(
        part.top_k(count, by="loss").sort("loss", descending=True, nulls_last=True)
        for part, count in (*((closed.filter(path=path), 3) for path in paths), (closed, 10))
    ).unique(maintain_order=True)
    later = f" now, or {len(closed):,} counting every frame" * (len(fares) > len(now))
    tightest = _by_tightness(controls.leg_results)
    open_now = int((controls.availability["seats"] > 0).sum())
    answer = f"{open_now:,} of {len(controls.availability):,} classes are open now. " + (
        f"Fare adjustment closes {len(now.filter(CLOSED)):,}{later}."
        if settings["adjust"]
        else "Fares are not adjusted."
    )
    ranked = pl.concat([costliest["path"], now.top_k(1000, by="adjusted_demand")["path"]])
    paths = paths or ranked.unique(maintain_order=True).head(DETAILED).to_list()
    sections = [
        *([_closed(fares, costliest)] if settings["adjust"] else []),
        *_tightest(tightest, legs),
        _availability(controls, paths),
        _fares(controls, paths),
        _leg_controls(
            controls, legs or tightest.filter(pl.col("seats_left") > 0)["leg"].head(DETAILED).to_list()
        ),
    ]
    return Contents(answer, _figures(controls), sections)


def _figures(controls: Controls) -> dict[str, str]:
    settings = controls.summary["settings"]
    estimate = ", estimated" if controls._network.has_connections else ""
    belief = "" if settings["adjust"] else ", if nobody bought down"
    revenues = {
        f"Expected revenue{belief or estimate}": controls.expected_revenue,
        f"Upper bound{belief}": controls.upper_bound,
    }
    figures = {name: COUNT.format(value) for name, value in revenues.items() if value is not None}
    if promised := controls.summary.get("promised"):
        figures["Load, promised and in the history"] = "{load:.0f}% and {history_load:.0f}%".format_map(
            promised
        )
    return figures | {
        "Legs": f"{len(controls.leg_results):,}",
        "Paths": f"{controls.summary['paths']:,}",
        "Method": settings["method"],
    }


def _of_schedule(controls: Controls, legs: list[str], paths: list[str]) -> Contents:
    """The whole schedule in outline, and one departure in detail: that of the tightest leg asked for."""
    tightest = _by_tightness(controls.leg_results)
    asked = chosen_rows("leg", legs, tightest)
    checked_names("path", paths, controls._network.path_names)
    detail = one_departure(controls, asked if legs else tightest, paths)
    own_legs = detail.legs.filter(pl.col("leg").is_in(asked["leg"].implode()))
    # A leg is shown in the cabin that was chosen for it, if that is on this date.
    own_legs = pl.concat(
        [asked.select(own_legs.columns).join(own_legs, own_legs.columns, "semi", nulls_equal=True), own_legs]
    )
    own_paths = detail.paths.filter(pl.col("path").is_in(paths))
    labels = (
        with_labels(rows.unique(kind, keep="first", maintain_order=True))[kind].to_list()
        for kind, rows in (("leg", own_legs), ("path", own_paths))
    )
    sections = [each for each in _of_network(detail.controls, *labels).sections if each.title != TIGHTEST]
    outline = _tightest(with_labels(tightest), with_labels(asked)["leg"].to_list())
    answer = f"{controls._open_classes:,} of {controls._rows('availability'):,} classes are open now."
    if DEPARTURE in tightest.columns:
        outline.insert(0, _by_departure(tightest, detail.legs[DEPARTURE][0]))
    return Contents(answer, _figures(controls), [*outline, *sections])


def _by_departure(legs: pl.DataFrame, detailed: date) -> Section:
    days = (pl.col(DEPARTURE) - pl.col(DEPARTURE).min()).dt.total_days()
    rows = legs.filter(pl.col("seats_left") > 0).group_by(day=days).agg(pl.mean("bid_price")).sort("day")
    line = (
        marks.chart(rows)
        .mark_line(color=marks.BLUE, point=len(rows) < 40)
        .encode(
            x=number_axis(alt.X, "day", f"Days after {legs[DEPARTURE].min()!s}"),
            y=number_axis(alt.Y, "bid_price", "Mean bid price (currency a seat)"),
        )
    )
    text = (
        f"The mean is over the legs that have seats left. Below, fares and controls are shown for "
        f"{detailed}. For another date, ask for a leg with its date, as --leg 'SK 123 2027-03-01'."
    )
    return Section("Bid prices by departure", text, {"by departure": marks.titled(line, "All legs")})


def _closed(fares: pl.DataFrame, costliest: pl.DataFrame) -> Section:
    text = (
        "A class is closed, however empty the aircraft, when each passenger that it adds pays less than is "
        "lost to others who buy down to it. The table has the costliest. A class with no "
        "adjusted fare adds nobody."
        if len(costliest)
        else "No class is closed by adjustment. Each earns more than it loses to buy-down."
    )
    columns = {
        "path": ("Path", "{}"),
        "class": ("Class", "{}"),
        "days_prior": ("Days out", "{:g}"),
        "fare": ("Fare", MONEY),
        "fare_modifier": ("Lost to buy-down", MONEY),
        "adjusted_fare": ("Adjusted fare", MONEY),
        "adjusted_demand": ("New passengers", MONEY),
        "loss": ("Loss if opened", MONEY),
    }
    by_frame = fares.group_by("days_prior").agg(share=100 * CLOSED.mean()).sort("days_prior")
    line = (
        marks.chart(by_frame)
        .mark_line(color=marks.ORANGE, point={"color": marks.ORANGE})
        .encode(x=marks.days_axis(), y=number_axis(alt.Y, "share", "Classes closed (%)"))
    )
    charts = {"closed by frame": marks.titled(line, "Closed by adjustment", 150)}
    shown = charts if len(by_frame) > 1 and len(costliest) else {}
    return Section("Classes that adjustment closes", text, shown, costliest, columns)


def _tightest(tightest: pl.DataFrame, legs: list[str]) -> list[Section]:
    if (tightest := tightest.filter(pl.col("seats_left") > 0)).is_empty():
        return []
    shown = tightest.filter((pl.int_range(pl.len()) < RANKED) | pl.col("leg").is_in(legs))
    spread = np.histogram(tightest["bid_price"].to_numpy(), 20, (0, max(tightest["bid_price"][0], 1)))
    counts = pl.DataFrame({"legs": spread[0], "low": spread[1][:-1], "high": spread[1][1:], "none": 0})
    title = "Bid price (currency a seat)"
    charts = {"tightest legs": marks.bars(shown, ("leg", "Leg"), ("bid_price", title), "Tightest legs")}
    if len(tightest) > RANKED:
        histogram = marks.chart(counts).mark_rect(color=marks.BLUE, stroke="white")
        histogram = histogram.encode(
            x=number_axis(alt.X, "low", title), x2="high:Q", y=number_axis(alt.Y, "legs", "Legs"), y2="none:Q"
        )
        charts["all legs"] = marks.titled(histogram, "All legs", RANKED * marks.BAR)
    text = (
        "The bid price is what the next seat is worth. A class is open when its adjusted fare covers the "
        "bid prices of its legs. Legs that are sold out are left out."
    )
    return [Section(TIGHTEST, text, charts)]


def _availability(controls: Controls, paths: list[str]) -> Section:
    rows = controls.availability.filter(pl.col("path").is_in(paths))
    rows = rows.sort("path", "fare", descending=[False, True], nulls_last=True, maintain_order=True)
    columns = {
        "path": ("Path", "{}"),
        "class": ("Class", "{}"),
        "reason": ("Reason", "{}"),
        "fare": ("Fare", MONEY),
        "adjusted_fare": ("Adjusted fare", MONEY),
        "bid_price": ("Bid price", MONEY),
        "seats": ("Seats", COUNT),
    }
    text = "These are the current classes of the paths that are charted below. Ask for others with --path."
    return Section(
        "Availability", text, {}, rows.with_columns(pl.col("reason").replace(REASON_WORDS)), columns
    )


def _fares(controls: Controls, paths: list[str]) -> Section:
    charts = {}
    for path in paths:
        rows = controls.adjusted_fares.filter(path=path)
        day, now = rows["days_prior"].max(), controls.availability.filter(path=path)
        states = {name: REASON_WORDS[reason] for name, reason in now.select("class", "reason").iter_rows()}
        rows = rows.filter(days_prior=day).sort("fare", descending=True, maintain_order=True)
        sets = None if controls.frontier is None else controls.frontier.filter(path=path, days_prior=day)
        charts[f"fares {path}"] = _fare_bars(rows, f"{path}: fares, {day!s} days out")
        charts[f"frontier {path}"] = _frontier(rows, sets, states, f"{path}: the frontier")
    text = (
        "Each point of the frontier is a set of open classes, named by the last to open, and its slope is "
        "that class's adjusted fare. Past the top, more sales bring less revenue. The colours say "
        "whether that class is open now."
    )
    return Section("Fares beside adjusted fares, and the frontier", text, charts)


def _fare_bars(rows: pl.DataFrame, title: str) -> Any:
    long = rows.select("class", Fare="fare", Adjusted="adjusted_fare").unpivot(index="class").drop_nulls()
    drawn = (
        marks.chart(long)
        .mark_bar()
        .encode(
            y=marks.names_axis("class", "Class"),
            yOffset=alt.YOffset("variable:N", sort=None),
            x=number_axis(alt.X, "value", "Currency a passenger"),
            color=marks.series("variable", range=[marks.GREY, marks.BLUE]),
        )
    )
    return marks.titled(drawn, title, max(marks.HEIGHT, 16 * len(rows)))


def _frontier(rows: pl.DataFrame, sets: pl.DataFrame | None, states: dict[str, str], title: str) -> Any:
    if sets is not None and len(sets):
        points = sets.select("demand", "revenue", name=pl.col("open").str.split("|").list.last())
    else:
        steps = rows.filter(pl.col("adjusted_demand") > 0).drop_nulls("adjusted_fare")
        points = steps.sort("adjusted_fare", descending=True, maintain_order=True).select(
            demand=pl.col("adjusted_demand").cum_sum(),
            revenue=(pl.col("adjusted_demand") * pl.col("adjusted_fare")).cum_sum(),
            name="class",
        )
    origin = pl.DataFrame({"demand": 0.0, "revenue": 0.0, "name": ""})
    points = pl.concat([origin, points]).with_columns(
        state=pl.col("name").replace_strict(states, default=None, return_dtype=pl.String)
    )
    base = marks.chart(points.with_columns(name=_spaced_labels(points))).encode(
        x=number_axis(alt.X, "demand", "Expected sales in the frame (passengers)"),
        y=number_axis(alt.Y, "revenue", "Expected revenue (currency)"),
    )
    colour = reason_colour(list(states.values()))
    layers = (
        base.mark_line(color=marks.GREY)
        + base.mark_point(filled=True, size=55, opacity=1)
        .transform_filter("datum.state")
        .encode(color=colour)
        + base.mark_text(dy=-12, fontSize=12, limit=36).encode(text="name:N")
    )
    return marks.titled(layers, title)


def _spaced_labels(points: pl.DataFrame) -> pl.Series:
    """Drop a name that would touch the one before it."""
    place = points.select("demand", "revenue").to_numpy()
    place = place / np.maximum(place.max(0), 1e-300) * [marks.WIDTH, marks.HEIGHT]
    names, last = [], np.full(2, -np.inf)
    for name, here in zip(points["name"], place, strict=True):
        fits = (abs(here - last) > [min(8 * len(name) + 6, 40), 14]).any()
        names.append(name if fits else "")
        last = here if fits else last
    return pl.Series(names)


def _leg_controls(controls: Controls, legs: list[str]) -> Section:
    if (limits := controls.booking_limits) is not None:
        charts = {}
        for leg in legs:
            steps = marks.chart(
                limits.filter(leg=leg).filter(pl.col("days_prior") == pl.max("days_prior"))
            ).mark_line(interpolate="step-after", point=True, color=marks.BLUE)
            x = number_axis(alt.X, "value", "Bucket's value (currency a passenger)")
            y = number_axis(alt.Y, "booking_limit", "Nested booking limit (seats)")
            charts[f"booking limits {leg}"] = marks.titled(steps.encode(x=x, y=y), leg)
        return Section("Booking limits", "Ask for other legs with --leg.", charts)
    if (bids := bid_prices_over_time(controls, legs)) is None:
        text = "This run has one fixed price for each leg. Use dp to see them change."
        return Section(
            "Bid prices by seats and time",
            text if controls.bid_prices is None else "Add --all-frames for these.",
        )
    text = (
        "A seat is worth more when few are left, and less as departure nears. Ask for other legs with --leg."
    )
    charts = {
        f"bid prices {leg}": _bid_lines(bids.filter(leg=leg), leg) for leg in legs if leg in bids["leg"]
    }
    return Section("Bid prices by seats and time", text, charts)


def _bid_lines(bids: pl.DataFrame, leg: str) -> Any:
    def some(name: str, most: int) -> pl.Expr:
        values = bids[name].unique().sort()
        return pl.col(name).is_in(
            values.gather(np.linspace(0, len(values) - 1, most).round().astype(int)).to_list()
        )

    rows = bids.filter(some("days_prior", MOST_FRAMES), some("seats_left", MOST_SEATS)).drop("leg")
    colour = alt.Color("days_prior:O", title="Days out", sort="descending", scale=alt.Scale(scheme="viridis"))
    lines = (
        marks.chart(rows)
        .mark_line(point=rows["seats_left"].n_unique() < 20)
        .encode(
            x=number_axis(alt.X, "seats_left", "Seats left", nice=False),
            y=number_axis(alt.Y, "bid_price", "Bid price (currency a seat)"),
            color=colour,
        )
    )
    return marks.titled(lines, leg)
