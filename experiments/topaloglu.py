"""Bounds and revenues on Topaloglu's (2009) hub networks: `python -m experiments.topaloglu [FOLDER]`.

The folder holds the instances and `published.csv`. The default is `topaloglu` in FAREADJ_DATA.
"""

import argparse
import os
import time
from pathlib import Path

import polars as pl

import fareadj_jax as fa


def measure(file: Path, runs: int) -> dict[str, float]:
    network = fa.read_network(file)
    result = fa.evaluate(network, method="lagrangian", runs=runs)
    began = time.perf_counter()  # the evaluation has compiled nearly all of it
    bound = fa.optimize(network, method="lagrangian").upper_bound
    seconds = time.perf_counter() - began
    lp = fa.optimize(network, method="lp").upper_bound
    return {"lp": lp, "bound": bound, "seconds": seconds, "revenue": result.revenue, "se": result.revenue_se}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(os.getenv("FAREADJ_DATA", ""), "topaloglu")
    )
    parser.add_argument("--runs", type=int, default=10_000)
    options = parser.parse_args()
    if not (options.folder / "published.csv").exists():
        parser.error(f"{options.folder} holds no published.csv: name the folder of the instances")
    fa.use_cache()
    print("| Instance | LP | Published | Lagrangian | Published | Seconds | Revenue | Published | Of bound |")
    print("|---|" + "--:|" * 8)
    rows = []
    for theirs in pl.read_csv(options.folder / "published.csv").iter_rows(named=True):
        rows.append(theirs | measure(options.folder / f"{theirs['instance']}.txt", options.runs))
        line = (
            "| {instance} | {lp:,.1f} | {lp_bound:,} | {bound:,.0f} | {lagrangian_bound:,} | {seconds:.1f} "
            "| {revenue:,.0f} ± {se:.0f} | {lagrangian_revenue:,} | {share:.2%} |"
        )
        print(line.format(**rows[-1], share=rows[-1]["revenue"] / rows[-1]["bound"]), flush=True)
    table = pl.DataFrame(rows)
    apart, below = (
        (table["lp"] - table["lp_bound"]).abs().max(),
        1 - table["bound"] / table["lagrangian_bound"],
    )
    share = (table["revenue"] / table["bound"]).mean()
    print(f"\nLP bounds differ from the published ones by at most {apart:.2f}.")
    print(f"Lagrangian bounds are {below.min():.2%} to {below.max():.2%} below the published ones.")
    print(f"Revenue over {options.runs:,} runs averages {share:.2%} of our bound.")
    if apart > 1 or below.min() <= 0 or share < 0.983:
        raise SystemExit("A target is missed: LP within 1, every bound lower, and revenue of 98.3%.")


if __name__ == "__main__":
    main()
