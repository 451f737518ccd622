"""Every form of demand as one set of padded arrays, which is all that later steps need to know."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fareadj_jax.base.arrays import Numbers, is_traced
from fareadj_jax.base.checks import checked
from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_ENUMERATED_CLASSES, MAX_TABULATED
from fareadj_jax.base.ordering import descending
from fareadj_jax.demand.model import DemandModel, HybridDemand, StandardDemand
from fareadj_jax.demand.offer_sets import all_offer_sets


class ChoiceCells(NamedTuple):
    """Cells with logit segments or listed offer sets. A cell is one path in one frame."""

    cell: Int[Array, " cells"]  # path * frames + frame
    column: Int[Array, "cells classes"]  # among the path's classes, or one past the last for padding
    arrivals: Float[Array, "cells segments"]
    weight: Float[Array, "cells segments classes"]
    offered: Bool[Array, "cells sets classes"]  # there are no sets where any may be offered
    sales: Float[Array, "cells sets classes"]


class DemandArrays(NamedTuple):
    """A network's demand, in arrays [paths, frames, classes] named after the columns of its tables.

    Attributes:
        product_demand, price_demand, family: as for `adjust_fares`.
        sellup_demand, beta, base_fare: a family's sell-up curve, repeated in each of its classes.
        variance: of product and price demand. Where `variance_is_total`, it covers all the class's demand.
        choice_cells: the logit and offers tables.

    Examples:
        In a clone of the project:

        >>> fa.read_network("configs/two_legs").problem().demand.product_demand.shape
        (2, 1, 6)
    """

    product_demand: Array
    price_demand: Array
    family: Array
    sellup_demand: Array
    beta: Array
    base_fare: Array
    variance: Array
    variance_is_total: Array
    choice_cells: tuple[ChoiceCells, ...] = ()


Demand: TypeAlias = Numbers | StandardDemand | HybridDemand | DemandModel | DemandArrays


def by_cell(name: str, array: Array) -> Array:
    """As [paths, frames, classes]."""
    if array.ndim > 3 or not array.size:
        remedy = "Pass [classes], [paths, classes] or [paths, frames, classes], and vmap for more"
        raise InputError(InputProblem(f"{name} has shape {array.shape}", remedy))
    return array[:, None] if array.ndim == 2 else array.reshape((1,) * (3 - array.ndim) + array.shape)


def common_shape(**arrays: Array) -> tuple[int, ...]:
    """[paths, frames, classes], to which all the arrays broadcast."""
    try:
        return jnp.broadcast_shapes(*(by_cell(name, array).shape for name, array in arrays.items()))
    except InputError:
        raise
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        remedy = "Give each as [classes], [paths, classes] or [paths, frames, classes]"
        raise InputError(InputProblem(f"the shapes do not fit: {shapes}", remedy)) from None


def amounts_of(demand: Demand) -> dict[str, Array]:
    """A demand's arrays by class, checked. A `DemandModel` has none of its own."""
    if isinstance(demand, DemandModel):
        return {}
    if isinstance(demand, DemandArrays | StandardDemand | HybridDemand):
        numbers = set(demand._fields) - {"family", "variance_is_total", "choice_cells"}
        return {name: checked(name, part) for name, part in demand._asdict().items() if name in numbers}
    if not isinstance(demand, jax.Array | np.ndarray | np.number | list | tuple | int | float):
        remedy = "Pass an array, a StandardDemand, a HybridDemand or an instance of a DemandModel"
        raise InputError(InputProblem(f"demand is {demand!r}", remedy))
    return {"demand": checked("demand", demand)}


def demand_arrays(demand: Demand, fare: Array, on_sale: Array) -> DemandArrays:
    """`fare` and `on_sale` have one shape, which is the one that a `DemandModel` is given."""
    amounts = amounts_of(demand)
    shape = common_shape(fare=fare, **amounts)

    def spread(array: Any, dtype: Any = fare.dtype) -> Array:
        return jnp.broadcast_to(by_cell("demand", jnp.asarray(array, dtype)), shape)

    if isinstance(demand, DemandArrays):
        labels = {"family": spread(demand.family, jnp.int32)}
        labels["variance_is_total"] = spread(demand.variance_is_total, bool)
        parts: dict[str, Any] = {name: spread(part) for name, part in amounts.items()} | labels
        return demand._replace(**parts)
    product = spread(amounts.get("demand", amounts.get("mean", amounts.get("product_demand", 0))))
    price, zero = spread(amounts.get("price_demand", 0)), spread(0)
    variance = spread(amounts["sd"] ** 2) if "sd" in amounts else product + price
    cells = (_tabulated(demand, fare, on_sale),) if isinstance(demand, DemandModel) else ()
    return DemandArrays(
        product, price, spread(0, jnp.int32), zero, zero, zero, variance, spread(False, bool), cells
    )


def _tabulated(model: DemandModel, fare: Array, on_sale: Array) -> ChoiceCells:
    """The model's sales under each offer set that may be offered."""
    classes, name = fare.shape[-1], name_of(model)
    if model.nested:
        rank = descending(jnp.where(on_sale, fare, -1))[1]
        offered = jnp.stack([rank <= lowest for lowest in range(classes)])
    elif classes > MAX_ENUMERATED_CLASSES or fare.size << classes > MAX_TABULATED:
        fault = f"{name} would be asked for {fare.size // classes << classes:,} offer sets"
        remedy = "Set nested = True if classes open only in order of fare, or use fewer classes or paths"
        raise InputError(InputProblem(fault, remedy))
    else:
        offered = jnp.asarray(all_offer_sets(classes)[1:]).reshape(-1, *[1] * (fare.ndim - 1), classes)
    offered &= on_sale[None]
    sales = jax.vmap(lambda one: jnp.asarray(model.sales(fare, one), fare.dtype))(offered)
    if sales.shape != offered.shape:
        fault = f"{name}.sales gives the shape {sales.shape[1:]} for fares of shape {fare.shape}"
        raise InputError(InputProblem(fault, "Give the fares an axis for each one that the parameters have"))
    if not is_traced(sales):
        _check_sales(name, np.asarray(offered), np.asarray(sales))
    offered, sales = (part.reshape(len(part), -1, classes).swapaxes(0, 1) for part in (offered, sales))
    cells, nobody = len(sales), jnp.zeros_like(sales[:, :1])
    column = jnp.where(on_sale.reshape(cells, classes), jnp.arange(classes)[None], classes)
    # Traced sales cannot be refused. A NaN among them makes the solution not valid.
    sales = jnp.where(offered, sales, 0)
    return ChoiceCells(jnp.arange(cells), column, nobody[..., 0], nobody, offered, sales)


def _check_sales(name: str, offered: np.ndarray, sales: np.ndarray) -> None:
    """What a model says of a set with nothing open does not matter, and is often 0 / 0."""
    asked = offered.any(-1, keepdims=True)
    checks = (
        (~(np.isfinite(sales) & (sales >= 0)), "Return finite sales that are not negative"),
        (~offered & (sales > 0), "Return 0 for a class that is not offered"),
    )
    for bad, remedy in checks:
        if (bad & asked).any():
            place = tuple(np.argwhere(bad & asked)[0].tolist())
            opened = np.flatnonzero(offered[place[:-1]]).tolist()
            fault = f"{name}.sales is {sales[place]:g} at {list(place[1:])} with the classes {opened} open"
            raise InputError(InputProblem(fault, remedy))
