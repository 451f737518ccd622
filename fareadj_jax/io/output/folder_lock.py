"""One run at a time changes an output folder. The system lifts the lock when a run ends, however it ends."""

import errno
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

LOCK = ".fareadj-writing.lock"
PAUSE, TRIES_UNANNOUNCED = 0.05, 40
BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)

log = logging.getLogger(__name__)


@contextmanager
def folder_lock(folder: Path) -> Iterator[bool]:
    """Wait for the folder. This gives False on a file system that has no locks."""
    path = folder / LOCK
    descriptor, held = _acquire(path)

    def remove() -> None:
        with suppress(OSError):
            path.unlink()

    # Windows cannot remove an open file. Elsewhere it must go while it is still held.
    close = partial(os.close, descriptor)
    first, last = (close, remove) if sys.platform == "win32" else (remove, close)
    with ExitStack() as ending:
        ending.callback(last)
        ending.callback(first)
        yield held


def _acquire(path: Path) -> tuple[int, bool]:
    tries = count()
    while True:
        descriptor = _open(path)
        try:
            _lock(descriptor)
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor, True
        except FileNotFoundError:  # its last holder has just removed it
            pass
        except OSError as error:
            if error.errno not in BUSY:
                return descriptor, False
        os.close(descriptor)
        if next(tries) == TRIES_UNANNOUNCED:
            log.warning("Waiting for another run, which is writing to %s.", path.parent)
        time.sleep(PAUSE)


def _open(path: Path) -> int:
    flags = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    try:
        return os.open(path, flags | os.O_RDWR, 0o666)
    except PermissionError:  # another user's run made it
        return os.open(path, flags | os.O_RDONLY, 0o666)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
