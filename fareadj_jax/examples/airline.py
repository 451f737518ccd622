"""The example hub as an airline holds it: a dated schedule with seats sold, filed fares and factors."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.examples.hub import DAYS_PRIOR, arrival_shares, example_tables

TODAY = date(2027, 3, 1)
MOST_DAYS = 730
WEEKDAY_FACTORS = {"Mon": 1.1, "Tue": 0.85, "Wed": 0.9, "Thu": 1.05, "Fri": 1.2, "Sat": 0.8, "Sun": 1.1}
SEASON = 0.12  # how far demand rises in July, and falls in January
# Each ends with a frame.
ADVANCE_PURCHASE = {"X": 22, "T": 15, "L": 8}
FINAL_LOAD = 0.85


def airline_tables(days: int, legs: int = 126, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Input tables by name. Every leg of the hub flies on each of `days` dates from `TODAY`."""
    if not 1 <= days <= MOST_DAYS:
        raise InputError(InputProblem(f"days is {days}", f"Choose from 1 to {MOST_DAYS}"))
    hub = example_tables(legs, seed)
    dates = pl.date_range(TODAY, TODAY + timedelta(days - 1), eager=True).alias("departure")
    factors = [
        pl.DataFrame({"weekday": list(WEEKDAY_FACTORS), "factor": list(WEEKDAY_FACTORS.values())}),
        pl.DataFrame({"departure": dates, "factor": season(dates)}),
    ]
    routes = hub["paths"].group_by("path", maintain_order=True).agg("leg")
    paths = routes.select(
        "path",
        market=pl.col("path").str.replace("-.*-", "-"),
        **{f"Leg {k + 1}": pl.col("leg").list.get(k, null_on_oob=True) for k in range(2)},
    )
    filed = hub["products"].unique(["path", "class"], keep="first", maintain_order=True)
    fares = filed.join(paths, "path", maintain_order="left").select(
        "market",
        "class",
        "fare",
        advance_purchase=pl.col("class").replace_strict(ADVANCE_PURCHASE, default=0),
    )
    lowest = filed.group_by("path").agg(base_fare=pl.col("fare").min())
    return {
        "schedule": _schedule(hub["legs"], dates, np.random.default_rng([seed, 1])),
        "paths": paths,
        "fares": fares,
        "products": hub["products"].drop("fare"),
        "sellup": hub["sellup"].join(lowest, "path", maintain_order="left"),
        "logit": hub["logit"],
        "factors": pl.concat(factors, how="diagonal").select("weekday", "departure", "factor"),
    }


def season(dates: pl.Series) -> np.ndarray:
    turn = 2 * np.pi * (dates.dt.ordinal_day().to_numpy() - 200) / 365
    return np.asarray(np.round(1 + SEASON * np.cos(turn), 3))


def _schedule(legs: pl.DataFrame, dates: pl.Series, random: np.random.Generator) -> pl.DataFrame:
    """Seats have sold about as fast as requests have come."""
    rows = dates.to_frame().with_row_index("days_prior").join(legs, how="cross", maintain_order="left_right")
    passed = np.cumsum(np.append(0, arrival_shares()))
    share = np.interp(-rows["days_prior"].to_numpy().astype(float), -np.append(DAYS_PRIOR, -1), passed)
    sold = random.binomial(rows["capacity"].to_numpy(), FINAL_LOAD * share)
    return rows.select("leg", "departure", "capacity", sold=sold)
