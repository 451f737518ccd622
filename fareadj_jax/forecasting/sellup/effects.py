"""What was known of a departure before it went on sale, and may have moved both its fares and its demand.

Peak dates have dearer fares, earlier closures and more passengers. Unless the fit has a term for them, it
takes those passengers for people who do not mind the fare.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.numerics import ratio
from fareadj_jax.forecasting.dated.seasons import SEASON_NEEDS, YEAR, weekday_of
from fareadj_jax.forecasting.history import History

FARE_LEVEL, SCHEDULE, WEEKDAY, SEASON = range(4)
SEASON_KNOTS, SHORTEST_SEASON = 12, 21  # in a year or a shorter history, and the days between two
# Below this share of the variance of the lowest open fare, closures cannot tell the fare level's effect from
# that of sell-up.
ENOUGH_CLOSURES = 0.1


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


def effects_of(history: History, *, fare_level: bool, schedule: bool) -> Effects:
    kinds = [FARE_LEVEL] * fare_level + [SCHEDULE] * schedule
    dates = [block.dates[~np.isnat(block.dates)] for block in history.blocks if block.dates is not None]
    if not dates:
        return Effects(np.array(kinds, int), 0, np.zeros((0, 0)))
    flown = np.unique(_day(np.concatenate(dates)))
    days = np.arange(flown[0], flown[-1] + 1)
    terms, kind = _calendar(days)
    varies = np.ptp(terms[flown - flown[0]], axis=0) > 1e-9
    return Effects(np.append(kinds, kind[varies]).astype(int), int(flown[0]), terms[:, varies])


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
