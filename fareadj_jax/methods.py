"""The network methods: from a network to its controls, as arrays."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fareadj_jax.arrays import Floats, Ints, whole
from fareadj_jax.control import network as control
from fareadj_jax.errors import InputError, Problem
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.limits import MAX_STEPS
from fareadj_jax.network import Network
from fareadj_jax.optimizers.buckets import Buckets, solve_buckets
from fareadj_jax.optimizers.engine import BidPrices, solve_legs
from fareadj_jax.optimizers.gains import leg_gains
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.lp import LpSolution, solve_lp
from fareadj_jax.parallel.runtime import Hardware

METHODS = ("dp", "emsrb", "lp", "davn")
DYNAMIC = ("dp",)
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
    buckets: Buckets | None = None
    expected_revenue: float | None = None
    upper_bound: float | None = None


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
        if settings.method == "dp":
            return _decompose(network, settings, solution)
        uses = leg_uses(network, lp.displacement_cost if settings.method == "davn" else None)
        most = settings.buckets or DEFAULT_BUCKETS[settings.method]
        buckets = solve_buckets(network, transformed.classes, uses, most)
        return replace(solution, buckets=buckets, bid_price=buckets.bid_price)


def seats_available(network: Network, solution: Solution, rows: Ints) -> Ints:
    """What each of these rows of the current frame can sell."""
    value = solution.transformed.classes.value[rows]
    if solution.bids:
        return control.by_bid_prices(network, rows, value, solution.bids.start, solution.bids.price[0])
    if buckets := solution.buckets:
        return control.by_booking_limits(network, rows, value, buckets.of_row[rows], buckets.booking_limit)
    return control.by_fixed_prices(network, rows, value, solution.lp.displacement_cost)


def _decompose(network: Network, settings: Settings, solution: Solution) -> Solution:
    """Solve each leg with its products' values net of the other legs' displacement costs."""
    lp, seats = solution.lp, network.seats_left
    uses = leg_uses(network, lp.displacement_cost)
    # The paper's recursion is asked for by name, so it gets every product as it is.
    gains = leg_gains(
        solution.transformed.segments, uses, len(network.days_prior), pool=settings.steps is None
    )
    if settings.steps is not None:
        _check_steps(network, gains.requests, settings.steps)
    bids = solve_legs(gains, seats, settings.steps, settings.hardware, all_frames=settings.all_frames)
    # No fare can buy a full leg's next seat, so its price is shown as the top value.
    next_seat = np.where(seats > 0, np.append(0.0, bids.price[0])[bids.start[1:]], gains.top)
    return replace(
        solution, bids=bids, bid_price=next_seat, expected_revenue=_estimate(network, lp, bids.revenue)
    )


def _check_steps(network: Network, requests: Floats, steps: int) -> None:
    if steps * requests.shape[1] > MAX_STEPS:
        fault = f"{steps:,} steps in {requests.shape[1]} frames pass the limit of {MAX_STEPS:,} in all"
        raise InputError(Problem(fault, "Lower steps, or leave it out for Poisson arrivals"))
    requests = requests * (network.seats_left > 0)[:, None]
    leg, frame = np.unravel_index(requests.argmax(), requests.shape)
    if requests.max() > steps * (1 + 1e-9):
        fault = (
            f"leg {network.legs[leg]} expects {requests.max():.6g} requests at days_prior "
            f"{network.days_prior[frame]:g}, and {steps} steps hold at most one each"
        )
        remedy = f"Raise steps to {np.ceil(requests.max()):.0f} or more, or leave it out for Poisson arrivals"
        raise InputError(Problem(fault, remedy))


def _estimate(network: Network, lp: LpSolution, leg_revenue: Floats) -> float:
    """The LP's revenue, with each part discounted by what uncertainty costs its legs.

    A leg's DP value over its LP value is that discount. For legs on their own the result is exactly the
    sum of the DP values. On a network it is an estimate.
    """
    capacity_rent = lp.displacement_cost * network.seats_left
    certain = capacity_rent + network.onto_legs(lp.surplus)
    kept = np.divide(leg_revenue, certain, out=np.ones(len(certain)), where=certain > 0)
    return float(kept @ capacity_rent + network.over_legs(kept, 1.0).prod(1) @ lp.surplus)
