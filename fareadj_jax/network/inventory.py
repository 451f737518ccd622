"""Legs, their seats, and the paths over them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints


@dataclass(frozen=True, repr=False)
class Inventory:
    """The seats and the paths over them: all that an optimiser needs beside the transformed demand."""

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
        return np.append(per_leg, float(padding))[self.path_legs]

    def onto_legs(self, per_path: Floats) -> Floats:
        """Add a number for each path to each of its legs."""
        path, position = np.nonzero(self.path_legs >= 0)
        return np.bincount(self.path_legs[path, position], per_path[path], len(self.legs)).astype(float)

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
