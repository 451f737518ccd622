"""Classes that a carrier closes whatever its optimiser says: to explore, and to match its rivals."""

import jax.numpy as jnp
from jax import Array, random
from jaxtyping import Bool, Float

from fareadj_jax.policy.matching import undercuts
from fareadj_jax.simulation.carriers.world import Airline, Marketplace

EXPLORING = 1 << 20  # sets these draws apart from those of the passengers


def explored(key: Array, carrier: int, airline: Airline, markets: int) -> Bool[Array, "frames classes paths"]:
    """In a share of each market's frames, one class on sale is drawn, and those below it close on all paths.

    `key` is the departure's. A larger share explores the same frames at the same classes, and some more.
    """
    key = random.fold_in(random.fold_in(key, EXPLORING), carrier)
    lots = random.uniform(key, (2, len(airline.on_sale), 1, markets), jnp.float32)
    chance, depth = lots[..., airline.market]
    dearer = jnp.cumsum(airline.on_sale, 1) - 1
    is_below: Array = dearer > depth * airline.on_sale.sum(1, keepdims=True)
    return jnp.logical_and(chance < airline.explore, is_below)


def matched(airline: Airline, frame: Array, rival_fare: Float[Array, " markets"]) -> Array:
    """[classes, paths]."""
    fare, paths = jnp.where(airline.on_sale[frame], airline.fare, 0), len(airline.market)
    closed: Array = undercuts(fare, rival_fare[airline.market][None], jnp.arange(paths)[None], paths)
    return closed


def rivals_lowest(
    offers: Marketplace, is_open: Bool[Array, "paths classes"], carrier: int
) -> Float[Array, " markets"]:
    """The other carriers' lowest open fare: infinite if they have sold out, and 0 if none flies there."""
    lowest = jnp.where(is_open, offers.fare[:-1], jnp.inf).min(1)
    paths = offers.market_paths
    is_rival = (paths < len(lowest)) & (offers.carrier[paths] != carrier)
    fare = jnp.where(is_rival, jnp.take(lowest, paths, mode="clip"), jnp.inf).min(1)
    return jnp.where(is_rival.any(1), fare, 0)
