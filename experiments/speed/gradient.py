"""The gradient of a network's revenue by every path's beta, demand and fares, against one solve."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from experiments.speed.timing import agree, in_process, show, time_calls, verdict

LEGS, STEP = 500, 0.002


def _network(demand_scale: float = 1.0) -> Any:
    import fareadj_jax as fa
    from fareadj_jax.examples.hub import example_tables

    demands = pl.col("^(demand|product_demand|price_demand|arrivals)$")
    return fa.read_network(
        *(table.with_columns(demands * demand_scale) for table in example_tables(LEGS).values())
    )


def solve(device: str | None, demand_scale: float = 1.0) -> Callable[[], float]:
    from fareadj_jax.optimizers import methods
    from fareadj_jax.runtime.devices import Hardware

    network, settings = _network(demand_scale), methods.MethodOptions(hardware=Hardware(device))
    return lambda: methods.solve(network, settings).expected_revenue


def gradient(device: str | None) -> Callable[[], np.ndarray]:
    """From the same start as `solve`: the transformation and the LP count here too."""
    from fareadj_jax.derivatives.chain import Chain
    from fareadj_jax.derivatives.tangents import Directions
    from fareadj_jax.frontier.transform import transform
    from fareadj_jax.optimizers.lp.simplex import solve_lp
    from fareadj_jax.optimizers.methods import MethodOptions
    from fareadj_jax.runtime.devices import Hardware

    network = _network()

    def call() -> np.ndarray:
        ways = Directions(network, transform(network))
        lp = solve_lp(network, ways.increments)
        chain = Chain(network, ways.increments, lp, MethodOptions(hardware=Hardware(device)))
        tangents = (ways.per_beta, ways.per_demand, ways.per_fare)
        return np.array([chain.respond(tangent(), with_bids=False).revenue for tangent in tangents])

    return call


def _central_difference(device: str | None) -> float:
    return (solve(device, 1 + STEP)() - solve(device, 1 - STEP)()) / (2 * STEP)


def run(folder: Path, device: str | None) -> None:
    print(f"The gradient of revenue on the example network of {LEGS} legs")
    once = show("one solve", time_calls(solve, device, repeats=3))
    slopes = show("the gradient by three inputs of every path", time_calls(gradient, device, repeats=3))
    gap = abs(slopes.answer[1].sum() / in_process(_central_difference, device) - 1)
    agree("relative difference from a central difference of the solve, by demand", gap, 0.01)
    verdict("time relative to one solve", slopes.warm / once.warm, most=6)
