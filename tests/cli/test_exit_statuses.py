"""A script can tell from the exit status why a command failed."""

import re
import signal
import socket
from functools import partial

import polars as pl
import pytest

import fareadj_jax as fa
from tests.conftest import FORMAT_1

SCENARIO = FORMAT_1 / "scenario"
INPUTS = {
    **dict.fromkeys(("optimize", "evaluate", "sensitivity"), SCENARIO),
    **dict.fromkeys(("calibrate", "forecast"), FORMAT_1 / "history.csv"),
    "simulate": FORMAT_1 / "simulation.toml",
}


def test_an_input_error_lists_its_problems(command, tmp_path):
    source = tmp_path / "bad.csv"
    source.write_text("leg,capacity,class,fare,demand\nA,3,Y,dear,2\nA,3,Q,100,many\n")
    with pytest.raises(ValueError, match="dear") as caught:
        fa.read_network(source)
    assert isinstance(caught.value, fa.InputError)
    problems = caught.value.problems
    assert [(it.file, it.row, it.column) for it in problems] == [
        (str(source), 2, "fare"),
        (str(source), 3, "demand"),
    ]
    assert "dear" in problems[0].fault and all(it.remedy in str(it) for it in problems)
    assert str(caught.value).splitlines() == [str(it) for it in problems]
    assert fa.InputError(*problems).problems == problems
    run = command("optimize", source)
    assert (run.returncode, run.stdout) == (2, "") and all(str(it) in run.stderr for it in problems)


@pytest.mark.parametrize("name", INPUTS)
def test_exit_status_is_2_for_bad_usage_and_bad_input(command, tmp_path, name):
    assert command(name, INPUTS[name], "--no-such-option").returncode == 2
    assert command(name, tmp_path / "absent").returncode == 2


def _raise(error):
    raise error


@pytest.mark.parametrize(
    ("event", "status"),
    [
        (partial(_raise, MemoryError), 1),
        (partial(_raise, PermissionError), 2),
        (partial(_raise, KeyboardInterrupt), 130),
        (partial(signal.raise_signal, signal.SIGTERM), 130),
    ],
    ids=["out of memory", "file refused", "Ctrl-C", "stop signal"],
)
def test_exit_status_when_a_run_is_cut_short(command, monkeypatch, event, status):
    # Whatever module does the work, it needs a table. A stop signal that is missed must not end the tests.
    monkeypatch.setattr(pl.DataFrame, "__init__", lambda *_, **__: event())
    previous = signal.signal(signal.SIGTERM, lambda *_: pytest.fail("the stop signal was not handled"))
    try:
        assert command("optimize", SCENARIO).returncode == status
    finally:
        signal.signal(signal.SIGTERM, previous)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def test_exit_status_is_1_when_another_host_never_comes(command, capsys):
    address = free_address()
    hosts = ("--coordinator", address, "--processes", 3, "--process-id", 0, "--host-timeout", 2)
    with pytest.raises(SystemExit) as ending:
        command("optimize", SCENARIO, *hosts)
    assert ending.value.code == 1 and address in capsys.readouterr().err


@pytest.mark.parametrize("name", ["optimize", "simulate"])
@pytest.mark.parametrize(("number", "timeout", "named"), [(7, 2, {"7", "3"}), (0, 1, {"1"})])
def test_exit_status_is_2_for_host_options_that_cannot_hold(command, name, number, timeout, named):
    hosts = ("--processes", 3, "--process-id", number, "--host-timeout", timeout)
    run = command(name, INPUTS[name], "--coordinator", free_address(), *hosts)
    assert run.returncode == 2 and named <= set(re.findall(r"\d+", run.stderr))
