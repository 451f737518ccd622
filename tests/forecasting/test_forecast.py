import json

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import fareadj_jax as fa
from experiments.known_history import known_history

OBSERVED = np.array([22, 15, 17, 33, 16, 22, 22, 15, 22, 17, 23, 19, 31, 17, 30, 23, 31, 12, 41.0])
CENSORED = np.isin(np.arange(19), [2, 5, 7])


def one_class(bookings, share):
    mean, sd = fa.standard_forecast(np.reshape(bookings, (-1, 1, 1)), np.reshape(share, (-1, 1, 1)))
    return mean.item(), sd.item()


def em(values, censored):
    """The textbook iteration, over the first axis."""
    mean, sd = values.mean(0), values.std(0)
    for _ in range(100_000):
        z = (values - mean) / sd
        hazard = np.exp(-(z**2) / 2 - norm.logsf(z)) / np.sqrt(2 * np.pi)
        filled = np.where(censored, mean + sd * hazard, values)
        spread = np.where(censored, sd**2 * (1 + z * hazard - hazard**2), 0)
        before, mean, sd = mean, filled.mean(0), np.sqrt(filled.var(0) + spread.mean(0))
        if abs(mean - before).max() < 1e-10:
            return mean, sd
    raise AssertionError("EM did not converge")


def test_the_known_censored_normal():
    assert_allclose(one_class(OBSERVED, np.where(CENSORED, 0.5, 1)), (23.923, 7.452), atol=5e-4)


def test_nothing_censored_gives_the_ordinary_estimate():
    assert_allclose(one_class(OBSERVED, np.ones(19)), (OBSERVED.mean(), OBSERVED.std()), rtol=1e-6)


def test_it_reaches_the_fixed_point_of_em_however_heavy_the_censoring(random):
    demand = random.normal(40, 9, (26, 1, 30))
    limit = random.normal(np.linspace(15, 60, 30), 4, demand.shape)
    limit[:2] = np.inf  # one exact value above all the bounds would have an sd of 0
    bookings, censored = np.maximum(np.minimum(demand, limit), 1), demand > limit
    assert censored.sum(0).max() == 24
    assert_allclose(
        fa.standard_forecast(bookings, np.where(censored, 0.5, 1)), em(bookings, censored), rtol=2e-4
    )


@pytest.mark.parametrize(
    ("bookings", "share", "expected"),
    [
        ([0, 0, 0], [1, 1, 1], (0, 0)),
        ([0, 0, 0], [0, 0, 0], (0, 0)),
        ([4, 4, 1], [1, 1, 0.5], (4, 0)),
        ([1, 3, 0], [1, 1, 0], (2, 1)),
        ([2, 2, 0], [0.5, 0.5, 0], (4, 2)),
    ],
)
def test_cells_with_no_spread_or_no_whole_frame(bookings, share, expected):
    assert_allclose(one_class(bookings, share), expected, atol=1e-6)
    counts, shares = (jnp.asarray(part, float).reshape(3, 1, 1) for part in (bookings, share))
    gradient = jax.grad(lambda counts: sum(fa.standard_forecast(counts, shares)).sum())(counts)
    assert np.isfinite(gradient).all()


def test_a_hybrid_forecast_by_hand():
    # FRAT5 2 halves the demand for each 100, so p is 1/16, 1/2 and 1, and the first is capped at 10.
    is_open = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0], [0, 0, 0]])[:, None]
    bookings = np.array([[1, 2, 12], [2, 4, 0], [1, 0, 0], [0, 0, 0]])[:, None]
    product, price, sd = fa.hybrid_forecast(bookings, is_open, [500, 200, 100], 2)
    q, share = np.array([12, 8, 10]), np.array([1, 7, 8]) / 16
    assert_allclose(product[0], [1, 1, 0], atol=1e-6)
    assert_allclose(price[0], q.mean() * share, rtol=1e-5)
    assert_allclose(sd[0] ** 2, np.array([2 / 3, 1, 0]) + q.var() * share, rtol=1e-5)


def test_a_class_that_was_lowest_for_part_of_a_frame_splits_its_bookings():
    made = fa.hybrid_forecast([[[8, 3]]], [[[1, 0.25]]], [200, 100], 2)
    assert_allclose(made.product_demand, [[2, 0]])
    assert_allclose(made.price_demand, [[7.5, 7.5]], rtol=1e-6)


