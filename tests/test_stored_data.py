"""What an earlier release stored still opens, and still gives its results."""

import json
import shutil
from functools import cache

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests.conftest import FORMAT_1

SCENARIO, HISTORY, STORED = (FORMAT_1 / name for name in ("scenario", "history.csv", "results"))
# These calls made the stored results.
CALLS = {
    "optimize": lambda: fa.optimize(fa.read_network(SCENARIO), all_frames=True),
    "davn": lambda: fa.optimize(fa.read_network(SCENARIO), method="davn"),
    "evaluate": lambda: fa.evaluate(fa.read_network(SCENARIO), runs=200),
    "sensitivity": lambda: fa.sensitivity(fa.read_network(SCENARIO), runs=200),
    "calibrate": lambda: fa.calibrate(HISTORY),
    "forecast": lambda: fa.forecast(HISTORY, frat5=2),
    "simulate": lambda: fa.simulate(FORMAT_1 / "simulation.toml"),
}


@cache
def result_of(name):
    return CALLS[name]()


@pytest.mark.parametrize("name", ["optimize", "davn", "sensitivity", "calibrate", "forecast"])
def test_format_1_input_still_gives_its_results(name, tmp_path):
    result_of(name).write(tmp_path)
    summary = json.loads((STORED / name / "summary.json").read_text())
    assert summary["format_version"] == 1 and summary.keys() - {"files"} <= result_of(name).summary.keys()
    for file in set(summary["files"]) - {"wrong_beta.csv"}:  # NumPy does not promise its random streams
        stored, fresh = (pl.read_csv(folder / file) for folder in (STORED / name, tmp_path))
        assert_frame_equal(fresh.select(stored.columns), stored, rel_tol=1e-3, abs_tol=1e-6)


@pytest.mark.parametrize(("name", "table"), [("evaluate", "methods"), ("simulate", "carriers")])
def test_format_1_simulations_still_earn_the_same(name, table):
    stored, fresh = pl.read_csv(STORED / name / f"{table}.csv"), getattr(result_of(name), table)
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()


@pytest.mark.parametrize("name", ["calibrate", "forecast"])
def test_format_1_results_are_still_input(name, tmp_path):
    legs = pl.DataFrame({"leg": ["A"], "capacity": [20]})
    result_of(name).write(tmp_path)
    stored, fresh = (fa.optimize(fa.read_network(folder, legs)) for folder in (STORED / name, tmp_path))
    assert stored.expected_revenue == pytest.approx(fresh.expected_revenue, rel=1e-3)


def test_a_new_run_replaces_format_1_results(tmp_path):
    shutil.copytree(STORED / "optimize", tmp_path / "out")
    files = result_of("davn").write(tmp_path / "out", "parquet")
    assert set((tmp_path / "out").iterdir()) == set(files)


@pytest.mark.parametrize("name", ["calibrate", "forecast"])
def test_format_1_summaries_of_a_history_keep_their_figures(name):
    stored = json.loads((STORED / name / "summary.json").read_text())
    figures = {key: value for key, value in stored.items() if isinstance(value, int | float)}
    assert {key: result_of(name).summary[key] for key in figures} == pytest.approx(figures, rel=1e-3)


# Version 0.2.0

DATED = FORMAT_1.with_name("release_0_2")
NIGHT = {"today": "2027-03-01"}


def assert_stored(result, folder, tmp_path):
    result.write(tmp_path, "parquet")
    for file in json.loads((folder / "summary.json").read_text())["files"]:
        stored, fresh = (pl.read_parquet(each / file) for each in (folder, tmp_path))
        assert_frame_equal(fresh.select(stored.columns), stored, rel_tol=1e-3, abs_tol=1e-2)


def test_a_stored_schedule_still_gives_its_controls(tmp_path):
    controls, stored = (
        fa.optimize(fa.read_network(DATED / "scenario", **NIGHT)),
        DATED / "results" / "optimize",
    )
    assert_stored(controls, stored, tmp_path)
    assert fa.compare(stored, controls).class_changes.is_empty()


def test_a_stored_history_still_gives_its_forecast_which_is_still_input(tmp_path):
    stored = DATED / "results" / "forecast"
    assert_stored(fa.forecast(DATED / "history", frat5=2, **NIGHT), stored, tmp_path)
    schedule = [DATED / "scenario" / f"{name}.csv" for name in ("schedule", "paths", "fares")]
    old, new = (fa.optimize(fa.read_network(each, *schedule, **NIGHT)) for each in (stored, tmp_path))
    assert old.expected_revenue == pytest.approx(new.expected_revenue, rel=1e-3)


def test_stored_settings_still_earn_the_same():
    stored = pl.read_parquet(DATED / "results" / "simulate" / "carriers.parquet")
    fresh = fa.simulate(DATED / "simulation.toml").carriers
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()
