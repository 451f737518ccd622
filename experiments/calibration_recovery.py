"""How well `calibrate` recovers a known beta: `python -m experiments.calibration_recovery`."""

from typing import NamedTuple

import numpy as np
import polars as pl

import fareadj_jax as fa
from experiments.known_history import known_history, known_markets

PATHS = 500
SCENARIOS = {
    "Constant beta": {},
    "Beta falls by 63% over the horizon": {"trend": 1.0},
    "Closures at random only": {"reactive": False},
    "No product demand": {"product": 0.0},
    "Three times the product demand": {"product": 3.0},
    "Changing fares, closures within frames": {"fare_noise": 0.1, "slices": 2},
    "30% of the demand": {"volume": 0.3},
    "The same, none of it product demand in the cheapest class": {
        "volume": 0.3,
        "product": np.array([1, 1, 1, 1, 1, 0]),
    },
    "10% of the demand, 26 departures": {"volume": 0.1, "departures": 26},
    "Booking limits that close a class at a sale": {"limits": True},
    "Fares and demand rise in summer and on Fridays": {"peak_fares": 0.7, "dated": True},
    "The same, with departures that are numbered and not dated": {"peak_fares": 0.7},
    "Fares stay, and more classes are closed on those dates": {"peak_closures": 4.0, "dated": True},
    "Fares rise and more classes are closed": {"peak_fares": 0.7, "peak_closures": 4.0, "dated": True},
}
MARKETS = 150
MARKET_SCENARIOS = {
    "Three flights a market": {},
    "The same, with closures within frames and one flight dearer": {"slices": 2, "dearer": 0.2},
}


class Recovery(NamedTuple):
    """Over every path and frame."""

    bias: float
    median_error: float
    coverage: float  # of 95% intervals


def recovery(estimate, standard_error, truth):
    estimate, truth = np.ravel(estimate), np.ravel(truth)
    error = estimate / truth - 1
    covered = abs(estimate - truth) < 1.96 * np.ravel(standard_error)
    return Recovery(error.mean(), np.median(abs(error)), covered.mean())


def show(name, estimate, standard_error, truth):
    found = recovery(estimate, standard_error, truth)
    print(f"| {name} | {found.bias:+.1%} | {found.median_error:.1%} | {found.coverage:.1%} |", flush=True)


def show_beta(name, history, beta):
    sellup = fa.calibrate(history).sellup
    show(name, sellup["fitted_beta"], sellup["beta_se"], beta)


def main():
    fa.use_cache()
    print("| History | Bias | Median error | Coverage |\n|---|---|---|---|")
    for seed, (name, settings) in enumerate(SCENARIOS.items(), 100):
        truth = known_history(PATHS, seed=seed, **settings)
        show_beta(name, truth.history, truth.beta)
    for seed, (name, settings) in enumerate(MARKET_SCENARIOS.items(), 200):
        markets = known_markets(MARKETS, seed=seed, **settings)
        show_beta(name, markets.history, markets.beta)
        if not settings:
            show_beta("The same, with no market column", markets.history.drop("market"), markets.beta)
    markets = known_markets(MARKETS, seed=300, bend=0.3, product=np.array([1, 1, 1, 1, 1, 0]))
    errors = fa.calibrate(markets.history, sellup="free").standard_errors.filter(pl.col("class") != "V")
    shares = (errors["share_willing"], errors["share_willing_se"], markets.willing[..., :-1])
    show("A free curve's shares, where beta falls by 70% up the ladder", *shares)


if __name__ == "__main__":
    main()
