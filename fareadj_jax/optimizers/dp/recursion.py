"""The Bellman recursion on bid prices: the inner loop that every dynamic optimiser shares.

The *gain* g(b) is a frame's expected margin over a bid price b. By the paper's equation (1), a period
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
Products: TypeAlias = Float[Array, "products *legs"]
Difference: TypeAlias = Callable[[Array], Array]
Gain: TypeAlias = Callable[[Bids, Bids], Bids]  # adds g(bids) onto its second argument

# Beyond this many products, the time to compile an unrolled loop outweighs its speed.
MOST_UNROLLED, SETS_AT_ONCE = 128, 32
UNAFFORDABLE = 1e20  # above every value, and finite in float32 when multiplied by any demand


class Scheme(NamedTuple):
    """A Runge-Kutta method in two registers: `slope = keep * slope + g(b)`, then `b += move * slope`."""

    keep: tuple[float, ...]
    move: tuple[float, ...]


# The paper's recursion: at most one request in a period.
DISCRETE = Scheme((0.0,), (1.0,))
# Its limit for Poisson arrivals, by Williamson's (1980) third-order method.
POISSON = Scheme((0.0, -5 / 9, -153 / 128), (1 / 3, 15 / 16, 8 / 15))


def product_gain(value: Array, demand: Array, bid: Array) -> Array:
    """One product's term of g(b): its requests are accepted when their value is above the bid price."""
    return demand * jnp.where(value > bid, value - bid, 0)


def summed_gain(value: Products, demand: Products, bid: Bids) -> Bids:
    """g(b) for products in any order. Unlike `best_offer_set`, it has a derivative by a demand of zero."""
    return product_gain(value[..., None], demand[..., None], bid[None]).sum(0)


def gain_of_products(value: Products, demand: Products) -> Gain:
    """The same g(b) in fewer operations, for products by falling value."""
    revenue, sales = offer_set_totals(value, demand).swapaxes(0, 1)
    return lambda bid, onto: onto + best_offer_set(revenue, sales, bid)


def offer_set_totals(value: Products, demand: Products) -> Float[Array, "products 2 *legs"]:
    """The revenue TR and the sales Q with the first 1, 2, ... products open."""

    def add(total: Array, product: Array) -> tuple[Array, Array]:
        return total + product, total + product

    products = jnp.stack([value * demand, demand], axis=1)
    return lax.scan(add, jnp.zeros_like(products[0]), products)[1]


def best_offer_set(revenue: Products, sales: Products, bid: Bids) -> Bids:
    """`g(b) = max(0, max over k of TR[k] - Q[k] * b)`."""
    best = jnp.zeros_like(bid)
    if len(revenue) <= MOST_UNROLLED:
        return _best_of(revenue, sales, bid, best)
    spare = [(0, -len(revenue) % SETS_AT_ONCE)] + [(0, 0)] * (revenue.ndim - 1)
    blocks = [jnp.pad(part, spare).reshape(-1, SETS_AT_ONCE, *part.shape[1:]) for part in (revenue, sales)]
    return lax.scan(lambda best, block: (_best_of(block[0], block[1], bid, best), None), best, blocks)[0]


def _best_of(revenue: Products, sales: Products, bid: Bids, best: Bids) -> Bids:
    for tr, q in zip(jnp.unstack(revenue[..., None]), jnp.unstack(sales[..., None]), strict=True):
        margin = tr - q * bid
        # jnp.maximum checks for NaN, which halves the speed on a CPU.
        best = lax.select(margin > best, margin, best)
    return best


def seat_difference(slope: Bids) -> Bids:
    """From a change in J to the change in `J(x) - J(x-1)`. J(0) stays 0."""
    return slope - jnp.pad(slope[..., :-1], [(0, 0)] * (slope.ndim - 1) + [(1, 0)])


class Cancelling(NamedTuple):
    """A leg's states when its bookings may cancel, each at the same `hazard` in a frame.

    With n bookings held, `dV/dt = g(V(n) - V(n+1)) - hazard * n * (V(n) - V(n-1))`. The state is
    `b[n] = V(n) - V(n+1)` over the chance of showing, to which cancellations add
    `hazard * n * (b[n-1] - b[n])`. So they leave a level bid price exactly level. The same holds for n = -1
    with V(-1) = 0, and so that state carries the revenue.
    """

    rate: Bids  # hazard * n
    may_sell: Array

    @classmethod
    def of(cls, hazard: Array, highest: Array, most: Array, columns: int) -> "Cancelling":
        """From arrays [*legs]. Column c has n = `highest` - 1 - c, and no sale takes n beyond `most`."""
        held = highest[..., None] - 1 - lax.broadcasted_iota(jnp.int32, (*hazard.shape, columns), hazard.ndim)
        rate = jnp.where(held >= -1, hazard[..., None] * held.astype(hazard.dtype), 0)
        return cls(rate, (held >= 0) & (held < most[..., None]))

    def asked(self, bid: Bids) -> Bids:
        """The prices that requests meet."""
        return jnp.where(self.may_sell, bid, UNAFFORDABLE)

    def drift(self, bid: Bids) -> Bids:
        return self.rate * (jnp.pad(bid[..., 1:], [(0, 0)] * (bid.ndim - 1) + [(0, 1)]) - bid)


