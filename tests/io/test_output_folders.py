"""A command replaces only its own results, whatever else is in the folder and however its last run ended."""

import json
import os
import shutil
import threading
from itertools import count
from pathlib import Path

import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.output import folder_lock, staging, writer
from fareadj_jax.workflows import calibrate as calibration
from fareadj_jax.workflows import evaluate as evaluation
from fareadj_jax.workflows import forecast as forecasting
from fareadj_jax.workflows import optimize as optimization
from fareadj_jax.workflows import sensitivity as sensitivities
from fareadj_jax.workflows import simulate as simulation
from tests.conftest import ROOT

PAPER, FORMAT_1 = ROOT / "configs" / "two_legs", ROOT / "tests" / "format_1"
HISTORY, SETTINGS = FORMAT_1 / "history.csv", FORMAT_1 / "simulation.toml"
MINE = b"my own work\n"
ALL_TABLES = {
    "simulate": simulation.Simulation._TABLES,
    "forecast": forecasting.Forecast._TABLES,
    "calibrate": calibration.Calibration._TABLES,
    "optimize": optimization.Controls._TABLES,
    "evaluate": evaluation.Evaluation._TABLES,
}


def write(folder, command, *tables, value=1, format="csv", page=None):
    """As that command writes its results, without the wait for them."""
    frames = {name: pl.DataFrame({"value": [value]}) for name in tables}
    return writer.write_results(
        folder, frames, writer.summary_of(command), format, [], page, ALL_TABLES[command]
    )


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def edit_summary(folder, change):
    summary = json.loads((folder / "summary.json").read_text())
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary))


def without_checksums(folder):
    edit_summary(folder, lambda summary: summary.pop("checksums"))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (("simulate", SETTINGS, "--scenario", "open", "--history"), "history.csv"),
        (("simulate", SETTINGS), "summary.json"),
        (("optimize", PAPER), "availability.csv"),
        (("optimize", PAPER, "--method", "davn", "--format", "xlsx"), "booking_limits.xlsx"),
        (("optimize", PAPER, "--report"), "report.html"),
        (("evaluate", PAPER), "methods.csv"),
        (("sensitivity", PAPER), "wrong_beta.csv"),
        (("forecast", HISTORY), "products.csv"),
        (("calibrate", HISTORY), "sellup.csv"),
    ],
)
def test_a_file_in_the_way_is_refused_before_the_work(command, tmp_path, monkeypatch, line, name):
    for module, function in (
        (simulation, "simulate"),
        (optimization, "optimize"),
        (evaluation, "evaluate"),
        (sensitivities, "sensitivity"),
        (forecasting, "forecast"),
        (calibration, "calibrate"),
    ):
        monkeypatch.setattr(module, function, None)
    (tmp_path / name).write_bytes(MINE)
    run = command(*line, "--out", tmp_path)
    assert (run.returncode, contents(tmp_path)) == (2, {name: MINE})
    assert f"{tmp_path / name}: a result would overwrite" in run.stderr


@pytest.mark.parametrize(
    "text",
    [
        b"\xff\xfe",
        b"[]",
        b"[" * 100_000,
        b'{"command": "optimize", "files": []}',
        b'{"format_version": 2, "command": "optimize", "files": []}',
        b'{"format_version": 1, "command": "../a", "files": []}',
        b'{"format_version": 1, "command": "optimize", "files": "availability.csv"}',
    ],
    ids=range(7),
)
def test_the_library_refuses_a_summary_that_is_not_ours(tmp_path, text):
    (tmp_path / "summary.json").write_bytes(text)
    with pytest.raises(fa.InputError, match=r"summary\.json: a result would overwrite"):
        fa.optimize(fa.read_network(PAPER), method="lp").write(tmp_path)
    assert contents(tmp_path) == {"summary.json": text}


def test_results_may_go_beside_their_inputs(command, tmp_path):
    shutil.copytree(PAPER, tmp_path, dirs_exist_ok=True)
    for method in ("emsrb", "lp"):
        assert command("optimize", tmp_path, "--out", tmp_path, "--method", method).returncode == 0
    assert contents(PAPER).items() <= contents(tmp_path).items()
    assert not (tmp_path / "booking_limits.csv").exists()


@pytest.mark.parametrize("has_checksums", [True, False])
def test_an_edited_list_gets_nothing_deleted(tmp_path, has_checksums):
    out, names = tmp_path / "out", ["history.csv", "notes.csv", "products.csv", "../outside.csv"]
    write(out, "simulate", "carriers")
    for name in names:
        (out / name).write_bytes(MINE)
    edit_summary(out, lambda summary: summary["files"].extend([*names, 7, None]))
    if not has_checksums:
        without_checksums(out)
    for _ in range(2):
        write(out, "simulate", "carriers", format="parquet")
    assert [(out / name).read_bytes() for name in names] == [MINE] * 4
    assert not (out / "carriers.csv").exists()


