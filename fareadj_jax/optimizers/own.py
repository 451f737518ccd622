"""The way to optimise by a method of one's own."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp

from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import faults_of
from fareadj_jax.base.numerics import root
from fareadj_jax.demand.model import StandardDemand
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.problem import Names, Problem, paths_of
from fareadj_jax.policy.policy import FullPolicy, Policy, in_full


class Optimizer(ABC):
    """A method of your own, for `solve`, `optimize` and `evaluate`, and a system's `optimizer` in `simulate`.

    Subclass it and write `solve`. Results call it by its attribute `name`, or else by its class.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Floor(fa.Optimizer):
        ...     def solve(self, problem):
        ...         return fa.Policy(bid_price=jnp.full(problem.seats.shape, 200.0))
        >>> fa.solve(fa.Problem([400, 150], [6, 30], seats=20), method=Floor()).available.tolist()
        [[20, 0]]
    """

    @abstractmethod
    def solve(self, problem: Problem) -> Policy:
        """Controls for a problem whose demand is already independent, whatever the choice model was.

        `problem.fare` [paths, frames, classes] holds the adjusted fares, and `problem.demand` is a
        `StandardDemand`. A class that is closed or not on sale has neither fare nor demand. Frame 0 is now,
        and frames that have passed come last and are empty. The simulator calls this under `jit`.
        """


def own_policy(
    optimizer: Optimizer,
    network: Inventory,
    classes: DenseDemand,
    most_seats: int,
    steps: int | None = None,
    names: Names | None = None,
) -> FullPolicy:
    """`classes` are [paths, frames, classes]."""
    on_sale = jnp.asarray(classes.value >= 0)

    def if_on_sale(amount: Any) -> Any:
        return jnp.where(on_sale, amount, 0)

    problem = Problem(
        if_on_sale(classes.value),
        StandardDemand(if_on_sale(classes.demand), root(if_on_sale(classes.variance))),
        seats=network.seats_left,
        paths=paths_of(network),
        most_seats=most_seats,
        on_sale=on_sale,
        distance=network.distance,
        steps=steps,
        names=names,
    )
    with faults_of(f"{name_of(optimizer)}.solve"):
        return in_full(optimizer.solve(problem), network, on_sale.shape, most_seats)
