"""Histories with net bookings, counts on hand, fares that are not given, cabins and near names."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.io.tables.history import read_history
from tests.io.test_meaning import CASES, problems, table

HEADER = "path,departure,days_prior,class,fare,open,bookings;"
ZERO_FARES = CASES / "fare-zero-open-row"
ESTIMATES = {
    "standard": fa.forecast,
    "hybrid": lambda history: fa.forecast(history, frat5=2),
    "calibrate": fa.calibrate,
}


def refusal(history, estimate=read_history):
    with pytest.raises(fa.InputError) as caught:
        estimate(history)
    [problem] = caught.value.problems
    return problem


@pytest.mark.parametrize("file", ["history.csv", "history_empty.csv"])
def test_a_fare_with_no_sale_is_not_averaged_in(file):
    made = fa.forecast(ZERO_FARES / file)
    controls = fa.optimize(fa.read_network(made.products, ZERO_FARES / "legs.csv"))
    assert made.notices == ()
    assert controls.availability.select("class", "seats").rows() == [("Y", 8), ("Q", 4)]
    assert controls.expected_revenue == pytest.approx(1367.75, rel=1e-4)


@pytest.mark.parametrize("file", ["history.csv", "history_empty.csv"])
@pytest.mark.parametrize("method", ESTIMATES)
@pytest.mark.parametrize("last_fare", [150, 160])
def test_every_method_gives_what_the_whole_fares_give(file, method, last_fare):
    gaps = pl.read_csv(ZERO_FARES / file)
    gaps[-1, "fare"] = last_fare  # where fares vary, each departure's own are kept
    whole = gaps.with_columns(fare=pl.when(pl.col("class") == "Y").then(400).otherwise("fare"))
    products = ESTIMATES[method](gaps).products
    assert products["fare"][0] == 400
    assert_frame_equal(products, ESTIMATES[method](whole).products)


def test_a_class_with_no_fare_in_a_frame_takes_that_of_its_other_frames():
    named = read_history(
        table(HEADER + "A,1,7,Y,0,yes,0;A,1,7,Q,90,yes,3;A,1,3,Y,400,yes,1;A,1,3,Q,90,yes,1")
    )
    assert named.products().filter(days_prior=7).rows() == [("A", "Y", 7, 400), ("A", "Q", 7, 90)]
    assert "neither a fare nor a sale" in named.notices[0]


def test_a_class_with_no_fare_at_all_is_named():
    assert "taken to be free" in read_history(table(HEADER + "A,1,7,Y,0,yes,0")).notices[0]
    assert "no fare in any row" in refusal(table(HEADER + "A,1,7,Y,,yes,0")).fault


@pytest.mark.parametrize("method", ESTIMATES)
def test_net_bookings_keep_their_total(method):
    made = ESTIMATES[method](CASES / "net-cancellations" / "history.csv")
    assert "net cancellations" in made.notices[0]
    tables = [made.products, *([made.sellup] if method == "calibrate" else [])]
    network = fa.read_network(*tables, pl.DataFrame({"leg": "P", "capacity": 100}))
    # A calibration has a prior, so it only comes near.
    total = pytest.approx(22, rel=0.05 if method == "calibrate" else 1e-9)
    assert (
        network.products.product_demand.sum()
        + network.products.price_demand.sum()
        + network.sellup.demand.sum()
        == total
    )
    assert fa.optimize(network, method="lp").upper_bound / 200 == total


def test_a_loss_comes_off_the_latest_bookings_of_its_own_class():
    net = {"Y": [5, 2, -4, 3, -1], "Q": [1, 1, 1, 1, 1]}
    rows = [
        f"A,1,{9 - k},{name},9,{int(n > 0)},{n}" for name, counts in net.items() for k, n in enumerate(counts)
    ]
    named = read_history(table(HEADER + ";".join(reversed(rows))))
    stayed = named.products().with_columns(stayed=named.history.bookings)
    assert stayed.filter(pl.col("class") == "Y")["stayed"].to_list() == [3, 0, 0, 2, 0]
    assert stayed.filter(pl.col("class") == "Q")["stayed"].to_list() == net["Q"]


def test_a_loss_of_more_than_was_booked_is_refused():
    problem = refusal(table(HEADER + "A,1,7,Y,9,yes,2;A,1,3,Y,9,yes,-5;A,2,7,Y,9,yes,30"))
    assert (problem.row, problem.column) == (2, "bookings")
    assert "lost 3 more" in problem.fault and "before the first frame" in problem.remedy


def test_counts_on_hand_called_bookings_are_named_and_the_remedy_is_right():
    counts = pl.read_csv(CASES / "cumulative-bookings" / "history_booked.csv").rename({"Booked": "bookings"})
    assert "only rises" in read_history(counts).notices[0]
    own = counts.with_columns(pl.col("bookings") - pl.col("bookings").shift(fill_value=0).over("departure"))
    made = fa.forecast(own)
    assert made.products["demand"].sum() == pytest.approx(40) and made.notices == ()


def test_counts_on_hand_are_seen_past_a_closed_class_or_a_cancellation():
    counts = pl.read_csv(CASES / "cumulative-bookings" / "history_booked.csv")
    assert "counts on hand" in refusal(counts.with_columns(open=pl.col("days_prior") > 7)).fault
    longer = pl.concat([counts, counts.with_columns(path=pl.lit("R"))])
    longer[-1, "Booked"] = 30
    assert "nearly always rises" in read_history(longer).notices[-1]


def test_near_names_in_a_history_are_named():
    said = "".join(read_history(table(HEADER + "123,1,7,Y,9,yes,1;0123,1.0,7,y,9,yes,1")).notices)
    assert all(pair in said for pair in ("'0123' and '123'", "'Y' and 'y'", "'1' and '1.0'"))


def test_estimates_joined_to_a_near_name_show_both(tmp_path):
    history = pl.read_csv(ZERO_FARES / "history.csv").with_columns(path=123)
    fa.calibrate(history).write(tmp_path)
    assert (
        "123 is not a leg in the legs table, though there is '0123'"
        in problems(tmp_path, table("leg,capacity;0123,9"))[0].fault
    )
    assert (
        "'123.0'" in refusal(history, lambda rows: fa.forecast(rows, frat5=table("path,frat5;123.0,2"))).fault
    )