def test_a_result_that_the_user_changed_is_neither_overwritten_nor_deleted(tmp_path, caplog):
    write(tmp_path, "simulate", "carriers", "history")
    (tmp_path / "history.csv").write_bytes(b"value\n7\n")  # of the same size
    before = contents(tmp_path)
    with pytest.raises(fa.InputError, match=r"history\.csv: .* not as the last run wrote it"):
        write(tmp_path, "simulate", "carriers", "history")
    assert contents(tmp_path) == before
    write(tmp_path, "simulate", "carriers")
    assert contents(tmp_path)["history.csv"] == before["history.csv"]
    assert "still holds history.csv" in caplog.text


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_what_an_older_summary_cannot_vouch_for_is_moved_aside(tmp_path, caplog, format):
    shutil.copytree(FORMAT_1 / "results" / "calibrate", tmp_path, dirs_exist_ok=True)
    (tmp_path / "path_fit.csv").write_bytes(MINE)
    for name, age in (("summary.json", 10**9), ("standard_errors.csv", 10**9), ("products.csv", 0)):
        os.utime(tmp_path / name, (age, age))
    (tmp_path / "replaced").write_bytes(MINE)
    before = contents(tmp_path)
    files = write(tmp_path, "calibrate", *ALL_TABLES["calibrate"], format=format)
    assert contents(tmp_path / "replaced-2") == {
        name: before[name] for name in ("path_fit.csv", "products.csv", "sellup.csv")
    }
    assert set(tmp_path.iterdir()) == {*files, tmp_path / "replaced", tmp_path / "replaced-2"}
    assert "replaced-2" in caplog.text


@pytest.mark.skipif(os.name == "nt", reason="Links need a privilege")
@pytest.mark.parametrize("name", ["availability.csv", "summary.json"])
@pytest.mark.parametrize("dangling", [False, True])
def test_a_link_is_not_a_result_but_may_lead_to_the_folder(tmp_path, name, dangling):
    out = tmp_path / "link"
    (tmp_path / "real").mkdir()
    out.symlink_to(tmp_path / "real")
    write(out, "optimize", "availability")
    (out / name).replace(tmp_path / "moved")
    (out / name).symlink_to(tmp_path / ("absent" if dangling else "moved"))
    with pytest.raises(fa.InputError, match=f"{name}: a result would overwrite this link"):
        write(out, "optimize", "availability")
    assert (out / name).is_symlink()


def test_commands_share_a_folder_with_a_notice_and_keep_their_summaries(command, tmp_path):
    out, legs = tmp_path / "out", tmp_path / "legs.csv"
    legs.write_text("leg,capacity\nA,20\n")
    shutil.copytree(FORMAT_1 / "results" / "calibrate", out)
    calibrated = contents(out)
    for _ in range(2):
        run = command("optimize", out, legs, "--out", out, "--method", "lp")
        assert (run.returncode, run.stderr.count("results of an earlier calibrate (path_fit.csv")) == (0, 1)
    assert "summary-of-calibrate.json" in json.loads((out / "summary.json").read_text())["notices"][-1]
    calibrated["summary-of-calibrate.json"] = calibrated.pop("summary.json")
    assert calibrated.items() <= contents(out).items()


def test_each_command_renews_its_own_share_of_a_folder(tmp_path):
    write(tmp_path, "optimize", "availability", "bid_prices", page="first")
    write(tmp_path, "evaluate", "methods")
    with pytest.raises(fa.InputError, match=r"report\.html: .* result of optimize"):
        write(tmp_path, "evaluate", "methods", page="second")
    write(tmp_path, "optimize", "availability", value=2)
    assert set(contents(tmp_path)) == {
        "availability.csv",
        "methods.csv",
        "summary.json",
        "summary-of-evaluate.json",
    }
    (tmp_path / "summary-of-optimize.json").write_bytes(MINE)
    with pytest.raises(fa.InputError, match=r"summary-of-optimize\.json"):
        write(tmp_path, "evaluate", "methods")


class Killed(BaseException):
    pass


def killed_at(step, job):
    """Whether the job got as far as that change to the disk, from which on no change happens."""
    steps = count()

    def guarded(original):
        def change(*arguments, **options):
            if next(steps) >= step:
                raise Killed
            return original(*arguments, **options)

        return change

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        try:
            job()
        except Killed:
            return True
    return False


