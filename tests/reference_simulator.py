"""The simulator's model in plain Python, with nothing from the package but the settings' types.

It covers first come first served, EMSRb by class on a standard forecast however unconstrained, and matching.
"""

import math
import random
from collections import defaultdict, deque
from statistics import NormalDist, fmean, pvariance
from typing import NamedTuple

NORMAL = NormalDist()


class Passenger(NamedTuple):
    market: tuple
    willing: float
    connection: float
    other_carrier: float
    other_time: float
    restrictions: dict
    carrier: str
    time: float


class Offer:
    def __init__(self, legs, fare, rank):
        self.legs, self.fare, self.rank = legs, fare.fare, rank
        self.carrier, self.departs = legs[0].carrier, legs[0].departs
        self.name = f"{self.carrier} {'+'.join(leg.flight for leg in legs)}"
        self.advance_purchase = fare.advance_purchase
        self.restrictions = [rule.lower() for rule in fare.restrictions]
        self.history = deque()  # for each departure, each frame's bookings and ends open
        self.to_come = []  # for each frame, the mean and variance from then on


class Cabin:
    def __init__(self, leg, classes):
        self.carrier, self.flight, self.departs = leg.carrier, leg.flight, leg.departs
        self.capacity, self.distance = leg.capacity, leg.distance or 1.0
        self.offers = [[] for _ in range(classes)]
        self.seats, self.limits = 0, []


def censored_normal(observations, tolerance):
    """The mean and variance of one frame's demand, by EM, from pairs of bookings and ends open."""
    exact = [count for count, ends in observations if ends == 2]
    bounds = [count for count, ends in observations if ends < 2 and count]
    if not exact:
        exposure = sum(ends for _, ends in observations) / 2
        if not exposure:
            return 0.0, 0.0
        rate = sum(bounds) / exposure
        return rate, max(rate, sum((count - rate * ends / 2) ** 2 for count, ends in observations) / exposure)
    total, squares, size = sum(exact), sum(count * count for count in exact), len(exact) + len(bounds)
    mean = total / len(exact)
    variance = squares / len(exact) - mean**2 + sum(max(bound - mean, 0) ** 2 for bound in bounds) / size
    while bounds and variance > 1e-12:
        sd, first, second = math.sqrt(variance), total, squares
        for bound in bounds:
            z = (bound - mean) / sd
            hazard = math.sqrt(2 / math.pi) * math.exp(-z * z / 2) / math.erfc(z / math.sqrt(2))
            first += mean + sd * hazard
            second += mean**2 + variance + sd * (bound + mean) * hazard
        before, mean = mean, first / size
        variance = second / size - mean**2
        if abs(mean - before) + abs(math.sqrt(variance) - sd) < tolerance:
            break
    return mean, variance


def averaged(observations):
    """The same, when a closed frame counts as no less than the open frames' mean."""
    usual = fmean([count for count, ends in observations if ends == 2] or [0])
    demand = [count if ends == 2 else max(count, usual) for count, ends in observations]
    return fmean(demand), pvariance(demand)


