"""Input that could be taken to mean something else is read rightly, or named."""

import polars as pl
import pytest

import fareadj_jax as fa
from tests.conftest import ROOT
from tests.io.test_reading import problems
from tests.scenarios import one_leg

CASES = ROOT / "tests" / "cases"
LEGS = pl.DataFrame({"leg": ["F1", "F2", "F3"], "capacity": 10})
PRODUCTS = pl.DataFrame({"path": ["P", "R"], "class": "Y", "fare": [400, 300], "demand": 20})


def table(text):
    return pl.read_csv(text.replace(";", "\n").encode(), infer_schema=False)


def notices(*sources):
    return "\n".join(fa.read_network(*sources).notices)


def bound(*sources):
    return fa.optimize(fa.read_network(*sources), method="lp").upper_bound


@pytest.mark.parametrize(
    ("files", "pair"),
    [
        (["a", "b"], "'0123' and '123'"),
        (["a", "c"], "'123' and '123.0'"),
        (["a", "b", "c"], "'0123' and '123' and '123.0'"),
        (["upper", "lower"], "'Y' and 'y'"),
    ],
)
def test_near_names_in_different_files_are_named_once(files, pair):
    network = fa.read_network(*(CASES / "near-names" / f"{name}.csv" for name in files))
    [notice] = [notice for notice in network.notices if pair in notice]
    assert all(f"{name}.csv" in notice for name in files)


@pytest.mark.parametrize(
    ("names", "is_near"),
    [
        *(
            (pair, True)
            for pair in (["SK 0123", "SK123"], ["7", "7,00"], ["Zurich", "Zürich"], ["A-1", "A1"])
        ),
        *((pair, False) for pair in (["10", "100"], ["1.05", "1.5"], ["1-12", "11-2"], ["101", "11"])),
    ],
)
@pytest.mark.parametrize("column", ["path", "class", "family"])
def test_which_names_are_near(names, is_near, column):
    products = one_leg([2, 1], demand=1).with_columns(pl.Series(column, names))
    assert ("taken to be different" in notices(products)) == is_near


def test_a_path_may_be_named_nearly_as_its_leg_is():
    assert "taken to be" not in notices(
        LEGS, table("path,leg;f1,F1"), table("path,class,fare,demand;f1,Y,1,1")
    )


@pytest.mark.parametrize(
    ("tables", "both"),
    [
        (["leg,capacity;0123,5", "path,class,fare,demand;123,Y,9,1"], ("123 is not a leg", "'0123'")),
        (["leg,capacity;12,5", "path,leg;A,12.0", "path,class,fare,demand;A,Y,9,1"], ("12.0 is", "'12'")),
        (["leg,capacity,class,fare,demand;12,5,Y,9,1", "path,demand,beta;012,1,1"], ("path 012", "'12'")),
        (["leg,capacity,class,fare;A,5,Y,9", "path,arrivals,class,weight;A,1,y,1"], ("class y", "'Y'")),
        (["leg,capacity,class,fare;A,5,Y,9", "path,open,class,demand;A,y,Y,1"], ("class 'y'", "'Y'")),
        (
            ["leg,capacity,class,fare,family;A,5,Y,9,Flex", "path,family,demand,beta;A,flex,1,1"],
            ("flex", "'Flex'"),
        ),
    ],
)
def test_an_unknown_name_is_refused_with_the_one_it_nearly_is(tables, both):
    fault = problems(*map(table, tables))[0].fault
    assert all(words in fault for words in both)


def test_a_second_leg_is_read():
    assert bound(CASES / "second-leg-dropped") == pytest.approx(4000)


