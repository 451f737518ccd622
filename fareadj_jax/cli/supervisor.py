"""Running a command in a forked child, so that a process is left to explain an abort.

polars, XLA and the chart renderer abort when they are refused memory, and Linux kills a process that takes
too much. Python can catch neither. The fork comes before any of them is imported, so it costs almost nothing.
"""

import atexit
import mmap
import os
import re
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from fareadj_jax.cli.memory import SIGNS, memory_remedy
from fareadj_jax.cli.screen import warn
from fareadj_jax.cli.streams import forgiving_stderr

FAILED, INTERRUPTED = 1, 130
STOPS = (signal.SIGINT, signal.SIGTERM)
PR_SET_PDEATHSIG = 1
MOST_NATIVE_BYTES = 1 << 20
SAME_STOP = 1.0  # seconds. A terminal or scheduler signals both processes, and so the child hears it twice.
# After these a library may wait for ever, for a thread that is gone or for memory to print a backtrace.
FATAL = re.compile(
    rb"memory allocation of \d+ bytes failed|pthread_create failed|failed to spawn[\w -]* thread"
    rb"|Memory allocation still failed"
)
GRACE = 3.0  # seconds for the child to end by itself after that

_user_stderr: int | None = None


def can_supervise() -> bool:
    """Forking is safe only on Linux, and before any thread or numerical library has started."""
    is_fresh = threading.active_count() == 1 and not {"jax", "numpy", "polars"} & sys.modules.keys()
    has_own_streams = sys.stdout is sys.__stdout__ and sys.stderr is sys.__stderr__
    return sys.platform == "linux" and is_fresh and has_own_streams


def is_supervised() -> bool:
    return _user_stderr is not None


def release_stderr() -> None:
    """Give the user's standard error back to native code, and so to the processes started from here."""
    if _user_stderr is not None:
        os.dup2(_user_stderr, 2)


if sys.platform == "linux":

    def supervised(command: Callable[[], int]) -> int:
        """The command's exit status. What native code prints is held back until its end is known."""
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        (hear, tell), returned, parent = os.pipe(), mmap.mmap(-1, 1), os.getpid()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it is ignored, the child's status is lost
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)  # until each process has its handlers
        try:
            child = os.fork()
        except OSError:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            return command()
        if child == 0:
            os.close(hear)
            _prepare_child(parent, tell)
            _run_child(command, returned)
        os.close(tell)
        stops: list[int] = []

        def pass_on(number: int, _: object) -> None:
            stops.append(number)
            with suppress(ProcessLookupError):
                os.kill(child, number)

        previous = {number: signal.signal(number, pass_on) for number in STOPS}
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        native = _listen(hear, child)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        for number, handler in previous.items():
            signal.signal(number, handler)
        with forgiving_stderr():
            return _explain(status, native, has_returned=bool(returned[0]), was_stopped=bool(stops))

    def _prepare_child(parent: int, native_pipe: int) -> None:
        global _user_stderr
        with suppress(ImportError, OSError, MemoryError):
            import ctypes

            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(FAILED)
        _user_stderr = os.dup(2)
        if sys.stderr:
            sys.stderr = os.fdopen(_user_stderr, "w", 1, sys.stderr.encoding, "backslashreplace")
        os.dup2(native_pipe, 2)
        os.close(native_pipe)
        last_stop = -SAME_STOP

        def interrupt(*_: object) -> None:
            nonlocal last_stop
            if time.monotonic() - last_stop > SAME_STOP:
                last_stop = time.monotonic()
                raise KeyboardInterrupt

        signal.signal(signal.SIGTERM, interrupt)
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as it is for a background job
            signal.signal(signal.SIGINT, interrupt)

    def _run_child(command: Callable[[], int], returned: mmap.mmap) -> NoReturn:
        """It never returns, or the caller's code would go on in both processes."""
        status = FAILED
        try:
            atexit._clear()
            try:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPS)
                status = command()
            except KeyboardInterrupt:
                status = INTERRUPTED
            except SystemExit as leaving:
                status = leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)
            except BaseException as error:
                sys.excepthook(type(error), error, error.__traceback__)
            returned[0] = True
            atexit._run_exitfuncs()
        finally:
            os._exit(status)

    def _listen(pipe: int, child: int) -> str:
        heard, patience = b"", None
        with os.fdopen(pipe, "rb", buffering=0) as native:
            while select.select([native], [], [], patience)[0]:
                if not (more := native.read(1 << 16)):
                    break
                heard = heard[-MOST_NATIVE_BYTES:] + more
                patience = GRACE if FATAL.search(heard, max(len(heard) - len(more) - 80, 0)) else patience
            else:
                os.kill(child, signal.SIGKILL)
        return heard.decode(errors="replace")

else:

    def supervised(command: Callable[[], int]) -> int:
        return command()


def _explain(status: int, native: str, *, has_returned: bool, was_stopped: bool) -> int:
    lacked_memory = SIGNS.search(native)
    if has_returned and status >= 0:
        if status == INTERRUPTED and lacked_memory and not was_stopped:  # OpenBLAS signals its own process
            warn(f"error: out of memory. {memory_remedy()}")
            return FAILED
        if status != FAILED or not lacked_memory:
            sys.stderr.write(native)
        return status
    if lacked_memory:
        warn(f"error: out of memory. {memory_remedy()}")
        return FAILED
    how = signal.strsignal(-status) if status < 0 else f"Status {status}"
    warn(f"error: the run was ended early ({how}). The usual cause is a lack of memory. {memory_remedy()}")
    for line in [line for line in native.splitlines() if line.strip()][:3]:
        warn(f"note: a library said: {line[:400]}")
    return FAILED
