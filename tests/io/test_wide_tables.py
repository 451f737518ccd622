"""A table with a column for each class or frame reads as its long twin, or is refused with the cause."""

import openpyxl
import pandas as pd
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.io.tables.frat5 import read_frat5
from fareadj_jax.io.tables.history import read_history
from tests.io.test_packed_files import SPLIT, put, said
from tests.io.test_reading import folder_of, problems

LONG = pl.DataFrame(
    {
        "leg": "0012",
        "capacity": 9,
        "class": ["Y", "Q", "Y", "Q"],
        "days_prior": [28, 28, 3, 3],
        "fare": [400.5, 150, 400.5, 150],
        "demand": [1.0, 2, 3, 4.5],
    }
)
BY_CLASS = "leg,capacity,days_prior,{},{},{},{}\n0012,9,28,400.5,150,1,2\n\n0012,9,3,400.5,150,3,4.5\n"
BY_FRAME = "leg,capacity,class,fare,{},{}\n0012,9,Y,400.5,1,3\n0012,9,Q,150,2,4.5\n"
CLASSES = BY_CLASS.format("fare_Y", "fare_Q", "demand_Y", "demand_Q")


def by_class(pattern, fare="fare", demand="demand"):
    return BY_CLASS.format(*(pattern.format(measure, name) for measure in (fare, demand) for name in "YQ"))


def by_frame(pattern):
    return BY_FRAME.format(pattern.format(28), pattern.format(3))


@pytest.fixture
def saved(tmp_path):
    return lambda text: put(tmp_path, {"a.csv": text}) / "a.csv"


def assert_is_long(source, long=LONG):
    assert (network := fa.read_network(source)).checksum() == fa.read_network(long).checksum()
    assert network.classes == ("Q", "Y")
    assert "read the columns" in said(network)


@pytest.mark.parametrize(
    "text",
    [
        *map(by_class, ("{}_{}", "{1} {0}", "{}.{}", "{} ({})", "{}{}", "{}-{}", "{} class {}")),
        by_class("{1} {0}", "Price", "Mean Demand").replace("Price", "Price (EUR)"),
        by_class("{}_{}", demand="product_demand"),
        by_frame("{}").replace("28", "\uff12\uff18").replace(",", ",,"),
        "Fares for May\n" + CLASSES.replace(",", ";").replace(".", ","),
        *map(
            by_frame, ("{}", "D{}", "D-{}", "X{}", "-{}", "{} days", "demand_{}", "Demand D{}", "{}d demand")
        ),
        "leg,capacity,class,fare_28,fare_3,28,3\n0012,9,Y,400.5,400.5,1,3\n0012,9,Q,150,150,2,4.5\n",
        "leg,capacity,fare_Y,fare_Q,demand_Y_28,demand_Q_28,demand_Y_3,demand_Q_3\n0012,9,400.5,150,1,2,3,4.5\n",
    ],
    ids=lambda text: text.partition("\n")[0][-24:],
)
def test_a_wide_file_reads_as_a_long_one(saved, text):
    assert_is_long(saved(text))


@pytest.mark.parametrize("on", ["class", "days_prior", ["class", "days_prior"]], ids=str)
def test_a_pivot_of_any_library_reads_back(tmp_path, on):
    wide = pd.DataFrame(LONG.to_dict(as_series=False))
    index = [name for name in LONG.columns[:4] if name not in on]
    assert_is_long(wide.pivot(index=index, columns=on, values=["fare", "demand"]))
    if isinstance(on, str):
        wide = LONG.pivot(on, index=index, values=["fare", "demand"])
        wide.write_excel(tmp_path / "products.xlsx")
        for source in (wide, tmp_path, tmp_path / "products.xlsx"):
            assert_is_long(source)


@pytest.mark.parametrize("gap", ["", "NA"])
def test_a_class_with_no_fare_and_no_demand_is_not_on_sale(saved, gap):
    assert_is_long(saved(CLASSES.replace("150,3,4.5", f"{gap},3,{gap}")), LONG[:3])


def test_the_other_tables_may_be_wide(tmp_path):
    clean = fa.read_network(folder_of(tmp_path)).checksum()
    folder_of(tmp_path, logit="path,days_prior,arrivals,weight_Y,weight_Q\nZürich,9,3,0.5,2\n")
    assert fa.read_network(tmp_path).checksum() == clean
    sellup = pl.DataFrame({"path": "0012", "days_prior": [28, 3], "demand": [5, 6], "frat5": [1.5, 2]})
    wide = sellup.pivot("days_prior", index="path", values=["demand", "frat5"])
    assert fa.read_network(LONG, wide).checksum() == fa.read_network(LONG, sellup).checksum()


def test_small_numbers_as_classes_and_as_days(saved):
    network = fa.read_network(saved("leg,capacity,fare_1,fare_2,mean_1,mean_2\nA,9,5,4,1,2\n"))
    assert (network.classes, network.products.product_demand.tolist()) == (("1", "2"), [1, 2])
    for days in ((1, 0), ("D-0", "D-1")):
        assert fa.read_network(saved(BY_FRAME.format(*days))).days_prior.tolist() == [1, 0]
    assert fa.read_network(saved("leg,capacity,fare_Y,demand_Y\nA,9,5,4\n")).classes == ("Y",)


