"""The network methods: from a network to its controls, as arrays."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_STEPS
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Increments, Transformed
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.booking_limits import Buckets, davn_buckets, emsrb_buckets
from fareadj_jax.optimizers.buckets import ToCome
from fareadj_jax.optimizers.dp.engine import BidPrices, Steps, solve_legs
from fareadj_jax.optimizers.dp.leg_demand import LegDemand, gather_leg_demand
from fareadj_jax.optimizers.leg_products import leg_uses
from fareadj_jax.optimizers.lp.simplex import LpSolution, blocked_paths, margins, solve_lp
from fareadj_jax.optimizers.network_revenue import network_revenue
from fareadj_jax.optimizers.valuation import ROUNDS, Valuation, coupling_of, displaced
from fareadj_jax.policy import network as control
from fareadj_jax.policy.ceiling import ceilings_of
from fareadj_jax.runtime.devices import Hardware

METHODS = ("dp", "emsrb", "lp", "davn", "lagrangian")
DYNAMIC = ("dp", "lagrangian")
DEFAULT_BUCKETS = {"emsrb": 256, "davn": 16}


@dataclass(frozen=True)
class MethodOptions:
    method: str = "dp"
    adjust: bool = True
    steps: int | None = None
    all_frames: bool = False
    buckets: int | None = None
    hardware: Hardware = field(default_factory=Hardware)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(
                InputProblem(f"method is {self.method!r}", f"Choose one of {', '.join(METHODS)}")
            )
        if self.steps is not None:
            whole("steps", self.steps, 1, MAX_STEPS)
        if self.buckets is not None:
            whole("buckets", self.buckets, 2, 4096)


@dataclass(frozen=True)
class MethodResult:
    transformed: Transformed
    lp: LpSolution
    bid_price: Floats  # of each leg's next seat
    upper_bound: float
    bids: BidPrices | None = None
    bids_met: BidPrices | None = None  # by a request now: with steps, those at the first period's end
    leg_demand: LegDemand | None = None
    buckets: Buckets | None = None
    expected_revenue: float | None = None
    notices: tuple[str, ...] = ()


class LegProblems(NamedTuple):
    """What a dynamic method leaves to each leg."""

    leg_demand: LegDemand
    upper_bound: float
    notices: tuple[str, ...] = ()
    cost: Floats | None = None  # of each leg, and with it the valuation that dp gave the legs
    valuation: Valuation | None = None


def solve(
    network: Network,
    settings: MethodOptions,
    seconds: Stopwatch | None = None,
    *,
    transformed: Transformed | None = None,
) -> MethodResult:
    """A caller that already has the network's `transformed` demand may pass it."""
    seconds = Stopwatch() if seconds is None else seconds
    with seconds.timing("transform"):
        transformed = transformed or transform(network, adjust=settings.adjust)
    with seconds.timing("lp"):
        lp = solve_lp(network, transformed.increments)
    solution = MethodResult(transformed, lp, lp.displacement_cost, lp.revenue)
    if settings.method == "lp":
        solution = replace(solution, expected_revenue=lp.revenue)
    else:
        with seconds.timing(settings.method):
            solution = (_decompose if settings.method in DYNAMIC else _nest)(network, settings, solution)
    if settings.adjust or not (len(network.offers.cell) or len(network.logit.cell)):
        return solution
    # On a ladder, face fares overstate revenue. Under other choice models they may understate it.
    with seconds.timing("lp"):
        true_bound = solve_lp(network, transform(network).increments).revenue
    return replace(solution, upper_bound=max(solution.upper_bound, true_bound))


def seats_available(network: Network, solution: MethodResult, rows: Ints) -> Ints:
    """What each of these rows of the current frame can sell."""
    value = solution.transformed.classes.value[rows]
    if bids := solution.bids_met:
        ceilings = ceilings_of(network, solution.transformed.increments)
        return control.by_bid_prices(network, rows, value, bids.start, bids.price[0], ceilings)
    if buckets := solution.buckets:
        bucket = buckets.pooled.of_row[rows]
        return control.by_booking_limits(network, rows, value, bucket, buckets.booking_limit[0])
    return control.by_fixed_prices(network, rows, value, solution.lp.displacement_cost)


def static_buckets(network: Inventory, rows: ToCome, lp: LpSolution, settings: MethodOptions) -> Buckets:
    most = settings.buckets or DEFAULT_BUCKETS[settings.method]
    if settings.method == "davn":
        return davn_buckets(network, rows, lp, most)
    return emsrb_buckets(network, rows, most)


def _nest(network: Network, settings: MethodOptions, solution: MethodResult) -> MethodResult:
    classes, frames = solution.transformed.classes, len(network.days_prior) if settings.all_frames else 1
    rows = ToCome(
        network.path_start, classes.value, classes.demand, classes.variance, network.products.frame, frames
    )
    buckets = static_buckets(network, rows, solution.lp, settings)
    return replace(solution, buckets=buckets, bid_price=buckets.bid_price)


