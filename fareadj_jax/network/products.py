"""What is on sale and who buys it: fares, and the inputs of each demand model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base.arrays import Flags, Floats, Ints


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
    refund: Floats | None = None  # the share of the fare that is paid back; None for all of it
    worth: Floats | None = None  # of a sale, where that is not its fare. See `network.overbooking`

    @property
    def revenue(self) -> Floats:
        """Passengers choose by `fare`, and the frontier is that of this."""
        return self.fare if self.worth is None else self.worth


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
