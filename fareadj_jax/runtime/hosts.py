"""Several processes on one job, through `jax.distributed`.

Legs are independent once displacement costs are known, so processes meet only to swap their answers.
They do that through the coordinator's key-value store, which needs no further open ports.
"""

import io
import os
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from fareadj_jax.base.errors import InputError, Problem

CHUNK_BYTES = 1 << 21
# Peers may work for as long as they need. It is the heartbeat that notices a dead one.
PATIENCE_MS = 7 * 24 * 3600 * 1000


@dataclass(frozen=True)
class Cluster:
    """How to reach the other processes."""

    coordinator: str
    processes: int
    process_id: int
    timeout: int
    local_device: int | None = None


def find_cluster(
    coordinator: str | None, processes: int | None, process_id: int | None, timeout: int
) -> Cluster | None:
    """From the options, and from SLURM where they are silent. None means that this process is alone."""
    local_device = None
    if processes is None and "SLURM_STEP_NODELIST" in os.environ:
        from jax._src.clusters.slurm_cluster import SlurmCluster

        if SlurmCluster.is_env_present():
            processes, process_id = SlurmCluster.get_process_count(), SlurmCluster.get_process_id()
            coordinator = coordinator or SlurmCluster.get_coordinator_address(None, None)
            local_device = SlurmCluster.get_local_process_id()
    if processes == 1 or (coordinator, processes, process_id) == (None, None, None):
        return None
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 1 << 16) or processes is None or process_id is None:
        remedy = "Give --coordinator HOST:PORT, --processes N and --process-id I together"
        raise InputError(Problem("the hosts are not fully described", remedy))
    if not 0 <= process_id < processes:
        raise InputError(Problem(f"there is no process {process_id} among {processes}", "Number them from 0"))
    if timeout < 2:
        raise InputError(Problem(f"the timeout is {timeout} s", "Give 2 or more"))
    return Cluster(f"{host}:{port}", processes, process_id, timeout, local_device)


class Team:
    """The processes that share a job. Every one must make the same calls in the same order."""

    def __init__(self, rank: int = 0, size: int = 1, store: Any = None) -> None:
        self.rank, self.size, self._store, self._round = rank, size, store, 0

    @classmethod
    def join(cls, cluster: Cluster) -> "Team":
        import jax
        from jax._src.distributed import global_state

        for option, value in (
            ("jax_cpu_collectives_implementation", None),
            ("jax_enable_preemption_service", False),
        ):
            jax.config.update(option, value)  # type: ignore[no-untyped-call]
        jax.distributed.initialize(
            cluster.coordinator,
            cluster.processes,
            cluster.process_id,
            cluster.local_device,
            cluster_detection_method="deactivate",
            coordinator_bind_address=cluster.coordinator,  # the default listens on every interface
            initialization_timeout=cluster.timeout,
            heartbeat_timeout_seconds=cluster.timeout,
            shutdown_timeout_seconds=cluster.timeout,
        )
        jax.local_devices()  # the processes also meet here, so do it before their work differs
        return cls(cluster.process_id, cluster.processes, global_state.client)

    def exchange(self, mine: np.ndarray) -> Sequence[np.ndarray]:
        """Every process's array, by rank."""
        if self.size == 1:
            return [mine]
        self._round += 1
        buffer = io.BytesIO()
        np.save(buffer, mine)
        content = buffer.getvalue()
        offsets = range(0, len(content), CHUNK_BYTES)
        for chunk, offset in enumerate(offsets):
            self._store.key_value_set_bytes(
                self._key(self.rank, chunk), content[offset : offset + CHUNK_BYTES]
            )
        self._store.key_value_set(self._key(self.rank, "chunks"), str(len(offsets)))
        return [mine if rank == self.rank else self._fetch(rank) for rank in range(self.size)]

    def _key(self, rank: int, part: object) -> str:
        return f"fareadj/{self._round}/{rank}/{part}"

    def _fetch(self, rank: int) -> np.ndarray:
        chunks = range(int(self._store.blocking_key_value_get(self._key(rank, "chunks"), PATIENCE_MS)))
        parts = (self._store.blocking_key_value_get_bytes(self._key(rank, k), PATIENCE_MS) for k in chunks)
        return np.asarray(np.load(io.BytesIO(b"".join(parts))))


team: ContextVar[Team] = ContextVar("team", default=Team())  # noqa: B039 (a team of one never changes)
