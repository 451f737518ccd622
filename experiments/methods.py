"""Revenue and time of every method on a network of mixed fare structures: `python -m experiments.methods`."""

import argparse
import time

import fareadj_jax as fa
from fareadj_jax.example import example_tables

METHODS = ("dp", "lagrangian", "davn", "emsrb", "lp")
STATIC = METHODS[2:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--legs", type=int, default=126)
    parser.add_argument("--runs", type=int, default=512)
    parser.add_argument("--reoptimized-runs", type=int, default=32)
    options = parser.parse_args()
    fa.use_cache()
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
