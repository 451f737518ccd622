"""The host's threads, and who hears about their progress."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from fareadj_jax.runtime.devices import device_in_use, double_precision, running_on

Item = TypeVar("Item")
Done = TypeVar("Done")


# Called with a stage's name and the share of it that is done.
progress: ContextVar[Callable[[str, float], None]] = ContextVar("progress", default=lambda stage, share: None)


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the progress of the stages inside a longer one."""
    token = progress.set(lambda stage, share: None)
    try:
        yield
    finally:
        progress.reset(token)


def core_count() -> int:
    """The cores that this process may use, which a scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    stage: str, work: Callable[[Item], Done], items: Iterable[Item], workers: int = 0
) -> Iterator[Done]:
    """Map in order on all cores, in float64 on the caller's device. Only a few results wait at once."""
    device = device_in_use()

    def run(item: Item) -> Done:
        with double_precision(), running_on(device):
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
