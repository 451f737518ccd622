"""Each contender runs in a fresh process, so that its first call and its peak memory are its own."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

KIB_PER_GB = 1e9 / 1024


class Timing(NamedTuple):
    first: float  # seconds, with compiling
    warm: float  # the best of the later calls
    peak: float  # GB
    answer: Any = None


def in_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def time_calls(prepare: Callable[..., Callable[[], Any]], *arguments: Any, repeats: int = 5) -> Timing:
    """Time the function that `prepare(*arguments)` returns."""
    timing: Timing = in_process(_time_calls, prepare, arguments, repeats)
    return timing


def _time_calls(
    prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...], repeats: int
) -> Timing:
    call, seconds = prepare(*arguments), []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        answer = call()
        seconds.append(time.perf_counter() - began)
    return Timing(
        seconds[0], min(seconds[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / KIB_PER_GB, answer
    )


def time_command(*arguments: object, cache: Path, repeats: int = 2, tree: Path | None = None) -> Timing:
    """Time `fareadj` from start to exit, or that of another checkout. The first run fills the cache."""
    line = [sys.executable, "-m", "fareadj_jax", *map(str, arguments)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    seconds, peak = [], 0.0
    for _ in range(1 + repeats):
        began = time.perf_counter()
        child = subprocess.Popen(
            line, cwd=tree, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, line)
        seconds.append(time.perf_counter() - began)
        peak = max(peak, usage.ru_maxrss / KIB_PER_GB)
    return Timing(seconds[0], min(seconds[1:] or seconds), peak)


def show(name: str, timing: Timing) -> Timing:
    compiling = max(timing.first - timing.warm, 0)
    print(
        f"  {name:<46} compile {compiling:6.2f} s   warm {timing.warm:8.3f} s   peak {timing.peak:5.2f} GB",
        flush=True,
    )
    return timing


def agree(what: str, difference: float, allowed: float) -> None:
    """A time means nothing beside a different answer."""
    print(f"  {what}: {difference:.2g}")
    if not difference <= allowed:
        raise SystemExit(f"The answers disagree: at most {allowed:g} is allowed.")


def verdict(what: str, measured: float, *, least: float = 0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(
        f"  => {what}: {measured:.2f} (target {target}: {'met' if least <= measured <= most else 'MISSED'})",
        flush=True,
    )
