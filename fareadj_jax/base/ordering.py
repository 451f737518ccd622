"""Putting classes in order of fare, and back in the caller's order."""

import jax.numpy as jnp
from jax import Array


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
