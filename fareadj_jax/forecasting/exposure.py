"""For how long each class was the one that price-oriented passengers bought."""

import jax.numpy as jnp
from jax import Array, lax


def lowest_share(open_share: Array, fare: Array, axis: int, family: Array | None = None) -> Array:
    """The share of a frame for which each class along `axis` was the lowest open one.

    Classes that were open for part of a frame are taken to overlap as far as they can, as nested ones do.
    Of two classes at one fare, the later counts as the lower. Each `family`, which is shaped to go with the
    fares, is a ladder of its own.
    """
    count = open_share.shape[axis]
    position = lax.broadcasted_iota(int, fare.shape, axis % fare.ndim)
    undercut = jnp.zeros_like(open_share)
    for other in range(count):
        rival = lax.index_in_dim(fare, other, axis % fare.ndim)
        cheaper = (rival < fare) | ((rival == fare) & (other > position))
        if family is not None:
            cheaper &= lax.index_in_dim(family, other, axis % family.ndim) == family
        undercut = jnp.maximum(undercut, cheaper * lax.index_in_dim(open_share, other, axis % fare.ndim))
    return jnp.maximum(open_share - undercut, 0)
