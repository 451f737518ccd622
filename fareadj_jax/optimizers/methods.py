"""Any method on a network's tables: from fares and demand to controls, as ragged arrays."""

from dataclasses import dataclass, replace

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Increments, Transformed
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.blocked import BlockedDriver
from fareadj_jax.optimizers.buckets import ToCome
from fareadj_jax.optimizers.decomposition import decompose
from fareadj_jax.optimizers.dp.engine import BidPrices, solve_legs
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.lp.simplex import LpSolution, solve_lp
from fareadj_jax.optimizers.network_revenue import RevenueParts
from fareadj_jax.optimizers.options import MethodOptions as MethodOptions
from fareadj_jax.optimizers.overbooked import OverbookedDriver
from fareadj_jax.optimizers.own_tables import OwnTables, ragged_bids
from fareadj_jax.policy.availability import path_price
from fareadj_jax.policy.ceiling import Ceilings, ceilings_of
from fareadj_jax.policy.network import by_bid_prices, by_booking_limits, highest_so_far
from fareadj_jax.runtime.devices import Hardware


@dataclass(frozen=True)
class MethodResult:
    transformed: Transformed
    lp: LpSolution
    bid_price: Floats  # of each leg's next seat
    upper_bound: float
    bids: BidPrices | None = None
    bids_met: BidPrices | None = None  # by a request now: with steps, those at the first period's end
    leg_demand: LegDemand | None = None  # of the dynamic programs
    buckets: Buckets | None = None
    expected_revenue: float | None = None
    revenue_parts: RevenueParts | None = None  # before the denials of bookings that are held already
    notices: tuple[str, ...] = ()


def solve(
    network: Network,
    settings: MethodOptions,
    seconds: Stopwatch | None = None,
    *,
    transformed: Transformed | None = None,
) -> MethodResult:
    """A caller that already has the network's `transformed` demand may pass it.

    A network with overbooking must come from `in_shows`, and its prices are for a show.
    """
    seconds = Stopwatch() if seconds is None else seconds
    with settings.hardware.in_use():
        with seconds.timing("transform"):
            transformed = transformed or transform(network, adjust=settings.adjust, scale=settings.scale)
        classes, products = transformed.classes, network.products
        frames = len(network.days_prior) if settings.all_frames else 1
        rows = ToCome(products.path, classes.value, classes.demand, classes.variance, products.frame, frames)
        kind = OverbookedDriver if network.overbooking else BlockedDriver
        driver = kind(network, settings, transformed.increments, rows, settings.steps)
        with seconds.timing("lp"):
            result = MethodResult(
                transformed, driver.lp, driver.lp.displacement_cost, float(driver.lp.revenue)
            )
        with seconds.timing(settings.name):
            result = (
                _decomposed(driver, result)
                if isinstance(settings.method, str)
                else _own(network, driver, result)
            )
        if isinstance(driver, OverbookedDriver):
            result = _less_denials(driver, result)
        # On a ladder, face fares overstate revenue. Other values, or other choice models, may understate it.
        if settings.scale or (not settings.adjust and (len(network.offers.cell) or len(network.logit.cell))):
            with seconds.timing("lp"):
                true_bound = lp_bound(network, transform(network).increments)
            result = replace(result, upper_bound=max(result.upper_bound, true_bound))
    return replace(result, notices=tuple(driver.notices))


def lp_bound(network: Inventory, increments: Increments) -> float:
    """By the exact LP."""
    if not network.overbooking:
        return float(solve_lp(network, increments).revenue)
    driver = OverbookedDriver(network, MethodOptions(), increments, None, None)
    return float(driver.lp.revenue) - driver.cost_of_held


def _less_denials(driver: OverbookedDriver, result: MethodResult) -> MethodResult:
    """The bookings that are held already may cost denials of their own."""
    revenue, cost = result.expected_revenue, driver.cost_of_held
    if not (result.bids or result.buckets):
        result = replace(result, bids_met=driver.fixed_prices(result.bid_price, np.zeros(1)))
    return replace(
        result,
        upper_bound=result.upper_bound - cost,
        expected_revenue=None if revenue is None else revenue - cost,
    )


def _decomposed(driver: BlockedDriver, result: MethodResult) -> MethodResult:
    solved, options = decompose(driver), driver.options
    result = replace(
        result,
        bid_price=solved.bid_price,
        upper_bound=float(solved.upper_bound),
        buckets=solved.buckets,
        expected_revenue=None if solved.revenue is None else float(solved.revenue),
        revenue_parts=solved.revenue_parts,
    )
    if solved.legs is None:
        return result
    bids, leg_demand = met, _ = solved.legs.table
    if options.steps is not None and leg_demand:
        met = _after_first_period(leg_demand, driver.network.seats_left, options.steps, options.hardware)
    return replace(result, bids=bids, bids_met=met, leg_demand=leg_demand)


def _own(network: Network, driver: BlockedDriver, result: MethodResult) -> MethodResult:
    tables, seats = OwnTables(network, result.transformed.classes, driver.options), network.seats_left
    policy = tables.policy(seats)
    if policy.bid_price is None:
        return replace(result, buckets=tables.buckets(policy, driver.rows, result.bid_price))
    frame = np.arange(driver.rows.frames).clip(max=policy.bid_price.shape[1] - 1)
    bids = ragged_bids(policy.bid_price[:, frame], seats)
    met = ragged_bids(highest_so_far(policy.bid_price[:, 0], seats)[:, None], seats)
    return replace(
        result, bids=bids, bids_met=met, bid_price=np.where(seats > 0, bids.next_seat, result.bid_price)
    )


def seats_available(network: Network, solution: MethodResult, rows: Ints) -> Ints:
    """What each of these rows of the current frame can sell."""
    path, value = network.products.path[rows], solution.transformed.classes.value[rows]
    if buckets := solution.buckets:
        seats = by_booking_limits(network, path, value, buckets.pooled.of_row[rows], buckets.booking_limit[0])
    elif bids := solution.bids_met:
        ceilings = ceilings_of(network, solution.transformed.increments) if solution.leg_demand else None
        on_offer = replace(network, seats_left=bids.seats_left)
        seats = by_bid_prices(on_offer, path, value, bids.start, bids.price[0], ceilings)
    else:
        price = np.repeat(solution.bid_price, network.seats_left)
        seats = by_bid_prices(network, path, value, ragged.starts(network.seats_left), price)
    return np.asarray(seats, np.int64)


def next_sale_prices(network: Network, solution: MethodResult) -> Floats:
    """What an adjusted fare must cover on each path now."""
    price, bids = solution.bid_price, solution.bids_met
    if bids:
        price = np.where(bids.seats_left > 0, bids.next_seat, price)
    ceilings = (
        ceilings_of(network, solution.transformed.increments)
        if solution.leg_demand
        else Ceilings.none(network)
    )
    return np.asarray(path_price(list(network.over_legs(price).T), ceilings.best, list(ceilings.most.T)))


def _after_first_period(leg_demand: LegDemand, seats: Ints, steps: int, hardware: Hardware) -> BidPrices:
    """A period holds one request at most, so a sale in it displaces only what comes in later periods."""
    frame = np.arange(leg_demand.requests.shape[1])
    periods = steps - (frame == 0)
    return solve_legs(leg_demand.sliced(frame, periods / steps), seats, periods, hardware, all_frames=False)
