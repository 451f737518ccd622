"""Arithmetic whose gradients stay finite, and the sizes below which numbers count as equal."""

import math

import jax.numpy as jnp
from jax import Array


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
