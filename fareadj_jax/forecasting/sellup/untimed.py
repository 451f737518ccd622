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
LAST = 0.95  # of the rest of a frame, by which all that close in it have


def has_only_halves(history: History) -> bool:
    return all((block.open_share * 2 % 1 == 0).all() for block in history.blocks if block.shape.varied)


def spells_between_halves(markets: Sequence[tuple[Floats, Floats]]) -> Floats | None:
    """Where several classes closed in a frame, how long each was the lowest, against the first of them.

    That is judged by what they sold beyond their product demand. It is short where a flight sells out, as
    its classes then close together. None if they sold no more than product demand explains.
    """
    sold, due, first = np.zeros((3, max(share.shape[1] for _, share in markets)))
    for bookings, open_share in markets:
        closes, above = open_share == 0.5, np.zeros(open_share.shape, bool)
        above[:, :-1] = (open_share[:, :-1] == 1) & (open_share[:, 1:] == 1)
        rate = (bookings * above).sum(3, keepdims=True) / np.maximum(above.sum(3, keepdims=True), 1)
        rank = _earlier(closes)
        by_first = (bookings * (closes & (rank == 0))).sum(1, keepdims=True)
        for total, amount in ((sold, bookings), (due, rate / 2), (first, by_first)):
            total += np.bincount(rank[closes], np.broadcast_to(amount, closes.shape)[closes], len(total))
    if sold[1:].sum() <= EXCESS * due[1:].sum() + ERRORS * np.sqrt(due[1:].sum() + 1):
        return None
    return np.asarray(np.maximum(sold - due + 0.5, 0.5) / (first + 1))[1:]


def staggered(open_share: Floats, spells: Floats) -> Any:
    """With a frame's first closures spread evenly over it, as independent times are on average.

    The paths take turns to be first. Their dearer classes follow after the `spells`.
    """
    closes = open_share == 0.5
    earlier, has_any = _earlier(closes), closes.any(1, keepdims=True)
    count = np.maximum(has_any.sum(0, keepdims=True), 1)
    time = ((has_any.cumsum(0) + np.arange(open_share.shape[3])) % count + 1) / (count + 1)
    # Of the rest of the frame, which is on average as long as the first class's spell.
    passed = -np.expm1(-np.append(0, spells).cumsum()).clip(-LAST, 0).take(earlier, mode="clip")
    return np.where(closes, time + (1 - time) * passed, open_share).astype(np.float32)


def _earlier(closes: Any) -> Any:
    """For a class that closes, how many cheaper ones do."""
    return closes[:, ::-1].cumsum(1, np.int8)[:, ::-1] - 1
