"""What was known of a departure before it went on sale, and may have moved both its fares and its demand.

Peak dates have dearer fares, earlier closures and more passengers. Unless the fit has a term for them, it
takes those passengers for people who do not mind the fare.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.numerics import ratio
from fareadj_jax.forecasting.dated.seasons import SEASON_NEEDS, YEAR, weekday_of
from fareadj_jax.forecasting.history import History

FARE_LEVEL, SCHEDULE, WEEKDAY, SEASON = range(4)
SEASON_KNOTS, SHORTEST_SEASON = 12, 21  # in a year or a shorter history, and the days between two
# Below this share of the variance of the lowest open fare, closures cannot tell the fare level's effect from
# that of sell-up.
ENOUGH_CLOSURES = 0.1
SAMPLE, CHANCE = 500, 0.01  # the paths and the level of the test for a calendar


@dataclass(frozen=True)
class Effects:
    """The terms in the log of a departure's demand. All paths have the same, so they can be pooled."""

    kind: Ints
    first_day: int
    by_day: Floats  # [days, the calendar's terms]

    def design(self, known: dict[int, Floats], dates: NDArray[np.datetime64] | None, real: Flags) -> Floats:
        """[paths, terms, departures], with a mean of 0 over each path's `real` departures."""
        terms = [np.zeros((len(real), 0, real.shape[1]))]
        terms += [known[kind][:, None] for kind in (FARE_LEVEL, SCHEDULE) if kind in self.kind]
        if dates is not None and self.by_day.size:
            terms.append(self.by_day[np.where(real, _day(dates) - self.first_day, 0)].mT)
        design = np.concatenate(terms, 1) * real[:, None]
        return np.asarray((design - (design.sum(2) / real.sum(1)[:, None])[..., None]) * real[:, None])


NO_EFFECTS = Effects(np.zeros(0, int), 0, np.zeros((0, 0)))


def calendar_of(history: History) -> Effects:
    dates = [block.dates[~np.isnat(block.dates)] for block in history.blocks if block.dates is not None]
    if not dates:
        return NO_EFFECTS
    flown = np.unique(_day(np.concatenate(dates)))
    days = np.arange(flown[0], flown[-1] + 1)
    terms, kind = _calendar(days)
    varies = np.ptp(terms[flown - flown[0]], axis=0) > 1e-9
    return Effects(kind[varies], int(flown[0]), terms[:, varies])


def follows_calendar(calendar: Effects, history: History, dearness: list[Floats]) -> bool:
    """Whether dates explain how dear departures were, by an F test. If not, they cannot bias sell-up.

    `dearness` is [paths, departures] for each block, with a mean of 0 on each path.
    """
    sums, step = np.zeros(4), max(len(history.departures) // SAMPLE, 1)
    for block, dear in list(zip(history.blocks, dearness, strict=True))[::step] if len(calendar.kind) else ():
        design = calendar.design({}, block.dates, block.departure >= 0)
        sizes, axes = np.linalg.eigh(design @ design.mT)
        is_axis, along = sizes > 1e-8, (axes.mT @ design @ dear[..., None])[..., 0]
        explained, terms = (along**2 / np.where(is_axis, sizes, np.inf)).sum(1), is_axis.sum(1)
        spare = history.departures[block.paths] - 1 - terms
        sums += np.stack([explained, terms, (dear**2).sum(1) - explained, spare]) @ (
            (spare > 0) & dear.any(1)
        )
    explained, terms, left, spare = sums
    return bool(
        explained > 1e-9 and fdtrc(terms, spare, explained / terms * spare / max(left, 1e-12)) < CHANCE
    )


def fare_level(open_share: Floats, fare: Floats) -> tuple[Floats, Floats]:
    """For each departure, the sum and the count of the logs of its first open fares over their means.

    Later fares may answer to its bookings. The arrays are [paths, frames, classes, departures].
    """
    quoted = (open_share > 0) & (fare > 0)
    logs = np.log(np.where(quoted, fare, 1))
    logs -= ratio(logs.sum(3, keepdims=True), quoted.sum(3, keepdims=True).astype(float))
    first = quoted.any(2).argmax(1)[:, None, None]
    total, count = (np.take_along_axis(part, first, 1).sum((1, 2)) for part in (logs * quoted, quoted))
    return total, count


def _calendar(days: Ints) -> tuple[Floats, Ints]:
    """Weekdays, and a season that is linear between knots. It repeats, with a trend, once a year is known."""
    since = (days - days[0]).astype(float)
    span = since[-1]
    if span >= SEASON_NEEDS:
        ahead = (since[:, None] / YEAR - np.arange(SEASON_KNOTS) / SEASON_KNOTS) % 1
        distance, trend = np.minimum(ahead, 1 - ahead) * SEASON_KNOTS, [since[:, None] / span]
    else:
        gaps = min(int(span // SHORTEST_SEASON), SEASON_KNOTS)
        distance, trend = abs(since[:, None] * gaps / max(span, 1) - np.arange(gaps + 1)), []
    terms = np.hstack([np.eye(7)[weekday_of(days)], np.maximum(1 - distance, 0), *trend])
    return terms, np.where(np.arange(terms.shape[1]) < 7, WEEKDAY, SEASON)


def _day(dates: NDArray[np.datetime64]) -> Ints:
    return dates.astype("datetime64[D]").astype(np.int64)
