"""The benchmark's legs, as arrays and as tables."""

from typing import Any

import numpy as np

LEGS, SEATS, CLASSES, FRAMES, REQUESTS, TOP_FARE = 8192, 200, 10, 16, 260, 1000


def products(legs: int, classes: int = CLASSES, requests: float = REQUESTS) -> tuple[np.ndarray, np.ndarray]:
    """Falling fares and demands [legs, frames, classes]. Dearer classes book later."""
    random = np.random.default_rng(0)
    ladder = np.sort(random.uniform(0.1, 1, (legs, 1, classes)))[..., ::-1]
    share = ladder / ladder[..., :1]
    lateness = np.linspace(0, 1, FRAMES)[:, None]
    demand = random.uniform(0.5, 1.5, (legs, FRAMES, classes)) * np.exp(-share * (2.5 - 2 * lateness))
    demand *= requests / demand.sum((1, 2), keepdims=True)
    return np.broadcast_to(np.round(TOP_FARE * share, 2), demand.shape), demand.round(6)


def lines(fare: np.ndarray, demand: np.ndarray, dtype: Any = np.float32) -> tuple[np.ndarray, np.ndarray]:
    return np.cumsum(fare * demand, axis=-1).astype(dtype), np.cumsum(demand, axis=-1).astype(dtype)


def tables(
    fare: np.ndarray, demand: np.ndarray, seats: int = SEATS, paths: int = 1, prefix: str = "L"
) -> list[Any]:
    """The legs, paths and products tables. A leg's products are dealt among its `paths`."""
    import polars as pl

    leg, frame, item = np.indices(fare.shape).reshape(3, -1)
    names = prefix + pl.Series(np.arange(len(fare))).cast(pl.String).str.zfill(5)
    owner = np.repeat(np.arange(len(fare)), paths)
    routes = names.gather(owner) + "/" + pl.Series(np.tile(np.arange(paths), len(fare))).cast(pl.String)
    rows = {
        "path": routes.gather(leg * paths + item % paths),
        "days_prior": 4 * (fare.shape[1] - frame),
        "class": "C" + pl.Series(item // paths).cast(pl.String),
        "fare": fare.ravel(),
        "demand": demand.ravel(),
    }
    legs = pl.DataFrame({"leg": names, "capacity": seats})
    return [legs, pl.DataFrame({"path": routes, "leg": names.gather(owner)}), pl.DataFrame(rows)]


def converged(fare: np.ndarray, demand: np.ndarray, steps: int = 64, seats: int = SEATS) -> np.ndarray:
    """Bid prices [legs, seats] now, from classical Runge-Kutta on J in float64, with every product."""
    value = np.zeros((len(fare), seats + 1))
    revenue, sales = (np.pad(part, [(0, 0), (0, 0), (1, 0)]) for part in lines(fare, demand, float))

    def slope(value: np.ndarray, frame: int) -> np.ndarray:
        bid = np.diff(value)
        sold = np.array(
            [np.searchsorted(-fares, -bids) for fares, bids in zip(fare[:, frame], bid, strict=True)]
        )
        gain = (
            np.take_along_axis(revenue[:, frame], sold, 1)
            - np.take_along_axis(sales[:, frame], sold, 1) * bid
        )
        return np.pad(gain, [(0, 0), (1, 0)]) / steps

    for frame in np.repeat(np.arange(fare.shape[1])[::-1], steps):
        first = slope(value, frame)
        second = slope(value + first / 2, frame)
        third = slope(value + second / 2, frame)
        value += (first + 2 * second + 2 * third + slope(value + third, frame)) / 6
    return np.diff(value)
