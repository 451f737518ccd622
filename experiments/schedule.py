"""What overlapping windows cost where overnight connections chain all the dates together.

python -m experiments.schedule
"""

from unittest.mock import patch

import numpy as np
import polars as pl

import fareadj_jax as fa
from fareadj_jax.examples.airline import TODAY, airline_tables
from fareadj_jax.network import horizon

DAYS = 28


def main() -> None:
    fa.use_cache()
    tables = airline_tables(DAYS)
    # Far enough ahead that every date has seats to fill.
    tables["schedule"] = tables["schedule"].drop("sold").with_columns(pl.col("departure").dt.offset_by("70d"))
    print("Overnight  Bound    Revenue  Bid price: mean, worst  Classes that differ")
    for share in (0.1, 0.5):
        is_overnight = np.random.default_rng(0).random(len(tables["paths"])) < share
        paths = tables["paths"].with_columns(day_offset=is_overnight.astype(int))
        network = fa.read_network(*(tables | {"paths": paths}).values(), today=TODAY)
        windows = fa.optimize(network)
        with patch.object(horizon, "WINDOW_ROWS", np.inf):
            whole = fa.optimize(network)
        change = (windows.leg_results["bid_price"] - whole.leg_results["bid_price"]).abs().to_numpy()
        change = change / whole.leg_results["bid_price"].mean()
        differs = (windows.availability["seats"] > 0) != (whole.availability["seats"] > 0)
        bound, revenue = (
            getattr(windows, name) / getattr(whole, name) - 1 for name in ("upper_bound", "expected_revenue")
        )
        prices = f"{change.mean():.3%}, {change.max():.2%}"
        print(f"{share:9.0%}  {bound:+.4%}  {revenue:+.4%}  {prices}  {differs.mean():.4%}")


if __name__ == "__main__":
    main()
