"""A seeded hub network with every kind of fare structure, for trying the engine and for timing it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.demand.willingness import share_willing_by_frat5

if TYPE_CHECKING:
    from fareadj_jax.base.arrays import Floats, Ints

CLASSES = np.array(list("YBMHQVKLTX"))
FARE_RATIOS = np.array([4.0, 3.3, 2.7, 2.25, 1.9, 1.62, 1.4, 1.24, 1.11, 1.0])
DAYS_PRIOR = np.array([63, 56, 49, 42, 35, 31, 28, 24, 21, 17, 14, 10, 7, 5, 3, 1])
SEATS = np.array([100, 126, 150, 180, 200])
SPOKES_PER_HUB = 63
CONNECTIONS = 22  # from each inbound leg; with the nonstops, that is 12 paths for every leg
MOST_LEGS = 20_000
STRUCTURES = {
    "differentiated": 0.3,
    "undifferentiated": 0.15,
    "sellup": 0.2,
    "hybrid": 0.2,
    "families": 0.1,
    "logit": 0.05,
}
HYBRID_SHARE = 0.4  # of a hybrid path's passengers, who buy only one class
IS_FLEXIBLE = FARE_RATIOS > 2


class Hub(NamedTuple):
    """A hub holds what its tables and its passengers are both made from. Path k is leg k's nonstop."""

    legs: pl.Series
    capacity: Ints  # [legs]
    paths: pl.Series
    routes: Ints  # [paths, 2], where a nonstop has its leg twice
    fare: Floats  # [paths, classes]
    requests: Floats  # [paths], the seats wanted at the lowest fare
    structure: np.ndarray  # [paths], keys of STRUCTURES
    wealth: Floats  # [paths], which scales what passengers would pay above the lowest fare


def example_hub(legs: int, seed: int) -> Hub:
    """Draw a network in which half the legs fly into a hub and half out of one."""
    if not 1 <= legs <= MOST_LEGS:
        raise InputError(InputProblem(f"legs is {legs}", f"Choose from 1 to {MOST_LEGS:,}"))
    if seed < 0:
        raise InputError(InputProblem(f"seed is {seed}", "Choose 0 or more"))
    random = np.random.default_rng(seed)
    names, routes, paths = _schedule(legs, random)
    capacity = random.choice(SEATS, legs)
    distance = np.append(random.uniform(300, 1800, legs), 0)
    base_fare = (45 + 0.07 * distance[routes].sum(1)) * random.uniform(0.85, 1.2, len(routes))
    fare = np.round(
        base_fare[:, None] * FARE_RATIOS * random.uniform(0.98, 1.02, (len(routes), len(CLASSES)))
    )
    return Hub(
        legs=names,
        capacity=capacity,
        paths=paths,
        routes=np.where(routes < 0, routes[:, :1], routes),
        fare=fare,
        requests=_requests(routes, capacity, random),
        structure=random.choice(list(STRUCTURES), len(paths), p=list(STRUCTURES.values())),
        wealth=random.uniform(0.8, 1.25, len(paths)),
    )


def example_tables(legs: int = 126, seed: int = 0) -> dict[str, pl.DataFrame]:
    """Return the hub's input tables by name."""
    hub = example_hub(legs, seed)
    path, position = np.nonzero(np.diff(hub.routes, prepend=-1))
    flown = hub.legs.gather(hub.routes[path, position])
    return {
        "legs": pl.DataFrame({"leg": hub.legs, "capacity": hub.capacity}),
        "paths": pl.DataFrame({"path": hub.paths.gather(path), "leg": flown}),
    } | _demand_tables(hub)


def _schedule(legs: int, random: np.random.Generator) -> tuple[pl.Series, np.ndarray, pl.Series]:
    """Leg names, each path's legs padded with -1, and path names. Even legs are inbound."""
    spoke = np.arange(legs) // 2
    hub = spoke // SPOKES_PER_HUB
    inbound = np.arange(0, legs, 2)
    # Offsets into the hub's spokes, in a random order for each inbound leg.
    onward = hub[inbound, None] * SPOKES_PER_HUB + random.random((len(inbound), SPOKES_PER_HUB)).argsort(1)
    usable = (2 * onward + 1 < legs) & (onward != spoke[inbound, None])
    origin, choice = np.nonzero(usable & (usable.cumsum(1) <= CONNECTIONS))
    first = np.append(np.arange(legs), inbound[origin])
    second = np.append(np.full(legs, -1), 2 * onward[origin, choice] + 1)
    city = "S" + pl.Series(spoke + 1).cast(pl.String).str.zfill(len(str(spoke[-1] + 1)))
    centre = "H" + pl.Series(hub + 1).cast(pl.String)
    names = (city + "-" + centre).zip_with(pl.Series(np.arange(legs) % 2 == 0), centre + "-" + city)
    paths = pl.concat([names, names.gather(first[legs:]) + "-" + city.gather(second[legs:])])
    return names, np.stack([first, second], axis=1), paths


