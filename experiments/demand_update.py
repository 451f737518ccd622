"""What updating the forecast from bookings on hand earns: `python -m experiments.demand_update`.

Both policies solve again equally often, and meet the same passengers.
"""

import numpy as np
import polars as pl

import fareadj_jax as fa

FARES = np.array([500.0, 380.0, 280.0, 200.0, 140.0, 100.0])
DAYS_PRIOR = np.array([63, 35, 21, 14, 7, 3])
CV, SOLVES, RUNS = 0.3, 8, 4096


def busy_leg(load, *, buy_down, seats=100):
    """Demand is `load` times the seats, and those who pay more come later."""
    lateness = np.linspace(0, 1, len(DAYS_PRIOR))[:, None]
    share = np.exp(-(0.009 - 0.008 * lateness) * FARES)
    share /= share.sum(1, keepdims=True) * len(DAYS_PRIOR)
    frame, rank = np.indices(share.shape).reshape(2, -1)
    columns = {"class": [f"C{k}" for k in rank], "fare": FARES[rank], "days_prior": DAYS_PRIOR[frame]}
    demand = {"price_demand" if buy_down else "product_demand": load * seats * share.ravel()}
    return fa.read_network(pl.DataFrame({"leg": "A", "capacity": seats} | columns | demand))


def gain(network, *, runs=RUNS, solves=SOLVES, method="dp", cv=CV):
    """Of the update over ignoring bookings on hand, and its standard error, in percent."""
    result = fa.evaluate(
        network, method=method, runs=runs, reoptimize=solves, demand_cv=cv, compare_update=True
    )
    ignoring = result.methods.row(1, named=True)
    return -100 * ignoring["difference"] / ignoring["revenue"], 100 * ignoring["difference_se"] / ignoring[
        "revenue"
    ]


def main():
    print("| Passengers | Demand over seats | dp | emsrb |")
    for buy_down, loads in ((False, (1.0, 1.3, 1.6, 2.0)), (True, (1.3, 2.0, 3.0))):
        for load in loads:
            network = busy_leg(load, buy_down=buy_down)
            gains = ("{:.2f} ± {:.2f}".format(*gain(network, method=method)) for method in ("dp", "emsrb"))
            print(f"| {'Buy down' if buy_down else 'Keep to a class'} | {load} | {' | '.join(gains)} |")


if __name__ == "__main__":
    main()
