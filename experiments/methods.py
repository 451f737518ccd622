"""Revenue and time of every method on a mixed hub, and on small networks: `python -m experiments.methods`."""

import argparse
import time

import numpy as np

import fareadj_jax as fa
from experiments.families import FAMILIES, loss_of_dp, small_network
from fareadj_jax.examples.hub import example_tables

METHODS = ("dp", "lagrangian", "probp", "davn", "emsrb", "lp")
STATIC = METHODS[3:]
FIRST_SEED = 1000  # dp's constants were chosen on the networks of lower seeds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--legs", type=int, default=126)
    parser.add_argument("--runs", type=int, default=512)
    parser.add_argument("--reoptimized-runs", type=int, default=32)
    parser.add_argument("--small-networks", type=int, default=40, help="in each family")
    options = parser.parse_args()
    fa.use_cache()
    hub(options)
    families(options.small_networks)


def families(count: int) -> None:
    print(f"\nWhat dp loses to the exact optimum, as the mean and the worst of {count} networks:\n")
    print("| Family | 4 classes | 3 classes | 2 classes | 1 class |\n|---|" + "--:|" * 4)
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    for family in FAMILIES if count else ():
        losses = [
            [max(loss_of_dp(small_network(family, seed, classes)), 0) for seed in seeds]
            for classes in (4, 3, 2, 1)
        ]
        print(f"| {family} |", *(f"{np.mean(each):.2f}%, {max(each):.1f}% |" for each in losses))


def hub(options: argparse.Namespace) -> None:
    network = fa.read_network(*example_tables(options.legs).values())
    once = fa.evaluate(network, method=METHODS, adjust=(True, False), runs=options.runs)
    lp = fa.optimize(network, method="lp").upper_bound
    print(f"Upper bounds: LP {lp:,.0f}, Lagrangian {once.upper_bound:,.0f}\n")
    print(
        "| Method | Seconds | Revenue | Against dp | Gap to bound | Load factor | Against dp, not adjusted |"
    )
    print("|---|" + "--:|" * 6)
    for method in METHODS:
        fa.optimize(network, method=method)
        began = time.perf_counter()
        fa.optimize(network, method=method)
        seconds = time.perf_counter() - began
        row, face = once.methods.filter(method=method).iter_rows(named=True)
        print(
            f"| {method} | {seconds:.2f} | {row['revenue']:,.0f} | {against(row, once.revenue)} "
            f"| {row['gap']:.2f}% | {row['load_factor']:.1f}% | {against(face, once.revenue)} |"
        )
    often = fa.evaluate(network, method=("dp", *STATIC), runs=options.reoptimized_runs, reoptimize=7)
    print(f"\nSolved 8 times a run, dp earns {often.revenue:,.0f} ± {often.revenue_se:,.0f}. Against that:")
    for row in often.methods[1:].iter_rows(named=True):
        print(f"  {row['method']} {against(row, often.revenue)}")


def against(row: dict[str, float], revenue: float) -> str:
    return f"{row['difference'] / revenue:+.2%} ± {row['difference_se'] / revenue:.2%}"


if __name__ == "__main__":
    main()
