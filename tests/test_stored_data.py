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


@pytest.mark.parametrize("name", ["optimize", "davn", "sensitivity", "forecast"])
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


def test_a_format_1_history_calibrates_to_the_same_tables_within_their_errors():
    """The stored figures come from another estimator, so only its errors can say how near these must be."""
    fitted, folder = result_of("calibrate"), STORED / "calibrate"
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.keys() - {"files"} <= fitted.summary.keys()
    for key in ("paths", "frames", "rows", "converged", "held_out_bookings"):
        assert fitted.summary[key] == summary[key]
    stored = {file.removesuffix(".csv"): pl.read_csv(folder / file) for file in summary["files"]}
    for name, table in stored.items():
        fresh = getattr(fitted, name)
        assert fresh.columns[: table.width] == table.columns and len(fresh) == len(table)
    assert (abs(fitted.sellup["fitted_beta"] - stored["sellup"]["beta"]) < stored["sellup"]["beta_se"]).all()
    change = fitted.products["product_demand"] - stored["products"]["product_demand"]
    assert (abs(change) < stored["standard_errors"]["product_demand_se"]).all()


def test_format_1_results_are_still_input(tmp_path):
    def revenue(folder):
        return fa.optimize(
            fa.read_network(folder, pl.DataFrame({"leg": ["A"], "capacity": [20]}))
        ).expected_revenue

    result_of("forecast").write(tmp_path)
    assert revenue(STORED / "forecast") == pytest.approx(revenue(tmp_path), rel=1e-3)
    assert revenue(STORED / "calibrate") == pytest.approx(3665.90, rel=1e-3)  # as 0.2.0 found


def test_a_new_run_replaces_format_1_results(tmp_path):
    shutil.copytree(STORED / "optimize", tmp_path / "out")
    files = result_of("davn").write(tmp_path / "out", "parquet")
    assert set((tmp_path / "out").iterdir()) == set(files)


def test_the_format_1_summary_of_a_forecast_keeps_its_figures():
    stored = json.loads((STORED / "forecast" / "summary.json").read_text())
    figures = {key: value for key, value in stored.items() if isinstance(value, int | float)}
    assert {key: result_of("forecast").summary[key] for key in figures} == pytest.approx(figures, rel=1e-3)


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


def test_a_stored_history_still_gives_its_forecast():
    """Classes that were never open have gained demand, and each date's forecast now leans on pick-up."""
    made = fa.forecast(DATED / "history", frat5=2, **NIGHT)
    stored = {file.stem: pl.read_parquet(file) for file in (DATED / "results" / "forecast").glob("*.parquet")}
    fresh = {name: getattr(made, name).select(table.columns) for name, table in stored.items()}
    was_open = made._history.by_frame.exposure > 0
    alike = {
        "products": pl.col("*").filter(was_open),
        "factors": pl.exclude("factor"),
        "departures": pl.exclude("^final.*$"),
    }
    for name in stored:
        both = (each[name].select(alike.get(name, pl.all())) for each in (fresh, stored))
        assert_frame_equal(*both, rel_tol=1e-3, abs_tol=1e-2)
    finals = stored["departures"]
    assert (abs(fresh["departures"]["final"] - finals["final"]) < 2 * finals["final_sd"]).all()
    assert fresh["factors"]["factor"].mean() == pytest.approx(stored["factors"]["factor"].mean(), rel=0.01)


def test_a_stored_forecast_is_still_input():
    schedule = [DATED / "scenario" / f"{name}.csv" for name in ("schedule", "paths", "fares")]
    controls = fa.optimize(fa.read_network(DATED / "results" / "forecast", *schedule, **NIGHT))
    assert controls.expected_revenue == pytest.approx(21205.29, rel=1e-3)  # as 0.2.0 found


def test_stored_settings_still_earn_the_same():
    stored = pl.read_parquet(DATED / "results" / "simulate" / "carriers.parquet")
    fresh = fa.simulate(DATED / "simulation.toml").carriers
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()
