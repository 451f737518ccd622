"""The Bellman kernel against C and against plain JAX, and the whole command against that C kernel."""

import ctypes
import platform
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.speed import legs
from experiments.speed.legs import CLASSES, FRAMES, LEGS, SEATS, TOP_FARE
from experiments.speed.timing import agree, in_process, show, time_calls, time_command, verdict

LANES = 208  # the seats, rounded up to whole vectors
CHECKED = 64  # legs that are compared with the converged reference
ACCURACY = 2e-4
Call = Callable[[], np.ndarray]


def compile_c(folder: Path) -> Path:
    flags = ["-O3", "-march=native", "-fopenmp", "-ffast-math", "-shared", "-fPIC"]
    flags += ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    sizes = [f"-DSEATS={LANES}", f"-DCLASSES={CLASSES}", f"-DFRAMES={FRAMES}"]
    subprocess.run(
        ["cc", *flags, *sizes, Path(__file__).with_suffix(".c"), "-o", folder / "bellman.so"], check=True
    )
    return folder / "bellman.so"


def in_c(library: Path, order: int, steps: int, count: int = LEGS) -> Call:
    solve = ctypes.CDLL(str(library)).solve
    out = np.zeros((count, LANES), np.float32)
    arrays = (*legs.lines(*(part[:count] for part in legs.products(LEGS))), out)

    def call() -> np.ndarray:
        solve(count, order, steps, *(array.ctypes for array in arrays))
        return out[:, :SEATS]

    return call


def in_plain_jax(steps: int) -> Call:
    """The same scheme as one would first write it."""
    import jax
    import jax.numpy as jnp

    from fareadj_jax.optimizers.dp.recursion import POISSON

    def leg(revenue: Any, demand: Any) -> Any:
        def step(bid: Any, frame: Any) -> Any:
            slope = 0.0
            for keep, move in zip(*POISSON, strict=True):
                gain = (revenue[frame, :, None] - demand[frame, :, None] * bid).max(0, initial=0)
                slope = keep * slope + gain
                bid += move / steps * jnp.diff(slope, prepend=0)
            return bid, None

        return jax.lax.scan(step, jnp.zeros(SEATS), jnp.repeat(jnp.arange(FRAMES), steps), reverse=True)[0]

    solve, lines = jax.jit(jax.vmap(leg)), legs.lines(*legs.products(LEGS))
    return lambda: np.asarray(solve(*lines))


def in_fareadj(device: str | None, steps: int | None) -> Call:
    """With `steps`, the kernel alone. Without, also ranking the products and choosing the steps."""
    import fareadj_jax as fa
    from fareadj_jax.frontier.transform import transform
    from fareadj_jax.optimizers.dp.engine import solve_legs
    from fareadj_jax.optimizers.dp.leg_demand import gather_leg_demand
    from fareadj_jax.optimizers.leg_products import leg_uses
    from fareadj_jax.optimizers.valuation import displaced
    from fareadj_jax.runtime.devices import Hardware

    network = fa.read_network(*legs.tables(*legs.products(LEGS)))
    problem = (transform(network).increments, leg_uses(network, displaced(network, np.zeros(LEGS))), FRAMES)
    fixed = gather_leg_demand(*problem)._replace(poisson_steps=np.full((LEGS, FRAMES), steps or 0, np.int32))

    def call() -> np.ndarray:
        leg_demand = fixed if steps else gather_leg_demand(*problem)
        return solve_legs(
            leg_demand, network.seats_left, None, Hardware(device), all_frames=False
        ).price.reshape(LEGS, -1)

    return call


def write_csv(path: Path) -> None:
    import polars as pl

    products = legs.tables(*legs.products(LEGS))[2]
    products.rename({"path": "leg"}).with_columns(capacity=pl.lit(SEATS)).write_csv(path)


def read_bids(folder: Path) -> np.ndarray:
    import polars as pl

    return pl.read_parquet(folder / "bid_prices.parquet")["bid_price"].to_numpy().reshape(LEGS, SEATS)


def run(folder: Path, device: str | None) -> None:
    library, steps = compile_c(folder), 24
    print(f"Bellman on {LEGS:,} legs, third order, {steps} steps a frame")
    ours = show("fareadj", time_calls(in_fareadj, device, steps))
    compiled = show("C", time_calls(in_c, library, 3, steps))
    plain = show("jit(vmap(scan))", time_calls(in_plain_jax, steps, repeats=1))
    apart = max(abs(other.answer - ours.answer).max() for other in (compiled, plain))
    agree("largest difference, as a share of the top fare", apart / TOP_FARE, 2e-5)
    verdict("speed relative to C", compiled.warm / ours.warm, least=0.85)
    verdict("speed relative to plain JAX", plain.warm / ours.warm, least=8)

    print("The same legs to an error of 0.02% of the top fare")
    exact = legs.converged(*(part[:CHECKED] for part in legs.products(LEGS)))

    def error(bids: np.ndarray) -> float:
        return float(abs(bids[:CHECKED] - exact).max() / TOP_FARE)

    # The error is inversely proportional to the steps, which gives C the fewest that will do.
    steps = int(1000 * error(time_calls(in_c, library, 1, 1000, CHECKED, repeats=1).answer) / ACCURACY * 1.02)
    ours = show("fareadj, choosing its own steps", time_calls(in_fareadj, device, None))
    verdict("speed relative to C at 24 third-order steps", compiled.warm / ours.warm, least=1)
    compiled = show(
        f"C, first order, {steps:,} steps a frame", time_calls(in_c, library, 1, steps, repeats=2)
    )
    agree("error of fareadj", error(ours.answer), ACCURACY)
    agree("error of C", error(compiled.answer), ACCURACY)
    verdict("speed relative to C", compiled.warm / ours.warm, least=8)

    print("The whole command on those legs, from CSV to Parquet")
    in_process(write_csv, folder / "flights.csv")
    options = ("--out", folder / "out", "--format", "parquet", *(("--device", device) if device else ()))
    whole = show(
        "fareadj optimize", time_command("optimize", folder / "flights.csv", *options, cache=folder / "cache")
    )
    agree("its error", error(in_process(read_bids, folder / "out")), ACCURACY)
    verdict("time relative to the C kernel alone", whole.warm / compiled.warm, most=1)
