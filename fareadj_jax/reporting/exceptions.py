"""The flights that will spill, will leave empty, or are booking far from their forecast."""

import polars as pl

from fareadj_jax.network.timetable import with_labels
from fareadj_jax.reporting.marks import COUNT, MONEY
from fareadj_jax.reporting.page import Section

EACH_KIND, EMPTY_BELOW = 6, 60  # rows, and the load in percent
# Bookings are off pace this many standard deviations from a Poisson forecast whose mean has this error.
FAR, FORECAST_CV = 3, 0.15
SEATS, DEMAND, SO_FAR = pl.col("seats_left"), pl.col("demand_to_come"), pl.col("demand_so_far")


def exceptions(legs: pl.DataFrame) -> pl.DataFrame:
    """Rows of `leg_results` with a `kind` and a `finding`. Within a kind, the largest comes first."""

    def kind(name: str, applies: pl.Expr, size: pl.Expr, words: str, *figures: pl.Expr) -> pl.DataFrame:
        finding = pl.format(words, *(figure.round().cast(pl.Int64) for figure in figures))
        rows = legs.filter(applies).sort(size, descending=True, maintain_order=True)
        return rows.with_columns(kind=pl.lit(name), finding=finding)

    excess, empty = DEMAND - SEATS, pl.col("capacity") * (1 - pl.col("expected_load") / 100)
    spills = (SEATS > 0) & (excess > DEMAND.sqrt()) & (pl.col("bid_price") > 0)
    found = [
        kind("Will spill", spills, excess * pl.col("bid_price"), "{} more passengers than seats", excess),
        kind(
            "Will leave empty",
            (SEATS > 0) & (pl.col("expected_load") < EMPTY_BELOW),
            empty,
            "{} seats stay empty",
            empty,
        ),
    ]
    if "demand_so_far" in legs.columns:
        sold, words = pl.col("capacity") - SEATS, "{} sold, against a forecast of {}"
        pace = (sold - SO_FAR) / (1 + SO_FAR + (FORECAST_CV * SO_FAR) ** 2).sqrt()
        # A flight whose demand exceeds its seats sells less because classes were closed.
        has_room = pl.col("capacity") > SO_FAR + DEMAND
        found.append(kind("Booking ahead", (SO_FAR > 0) & (pace > FAR), pace, words, sold, SO_FAR))
        found.append(kind("Booking behind", has_room & (pace < -FAR), -pace, words, sold, SO_FAR))
    return pl.concat(found)


def listed(found: pl.DataFrame) -> pl.DataFrame:
    return found.filter(pl.int_range(pl.len()).over("kind") < EACH_KIND)


def section(legs: pl.DataFrame, found: pl.DataFrame) -> Section:
    counts = [
        f"{name.lower()}, {count:,}"
        for name, count in found.group_by("kind", maintain_order=True).len().rows()
    ]
    counts += [f"sold out, {count:,}" for count in [(legs["seats_left"] <= 0).sum()] if count]
    text = f"The flights of each kind are: {'; '.join(counts)}. " if counts else "No flight stands out. "
    text += (
        f"The table has the first {EACH_KIND} of each. A flight spills when its demand is clearly more "
        f"than its seats, and leaves empty below a load of {EMPTY_BELOW}%."
    ) * bool(len(found))
    if "demand_so_far" in legs.columns and not (legs["demand_so_far"] > 0).any():
        text += " Bookings are not compared with the forecast, as it has no net demand for past days."
    columns = {
        "leg": ("Flight", "{}"),
        "kind": ("Exception", "{}"),
        "finding": ("Finding", "{}"),
        "seats_left": ("Seats left", COUNT),
        "demand_to_come": ("Demand to come", COUNT),
        "expected_load": ("Expected load", "{:.0f}%"),
        "bid_price": ("Bid price", MONEY),
    }
    return Section("Where to look", text.strip(), {}, with_labels(listed(found)), columns, name="exceptions")
