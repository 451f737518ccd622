"""Legs, their seats, and the paths over them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.grouping import maxima, namespace, totals
from fareadj_jax.network.overbooking import Overbooking, Rates

LEAST_ROOM = 1e-3  # of a leg that may yet sell, so that it does not count as full


@dataclass(frozen=True, repr=False)
class Inventory:
    """The seats and the paths over them: all that an optimiser needs beside the transformed demand.

    Under `jit` the seats and distances are JAX's arrays, and the paths stay fixed.
    """

    legs: tuple[str, ...]
    days_prior: Floats  # falling: frame 0 is now
    seats_left: Ints
    path_legs: Ints  # [paths, most legs], padded with -1
    distance: Floats | None = field(default=None, kw_only=True)  # of each leg, where it is known
    overbooking: Overbooking | None = field(default=None, kw_only=True)
    # For each leg, the cabin above it or -1. A leg's seats include those, and its paths use both legs.
    upgrade_to: Ints | None = field(default=None, kw_only=True)

    @property
    def has_connections(self) -> bool:
        return bool(self.path_legs.shape[1] > 1)

    def over_legs(self, per_leg: Floats | Ints | Flags, padding: float = 0.0) -> Floats:
        """Lay out a number for each leg as [paths, most legs]."""
        laid_out: Floats = namespace(per_leg).append(per_leg, float(padding))[self.path_legs]
        return laid_out

    def onto_legs(self, per_path: Floats) -> Floats:
        """Add a number for each path to each of its legs."""
        path, position = np.nonzero(self.path_legs >= 0)
        summed: Floats = totals(self.path_legs[path, position], per_path[path], len(self.legs))
        return summed

    def top_of_legs(self, per_path: Any) -> Any:
        """The largest number among each leg's paths, or 0 if that is more."""
        path, position = np.nonzero(self.path_legs >= 0)
        return maxima(self.path_legs[path, position], per_path[path], len(self.legs))

    def would_never_stop(self, dearest: Any) -> Any:
        """The paths whose dearest worth for a show covers a denial on each of their legs."""
        assert self.overbooking is not None
        return dearest >= self.over_legs(self.overbooking.denied_cost).sum(1)

    def full_legs_of_paths(self) -> Floats:
        """How many of each path's legs are full."""
        full: Floats = self.over_legs(self.seats_left == 0).sum(1)
        return full

    def in_own_cabin(self, per_leg: Any) -> Any:
        """Seats or bookings in the last axis, without those of the cabins that a leg may upgrade to."""
        if self.upgrade_to is None:
            return per_leg
        return per_leg - per_leg[..., self.upgrade_to] * (self.upgrade_to >= 0)

    def own_cabins(self) -> Flags:
        """[paths, most legs]: the legs that a path flies, and not the lower cabins that share their seats."""
        is_leg = self.path_legs >= 0
        if self.upgrade_to is None:
            return is_leg
        above = self.upgrade_to[self.path_legs][:, :, None]
        return np.asarray(is_leg & ~((above >= 0) & (above == self.path_legs[:, None])).any(2))

    def path_rates(self) -> Rates:
        """A booking cancels on all its legs at once, so a path has the mean of its legs' rates."""
        assert self.overbooking is not None
        is_own = self.own_cabins()
        weight, legs = is_own / is_own.sum(1, keepdims=True), self.path_legs
        hazard = sum(self.overbooking.hazard[legs[:, k]] * weight[:, k, None] for k in range(legs.shape[1]))
        return Rates(hazard, (self.overbooking.no_show[legs] * weight).sum(1))

    def has_rates_of_legs(self, tolerance: float) -> Any:
        """Whether every path's rates are those of each of its legs."""
        assert self.overbooking is not None
        (path, position), legs = np.nonzero(self.path_legs >= 0), self.overbooking.rates
        pairs, leg = zip(self.path_rates(), legs, strict=True), self.path_legs[path, position]
        hazard, no_show = (namespace(*legs).allclose(own[path], its[leg], tolerance, 0) for own, its in pairs)
        return hazard & no_show

    def room_for_shows(self) -> Any:
        """What the LP may fill."""
        legs = self.overbooking
        assert legs is not None
        xp, showing = namespace(legs.hazard, legs.held), self.top_of_legs(1 - self.path_rates().no_show)
        room = legs.room(legs.excess_width, xp.maximum(showing, 1 - legs.no_show))
        may_sell = (legs.held < legs.most) | ((legs.most > 0) & (legs.hazard > 0).any(1)) | legs.overbooks
        return xp.where(may_sell, xp.maximum(room, LEAST_ROOM), 0)

    def leg_paths(self) -> Ints:
        """[legs, most paths], padded with -1."""
        path, position = np.nonzero(self.path_legs >= 0)
        leg = self.path_legs[path, position]
        order, counts = np.argsort(leg, kind="stable"), np.bincount(leg, minlength=len(self.legs))
        table = np.full((len(counts), counts.max()), -1)
        table[np.arange(counts.max()) < counts[:, None]] = path[order]
        return table

    def shared_legs(self) -> Flags:
        """Those that a connecting path uses."""
        return self.onto_legs((self.path_legs >= 0).sum(1) - 1.0) > 0

    def incidence(self) -> Any:
        """A sparse matrix [legs, paths] of ones."""
        from scipy.sparse import csr_array  # slow to import, and the main job does without

        path, position = np.nonzero(self.path_legs >= 0)
        shape = (len(self.legs), len(self.path_legs))
        return csr_array((np.ones(len(path)), (self.path_legs[path, position], path)), shape)

    def leg_groups(self) -> Ints:
        """A label for each leg, which it shares with all that a chain of paths connects to it."""
        from scipy.sparse.csgraph import connected_components

        uses = self.incidence()
        return np.asarray(connected_components(uses @ uses.T, directed=False)[1])