@pytest.mark.parametrize(
    "paths",
    [
        *(
            f"{header};P,F1,F2;R,F2,"
            for header in (
                *("path,Leg 1,Leg 2", "path,leg_2,leg_1", "Itinerary,Flight,Flight 2", "path,leg,second_leg"),
                *("OD,1st Flight,2nd Flight", "path,leg0,leg1", "path,leg,leg.1", "path,firstLeg,lastLeg"),
                *("Route,Flight No 1,Flight No 2", "path,Leg A,Leg B", "path,leg1_id,leg2_id"),
            )
        ),
        "path,Leg 1,Leg 2,Leg 3;P,F1,,F2;R,F2,,",
        "path,leg,leg_1,leg_2;P,F1,F1,F2;P,F2,F1,F2;R,F2,F2,",
        "path,leg,last_leg;P,F1,no;P,F2,yes;R,F2,yes",
    ],
)
def test_numbered_legs_are_the_same_as_a_row_for_each(paths):
    wanted = fa.read_network(LEGS, PRODUCTS, table("path,leg;P,F1;P,F2;R,F2"))
    assert fa.read_network(LEGS, PRODUCTS, table(paths)).path_legs.tolist() == wanted.path_legs.tolist()


@pytest.mark.parametrize(
    ("paths", "row", "column", "words"),
    [
        ("path,Leg 1,Leg 2;P,F1,F2;R,F2,f3", 2, "Leg 2", "though there is 'F3'"),
        ("path,Leg 1,Leg 2;P,F1,F1;R,F2,", 1, "Leg 2", "duplicate"),
        ("path,Leg 1,Leg 2;P,F1,F2;R,,", 2, "Leg 1", "has no leg"),
        ("path,Leg 1,Leg 2;P,F1,F2;P,F3,;R,F2,", 1, "Leg 2", "several rows"),
        ("path,leg,LEG;P,F1,F2;R,F2,", None, "LEG", "call them Leg 1, Leg 2"),
    ],
)
def test_a_fault_in_numbered_legs_names_its_own_column(paths, row, column, words):
    problem = problems(LEGS, PRODUCTS, table(paths))[0]
    assert (problem.row, problem.column) == (row, column)
    assert words in str(problem)


@pytest.mark.parametrize("twin", ["Fare 2", "demand_2", "Price2", "second class", "Fare 2 (EUR)", "Seats 2"])
def test_a_numbered_twin_is_refused(twin):
    [problem] = problems(one_leg([2, 1], demand=1).with_columns(pl.lit(7).alias(twin)))
    assert problem.column == twin
    assert "rows of their own" in problem.remedy


@pytest.mark.parametrize(("cell", "is_named"), [("F2", True), ("F1", False), ("OSL", False)])
def test_legs_under_any_other_heading_are_named(cell, is_named):
    said = notices(LEGS, PRODUCTS, table(f"path,leg,Return;P,F1,{cell};R,F2,"))
    assert ("Return names legs, but is not read, so P takes no seat on F2" in said) == is_named


def test_a_standard_deviation_is_not_taken_for_demand():
    _, spread = problems(CASES / "demand-to-come" / "products.csv")
    assert spread.column == "forecast_stdev" and "Call it sd" in spread.remedy


def test_numbered_legs_in_products_need_a_paths_table():
    [problem] = problems(LEGS, table("leg,Leg 2,class,fare,demand;F1,F2,Y,9,1"))
    assert "paths table" in problem.remedy


@pytest.mark.parametrize(
    ("name", "cell"), [("fare_2", None), ("demand_2", 1), ("fare_2025", 7), ("last_fare", 7)]
)
def test_what_is_no_twin_is_ignored(name, cell):
    assert f"ignored the column {name}" in notices(one_leg([2, 1], demand=1, **{name: cell}))


def test_paths_with_their_own_capacity_on_one_leg_are_named():
    assert "B shares leg F1" in notices(
        table("path,leg,capacity,class,fare,demand;A,F1,9,Y,5,1;B,F1,9,Y,5,1")
    )


def test_a_curve_that_is_rebased_is_named():
    assert "base_fare" in (said := notices(CASES / "sellup-base")) and "from 100 to 400" in said
    products, sellup = (pl.read_csv(CASES / "sellup-base" / f"{name}.csv") for name in ("products", "sellup"))
    assert "base_fare" not in notices(products, sellup.with_columns(base_fare=100))
    assert "base_fare" not in notices(products.filter(fare=400), sellup)


