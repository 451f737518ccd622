"""Names of files, headings and cells that could mean two things, alone and in combination."""

import json

import openpyxl
import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.tables.history import read_history
from tests.io.test_packed_files import put, said, written
from tests.io.test_reading import problems

PAST = "path,departure,days_prior,class,fare,open,bookings\nP,{},14,Y,200,yes,30\n"
PRODUCTS = "leg,capacity,class,fare,demand\nL,100,Y,400,10\n"


@pytest.fixture(params=["csv", "parquet", "parts", "xlsx"])
def saved(request, tmp_path):
    """Save tables, given as text by name, as one source."""

    def save(**tables):
        if request.param == "xlsx":
            book = openpyxl.Workbook()
            for name, text in tables.items():
                sheet = book.create_sheet(name)
                for line in text.splitlines():
                    sheet.append([int(it) if it.isdigit() else it or None for it in line.split(",")])
            book.save(tmp_path / "a.xlsx")
            return tmp_path / "a.xlsx"
        for name, text in tables.items():
            file = f"{name}/part-0.parquet" if request.param == "parts" else f"{name}.{request.param}"
            data = text if request.param == "csv" else written(pl.read_csv(text.encode()), "parquet")
            put(tmp_path, {file: data})
        return tmp_path

    return save


@pytest.mark.parametrize("word", ["_simulated", "_east", "_2026_test", " (2)"])
def test_a_word_beside_a_plain_history_is_no_part(saved, word):
    named = read_history(
        saved(history=PAST.format(1), history_2026=PAST.format(2), **{f"history{word}": PAST.format(3)})
    )
    assert named.rows == 2
    assert f"history{word}" in said(named)
    assert "such as history_2" in said(named)


def test_words_alone_split_a_history_unless_they_mark_a_version(saved):
    named = read_history(
        saved(history_east=PAST.format(1), history_west=PAST.format(2), history_sample=PAST.format(3))
    )
    assert named.rows == 2
    assert "history_sample" in said(named)


def test_versions_of_a_history_are_not_merged(saved):
    with pytest.raises(fa.InputError):
        read_history(saved(history_train=PAST.format(1), history_test=PAST.format(2)))


def test_rows_in_two_files_are_not_to_be_added_up(saved):
    [problem] = problems(saved(products=PRODUCTS, products_2=PRODUCTS))
    assert "copy" in problem.remedy
    assert "add" not in problem.remedy


@pytest.mark.parametrize("numbers", ["50 90", "10 50 90", "5 95", "25 26", "26 25", "19 24 25", "3 4 5"])
def test_numbers_that_may_not_be_days(numbers):
    def table(mark):
        demands = {f"demand_{mark}{number}": 1 for number in numbers.split()}
        return pl.DataFrame({"leg": "L", "capacity": 9, "class": "Y", "fare": 5} | demands)

    assert f"demand_D{numbers.split()[0]}" in problems(table(""))[0].remedy
    assert set(fa.read_network(table("D")).days_prior) == set(map(int, numbers.split()))


@pytest.mark.parametrize("days", [(28, 14, 3), (90, 60, 30), (28, 21), (3, 2, 1), (7, 14)])
def test_usual_days_need_no_mark(days):
    table = pl.DataFrame(
        {"leg": "L", "capacity": 9, "class": "Y", "fare": 5} | {f"demand_{d}": 1 for d in days}
    )
    assert set(fa.read_network(table).days_prior) == set(days)


def by_class(names, mark=""):
    cells = {f"{it}_{mark}{name}": k for it in ("fare", "demand") for k, name in enumerate(names.split(), 1)}
    return pl.DataFrame({"leg": "L", "capacity": 9, "days_prior": 0} | cells)


@pytest.mark.parametrize(
    "names",
    [
        *("Mon Tue", "Jan Feb", "summer winter", "low base high", "old new", "Business Economy"),
        *("Q1 Q2", "2025 2026", "25 26", "P50 P90", "LY TY", "Y_Mon Y_Tue"),
    ],
)
def test_names_that_may_not_be_classes(names):
    assert f"fare_class_{names.split()[0]}" in problems(by_class(names))[0].remedy
    assert set(fa.read_network(by_class(names, "class_")).classes) == set(names.split())


@pytest.mark.parametrize("names", ["min max", "USD EUR", "first_class business_class"])
def test_bounds_currencies_and_cabins_are_no_classes(names):
    assert problems(by_class(names))


