"""Dates, yes and no, and the other forms in which a history is saved."""

from datetime import date, datetime

import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.tables.history import read_history

# As text, most spellings of these sort in another order, which would change what is held out.
DAYS = [date(2025, 12, 29), date(2026, 1, 5), date(2026, 1, 19), date(2026, 2, 2)]


def history(departures, **changed):
    columns = {
        "path": "A",
        "departure": departures,
        "days_prior": 7,
        "class": "Y",
        "fare": 100,
        "open": "yes",
    }
    return pl.DataFrame(columns | {"bookings": range(1, len(departures) + 1)} | changed)


def bookings_in_order(source, dates=None):
    [block] = read_history(source, dialect=Dialect(dates=dates)).history.blocks
    return [count for count in block.bookings.ravel().tolist() if count]


def refusal(source, dates=None):
    with pytest.raises(fa.InputError) as caught:
        bookings_in_order(source, dates)
    return caught.value.problems[0]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%y"),
        *("%d-%b-%Y", "%b %d, %Y", "%A, %d %B %Y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S+01:00"),
    ],
)
def test_dates_sort_in_time_order(spelling):
    assert bookings_in_order(history([day.strftime(spelling) for day in DAYS])) == [1, 2, 3, 4]


@pytest.mark.parametrize("other", ["5 Jan 2026", "5JAN26", "2026-1-5 00:00", "20260105", "46027"])
def test_two_spellings_of_a_date_are_one_departure(other):
    assert (
        "departure 2026-01-05 at days_prior 7 is a duplicate" in refusal(history(["2026-01-05", other])).fault
    )


def test_two_times_of_a_day_are_two_departures():
    assert bookings_in_order(history(["5 Jan 2026 1:00 pm", "5 Jan 2026 9:00 am"])) == [2, 1]


def test_day_or_month_first_needs_evidence_or_the_option():
    table = history(["01/01/2026", "01/02/2026", "02/01/2026"])
    problem = refusal(table)
    assert (problem.row, problem.column) == (2, "departure")
    assert "--dates" in problem.remedy
    assert bookings_in_order(table, "dmy") == [1, 3, 2]
    assert bookings_in_order(table, "mdy") == [1, 2, 3]
    assert bookings_in_order(history(["26/01/02", "25/02/03", "26/01/01"]), "ymd") == [2, 3, 1]
    assert "day first" in read_history(history(["01/02/2026", "13/01/2026"])).notices[0]


@pytest.mark.parametrize("last", ["01/13/2026", "30/02/2026", "soon"])
def test_a_date_that_does_not_fit_the_others_is_refused(last):
    problem = refusal(history(["13/01/2026", "14/01/2026", last]))
    assert problem.row == 3
    assert f"'{last}' is not a date" in problem.fault


def test_labels_are_not_taken_for_dates():
    assert bookings_in_order(history(["0012", "12", "20260105", "W1"])) == [1, 2, 3, 4]


def test_the_spellings_of_yes_no_and_a_share():
    cells = {"Y": 1, "n": 0, " TRUE ": 1, "Closed": 0, "Ja": 1, "non": 0, "0,25": 0.25, "50 %": 0.5, "1": 1}
    table = history(["1"] * len(cells), open=list(cells), days_prior=range(9, 0, -1), bookings=0)
    assert read_history(table).history.exposure.tolist() == list(cells.values())


def test_stored_dates_and_flags(tmp_path):
    table = history(DAYS, open=True).reverse()
    table.write_excel(tmp_path / "History.xlsx")
    frame = pd.DataFrame(table.to_dict(as_series=False))
    stamped = table.with_columns(pl.col("departure").cast(datetime))
    for source in (table, stamped, tmp_path, frame, frame.astype({"departure": "datetime64[s]"})):
        assert bookings_in_order(source) == [1, 2, 3, 4]


def test_the_reading_options_reach_both_tables_of_a_forecast(command, tmp_path):
    (tmp_path / "past.csv").write_bytes(
        "Flight;Departure Date;DTD;RBD;Price;Open;Booked\n"
        "Zürich;01/02/2026;7;Y;1.200;ja;3\nZürich;01/03/2026;7;Y;1.200;ja;5\n".encode("cp850")
    )
    (tmp_path / "curve.csv").write_bytes("path;frat5\nZürich;1,500\n".encode("cp850"))
    options = ("--encoding", "cp850", "--decimal", "comma", "--dates", "dmy", "--format", "xlsx")
    run = command(
        "forecast", tmp_path / "past.csv", "--frat5", tmp_path / "curve.csv", "--out", tmp_path, *options
    )
    assert run.returncode == 0, run.stderr
    network = fa.read_network(tmp_path / "products.xlsx", pl.DataFrame({"leg": "Zürich", "capacity": 9}))
    assert network.products.fare.tolist() == [1200]
    assert network.products.price_demand + network.products.product_demand == pytest.approx([4])


def test_calibrate_takes_the_options_and_gives_pandas_frames():
    table = history(["01/02/2026", "01/03/2026"], fare="1,200")
    fitted = fa.calibrate(table, decimal="point", dates="mdy")
    assert fitted.to_pandas()["products"]["fare"].tolist() == [1200]
