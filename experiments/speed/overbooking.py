"""The same legs with and without cancellations, no-shows and a denied cost."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.speed import legs
from experiments.speed.legs import FRAMES, TOP_FARE
from experiments.speed.timing import show, time_calls, verdict

LEGS = 2048
NO_SHOW, CANCEL_RATE, DENIED_COST = 0.08, 0.01, 1.5 * TOP_FARE


def network_of(overbooks: bool) -> Any:
    import polars as pl

    import fareadj_jax as fa

    tables = legs.tables(*legs.products(LEGS))
    if overbooks:
        tables[0] = tables[0].with_columns(no_show=NO_SHOW, denied_cost=DENIED_COST)
        tables.append(tables[2].select(pl.col("days_prior").unique(), cancel_rate=CANCEL_RATE))
    return fa.read_network(*tables)


def solving(device: str | None, overbooks: bool) -> Callable[[], np.ndarray]:
    """From fares and demand to every bid price: the transformation, the LP and the dynamic programs."""
    from fareadj_jax.network.shows import in_shows
    from fareadj_jax.optimizers.methods import MethodOptions, solve
    from fareadj_jax.runtime.devices import Hardware

    network, options = network_of(overbooks), MethodOptions(hardware=Hardware(device))
    return lambda: solve(in_shows(network).sliced if overbooks else network, options).bid_price


def optimizing(device: str | None, overbooks: bool) -> Callable[[], float | None]:
    import fareadj_jax as fa

    network = network_of(overbooks)
    return lambda: fa.optimize(network, device=device).expected_revenue


def run(folder: Path, device: str | None) -> None:
    cancelled = 1 - (1 - CANCEL_RATE) ** FRAMES
    print(f"Overbooking on {LEGS:,} legs: up to {cancelled:.0%} cancel, and {NO_SHOW:.0%} do not show")
    for what, call in (("the solve", solving), ("optimize, with its tables", optimizing)):
        plain = show(f"{what}, without", time_calls(call, device, False, repeats=3))
        overbooked = show(f"{what}, with", time_calls(call, device, True, repeats=3))
        verdict("time relative to the same legs without", overbooked.warm / plain.warm, most=2)
