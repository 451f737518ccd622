"""The bookings that legs hold, the rates at which those cancel or fail to show, and the cost of a denial.

A booking that is made early is less likely to take a seat. So the optimisers count in *shows*, the passengers
who will come: a fare, a bid price and a displacement cost are each divided by the chance of showing. A
refundable fare is then its face value at all times. The formulas take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fareadj_jax.base import binomial
from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.grouping import namespace
from fareadj_jax.base.limits import MAX_BOOKINGS

# A fare that is not refunded in full is worth less for each show as departure nears. Its worth is held
# constant through a slice of a frame, in which no more than this share of the bookings cancel.
SLICE_HAZARD, MOST_ADDED_SLICES = 0.01, 48
# The price of the next seat follows the fares of the moment, so the first slice is halved down to this.
FIRST_HAZARD, MOST_HALVINGS = 0.002, 6
SURELY_FULL = 0.9999

Slices: TypeAlias = tuple[tuple[float, ...], ...]  # by frame: each slice's share of it


class Rates(NamedTuple):
    """Of legs or of paths."""

    hazard: Any  # [*, frames]: a booking that is held through a frame survives it with chance exp(-hazard)
    no_show: Any

    def showing(self) -> Any:
        """[*, frames + 1]: the chance for a booking that is held at each frame's start, and at departure."""
        xp = namespace(self.hazard, self.no_show)
        to_come = xp.flip(xp.cumsum(xp.flip(xp.pad(self.hazard, [(0, 0), (0, 1)]), 1), 1), 1)
        return (1 - self.no_show[:, None]) * xp.exp(-to_come)

    def mean_showing(self) -> Any:
        """[*, frames]: the chance for a booking that is made at any time in each frame."""
        xp = namespace(self.hazard, self.no_show)
        is_slight = self.hazard < 1e-2  # the quotient's derivative would then be mostly rounding
        slight, hazard = self.hazard, xp.where(is_slight, 1, self.hazard)
        series = 1 - slight / 2 * (1 - slight / 3 * (1 - slight / 4 * (1 - slight / 5)))
        return self.showing()[:, 1:] * xp.where(is_slight, series, -xp.expm1(-hazard) / hazard)


class Overbooking(NamedTuple):
    """Arrays by leg."""

    capacity: Any
    held: Any
    denied_cost: Any  # infinite where no more bookings than seats are accepted
    hazard: Any
    no_show: Any
    most: Any = None  # the bookings beyond which no fare is ever worth accepting, once that is known
    width: int | None = None  # stands for `excess_width` where the arrays are traced

    @property
    def rates(self) -> Rates:
        return Rates(self.hazard, self.no_show)

    @property
    def overbooks(self) -> Any:
        return self.denied_cost < np.inf

    @property
    def charged(self) -> Any:
        """The denied cost, or 0 where there is none."""
        return namespace(self.denied_cost).where(self.overbooks, self.denied_cost, 0)

    @property
    def excess_width(self) -> int:
        """The most bookings beyond its capacity that any leg may hold."""
        return self.width or int(np.max(np.maximum(self.most, self.held) - self.capacity, initial=0))

    def of_legs(self, legs: Any) -> "Overbooking":
        parts: tuple[Any, ...] = self
        return Overbooking._make([None if part is None else part[legs] for part in parts])

    def denial_prices(self, showing: Any, width: int) -> Any:
        """[..., legs, width]: what a show adds to the denied cost, with 0, 1, ... bookings over capacity."""
        chance = binomial.chance_full(self.capacity.reshape(*[1] * (showing.ndim - 1), -1), showing, width)
        return chance * self.charged.reshape(*[1] * (showing.ndim - 1), -1, 1)

    def denial_prices_at(self, showing: Any, held: Any, width: int) -> Any:
        """[legs, k]: the same with these bookings held. `showing` is by leg."""
        excess = held - self.capacity[:, None]
        prices = self.denial_prices(showing, width)
        return namespace(prices).take_along_axis(prices, excess.clip(0, width - 1), 1) * (excess >= 0)

    def surely_enough(self) -> Any:
        """The bookings beyond its capacity past which no leg goes, whatever its fares."""
        enough = binomial.surely_enough(self.capacity, self.rates.showing()[:, 0])
        return (enough + 1) * self.overbooks

    def with_most(self, top: Any) -> "Overbooking":
        """A leg stops where even its `top` worth would add more to the cost of denials than it brings."""
        width = (self.width or int(min(self.surely_enough().max(), MAX_BOOKINGS))) + 1
        xp, prices = namespace(top, self.hazard), self.denial_prices(self.rates.showing()[:, 0], width)
        affordable = (prices <= xp.minimum(top, SURELY_FULL * self.charged)[:, None]).sum(1)
        return self._replace(most=self.capacity + xp.minimum(affordable, self.surely_enough()).astype(int))

    def cost_of_held(self, width: int) -> Any:
        """The expected cost of denied boardings if nothing more were sold."""
        showing = self.rates.showing()[:, 0]
        return self.charged * binomial.expected_excess(self.held, self.capacity, showing, width)

    def room(self, width: int, most_showing: Any) -> Any:
        """The shows that a leg can expect to add at no cost.

        Without a denied cost, new bookings only fill what the survivors leave, and come with at most the
        chance `most_showing`.
        """
        xp, showing = namespace(self.hazard, self.held), self.rates.showing()
        takes_a_seat = xp.where(self.overbooks, showing[:, 0], showing[:, 0] / showing[:, -1])
        spare = binomial.expected_spare(self.held, self.capacity, takes_a_seat, width)
        return xp.where(self.overbooks, spare, spare * most_showing)


def worth_of_show(fare: Any, refund: Any, showing: Any) -> Any:
    """A fare after its expected refund, divided by the chance of showing."""
    return fare + fare * (1 - refund) * (1 / showing - 1)


def slice_shares(hazard: Floats, *, is_refundable: bool = False, all_frames: bool = False) -> Slices:
    """From the legs' hazards. `all_frames` halves the first slice of every frame, not only the first."""
    fastest, frames = hazard.max(0), []
    step = max(SLICE_HAZARD * (1 + is_refundable), fastest.sum() / MOST_ADDED_SLICES)
    for frame, own in enumerate(fastest):
        count = max(int(np.ceil(own / step)), 1)
        shares = [1 / count] * count
        for _ in range(MOST_HALVINGS * (not is_refundable and (all_frames or not frame))):
            if shares[0] * own > FIRST_HAZARD:
                shares[:1] = [shares[0] / 2] * 2
        frames.append(tuple(shares))
    return tuple(frames)
