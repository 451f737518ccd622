"""The terms that the ladders of a pool have in common, and what is believed of them before any data.

Each coefficient is the pool's plus the ladder's own, and both are normal about 0. The first coefficients
shape each stage's rates, and the rest are effects on the demand of a departure.
"""

from typing import NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.demand.willingness import beta_of
from fareadj_jax.forecasting.dated.departures import weekday_of
from fareadj_jax.forecasting.sellup.curves import spans
from fareadj_jax.forecasting.sellup.tallies import DISTANCES, Tally

USUAL_FRAT5 = {0: 3.0, 63: 1.3}  # by days prior
USUAL_LOYALTY, USUAL_OVERFLOW, USUAL_FADING = 0.0, 0.1, 0.3
SEASON_KNOTS, SHORTEST_SEASON = 18, 21  # in a history, and the days between two


class Spread(NamedTuple):
    """The standard deviations of a kind of coefficient."""

    pool: float
    own: float  # until the ladders show otherwise
    odd: float = 0.0  # more, on a ladder that is unlike the rest


SPREADS = {
    "level": Spread(pool=0.7, own=0.2, odd=0.7),
    "trend": Spread(pool=0.8, own=0.15, odd=0.7),
    "wiggle": Spread(pool=0.4, own=0.05, odd=0.2),
    "bend": Spread(pool=0.4, own=0.1, odd=0.3),
    "changing bend": Spread(pool=0.4, own=0.05),
    "loyalty": Spread(pool=0.4, own=0.1),
    "overflow": Spread(pool=1.5, own=0.7),
    "overflow by stage": Spread(pool=0.7, own=0.4),
    "overflow by class": Spread(pool=0.7, own=0.4),
    "changing overflow": Spread(pool=1.0, own=0.6),
    "fare level": Spread(pool=1.0, own=0.3, odd=1.0),
    "opening": Spread(pool=0.5, own=0.1),
    "schedule": Spread(pool=0.7, own=0.3),
    "weekday": Spread(pool=0.2, own=0.1, odd=0.2),
    "season": Spread(pool=0.25, own=0.1, odd=0.25),
}


class Terms:
    """A stage's shape is `centre + basis @ coefficients`: log beta on each step, and then how sales stray.

    Loyalty is the weight of the mean of a market's paths' lowest fares, against the least of them. A class's
    overflow is the log of the sales that it sends one class up, over its own. Fading takes that a class on.
    """

    def __init__(
        self,
        middle_days: Floats,
        steps: Floats,
        classes: int,
        days: Ints,
        *,
        overflows: bool,
        varies: bool,
        joins: bool,
    ) -> None:
        """`days` are those of the departures, and are empty without dates."""
        self.steps, count = steps, len(steps)
        root = np.sqrt(middle_days + 1)
        time = (root - root.mean()) / max(np.ptp(root), 1e-9)
        usual = [beta_of(frat5, 1.0) for frat5 in USUAL_FRAT5.values()]
        self.centre = np.zeros((len(time), count + DISTANCES + classes * overflows))
        self.centre[:, :count] = np.interp(root, np.sqrt(np.array(list(USUAL_FRAT5)) + 1), np.log(usual))[
            :, None
        ]
        self.centre[:, count:] = [
            USUAL_LOYALTY,
            *[np.log(USUAL_FADING)] * (DISTANCES - 1),
            *[np.log(USUAL_OVERFLOW)] * classes * overflows,
        ]

        always, over_time = np.ones((len(time), 1)), _smooth(time, 0.4, 4)
        entry = np.eye(self.centre.shape[1])
        every_step, overflow = entry[:, :count].sum(1, keepdims=True), entry[:, count + DISTANCES :]
        bends = entry[:, :count] @ _smooth(np.log(steps), 0.8, min(count - 1, 5))
        products = {
            "level": (always, every_step),
            "trend": (time[:, None], every_step),
            "wiggle": (over_time, every_step),
            "bend": (always, bends),
            "changing bend": (time[:, None], bends[:, :2]),
        }
        self.curve_size = sum(by_stage.shape[1] * part.shape[1] for by_stage, part in products.values())
        if joins:
            products["loyalty"] = (always, entry[:, [count]])
        if overflows:
            fading = entry[:, count + 1 : count + DISTANCES]
            products["overflow"] = (always, np.column_stack([overflow.sum(1), fading / 2, fading.sum(1) / 2]))
            products["overflow by stage"] = (_smooth(time, 0.3, 5), overflow.sum(1, keepdims=True))
            products["overflow by class"] = (always, overflow)
            products["changing overflow"] = (
                _smooth(time, 0.3, 3),
                np.column_stack([overflow, fading.sum(1)]),
            )
        columns = {
            name: np.einsum("ta,eb->teab", *pair).reshape(len(time), len(entry), -1)
            for name, pair in products.items()
        }
        self.basis = np.concatenate(list(columns.values()), 2)

        self._first_day, self._calendar = int(days.min()) if len(days) else 0, _calendar(days)
        self._known = ["opening"] + ["fare level"] * varies + ["schedule"] * joins
        counts = {name: part.shape[2] for name, part in columns.items()} | dict.fromkeys(self._known, 1)
        counts |= {name: part.shape[1] for name, part in self._calendar.items()}
        self.kind = np.arange(len(counts)).repeat(list(counts.values()))
        self.pool_sd, self.own_sd, self.odd_sd = np.array([SPREADS[name] for name in counts])[self.kind].T
        of_beta = self.basis[:, :count] * np.hypot(self.pool_sd, self.own_sd)[: self.basis.shape[2]]
        self.curve_covariance = of_beta @ of_beta.mT  # [stages, steps, steps], before any data

    def spans(self, fare: Floats) -> Floats:
        return spans(fare, self.steps)

    def effects(self, tally: Tally) -> Floats:
        """Give [ladders, effects, departures], with a mean of 0 over each ladder's departures.

        Peak dates have dearer fares, earlier closures and more passengers. Without these terms, those
        passengers would pass for people who do not mind the fare.
        """
        is_real = tally.seen.sum(1, keepdims=True) > 0
        known = {"fare level": tally.fare_level, "opening": tally.opening, "schedule": tally.schedule}
        day = np.maximum(tally.day - self._first_day, 0)
        parts = [known[name][:, None] for name in self._known]
        parts += [by_day[day].mT for by_day in self._calendar.values()]
        effects = np.concatenate(parts, 1) * is_real
        mean = effects.sum(2, keepdims=True) / np.maximum(is_real.sum(2, keepdims=True), 1)
        return np.asarray((effects - mean) * is_real, float)


def _smooth(points: Floats, length: float, columns: int) -> Floats:
    """Make a basis whose standard normal coefficients give a random curve that averages 0."""
    centring = np.eye(len(points)) - 1 / len(points)
    values, vectors = np.linalg.eigh(centring @ np.exp(-abs(points[:, None] - points) / length) @ centring)
    return np.asarray(vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :columns]


def _calendar(days: Ints) -> dict[str, Floats]:
    """Give the weekday of each day from the first, and a season that is linear between knots."""
    if not len(days):
        return {}
    since = np.arange(np.ptp(days) + 1)
    gaps = min(since[-1] // SHORTEST_SEASON, SEASON_KNOTS - 1)
    distance = abs(since[:, None] * gaps / max(since[-1], 1) - np.arange(gaps + 1))
    return {"weekday": np.eye(7)[weekday_of(since + days.min())], "season": np.maximum(1 - distance, 0)}
