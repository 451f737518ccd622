"""What a release promises: its interface stays, and what it stored still opens."""

import json
import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests import interface
from tests.interface import FORMAT_1

STORED = FORMAT_1 / "results"


@pytest.fixture(scope="module")
def results():
    return interface.results()


def test_nothing_public_is_removed_or_changed_and_everything_is_recorded(results):
    now, recorded = interface.facts(results), interface.recorded()
    assert sorted(recorded - now) == [], "programs rely on these"
    assert sorted(now - recorded) == [], "if these are meant to last, run python -m tests.interface"


def test_every_public_name_is_documented():
    assert all(getattr(fa, name).__doc__ for name in fa.__all__)


@pytest.mark.parametrize("name", ["optimize", "davn", "sensitivity", "calibrate", "forecast"])
def test_format_1_input_still_gives_its_results(results, name, tmp_path):
    results[name].write(tmp_path)
    summary = json.loads((STORED / name / "summary.json").read_text())
    assert summary["format_version"] == 1 and summary.keys() - {"files"} <= results[name].summary.keys()
    for file in set(summary["files"]) - {"wrong_beta.csv"}:  # NumPy does not promise its random streams
        stored, fresh = (pl.read_csv(folder / file) for folder in (STORED / name, tmp_path))
        assert_frame_equal(fresh.select(stored.columns), stored, rel_tol=1e-3, abs_tol=1e-6)


@pytest.mark.parametrize(("name", "table"), [("evaluate", "methods"), ("simulate", "carriers")])
def test_format_1_simulations_still_earn_the_same(results, name, table):
    stored, fresh = pl.read_csv(STORED / name / f"{table}.csv"), getattr(results[name], table)
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()


@pytest.mark.parametrize("name", ["calibrate", "forecast"])
def test_format_1_results_are_still_input(results, name, tmp_path):
    legs = pl.DataFrame({"leg": ["A"], "capacity": [20]})
    results[name].write(tmp_path)
    stored, fresh = (fa.optimize(fa.read_network(folder, legs)) for folder in (STORED / name, tmp_path))
    assert stored.expected_revenue == pytest.approx(fresh.expected_revenue, rel=1e-3)


def test_a_new_run_replaces_format_1_results(results, tmp_path):
    shutil.copytree(STORED / "optimize", tmp_path / "out")
    files = results["davn"].write(tmp_path / "out", "parquet")
    assert set((tmp_path / "out").iterdir()) == set(files)