@pytest.mark.parametrize("names", ["Y Q", "Y Q1 Q2", "Flex Saver", "Y YA"])
def test_usual_classes_need_no_mark(names):
    assert set(fa.read_network(by_class(names)).classes) == set(names.split())


@pytest.mark.parametrize("file", ["promo.pdf", "2026/mail.eml", "terms.txt", ".keep"])
def test_a_subfolder_with_no_table_gets_a_notice(tmp_path, file):
    network = fa.read_network(put(tmp_path, {"products.csv": PRODUCTS, f"offers/{file}": "Fly with us"}))
    assert "ignored the folder offers, as it holds no table" in said(network)


def connection(saved, word, leg="B"):
    return fa.read_network(
        saved(
            legs=f"leg,capacity,departure\nA,10,2026-05-01\n{leg},5,NA\n",
            paths=f"path,Leg 1,Leg 2\nAB,A,{leg}\nA,A,{word}\n",
            products="path,fare_Y,fare_Q,demand_Y,demand_Q\nAB,500,NA,20,NA\nA,100,50,20,5\n",
        )
    )


def test_an_empty_word_is_no_second_leg(saved):
    nonstop = connection(saved, "").checksum()
    for word in NO_VALUE:
        assert (network := connection(saved, word)).checksum() == nonstop
        assert f"read '{word}' among the legs as an empty cell" in said(network)


def test_a_leg_may_be_called_na(saved):
    assert ((network := connection(saved, "NA", leg="NA")).path_legs >= 0).all()
    assert "as the leg of that name" in said(network)


def test_an_empty_word_is_no_fare_in_a_history(saved):
    rows = "".join(f"P,{k},14,Y,{word},no,0\n" for k, word in enumerate(NO_VALUE, 2))
    assert read_history(saved(history=PAST.format(1) + rows)).history.fare.tolist() == [200]


def test_several_dates_in_a_wide_table_are_placed_in_the_file(saved):
    text = "leg,capacity,departure,fare_Y,fare_Q,demand_Y,demand_Q\nL,9,2026-05-01,4,2,1,1\nL,9,{},4,2,1,1\n"
    assert "2 dates" in repr(fa.read_network(saved(products=text.format("2026-05-02"))))
    problem = problems(saved(products=text.format("2026-05-32")))[0]
    assert "not a date" in problem.fault
    assert problem.row == (2 if problem.file.endswith(".parquet") else 3)


def test_an_empty_word_is_no_second_date(saved):
    text = "leg,capacity,departure,class,fare,demand\nL,9,2026-05-01,Y,4,1\nL,9,NA,Q,2,1\n"
    assert fa.read_network(saved(products=text)).classes == ("Q", "Y")


def test_near_names_across_wide_parts(saved):
    text = "leg,capacity,fare_Y,fare_Q,demand_Y,demand_Q\n{},9,4,2,1,1\n"
    notices = said(fa.read_network(saved(products_1=text.format("SK 1"), products_2=text.format("sk1"))))
    assert "SK 1" in notices
    assert "sk1" in notices


@pytest.mark.parametrize("saved", ["csv", "xlsx"], indirect=True)
@pytest.mark.parametrize(
    "header",
    [
        "leg,capacity,Fare,,Demand,\n,,Y,Q,Y,Q",
        "leg,capacity,Fare,Fare,Demand,Demand\n,,Y,Q,Y,Q",
        ",,Fare,,Demand,\nleg,capacity,Y,Q,Y,Q",
        ",,fare,fare,demand,demand\n,class,Y,Q,Y,Q\nleg,capacity,,,,",
        ",,Y,,Q,\nleg,capacity,fare,demand,fare,demand",
    ],
)
def test_a_header_in_two_rows(saved, header):
    [problem] = problems(saved(products=f"{header}\nL,100,400,100,10,20\n"))
    assert "one header row" in problem.remedy
    assert "fare_Y" in problem.remedy


def test_a_pandas_frat5_table_with_path_names(tmp_path):
    history = pl.read_csv((PAST.format(1) + "P,1,14,Q,100,yes,5\n").encode())
    result = fa.forecast(history, frat5=pd.DataFrame({"path": ["P"], "frat5": [2.0]}))
    assert result.products.equals(fa.forecast(history, frat5=2).products)
    result.write(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["settings"]["method"] == "hybrid"
