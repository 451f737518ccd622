"""The forms in which demand may be given: means by class, or a model of who buys what."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from fareadj_jax.base.pytrees import Pytree


class StandardDemand(NamedTuple):
    """The mean and standard deviation of each frame's own demand. Frames are taken as independent."""

    mean: Float[Array, "*batch frames classes"]
    sd: Float[Array, "*batch frames classes"]


class HybridDemand(NamedTuple):
    """`product_demand` and `price_demand` are means, as `adjust_fares` takes them. `sd` is of their sum."""

    product_demand: Float[Array, "*batch frames classes"]
    price_demand: Float[Array, "*batch frames classes"]
    sd: Float[Array, "*batch frames classes"]


class DemandModel(Pytree, ABC):
    """A choice model of your own. Subclass it, keep its parameters as attributes, and write `sales`.

    An instance is a pytree, so `grad` reaches its parameters. Passengers arrive as a Poisson process.

    Attributes:
        nested: set it to true if classes are only ever opened from the dearest down. Otherwise every offer
            set is tried, which takes at most 16 classes.
    """

    nested: ClassVar[bool] = False

    @abstractmethod
    def sales(
        self, fare: Float[Array, "*batch classes"], offered: Bool[Array, "*batch classes"]
    ) -> Float[Array, "*batch classes"]:
        """The expected sales of each class in a frame, when just the `offered` classes are open.

        Both arguments have the shape of the problem's fares, and so has the result. Write it in `jax.numpy`.
        """
