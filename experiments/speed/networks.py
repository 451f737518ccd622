"""How the time grows with products, with legs, and with one outsize leg."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.speed import legs
from experiments.speed.legs import FRAMES, SEATS, TOP_FARE
from experiments.speed.timing import agree, show, time_calls, time_command, verdict

HUB_LEGS, CHECKED = 1024, 16
Call = Callable[[], np.ndarray]


def decomposition(device: str | None, products: int) -> Call:
    """From transformed products and displacement costs to bid prices."""
    import fareadj_jax as fa
    from fareadj_jax.frontier.transform import transform
    from fareadj_jax.optimizers.dp.engine import solve_legs
    from fareadj_jax.optimizers.dp.leg_demand import gather_leg_demand
    from fareadj_jax.optimizers.leg_products import leg_uses
    from fareadj_jax.optimizers.valuation import displaced
    from fareadj_jax.runtime.devices import Hardware

    network = fa.read_network(*legs.tables(*legs.products(HUB_LEGS, products), paths=products // 10))
    increments = transform(network).increments

    def call() -> np.ndarray:
        leg_demand = gather_leg_demand(
            increments, leg_uses(network, displaced(network, np.zeros(HUB_LEGS))), FRAMES
        )
        return solve_legs(
            leg_demand, network.seats_left, None, Hardware(device), all_frames=False
        ).price.reshape(-1, SEATS)

    return call


def run_hub(folder: Path, device: str | None) -> None:
    print(f"DP decomposition on {HUB_LEGS:,} legs")
    timings = []
    for products in (10, 500):
        timings.append(
            show(f"{products} products in each frame", time_calls(decomposition, device, products))
        )
        exact = legs.converged(*(part[:CHECKED].copy() for part in legs.products(HUB_LEGS, products)))
        agree(
            "its error, as a share of the top fare",
            abs(timings[-1].answer[:CHECKED] - exact).max() / TOP_FARE,
            2e-4,
        )
    verdict("time with 500 relative to 10", timings[1].warm / timings[0].warm, most=4)


def fleet(device: str | None, with_ferry: bool) -> Call:
    import fareadj_jax as fa

    ferry = legs.tables(*legs.products(1, 26, 6500), seats=5000, prefix="Z") if with_ferry else []
    network = fa.read_network(*legs.tables(*legs.products(10_000)), *ferry)
    return lambda: fa.optimize(network, device=device).leg_results["bid_price"].to_numpy()[:10_000]


def run_ferry(folder: Path, device: str | None) -> None:
    print("optimize() on 10,000 ordinary legs")
    without = show("alone", time_calls(fleet, device, False))
    mixed = show("with one of 5,000 seats and 26 classes", time_calls(fleet, device, True))
    agree("largest change in the others' bid prices", abs(mixed.answer - without.answer).max(), 1e-3)
    verdict("time with it relative to without", mixed.warm / without.warm, most=1.5)


def run_scale(folder: Path, device: str | None) -> None:
    print("fareadj example, then fareadj optimize with its default CSV output")
    timings, cache = [], folder / "cache"
    for count in (500, 5000):
        source, options = folder / f"example{count}", ("--device", device) if device else ()
        timings.append(
            show(
                f"example --legs {count}",
                time_command("example", source, "--legs", count, cache=cache, repeats=0),
            )
        )
        timings.append(
            show("optimize", time_command("optimize", source, "--out", folder / "out", *options, cache=cache))
        )
    verdict("peak memory in GB", max(timing.peak for timing in timings), most=4)
    verdict("time to optimize 5,000 legs relative to 500", timings[3].warm / timings[1].warm, most=12)
