"""Closing the classes that would undercut a rival, on top of any method's controls."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.policy.matching import undercuts
from fareadj_jax.workflows.optimize_tables import named


def matched(
    network: Network, tables: dict[str, pl.DataFrame], paths: Flags | None = None
) -> tuple[dict[str, pl.DataFrame], int]:
    """The tables with such classes closed in `availability`, and how many were open. None is all paths."""
    if network.rival_fare is None:
        return tables, 0
    products, availability = network.products, tables["availability"]
    now = np.flatnonzero(products.frame == 0)
    rival_fare, path = network.rival_fare * (1 if paths is None else paths), products.path[now]
    rows = now[undercuts(products.fare[now], rival_fare[path], path, len(network.paths))]
    names = {
        "path": named(network.paths, products.path[rows]),
        "class": named(network.classes, products.fare_class[rows]),
    }
    could_sell = (pl.col("seats") > 0) | (pl.col("reason") == "explore")
    closed = pl.DataFrame(names).join(availability.filter(could_sell), list(names), "semi")
    closed = closed.with_columns(seats=pl.lit(0, pl.Int64), reason=pl.lit("rival"))
    changed = availability.update(closed, list(names))
    return tables | {"availability": changed}, len(closed)


def matching_notices(network: Network, closed: int, settings: MethodOptions) -> list[str]:
    if network.rival_fare is None:
        return []
    adjustment = settings.scale or float(settings.adjust)
    this_run = f"and this run has {adjustment:g}. For that, give --adjustment 0" if adjustment else "as here"
    return [
        f"Matching rival_fares closed {closed:,} class{'es' * (closed != 1)} in availability. The rule goes "
        "beyond the paper, and expected_revenue, bid prices and booking limits do not count it. It was "
        f"measured with an adjustment of 0, {this_run}."
    ]


def unused_rivals(network: Network, command: str) -> list[str]:
    if network.rival_fare is None:
        return []
    return [f"The rival_fares table is not used by {command}. Only optimize uses it, to close classes now."]
