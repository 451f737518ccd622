"""Design each market's fare ladder by gradient through the network's DP, and confirm the gain by simulation.

The rival is a ladder of fixed multiples of each market's reference fare, at the best level for the network.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import fareadj_jax as fa

USUAL_LADDER = np.array([4.0, 2.5, 1.6, 1.0])
LEVELS = np.linspace(0.5, 1.3, 9)
FRAMES = 4


class Willingness(fa.DemandModel):
    """Passengers buy the cheapest open fare if they would pay it. What they would pay is log-logistic."""

    nested = True

    def __init__(self, arrivals, median, steepness):
        self.arrivals, self.median, self.steepness = arrivals, median, steepness

    def sales(self, fare, offered):
        cheapest = jnp.where(offered, fare, jnp.inf).min(-1, keepdims=True)
        buyers = self.arrivals / (1 + (fare / self.median) ** self.steepness)
        return jnp.where(offered & (fare == cheapest), buyers, 0)


class Designs(NamedTuple):
    usual: fa.Problem
    designed: fa.Problem


def hub(spokes: int, seats: int, seed: int) -> fa.Problem:
    """Markets differ in size, and in how much more their late passengers would pay."""
    random = np.random.default_rng(seed)
    paths = [[leg] for leg in range(2 * spokes)]
    paths += [[first, spokes + second] for first in range(spokes) for second in range(spokes)]
    legs = np.array([len(path) for path in paths])[:, None, None]
    reference = 100 * legs**0.7 * random.uniform(0.8, 1.25, legs.shape)
    lateness = np.linspace(0, 1, FRAMES)[None, :, None]
    median = reference * random.uniform(1.2, 3.5, legs.shape) ** lateness
    arrivals = 1.3 * seats / FRAMES / np.where(legs > 1, spokes, 1) * random.uniform(0.5, 1.5, legs.shape)
    model = Willingness(*map(jnp.asarray, (arrivals, median, random.uniform(2.5, 5, legs.shape))))
    fare = np.broadcast_to(reference * USUAL_LADDER, (len(paths), FRAMES, len(USUAL_LADDER)))
    return fa.Problem(fare, model, paths=paths, seats=[seats] * 2 * spokes)


def design(problem: fa.Problem, steps: int) -> Designs:
    def scaled(log_change):
        """A market has one ladder for all frames."""
        return problem.replace(fare=problem.fare * jnp.exp(log_change)[:, None])

    loss = jax.jit(jax.value_and_grad(lambda log_change: -fa.solve(scaled(log_change)).revenue))
    levels = [jnp.full(problem.fare.shape[::2], jnp.log(level)) for level in LEVELS]
    usual = change = min(levels, key=lambda level: float(loss(level)[0]))
    adam = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    state = adam.init(change)
    for _ in range(steps):
        move, state = adam.update(loss(change)[1], state)
        change = optax.apply_updates(change, move)
    return Designs(scaled(usual), scaled(change))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    fa.use_cache()
    designs = design(hub(spokes=3, seats=50, seed=parser.parse_args().seed), steps=60)
    earned = [fa.evaluate(problem, runs=20_000) for problem in designs]
    for name, problem, result in zip(designs._fields, designs, earned, strict=True):
        expected, simulated = fa.solve(problem).revenue, f"{result.revenue:,.0f} ± {result.revenue_se:,.0f}"
        print(f"{name:9} expected {expected:,.0f}, simulated {simulated}")
        for path in (0, len(problem.paths) - 1):
            print(f"  path {problem.paths[path]}: {np.sort(problem.fare[path, 0])[::-1].round()}")
    error = np.hypot(*(result.revenue_se for result in earned)) / earned[0].revenue
    print(f"Gain by simulation: {earned[1].revenue / earned[0].revenue - 1:.2%} ± {error:.2%}")


if __name__ == "__main__":
    main()
