"""Running a command as one of several processes.

JAX aborts a process whose peer is lost, so the work runs in a child and this process explains its end.
"""

import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

from fareadj_jax.base.errors import InputError
from fareadj_jax.cli.memory import SIGNS, is_out_of_memory
from fareadj_jax.cli.screen import warn
from fareadj_jax.cli.streams import forgiving_stderr, forgiving_stdout
from fareadj_jax.cli.supervisor import release_stderr
from fareadj_jax.runtime.hosts import Cluster, Team, find_cluster, team


def run_on_hosts(
    job: Callable[[], None],
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    timeout: int,
) -> None:
    if cluster := find_cluster(coordinator, processes, process_id, timeout):
        _run_in_cluster(cluster, job)
    else:
        job()


def _run_in_cluster(cluster: Cluster, job: Callable[[], None]) -> None:
    release_stderr()
    context = multiprocessing.get_context("spawn")
    hear, tell = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="fareadj-") as folder:
        log = Path(folder, "native.log")
        log.touch()
        child = context.Process(target=_work, args=(cluster, job, tell, log))
        child.start()
        tell.close()
        try:
            outcome = hear.recv()
            child.join()
        except EOFError:
            native = log.read_text(errors="replace")
            if SIGNS.search(native):
                raise MemoryError from None
            lines = [line for line in native.splitlines() if line.startswith(("F", "E"))]
            warn(
                f"error: process {cluster.process_id} of {cluster.processes} stopped, because it or another "
                f"died or could not reach {cluster.coordinator} within {cluster.timeout} s. Results without "
                "a summary.json are incomplete. Check each process's output and the address, then run again."
            )
            if lines:
                warn(f"note: JAX said: {lines[-1].partition('] ')[2][:400]}")
            raise SystemExit(1) from None
        finally:
            child.kill()
            child.join()
    if outcome is not None:
        raise outcome


def _work(cluster: Cluster, job: Callable[[], None], tell: "Connection[object, object]", log: Path) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Our own messages still reach the user, while JAX's native ones go to the log.
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1)
    os.dup2(os.open(log, os.O_WRONLY), 2)
    try:
        team.set(Team.join(cluster))
    except InputError as error:
        tell.send(error)
        return
    except RuntimeError as error:
        os.write(2, f"E] {error}\n".encode())
        os._exit(1)
    try:
        with forgiving_stderr(), forgiving_stdout():
            job()
        tell.send(None)
    except BaseException as error:
        if is_out_of_memory(error):
            tell.send(MemoryError())
        elif isinstance(error, InputError | OSError | KeyboardInterrupt):
            tell.send(error)
        else:
            raise


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