def _requests(routes: np.ndarray, capacity: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each path's requests at its lowest fare. A leg gets 0.9 to 1.8 a seat, about half from connections."""
    wanted = capacity * random.uniform(0.9, 1.8, len(capacity))
    connections = routes[len(capacity) :]
    each = 0.5 * wanted / np.maximum(np.bincount(connections.ravel(), minlength=len(capacity)), 4)
    through = each[connections].min(1) * random.gamma(4, 0.27, len(connections))
    local = wanted - np.bincount(connections.ravel(), np.repeat(through, 2), len(capacity))
    return np.append(np.maximum(local, 0.2 * wanted), through)


def arrival_shares() -> np.ndarray:
    """Of a departure's requests, in each frame."""
    curve = 1 + np.sin(np.pi * np.linspace(0, 1, len(DAYS_PRIOR))) ** 2
    return np.asarray(curve / curve.sum())


def _demand_tables(hub: Hub) -> dict[str, pl.DataFrame]:
    paths, fare, kind = hub.paths, hub.fare, hub.structure
    lateness = np.linspace(0, 1, len(DAYS_PRIOR))
    arrivals = hub.requests[:, None] * arrival_shares()
    # Late bookers pay more.
    frat5 = np.round(1 + (0.25 + 1.5 * lateness**2) * hub.wealth[:, None], 3)
    willing = share_willing_by_frat5(frat5[..., None], (fare / fare[:, -1:])[:, None])
    demand = np.diff(willing, axis=2, prepend=0) * arrivals[..., None]
    product_share = np.select([kind == "differentiated", kind == "hybrid"], [1.0, HYBRID_SHARE], 0.0)
    price_share = np.where(np.isin(kind, ("sellup", "logit")), 0.0, 1 - product_share)

    def rows(chosen: np.ndarray) -> dict[str, pl.Series | np.ndarray]:
        count = len(chosen) * len(DAYS_PRIOR)
        return {
            "path": paths.gather(np.repeat(chosen, demand[0].size)),
            "days_prior": np.tile(np.repeat(DAYS_PRIOR, len(CLASSES)), len(chosen)),
            "class": pl.Series(CLASSES).gather(np.tile(np.arange(len(CLASSES)), count)),
        }

    family = np.where((kind == "families")[:, None], np.where(IS_FLEXIBLE, 1, 2), 0)
    products = rows(np.arange(len(paths))) | {
        "family": pl.Series(["main", "flex", "basic"]).gather(
            np.repeat(family, len(DAYS_PRIOR), axis=0).ravel()
        ),
        "fare": np.repeat(fare, len(DAYS_PRIOR), axis=0).ravel(),
        "product_demand": np.round(demand * product_share[:, None, None], 6).ravel(),
        "price_demand": np.round(demand * price_share[:, None, None], 6).ravel(),
    }
    curved, chooses = np.flatnonzero(kind == "sellup"), np.flatnonzero(kind == "logit")
    sellup = {
        "path": paths.gather(np.repeat(curved, len(DAYS_PRIOR))),
        "days_prior": np.tile(DAYS_PRIOR, len(curved)),
        "demand": np.round(arrivals[curved], 6).ravel(),
        "frat5": frat5[curved].ravel(),
    }
    weight = 0.5 * willing[chooses]
    logit = rows(chooses) | {
        "arrivals": np.repeat(np.round(arrivals[chooses] * (1 + 1 / weight.sum(2)), 6).ravel(), len(CLASSES)),
        "weight": np.round(weight, 6).ravel(),
    }
    return {"products": pl.DataFrame(products), "sellup": pl.DataFrame(sellup), "logit": pl.DataFrame(logit)}