def test_a_hybrid_forecast_says_that_it_cannot_answer_to_fares(tmp_path, command):
    history = ROOT / "tests" / "format_1" / "history.csv"
    edited = fa.forecast(history, frat5=2).products.with_columns(pl.col("fare") * 10, capacity=20)
    edited.write_csv(tmp_path / "products.csv")
    run = command("optimize", tmp_path / "products.csv", "--method", "lp")
    assert run.returncode == 0
    assert "cannot answer to a changed fare" in run.stderr and "sellup table with a base_fare" in run.stderr


def test_several_dates_under_an_unclear_heading_are_refused():
    days = pl.read_csv(CASES / "dates-merged" / "forecast.csv", try_parse_dates=True)
    [problem] = problems(days.rename({"Departure Date": "Date"}))
    assert "2027-03-01, 2027-03-02, 2027-03-03" in problem.fault and "called departure" in problem.remedy


def test_two_capacities_suggest_cabins():
    assert "add a cabin" in problems(pl.read_csv(CASES / "cabins" / "products.csv").drop("Cabin"))[0].remedy


@pytest.mark.parametrize(
    "columns",
    [
        {"departure": ["2027-03-01", "1 Mar 2027"]},
        {"cabin": ["Y", " y"]},
        {"cabin": ["Y", None]},
        {"cabin": [[1], [2]]},
        {"date": ["2027-02-01", "2027-02-22"]},
        {"currency": "EUR", "load_factor": 0.8},
    ],
)
def test_a_harmless_column_changes_nothing(columns):
    plain = one_leg([2, 2], demand=1, days_prior=[28, 7]).with_columns(pl.lit("Y").alias("class"))
    network = fa.read_network(plain.hstack(pl.DataFrame({"row": [0, 1]} | columns)))
    assert fa.optimize(network, method="lp").upper_bound == bound(plain)
    assert "modelled" not in "".join(network.notices)


def test_paths_that_bring_several_unread_dates_to_a_leg_are_named():
    dated = PRODUCTS.with_columns(pl.Series("date", ["2027-03-01", "2027-03-02"]))
    assert "on leg F2" in notices(LEGS, table("path,leg;P,F1;P,F2;R,F2"), dated)


def test_demand_to_come_is_named():
    file = CASES / "demand-to-come" / "renamed.csv"
    assert "only falls" in notices(file) and "Call the column demand_to_come" in notices(file)
    assert "only falls" not in notices(pl.read_csv(file).rename({"demand": "demand_to_come"}))


def test_sellup_demand_to_come_is_named():
    sellup = pl.DataFrame({"path": "A", "days_prior": [7, 28, 14, 3], "demand": [4, 9, 8, 1], "frat5": 2})
    assert "only falls" in notices(one_leg([2, 1]), sellup)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("cancel_rate", "only from a cancellations table"),
        ("cxlRate", "only from"),
        ("group_size", "not modelled"),
    ],
)
def test_what_is_ignored_and_would_matter_is_said(column, words):
    for sources in (
        [LEGS.with_columns(pl.lit(0.1).alias(column)), one_leg([1], demand=1)],
        [one_leg([1], demand=1, **{column: 0.1})],
    ):
        [notice] = [notice for notice in fa.read_network(*sources).notices if column in notice]
        assert words in notice


def test_several_currencies_are_named():
    assert "has EUR, USD" in notices(one_leg([2, 1], demand=1, currency=["EUR", "USD"]))


@pytest.mark.parametrize(
    ("products", "words"),
    [
        (one_leg([2], demand=1, seats_left=3), "the capacity less the seats left"),
        (one_leg([2], demand=1, variance=3), "square root"),
        (one_leg([2], demand=1, DCP=3), "not the frame's number"),
        (one_leg([2], demand=-1), "earlier frames"),
        (one_leg([2], demand=1, sold=0.8), "not a share"),
        (one_leg([2, 1], demand=1, sold=[1, 2]), "added up over its classes"),
        (pl.concat([one_leg([2], demand=1)] * 2), "different departures or cabins"),
    ],
)
def test_a_remedy_says_how_to_convert(products, words):
    [problem] = problems(products)
    assert words in problem.remedy


def test_the_example_gets_no_needless_notice(command, tmp_path):
    assert command("example", tmp_path / "hub", "--legs", 4).returncode == 0
    assert fa.read_network(tmp_path / "hub").notices == ()
