"""An airline that sells the example hub a day at a time, to one party of passengers after another.

Nothing here is the model that `calibrate` fits. The passengers match the hub's tables in number and in their
fences, but what they would pay is a mixture of two gamma distributions.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from fareadj_jax.examples.hub import CLASSES, DAYS_PRIOR, HYBRID_SHARE, IS_FLEXIBLE, Hub, arrival_shares

if TYPE_CHECKING:
    from fareadj_jax.base.arrays import Flags, Floats, Ints

DAYS_ON_SALE = int(DAYS_PRIOR[0]) + 1
FRAME_DAYS = -np.diff(DAYS_PRIOR, append=-1)
FRAME_OF_DAY = np.repeat(np.arange(len(DAYS_PRIOR)), FRAME_DAYS)[::-1]
LEVEL_SHAPE = 25  # A departure's demand varies by 20% about that of its date.
DAILY_HAZARD = 0.003  # A frame of n days has the cancellation rate 1 - exp(-0.003 n).
NO_SHOW = 0.06
SHOWN_SEATS = 9  # A display shows no more.
# These are the means of leisure and of business passengers.
COMPANIONS = np.array([0.8, 0.2])
PREMIUM = np.array([0.35, 2.2])  # They would pay this much above the lowest fare, as a multiple of it.

# Controls map paths [...], days prior [...] and their legs' seats left [..., 2] to seats [..., classes].
Controls = Callable[["Ints", "Ints", "Ints"], "Ints"]


class Parties(NamedTuple):
    """A party buys the cheapest class from `dearest` to `cheapest` that has room for all of it."""

    path: Ints
    departure: Ints  # an index into the airline's dates
    days_prior: Ints
    seats: Ints
    dearest: Ints
    cheapest: Ints
    cancel_days_prior: Ints  # negative for a party that never cancels
    is_no_show: Flags

    def take(self, rows: Ints | Flags) -> Parties:
        return Parties._make(field[rows] for field in self)


def draw_parties(hub: Hub, level: Floats, days_prior: Ints, random: np.random.Generator) -> Parties:
    """Draw one day's parties in their order of arrival. `level` and `days_prior` have a row a date."""
    frame = FRAME_OF_DAY[days_prior]
    business = 0.9 * (frame / FRAME_OF_DAY[0]) ** 1.5
    # The hub's requests are those that do not cancel.
    share = (arrival_shares() / FRAME_DAYS)[frame] * np.exp(DAILY_HAZARD * (days_prior + 0.5))
    parties = share[:, None] * np.stack([1 - business, business], axis=1) / (1 + COMPANIONS)
    counts = random.poisson((level * hub.requests)[..., None] * parties[:, None])
    each = random.permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    departure, path, segment = np.unravel_index(each, counts.shape)

    premium = random.gamma(2, PREMIUM[segment] * hub.wealth[path] / 2)
    dearest = (hub.fare[path] > hub.fare[path, -1:] * (1 + premium[:, None])).sum(1)
    is_hybrid = np.isin(hub.structure, ("hybrid", "logit"))
    fenced_share = (hub.structure == "differentiated") + HYBRID_SHARE * is_hybrid
    is_fenced = random.random(len(each)) < fenced_share[path]
    wants_flexible = (hub.structure == "families")[path] & IS_FLEXIBLE[dearest]
    lifetime = random.exponential(1 / DAILY_HAZARD, len(each))
    return Parties(
        path=path,
        departure=departure,
        days_prior=days_prior[departure],
        seats=1 + random.binomial(4, COMPANIONS[segment] / 4),
        dearest=dearest,
        cheapest=np.select([is_fenced, wants_flexible], [dearest, IS_FLEXIBLE.sum() - 1], len(CLASSES) - 1),
        cancel_days_prior=np.floor(days_prior[departure] + random.random(len(each)) - lifetime).astype(int),
        is_no_show=random.random(len(each)) < NO_SHOW,
    )


class Incumbent:
    """The incumbent sets nested limits on each leg by EMSRb, at the nonstop's face fares.

    It forecasts a class by smoothing the net pick-up of each weekday and day prior, over the departures on
    which the class was open that morning.
    """

    def __init__(self, hub: Hub) -> None:
        self.routes, self.fare = hub.routes, hub.fare[: len(hub.legs), None]
        self.pickup = np.zeros((len(hub.legs), 7, DAYS_ON_SALE, len(CLASSES)), np.float32)
        self.observations = np.zeros_like(self.pickup)
        self.protection = np.zeros((len(hub.legs), DAYS_ON_SALE, len(CLASSES)), int)

    def set_limits(self, weekday: Ints, days_prior: Ints) -> None:
        to_come = self.pickup.cumsum(2)[:, weekday, days_prior].clip(1e-6)
        demand = to_come.cumsum(2)[..., :-1]
        mean_fare = (to_come * self.fare).cumsum(2)[..., :-1] / demand
        # Parties and busy dates make the variance about three times the mean.
        protection = demand + np.sqrt(3 * demand) * ndtri(1 - self.fare[..., 1:] / mean_fare)
        self.protection[:, days_prior, 1:] = np.maximum.accumulate(protection.clip(0).round(), axis=2)

    def seats(self, path: Ints, days_prior: Ints, seats_left: Ints) -> Ints:
        protection = self.protection[self.routes[path], days_prior[..., None]]
        return np.asarray((seats_left[..., None] - protection).min(-2))

    def learn(self, weekday: Ints, days_prior: Ints, seats_left: Ints, pickup: Ints) -> None:
        cells = np.s_[:, weekday, days_prior]
        was_open = seats_left[..., None] > self.protection[:, days_prior]
        self.observations[cells] += was_open
        self.pickup[cells] += was_open * (pickup - self.pickup[cells]) / self.observations[cells].clip(1, 8)


