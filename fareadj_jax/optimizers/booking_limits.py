"""The static optimisers: EMSRb on each leg's buckets.

With prorated fares this is leg EMSRb, and with displacement costs it is DAVN. A product stays in one bucket,
and each frame has protections of its own, from the demand that is then still to come.
"""

from typing import Any

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.grouping import namespace, totals
from fareadj_jax.base.numerics import rounding
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.buckets import GAINFUL, TIE, ToCome
from fareadj_jax.optimizers.driver import Buckets, Driver
from fareadj_jax.optimizers.emsrb import SPARE_MARGIN
from fareadj_jax.optimizers.valuation import displaced, prorated


def davn_buckets(driver: Driver) -> Buckets:
    """The LP's marginal product is worth 0 to a leg with no cost, yet that leg must leave room for it."""
    network, lp, frames = driver.network, driver.lp, driver.rows.frames
    xp, legs = namespace(lp.sales), len(network.legs)
    pooled = driver.fill(displaced(network, lp.displacement_cost), frames)
    frame_and_leg = np.arange(frames)[:, None] * legs + ragged.owners(pooled.start)
    gainful = totals(frame_and_leg, pooled.demand * (pooled.kind == GAINFUL)[None], frames * legs)
    gainful, planned = gainful.reshape(frames, legs), network.onto_legs(lp.sales)
    takes_displaced = planned * (1 - rounding(planned)) > gainful[0] + 1e-6
    unplanned = xp.where(takes_displaced, network.seats_left - planned, np.inf)
    return driver.protect(pooled, gainful + unplanned[None])


def emsrb_buckets(driver: Driver) -> Buckets:
    """No leg should protect seats for connections that another turns away, so a network takes three passes.

    The first finds what a smaller leg lets through to a larger one. With that, the second finds what each leg
    closes, and the third sets the limits.
    """
    network, rows = driver.network, driver.rows
    xp, valuation = (
        namespace(rows.demand),
        prorated(network, _has_room(network, rows), driver.options.proration),
    )
    uncapped, reaching = np.full((rows.frames, len(network.legs)), np.inf), None

    def accepted(reaching: Any) -> Any:
        """[rows, most legs]: the share of a row's demand that each leg's limit has room for."""
        pooled = driver.fill(valuation, 1, reaching)
        limit = driver.protect(pooled, uncapped[:1]).booking_limit[0]
        share = xp.append(xp.minimum(limit / xp.maximum(pooled.demand[0], 1e-9), 1), 1)[pooled.of_row]
        return share if reaching is None else xp.where(share < 1, share * reaching, 1)

    if network.has_connections:
        seats = network.over_legs(network.seats_left, np.inf)
        is_larger = (seats > seats.min(1, keepdims=True))[rows.path]
        by_smallest = xp.where(is_larger, 1, accepted(None)).min(1, keepdims=True)
        share = accepted(xp.where(is_larger, by_smallest, 1))
        least = share.min(1, keepdims=True)
        closed_elsewhere = (share == 0).sum(1, keepdims=True) > (share == 0)
        # Legs of one size that accept alike must each still see the whole demand, as on a through flight.
        is_less = least < share * (1 - max(TIE, rounding(share)))
        reaching = xp.where(is_less | closed_elsewhere, least, 1)
    return driver.protect(driver.fill(valuation, rows.frames, reaching), uncapped)


def _has_room(network: Inventory, rows: ToCome) -> Any:
    """The legs that would very likely not fill, even with all that their paths' other legs can hold."""
    xp, seats = namespace(rows.demand), network.over_legs(network.seats_left, np.inf)
    fewest = xp.sort(xp.pad(seats, [(0, 0), (0, 1)], constant_values=np.inf), axis=1)[:, :2]
    others_hold = xp.where(seats == fewest[:, :1], fewest[:, 1:], fewest[:, :1])
    is_leg = network.path_legs >= 0

    def by_leg(amount: Any) -> Any:
        by_path = totals(rows.path, amount * (rows.value >= 0), len(is_leg))
        return totals(
            network.path_legs[is_leg], xp.minimum(by_path[:, None], others_hold)[is_leg], len(network.legs)
        )

    return by_leg(rows.demand) + SPARE_MARGIN * xp.sqrt(by_leg(rows.variance)) <= network.seats_left