def test_numbered_columns_beside_their_own_heading_are_still_ignored():
    network = fa.read_network(LONG[:2].drop("days_prior").with_columns(fare_24=1, fare_25=2))
    assert network.products.fare.tolist() == [400.5, 150]
    assert "ignored the columns fare_24, fare_25" in said(network)


REFUSED = [
    (CLASSES.replace("4.5", "x"), 4, "demand_Q", "'x' is not a finite"),
    (CLASSES.replace("150,3", ",3"), 4, "fare_Q", "empty"),
    (CLASSES.replace("400.5,150,3,4.5", ",,,"), 4, "fare_Y", "empty"),
    (CLASSES.replace("9,3,", "9,28,"), 4, "fare_Y", "duplicate of row 2"),
    (CLASSES.replace("demand_Q", "demand_M"), 1, "fare_Q", "no demand column"),
    (CLASSES.replace("fare_Q", "Y fare"), 1, "Y fare", "both this and fare_Y"),
    (CLASSES.replace("days_prior", "DCP"), 1, "DCP", "looks like days_prior"),
    (BY_CLASS.format("fare_Y", "fare_Q", "demand", "note"), 1, "demand", "unclear what this one covers"),
    (BY_CLASS.format("Y", "M", "Q", "fare"), 1, "Y", "nothing says what"),
    ("leg,capacity,fare_28,fare_3,demand_28,demand_3\nA,9,1,1,1,1\n", 1, "fare_28", "classes or days"),
    ("Title\n" + by_frame("D{}").replace("4.5", "-1"), 4, "D3", "-1 is negative"),
    (by_frame("{}").replace("4.5", ""), 3, "3", "empty"),
    (by_frame("{}").replace("fare", "note"), 1, "28", "nothing says what"),
    (by_frame("fare_{}").replace("fare,", "demand,"), 1, "demand", "unclear what this one covers"),
    (BY_FRAME.format(1, 2), 1, "1", "may number the frames"),
    (BY_FRAME.format("demand_1", "demand_2"), 1, "demand_1", "may number the frames"),
    (BY_FRAME.format("T1", "T2"), 1, "T1", "may number the frames"),
    (by_frame("demand_{}").replace("capacity", "demand"), 1, "demand", "unclear what this one covers"),
    (BY_CLASS.format("fare Y (EUR)", "fare Q (USD)", "demand Y", "demand Q"), 1, "fare Q (USD)", "currency"),
    ("leg,capacity,fare_Eco 10,fare_Eco 20\nA,9,1,1\n", 1, "fare_Eco 10", "classes or days"),
    ("leg,capacity,class,fare,28,about 14,3\nA,9,Y,1,1,1,1\n", 1, "about 14", "not a number of days"),
    ("leg,capacity,class,fare,28,,3\nA,9,Y,1,1,1,1\n", 1, "", "column number 6"),
    (BY_FRAME.format(-28, 3), 2, "-28", "before or after departure"),
    ("leg,capacity,class,fare,28,14,3-0\nA,9,Y,1,1,1,1\n", 1, "3-0", "not a number of days"),
    ("leg,capacity,class,fare,28,14,sd\nA,9,Y,1,1,1,1\n", 1, "sd", "unclear what this one covers"),
]


@pytest.mark.parametrize(("text", "row", "column", "words"), REFUSED, ids=[case[3] for case in REFUSED])
def test_a_fault_names_the_cell_as_the_user_has_it(saved, text, row, column, words):
    problem = problems(file := saved(text))[0]
    assert (problem.file, problem.row, problem.column) == (str(file), row, column)
    assert words in problem.fault
    assert "remove the row" not in problem.remedy  # it holds other classes or frames too


def test_a_fault_in_a_shared_cell_is_listed_once(saved):
    assert len(problems(saved(by_frame("{}").replace("150", "x")))) == 1


def test_errors_in_a_workbook_do_not_pass_for_a_class_off_sale(tmp_path):
    book = openpyxl.Workbook()
    for line in CLASSES.replace("150,3,4.5", "#N/A,3,#N/A").splitlines():
        book.active.append(line.split(","))
    book.save(tmp_path / "a.xlsx")
    problem = problems(tmp_path / "a.xlsx")[0]
    assert (problem.row, problem.column, "holds an error" in problem.fault) == (4, "fare_Q", True)


@pytest.mark.parametrize("on", ["class", "days_prior"])
def test_a_wide_history(on):
    long = pl.read_csv(SPLIT / "whole.csv")
    wide, expected = read_history(long.pivot(on, values=["fare", "open", "bookings"])), read_history(long)
    assert wide.products().equals(expected.products())
    for ours, theirs in zip(wide.history.blocks, expected.history.blocks, strict=True):
        assert ours.bookings.tolist() == theirs.bookings.tolist()


def test_days_alone_are_unclear_in_a_history_and_clear_in_a_frat5_table():
    long = pl.read_csv(SPLIT / "whole.csv").with_columns(open=1)
    with pytest.raises(fa.InputError, match="made in each frame, or those on hand"):
        read_history(long.pivot("days_prior", values="bookings"))
    history = (named := read_history(long)).history
    curve = pl.DataFrame({f"D{day:g}": 1 + day for day in history.days_prior})
    assert read_frat5(curve, named)[0].tolist() == (1 + history.days_prior[history.frame]).tolist()
