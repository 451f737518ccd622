"""Why adjustment gains less on our network D in places: `python -m experiments.network_d_causes`.

Each trial changes one thing, on the small network of the quick mode, with undifferentiated fares.
"""

import polars as pl

import fareadj_jax as fa
from experiments.network_d import Setting

RUN = {"run": {"departures": 300, "burn": 100}}


def adjustment_gain(name: str, scale: float, preference: float) -> None:
    """`preference` is what another carrier or another time costs, as a share of the reference fare."""
    costs = dict.fromkeys(("other_carrier", "other_time"), (0, preference))
    changes = {
        "systems": {"davn-mr": {"adjustment": scale}},
        "segments": {"business": costs, "leisure": costs},
    }
    configs = Setting("competition", "undifferentiated").configs(quick=True)
    result = fa.simulate(*configs, RUN, changes, scenarios=["hybrid", "davn-mr"])
    row = result.differences.row(0, named=True)
    print(f"  {name:<44} {row['revenue_percent']:+.1f}% (se {row['revenue_percent_se']:.1f})", flush=True)


def fitted_sellup(market: str, banks: int) -> None:
    configs = Setting(market, "undifferentiated").configs(quick=True)
    past = fa.simulate(
        *configs, RUN, {"hubs": {"banks": banks}}, scenarios=["standard"], history=True
    ).history
    sellup = fa.calibrate(past.filter(pl.col("path").cast(pl.String).str.starts_with("AL1 "))).sellup
    frat5 = sellup.group_by("days_prior", maintain_order=True).agg(pl.col("frat5").median())["frat5"]
    print(
        f"  {market}, {banks} a day: {frat5[0]:.2f} in the first frame, {frat5[-1]:.2f} in the last",
        flush=True,
    )


def main() -> None:
    fa.use_cache()
    print("DAVN-MR against hybrid, in competition")
    adjustment_gain("as it is", 1, 0.1)
    adjustment_gain("the adjustment scaled by 0.25", 0.25, 0.1)
    adjustment_gain("preferences 5 times as strong", 1, 0.5)
    adjustment_gain("preferences 20 times as strong", 1, 2.0)
    print("The median FRAT5 that calibrate finds, by the flights on each route")
    for market, banks in (("monopoly", 1), ("monopoly", 3), ("competition", 3)):
        fitted_sellup(market, banks)


if __name__ == "__main__":
    main()
