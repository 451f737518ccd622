"""A seeded booking history, drawn from the example network's own demand."""

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.demand.willingness import share_willing_by_frat5
from fareadj_jax.examples.hub import CLASSES, DAYS_PRIOR

DEPARTURES = 26
MOST_LEGS = 500  # about 25 million rows
FACTOR_SHAPE = 10  # a departure's demand varies by about 30%


def check_history_size(legs: int) -> None:
    if legs > MOST_LEGS:
        fault = f"a history of {legs:,} legs would be too large"
        raise InputError(InputProblem(fault, f"Choose at most {MOST_LEGS} legs, or leave the history out"))


def example_history(tables: dict[str, pl.DataFrame], seed: int) -> pl.DataFrame:
    """Weekly departures on which cheap classes close as time passes, and sooner when bookings run high."""
    random = np.random.default_rng([seed, 1])
    products = tables["products"]
    paths = products["path"].unique(maintain_order=True)
    sales = mean_sales(tables, len(paths))
    factor = random.gamma(FACTOR_SHAPE, 1 / FACTOR_SHAPE, (len(paths), DEPARTURES, 1))
    shape = (len(paths), DEPARTURES, len(DAYS_PRIOR), len(CLASSES))
    bookings, is_open = np.zeros(shape, np.int16), np.zeros(shape, bool)
    sold, usual = np.zeros(shape[:2]), np.zeros((len(paths), 1))
    for frame in range(len(DAYS_PRIOR)):
        closed = random.normal(1 + frame / 5, 2, shape[:2]) + 5 * (sold - usual) / (usual + 5)
        lowest = len(CLASSES) - 1 - np.clip(np.round(closed), 0, len(CLASSES) - 1).astype(int)
        bookings[:, :, frame] = random.poisson(factor * sales[np.arange(len(paths))[:, None], frame, lowest])
        is_open[:, :, frame] = np.arange(len(CLASSES)) <= lowest[..., None]
        sold += bookings[:, :, frame].sum(2)
        usual = sold.mean(1, keepdims=True)
    product = np.arange(len(products), dtype=np.int32).reshape(len(paths), 1, -1).repeat(DEPARTURES, 1)
    dates = pl.Series(np.datetime64("2025-01-06") + 7 * np.arange(DEPARTURES))
    return products.select("path", "days_prior", "class", "fare")[product.ravel()].select(
        "path",
        dates.gather(np.tile(np.arange(DEPARTURES).repeat(product.shape[2]), len(paths))).alias("departure"),
        *("days_prior", "class", "fare"),
        open=pl.Series(["no", "yes"]).gather(is_open.ravel().astype(np.uint8)),
        bookings=bookings.ravel(),
    )


def mean_sales(tables: dict[str, pl.DataFrame], paths: int) -> np.ndarray:
    """Mean bookings [paths, frames, lowest open class, classes]. A history has one ladder for each path."""
    rows = (
        tables["products"]
        .join(tables["sellup"], ["path", "days_prior"], "left", maintain_order="left")
        .join(tables["logit"], ["path", "days_prior", "class"], "left", maintain_order="left")
        .with_columns(pl.col("frat5").fill_null(2))
        .fill_null(0)
    )
    fare, product, price, demand, frat5, arrivals, weight = (
        rows[name].to_numpy().reshape(paths, len(DAYS_PRIOR), 1, len(CLASSES))
        for name in ("fare", "product_demand", "price_demand", "demand", "frat5", "arrivals", "weight")
    )
    offered = np.tri(len(CLASSES))
    willing = price.cumsum(3) + demand * share_willing_by_frat5(frat5, fare / fare[..., -1:])
    chosen = arrivals * weight / (1 + (weight * offered).sum(3, keepdims=True))
    return np.asarray((product + chosen) * offered + willing * np.eye(len(CLASSES)))
