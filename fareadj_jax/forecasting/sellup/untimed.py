"""Closures whose time is not known.

A history that sees availability only at a frame's two ends, as the simulator's does, has an `open` of 0.5 for
every closure. Taken literally, all of a market's paths and classes then close at one moment. Its cheapest
class seems to sell too fast, and those in between seem to have product demand. Arrays are [paths, classes,
frames, departures], with the dearest class first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.forecasting.history import History

EXCESS, ERRORS = 2.0, 4.0  # what counts as more than the product demand: times as much, and standard errors


def has_only_halves(history: History) -> bool:
    return all((block.open_share * 2 % 1 == 0).all() for block in history.blocks if block.shape.varied)


def sells_between_halves(markets: Sequence[tuple[Floats, Floats]]) -> bool:
    """Whether classes that closed with a cheaper one sold more than their product demand explains."""
    sold = due = 0.0
    for bookings, open_share in markets:
        share, cheaper = open_share[:, :-1], open_share[:, 1:]
        above, between = (share == 1) & (cheaper == 1), (share == 0.5) & (cheaper == 0.5)
        rate = (bookings[:, :-1] * above).sum(3) / np.maximum(above.sum(3), 1)
        sold += (bookings[:, :-1] * between).sum()
        due += (rate * between.sum(3)).sum() / 2
    return bool(sold > EXCESS * due + ERRORS * np.sqrt(due + 1))


def staggered(open_share: Floats) -> Any:
    """With the closures of a frame spread evenly over it, as independent times are on average.

    A path's cheapest class closes first, and the paths take turns to be first.
    """
    closes = open_share == 0.5
    earlier, has_any = closes[:, ::-1].cumsum(1, np.int8)[:, ::-1] - 1, closes.any(1, keepdims=True)
    count = np.maximum(has_any.sum(0, keepdims=True), 1)
    turn = (has_any.cumsum(0) + np.arange(open_share.shape[3])) % count + 1
    time = (earlier + (turn / (count + 1)).astype(np.float32)) / np.maximum(earlier[:, :1] + 1, 1)
    return np.where(closes, time, open_share)
