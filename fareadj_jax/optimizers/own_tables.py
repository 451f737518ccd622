"""A user's `Optimizer` on a network's tables: rows are padded for it, and its policy is cut back to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.frontier.arrays import DenseDemand
from fareadj_jax.frontier.transformed import Classes
from fareadj_jax.network.dense import Layout
from fareadj_jax.network.network import Network
from fareadj_jax.optimizers.buckets import Items, ToCome, as_given, worth_and_kind
from fareadj_jax.optimizers.dp.engine import BidPrices
from fareadj_jax.optimizers.driver import Buckets
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.own import Optimizer, own_policy
from fareadj_jax.policy.policy import FullPolicy


@dataclass(frozen=True)
class OwnTables:
    network: Network
    classes: Classes
    options: MethodOptions

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.network)

    def policy(self, seats: Ints, time: float = 0.0) -> FullPolicy:
        """At a time in frames from now, in NumPy arrays, with the frames in the network's order."""
        network, layout, options, passed = self.network, self.layout, self.options, int(time)
        assert isinstance(options.method, Optimizer)
        to_come = np.clip(network.products.frame + 1 - time, 0, 1)
        value = layout.padded(np.where(to_come > 0, self.classes.value, -np.inf), -np.inf)
        amounts = (layout.padded(part * to_come) for part in (self.classes.demand, self.classes.variance))
        classes = DenseDemand._make(np.roll(part, -passed, 1) for part in (value, *amounts))
        days = layout.names.days_prior
        names = layout.names._replace(days_prior=days[passed:] + days[:passed])
        with jax.enable_x64(options.hardware.precision == "float64"):
            inventory, most = replace(network, seats_left=seats), max(int(network.seats_left.max()), 1)
            policy = jax.device_get(
                own_policy(options.method, inventory, classes, most, options.steps, names)
            )
        return FullPolicy._make(
            [*(None if part is None else np.roll(part, passed, 1) for part in policy[:3]), True]
        )

    def buckets(self, policy: FullPolicy, rows: ToCome, bid_price: Floats) -> Buckets:
        """With the demand in each bucket, and its mean adjusted fare."""
        legs, frames, width = policy.booking_limit.shape
        frames, leg = min(frames, rows.frames), self.network.path_legs[rows.path]
        value = np.where(leg >= 0, rows.value[:, None], -np.inf)
        amounts = (part[:, None] for part in (rows.demand, rows.variance, rows.frame))
        items = Items(leg, *worth_and_kind(value, value), *amounts)
        pooled = as_given(items, self.layout.rows(policy.bucket), legs, width, frames)
        limit = policy.booking_limit[:, :frames].swapaxes(0, 1).astype(int)
        protection = self.network.seats_left[:, None] - np.pad(limit[..., 1:], [(0, 0), (0, 0), (0, 1)])
        return Buckets(pooled, 1.0 * protection.reshape(frames, -1), limit.reshape(frames, -1), bid_price)


def ragged_bids(price: Any, seats: Ints) -> BidPrices:
    """From [legs, frames, seats]."""
    is_left = np.arange(price.shape[2]) < seats[:, None]
    return BidPrices(ragged.starts(seats), np.asarray(price, float).swapaxes(0, 1)[:, is_left])
