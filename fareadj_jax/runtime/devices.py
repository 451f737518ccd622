"""The devices on which compiled programs run, and their precision."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.runtime.jax_compat import CPU_OPTIONS, NO_LIBRARY, as_one_routine, jit_for_one_core

DeviceChoice: TypeAlias = "str | jax.Device | None"
_in_use: ContextVar[Any] = ContextVar("in_use", default=None)
# On these platforms, work is cut into small parts that each fit one core. Any other gets a few large batches.
BY_CORE = {"cpu"}


def works_by_core(device: Any) -> bool:
    return device.platform in BY_CORE


@dataclass(frozen=True)
class Hardware:
    """Where the work runs, and the dynamic programs' precision. No `platform` means JAX's default.

    The dynamic programs use all of a platform's devices, and the other steps use the first.
    """

    platform: DeviceChoice = None
    precision: str = "float32"

    def __post_init__(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(InputProblem(f"precision is {self.precision!r}", "Choose float32 or float64"))

    def devices(self) -> list[Any]:
        """This process's own."""
        if isinstance(self.platform, jax.Device):
            return [self.platform]
        if not isinstance(self.platform, str | None):
            raise InputError(
                InputProblem(f"device is {self.platform!r}", "Pass cpu, gpu, tpu or a jax.Device")
            )
        try:
            return list(jax.local_devices(backend=self.platform))
        except RuntimeError as error:
            remedy = "Choose the cpu, or install the accelerator's JAX plugin (the cuda extra for NVIDIA)"
            raise InputError(
                InputProblem(f"JAX finds no {self.platform or 'usable'} device", remedy)
            ) from error

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Run the JAX work inside this, and that of its threads, on the first device."""
        device = self.devices()[0]
        # A TPU has no float64, in which all but the dynamic programs work.
        with running_on(jax.local_devices(backend="cpu")[0] if device.platform == "tpu" else device):
            yield

    def __str__(self) -> str:
        return self.name()

    def name(self, used: int | None = None) -> str:
        """For the summary of work that takes at most `used` of the devices."""
        devices = self.devices()[: None if used is None else max(used, 1)]
        return (
            f"{len(devices)} x {devices[0].device_kind}" if len(devices) > 1 else str(devices[0].device_kind)
        )


@contextmanager
def running_on(device: Any) -> Iterator[None]:
    """Make a device this thread's default. None leaves the default to JAX."""
    token = _in_use.set(device)
    try:
        with jax.default_device(device):
            yield
    finally:
        _in_use.reset(token)


def device_in_use() -> Any:
    return _in_use.get() or jax.local_devices()[0]


def double_precision() -> AbstractContextManager[Any]:
    """Run this thread's JAX work in float64, and leave the caller's settings as they were."""
    return jax.enable_x64(True)  # type: ignore[no-any-return]


def on_host(function: Callable[..., Any], length: int, *arrays: jax.Array) -> jax.Array:
    """Call NumPy code from under `jit`. It takes these arrays in float64, and gives `length` numbers."""
    dtype = np.dtype(jax.numpy.result_type(float))

    # The callback's thread may lack this one's float64, so the numbers travel as their bits.
    def call(*bits: Any) -> Any:
        numbers = (np.array(part).view(dtype).astype(float) for part in bits)
        return np.ascontiguousarray(function(*numbers), dtype).view(np.uint32)

    words = jax.ShapeDtypeStruct((length * dtype.itemsize // 4,), np.uint32)  # type: ignore[no-untyped-call]
    bits = (array.astype(dtype).view(np.uint32) for array in arrays)
    return jax.pure_callback(call, words, *bits, vmap_method="sequential").view(dtype)  # type: ignore[no-any-return]


def for_device(
    function: Callable[..., Any], by_core: bool, donate: tuple[int, ...] = ()
) -> Callable[..., Any]:
    """Compile a loop of small steps. XLA would otherwise share each among threads, which takes longer."""
    if by_core:
        return jit_for_one_core(function, options=CPU_OPTIONS | NO_LIBRARY, donate=donate)
    return jax.jit(function, donate_argnums=donate)


def on_devices(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile a function of which each device runs its own call, from the first axis of every array.

    On a CPU the whole function becomes one native routine, so that a loop over arrays small enough for the
    first cache pays nothing to dispatch its operations. One that sorts, scatters or calls a library
    loses that speed.
    """
    mesh, split = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")  # type: ignore[no-untyped-call]

    def sharded(*, one_routine: bool) -> Callable[..., Any]:
        @wraps(getattr(function, "func", function))  # so that a profile names it
        def call(*arguments: Any) -> Any:
            own = jax.tree.map(lambda array: array[0], arguments)
            results = jax.jit(function)(*own)
            if one_routine:
                results = as_one_routine(results)
            return jax.tree.map(lambda array: array[None], results)

        return jax.shard_map(call, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    if works_by_core(devices[0]):
        return jit_for_one_core(sharded(one_routine=True), sharded(one_routine=False))
    return jax.jit(sharded(one_routine=False))
