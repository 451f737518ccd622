"""What overbooking earns on the example airline: `python -m experiments.overbooking [--runs N]`.

Every policy is dp on the same forecast, and meets the same passengers and cancellations. They differ only in
how many bookings a leg may hold.
"""

import argparse
from dataclasses import replace

import numpy as np
import polars as pl

import fareadj_jax as fa
from fareadj_jax.examples.hub import DAYS_PRIOR, example_tables
from fareadj_jax.frontier.transform import transform
from fareadj_jax.network.shows import in_shows
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.simulation.known_demand.policies import Optimization
from fareadj_jax.simulation.known_demand.runs import run_all

CANCEL_RATE, NO_SHOWS = 0.015, (0.04, 0.12)
COMPENSATION = 250  # beyond the dearest fare over a leg


def airline(legs: int) -> dict[str, pl.DataFrame]:
    tables = example_tables(legs)
    dearest = tables["paths"].join(tables["products"].group_by("path").agg(pl.max("fare")), "path")
    cost = dearest.group_by("leg").agg(denied_cost=pl.max("fare") + COMPENSATION)
    no_show = np.random.default_rng(0).uniform(*NO_SHOWS, legs).round(3)
    tables["legs"] = tables["legs"].with_columns(no_show=no_show).join(cost, "leg")
    return tables | {"cancellations": pl.DataFrame({"days_prior": DAYS_PRIOR, "cancel_rate": CANCEL_RATE})}


def policy(tables: dict[str, pl.DataFrame], legs: pl.DataFrame, method: str = "dp") -> Optimization:
    network = in_shows(fa.read_network(*(tables | {"legs": legs}).values()), always_slice=True).sliced
    return Optimization(network, transform(network), MethodOptions(method))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=256)
    parser.add_argument("--legs", type=int, default=126)
    options = parser.parse_args()
    tables = airline(options.legs)
    legs, capped = tables["legs"], tables["legs"].drop("denied_cost")
    by_rule = capped.with_columns((pl.col("capacity") / (1 - pl.col("no_show"))).floor())
    best = policy(tables, legs)
    policies = {
        "no overbooking": policy(tables, capped),
        "capacity / (1 - no-show rate)": policy(tables, by_rule),
        "davn with its authorised capacity": replace(best, settings=MethodOptions("davn")),
        "dp with the denied cost": best,
    }
    results = run_all(list(policies.values()), best.transformed.classes.price_demand, options.runs, 0, 0)
    none, rule = (outcome.revenue for outcome, _ in results[:2])

    def gain(revenue: np.ndarray, base: np.ndarray) -> str:
        change = 100 * (revenue - base) / base.mean()
        return f"{change.mean():+.2f}% ± {1.96 * change.std(ddof=1) / np.sqrt(len(change)):.2f}"

    print("| Policy | Net revenue | Over no overbooking | Over the rule | Load factor | Denied in 10,000 |")
    for name, (outcome, _) in zip(policies, results, strict=True):
        boarded = outcome.boarded.sum()
        print(
            f"| {name} | {outcome.revenue.mean():,.0f} | {gain(outcome.revenue, none)} | "
            f"{gain(outcome.revenue, rule)} | {100 * boarded / options.runs / legs['capacity'].sum():.1f}% | "
            f"{1e4 * outcome.denied.sum() / boarded:.1f} |"
        )
    print(f"Upper bound {results[-1][1].upper_bound:,.0f}")


if __name__ == "__main__":
    main()
