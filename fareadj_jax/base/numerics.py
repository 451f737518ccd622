"""Arithmetic whose gradients stay finite, and the sizes below which numbers count as equal."""

import math

import jax.numpy as jnp
from jax import Array

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.grouping import namespace


def ratio(numerator: Array, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide where the denominator is positive. Both branches are guarded, so gradients stay finite."""
    xp, usable = namespace(numerator, denominator, otherwise), denominator > negligible(denominator)
    quotient: Array = xp.where(usable, numerator / xp.where(usable, denominator, 1), otherwise)
    return quotient


def negligible(array: Array) -> float:
    """The size below which a demand counts as none: a gradient divides by its square."""
    return math.sqrt(jnp.finfo(array.dtype).tiny) * 1e6  # type: ignore[no-untyped-call]


def rounding(array: Array | Floats) -> float:
    """The relative difference below which two computed values count as equal."""
    return 32 * float(jnp.finfo(array.dtype).eps)  # type: ignore[no-untyped-call]


def root(variance: Array) -> Array:
    """A square root whose gradient is finite at zero."""
    xp, positive = namespace(variance), variance > 0
    sd: Array = xp.where(positive, xp.sqrt(xp.where(positive, variance, 1)), 0)
    return sd
