"""The `rival_fares` table, against classes that are picked out by hand."""

from datetime import date

import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.network import horizon

FARES = {"Y": 500.0, "B": 400.0, "M": 300.0, "Q": 200.0}
DAYS = [date(2027, 3, day) for day in (10, 11, 12)]
LEGS = pl.DataFrame({"leg": ["A", "B", "C"], "capacity": 40})
PATHS = pl.DataFrame({"path": ["A", "B"], "leg": ["A", "B"], "market": "OSL-CPH"})
PRODUCTS = pl.DataFrame(
    [{"path": path, "class": name, "fare": FARES[name], "demand": 2.0} for path in "ABC" for name in FARES]
)
DATED_LEGS = LEGS.join(pl.DataFrame({"departure": DAYS}), how="cross")
CABINS = [
    pl.concat([table.with_columns(cabin=pl.lit(cabin)) for cabin in "JY"]) for table in (LEGS, PRODUCTS)
]


def rivals(market="OSL-CPH", fare=350, **columns):
    return pl.DataFrame({"market": market, "fare": fare, **columns})


def closed(*tables, **options):
    """With seats to spare, nothing else closes a class."""
    controls = fa.optimize(fa.read_network(*tables), **{"method": "lp"} | options)
    rows = controls.availability.filter(seats=0).select("^(path|departure|cabin|class)$")
    assert f"rival_fares closed {len(rows)} class" in " ".join(controls.notices)
    return {" ".join(map(str, row)) for row in rows.rows()}


def notices(*tables):
    return " ".join(fa.read_network(*tables).notices)


@pytest.mark.parametrize("method", ["dp", "lagrangian", "emsrb", "davn", "lp"])
@pytest.mark.parametrize("terms", [{}, {"no_show": 0.1, "denied_cost": 900}], ids=["plain", "overbooked"])
def test_it_closes_the_cheaper_classes_and_changes_nothing_else(method, terms):
    tables = [LEGS.with_columns(**terms), PATHS, PRODUCTS]
    plain, matched = (
        fa.optimize(fa.read_network(*tables, *more), method=method) for more in ([], [rivals()])
    )
    undercuts = (pl.col("path") != "C") & pl.col("class").is_in(["M", "Q"])
    assert plain.availability["seats"].min() > 0
    reason = pl.when(undercuts).then(pl.lit("rival")).otherwise("reason")
    expected = plain.availability.with_columns(pl.col("seats") * ~undercuts, reason=reason)
    assert_frame_equal(matched.availability, expected)
    assert_frame_equal(matched.leg_results, plain.leg_results)
    assert matched.expected_revenue == plain.expected_revenue
    (notice,) = set(matched.notices) - set(plain.notices)
    assert all(it in notice for it in ("closed 4 classes", "beyond the paper", "of 0, and this run has 1"))


@pytest.mark.parametrize(("fare", "classes"), [(0, ""), (200, ""), (300, "Q"), (301, "MQ"), (900, "MQ")])
def test_an_equal_fare_and_the_two_dearest_stay_open(fare, classes):
    tables = [LEGS, PATHS, PRODUCTS, rivals("C", fare)]
    assert closed(*tables, adjustment=0) == {f"C {name}" for name in classes}
    assert ("row 1: the rival fare of 900.00 is above every fare of C" in notices(*tables)) == (fare == 900)


def test_a_class_that_was_closed_already_is_not_counted():
    controls = fa.optimize(fa.read_network(LEGS.with_columns(capacity=5), PRODUCTS, rivals("C")), method="lp")
    assert "closed 1 class in" in controls.notices[-1]


def test_a_dates_own_row_comes_before_one_for_any_date():
    table = rivals("C", [250, 350, 0, 350], departure=[None, *DAYS[1:], date(2027, 4, 1)])
    assert closed(DATED_LEGS, PRODUCTS, table) == {"C 2027-03-10 Q", "C 2027-03-11 M", "C 2027-03-11 Q"}
    assert closed(DATED_LEGS, PRODUCTS, table, today="2027-03-11") == {"C 2027-03-11 M", "C 2027-03-11 Q"}
    assert "row 4: the rival fare is for a date or a cabin" in notices(DATED_LEGS, PRODUCTS, table)
    assert closed(LEGS, PRODUCTS, table) == {"C Q"}
    assert "row 2: the rival fare is for a date" in notices(LEGS, PRODUCTS, table)