class Reference:
    def __init__(self, settings, systems, seed=0, tolerance=0.01):
        """`systems` maps each carrier to its `System`, and `tolerance` ends EM."""
        self.settings, self.systems, self.tolerance = settings, systems, tolerance
        self.random, self.flown = random.Random(seed), 0
        booking = settings.booking
        cabins = {leg: Cabin(leg, len(booking.classes)) for leg in settings.legs}
        routes = [(leg,) for leg in settings.legs] + [
            (one, other)
            for one in settings.legs
            for other in settings.legs
            if (one.carrier, one.destination) == (other.carrier, other.origin)
            and booking.min_connection <= other.departs - one.arrives <= booking.max_connection
        ]
        self.cabins, self.markets, self.times = list(cabins.values()), defaultdict(list), defaultdict(list)
        fares = defaultdict(list)
        for fare in settings.fares:
            fares[fare.origin, fare.destination].append(fare)
        for route in routes:
            market, legs = (route[0].origin, route[-1].destination), [cabins[leg] for leg in route]
            self.times[market].append(route[0].departs)
            for fare in fares[market]:
                if fare.carrier in (None, route[0].carrier):
                    offer = Offer(legs, fare, booking.classes.index(fare.fare_class))
                    self.markets[market].append(offer)
                    for leg in legs:
                        leg.offers[offer.rank].append((offer, leg.distance / sum(x.distance for x in legs)))
        self.offers = [offer for offers in self.markets.values() for offer in offers]

    def draw(self):
        """One departure's passengers, frame by frame."""
        settings, noise, rng = self.settings, self.settings.passengers, self.random
        days, carriers = settings.booking.days_prior, list(settings.carriers)
        frames, shocks, day = [[] for _ in days], defaultdict(rng.gauss), rng.gauss()
        for row in settings.demands:
            market, segment, fare = (
                (row.origin, row.destination),
                settings.segments[row.segment],
                row.reference_fare,
            )
            level = (
                noise.day_cv * day + noise.market_cv * shocks[market] + noise.segment_cv * shocks[row.segment]
            )
            mean = max(0, row.demand * noise.multiplier * (1 + level + noise.own_cv * rng.gauss()))
            count = round(max(0, mean + math.sqrt(noise.variance_ratio * mean) * rng.gauss()))
            curve = sorted(settings.curves[row.curve or segment.curve].values())
            costs = [a + b * fare for a, b in (segment.connection, segment.other_carrier, segment.other_time)]
            weights = {rule.lower(): weight * fare for rule, weight in segment.restrictions.items()}
            for frame in rng.choices(frames, cum_weights=curve, k=count):
                frame.append(
                    Passenger(
                        market,
                        fare + fare * (segment.emult - 1) * rng.expovariate(math.log(2)),
                        *(cost and max(0, rng.gauss(cost, 0.3 * cost)) for cost in costs),
                        {rule: max(0, rng.gauss(cost, 0.3 * cost)) for rule, cost in weights.items()},
                        rng.choice(carriers),
                        rng.choice(self.times[market]),
                    )
                )
        for frame in frames:
            rng.shuffle(frame)
        return frames

    def fly(self, frames):
        """Sell one departure to these passengers, and give the offers bought."""
        run, booking = self.settings.run, self.settings.booking
        self.flown += 1
        age = self.flown - run.control_from
        if age >= 0 and age % run.forecast_every == 0:
            self.forecast()
        for cabin in self.cabins:
            cabin.seats = cabin.capacity
        for offer in self.offers:
            offer.history.append([])
            if len(offer.history) > run.window:
                offer.history.popleft()
        tickets, last_open = [], None
        for frame, (day, passengers) in enumerate(zip(booking.days_prior, frames, strict=True)):
            for cabin in self.cabins:
                controlled = age >= 0 and self.systems[cabin.carrier].optimizer != "fcfs"
                cabin.limits = self.emsrb(cabin, frame) if controlled else [cabin.seats] * len(cabin.offers)
            for offer in self.offers:
                offer.on_sale = not (booking.advance_purchase and 0 < offer.advance_purchase >= day)
            for offer in self.undercutting(last_open) if frame else ():
                offer.on_sale = False
            for offer in self.offers:
                offer.sold, offer.was_open = 0, self.is_open(offer)
            for passenger in passengers:
                if offer := self.choose(passenger):
                    offer.sold += 1
                    tickets.append(offer)
                    for leg in offer.legs:
                        leg.seats -= 1
                        for rank in range(offer.rank + 1):
                            leg.limits[rank] -= 1
            for offer in self.offers:
                offer.history[-1].append((offer.sold, offer.was_open + self.is_open(offer)))
            last_open = set(filter(self.is_open, self.offers))
        return tickets

    def undercutting(self, last_open):
        found = []
        for offers in self.markets.values():
            for offer in (offer for offer in offers if self.systems[offer.carrier].match_rivals):
                rivals = [other for other in offers if other.carrier != offer.carrier]
                own = [other.fare for other in offers if other.name == offer.name and other.on_sale]
                is_matched = not rivals or any(it in last_open and it.fare <= offer.fare for it in rivals)
                if not is_matched and len({fare for fare in own if fare > offer.fare}) >= 2:
                    found.append(offer)
        return found

    @staticmethod
    def is_open(offer):
        return offer.on_sale and all(min(leg.limits[: offer.rank + 1]) > 0 for leg in offer.legs)

    def choose(self, passenger):
        best, lowest, window = [], math.inf, self.settings.passengers.time_window
        for offer in self.markets[passenger.market]:
            if offer.fare > passenger.willing or not self.is_open(offer):
                continue
            cost = offer.fare + passenger.connection * (len(offer.legs) - 1)
            for rule in offer.restrictions:
                cost += passenger.restrictions.get(rule, 0)
            if offer.carrier != passenger.carrier:
                cost += passenger.other_carrier
            if abs(offer.departs - passenger.time) > window:
                cost += passenger.other_time
            if cost < lowest:
                best, lowest = [offer], cost
            elif cost == lowest:
                best.append(offer)
        return self.random.choice(best) if best else None

    def forecast(self):
        for offer in self.offers:
            system = self.systems[offer.carrier]
            if system.optimizer == "fcfs":
                continue
            offer.to_come, total = [], (0.0, 0.0)
            for seen in reversed(list(zip(*offer.history, strict=True))):
                seen = seen if system.unconstrain else [(count, 2) for count, _ in seen]
                by_average = system.unconstrain == "average"
                mean, variance = averaged(seen) if by_average else censored_normal(seen, self.tolerance)
                total = (total[0] + mean, total[1] + variance)
                offer.to_come.insert(0, total)

    @staticmethod
    def emsrb(cabin, frame):
        classes = []
        for offers in cabin.offers:
            mean = variance = revenue = weight = 0.0
            for offer, share in offers:
                own = offer.to_come[frame] if all(leg.seats for leg in offer.legs) else (0.0, 0.0)
                mean, variance = mean + own[0], variance + own[1]
                # A class with no demand has the plain mean of its fares.
                weight, revenue = weight + own[0] + 1e-6, revenue + (own[0] + 1e-6) * offer.fare * share
            classes.append((min([revenue / weight, *(fare for fare, _, _ in classes)]), mean, variance))
        limits, protected, mean, variance, revenue = [], 0.0, 0.0, 0.0, 0.0
        for (fare, own_mean, own_variance), (below, _, _) in zip(
            classes, [*classes[1:], classes[-1]], strict=True
        ):
            limits.append(max(cabin.seats - math.floor(protected + 0.5), 0))
            mean, variance, revenue = mean + own_mean, variance + own_variance, revenue + fare * own_mean
            if mean > 0 and below < fare:
                protected = max(
                    protected, mean + math.sqrt(variance) * NORMAL.inv_cdf(1 - below * mean / revenue)
                )
        return limits