def recover(folder):
    with staging.sole_use(folder):
        pass


def tables_in(folder):
    return {name: text if name.endswith("csv") else None for name, text in contents(folder).items()}


@pytest.mark.parametrize("recovery_steps", [0, 1, 2, 4])
def test_a_kill_at_any_step_leaves_the_old_results_or_the_new(tmp_path, recovery_steps):
    first, whole = tmp_path / "first", tmp_path / "whole"
    write(first, "simulate", "carriers", "differences", "history")
    without_checksums(first)
    write(first, "optimize", "availability")

    def renew(folder):
        write(folder, "simulate", "carriers", "class_mix", "history", value=2)

    renew(shutil.copytree(first, whole))
    outcomes = []
    for step in count():
        out = shutil.copytree(first, tmp_path / str(step))
        if not killed_at(step, lambda out=out: renew(out)):
            break
        killed_at(recovery_steps, lambda out=out: recover(out))
        recover(out)
        outcomes.append([contents(first), contents(whole)].index(contents(out)))
        assert not list(out.glob(".*"))
    assert outcomes == sorted(outcomes) and outcomes.count(0) == 10 and outcomes[-1] == 1


def test_a_file_saved_after_a_kill_survives_the_recovery_and_so_does_the_old_result(tmp_path):
    write(tmp_path, "optimize", "availability", "bid_prices")
    assert killed_at(4, lambda: write(tmp_path, "optimize", "availability", "bid_prices", value=2))
    (tmp_path / "availability.csv").write_bytes(MINE)
    recover(tmp_path)
    old = b"value\n1\n"
    expected = {"availability.csv": MINE, "bid_prices.csv": old, "replaced/availability.csv": old}
    assert tables_in(tmp_path) == expected | {"summary.json": None}


@pytest.mark.parametrize("line", [("example", "--legs", 2), ("optimize", PAPER, "--method", "lp", "--out")])
def test_abandoned_staging_is_cleared_and_other_hidden_folders_stay(command, tmp_path, line):
    def hidden(name, file, mode=0o700, age=0):
        path = tmp_path / f".fareadj-{name}" / file
        path.parent.mkdir(parents=True)
        path.write_bytes(MINE)
        (tmp_path / f".fareadj-{name}").chmod(mode)
        for each in (path, path.parent) if age is not None else ():
            os.utime(each, (age, age))

    hidden("notes", "products.csv")
    hidden("thesis_1", "chapter.txt")
    hidden("my_fares", "products.csv", mode=0o755)
    hidden("busy1234", "products.csv", age=None)
    hidden("half1234", "old/products.csv")
    staying = set(tmp_path.iterdir())
    hidden("dead1234", "products.csv")
    hidden("0f" * 16, "new/products.csv", age=None)
    run = command(*line, tmp_path)
    assert (run.returncode, set(tmp_path.glob(".*"))) == (0, staying)
    assert ".fareadj-half1234" in run.stderr


def test_a_run_waits_for_one_that_is_writing(tmp_path, monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr(folder_lock, "TRIES_UNANNOUNCED", 0)
    monkeypatch.setattr(folder_lock.log, "warning", lambda *_: waiting.set())
    second = threading.Thread(target=write, args=(tmp_path, "evaluate", "methods"))
    with staging.sole_use(tmp_path), staging.staged(tmp_path) as first:
        second.start()
        assert waiting.wait(30) and first.new.exists()
    second.join()
    assert {path.name for path in tmp_path.iterdir()} == {"methods.csv", "summary.json"}


def test_without_locks_recent_staging_is_taken_to_be_in_use(tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(folder_lock, "_lock", unsupported)
    with staging.staged(tmp_path) as other:
        assert write(tmp_path, "evaluate", "methods")[0].exists() and other.new.exists()


def test_the_example_replaces_nothing_and_names_results_beside_it(command, tmp_path):
    write(tmp_path, "optimize", "availability")
    assert "earlier optimize" in command("example", tmp_path, "--legs", 2).stderr
    inode = (tmp_path / "legs.csv").stat().st_ino
    assert command("example", tmp_path, "--legs", 2).returncode == 0
    (tmp_path / "history.csv").write_bytes(MINE)
    before, refused = contents(tmp_path), command("example", tmp_path, "--legs", 2, "--history")
    assert (refused.returncode, "history.csv" in refused.stderr) == (2, True)
    assert (contents(tmp_path), (tmp_path / "legs.csv").stat().st_ino) == (before, inode)


def test_a_null_in_a_folders_name_is_bad_input(tmp_path):
    with pytest.raises(fa.InputError, match="null character"):
        write(Path(f"{tmp_path}/a\0b"), "optimize", "availability")