def test_windows_count_each_class_once(monkeypatch):
    monkeypatch.setattr(horizon, "WINDOW_ROWS", 50)
    legs = LEGS[:2].join(pl.DataFrame({"departure": [date(2027, 3, k) for k in range(1, 13)]}), how="cross")
    paths = pl.DataFrame({"path": "C", "leg": ["A", "B"], "day_offset": [0, 1]})
    assert len(horizon.Horizon(fa.read_network(legs, paths, PRODUCTS)).spans()) > 1
    assert len(closed(legs, paths, PRODUCTS, rivals("C"))) == 2 * 11


def test_only_the_classes_on_sale_now_make_the_ladder_and_at_their_filed_fares():
    products = PRODUCTS.with_columns(days_prior=30, advance_purchase=(pl.col("class") == "B") * 21)
    filed = PRODUCTS.select("path", "class", pl.col("fare").replace(200, 290))
    for fare, classes in ((280, "B"), (450, "BQ")):
        network = fa.read_network(DATED_LEGS, products, filed, rivals("C", fare), today="2027-03-01")
        now = fa.optimize(network, method="lp").availability.filter(path="C", departure=DAYS[0], seats=0)
        assert set(now["class"]) == set(classes)


def test_cabins():
    assert closed(*CABINS, rivals("C", [250, 350], cabin=["j", "Y"])) == {"C J Q", "C Y M", "C Y Q"}
    assert closed(LEGS, PRODUCTS, rivals("C", 250, cabin="Y")) == {"C Q"}
    assert closed(*(table.filter(cabin="Y") for table in CABINS), rivals("C", 250)) == {"C Y Q"}
    assert "row 1: the rival fare is for a date or a cabin" in notices(*CABINS, rivals("C", cabin="W"))
    with pytest.raises(fa.InputError, match=r"row 1.*market C sells several cabins.*one of J, Y"):
        fa.read_network(*CABINS, rivals("C"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (rivals(fare=[250, 350], carrier=["SK", "DY"]), r"row 2.*duplicate of row 1.*only the lowest"),
        (rivals("osl-cph"), r"row 1.*there is no market osl-cph.*OSL-CPH"),
        (rivals(fare=-5), r"row 1.*negative"),
        (rivals(date="2027-03-10"), r"column date.*cannot use this column"),
    ],
)
def test_what_is_refused(table, message):
    with pytest.raises(fa.InputError, match=message):
        fa.read_network(LEGS, PATHS, PRODUCTS, table)


def test_an_unknown_market_gets_a_notice():
    assert "row 1: left out the rival_fares rows of A" in notices(LEGS, PATHS, PRODUCTS, rivals("A"))
    assert closed(LEGS, PATHS, PRODUCTS, rivals("A")) == set()


def test_it_is_found_in_every_kind_of_source(tmp_path):
    tables = {"legs": LEGS, "products": PRODUCTS, "rival_fares": rivals("C", 250, **{"class": "T"})}
    (folder := tmp_path / "in").mkdir()
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        for name, table in tables.items():
            table.write_csv(folder / f"{name}.csv")
            table.write_excel(book, name.replace("_", " ").title())
    for name in ("Competitor fares 1 March.csv", "rivals.csv"):
        tables["rival_fares"].write_csv(tmp_path / name)
        assert closed(LEGS, PRODUCTS, tmp_path / name) == {"C Q"}
    headed = rivals("C", 999, **{"Lowest Competitor Fare (EUR)": 250})
    for sources in ([folder], [tmp_path / "book.xlsx"], folder.iterdir(), [LEGS, PRODUCTS, headed]):
        assert closed(*sources) == {"C Q"}


def test_the_carriers_own_tables_are_not_taken_for_it(tmp_path):
    filed = PRODUCTS.select("class", "fare", market="path", competitor_fare=350)
    for own in ([PRODUCTS, filed], [PRODUCTS.with_columns(market="path", competitor_fare=350)]):
        controls = fa.optimize(fa.read_network(LEGS, *own), method="lp")
        assert controls.availability["seats"].min() > 0
        assert "only from one column of a rival_fares table" in " ".join(controls.notices)
    rivals("C").write_csv(tmp_path / "fares.csv")
    with pytest.raises(fa.InputError, match="column class"):
        fa.read_network(LEGS, PRODUCTS, tmp_path / "fares.csv")


@pytest.mark.parametrize("legs", [LEGS, DATED_LEGS], ids=["undated", "dated"])
def test_the_other_commands_say_that_they_do_not_use_it(legs):
    network = fa.read_network(legs, PRODUCTS, rivals("C"))
    assert "not used by evaluate" in " ".join(fa.evaluate(network, method="lp", runs=2).notices)
    assert "not used by sensitivity" in " ".join(fa.sensitivity(network, runs=0).notices)
    with pytest.warns(UserWarning, match="does not use rival_fares"):
        network.problem()
