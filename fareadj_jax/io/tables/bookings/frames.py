"""Choosing the frames of a history that has none of its own."""

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.io.parsing.table import listed

USUAL = np.array([270, 180, 120, 90, 63, 49, 35, 28, 21, 14, 10, 7, 3, 1], float)
FEW_DAYS = 24  # so many days of snapshots or of availability are the airline's own checkpoints
THIN = 0.02  # the share of bookings below which the earliest days get no frame of their own
SLIGHT = 0.1  # earlier bookings, as a share of the first frame's, that may be counted in it
WEEK = 7.0


def usual_frames(first: float, days_prior: Floats, bookings: Floats) -> Floats:
    """`first`, and the usual days after it by which some of the bookings were made."""
    later = [day for day in USUAL[first > USUAL] if bookings[days_prior > day].sum() >= THIN * bookings.sum()]
    return np.array([first, *later])


def day_before(days: Floats) -> float:
    """The start of a frame before these that is as long as their first."""
    return float(days[0] + (days[0] - days[1] if len(days) > 1 else max(days[0], WEEK)))


def earlier_start(days: Floats, days_prior: Floats, bookings: Floats) -> float | None:
    """Where bookings before the first frame begin, unless there are too few to need a frame."""
    early = days_prior > days[0]
    first = ~early & (days_prior > (days[1] if len(days) > 1 else -1))
    is_slight = bookings[early].sum() <= SLIGHT * max(bookings[first].sum(), 0)
    return None if is_slight else float(days_prior.max())


def frame_of(days: Floats, days_prior: Floats) -> Ints:
    """Among the frames that start on `days`. The first takes any earlier days too."""
    return np.maximum(np.searchsorted(-days, -days_prior, "right") - 1, 0)


def shown(days: Floats, most: int = FEW_DAYS + 1) -> str:
    return listed([f"{day:g}" for day in days], most)
