"""Seeded families of small networks, and what dp's controls lose on them against the exact optimum."""

from typing import NamedTuple

import numpy as np
import polars as pl

import fareadj_jax as fa
from fareadj_jax.frontier.transform import transform
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.policy.ceiling import ceilings_of
from fareadj_jax.simulation.known_demand.policies import Optimization

FAMILIES = ("through", "nearly through", "line", "hub", "slack beside tight", "closed elsewhere")
PERIODS_A_REQUEST = 5


class Small(NamedTuple):
    seats: np.ndarray
    routes: list[list[int]]
    fare: np.ndarray  # [paths, classes], falling
    demand: np.ndarray  # [paths, frames, classes]

    def network(self):
        path, frame, fare_class = np.indices(self.demand.shape).reshape(3, -1)
        uses = [(f"P{path:02}", f"L{leg}") for path, legs in enumerate(self.routes) for leg in legs]
        products = {
            "path": [f"P{each:02}" for each in path],
            "class": fare_class,
            "days_prior": self.demand.shape[1] - frame,
            "fare": self.fare[path, fare_class],
            "product_demand": self.demand.ravel(),
        }
        return fa.read_network(
            pl.DataFrame({"leg": [f"L{leg}" for leg in range(len(self.seats))], "capacity": self.seats}),
            pl.DataFrame(uses, ["path", "leg"], orient="row"),
            pl.DataFrame(products),
        )


def small_network(family: str, seed: int, classes: int) -> Small:
    """Two or three legs of 3 to 14 seats, with 0.8 to 2.2 requests a seat. Dear classes book late."""
    random = np.random.default_rng([FAMILIES.index(family), seed])
    routes, weight = _routes(family, random)
    legs = 1 + max(map(max, routes))
    seats = random.integers(3, 15, legs)
    if family.endswith("through") and random.random() < 0.6:
        seats[:] = seats[0]
    uses = np.array([[leg in route for route in routes] for leg in range(legs)])
    requests = weight * random.uniform(0.8, 2.2) * seats.mean() / (uses @ weight).mean()
    lowest = random.uniform(60, 140, len(routes)) * uses.sum(0) ** random.uniform(0.6, 1, len(routes))
    if family == "slack beside tight":
        seats[1] = 2 * (uses @ requests)[1] + 4
    if family == "closed elsewhere":  # the second leg's own passengers outbid the connection
        lowest[1], requests[1] = 4 * lowest[1], seats[1] * random.uniform(1.5, 3)
    rises = np.pad(random.uniform(1.2, 2, (len(routes), classes - 1)), [(0, 0), (1, 0)], constant_values=1)
    fare = (lowest[:, None] * rises.cumprod(1)).round()[:, ::-1]
    mix = random.dirichlet(np.linspace(1.5, 3, classes), len(routes))
    frames = random.integers(1, 4)
    curve = np.exp(1.2 * np.outer(np.linspace(-1, 1, frames), np.linspace(1, -1, classes)))
    return Small(seats, routes, fare, (requests[:, None] * mix)[:, None] * (curve / curve.sum(0))[None])


def _routes(family: str, random: np.random.Generator) -> tuple[list[list[int]], np.ndarray]:
    """Each path's legs, and its relative demand."""
    legs = list(range(random.integers(2, 4)))
    if family == "nearly through":
        local = [[leg] for leg in legs if random.random() < 0.7] or [[0]]
        return [legs, *local], np.append(1, random.uniform(0.02, 0.25, len(local)))
    routes = {
        "through": [legs] * random.integers(1, 3),
        "line": [legs[first : last + 1] for first in legs for last in legs[first:]],
        "hub": [[0], [1], [2], [0, 2], [1, 2]],
        "slack beside tight": [[0, 1], [1], *[[0]] * random.integers(0, 2)],
        "closed elsewhere": [[0], [1], [0, 1]],
    }[family]
    return routes, random.uniform(0.3, 1, len(routes))


def loss_of_dp(small: Small) -> float:
    """In percent. The controls are those that `evaluate` uses, solved once, with Poisson arrivals.

    Both they and the optimum are valued by one plain recursion over all combinations of seats left. Its
    periods are short, and their small error is nearly the same on both sides.
    """
    frames = small.demand.shape[1]
    periods = max(10, int(np.ceil(PERIODS_A_REQUEST * small.demand.sum((0, 2)).max())))
    network, times = small.network(), np.arange(frames * periods + 1) / periods
    transformed = transform(network)
    tables = Optimization(network, transformed, MethodOptions()).policy(small.seats[None], times).controls
    prices = np.split(tables.price.reshape(len(times), -1), small.seats.cumsum()[:-1], axis=1)
    ceilings = ceilings_of(network, transformed.increments)

    best, earned = np.zeros((2, *(small.seats + 1)))
    legs = np.arange(len(small.seats))
    for period in reversed(range(frames * periods)):
        frame, gains = period // periods, np.zeros((2, *best.shape))
        for path, route in enumerate(small.routes):
            before = tuple(slice(1, None) if leg in route else slice(None) for leg in legs)
            after = tuple(slice(None, -1) if leg in route else slice(None) for leg in legs)
            fare, chance = small.fare[path], small.demand[path, frame] / periods
            bids = [np.expand_dims(prices[leg][period + 1], tuple(legs[legs != leg])) for leg in route]
            capped = sum(map(np.minimum, bids, ceilings.most[path]))
            price = np.where(fare >= ceilings.best[path], capped[..., None], sum(bids)[..., None])
            is_open = fare >= price * (1 - 2e-6)
            gains[0][before] += np.maximum(fare - (best[before] - best[after])[..., None], 0) @ chance
            gains[1][before] += (is_open * (fare - (earned[before] - earned[after])[..., None])) @ chance
        best, earned = best + gains[0], earned + gains[1]
    return 100 * (1 - earned.flat[-1] / best.flat[-1])
