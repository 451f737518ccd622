"""The states of legs whose bookings may cancel or fail to show, as the tiled recursion takes them.

A leg that may hold H bookings has H + 1 columns. Column c is the bid price for a show with H - 1 - c bookings
held, so that column c still belongs to c + 1 seats left. See `recursion.Cancelling` for the last one.
"""

from typing import NamedTuple, cast

import numpy as np

from fareadj_jax.base import binomial
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.grouping import namespace
from fareadj_jax.network.overbooking import Overbooking

# Cancellations smooth the rise of the denied cost at the capacity, which is a front as in `time_steps`.
FRONT_WEIGHT = 600.0


def chance_of_denial(legs: Overbooking, highest: Ints) -> Floats:
    """The first columns at departure: the chance that one more passenger finds no seat."""
    xp, over = namespace(legs.no_show, highest), highest - legs.capacity
    width = legs.width + 1 if legs.width else int(np.max(over, initial=1))
    excess = over[:, None] - 1 - np.arange(width)[None]
    full = binomial.chance_full(legs.capacity, 1 - legs.no_show, width)
    return cast(Floats, xp.take_along_axis(full, excess.clip(0, width - 1), 1) * (excess >= 0))


class HeldStates(NamedTuple):
    """Arrays by leg."""

    highest: Ints  # H
    most: Ints  # no sale takes the bookings beyond this
    held: Ints
    hazard: Floats  # [legs, frames]
    at_departure: Floats  # [legs, any width]: the first columns. The others are 0
    showing: Floats  # now
    cost_of_held: Floats

    @classmethod
    def of(cls, legs: Overbooking) -> "HeldStates":
        # With a denied cost, the price of one more booking is known even where none would be accepted.
        xp = namespace(legs.hazard, legs.held)
        most = xp.where(legs.overbooks, xp.maximum(legs.most, legs.held + 1), legs.most)
        highest, showing = xp.maximum(most, legs.held), legs.rates.showing()[:, 0]
        chance = chance_of_denial(legs, highest)
        prices, cost_of_held = chance * legs.charged[:, None], legs.cost_of_held(chance.shape[1])
        return cls(highest, most, legs.held, legs.hazard, prices, showing, cost_of_held)

    @property
    def left(self) -> Ints:
        """The bookings that each leg could still take."""
        return np.asarray(np.maximum(self.most - self.held, 0))

    @property
    def next_column(self) -> Ints:
        """That of the next booking. It means nothing where none is `left`."""
        return self.highest - 1 - self.held

    def scaled(self, scale: Floats) -> "HeldStates":
        """For values that are shares of each leg's `scale`."""
        return self._replace(at_departure=self.at_departure / scale[:, None])

    def revenue(self, later_columns: Floats) -> Floats:
        """What future sales add, from the sum of the columns after that of the next booking."""
        added = self.cost_of_held - self.showing * later_columns
        return cast(Floats, namespace(added).where(added < 0, 0, added))

    def steps(self, requests: Floats, for_requests: Ints, top: Floats) -> Ints:
        """[legs, frames]. A step holds at most one request or cancellation. `top` is as `at_departure` is."""
        xp, cancellations = namespace(requests), self.hazard * self.highest[:, None]
        age = xp.cumsum(cancellations[:, ::-1], axis=1)[:, ::-1]
        height = xp.minimum(self.at_departure[:, 0] / xp.where(top > 0, top, np.inf), 1000)
        error = FRONT_WEIGHT * xp.maximum(height, 1)[:, None] * cancellations**3 / (age + 0.5)
        needed = xp.maximum(requests + cancellations, xp.cbrt(for_requests**3.0 + error))
        return cast(Ints, xp.where(cancellations > 0, xp.ceil(needed), for_requests).astype(np.int32))
