"""The float32 bid prices of `optimize` against a converged reference: `python -m experiments.accuracy`."""

import itertools

import numpy as np

import fareadj_jax as fa
from experiments.speed import legs

PROMISE = 2e-4
# Seats, requests, frames and products in a frame.
SIZES = (
    (1, 0.5, 1, 3),
    (5, 3, 1, 6),
    (5, 3, 16, 10),
    (12, 60, 4, 10),
    (50, 60, 60, 6),
    (200, 260, 1, 10),
    (200, 260, 16, 10),
    (200, 260, 16, 500),
    (150, 2000, 8, 26),
    (1000, 1300, 4, 10),
)
FARES = {
    "even": lambda random, shape: random.uniform(0.05, 1, shape),
    "close": lambda random, shape: random.uniform(0.8, 1, shape),
    "skewed": lambda random, shape: random.lognormal(0, 1, shape),
    "two clusters": lambda random, shape: random.choice([0.2, 0.9], shape) + random.uniform(0, 0.1, shape),
}
DEMANDS = {
    "even": lambda random, fare: random.uniform(0.5, 1.5, fare.shape),
    "mostly cheap": lambda random, fare: np.exp(-4 * fare),
    "lumpy": lambda random, fare: random.gamma(0.2, 1, fare.shape) + 1e-9,
}


def random_legs(requests: float, frames: int, products: int) -> tuple[np.ndarray, np.ndarray]:
    """Two legs of each kind of fare and demand, with fares that stay and with fares that change."""
    random, fares, demands = np.random.default_rng(1), [], []
    for draw_fare, draw_demand, changes in itertools.product(FARES.values(), DEMANDS.values(), (1, frames)):
        fare = -np.sort(-draw_fare(random, (2, changes, products))) * np.ones((frames, 1))
        fares.append(fare / fare.max((1, 2), keepdims=True))
        demands.append(draw_demand(random, fares[-1]))
    demand = np.concatenate(demands)
    return np.concatenate(fares), demand * requests / demand.sum((1, 2), keepdims=True)


def main() -> None:
    fa.use_cache()
    print("Seats  Requests  Frames  Products  Legs  Worst error, % of the top fare")
    worst = 0.0
    for seats, requests, frames, products in SIZES:
        fare, demand = random_legs(requests, frames, products)
        network = fa.read_network(*legs.tables(fare, demand, seats, paths=max(1, products // 50)))
        bids = fa.optimize(network).bid_prices["bid_price"].to_numpy().reshape(-1, seats)
        steps = int(3 * demand.sum(2).max()) + 32
        error = abs(bids - legs.converged(fare, demand, steps, seats)).max()
        print(f"{seats:5}  {requests:8g}  {frames:6}  {products:8}  {len(fare):4}  {100 * error:.4f}")
        worst = max(worst, error)
    if worst > PROMISE:
        raise SystemExit(f"The error passes {PROMISE:.2%}.")


if __name__ == "__main__":
    main()
