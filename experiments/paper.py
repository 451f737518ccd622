"""Tables 1 and 2 and Figures 1 to 4 of Fiig et al. (2010): `python -m experiments.paper [--out DIR]`."""

import argparse
from pathlib import Path

import altair as alt
import jax
import numpy as np
import polars as pl

import fareadj_jax as fa

FARE = np.array([1200.0, 1000, 800, 600, 400, 200])
# As printed in the paper.
PUBLISHED = {
    "demand": [31.2, 10.9, 14.8, 19.9, 26.9, 36.3],
    "Q": [31.2, 42.1, 56.9, 76.8, 103.7, 140.0],
    "TR differentiated": [37486, 48415, 60217, 72165, 82918, 90175],
    "MR differentiated": [1200, 1000, 800, 600, 400, 200],
    "TR undifferentiated": [37486, 42167, 45536, 46100, 41486, 28000],
    "MR undifferentiated": [1200, 428, 228, 28, -172, -372],
    "sd": [11.2, 6.6, 7.7, 8.9, 10.4, 12.0],
    "EMSRb limit": [100, 80, 65, 46, 20, 0],
    "EMSRb-MR limit": [100, 65, 48, 16, 0, 0],
}
TABLES = {
    "Table 1": ["fare", *list(PUBLISHED)[:6]],
    "Table 2": ["fare", "demand", "sd", "EMSRb limit", "MR undifferentiated", "EMSRb-MR limit"],
}
SALES = alt.X("Q:Q", title="Sales Q (passengers)")
REVENUE = alt.Y("TR:Q", title="Total revenue TR ($)")
LEGEND = alt.Color("curve:N", legend=alt.Legend(orient="bottom", title=None))


def worked_example() -> pl.DataFrame:
    """The paper rounds its inputs. These reproduce every figure that it prints."""
    demand = fa.sellup_demand(FARE, 140, beta=0.0015)
    sd = 2 * demand**0.5
    columns = {"fare": FARE, "demand": demand, "Q": demand.cumsum(), "sd": sd}
    for structure, kind, method in (
        ("differentiated", "product_demand", "EMSRb"),
        ("undifferentiated", "price_demand", "EMSRb-MR"),
    ):
        adjusted = fa.adjust_fares(FARE, sd=sd, **{kind: demand})
        columns[f"TR {structure}"] = (adjusted.fare * adjusted.demand).cumsum()
        columns[f"MR {structure}"] = adjusted.fare
        columns[f"{method} limit"] = fa.emsrb(*adjusted[:3], seats=100).booking_limit
    return pl.DataFrame({name: np.asarray(column) for name, column in columns.items()})


def as_printed(example: pl.DataFrame) -> pl.DataFrame:
    tenths = pl.col("demand", "Q", "sd")
    return example.with_columns(tenths.round(1), (~tenths.meta.as_selector()).round(0).cast(int))


def differences(example: pl.DataFrame) -> list[str]:
    printed = as_printed(example)
    return [
        f"{name} of class {k + 1}: {ours} here ({example[name][k]:.3f}), {theirs} in the paper"
        for name, column in PUBLISHED.items()
        for k, (ours, theirs) in enumerate(zip(printed[name], column, strict=True))
        if ours != theirs
    ]


def curves(example: pl.DataFrame, measure: str, columns: dict[str, str], first: float | None) -> alt.Chart:
    """Each curve starts at no sales, with the height `first` or else its own first."""
    rows = [
        {"Q": sales, measure: height, "curve": label}
        for label, name in columns.items()
        for sales, height in zip(
            [0, *example["Q"]], [example[name][0] if first is None else first, *example[name]], strict=True
        )
    ]
    return alt.Chart(alt.Data(values=rows)).encode(SALES)


def figure_1(example: pl.DataFrame) -> alt.HConcatChart:
    steps = curves(example, "fare", {"": "fare"}, None).encode(alt.Y("fare:Q", title="Fare ($)"))
    total = curves(example, "TR", {"": "TR differentiated"}, 0).encode(REVENUE)
    left = steps.mark_area(interpolate="step-before", line=True, opacity=0.3)
    return (left | total.mark_line(point=True)).properties(title="Figure 1. Differentiated fares")


def figure_2(example: pl.DataFrame) -> alt.HConcatChart:
    names = {"Fare P(Q)": "fare", "Marginal revenue MR(Q)": "MR undifferentiated"}
    steps = curves(example, "fare", names, None).encode(alt.Y("fare:Q", title="$ a passenger"), LEGEND)
    names = {name.capitalize(): f"TR {name}" for name in ("differentiated", "undifferentiated")}
    total = curves(example, "TR", names, 0).encode(REVENUE, LEGEND)
    both = steps.mark_line(interpolate="step-before") | total.mark_line(point=True)
    return both.resolve_scale(color="independent").properties(
        title="Figure 2. Buy-down bends the revenue curve"
    )


def hull_figures(example: pl.DataFrame, seats: float = 45, bid_price: float = 420) -> list[alt.LayerChart]:
    """The paper only sketches these. Here half the passengers of its example buy down."""
    half, offered = example["demand"].to_numpy() / 2, fa.all_offer_sets(len(FARE))
    is_lowest = offered & (offered[:, ::-1].cumsum(1)[:, ::-1] == 1)
    sales = offered * half + is_lowest * half.cumsum()
    frontier = fa.efficient_frontier(FARE, offered, sales)
    slope, added = (np.asarray(part[: frontier.size]) for part in (frontier.fare, frontier.demand))
    corner_sales, corner_revenue = np.append(0, added.cumsum()), np.append(0, (slope * added).cumsum())

    def layer(sold: object, revenue: object, label: str) -> alt.Chart:
        rows = pl.DataFrame({"Q": sold, "TR": revenue, "curve": label}, strict=False).to_dicts()
        return alt.Chart(alt.Data(values=rows), width=460).encode(SALES, REVENUE, LEGEND)

    base = layer(sales.sum(1), sales @ FARE, "Offer sets").mark_circle(opacity=0.6)
    base += layer(corner_sales, corner_revenue, "Efficient frontier").mark_line(point=True)
    optimum = float(fa.deterministic_optimum(slope, added, seats=seats).revenue)
    capacity = layer([seats, seats], [0.0, optimum], f"Seats left: {seats}")
    gain, ends = (corner_revenue - bid_price * corner_sales).max(), np.array([0.0, 90])
    tangent = layer(ends, gain + bid_price * ends, f"Tangent of slope ${bid_price}")
    return [
        (base + line.mark_line(strokeDash=[5, 4])).properties(title=title)
        for line, title in (
            (capacity, "Figure 3. With certain demand, the optimum mixes two efficient sets"),
            (tangent, "Figure 4. A bid price picks the set at which its line touches the frontier"),
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    folder = parser.parse_args().out
    with jax.enable_x64(True):
        example = worked_example()
        figures = [figure_1(example), figure_2(example), *hull_figures(example)]
    with pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True, tbl_width_chars=140):
        for title, columns in TABLES.items():
            print(title, str(as_printed(example)[columns]).partition("\n")[2], "", sep="\n")
    print("\n".join(differences(example)) or "Every figure equals the published one.")
    folder.mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(figures, 1):
        figure.save(folder / f"figure{number}.svg")
    print(f"Wrote {len(figures)} figures to {folder}")


if __name__ == "__main__":
    main()
