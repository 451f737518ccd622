"""Array types, and the boundary at which the public array functions cast and check their arguments."""

import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from fareadj_jax.errors import InputError, Problem

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Array | ArrayLike

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def compiled(*static: str) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """`jax.jit` with the named static arguments, keeping the signature for type checkers."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        return cast(Callable[Arguments, Returned], jax.jit(function, static_argnames=static))

    return decorate


def is_traced(array: object) -> bool:
    """Whether the values are unknown because JAX is transforming the caller."""
    return isinstance(array, jax.core.Tracer)


def checked(name: str, numbers: Numbers, *, signed: bool = False) -> Array:
    """Cast to floats and, when the values are known, refuse those that no model has.

    A `signed` argument holds adjusted fares, which may be negative or minus infinity.
    """
    array = jnp.asarray(numbers)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    if not is_traced(array):
        values = np.asarray(array)
        good = (values < np.inf) if signed else (values < np.inf) & (values >= 0)
        if not good.all():
            index = tuple(int(i) for i in np.argwhere(~good)[0])
            place = f"{name}{list(index) if index else ''}"
            remedy = "Pass finite numbers" if signed else "Pass finite numbers that are not negative"
            raise InputError(Problem(f"{place} is {values[index]}", remedy))
    return array


def aligned(**arrays: Array) -> list[Array]:
    """Broadcast arrays whose last axis is the class, and give them one float type."""
    try:
        shape = jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shape = ()
    if not shape or not shape[-1]:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            Problem(f"the shapes do not fit: {shapes}", "Give one entry for each class, in the last axis")
        )
    dtype = jnp.result_type(*arrays.values())
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays.values()]


def whole(name: str, number: object, lowest: int, highest: int) -> int:
    """Check a count that fixes an array's shape or a loop's length."""
    if not isinstance(number, int | np.integer) or not lowest <= number <= highest:
        shown = "a traced value" if is_traced(number) else repr(number)
        raise InputError(Problem(f"{name} is {shown}", f"Pass a plain integer from {lowest} to {highest:,}"))
    return int(number)


def ratio(numerator: Array, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide where the denominator is positive. Both branches are guarded, so gradients stay finite."""
    usable = denominator > negligible(denominator)
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def negligible(array: Array) -> float:
    """The size below which a demand counts as none: a gradient divides by its square."""
    return math.sqrt(jnp.finfo(array.dtype).tiny) * 1e6  # type: ignore[no-untyped-call]


def rounding(array: Array) -> float:
    """The relative difference below which two computed values count as equal."""
    return 32 * float(jnp.finfo(array.dtype).eps)  # type: ignore[no-untyped-call]


def root(variance: Array) -> Array:
    """A square root whose gradient is finite at zero."""
    positive = variance > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1)), 0)


def descending(value: Array, group: Array | None = None) -> tuple[Array, Array]:
    """The stable order of the last axis by group and then falling value, and the order that undoes it.

    Counting comparisons is several times faster than XLA's sort on a few classes.
    """
    count = value.shape[-1]
    position = jnp.arange(count)
    if count > 32:
        order = jnp.lexsort([-value] if group is None else [-value, group], axis=-1)
        return order, jnp.argsort(order, axis=-1)
    position = position.reshape((1,) * (value.ndim - 1) + (count,))
    rank = jnp.zeros(value.shape, int)
    for other in range(count):
        rival = value[..., other, None]
        ahead = (rival > value) | ((rival == value) & (other < position))
        if group is not None:
            ahead = (group[..., other, None] < group) | ((group[..., other, None] == group) & ahead)
        rank += ahead
    order = sum((jnp.where(rank[..., k, None] == position, k, 0) for k in range(count)), jnp.zeros_like(rank))
    return order, rank


def classes_first(array: Array, order: Array) -> Array:
    """Reorder the classes and move them to the first axis, over which the kernels scan."""
    return jnp.moveaxis(jnp.take_along_axis(array, order, axis=-1, mode="clip"), -1, 0)


def classes_last(array: Array, rank: Array) -> Array:
    """Undo `classes_first`."""
    return jnp.take_along_axis(jnp.moveaxis(array, 0, -1), rank, axis=-1, mode="clip")
