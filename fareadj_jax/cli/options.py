"""Options that several commands share, and the first step of those that read a network."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from cyclopts import Parameter

from fareadj_jax.cli.reading import Reading

if TYPE_CHECKING:
    from fareadj_jax.network.network import Network

HOSTS = Parameter(group="Several hosts (found by themselves under SLURM)")

Device: TypeAlias = Literal["cpu", "gpu", "tpu"]
Format: TypeAlias = Literal["csv", "parquet", "xlsx"]
Precision: TypeAlias = Literal["float32", "float64"]
Structure: TypeAlias = Literal["differentiated", "undifferentiated"]


def load_network(source: list[Path], structure: str, reading: Reading) -> tuple["Network", dict[str, float]]:
    """The network and the seconds that it took."""
    from fareadj_jax.io.tables.network import read_network

    began = time.perf_counter()
    network = read_network(*source, structure=structure, **reading.keywords())
    return network, {"read": time.perf_counter() - began}
