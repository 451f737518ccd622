"""What the decomposition asks of whoever holds the demand."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from fareadj_jax.network.inventory import Inventory
from fareadj_jax.optimizers.buckets import Pooled, ToCome
from fareadj_jax.optimizers.lp.simplex import LpSolution
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.valuation import Valuation


class LegPrices(NamedTuple):
    """The legs' bid prices. The first three are by leg, and only dynamic programs have a revenue."""

    revenue: Any
    next_seat: Any
    top_value: Any
    table: Any  # of bid prices, in the driver's own layout
    valid: Any = True


class Buckets(NamedTuple):
    pooled: Pooled
    protection: Any  # [frames, buckets]
    booking_limit: Any  # [frames, buckets], if the frame began with the seats that are left now
    bid_price: Any  # for each leg, now
    most_held: Any = None  # [frames, buckets], where bookings may cancel: the limit with those already held


# From the costs, and whether the round is the last, to the next costs and the legs' programs.
Round: TypeAlias = Callable[[Any, Any], tuple[Any, LegPrices]]


class Driver(ABC):
    network: Inventory
    options: MethodOptions

    @cached_property
    def lp(self) -> LpSolution:
        return self.solve_lp()

    def in_bookings(self, buckets: Buckets) -> Buckets:
        """The limits as they are applied, from those on the seats left."""
        return buckets

    def iterate(self, step: Callable[[Any], Any], state: Any, rounds: int) -> Any:
        for _ in range(rounds):
            state = step(state)
        return state

    @abstractmethod
    def solve_lp(self) -> LpSolution: ...

    @abstractmethod
    def surplus(self, cost: Any) -> Any:
        """What each path would earn beyond these costs of its legs, if demand were certain."""

    @abstractmethod
    def solve_legs(self, valuation: Valuation, among: Any, is_last: Any) -> LegPrices:
        """Only the legs that `among` flags need be solved, and only the last round needs its table."""

    @abstractmethod
    def repeat(self, one_round: Round, cost: Any, refines: Any) -> tuple[Any, LegPrices]:
        """The rounds that refine the costs, if `refines`, and then the last one."""

    @abstractmethod
    def solve_split(self) -> tuple[LegPrices, Any]:
        """The legs at the Lagrangian's split of the fares, and the bound that they prove."""

    @property
    @abstractmethod
    def rows(self) -> ToCome: ...

    @abstractmethod
    def fill(self, valuation: Valuation, frames: int, reaching: Any = None) -> Pooled:
        """`reaching` [rows, most legs] is the share of a row's demand that each leg counts."""

    @abstractmethod
    def protect(self, pooled: Pooled, most_protected: Any) -> Buckets:
        """EMSRb for each frame and leg, with protections up to `most_protected` [frames, legs]."""

    @abstractmethod
    def price_table(self, pooled: Pooled) -> Any:
        """The EMSR price of every seat in each of the buckets' frames, in the driver's own layout."""
