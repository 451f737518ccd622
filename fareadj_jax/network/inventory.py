"""Legs, their seats, and the paths over them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.grouping import namespace, totals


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

    def full_legs_of_paths(self) -> Floats:
        """How many of each path's legs are full."""
        full: Floats = self.over_legs(self.seats_left == 0).sum(1)
        return full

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
