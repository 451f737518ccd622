"""The Bellman recursion on bid prices: the inner loop that every dynamic optimiser shares.

With g(b) the expected gain of a frame at bid price b, the paper's equation (1) says that a period
adds `g(b[x]) / steps` to J(x). The state here is b and not J, because differencing J in float32 loses
a digit: a period adds `(g(b[x]) - g(b[x-1])) / steps` to b[x]. Time runs from departure back to now.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Bids: TypeAlias = Float[Array, "*legs seats"]
Gain: TypeAlias = Callable[[Bids, Bids], Bids]  # adds g(bids) onto its second argument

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
    return lambda bid, onto: onto + best_line(revenue, demand, bid)


def best_line(revenue: Float[Array, "lines *legs"], sales: Float[Array, "lines *legs"], bid: Bids) -> Bids:
    if len(revenue) > MOST_UNROLLED:
        return (revenue[..., None] - sales[..., None] * bid[None]).max(0, initial=0)
    best = jnp.zeros_like(bid)
    for height, fall in zip(jnp.unstack(revenue[..., None]), jnp.unstack(sales[..., None]), strict=True):
        line = height - fall * bid
        # jnp.maximum checks for NaN, which halves the speed on a CPU.
        best = lax.select(line > best, line, best)
    return best


class State(NamedTuple):
    bid: Bids
    slope: Bids
    lost: Bids | None  # what rounding has taken from `bid`, if that is kept (Kahan's summation)

    @classmethod
    def at_departure(cls, zero: Bids, *, compensated: bool) -> "State":
        return cls(zero, zero, zero if compensated else None)

    def entering(self, gain: Gain) -> "State":
        """Ready for a frame's first stage."""
        return self._replace(slope=gain(self.bid, jnp.zeros_like(self.bid)))


def stage(gain: Gain, scheme: Scheme, steps: Array, dtype: Any) -> Callable[[Array, State], State]:
    """The body of a loop over stages. A leg rests once its own `steps` are done.

    The loop is over stages and carries the slope, so that XLA stores the gain. Otherwise it fuses the
    gain into the difference between seats and computes it twice.
    """
    order, each = np.int32(len(scheme.move)), 1 / jnp.maximum(steps, 1).astype(dtype)

    def body(index: Array, state: State) -> State:
        bid, slope, lost = state
        keep, move = (jnp.asarray(table, bid.dtype) for table in scheme)
        length = jnp.where(index < order * steps, move[lax.rem(index, order)] * each, 0)
        below = jnp.pad(slope[..., :-1], [(0, 0)] * (bid.ndim - 1) + [(1, 0)])
        rise = length[..., None] * (slope - below)
        if lost is not None:
            rise += lost
            lost = rise - ((bid + rise) - bid)
        bid += rise
        return State(bid, gain(bid, keep[lax.rem(index + 1, order)] * slope), lost)

    return body


def advance(state: State, gain: Gain, scheme: Scheme, steps: Array, most_steps: Array) -> State:
    """Go back through one frame, in `steps` [*legs] steps. `most_steps` is the largest of them."""
    body, stages = (
        stage(gain, scheme, steps, state.bid.dtype),
        len(scheme.move) * most_steps.astype(jnp.int32),
    )
    state = lax.fori_loop(jnp.int32(0), stages, body, state.entering(gain))
    return state
