import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fareadj_jax.io.output import writer
from tests.conftest import ROOT

PAPER = ROOT / "configs" / "two_legs"
COLUMNS = {
    "adjusted_fares": "path class days_prior fare adjusted_fare adjusted_demand efficient fare_modifier",
    "availability": "path class seats days_prior fare adjusted_fare bid_price reason adjusted_demand",
    "path_legs": "path leg",
    "leg_results": "leg seats_left bid_price displacement_cost authorized capacity demand_to_come "
    "expected_load",
    "booking_limits": "leg bucket value demand protection booking_limit days_prior",
    "allocation": "path class days_prior seats",
    "bid_prices": "leg days_prior seats_left bid_price",
    "frontier": "path days_prior open demand revenue marginal_revenue",
}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("method", "absent"),
    [
        ("dp", "booking_limits allocation"),
        ("emsrb", "bid_prices allocation"),
        ("davn", "bid_prices allocation"),
        ("lp", "bid_prices booking_limits"),
    ],
)
def test_the_example_runs_with_each_method(command, tmp_path, method, absent):
    assert command("example", tmp_path / "in", "--legs", 14).returncode == 0
    run = command("optimize", tmp_path / "in", "--out", tmp_path / "out", "--method", method)
    assert run.returncode == 0
    assert "14 legs" in run.stdout
    assert str(tmp_path / "out") in run.stdout
    assert "taken as" in run.stderr
    written = {path.stem: " ".join(pl.read_csv(path).columns) for path in (tmp_path / "out").glob("*.csv")}
    assert written == {name: columns for name, columns in COLUMNS.items() if name not in absent}
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert {"format_version", "version", "settings", "device", "seconds", "upper_bound"} <= set(summary)


def test_the_example_is_seeded_and_overwrites_nothing(command, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2), ("a", 1)):
        assert command("example", tmp_path / name, "--legs", 3, "--seed", seed).returncode == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")
    assert command("example", tmp_path / "a", "--legs", 3, "--seed", 2).returncode == 2
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_the_published_table_gives_the_published_limits(command, public_data, tmp_path):
    command("optimize", public_data / "paper" / "two_legs.csv", "--method", "emsrb", "--out", tmp_path)
    seats = pl.read_csv(tmp_path / "availability.csv")["seats"].to_list()
    assert seats == [100, 80, 65, 46, 20, 0, 100, 65, 48, 16, 0, 0]


def test_a_new_run_replaces_the_last_and_leaves_other_files(command, tmp_path):
    (tmp_path / "mine.csv").write_text("a")
    command("optimize", PAPER, "--out", tmp_path)
    before = pl.read_csv(tmp_path / "leg_results.csv")["displacement_cost"].to_frame()
    command("optimize", PAPER, "--out", tmp_path, "--method", "lp", "--format", "parquet")
    tables = {f"{name}.parquet" for name in ("adjusted_fares", "availability", "leg_results", "allocation")}
    assert set(contents(tmp_path)) == {"mine.csv", "summary.json", "path_legs.parquet", *tables}
    assert_frame_equal(
        pl.read_parquet(tmp_path / "leg_results.parquet", columns=["displacement_cost"]), before
    )


def test_without_out_nothing_is_written(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "428.34" in command("optimize", PAPER).stdout
    assert not contents(tmp_path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize(
    ("owner", "step", "call"), [(writer, "write_table", 2), (Path, "replace", 3), (Path, "replace", 7)]
)
def test_a_failed_run_leaves_earlier_results_whole(
    command, tmp_path, monkeypatch, failure, owner, step, call
):
    command("optimize", PAPER, "--out", tmp_path)
    before, original, calls = contents(tmp_path), getattr(owner, step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise failure
        return original(*arguments)

    monkeypatch.setattr(owner, step, fail_once)
    assert command("optimize", PAPER, "--out", tmp_path, "--method", "emsrb").returncode in (2, 130)
    assert contents(tmp_path) == before


def test_results_never_overwrite_an_input(command, tmp_path):
    source = tmp_path / "availability.csv"
    source.write_text("leg,capacity,class,fare,demand\nA,5,Y,100,3\n")
    before = contents(tmp_path)
    run = command("optimize", source, "--out", tmp_path)
    assert (run.returncode, contents(tmp_path)) == (2, before)
    assert "overwrite" in run.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        ["optimize"],
        ["optimise", PAPER],
        ["optimize", PAPER, "--method", "best"],
        ["optimize", PAPER, "--steps", "0"],
        ["optimize", PAPER, "--steps", "many"],
        ["optimize", PAPER, "--device", "tpu"],
        ["optimize", PAPER, "--out", PAPER / "legs.csv"],
        ["optimize", ROOT / "docs"],
        ["example", "unused", "--legs", "0"],
    ],
)
def test_bad_usage_exits_with_2(command, arguments):
    run = command(*arguments)
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.startswith("error: ")


def test_bad_input_gives_no_traceback_and_no_control_characters(process, tmp_path):
    (tmp_path / "a.csv").write_text("leg,capacity,class,fare,demand\nA,5,Y,\x1b[2J,3\nA,5,Q,1,-3\n")
    child = process("optimize", tmp_path / "a.csv")
    errors = child.communicate()[1].splitlines()
    assert child.returncode == 2
    assert len(errors) == 2
    assert "a.csv, row 2, column fare: '\\x1b[2J' is not" in errors[0]


def test_help_and_import_leave_jax_alone():
    script = """
import os, sys
from fareadj_jax.cli.main import main
assert main(["--help"]) == main(["optimize", "--help"]) == 0
assert not {"jax", "numpy", "polars"} & set(sys.modules)
import jax, fareadj_jax
before = dict(os.environ), dict(jax.config.values)
for name in fareadj_jax.__all__:
    getattr(fareadj_jax, name)
assert all(jax.config.values[name] == value for name, value in before[1].items())
assert {name for name in os.environ if "JAX" in name or "XLA" in name} <= set(before[0])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