def leg_problems(
    network: Inventory,
    increments: Increments,
    lp: LpSolution,
    settings: MethodOptions,
    steps: Steps,
    *,
    certify: bool = True,
) -> LegProblems:
    """dp values a fare by the legs' costs, and lagrangian searches for each leg's share of it."""
    frames, hardware = len(network.days_prior), settings.hardware
    # The paper's recursion is asked for by name, so it gets every product as it is.
    pool = steps is None
    if settings.method == "dp":
        return _valued_by_costs(network, increments, lp, steps, hardware)
    from fareadj_jax.optimizers import lagrangian  # optax is slow to import

    products = leg_uses(network, displaced(network, np.zeros(len(network.legs)))).products(increments, frames)
    check_steps(network, products.requests(), steps)
    split = lagrangian.split_values(network, products, lp.displacement_cost, steps, hardware)
    bound = lp.revenue
    if certify:
        exact = lagrangian.split_demand(products, split.value, pool=False)
        bound = min(bound, lagrangian.upper_bound(exact, network.seats_left, steps, hardware))
        del exact
    unfinished = (
        f"The Lagrangian bound was still falling after {split.iterations} steps. It holds, but is not tight."
    )
    leg_demand = lagrangian.split_demand(products, split.value, pool=pool)
    return LegProblems(leg_demand, bound, () if split.converged else (unfinished,))


def _valued_by_costs(
    network: Inventory, increments: Increments, lp: LpSolution, steps: Steps, hardware: Hardware
) -> LegProblems:
    """The costs start as the LP's duals. Only the legs that are coupled are solved more than once."""
    coupling, cost = coupling_of(network, lp.sales), lp.displacement_cost

    def demand_at(valuation: Valuation, among: Flags | None = None) -> LegDemand:
        uses = leg_uses(network, valuation, among)
        leg_demand = gather_leg_demand(increments, uses, len(network.days_prior), pool=steps is None)
        check_steps(network, leg_demand.requests, steps)
        return leg_demand

    for _ in range(ROUNDS if coupling.coupled.any() else 0):
        leg_demand = demand_at(coupling.valuation(network.over_legs(cost)), coupling.coupled)
        bids = solve_legs(
            leg_demand, network.seats_left * coupling.coupled, steps, hardware, all_frames=False
        )
        cost = coupling.refined(cost, bids.next_seat, leg_demand.top)
    valuation = coupling.valuation(network.over_legs(cost))
    return LegProblems(demand_at(valuation), lp.revenue, (), cost, valuation)


def _decompose(network: Network, settings: MethodOptions, solution: MethodResult) -> MethodResult:
    increments, seats, steps = solution.transformed.increments, network.seats_left, settings.steps
    legs = leg_problems(network, increments, solution.lp, settings, steps)
    bids = solve_legs(legs.leg_demand, seats, steps, settings.hardware, all_frames=settings.all_frames)
    return replace(
        solution,
        bids=bids,
        bids_met=bids
        if steps is None
        else _after_first_period(legs.leg_demand, seats, steps, settings.hardware),
        leg_demand=legs.leg_demand,
        # No fare can buy a full leg's next seat, so its price is shown as the top value.
        bid_price=np.where(seats > 0, bids.next_seat, legs.leg_demand.top),
        expected_revenue=_expected_revenue(network, solution, legs, bids.revenue),
        upper_bound=legs.upper_bound,
        notices=legs.notices,
    )


def _expected_revenue(
    network: Network, solution: MethodResult, legs: LegProblems, leg_revenue: Floats
) -> float | None:
    if legs.cost is None or legs.valuation is None:  # lagrangian's sum is only a bound on a network
        return None if network.has_connections else min(float(leg_revenue.sum()), legs.upper_bound)
    surplus = solution.lp.surplus
    if (legs.cost != solution.lp.displacement_cost).any():
        surplus, _ = margins(solution.transformed.increments, network.over_legs(legs.cost).sum(1))
        surplus[blocked_paths(network) > 0] = 0
    rent = legs.cost * network.seats_left
    revenue = network_revenue(leg_revenue, rent, surplus, network.path_legs, legs.valuation.share)
    return min(float(revenue), legs.upper_bound)


def _after_first_period(leg_demand: LegDemand, seats: Ints, steps: int, hardware: Hardware) -> BidPrices:
    """A period holds one request at most, so a sale in it displaces only what comes in later periods."""
    frame = np.arange(leg_demand.requests.shape[1])
    periods = steps - (frame == 0)
    return solve_legs(leg_demand.sliced(frame, periods / steps), seats, periods, hardware, all_frames=False)


def check_steps(network: Inventory, requests: Floats, steps: Steps) -> None:
    if steps is None:
        return
    most = int(np.max(steps))
    if most * requests.shape[1] > MAX_STEPS:
        fault = f"{most:,} steps in {requests.shape[1]} frames pass the limit of {MAX_STEPS:,} in all"
        raise InputError(InputProblem(fault, "Lower steps, or leave it out for Poisson arrivals"))
    requests = requests * (network.seats_left > 0)[:, None]
    leg, frame = np.unravel_index(requests.argmax(), requests.shape)
    if requests.max() > most * (1 + 1e-9):
        fault = (
            f"leg {network.legs[leg]} expects {requests.max():.6g} requests at days_prior "
            f"{network.days_prior[frame]:g}, and {most} steps hold at most one each"
        )
        remedy = f"Raise steps to {np.ceil(requests.max()):.0f} or more, or leave it out for Poisson arrivals"
        raise InputError(InputProblem(fault, remedy))
