"""A lack of memory, a signal or a stream that takes nothing ends in a message, and never in a traceback."""

import errno
import os
import signal
import subprocess
import sys
import textwrap

import jax
import polars as pl
import pytest

from fareadj_jax.io.parsing.sheet import unreadable
from fareadj_jax.workflows import optimize as optimization
from tests.conftest import ROOT

PAPER = ROOT / "configs" / "two_legs"
WAIT = 120
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has the supervising process")


def caused(error, cause):
    error.__cause__ = cause
    return error


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while trying for 80000000000 bytes."),
        RuntimeError("std::bad_alloc"),
        RuntimeError("can't start new thread"),
        OSError(errno.ENOMEM, "Cannot allocate memory", "a.csv"),
        pl.exceptions.PanicException("could not spawn threads"),
        caused(ImportError("scipy is broken"), ImportError("a.so: failed to map segment from shared object")),
        unreadable("a.csv", OSError("Cannot allocate memory (os error 12)")),
    ],
    ids=lambda error: type(error).__name__,
)
def test_each_librarys_lack_of_memory_is_named(command, monkeypatch, error):
    monkeypatch.setattr(optimization, "optimize", failing(error))
    run = command("optimize", PAPER)
    assert (run.returncode, run.stderr.count("\n")) == (1, 1)
    assert run.stderr.startswith("error: out of memory.")


def test_other_errors_are_not_taken_for_a_lack_of_memory(command, monkeypatch, tmp_path):
    assert command("optimize", tmp_path / "out of memory.csv").returncode == 2
    monkeypatch.setattr(optimization, "optimize", failing(RuntimeError("a fault in the program")))
    with pytest.raises(RuntimeError, match="a fault"):
        command("optimize", PAPER)


def in_shell(line, *arguments, **options):
    """`line` has "$@" where the command goes."""
    words = ["sh", "-c", line, "sh", sys.executable, "-m", "fareadj_jax", *map(str, arguments)]
    return subprocess.run(words, **{"capture_output": True} | options, text=True, timeout=WAIT)


@on_linux
@pytest.mark.parametrize("megabytes", [300, 1000, 1400])
def test_a_real_limit_on_memory(tmp_path, megabytes):
    line = f'ulimit -c 0; ulimit -v {megabytes * 1024}; exec "$@"'
    run = in_shell(line, "optimize", PAPER, "--out", tmp_path, "--report")
    assert run.returncode == 1 and f"ulimit -v, which allows {megabytes:,} MB" in run.stderr
    assert not any(word in run.stderr for word in ("Traceback", "backtrace", "panicked"))


def start_with(body):
    """The real entry point, with a command that does this."""
    script = f"""
import os, resource, signal, sys, time
from fareadj_jax.cli.main import app, main
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
@app.command
def act():
{textwrap.indent(textwrap.dedent(body), "    ")}
sys.exit(main())
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, "act"], start_new_session=True, **pipes)


@on_linux
@pytest.mark.parametrize(
    ("body", "status", "said"),
    [
        ("os.write(2, b'what(): std::bad_alloc'); os.abort()", 1, "error: out of memory."),
        ("os.write(2, b'memory allocation of 8 bytes failed'); time.sleep(60)", 1, "error: out of memory."),
        ("os.kill(os.getpid(), signal.SIGKILL)", 1, "error: the run was ended early (Killed)."),
        ("os.write(2, b'no good'); os._exit(127)", 1, "note: a library said: no good"),
        ("os.write(2, b'a native warning')", 0, "a native warning"),
    ],
)
def test_the_end_of_native_code_is_explained(body, status, said):
    with start_with(body) as child:
        errors = child.communicate(timeout=WAIT)[1]
    assert (child.returncode, said in errors) == (status, True)


@on_linux
@pytest.mark.parametrize("whole_group", [False, True])
@pytest.mark.parametrize("stop", ["SIGTERM", "SIGKILL"])
def test_a_signal_ends_the_work_too_and_lets_it_clean_up(stop, whole_group):
    body = """
    try:
        print("ready", flush=True)
        time.sleep(600)
    finally:
        time.sleep(0.1)
        print("clean")
    """
    with start_with(body) as child:
        assert child.stdout.readline() == "ready\n"
        (os.killpg if whole_group else os.kill)(child.pid, getattr(signal, stop))
        output = child.communicate(timeout=WAIT)  # which lasts while any process holds the pipes
    expected = (130, "clean\n", "Interrupted.\n") if stop == "SIGTERM" else (-9, "", "")
    assert (child.returncode, *output) == expected


@on_linux
@pytest.mark.parametrize("redirection", [">&-", ">/dev/full"])
def test_lost_output_is_an_error_after_the_files_are_written(tmp_path, redirection):
    for arguments in (["--help"], ["example", tmp_path, "--legs", 2]):
        run = in_shell(f'exec "$@" {redirection}', *arguments)
        assert (run.returncode, run.stderr.count("\n")) == (2, 1)
        assert run.stderr.startswith("error: standard output cannot be written")
    assert (tmp_path / "products.csv").exists()


@on_linux
def test_a_reader_that_has_left_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    run = in_shell('exec "$@"', "--help", capture_output=False, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr.count("\n")) == (0, 1)
    assert run.stderr.startswith("note: Standard output was closed")


@on_linux
@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full", "<&- >&- 2>&-"])
def test_lost_messages_leave_the_status_as_it_is(redirection):
    run = in_shell(f'exec "$@" {redirection}', "optimise")
    assert (run.returncode, run.stdout) == (2, "")


def test_a_command_finishes_with_no_standard_error(command, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", None)
    run = command("optimize", PAPER, "--method", "lp", "--out", tmp_path)
    assert (run.returncode, "Wrote to" in run.stdout, "note:" in run.stdout) == (0, True, False)
