"""The devices on which compiled programs run, and their precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, PartitionSpec

from fareadj_jax.base.errors import InputError, Problem

# For programs that run one to a core. XLA would otherwise hand half of every few microseconds' loop to
# another thread, which halves the speed.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter,dot-library-rewriter",
}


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
        return self.name()

    def name(self, used: int | None = None) -> str:
        """For the summary of work that takes at most `used` of the devices. With none, it ran on the host."""
        devices = self.devices()[:used] or [host_device() or jax.local_devices()[0]]
        return (
            f"{len(devices)} x {devices[0].device_kind}" if len(devices) > 1 else str(devices[0].device_kind)
        )


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None


@contextmanager
def double_precision() -> Iterator[None]:
    """Run this thread's JAX work in float64 on the CPU, and leave the caller's settings as they were."""
    with jax.enable_x64(True), jax.default_device(host_device()):
        yield


def on_devices(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile a function of which each device runs its own call, from the first axis of every array.

    On a CPU the whole function becomes one native routine, so that a loop over arrays small enough for the
    first cache pays nothing to dispatch its operations. It may not sort, scatter or call a library.
    """
    on_cpu = devices[0].platform == "cpu"

    def call(*arguments: Any) -> Any:
        own = jax.tree.map(lambda array: array[0], arguments)
        results = jax.jit(function)(*own)
        if on_cpu:
            results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")  # type: ignore[no-untyped-call]
        return jax.tree.map(lambda array: array[None], results)

    mesh, split = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")  # type: ignore[no-untyped-call]
    sharded = jax.shard_map(call, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.jit(sharded, compiler_options=CPU_OPTIONS if on_cpu else None)
