"""The devices on which compiled programs run, and their precision."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fareadj_jax.base.errors import InputError, Problem
from fareadj_jax.runtime.jax_compat import as_one_routine, jit_for_one_core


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
    first cache pays nothing to dispatch its operations. One that sorts, scatters or calls a library
    loses that speed.
    """
    mesh, split = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")  # type: ignore[no-untyped-call]

    def sharded(*, one_routine: bool) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            own = jax.tree.map(lambda array: array[0], arguments)
            results = jax.jit(function)(*own)
            if one_routine:
                results = as_one_routine(results)
            return jax.tree.map(lambda array: array[None], results)

        return jax.shard_map(call, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    if devices[0].platform == "cpu":
        return jit_for_one_core(sharded(one_routine=True), sharded(one_routine=False))
    return jax.jit(sharded(one_routine=False))
