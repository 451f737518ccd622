"""Figures 8 and 9 for `experiments.network_d`, with a row for each rival and way of unconstraining."""

import altair as alt
import polars as pl

from experiments.network_d_cases import STRUCTURES

LABELS = {
    "standard": "Standard",
    "hybrid": "Hybrid",
    "davn-mr": "DAVN-MR",
    "scaled": "Scaled",
    "matching": "Matching",
}
UNCONSTRAINING = {"average": "Unconstrained by averages", "em": "Unconstrained by EM"}

# The ranges in the paper's text, by the rival's system. They cover both structures. It says that hybrid
# leaves the monopoly's load factor, and gives none in competition.
PAPER = {
    None: {
        "gain": {"hybrid": (10, 16), "davn-mr": (16, 16)},
        "load_factor": {"standard": (85, 85), "hybrid": (85, 85), "davn-mr": (72, 74)},
    },
    "standard": {
        "gain": {"hybrid": (10, 13), "davn-mr": (9, 14)},
        "load_factor": {"standard": (85, 85), "davn-mr": (65, 68)},
        "rival_load_factor": {"davn-mr": (93, 94)},
    },
}
PANELS = {
    "gain": "Gain in %: hybrid on standard, others on hybrid",
    "load_factor": "Load factor (%)",
    "rival_load_factor": "The rival's load factor (%)",
}


def figure(market: str, table: pl.DataFrame) -> alt.VConcatChart:
    """It has the step in revenue in place of the paper's index, as the paper's ranges are of the steps."""
    rows = []
    groups = table.filter(market=market).group_by("rival", "unconstrain", maintain_order=True)
    for (rival, unconstrain), cases in groups:
        panels = [
            _panel(cases.drop_nulls(name), name, PAPER.get(rival, {}).get(name, {}))
            for name in PANELS
            if cases[name].count()
        ]
        title = UNCONSTRAINING[unconstrain] + (f", against a {rival} rival" if rival else "")
        rows.append(alt.hconcat(*panels, title=title))
    title = alt.Title(
        f"Airline 1 on a stand-in network D: {market}",
        subtitle="Points are ours, with 95% confidence intervals. Grey bands are the paper's ranges.",
        fontSize=16,
    )
    return alt.vconcat(*rows, title=title).configure_legend(orient="bottom")


def _panel(rows: pl.DataFrame, name: str, paper: dict[str, tuple[int, int]]) -> alt.LayerChart:
    rows = rows.select(
        "structure",
        case=pl.col("system").replace_strict(LABELS),
        value=name,
        low=pl.col(name) - pl.col(f"{name}_ci"),
        high=pl.col(name) + pl.col(f"{name}_ci"),
    )
    order = [label for label in LABELS.values() if label in rows["case"]]
    x = alt.X("case:N", title=None, scale=alt.Scale(domain=order), axis=alt.Axis(labelAngle=0))
    y = alt.Y("low:Q", title=None, scale=alt.Scale(zero=False, padding=12))
    colour = alt.Color("structure:N", title=None, sort=list(STRUCTURES))
    ours = alt.Chart(rows).encode(
        x=x, xOffset=alt.XOffset("structure:N", sort=list(STRUCTURES)), color=colour
    )
    layers = [
        ours.mark_rule(strokeWidth=2).encode(y=y, y2="high:Q"),
        ours.mark_point(filled=True, size=25, opacity=1).encode(y="value:Q"),
        ours.mark_text(dy=-7, fontSize=10).encode(y="high:Q", text=alt.Text("value:Q", format=".1f")),
    ]
    # A single published figure is drawn as the range that rounds to it.
    bands = [
        {"case": LABELS[case], "low": low - 0.5 * (low == high), "high": high + 0.5 * (low == high)}
        for case, (low, high) in paper.items()
    ]
    if bands:
        layers.insert(0, alt.Chart(pl.DataFrame(bands)).mark_bar(color="#ddd").encode(x=x, y=y, y2="high:Q"))
    return alt.layer(*layers).properties(width=310, height=160, title=alt.Title(PANELS[name], fontSize=12))
