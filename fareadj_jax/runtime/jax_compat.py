"""Every use of JAX's internals or of an XLA option, each with what to do when a release lacks it.

Any module may import this one, so it imports none of them. It loads JAX only when called, as `--help` does
without.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

# For programs that run one to a core. XLA would otherwise hand half of every few microseconds' loop to
# another thread, which halves the speed.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter,dot-library-rewriter",
}
# XLA would hand sums to a library, which is slower on small arrays.
NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
ONE_ROUTINE = {"xla_cpu_small_call": "true", "inlineable": "false"}


class SlurmStep(NamedTuple):
    coordinator: str
    processes: int
    process_id: int


class LackingError(Exception):
    """This release of JAX lacks something for which there is no substitute."""


@cache
def _find(module: str, name: str) -> Any:
    """None if this release has moved or dropped it."""
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return None


def is_traced(array: object) -> bool:
    """Whether the values are unknown because JAX is transforming the caller."""
    if tracer := _find("jax.core", "Tracer"):
        return isinstance(array, tracer)
    import jax
    import numpy as np

    try:
        np.asarray(array if isinstance(array, jax.Array) else 0)
    except jax.errors.TracerArrayConversionError:
        return True
    return False


class FirstAccepted:
    """Programs with the same results, fastest first. The first that runs is kept for later calls.

    The real call is the trial. A probe would cost start-up time, and XLA may refuse only some programs.
    """

    def __init__(self, programs: Sequence[Callable[..., Any]]) -> None:
        self.programs = programs
        self.accepted: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self.accepted is not None:
            return self.accepted(*arguments)
        for program in self.programs:
            try:
                results = program(*arguments)
            except Exception as error:  # a later release may refuse with any type
                is_out_of_memory = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
                if is_out_of_memory or program is self.programs[-1]:
                    raise
            else:
                self.accepted = program
                return results


def jit_for_one_core(
    *versions: Callable[..., Any], options: Mapping[str, Any] = CPU_OPTIONS, donate: tuple[int, ...] = ()
) -> FirstAccepted:
    """Compile the first of a function's versions that XLA takes, with the options if it knows them."""
    import jax

    return FirstAccepted(
        [
            jax.jit(version, donate_argnums=donate, compiler_options=given)
            for version in versions
            for given in (dict(options), None)
        ]
    )


def as_one_routine(results: Any) -> Any:
    """Ask the CPU's compiler to make one native routine of the `jit` call that gave these results."""
    mark = _find("jax.experimental.xla_metadata", "set_xla_metadata")
    return results if mark is None else mark(results, **ONE_ROUTINE)


def keep_compiled_programs(folder: str) -> None:
    _prefer(jax_compilation_cache_dir=folder, jax_persistent_cache_min_compile_time_secs=0)


def _prefer(**settings: object) -> None:
    """Change those of JAX's settings that it still has. No result depends on them."""
    import jax

    for name, value in settings.items():
        with suppress(AttributeError, TypeError, ValueError):
            jax.config.update(name, value)  # type: ignore[no-untyped-call]


def slurm_step() -> SlurmStep | None:
    """This process's place in the step that SLURM started, if it started one."""
    slurm = _find("jax._src.clusters.slurm_cluster", "SlurmCluster")
    try:
        if not slurm.is_env_present():
            return None
        address = slurm.get_coordinator_address(None, None)
        return SlurmStep(address, slurm.get_process_count(), slurm.get_process_id())
    except (AttributeError, TypeError) as error:
        raise LackingError from error


def join_processes(
    coordinator: str,
    listen_on: str,
    processes: int,
    process_id: int,
    local_devices: Sequence[int] | None,
    timeout: int,
) -> "KeyValueStore":
    """Meet the other processes, and give the coordinator's key-value store."""
    import jax

    state = _find("jax._src.distributed", "global_state")
    if not hasattr(state, "client"):
        raise LackingError
    _prefer(jax_cpu_collectives_implementation=None, jax_enable_preemption_service=False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            local_devices,
            cluster_detection_method="deactivate",
            coordinator_bind_address=listen_on,
            initialization_timeout=timeout,
            heartbeat_timeout_seconds=timeout,
            shutdown_timeout_seconds=timeout,
        )
    except TypeError as error:
        raise LackingError from error
    jax.local_devices()  # the processes also meet here, so do it before their work differs
    return KeyValueStore(state.client)


class KeyValueStore:
    """The coordinator's. `get` waits until some process has set the key."""

    def __init__(self, client: Any) -> None:
        try:
            self.set: Callable[[str, bytes], None] = client.key_value_set_bytes
            self.get: Callable[[str, int], bytes] = client.blocking_key_value_get_bytes
        except AttributeError as error:
            raise LackingError from error
        # It takes a key or a folder of them, and only saves memory.
        self.forget: Callable[[str], None] = getattr(client, "key_value_delete", lambda key: None)
