"""The built-in methods, each a preset of one decomposition. The command line reads this without JAX."""

from typing import Literal, NamedTuple, TypeAlias

LpName: TypeAlias = Literal["exact", "smooth"]
BucketRule: TypeAlias = Literal["balanced", "width"]
Proration: TypeAlias = Literal["equal", "distance"]


class Preset(NamedTuple):
    """What a leg gets of a fare, how the leg is then solved, and how many buckets it has by default."""

    valuation: Literal["coupled", "split", "displaced", "prorated", "by prices", "own"]
    leg_solver: Literal["bellman", "emsrb", "emsr price", "fixed", "own"]
    buckets: int | None = None

    @property
    def takes_normal_demand(self) -> bool:
        return self.leg_solver in ("emsrb", "emsr price")


PRESETS = {
    "dp": Preset("coupled", "bellman", 16),
    "emsrb": Preset("prorated", "emsrb", 256),
    "lp": Preset("displaced", "fixed"),
    "davn": Preset("displaced", "emsrb", 16),
    "lagrangian": Preset("split", "bellman", 16),
    "probp": Preset("by prices", "emsr price", 64),
}
OWN = Preset("own", "own")  # of a user's `Optimizer`
