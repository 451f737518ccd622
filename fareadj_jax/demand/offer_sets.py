"""Sales by class under any offer set, for the models that are not nested by fare."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.arrays import Flags, Numbers
from fareadj_jax.base.checks import aligned, checked, require_axes, whole
from fareadj_jax.base.limits import MAX_ENUMERATED_CLASSES


class Choice(NamedTuple):
    """Every parametric model of one cell at once. Classes are ordered by family and falling fare."""

    product_demand: Float[Array, " classes"]
    price_demand: Float[Array, " classes"]
    family: Int[Array, " classes"]
    arrivals: Float[Array, " segments"]
    weight: Float[Array, "segments classes"]

    def price_buyers(self) -> Float[Array, " classes"]:
        """The price demand that buys each class when it is the lowest open one of its family."""
        return self.price_demand + _product(self.price_demand, self._cheaper())

    def sales(self, offered: Bool[Array, "sets classes"]) -> Float[Array, "sets classes"]:
        undercut = _product(offered.astype(self.weight.dtype), self._cheaper().T) > 0
        bought = self.product_demand[None] + jnp.where(undercut, 0, self.price_buyers()[None])
        return jnp.where(offered, bought, 0) + _logit_sales(offered, self.arrivals, self.weight)

    def _cheaper(self) -> Array:
        """Entry [i, j] is 1 when class j is below class i on the same ladder."""
        return jnp.triu(self.family[:, None] == self.family[None], 1).astype(self.weight.dtype)


def all_offer_sets(classes: int) -> Flags:
    """The `2 ** classes` offer sets as flags [sets, classes], the empty one first. At most 16 classes.

    Examples:
        >>> fa.all_offer_sets(3).shape[-1]
        3
    """
    classes = whole("classes", classes, 1, MAX_ENUMERATED_CLASSES)
    return np.asarray((np.arange(1 << classes)[:, None] >> np.arange(classes)) & 1, bool)


def logit_sales(offered: Numbers, arrivals: Numbers, weight: Numbers) -> Float[Array, "sets classes"]:
    """Expected sales of each class under each offer set, for a logit model or a mixture of them.

    A segment buys open class j at the rate `arrivals * weight[j] / (1 + the sum of open weights)`.

    Args:
        offered: [sets, classes], true where a class is open.
        arrivals: passengers; one number, or [segments].
        weight: [classes], or [segments, classes], relative to 1 for not buying.

    Examples:
        >>> fa.logit_sales([[1, 0], [1, 1]], arrivals=12, weight=[1, 2]).tolist()
        [[6.0, 0.0], [3.0, 6.0]]
    """
    offered = jnp.asarray(offered, bool)
    arrivals, weight = aligned(
        arrivals=checked("arrivals", arrivals).reshape(-1, 1),
        weight=jnp.atleast_2d(checked("weight", weight)),
    )
    remedy = "Pass [sets, classes] and [segments, classes], and vmap for more"
    require_axes(remedy, offered=(offered, "sets classes"), weight=(weight, "segments classes"))
    return _logit_sales(offered, arrivals[:, 0], weight)


def _logit_sales(offered: Array, arrivals: Array, weight: Array) -> Array:
    is_open = offered.astype(weight.dtype)
    return is_open * _product(arrivals[None] / (1 + _product(is_open, weight.T)), weight)


def _product(left: Array, right: Array) -> Array:
    # Accelerators would otherwise multiply in half precision.
    return jnp.matmul(left, right, precision="highest")
