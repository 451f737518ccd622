"""Options that several commands share, and the first step of those that read a network."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from cyclopts import Parameter

from fareadj_jax.cli.reading import Reading
from fareadj_jax.optimizers.presets import PRESETS, BucketRule, LpName, Proration

if TYPE_CHECKING:
    from fareadj_jax.network.network import Network

HOSTS = Parameter(group="Several hosts (found by themselves under SLURM)")

Device: TypeAlias = Literal["cpu", "gpu", "tpu"]
Format: TypeAlias = Literal["csv", "parquet", "xlsx"]
Precision: TypeAlias = Literal["float32", "float64"]
Structure: TypeAlias = Literal["differentiated", "undifferentiated"]

if TYPE_CHECKING:
    MethodName: TypeAlias = str
else:
    MethodName = Literal[*PRESETS]


def plainly(default: tuple[object, ...]) -> str:
    """A default of several values, as it would be typed."""
    return " ".join(map(str, default))


@Parameter(name="*", group="Parts of the method")
@dataclass(frozen=True, kw_only=True)
class MethodParts:
    """The options that optimize and evaluate share with the simulator.

    Args:
        adjustment: How much of the fare adjustment to make, from 0 to 1. It scales FRAT5 less 1 where demand
            has a sell-up curve, and otherwise the fare modifier. The default is 1.
        lp: The exact LP, or the smoothed one that the simulator uses by default.
        bucket_rule: balanced gives each distinct value a bucket while there is room. width cuts each leg's
            values into bands of equal width, for dp and lagrangian too, as the simulator does by default.
        proration: How emsrb splits a connecting fare among its legs. distance needs that column in legs.
    """

    adjustment: float | None = None
    lp: LpName = "exact"
    bucket_rule: BucketRule = "balanced"
    proration: Proration = "equal"

    def keywords(self) -> dict[str, Any]:
        return asdict(self)


USUAL_PARTS = MethodParts()


def load_network(source: list[Path], structure: str, reading: Reading) -> tuple["Network", dict[str, float]]:
    """The network and the seconds that it took."""
    from fareadj_jax.io.tables.network import read_network

    began = time.perf_counter()
    network = read_network(*source, structure=structure, **reading.keywords())
    return network, {"read": time.perf_counter() - began}


def leg_noun(network: "Network") -> str:
    """What a schedule's legs are counted as."""
    from fareadj_jax.network.timetable import DatedNetwork

    if not isinstance(network, DatedNetwork):
        return "leg"
    return "cabin" if "cabin" in network.resources.names.columns else "dated leg"
