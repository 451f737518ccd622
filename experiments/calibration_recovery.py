"""How well `calibrate` recovers a known beta: `python -m experiments.calibration_recovery`."""

from typing import NamedTuple

import numpy as np

import fareadj_jax as fa
from experiments.known_history import known_history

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


def main():
    fa.use_cache()
    print("| History | Bias | Median error | Coverage |\n|---|---|---|---|")
    for seed, (name, settings) in enumerate(SCENARIOS.items(), 100):
        truth = known_history(PATHS, seed=seed, **settings)
        sellup = fa.calibrate(truth.history).sellup
        found = recovery(sellup["beta"], sellup["beta_se"], truth.beta)
        print(f"| {name} | {found.bias:+.1%} | {found.median_error:.1%} | {found.coverage:.1%} |", flush=True)


if __name__ == "__main__":
    main()
