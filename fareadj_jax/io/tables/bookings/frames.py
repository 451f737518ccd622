"""Choosing the frames of a history, and the finer periods in which it is held."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.limits import MAX_FRAMES
from fareadj_jax.forecasting.history import frame_of
from fareadj_jax.io.parsing.compact import derived
from fareadj_jax.io.parsing.remedies import MERGE_FRAMES
from fareadj_jax.io.parsing.table import Findings, Table, listed

USUAL = np.array([270, 180, 120, 90, 63, 49, 35, 28, 21, 14, 10, 7, 3, 1], float)
FEW_DAYS = 24  # so many days of snapshots or of availability are the airline's own checkpoints
THIN = 0.02  # the share of bookings below which the earliest days get no frame of their own
SLIGHT = 0.1  # earlier bookings, as a share of the first frame's, that may be counted in it
WEEK = 7.0
DAILY = 120  # days prior, before which periods are weeks
MOST_CELLS = 250_000_000  # periods times classes times departures, beyond which fewer days are kept apart


@dataclass(frozen=True)
class Periods:
    """The days prior on which the periods start, and those of them on which frames start. Both fall."""

    starts: Floats
    frames: Floats

    @classmethod
    def within(cls, frames: Floats, days: Floats) -> "Periods":
        """Cut the frames at those of the `days` that lie in them."""
        return cls(starts=np.union1d(frames, days[days < frames[0]])[::-1] + 0.0, frames=frames)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def ends(self) -> Floats:
        """The first day that is after each period."""
        return np.append(self.starts[1:], -1)

    @cached_property
    def frame(self) -> Ints:
        """The frame of each period."""
        return frame_of(self.frames, self.starts)

    @cached_property
    def first(self) -> Ints:
        """The first period of each frame."""
        return frame_of(self.starts, self.frames)

    @property
    def frame_ends(self) -> Floats:
        return np.append(self.frames[1:], -1)

    def of(self, days_prior: NDArray[Any]) -> Ints:
        rows, kind = len(days_prior), np.min_scalar_type(-len(self) - 1)
        if days_prior.dtype.kind != "i":
            return derived(lambda part: frame_of(self.starts, days_prior[part]), rows, kind)
        # Whole days are few, so each is searched for once.
        by_day = frame_of(self.starts, np.arange(days_prior.max(initial=0) + 1.0)).astype(kind)
        return derived(lambda part: by_day.take(days_prior[part], mode="clip"), rows, kind)

    def over(self, days_left: Floats) -> Flags:
        """Say which periods are over, as [flights, periods]."""
        return days_left[:, None] <= self.ends

    def by_frame(self, operation: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        """Reduce the first axis from periods to frames."""
        return values if len(self.frames) == len(self) else operation.reduceat(values, self.first)


def usual_frames(first: float, days_prior: Floats, bookings: Floats, off_sale: Floats) -> Floats:
    """List `first`, and the usual days after it by which some of the bookings were made.

    A day from which a class is `off_sale` starts a frame too, in place of a usual day that is next to it.
    """
    off_sale = off_sale[off_sale < first]
    usual = [day for day in USUAL[first > USUAL] if not (abs(off_sale - day) <= 1).any()]
    later = [day for day in usual if bookings[days_prior > day].sum() >= THIN * bookings.sum()]
    return np.union1d([first, *later], off_sale)[::-1]


def single_days(first: float, series: int) -> Floats:
    """List every day from `first` on, or every seventh while departure is far off or room is short."""
    weeks = np.arange(0, min(first, USUAL[0]) + 1, WEEK)
    room = MOST_CELLS // series
    if room < len(weeks):
        return np.zeros(0)
    last_daily = min(first, DAILY, room - len(weeks))
    return np.union1d(np.arange(np.floor(last_daily) + 1), weeks)


def day_before(days: Floats) -> float:
    """The start of a frame before these that is as long as their first."""
    return float(days[0] + (days[0] - days[1] if len(days) > 1 else max(days[0], WEEK)))


def earlier_start(days: Floats, days_prior: Floats, bookings: Floats) -> float | None:
    """Where bookings before the first frame begin, unless there are too few to need a frame."""
    early = days_prior > days[0]
    if not early.any():
        return None
    first = ~early & (days_prior > (days[1] if len(days) > 1 else -1))
    is_slight = bookings[early].sum() <= SLIGHT * max(bookings[first].sum(), 0)
    return None if is_slight else float(days_prior.max())


def check_frames(table: Table, days: Floats, findings: Findings) -> None:
    if len(days) > MAX_FRAMES:
        fault = f"there are {len(days):,} frames, and the limit is {MAX_FRAMES:,}"
        row = np.array([table.stored("days_prior", 0).argmax()])
        findings.refuse(table, row, "days_prior", fault, MERGE_FRAMES)
        findings.stop_if_any()


def shown(days: Floats, most: int = FEW_DAYS + 1) -> str:
    return listed([f"{day:g}" for day in days], most)
