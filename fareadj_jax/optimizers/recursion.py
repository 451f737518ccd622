"""The Bellman recursion on bid prices: the inner loop that every dynamic optimiser shares.

With g(b) the expected gain of a frame at bid price b, the paper's equation (1) says that a period
adds `g(b[x]) / steps` to J(x). The state here is b and not J, because differencing J in float32 loses
a digit: a period adds `(g(b[x]) - g(b[x-1])) / steps` to b[x]. Time runs from departure back to now.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Bids: TypeAlias = Float[Array, "*legs seats"]
Gain: TypeAlias = Callable[[Bids], Bids]

# Beyond this many lines, the time to compile an unrolled loop outweighs its speed.
MOST_UNROLLED = 128


class Scheme(NamedTuple):
    """A Runge-Kutta method in two registers: `slope = keep * slope + g(b)`, then `b += move * slope`."""

    keep: tuple[float, ...]
    move: tuple[float, ...]


# The paper's recursion: at most one request in a period.
DISCRETE = Scheme((0.0,), (1.0,))
# Its limit for Poisson arrivals, by Williamson's (1980) third-order method.
POISSON = Scheme((0.0, -5 / 9, -153 / 128), (1 / 3, 15 / 16, 8 / 15))


def gain_of_products(value: Float[Array, "lines *legs"], rate: Float[Array, "lines *legs"]) -> Gain:
    """`g(b) = max(0, max over k of TR[k] - Q[k] * b)`, for products by falling value."""

    def add(total: Array, product: Array) -> tuple[Array, Array]:
        return total + product, total + product

    products = jnp.stack([value * rate, rate], axis=1)
    revenue, demand = lax.scan(add, products[0] * 0, products)[1].swapaxes(0, 1)
    if len(revenue) > MOST_UNROLLED:
        return lambda bid: (revenue[..., None] - demand[..., None] * bid[None]).max(0, initial=0)
    lines = [(revenue[k, ..., None], demand[k, ..., None]) for k in range(len(revenue))]

    def gain(bid: Bids) -> Bids:
        best = jnp.zeros_like(bid)
        for height, fall in lines:
            line = height - fall * bid
            # jnp.maximum checks for NaN, which halves the speed on a CPU.
            best = jnp.where(line > best, line, best)
        return best

    return gain


class State(NamedTuple):
    bid: Bids
    slope: Bids
    lost: Bids | None  # what rounding has taken from `bid`, if that is kept (Kahan's summation)

    @classmethod
    def at_departure(cls, zero: Bids, *, compensated: bool) -> "State":
        return cls(zero, zero, zero if compensated else None)


def stage(gain: Gain, scheme: Scheme, steps: Array) -> Callable[[Array, State], State]:
    """The body of a loop over stages. A leg rests once its own `steps` are done.

    The loop is over stages and carries the slope, so that XLA stores the gain. Otherwise it fuses the
    gain into the difference between seats and computes it twice.
    """
    order = len(scheme.move)

    def body(index: Array, state: State) -> State:
        bid, slope, lost = state
        keep, move = (jnp.asarray(table, bid.dtype) for table in scheme)
        length = jnp.where(index < order * steps, move[index % order] / jnp.maximum(steps, 1), 0)
        below = jnp.pad(slope[..., :-1], [(0, 0)] * (bid.ndim - 1) + [(1, 0)])
        rise = length.astype(bid.dtype)[..., None] * (slope - below)
        if lost is not None:
            rise += lost
            lost = rise - ((bid + rise) - bid)
        bid += rise
        return State(bid, keep[(index + 1) % order] * slope + gain(bid), lost)

    return body


def advance(state: State, gain: Gain, scheme: Scheme, steps: Array, most_steps: Array) -> State:
    """Go back through one frame, in `steps` [*legs] steps. `most_steps` is the largest of them."""
    state = state._replace(slope=gain(state.bid))
    state = lax.fori_loop(0, len(scheme.move) * most_steps, stage(gain, scheme, steps), state)
    return state
