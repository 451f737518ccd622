"""A validated network: legs, paths, fares and demand as flat arrays.

Nothing here is padded, so one unusual path costs no more than its own rows. A *row* is one class of
one path in one frame. A *cell* is the rows of one path in one frame, and a *ladder* is the rows of one
family in a cell. Each `start` array has one entry more than there are groups: group g owns the items
from `start[g]` up to `start[g + 1]`.
"""

import zlib
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Products:
    """Rows, ordered by path, frame, family and falling fare."""

    path: Ints
    frame: Ints
    fare_class: Ints
    fare: Floats
    product_demand: Floats
    price_demand: Floats
    variance: Floats  # of the row's own demand
    variance_is_total: Flags  # the row has an sd and no demand, so the sd is for the other tables' demand
    ladder_start: Ints
    cell_start: Ints


@dataclass(frozen=True)
class Sellup:
    """Exponential sell-up, one entry for each ladder. Demand is zero where there is none."""

    demand: Floats
    beta: Floats
    base_fare: Floats
    beta_se: Floats
    base_is_lowest: Flags  # no base_fare was given, so it moves with the lowest fare
    by_frat5: Flags  # no beta was given, so it moves with the base fare


@dataclass(frozen=True)
class Entries:
    """Groups that each belong to a cell and give a number to some of its rows, ordered by cell."""

    cell: Ints
    start: Ints
    row: Ints
    number: Floats


@dataclass(frozen=True)
class Logit(Entries):
    """A group is a segment of passengers, and the numbers are its weights."""

    arrivals: Floats


@dataclass(frozen=True)
class Offers(Entries):
    """A group is an offer set, and the numbers are its sales."""

    open_bits: NDArray[np.uint64]  # bit k is the cell's k-th row


@dataclass(frozen=True, repr=False)
class Inventory:
    """The seats and the paths over them: all that an optimiser needs beside the transformed demand."""

    legs: tuple[str, ...]
    days_prior: Floats  # falling: frame 0 is now
    seats_left: Ints
    path_legs: Ints  # [paths, most legs], padded with -1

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


@dataclass(frozen=True, repr=False)
class Network(Inventory):
    """Legs, paths, fares and demand, as `read_network` returns them. The fields are not public."""

    paths: tuple[str, ...]
    classes: tuple[str, ...]
    capacity: Ints
    products: Products
    sellup: Sellup
    logit: Logit
    offers: Offers
    structure: str = "differentiated"  # assumed for demand that did not say
    steps: int | None = None  # periods a frame, where the source's format fixes them
    files: tuple[Path, ...] = ()  # that it was read from
    notices: tuple[str, ...] = ()

    @cached_property
    def path_start(self) -> Ints:
        """The first row of each path."""
        return np.searchsorted(self.products.path, np.arange(len(self.paths) + 1, dtype=np.int32))

    def checksum(self) -> int:
        """Of all the numbers, in single precision so that processors that round differently agree."""
        total = 0
        for part in (self, self.products, self.sellup, self.logit, self.offers):
            for array in (getattr(part, field.name) for field in fields(part)):
                if isinstance(array, np.ndarray):
                    total = zlib.crc32(array.astype(np.float32).tobytes(), total)
        return total

    def __repr__(self) -> str:
        return f"Network({len(self.legs)} legs, {len(self.paths)} paths, {len(self.days_prior)} frames)"
