"""`evaluate` measures controls as they stand."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import poisson

import fareadj_jax as fa
from tests.conftest import ROOT

LEGS = pl.DataFrame({"leg": "A", "capacity": 10})
# All of Q's demand comes before Y's.
PRODUCTS = pl.DataFrame(
    {"path": "A", "class": ["Y", "Q"] * 3, "days_prior": [21, 21, 14, 14, 3, 3], "fare": [400, 100] * 3}
).with_columns(demand=pl.Series([0, 4, 0, 5, 6, 0]))
NETWORK = fa.read_network(LEGS, PRODUCTS)
LIMITS = pl.DataFrame({"leg": "A", "class": ["Q", "Y"], "booking_limit": [3, 10]})


def littlewood(limit, low=9):
    """The revenue with a limit on Q."""
    sold, late = np.minimum(np.arange(80), limit), np.arange(80)
    from_y = np.minimum(late[None], 10 - sold[:, None]) @ poisson.pmf(late, 6)
    return poisson.pmf(np.arange(80), low) @ (100 * sold + 400 * from_y)


def assert_earns(controls, expected, **options):
    result = fa.evaluate(NETWORK, method=[], controls=controls, runs=4096, **options)
    assert result.methods["method"].to_list() == ["given"]
    assert abs(result.revenue - expected) < 4 * result.revenue_se < 60


def test_limits_hold_through_the_horizon():
    assert_earns(LIMITS, littlewood(3))
    assert_earns(LIMITS, littlewood(3), reoptimize=2)
    assert_earns(
        fa.Policy(booking_limit=[[10, 5]] if NETWORK.classes[0] == "Y" else [[5, 10]]), littlewood(5)
    )


def test_later_rows_replace_earlier_ones():
    closed = LIMITS.with_columns(days_prior=14, booking_limit=pl.Series([0, 10]))
    assert_earns([LIMITS.with_columns(days_prior=21), closed], littlewood(3, low=4))
    prices = pl.DataFrame({"leg": "A", "days_prior": [21, 14], "bid_price": [100, 101]})
    assert_earns(prices, littlewood(10, low=4))
    assert_earns(prices, littlewood(10, low=4), steps=5000)


def test_bid_prices_by_seat():
    seats = np.arange(1, 13)
    assert_earns(
        pl.DataFrame({"leg": "A", "seats_left": seats, "bid_price": np.where(seats > 6, 0, 200)}),
        littlewood(4),
    )


def test_face_fares_meet_the_prices_unless_adjusted_ones_are_given():
    network, prices = fa.read_network(ROOT / "configs" / "two_legs"), fa.Policy(bid_price=np.zeros(2))
    controls = fa.optimize(network, method="lp")
    for given in (controls, fa.solve(network.problem(), method="lp", lp="exact")):
        assert fa.evaluate(network, method="lp", controls=given, runs=16).methods["difference"][1] == 0
    free = fa.evaluate(network, method="lp", controls=prices, runs=16)
    cheapest = free.class_mix.filter(pl.col("class") == "6")["bookings"]
    assert cheapest[0] > 100 and cheapest[1] == 0
    assert free.methods["adjust"].to_list() == [False, True]


@pytest.mark.parametrize("format", ["csv", "xlsx"])
def test_the_command_reads_the_results_of_optimize(command, tmp_path, format):
    source = ROOT / "configs" / "two_legs"
    controls = fa.optimize(fa.read_network(source))
    controls.write(tmp_path / "controls", format=format)
    given = tmp_path / "controls"
    run = command("evaluate", source, "--controls", given, "--runs", 16, "--out", tmp_path / "out")
    assert run.returncode == 0 and "given adjusted fares" in " ".join(run.stderr.split()), run.stderr
    expected = fa.evaluate(fa.read_network(source), controls=controls, runs=16).methods["revenue"]
    assert pl.read_csv(tmp_path / "out" / "methods.csv")["revenue"].to_list() == pytest.approx(
        expected.to_list()
    )


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (LIMITS[:1], "leg A has no booking limit for class Y"),
        (LIMITS.with_columns(leg=pl.lit("B")), "row 1, column leg: the network has no leg B"),
        (LIMITS.with_columns(days_prior=14), "no booking limit for class . at days_prior 21"),
        (LIMITS.with_columns(days_prior=20), "no frame starts at days_prior 20"),
        (pl.concat([LIMITS, LIMITS]), "is a duplicate of row"),
        (LIMITS.rename({"class": "bucket"}), "the limits are for virtual buckets"),
        (pl.DataFrame({"leg": "A", "seats_left": [1, 2], "bid_price": 5}), "no bid price for 3 seats left"),
        ([LIMITS, pl.DataFrame({"leg": "A", "bid_price": 5})], "both bid prices and booking limits"),
        (LEGS, "the table holds no controls"),
        (5, "controls has the type int"),
    ],
)
def test_controls_that_do_not_fit_are_refused(controls, message):
    with pytest.raises(fa.InputError, match=message):
        fa.evaluate(NETWORK, controls=controls)
