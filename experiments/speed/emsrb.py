"""EMSRb-MR against the two Python packages that offer EMSRb."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.speed.timing import agree, show, time_calls, verdict

LEGS, LOOPED, SEATS = 100_000, 2_000, 200
Call = Callable[[], np.ndarray]


def ladders(count: int) -> tuple[np.ndarray, ...]:
    """Exponential sell-up, whose frontier is concave: RevPy does not take the hull of any other."""
    random = np.random.default_rng(0)
    fare = np.linspace(1000, 100, 10) * random.uniform(0.6, 1.4, (LEGS, 1))
    buyers = random.uniform(150, 300, (LEGS, 1)) * np.exp(-random.uniform(0.003, 0.005, (LEGS, 1)) * fare)
    demand = np.diff(buyers, prepend=0)
    return fare[:count], demand[:count], np.sqrt(demand[:count])


def in_fareadj(device: str | None) -> Call:
    import jax

    import fareadj_jax as fa

    @jax.jit
    def protect(fare: jax.Array, demand: jax.Array, sd: jax.Array) -> tuple[jax.Array, jax.Array]:
        adjusted = fa.adjust_fares(fare, price_demand=demand, sd=sd)
        limits = fa.emsrb(adjusted.fare, adjusted.demand, adjusted.sd, seats=SEATS)
        return limits.protection, limits.booking_limit

    inputs = ladders(LEGS)
    return lambda: jax.device_get(protect(*jax.device_put(inputs, jax.devices(device)[0])))[0]


def in_revpy() -> Call:
    from revpy.revpy import protection_levels

    inputs = list(zip(*ladders(LOOPED), strict=True))
    return lambda: np.array([protection_levels(*leg, method="EMSRb_MR") for leg in inputs])[:, 1:]


def in_revmng() -> Call:
    """It has no fare adjustment, so it is handed the adjusted fares for free."""
    import revmng

    fare, demand, sd = ladders(LOOPED)
    adjusted = np.diff(fare * demand.cumsum(1), prepend=0) / demand
    inputs = [
        [tuple(row) for row in leg if row[0] > 0] for leg in np.stack([adjusted, demand, sd], -1).tolist()
    ]

    def call() -> np.ndarray:
        levels = [list(revmng.emsr_b(leg, 10 * SEATS).protection_levels) for leg in inputs]
        return np.array([row + [np.nan] * (9 - len(row)) for row in levels])

    return call


def run(folder: Path, device: str | None) -> None:
    print(f"EMSRb-MR on {LEGS:,} legs of 10 classes (the loops run {LOOPED:,})")
    ours = show("fareadj", time_calls(in_fareadj, device, repeats=10))
    rivals = {
        name: show(name, time_calls(call, repeats=3))
        for name, call in (("RevPy", in_revpy), ("revmng", in_revmng))
    }
    for name, rival in rivals.items():
        # RevPy rounds to whole seats.
        agree(
            f"largest difference from {name}, in seats",
            np.nanmax(abs(rival.answer - ours.answer[:LOOPED, :9])),
            0.51,
        )
    speed = {name: rival.warm / LOOPED / (ours.warm / LEGS) for name, rival in rivals.items()}
    print(f"  speed relative to revmng, per leg: {speed['revmng']:.0f}")
    verdict("speed relative to RevPy, per leg", speed["RevPy"], least=500)