class State(NamedTuple):
    """The registers of a `Scheme`. A stage is `with_gain` and then `moved`."""

    bid: Bids
    slope: Bids
    lost: Bids | None = None  # what rounding has taken from `bid`, if that is kept (Kahan's summation)
    drift: Bids | None = None  # the part of the slope that cancellations add, which needs no difference

    @classmethod
    def at_departure(cls, bid: Bids, *, compensated: bool, cancels: bool = False) -> "State":
        zero = jnp.zeros_like(bid)
        return cls(bid, zero, zero if compensated else None, zero if cancels else None)

    def entering(self, gain: Gain, cancelling: Cancelling | None = None) -> "State":
        """Ready for a frame's first move."""
        zero = jnp.zeros_like(self.bid)
        return self._replace(slope=zero, drift=None if cancelling is None else zero).with_gain(
            gain, cancelling
        )

    def with_gain(self, gain: Gain, cancelling: Cancelling | None = None) -> "State":
        if cancelling is None or self.drift is None:
            return self._replace(slope=gain(self.bid, self.slope))
        slope = gain(cancelling.asked(self.bid), self.slope)
        return self._replace(slope=slope, drift=self.drift + cancelling.drift(self.bid))

    def moved(
        self, length: Array | float, next_keep: Array | float, difference: Difference = seat_difference
    ) -> "State":
        """Follow the slope for `length` of a frame, and keep of it what the next stage starts from."""
        change, lost, drift = difference(self.slope), self.lost, self.drift
        rise = length * (change if drift is None else change + drift)
        if lost is not None:
            rise += lost
            lost = rise - ((self.bid + rise) - self.bid)
        return State(
            self.bid + rise, next_keep * self.slope, lost, None if drift is None else next_keep * drift
        )

    def stepped(
        self,
        gain: Gain,
        scheme: Scheme,
        length: Array | float,
        cancelling: Cancelling | None = None,
        difference: Difference = seat_difference,
    ) -> "State":
        """One step with its stages unrolled."""
        state = State.at_departure(self.bid, compensated=False, cancels=bool(cancelling))._replace(
            lost=self.lost
        )
        for move, next_keep in zip(scheme.move, (*scheme.keep[1:], 0.0), strict=True):
            state = state.with_gain(gain, cancelling).moved(move * length, next_keep, difference)
        return self._replace(bid=state.bid, lost=state.lost)


def whole_step(
    bid: Bids, gain: Gain, scheme: Scheme, length: Array | float, difference: Difference = seat_difference
) -> Bids:
    """For callers that have work to do between steps."""
    return State(bid, jnp.zeros_like(bid)).stepped(gain, scheme, length, difference=difference).bid


def stage(
    gain: Gain, scheme: Scheme, steps: Array, dtype: Any, cancelling: Cancelling | None = None
) -> Callable[[Array, State], State]:
    """The body of a loop over stages. A leg rests once its own `steps` are done.

    The loop is over stages and ends on the gain, so that XLA stores the gain. Otherwise it fuses the
    gain into the difference between seats and computes it twice.
    """
    order, each = np.int32(len(scheme.move)), 1 / jnp.maximum(steps, 1).astype(dtype)

    def body(index: Array, state: State) -> State:
        keep, move = (jnp.asarray(table, dtype) for table in scheme)
        length = jnp.where(index < order * steps, move[lax.rem(index, order)] * each, 0)
        return state.moved(length[..., None], keep[lax.rem(index + 1, order)]).with_gain(gain, cancelling)

    return body


def advance(
    state: State,
    gain: Gain,
    scheme: Scheme,
    steps: Array,
    most_steps: Array,
    cancelling: Cancelling | None = None,
) -> State:
    """Go back through one frame, in `steps` [*legs] steps. `most_steps` is the largest of them."""
    body = stage(gain, scheme, steps, state.bid.dtype, cancelling)
    stages = len(scheme.move) * most_steps.astype(jnp.int32)
    state = lax.fori_loop(jnp.int32(0), stages, body, state.entering(gain, cancelling))
    return state
