"""Where work runs: the devices, the host's threads, and who hears about progress."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

from fareadj_jax.errors import InputError, Problem

Item = TypeVar("Item")
Done = TypeVar("Done")

# For programs that run one to a core. XLA would otherwise hand half of every few microseconds' loop to
# another thread, which halves the speed.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# Called with a stage's name and the share of it that is done.
progress: ContextVar[Callable[[str, float], None]] = ContextVar("progress", default=lambda stage, share: None)


def core_count() -> int:
    """The cores that this process may use, which a scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Hardware:
    """Where the dynamic programs run, and in what precision. No `platform` means JAX's default."""

    platform: str | None = None
    precision: str = "float32"

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(Problem(f"precision is {self.precision!r}", "Choose float32 or float64"))

    def devices(self) -> list[Any]:
        """This process's own."""
        try:
            return list(jax.local_devices(backend=self.platform))
        except RuntimeError as error:
            remedy = "Choose the cpu, or install the accelerator's JAX plugin (the cuda extra for NVIDIA)"
            raise InputError(Problem(f"JAX finds no {self.platform or 'usable'} device", remedy)) from error

    def __str__(self) -> str:
        devices = self.devices()
        return (
            f"{len(devices)} x {devices[0].device_kind}" if len(devices) > 1 else str(devices[0].device_kind)
        )


@contextmanager
def double_precision() -> Iterator[None]:
    """Run this thread's JAX work in float64 on the CPU, and leave the caller's settings as they were."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


def in_threads(
    stage: str, work: Callable[[Item], Done], items: Iterable[Item], workers: int = 0
) -> Iterator[Done]:
    """Map in order on all cores, in double precision. Only a few results wait in memory at once."""

    def run(item: Item) -> Done:
        with double_precision():
            return work(item)

    queue = list(items)
    report = progress.get()
    workers = workers or core_count()
    waiting: deque[Future[Done]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for done in range(len(queue)):
            ahead = queue[done + len(waiting) : done + 2 * workers]
            waiting.extend(pool.submit(run, item) for item in ahead)
            finished = waiting.popleft().result()
            report(stage, (done + 1) / len(queue))
            yield finished


def for_each(stage: str, work: Callable[[Item], None], items: Iterable[Item], workers: int = 0) -> None:
    """`in_threads` for work that writes its own part of a shared array."""
    deque(in_threads(stage, work, items, workers), maxlen=0)
