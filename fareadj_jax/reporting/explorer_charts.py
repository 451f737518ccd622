"""The charts that the optimize page draws in the browser. The script gives each its rows by name."""

from typing import Any

import altair as alt

from fareadj_jax.reporting import marks
from fareadj_jax.reporting.marks import number_axis
from fareadj_jax.workflows.explain import REASON_WORDS

FLIGHTS_SHOWN, DAYS_SHOWN, WIDTH, DETAIL_WIDTH, CELL = 20, 56, 840, 280, 16
SOLD_OUT = "#3b1f4a"
REASON_COLOURS = (marks.BLUE, marks.ORANGE, "#8456b8", "#8456b8", SOLD_OUT, marks.GREY, "#2e8b6a", "#c2437f")
MEASURES = ("Expected load (%)", "Bid price")


def reason_colour(present: list[str] | None = None) -> Any:
    colours = dict(zip(REASON_WORDS.values(), REASON_COLOURS, strict=True))
    shown = [words for words in colours if present is None or words in present]
    legend = alt.Legend(orient="bottom", columns=2) if present else None
    return alt.Color(
        "state:N",
        title=None,
        legend=legend,
        scale=alt.Scale(domain=shown, range=[colours[it] for it in shown]),
    )


def _tips(**titles: str) -> list[Any]:
    """A title that ends in a colon is of text."""
    return [
        alt.Tooltip(f"{name}:N", title=title[:-1])
        if title.endswith(":")
        else alt.Tooltip(f"{name}:Q", title=title, format=",.2~f")
        for name, title in titles.items()
    ]


def flights(data: Any, dates: int) -> Any:
    """A calendar of flights by date, or with no dates a bar for each flight."""
    search = alt.param("search", "", alt.binding(input="search", name="Find a flight or path "))
    measure = alt.param(
        "measure", MEASURES[0 if dates else 1], alt.binding_radio(options=list(MEASURES), name="Show ")
    )
    slider = alt.binding_range(min=0, max=dates - DAYS_SHOWN, step=1, name="Skip this many dates ")
    skip = alt.param("skip", 0, slider if dates > DAYS_SHOWN else alt.Undefined)
    pick = alt.selection_point("pick", fields=["id"], toggle=False)
    chart = (
        alt.Chart(data)
        .transform_filter(f"datum.day >= skip && datum.day < skip + {DAYS_SHOWN}")
        .transform_filter("indexof(datum.text, lower(trim(search))) >= 0")
        .transform_window(place="dense_rank()", sort=[alt.SortField("rank")])
        .transform_filter(f"datum.place <= {FLIGHTS_SHOWN}")
        .transform_calculate(
            shown=f"measure == '{MEASURES[0]}' ? datum.load : datum.seats > 0 ? datum.price : null"
        )
        .add_params(search, measure, skip, pick)
        .encode(
            y=alt.Y("flight:N", title=None, sort=alt.SortField("rank"), axis=alt.Axis(labelLimit=170)),
            stroke=alt.condition(pick, alt.value("black"), alt.value("white"), empty=False),
            strokeWidth=alt.condition(pick, alt.value(2), alt.value(0.5), empty=False),
            tooltip=_tips(
                flight="Flight:",
                **({"date": "Departure:"} if dates else {}),
                seats="Seats left",
                load=MEASURES[0],
                price="Bid price",
            ),
        )
    )
    if dates:
        colour = alt.Color("shown:Q", title=None, scale=alt.Scale(scheme="blues"))
        chart = chart.mark_rect(cursor="pointer", invalid=None).encode(
            x=alt.X(
                "date:O",
                title=None,
                axis=alt.Axis(
                    labelAngle=0, labelOverlap=True, labelSeparation=14, orient="top", labelFlush=True
                ),
            ),
            color=alt.condition("datum.seats <= 0", alt.value(SOLD_OUT), colour),
        )
    else:
        chart = chart.mark_bar(cursor="pointer", color=marks.BLUE).encode(x=number_axis(alt.X, "shown", None))
    width = min(WIDTH, 90 * dates) if dates else WIDTH // 2
    return marks.titled(chart, alt.ExprRef("measure"), alt.Step(CELL)).properties(width=width)


def details() -> dict[str, Any]:
    """Of one path and flight."""
    rows, line = (alt.Chart(alt.NamedData(name)) for name in ("rows", "line"))
    of_class = _tips(name="Class:", state="Reason:", fare="Fare", adjusted="Adjusted fare", seats="Seats")
    dashed: dict[str, Any] = {"color": "black", "strokeDash": [4, 3], "strokeWidth": 1.2, "clip": True}
    ladder = rows.mark_bar().encode(
        y=alt.Y("name:N", title="Class", sort=None),
        x=number_axis(alt.X, "adjusted", "Adjusted fare, and the bid price"),
        color=reason_colour(),
        tooltip=of_class,
    ) + line.mark_rule(**dashed).encode(x="price:Q", tooltip=_tips(price="Bid price"))
    place = {
        "x": number_axis(alt.X, "sales", "Sales in this frame"),
        "y": number_axis(alt.Y, "revenue", "Revenue"),
    }
    frontier = (
        rows.mark_line(color=marks.GREY).encode(**place)
        + line.mark_line(**dashed).encode(**place, tooltip=_tips(price="Slope: the bid price"))
        + rows.mark_point(filled=True, size=70, opacity=1)
        .transform_filter("datum.state")
        .encode(**place, color=reason_colour(), tooltip=of_class + _tips(sales="Sales", revenue="Revenue"))
    )
    seat = {
        "x": number_axis(alt.X, "seats", "Seats left"),
        "y": number_axis(alt.Y, "price", "Bid price"),
        "tooltip": _tips(seats="Seats left", price="Bid price"),
    }
    curve = rows.mark_line(color=marks.BLUE, point={"opacity": 0, "size": 80}).encode(
        **seat
    ) + line.mark_point(filled=True, size=90, opacity=1, color=marks.ORANGE).encode(**seat)
    charts = {
        "ladder": (ladder, "The path's ladder"),
        "frontier": (frontier, "Its frontier, and the bid-price line"),
        "curve": (curve, "The flight's bid prices, and today's"),
    }
    return {name: marks.titled(*each, 200).properties(width=DETAIL_WIDTH) for name, each in charts.items()}
