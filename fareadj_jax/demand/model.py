"""The forms in which demand may be given: means by class, or a model of who buys what."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from fareadj_jax.base.pytrees import Pytree


class StandardDemand(NamedTuple):
    """The mean and standard deviation of each frame's own demand. Frames are taken as independent.

    Examples:
        >>> problem = fa.Problem([400, 200], fa.StandardDemand(mean=[30, 90], sd=[8, 15]), seats=100)
        >>> fa.solve(problem, method="emsrb").available.tolist()
        [[100, 70]]
    """

    mean: Float[Array, "*batch frames classes"]
    sd: Float[Array, "*batch frames classes"]


class HybridDemand(NamedTuple):
    """`product_demand` and `price_demand` are means, as `adjust_fares` takes them. `sd` is of their sum.

    Examples:
        Opening the 150 fare would lose more to buy-down than it adds.

        >>> demand = fa.HybridDemand(product_demand=[2, 0], price_demand=[6, 6], sd=[3, 3])
        >>> fa.solve(fa.Problem([400, 150], demand, seats=20)).available.tolist()
        [[20, 0]]
    """

    product_demand: Float[Array, "*batch frames classes"]
    price_demand: Float[Array, "*batch frames classes"]
    sd: Float[Array, "*batch frames classes"]


class DemandModel(Pytree, ABC):
    """A choice model of your own. Subclass it, keep its parameters as attributes, and write `sales`.

    An instance is a pytree, so `grad` reaches its parameters. Passengers arrive as a Poisson process.

    Attributes:
        nested: set it to true if classes are only ever opened from the dearest down. Otherwise every offer
            set is tried, which takes at most 16 classes.

    Examples:
        Here the offered classes share the passengers equally, so the cheap one is never worth opening.

        >>> import jax.numpy as jnp
        >>> class Indifferent(fa.DemandModel):
        ...     def __init__(self, arrivals):
        ...         self.arrivals = arrivals
        ...
        ...     def sales(self, fare, offered):
        ...         return self.arrivals * offered / jnp.maximum(offered.sum(-1, keepdims=True), 1)
        >>> fa.solve(fa.Problem([400, 150], Indifferent(8.0), seats=20)).available.tolist()
        [[20, 0]]
    """

    nested: ClassVar[bool] = False

    @abstractmethod
    def sales(
        self, fare: Float[Array, "*batch classes"], offered: Bool[Array, "*batch classes"]
    ) -> Float[Array, "*batch classes"]:
        """The expected sales of each class in a frame, when just the `offered` classes are open.

        Both arguments have the shape of the problem's fares, and so has the result. Write it in `jax.numpy`.
        """
