"""The network methods: from a network to its controls, as arrays."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fareadj_jax.arrays import Floats, Ints, whole
from fareadj_jax.control import network as control
from fareadj_jax.errors import InputError, Problem
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Classes, Segments, Transformed
from fareadj_jax.limits import MAX_STEPS
from fareadj_jax.network import Inventory, Network
from fareadj_jax.optimizers.buckets import Buckets, solve_buckets
from fareadj_jax.optimizers.engine import BidPrices, Steps, solve_legs
from fareadj_jax.optimizers.gains import Gains, leg_gains
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.lp import LpSolution, solve_lp
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.parallel.runtime import Hardware

METHODS = ("dp", "emsrb", "lp", "davn", "lagrangian")
DYNAMIC = ("dp", "lagrangian")
DEFAULT_BUCKETS = {"emsrb": 256, "davn": 16}


@dataclass(frozen=True)
class Settings:
    method: str = "dp"
    adjust: bool = True
    steps: int | None = None
    all_frames: bool = False
    buckets: int | None = None
    hardware: Hardware = field(default_factory=Hardware)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(Problem(f"method is {self.method!r}", f"Choose one of {', '.join(METHODS)}"))
        if self.steps is not None:
            whole("steps", self.steps, 1, MAX_STEPS)
        if self.buckets is not None:
            whole("buckets", self.buckets, 2, 4096)


@dataclass(frozen=True)
class Solution:
    transformed: Transformed
    lp: LpSolution
    bid_price: Floats  # of each leg's next seat
    bids: BidPrices | None = None
    gains: Gains | None = None
    buckets: Buckets | None = None
    expected_revenue: float | None = None
    upper_bound: float | None = None
    notices: tuple[str, ...] = ()


class LegProblems(NamedTuple):
    """What a dynamic method leaves to each leg."""

    gains: Gains
    upper_bound: float
    notices: tuple[str, ...] = ()


class Stopwatch(dict[str, float]):
    """Seconds by stage."""

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[stage] = self.get(stage, 0.0) + time.perf_counter() - began


def solve(network: Network, settings: Settings, seconds: Stopwatch | None = None) -> Solution:
    seconds = Stopwatch() if seconds is None else seconds
    with seconds.timing("transform"):
        transformed = transform(network, adjust=settings.adjust)
    with seconds.timing("lp"):
        lp = solve_lp(network, transformed.segments)
    solution = Solution(transformed, lp, lp.displacement_cost, upper_bound=lp.revenue)
    if settings.method == "lp":
        return replace(solution, expected_revenue=lp.revenue)
    with seconds.timing(settings.method):
        if settings.method in DYNAMIC:
            return _decompose(network, settings, solution)
        buckets = static_buckets(
            network, network.path_start, transformed.classes, lp.displacement_cost, settings
        )
        return replace(solution, buckets=buckets, bid_price=buckets.bid_price)


def seats_available(network: Network, solution: Solution, rows: Ints) -> Ints:
    """What each of these rows of the current frame can sell."""
    value = solution.transformed.classes.value[rows]
    if solution.bids:
        return control.by_bid_prices(network, rows, value, solution.bids.start, solution.bids.price[0])
    if buckets := solution.buckets:
        return control.by_booking_limits(network, rows, value, buckets.of_row[rows], buckets.booking_limit)
    return control.by_fixed_prices(network, rows, value, solution.lp.displacement_cost)


def static_buckets(
    network: Inventory, path_start: Ints, classes: Classes, cost: Floats, settings: Settings
) -> Buckets:
    uses = leg_uses(network, cost if settings.method == "davn" else None)
    return solve_buckets(
        network, path_start, classes, uses, settings.buckets or DEFAULT_BUCKETS[settings.method]
    )


def leg_problems(
    network: Inventory,
    segments: Segments,
    lp: LpSolution,
    settings: Settings,
    steps: Steps,
    *,
    certify: bool = True,
) -> LegProblems:
    """dp charges a leg the other legs' displacement costs, and lagrangian gives it a share of each value."""
    frames, hardware = len(network.days_prior), settings.hardware
    # The paper's recursion is asked for by name, so it gets every product as it is.
    pool = steps is None
    if settings.method == "dp":
        gains = leg_gains(segments, leg_uses(network, lp.displacement_cost), frames, pool=pool)
        check_steps(network, gains.requests, steps)
        return LegProblems(gains, lp.revenue)
    from fareadj_jax.optimizers import lagrangian  # optax is slow to import

    products = leg_uses(network, np.zeros(len(network.legs))).products(segments, frames)
    check_steps(network, products.requests(), steps)
    split = lagrangian.split_values(network, products, lp.displacement_cost, steps, hardware)
    bound = lp.revenue
    if certify:
        exact = lagrangian.split_gains(products, split.value, pool=False)
        bound = min(bound, lagrangian.upper_bound(exact, network.seats_left, steps, hardware))
        del exact
    unfinished = (
        f"The Lagrangian bound was still falling after {split.iterations} steps. It holds, but is not tight."
    )
    gains = lagrangian.split_gains(products, split.value, pool=pool)
    return LegProblems(gains, bound, () if split.converged else (unfinished,))


def _decompose(network: Network, settings: Settings, solution: Solution) -> Solution:
    lp, seats = solution.lp, network.seats_left
    gains, bound, notices = leg_problems(network, solution.transformed.segments, lp, settings, settings.steps)
    bids = solve_legs(gains, seats, settings.steps, settings.hardware, all_frames=settings.all_frames)
    # No fare can buy a full leg's next seat, so its price is shown as the top value.
    next_seat = np.where(seats > 0, np.append(0.0, bids.price[0])[bids.start[1:]], gains.top)
    revenue = None
    if settings.method == "dp" or not network.has_connections:
        rent = lp.displacement_cost * seats
        revenue = min(
            float(
                network_revenue(
                    bids.revenue, rent, lp.surplus, network.path_legs, network.onto_legs(lp.surplus)
                )
            ),
            bound,
        )
    return replace(
        solution,
        bids=bids,
        gains=gains,
        bid_price=next_seat,
        expected_revenue=revenue,
        upper_bound=bound,
        notices=notices,
    )


def check_steps(network: Inventory, requests: Floats, steps: Steps) -> None:
    if steps is None:
        return
    most = int(np.max(steps))
    if most * requests.shape[1] > MAX_STEPS:
        fault = f"{most:,} steps in {requests.shape[1]} frames pass the limit of {MAX_STEPS:,} in all"
        raise InputError(Problem(fault, "Lower steps, or leave it out for Poisson arrivals"))
    requests = requests * (network.seats_left > 0)[:, None]
    leg, frame = np.unravel_index(requests.argmax(), requests.shape)
    if requests.max() > most * (1 + 1e-9):
        fault = (
            f"leg {network.legs[leg]} expects {requests.max():.6g} requests at days_prior "
            f"{network.days_prior[frame]:g}, and {most} steps hold at most one each"
        )
        remedy = f"Raise steps to {np.ceil(requests.max()):.0f} or more, or leave it out for Poisson arrivals"
        raise InputError(Problem(fault, remedy))
