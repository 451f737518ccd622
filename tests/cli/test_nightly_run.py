"""From the example airline's extracts to its controls, and on to the next night."""

from datetime import date

import polars as pl
import pytest

from fareadj_jax.examples.airline import ADVANCE_PURCHASE, WEEKDAY_FACTORS
from tests.io.bookings.airline import cells, read

TODAY = ("--today", "2027-03-01")


def test_two_commands_give_controls_for_every_date(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = [f"airline/{name}.csv" for name in ("schedule", "paths", "fares")]
    for line in (
        ("example", "airline", "--legs", 3, "--days", 30, "--history"),
        ("calibrate", "airline/sales.csv", "airline/availability.csv", *TODAY, "--out", "demand"),
        ("optimize", "demand", *network, *TODAY, "--out", "controls"),
    ):
        done = command(*line)
        assert done.returncode == 0, done.stderr

    weekdays = (
        pl.read_csv("demand/factors.csv").drop_nulls("weekday").group_by("weekday").agg(pl.mean("factor"))
    )
    assert dict(weekdays["weekday", "factor"].rows()) == pytest.approx(WEEKDAY_FACTORS, abs=0.1)
    legs = pl.read_csv("controls/leg_results.csv").join(pl.read_csv(network[0]), ["leg", "departure"])
    assert len(legs) == 3 * 30 and (legs["seats_left"] == legs["capacity"] - legs["sold"]).all()
    offered = pl.read_csv("controls/availability.csv")
    too_late = pl.col("days_prior") < pl.col("class").replace_strict(ADVANCE_PURCHASE, default=0)
    assert len(offered) == 4 * 30 * 10 and offered.filter(too_late)["seats"].max() == 0

    yesterday = pl.read_csv("airline/sales.csv").filter(booking_date="2027-02-28")
    since = yesterday.filter(pl.col("departure") > "2027-03-02").select(
        pl.exclude("booking_date", "cancel_date", "no_show"), booking_date=pl.lit("2027-03-01")
    )
    later = cells(read("airline/sales.csv", since, "controls", today="2027-03-02", frames=[63, 1, 0]))
    for path, name, seats in offered.filter(days_prior=1)["path", "class", "seats"].rows():
        assert later[path, name, 1, date(2027, 3, 2)][1] == (seats > 0)


def test_no_command_complains_of_what_another_wrote(command, tmp_path):
    command("example", tmp_path, "--legs", 4, "--days", 3, "--history")
    results, sales, today = tmp_path / "results", tmp_path / "sales.csv", ("--today", "2027-03-01")
    for line in (
        ("optimize", tmp_path, "--out", results),
        ("forecast", tmp_path),
        ("forecast", sales, tmp_path / "availability.csv", results),
        ("evaluate", tmp_path, "--controls", results, "--runs", 2),
    ):
        run = command(*line, *today)
        assert run.returncode == 0 and "ignored" not in run.stderr, line