class Airline:
    """An airline sells each date from 63 days prior, and starts on the day on which the first one flies.

    Its passengers depend only on the seed and the day, so a copy meets the same ones under other controls.
    """

    def __init__(
        self, hub: Hub, dates: np.ndarray, factor: Floats, advance_purchase: Ints, seed: int
    ) -> None:
        self.hub, self.dates, self.advance_purchase, self.seed = hub, dates, advance_purchase, seed
        self.today: np.datetime64 = dates[0]
        self.incumbent = Incumbent(hub)
        surprise = np.random.default_rng([seed, 2]).gamma(LEVEL_SHAPE, size=(len(dates), len(hub.paths)))
        self.level = factor[:, None] * surprise / LEVEL_SHAPE
        self.seats_left = np.repeat(hub.capacity[:, None], len(dates), axis=1)
        by_day = (len(dates), DAYS_ON_SALE, len(CLASSES))
        # A sale's cancellation is entered in the net pick-up at once, under the day on which it will happen.
        self.pickup = np.zeros((len(hub.legs), *by_day), np.int16)
        # These are the seats that each morning showed, or -1 for a day that has not come.
        self.shown = np.full((len(hub.paths), *by_day), -1, np.int8)
        self.sales: list[tuple[Parties, Ints]] = []  # Each day has its buyers and their classes.

    def sell_day(self, controls: Controls | None = None) -> None:
        """Sell today under these controls or the incumbent's. Cancelled seats come back overnight."""
        days_left = (self.dates - self.today).astype(int)
        on_sale = np.flatnonzero((days_left >= 0) & (days_left < DAYS_ON_SALE))
        days_prior, weekday = days_left[on_sale], self.dates[on_sale].astype(int) % 7
        self.incumbent.set_limits(weekday, days_prior)

        def offer(path: Ints, departure: Ints, seats_left: Ints) -> Ints:
            left = seats_left[self.hub.routes[path], departure[..., None]]
            seats = (controls or self.incumbent.seats)(path, days_left[departure], left)
            is_on_sale = days_left[departure][..., None] >= self.advance_purchase
            return np.asarray(seats.clip(0, left.min(-1, keepdims=True)) * is_on_sale)

        morning = offer(np.arange(len(self.hub.paths))[:, None], on_sale, self.seats_left)
        self.shown[:, on_sale, days_prior] = morning.clip(max=SHOWN_SEATS)
        random = np.random.default_rng([self.seed, 3, self.today.astype(int)])
        parties = draw_parties(self.hub, self.level[on_sale], days_prior, random)
        self._serve(parties._replace(departure=on_sale[parties.departure]), offer)
        pickup = self.pickup[:, on_sale, days_prior]
        self.incumbent.learn(weekday, days_prior, self.seats_left[:, on_sale], pickup)
        self.seats_left[:, on_sale] -= pickup.sum(2)
        self.today += 1

    def _serve(self, parties: Parties, offer: Callable[[Ints, Ints, Ints], Ints]) -> None:
        """Serve the parties in order. All who are first in line on each of their flights go together."""
        seats_left, classes = self.seats_left.copy(), np.arange(len(CLASSES))
        flights = self.hub.routes[parties.path] * len(self.dates) + parties.departure[:, None]
        bought, waiting = np.full(len(flights), -1), np.arange(len(flights))
        while len(waiting):
            first = np.full(seats_left.size, len(flights))
            np.minimum.at(first, flights[waiting].ravel(), waiting.repeat(2))
            is_next = (first[flights[waiting]] == waiting[:, None]).all(1)
            served, waiting = waiting[is_next], waiting[~is_next]
            party = parties.take(served[:, None])
            has_room = offer(party.path[:, 0], party.departure[:, 0], seats_left) >= party.seats
            suits = has_room & (party.dearest <= classes) & (classes <= party.cheapest)
            choice = np.where(suits, classes, -1).max(1, keepdims=True)
            bought[served], seats = choice[:, 0], party.seats * (choice >= 0)
            # An index that is repeated counts once, so a nonstop takes its seats once.
            legs = self.hub.routes[party.path[:, 0]]
            seats_left[legs, party.departure] -= seats
            self.pickup[legs, party.departure, party.days_prior, choice] += seats
            cancelled = seats * (party.cancel_days_prior >= 0)
            self.pickup[legs, party.departure, party.cancel_days_prior.clip(0), choice] -= cancelled
        self.sales.append((parties.take(bought >= 0), bought[bought >= 0]))
