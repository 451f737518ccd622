"""Empty cells and days prior as R, pandas and databases write them."""

from datetime import timedelta

import openpyxl
import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.parsing.days import parse_days
from fareadj_jax.io.tables.history import read_history
from tests.io.test_history_files import history
from tests.io.test_packed_files import put, said
from tests.io.test_reading import GOOD, folder_of, problems
from tests.scenarios import one_leg


def frames(days):
    return pl.DataFrame(
        {"leg": "A", "capacity": 9, "class": "Y", "fare": 5, "days_prior": days, "demand": [1, 2, 3]}
    )


def assert_has_the_frames(network):
    assert network.days_prior.tolist() == [14, 1.5, 0]
    assert network.products.product_demand.tolist() == [1, 2, 3]


@pytest.mark.parametrize("marker", ["NA", "N/A", "NULL", "\\N", " NA "])
def test_a_marker_is_empty_in_optional_columns_and_a_name_in_names(tmp_path, marker):
    text = (
        '"","leg","capacity","sold","class","fare","demand","sd","structure"\n'
        f'"1","NA",9,{marker},"NA",200,4,{marker},{marker}\n"2","NA",9,0,"Q",100,5,3,"undifferentiated"\n'
    )
    network = fa.read_network(put(tmp_path, {"products.csv": text}))
    assert (network.legs, network.classes, network.seats_left.tolist()) == (("NA",), ("NA", "Q"), [9])
    assert network.products.variance.tolist() == [4, 9]
    assert network.products.product_demand.tolist() == [4, 0]
    assert f"read '{marker.strip()}' in sd as an empty cell" in said(network)


@pytest.mark.parametrize("column", ["fare", "capacity", "days_prior", "demand"])
def test_na_is_refused_where_a_number_is_needed(column):
    [problem] = problems(frames([3, 2, 1]).with_columns(pl.Series(column, ["9", "NA", "9"]))[:2])
    assert (problem.row, problem.column) == (2, column)


def test_na_in_sellup(tmp_path):
    clean = fa.read_network(folder_of(tmp_path)).checksum()
    sellup = "path,days_prior,demand,frat5,beta,base_fare,family\nZürich,9,5,2,NA,NA,NA\n"
    assert fa.read_network(folder_of(tmp_path, sellup=sellup)).checksum() == clean


def test_a_family_that_is_called_na_keeps_its_name():
    sellup = pl.DataFrame({"path": "A", "family": "NA", "demand": 3, "frat5": 2})
    curve = fa.read_network(one_leg([200, 100], family=["EU", "NA"]), sellup).sellup
    assert (curve.demand.tolist(), curve.base_fare.tolist()) == ([0, 3], [0, 100])


DURATIONS = [timedelta(14), timedelta(1.5), timedelta(0)]


@pytest.mark.parametrize(
    "days",
    [
        DURATIONS,
        [-day for day in DURATIONS],
        [-14.0, -1.5, 0],
        ["-14", "\u22121,5", "-0"],
        *(
            [str(kind(sign * day)) for day in DURATIONS]
            for kind in (pd.Timedelta, lambda day: day)
            for sign in (1, -1)
        ),
        [pd.Timedelta(day).isoformat() for day in DURATIONS],
        *(pl.Series(DURATIONS).dt.to_string(style) for style in ("iso", "polars")),
        ["14 days", "1.5 days", "0"],
        ["Time difference of 2 weeks", "36 hours", "0 secs"],
        ["D-14", "1d 12H 0M 0S", "0s (~0 days)"],
    ],
    ids=lambda days: str(days[1]),
)
def test_durations_and_negative_numbers_are_days_prior(days):
    assert_has_the_frames(network := fa.read_network(frames(days)))
    assert "days_prior" in network.notices[0]


def test_stored_durations(tmp_path):
    frame = pd.DataFrame(frames(DURATIONS).to_dict(as_series=False))
    frames(DURATIONS).write_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    book = openpyxl.Workbook()
    for row in (list(frame), *frames(DURATIONS).rows()):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    for source in (frame, frame.astype(object), *sorted(tmp_path.iterdir())):
        assert_has_the_frames(fa.read_network(source))
    assert problems(frame.assign(days_prior=pd.to_timedelta([1, None, 3], "D")))[0].row == 2


@pytest.mark.parametrize(
    "text", ["3 months", "3m", "14-7 days", "1,200 days", "days", "P1M", "D+1", "-", "P"]
)
def test_what_is_not_plainly_a_duration(text):
    assert parse_days(text) is None


@pytest.mark.parametrize("days", [[14, -7, 0], ["14 days", "-7 days", "0"], [0, -1, 0]])
def test_a_day_that_may_be_after_departure_is_refused(days):
    problem = problems(frames(days))[0]
    assert (problem.row, problem.column) == (2, "days_prior")
    assert "before or after departure" in problem.fault


def test_the_files_of_one_table_must_agree_in_sign(tmp_path):
    files = {"history.csv": history(["1"]), "history_2.csv": history(["2"], days_prior=-2)}
    with pytest.raises(fa.InputError, match="opposite signs"):
        read_history(put(tmp_path, {name: table.write_csv() for name, table in files.items()}))
    clean = fa.read_network(folder_of(tmp_path)).checksum()
    assert fa.read_network(folder_of(tmp_path, sellup=GOOD["sellup"].replace("9", "-9"))).checksum() == clean
