"""Compile every command's kernels for an H100, on a machine with no GPU: `make h100`.

Each command runs on the CPU, with its work cut as for an accelerator, and every program that it calls is then
given to XLA's CUDA compiler. That shows what a GPU would have to hold and launch. It measures no time.
"""

import os
import re
from collections.abc import Callable, Iterator
from functools import partial, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"  # it would say again and again that there is no GPU
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"

import jax
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun

from experiments.hlo import loops_of

ROOT = Path(__file__).parents[1]
H100 = """platform_name: "CUDA" dnn_version_info { major: 9 } gpu_device_info {
    threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
    shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
    core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
    registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 9 }
}"""
DEVICE_BYTES = int(re.findall(r"device_memory_size: (\d+)", H100)[0])


class Program(NamedTuple):
    jaxpr: Any
    in_float64: bool

    @property
    def size(self) -> int:
        return sum(each.size for each in self.jaxpr.in_avals)


called: dict[str, Program] = {}  # the largest call of each function


def recording(jit: Any, function: Any = None, **options: Any) -> Any:
    """`jax.jit`, but it also keeps the programs that the package calls from outside any other."""
    if function is None:
        return partial(recording, jit, **options)
    compiled, source = jit(function, **options), function
    while hasattr(source, "func") or hasattr(source, "__wrapped__"):
        source = getattr(source, "func", None) or source.__wrapped__
    if not source.__module__.startswith("fareadj_jax"):
        return compiled
    name = f"{source.__module__.rpartition('.')[2]}.{source.__name__}"

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, keywords))):
            program = Program(compiled.trace(*arguments, **keywords).jaxpr, jax.config.jax_enable_x64)
            if name not in called or program.size > called[name].size:
                called[name] = program
        return compiled(*arguments, **keywords)

    return call


def commands() -> Iterator[tuple[str, Callable[[], Any]]]:
    import fareadj_jax as fa
    from experiments.known_history import known_markets
    from experiments.speed import legs
    from fareadj_jax.examples.airline import airline_tables
    from fareadj_jax.examples.hub import example_tables

    standard = fa.read_network(*legs.tables(*legs.products(legs.LEGS)))
    hub, small = (fa.read_network(*example_tables(count).values()) for count in (126, 12))
    dated = fa.read_network(*airline_tables(3, 4).values(), today="2027-03-01")
    overbooked, history = fa.read_network(ROOT / "configs" / "overbooking"), known_markets(8, seed=1).history
    network_d = [ROOT / "configs" / "network_d" / f"{name}.toml" for name in ("network", "competition")]
    yield "optimize, 8,192 legs", partial(fa.optimize, standard)
    for method in ("dp", "davn", "probp"):
        yield f"optimize --method {method}", partial(fa.optimize, hub, method=method)
    yield "optimize --method lagrangian", partial(fa.optimize, small, method="lagrangian")
    yield "optimize --lp smooth", partial(fa.optimize, small, method="emsrb", lp="smooth")
    yield "optimize, on a schedule", partial(fa.optimize, dated)
    mixed = fa.read_network(ROOT / "tests" / "format_1" / "scenario")
    yield "optimize, with every kind of demand", partial(fa.optimize, mixed)
    yield "optimize, with overbooking", partial(fa.optimize, overbooked)
    yield "evaluate", partial(fa.evaluate, small, method=["dp", "davn"], runs=64)
    yield "sensitivity", partial(fa.sensitivity, small, runs=16)
    yield "sensitivity, with every kind of demand", partial(fa.sensitivity, mixed, runs=16)
    yield (
        "sensitivity, on legs alone",
        partial(fa.sensitivity, fa.read_network(ROOT / "configs" / "two_legs")),
    )
    sales = ROOT / "tests" / "release_0_2" / "history"
    yield "calibrate", partial(fa.calibrate, history)
    yield "forecast", partial(fa.forecast, history)
    yield "forecast, by date", partial(fa.forecast, sales, frat5=2, today="2027-03-01")
    for method in ("hybrid", "conditional"):
        yield f"forecast --method {method}", partial(fa.forecast, history, method=method, frat5=2)
    yield "forecast --method smoothing", partial(fa.forecast, history, method="smoothing")
    short = {"trials": 4, "departures": 12, "burn": 10}
    yield "simulate, network D", partial(fa.simulate, *network_d, scenarios=["dp-mr"], **short)


def compiled_for(device: Any, program: Program) -> Any:
    place = jax.sharding.SingleDeviceSharding(device)
    with jax.enable_x64(program.in_float64):
        shapes = (
            jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place, weak_type=each.weak_type)
            for each in program.jaxpr.in_avals
        )
        return jax.jit(jaxpr_as_fun(program.jaxpr)).lower(*shapes).compile()


def report(name: str, compiled: Any) -> list[str]:
    """Print the program's row, and give its faults."""
    memory, loops = compiled.memory_analysis(), loops_of(compiled.as_text())
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    launches, unknown = (
        max((loop.launches for loop in loops), default=0),
        sum(not it.is_known for it in loops),
    )
    print(f"  {name:<36} {held / 1e6:9,.1f} {launches or '':>9} {len(loops):6} {unknown:8}", flush=True)
    faults = [f"{name} does not fit in the device's memory"] * (held > DEVICE_BYTES)
    return faults + [f"{name} has a loop of unknown length"] * (name == "kernel.solve_batch" and unknown > 0)


def main() -> None:
    import_module("jax_plugins.xla_cuda12")
    device = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]
    jax.jit = partial(recording, jax.jit)
    jax.shard_map = lambda function, **_: function  # there is one device, and it is not the one that ran
    import_module("fareadj_jax.runtime.devices").BY_CORE.clear()
    print("Launches are the kernels and copies in one pass of a program's longest loop body.")
    print(f"  {'Program':<36} {'Memory MB':>9} {'Launches':>9} {'Loops':>6} {'Unknown':>8}")
    faults, done = [], set()
    for title, run in commands():
        called.clear()
        run()
        print(title, flush=True)
        for name, program in list(called.items()):
            if (key := (name, len(program.jaxpr.in_avals))) not in done:
                done.add(key)
                faults += report(name, compiled_for(device, program))
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
