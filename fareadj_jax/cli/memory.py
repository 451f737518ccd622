"""Recognising a lack of memory, which each library reports in its own way."""

import errno
import re
import sys
from pathlib import Path

from fareadj_jax.base.errors import InputError

if sys.platform == "linux":  # now, as it could not be loaded once memory is short
    import resource

SIGNS = re.compile(
    r"RESOURCE_EXHAUSTED|bad_alloc|MemoryError|out of memory|\bOOM\b|memory allocation.* failed"
    r"|(cannot|can't|could not|couldn't|failed to|unable to) (allocate|reserve)"
    r"|(cannot|can't|could not|failed to|unable to) (start|spawn|create)[\w -]* thread"
    r"|pthread_create.* failed|thread constructor failed|ThreadPoolBuildError|kind: WouldBlock"
    r"|failed to map segment|cannot map zero-fill pages|paging file is too small",
    re.IGNORECASE,
)
HEADROOM = 128 << 20  # bytes: a thread's stack and its heap are taken in one piece


def is_out_of_memory(error: BaseException) -> bool:
    """Its causes count too, as a reader may have taken the lack for a damaged file."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, MemoryError) or getattr(cause, "errno", None) == errno.ENOMEM:
            return True
        if SIGNS.search(_library_words(cause)):
            return True
        cause = cause.__cause__
    return not isinstance(error, InputError | OSError | SystemExit) and _has_met_address_limit()


def _library_words(error: BaseException) -> str:
    """An error's text without the user's own names, which may say anything."""
    if isinstance(error, InputError):
        return "\n".join(
            each.fault for each in error.problems if each.fault.startswith("it cannot be read (")
        )
    return "" if getattr(error, "filename", None) else str(error)


def _address_limit() -> int | None:
    """What `ulimit -v` allows this process, in bytes."""
    if sys.platform == "linux":
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return None if limit == resource.RLIM_INFINITY else limit
    return None


def _has_met_address_limit() -> bool:
    """A library that is refused memory may fail with any error at all."""
    try:
        limit = _address_limit()
        peak = limit and re.search(r"VmPeak:\s*(\d+) kB", Path("/proc/self/status").read_text())
    except MemoryError:
        return True
    except OSError:
        return False
    return bool(limit and peak and int(peak[1]) * 1024 + HEADROOM > limit)


def memory_remedy() -> str:
    limit = _address_limit()
    more = f"Raise ulimit -v, which allows {limit >> 20:,} MB" if limit else "Use a larger machine"
    return f"{more}, or split the network into parts that share no leg."
