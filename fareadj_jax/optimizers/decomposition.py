"""The one decomposition of a network by leg, of which every built-in method is a preset.

A *valuation* says what a fare is worth to each leg of its path, and a *leg solver* turns those values into
controls. The steps here take NumPy or JAX arrays. A `Driver` holds the demand in its own layout and runs the
kernels: `blocked` for ragged tables, and `traced` for padded arrays under `jit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from fareadj_jax.base.grouping import namespace
from fareadj_jax.optimizers.booking_limits import davn_buckets, emsrb_buckets
from fareadj_jax.optimizers.driver import Buckets, Driver, LegPrices
from fareadj_jax.optimizers.network_revenue import RevenueParts, network_revenue
from fareadj_jax.optimizers.probp import next_seat_prices, probp_buckets
from fareadj_jax.optimizers.valuation import coupling_of


class Decomposition(NamedTuple):
    bid_price: Any  # of each leg's next seat
    upper_bound: Any
    revenue: Any = None  # expected, where the method has an estimate of its own
    legs: LegPrices | None = None
    buckets: Buckets | None = None
    revenue_parts: RevenueParts | None = None  # where dynamic programs estimate a network's revenue


def decompose(driver: Driver) -> Decomposition:
    preset = driver.options.preset
    return _STEPS[preset.valuation, preset.leg_solver](driver)


def _fixed_prices(driver: Driver) -> Decomposition:
    lp = driver.lp
    return Decomposition(
        lp.displacement_cost if lp.fixed_price is None else lp.fixed_price, lp.revenue, lp.revenue
    )


def _limits(driver: Driver, buckets: Buckets) -> Decomposition:
    return Decomposition(buckets.bid_price, driver.lp.revenue, buckets=driver.in_bookings(buckets))


def _coupled_programs(driver: Driver) -> Decomposition:
    """The costs start as the LP's duals. Only the legs that are coupled are solved more than once."""
    network, lp = driver.network, driver.lp
    xp, coupling = namespace(lp.sales), coupling_of(network, lp.sales)

    def one_round(cost: Any, is_last: Any) -> tuple[Any, LegPrices]:
        valuation = coupling.valuation(network.over_legs(cost))
        legs = driver.solve_legs(valuation, coupling.coupled | is_last, is_last)
        return xp.where(is_last, cost, coupling.refined(cost, legs.next_seat, legs.top_value)), legs

    cost, legs = driver.repeat(one_round, lp.displacement_cost, coupling.coupled.any())
    share, rent = coupling.valuation(network.over_legs(cost)).share, cost * network.seats_left
    parts = network_revenue(legs.revenue, rent, driver.surplus(cost), network.path_legs, share)
    return _programs(driver, legs, lp.revenue, parts.total())._replace(revenue_parts=parts)


def _split_programs(driver: Driver) -> Decomposition:
    """On a network, the sum of the legs' revenues is only a bound."""
    legs, bound = driver.solve_split()
    bound = namespace(bound, driver.lp.revenue).minimum(bound, driver.lp.revenue)
    return _programs(driver, legs, bound, None if driver.network.has_connections else legs.revenue.sum())


def _programs(driver: Driver, legs: LegPrices, bound: Any, revenue: Any) -> Decomposition:
    xp = namespace(legs.next_seat)
    # No fare can buy a full leg's next seat, so its price is shown as the top value.
    bid_price = xp.where(driver.network.seats_left > 0, legs.next_seat, legs.top_value)
    return Decomposition(bid_price, bound, None if revenue is None else xp.minimum(revenue, bound), legs)


def _probabilistic_prices(driver: Driver) -> Decomposition:
    """Where bookings may cancel, a leg has one price, as under the LP."""
    pooled, network = probp_buckets(driver), driver.network
    price = next_seat_prices(pooled, network.seats_left)
    if network.overbooking or not driver.options.by_seat:
        return Decomposition(price, driver.lp.revenue)
    return Decomposition(
        price, driver.lp.revenue, legs=LegPrices(None, price, None, driver.price_table(pooled))
    )


_STEPS: dict[tuple[str, str], Callable[[Driver], Decomposition]] = {
    ("coupled", "bellman"): _coupled_programs,
    ("split", "bellman"): _split_programs,
    ("displaced", "emsrb"): lambda driver: _limits(driver, davn_buckets(driver)),
    ("prorated", "emsrb"): lambda driver: _limits(driver, emsrb_buckets(driver)),
    ("displaced", "fixed"): _fixed_prices,
    ("by prices", "emsr price"): _probabilistic_prices,
}
