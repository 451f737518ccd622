"""Several processes on one job, through JAX's coordinator.

Legs are independent once displacement costs are known, so processes meet only to swap their answers.
A schedule's dates are dealt out whole, and each process sends its results to process 0.
Both go through the coordinator's key-value store, which needs no further open ports.
"""

import io
import os
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.runtime.jax_compat import LackingError, SlurmStep, join_processes, slurm_step
from fareadj_jax.runtime.placement import listening_address, slurm_devices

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
    local_devices: tuple[int, ...] | None = None  # None for all that the process sees


def find_cluster(
    coordinator: str | None, processes: int | None, process_id: int | None, timeout: int
) -> Cluster | None:
    """From the options, and from SLURM where they are silent. None means that this process is alone."""
    local_devices = None
    if processes is None and "SLURM_STEP_NODELIST" in os.environ and (step := _slurm_step()):
        processes, process_id, local_devices = step.processes, step.process_id, slurm_devices(os.environ)
        coordinator = coordinator or step.coordinator
    if processes == 1 or (coordinator, processes, process_id) == (None, None, None):
        return None
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 1 << 16) or processes is None or process_id is None:
        remedy = "Give --coordinator HOST:PORT, --processes N and --process-id I together"
        raise InputError(InputProblem("the hosts are not fully described", remedy))
    if not 0 <= process_id < processes:
        raise InputError(
            InputProblem(f"there is no process {process_id} among {processes}", "Number them from 0")
        )
    if timeout < 2:
        raise InputError(InputProblem(f"the timeout is {timeout} s", "Give 2 or more"))
    return Cluster(f"{host}:{port}", processes, process_id, timeout, local_devices)


def _slurm_step() -> SlurmStep | None:
    try:
        return slurm_step()
    except LackingError as error:
        if os.environ.get("SLURM_NTASKS", "1") == "1":
            return None
        remedy = "Give --coordinator HOST:PORT, --processes N and --process-id I, or --processes 1"
        raise InputError(
            InputProblem("SLURM's tasks cannot be found with this version of JAX", remedy)
        ) from error


class Team:
    """The processes that share a job. Every one must make the same exchanges in the same order."""

    def __init__(self, rank: int = 0, size: int = 1, store: Any = None) -> None:
        self.rank, self.size, self._store, self._round = rank, size, store, 0
        self._messages = [0] * size  # that each process has sent to process 0

    @classmethod
    def join(cls, cluster: Cluster) -> "Team":
        try:
            store = join_processes(
                cluster.coordinator,
                listening_address(cluster.coordinator, os.environ) if cluster.process_id == 0 else "",
                cluster.processes,
                cluster.process_id,
                cluster.local_devices,
                cluster.timeout,
            )
        except LackingError as error:
            fault = "several processes cannot share a job with this version of JAX"
            remedy = "Run with --processes 1, upgrade fareadj, or install an earlier JAX"
            raise InputError(InputProblem(fault, remedy)) from error
        return cls(cluster.process_id, cluster.processes, store)

    def exchange(self, mine: np.ndarray) -> Sequence[np.ndarray]:
        """Every process's array, by rank."""
        if self.size == 1:
            return [mine]
        self._round += 1
        buffer = io.BytesIO()
        np.save(buffer, mine)
        self._put(f"{self._round}/{self.rank}", buffer.getvalue())
        return [
            mine if rank == self.rank else np.load(io.BytesIO(self._fetch(f"{self._round}/{rank}")))
            for rank in range(self.size)
        ]

    def send(self, message: Sequence[bytes]) -> None:
        """To process 0, without waiting for it."""
        name = self._next_message(self.rank)
        self._put(name, b"".join(message))
        self._put(f"{name}/sizes", np.array([len(part) for part in message], "<i8").tobytes())

    def receive(self, rank: int) -> list[bytes]:
        """That process's next message, which the store then forgets."""
        name = self._next_message(rank)
        ends = np.cumsum(np.frombuffer(self._fetch(f"{name}/sizes"), "<i8"))
        content = self._fetch(name)
        self._store.forget(f"fareadj/{name}/")
        return [content[begin:end] for begin, end in pairwise([0, *ends])]

    def _next_message(self, rank: int) -> str:
        self._messages[rank] += 1
        return f"from/{rank}/{self._messages[rank]}"

    def _put(self, name: str, content: bytes) -> None:
        offsets = range(0, len(content), CHUNK_BYTES)
        for chunk, offset in enumerate(offsets):
            self._store.set(f"fareadj/{name}/{chunk}", content[offset : offset + CHUNK_BYTES])
        self._store.set(f"fareadj/{name}/chunks", str(len(offsets)).encode())

    def _fetch(self, name: str) -> bytes:
        chunks = range(int(self._store.get(f"fareadj/{name}/chunks", PATIENCE_MS)))
        return b"".join(self._store.get(f"fareadj/{name}/{chunk}", PATIENCE_MS) for chunk in chunks)


team: ContextVar[Team] = ContextVar("team", default=Team())  # noqa: B039 (a team of one never changes)
