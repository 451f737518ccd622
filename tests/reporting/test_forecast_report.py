"""The report of `forecast`."""

import polars as pl
import pytest

import fareadj_jax as fa
from experiments.dated_history import TODAY, dated_history
from tests.reporting.test_reports import rows_of


@pytest.fixture(scope="module")
def history():
    return dated_history(2, seats=80).history


def test_the_curves_end_at_the_finals_and_the_backtest_beats_additive_pickup(history):
    made = fa.forecast(history, today=TODAY)
    report = fa.report(made, paths="P1")
    assert set(report.charts) == {"curves P1", "factors P1", "backtest", "average P1"}
    ends = rows_of(report.charts["curves P1"].layer[2]).group_by("departure").last()
    finals = made.departures.filter(path="P1").with_columns(pl.col("departure").cast(pl.String))
    both = ends.join(finals, "departure")
    assert len(both) == 4 and both["on_hand"].to_list() == pytest.approx(both["final"].to_list())
    bands = next(section.table for section in report._contents.sections if section.title == "Backtest")
    assert bands["within"].to_list() == [3, 7, 14, 28, 56, 112]
    assert (bands["error"] < bands["additive"])[2:].all() and 0.8 < bands["covered"].mean() < 0.97
    errors = [
        bands[name].dot(bands["forecasts"]) / bands["forecasts"].sum() for name in ("error", "additive")
    ]
    assert errors == pytest.approx([made.summary["backtest"][name] for name in ("error", "pickup_error")])


def test_the_command_writes_a_report_of_each_cabin_of_a_short_history(history, command, tmp_path):
    cabins = history.with_columns(cabin="path", path=pl.lit("A")).filter(
        pl.col("departure") >= pl.date(2027, 2, 25)
    )
    cabins.write_csv(tmp_path / "history.csv")
    done = command(
        "forecast", tmp_path / "history.csv", "--today", TODAY, "--out", tmp_path / "out", "--path", "A"
    )
    assert done.returncode == 0 and "Not yet flown  120 departures" in done.stdout
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.count('aria-label="curves A') == 2 and "Too few departures have flown" in page


def test_an_undated_history_shows_its_average_departure(history):
    made = fa.forecast(history.with_columns(pl.col("departure").rank("dense")))
    demand = rows_of(fa.report(made).charts["average P0"]).filter(kind="Demand")["total"]
    assert demand[-1] == pytest.approx(made.products.filter(path="P0")["demand"].sum())
    with pytest.raises(fa.InputError, match="Did you mean P"):
        fa.report(made, paths="P0x")
