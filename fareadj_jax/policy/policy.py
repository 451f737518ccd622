"""Controls as plain arrays: what `solve` and an `Optimizer` return, and what `evaluate` can be given."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fareadj_jax.base.arrays import Numbers, is_traced
from fareadj_jax.base.checks import checked
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.network.inventory import Inventory


class Policy(NamedTuple):
    """Bid prices or nested booking limits. A frame's hold through the whole of it.

    Attributes:
        bid_price: [legs], or [legs, frames, seats] for 1, 2, ... seats left. An axis of length 1 stands for
            all. A class is open while its fare covers the sum over its legs.
        booking_limit: [legs, buckets], the most that a bucket and those with smaller limits may still sell
            together. With [legs, frames, buckets], each frame starts again from the seats then left, and
            protects as many of them as its limits would protect now.
        bucket: [paths, frames, classes, legs of a path], each class's bucket on each of its legs, or -1 to
            close it. An axis of length 1 stands for all. By default class k is bucket k.

    Examples:
        >>> fa.solve(fa.Problem([400, 150], [6, 30], seats=20)).policy.bid_price.shape
        (1, 1, 20)
    """

    bid_price: Numbers | None = None
    booking_limit: Numbers | None = None
    bucket: Numbers | None = None


class FullPolicy(NamedTuple):
    """A policy with all its axes, and its buckets by falling limit. Either kind may have just one frame."""

    bid_price: Any
    booking_limit: Any
    bucket: Any
    valid: Any


def in_full(policy: object, network: Inventory, shape: tuple[int, ...], most_seats: int) -> FullPolicy:
    """For arrays of this `shape`. Numbers that are known are checked, and traced ones give `valid`."""
    if not isinstance(policy, Policy) or (policy.bid_price is None) == (policy.booking_limit is None):
        fault = "the policy must have bid prices or booking limits, and not both"
        raise InputError(InputProblem(fault, "Give Policy(bid_price=...) or Policy(booking_limit=...)"))
    legs, frames = len(network.legs), shape[1]
    if policy.bid_price is not None:
        given = checked("bid_price", policy.bid_price)
        price = given.reshape(-1, 1, 1) if given.ndim < 2 else given
        if not _fits(price, legs, frames) or 1 < price.shape[2] < most_seats:
            raise _misfit("bid_price", given, f"[{legs}] or [{legs}, {frames}, {most_seats}]")
        price = jnp.broadcast_to(price[..., :most_seats], (*price.shape[:2], most_seats))
        return FullPolicy(price, None, None, _is_usable(price))
    given = checked("booking_limit", policy.booking_limit)  # type: ignore[arg-type]
    limit = given[:, None] if given.ndim == 2 else given
    if not _fits(limit, legs, frames) or (policy.bucket is None and limit.shape[2] != shape[2]):
        buckets = shape[2] if policy.bucket is None else "buckets"
        raise _misfit("booking_limit", given, f"[{legs}, {buckets}] or [{legs}, {frames}, {buckets}]")
    bucket = _buckets(policy.bucket, (*shape, network.path_legs.shape[1]))
    in_range = (bucket < limit.shape[2]).all()
    if not is_traced(in_range) and not in_range:
        fault = f"there is a bucket {bucket.max()}, and the limits are for {limit.shape[2]}"
        raise InputError(InputProblem(fault, "Number the buckets from 0"))
    order = jnp.argsort(-limit, axis=2, stable=True)
    leg, frame = network.path_legs[:, None, None], np.arange(frames).clip(max=limit.shape[1] - 1)
    rank = jnp.argsort(order, axis=2)[leg, frame[None, :, None, None], bucket]
    seats = jnp.asarray(network.seats_left)[:, None, None]
    nested = jnp.minimum(jnp.take_along_axis(limit, order, 2), seats).astype(jnp.int32)
    rank = jnp.where((bucket >= 0) & (leg >= 0), rank, -1).astype(jnp.int32)
    return FullPolicy(None, nested, rank, _is_usable(limit) & in_range)


def _fits(table: Array, legs: int, frames: int) -> bool:
    return table.ndim == 3 and len(table) == legs and table.shape[1] in (1, frames) and table.size > 0


def _is_usable(numbers: Array) -> Array:
    return (jnp.isfinite(numbers) & (numbers >= 0)).all()


def _misfit(name: str, given: Array, wanted: str) -> InputError:
    return InputError(
        InputProblem(f"{name} has the shape {list(given.shape)}", f"Give it the shape {wanted}")
    )


def _buckets(given: Numbers | None, shape: tuple[int, ...]) -> Array:
    bucket = jnp.arange(shape[2]).reshape(1, 1, -1, 1) if given is None else jnp.asarray(given)
    fits = bucket.ndim == 4 and all(size in (1, full) for size, full in zip(bucket.shape, shape, strict=True))
    if not fits or not jnp.issubdtype(bucket.dtype, jnp.integer):
        raise _misfit("bucket", bucket, f"{list(shape)}, in integers")
    return jnp.broadcast_to(bucket, shape)
