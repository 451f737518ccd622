"""A validated network: legs, paths, fares and demand as flat arrays.

Nothing here is padded, so one unusual path costs no more than its own rows. A *row* is one class of
one path in one frame. A *cell* is the rows of one path in one frame, and a *ladder* is the rows of one
family in a cell. Each `start` array has one entry more than there are groups: group g owns the items
from `start[g]` up to `start[g + 1]`.
"""

import warnings
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.display import ShowsPublicNames, counted, first_few, html_card
from fareadj_jax.network.inventory import Inventory
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.problem import Problem
from fareadj_jax.network.products import Logit, Offers, Products, Sellup


@dataclass(frozen=True, repr=False)
class Network(Inventory, metaclass=ShowsPublicNames):
    """Legs, paths, fares and demand, as `read_network` returns them. The fields are not public.

    Examples:
        In a clone of the project:

        >>> fa.read_network("configs/two_legs").problem().fare.shape
        (2, 1, 6)
    """

    _PUBLIC: ClassVar[tuple[str, ...]] = ("problem",)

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
    digests: tuple[dict[str, int], ...] = ()  # of each file, as it was then
    notices: tuple[str, ...] = ()
    cost_places: pl.DataFrame | None = None  # the file, row and column of each leg's denied cost
    rival_fare: Floats | None = None  # of each path, or each journey of a schedule; 0 where there is none
    flown: Floats | None = None  # likewise, [paths, 2]: a past departure's mean bookings and revenue, or NaN

    @property
    def leg_names(self) -> list[str]:
        """As the input has them."""
        return list(self.legs)

    @property
    def path_names(self) -> list[str]:
        return list(self.paths)

    @cached_property
    def path_start(self) -> Ints:
        """The first row of each path."""
        return np.searchsorted(self.products.path, np.arange(len(self.paths) + 1, dtype=np.int32))

    def classes_by_fare(self) -> Ints:
        """Dearest first. They are compared within paths, so one that only long paths sell is not dearer."""
        products, count = self.products, len(self.classes)
        path, fare_class, level = products.path, products.fare_class, np.log1p(products.fare)
        of_path, rows = np.zeros(len(self.paths)), np.maximum(np.bincount(fare_class, minlength=count), 1)
        for _ in range(8):
            of_class = np.bincount(fare_class, level - of_path[path], count) / rows
            of_path = np.bincount(path, level - of_class[fare_class]) / np.maximum(np.bincount(path), 1)
        return np.argsort(-of_class, kind="stable")

    def place_of_cost(self, leg: int) -> tuple[Any, ...]:
        return () if self.cost_places is None else self.cost_places.row(leg)

    def problem(self) -> Problem:
        """The same network as padded arrays, for `solve`. Its demand is a `DemandArrays`."""
        from fareadj_jax.network.dense import problem_of  # which imports this module

        if self.rival_fare is not None:
            warnings.warn("A Problem does not use rival_fares. Pass the network to optimize.", stacklevel=2)
        return problem_of(self)

    def checksum(self) -> int:
        """Of all the numbers, in single precision so that processors that round differently agree."""
        parts = (self, self.products, self.sellup, self.logit, self.offers)
        return checksum_of(getattr(part, each.name) for part in parts for each in fields(part))

    def __repr__(self) -> str:
        sizes = {"leg": self.legs, "path": self.paths, "frame": self.days_prior}
        return f"Network({', '.join(counted(len(each), noun) for noun, each in sizes.items())})"

    def _listed(self) -> dict[str, list[str]]:
        days = [f"{day:g}" for day in self.days_prior]
        names = {"legs": self.leg_names, "paths": self.path_names, "classes": list(self.classes)}
        return names | {"days_prior": days}

    def _repr_html_(self) -> str:
        rows = [(label, ", ".join(first_few(items))) for label, items in self._listed().items()]
        return html_card(repr(self), rows, self.notices)


def checksum_of(values: Iterable[object], total: int = 0) -> int:
    for value in values:
        if isinstance(value, np.ndarray):
            total = zlib.crc32(value.astype(np.float32).tobytes(), total)
        elif isinstance(value, Overbooking):
            total = checksum_of(value, total)
    return total