def test_the_forecasts_are_pure_and_ignore_the_order_of_classes(random):
    is_open = np.arange(4) <= random.integers(0, 4, (3, 12, 2, 1))
    bookings, fare = random.poisson(3, is_open.shape) * is_open, np.array([400, 300, 200, 100.0])
    frat5, order = random.uniform(1.5, 3, (3, 2)), random.permutation(4)
    direct = fa.hybrid_forecast(bookings, is_open, fare, frat5)
    traced = jax.jit(jax.vmap(fa.hybrid_forecast, (0, 0, None, 0)))
    assert_allclose(
        traced(bookings[..., order], is_open[..., order], fare[order], frat5),
        np.array(direct)[..., order],
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[[1]]], [[[0]]], [100], 2), r"bookings\[0, 0, 0\] are in a closed class"),
        (([[[1]]], [[[2]]], [100], 2), "above 1"),
        (([1], [1], [100], 2), "departures, frames, classes"),
        (([[[1]]], [[[1]]], [100], 1), "frat5 is 1"),
        (([[[1, 1]]], [[[1, 1]]], [3, 2, 1], 2), "shapes do not fit"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(fa.InputError, match=message):
        fa.hybrid_forecast(*arguments)


def test_q_forecasting_recovers_price_demand_given_the_true_frat5():
    truth = known_history(3, product=0.0, reactive=False)
    frat5 = 1 + np.log(2) / (truth.beta[:, 0] * truth.base_fare)
    curve = pl.DataFrame({"path": truth.history["path"].unique().sort(), "frat5": frat5})
    made = fa.forecast(truth.history, frat5=curve).products
    assert_allclose(made["price_demand"].to_numpy().reshape(3, -1).sum(1), truth.price.sum(1), rtol=0.08)
    assert made["product_demand"].sum() == 0


def test_a_ragged_table_gives_each_path_what_the_array_function_gives_it(double):
    table = known_history(2, departures=12, fare_noise=0.1, slices=2).history
    small = table.filter(
        pl.col("departure") < 9, pl.col("days_prior") > 7, pl.col("class") != "V", path="P00001"
    )
    ragged = pl.concat([table.filter(path="P00000"), small]).sample(fraction=1, shuffle=True, seed=0)
    made = fa.forecast(ragged, frat5=[1.5, 1.7, 2, 2.5, 3]).products.filter(path="P00001")
    bookings, share, fare = (small[name].to_numpy().reshape(9, 4, 5) for name in ("bookings", "open", "fare"))
    expected = fa.hybrid_forecast(bookings, share, fare.mean(0), [1.5, 1.7, 2, 2.5], past_fare=fare)
    assert_allclose(made.select(expected._fields).to_numpy().T, np.reshape(expected, (3, -1)), atol=1e-9)


def never_open_history(bookings):
    """Give Y and Q these bookings in three frames. A class with none is closed."""
    rows = [
        (path, departure, day, name, fare, count is not None, count or 0)
        for path in "AB"
        for departure in range(4)
        for name, fare, counts in zip("YQ", (200, 100), bookings, strict=True)
        for day, count in zip((21, 14, 7), counts, strict=True)
    ]
    columns = ["path", "departure", "days_prior", "class", "fare", "open", "bookings"]
    return pl.DataFrame(rows, columns, orient="row")


@pytest.mark.parametrize("method", ["standard", "smoothing"])
@pytest.mark.parametrize(
    ("bookings", "expected"),
    [
        (((2, 4, 8), (4, 8, None)), 16),
        (((1, 1, 2), (30, 30, None)), 6),
        (((2, 4, 8), (None, None, None)), 0),
        (((2, 4, None), (4, 8, None)), 0),
    ],
)
def test_a_class_that_was_never_open_in_a_frame_follows_its_other_frames(method, bookings, expected):
    products = fa.forecast(never_open_history(bookings), method=method).products
    unseen = products.filter(pl.col("class") == "Q", days_prior=7)
    assert_allclose(unseen["demand"], [expected] * 2, rtol=1e-4)
    assert (unseen["sd"] >= expected**0.5).all()


@pytest.fixture
def history(tmp_path):
    columns = {"path": "A", "departure": range(19), "days_prior": 7, "class": "Y", "fare": 100}
    shares = np.where(CENSORED, "0.5", "yes")
    pl.DataFrame(columns | {"open": shares, "bookings": OBSERVED}).write_csv(tmp_path / "history.csv")
    (tmp_path / "legs.csv").write_text("leg,capacity\nA,100\n")
    return tmp_path / "history.csv"


@pytest.mark.parametrize(("options", "column"), [((), "demand"), (("--frat5", "2"), "price_demand")])
def test_optimize_reads_what_the_command_writes(command, history, tmp_path, options, column):
    assert command("forecast", history, *options, "--out", tmp_path / "demand").returncode == 0
    written = pl.read_csv(tmp_path / "demand" / "products.csv")
    assert_allclose(written.select(column, "sd").row(0), (23.923, 7.452), atol=5e-4)
    run = command("optimize", tmp_path / "demand", tmp_path / "legs.csv", "--out", tmp_path / "controls")
    assert "ignored" not in run.stderr
    summary = json.loads((tmp_path / "controls" / "summary.json").read_text())
    assert summary["expected_revenue"] == pytest.approx(2392.3, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "hybrid"), "needs a FRAT5"),
        (("--frat5", "0.9"), "frat5 is 0.9"),
        (("--frat5", "nan"), "frat5 is nan"),
        (("--frat5", "1.5,2"), "2 values and the history has 1 frames"),
        (("--frat5", "steep"), "neither numbers nor a file"),
    ],
)
def test_bad_options_are_refused(command, history, options, message):
    run = command("forecast", history, *options)
    assert run.returncode == 2
    assert message in run.stderr


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ({"days_prior": [14], "frat5": [2]}, "no frat5 for A at days_prior 7"),
        ({"frat5": [2, 3]}, "duplicate"),
    ],
)
def test_a_frat5_table_must_give_each_frame_one_value(history, curve, message):
    with pytest.raises(fa.InputError, match=message):
        fa.forecast(history, frat5=pl.DataFrame(curve))
