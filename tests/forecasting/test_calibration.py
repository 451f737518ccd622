import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import optimize

import fareadj_jax as fa
from experiments.calibration_recovery import recovery
from experiments.calibration_speed import fit_all, scipy_problem, unfitted
from experiments.known_history import known_history


@pytest.fixture(scope="module")
def truth():
    return known_history(150, seed=7)


@pytest.fixture(scope="module")
def fitted(truth):
    return fa.calibrate(truth.history)


def assert_recovered(estimate, standard_error, actual):
    bias, median_error, coverage = recovery(estimate, standard_error, actual)
    assert abs(bias) < 0.03
    assert median_error < 0.08
    assert 0.90 <= coverage <= 0.99


def test_a_constant_beta_is_recovered_under_reactive_closures(truth, fitted):
    assert_recovered(fitted.sellup["fitted_beta"], fitted.sellup["beta_se"], truth.beta)
    assert fitted.summary["beta_sources"] == {"fitted": 150}
    assert fitted.path_fit["converged"].all()
    assert fitted.path_fit["departure_cv"].mean() == pytest.approx(8**-0.5, rel=0.03)


@pytest.mark.parametrize(
    "settings",
    [{"trend": 1.0}, {"product": 0.0}, {"fare_noise": 0.1, "slices": 2}, {"limits": True}],
    ids=lambda settings: next(iter(settings)),
)
def test_beta_is_recovered_from_other_kinds_of_history(settings):
    truth = known_history(150, seed=8, **settings)
    table = fa.calibrate(truth.history).sellup
    assert_recovered(table["fitted_beta"], table["beta_se"], truth.beta)


def test_volumes_are_recovered_with_honest_errors(truth, fitted):
    errors = fitted.standard_errors
    price = recovery(fitted.sellup["fitted_demand"], errors["sellup_demand_se"][::6], truth.price)
    above = (errors["class"] != "V").to_numpy()
    product = recovery(
        *(
            np.ravel(part)[above]
            for part in (fitted.products["product_demand"], errors["product_demand_se"], truth.product)
        )
    )
    for found in (price, product):
        assert abs(found.bias) < 0.05
        assert 0.90 <= found.coverage <= 0.99


def test_held_out_departures_are_predicted_and_not_fitted(truth, fitted):
    summary = fitted.summary
    assert summary["held_out_predicted"] == pytest.approx(summary["held_out_bookings"], rel=0.02)
    assert summary["held_out_rmse"] < summary["fare_means_rmse"] < summary["class_means_rmse"]
    # Ten times the bookings in the last frame of the held-out departures must leave the predictions alone.
    one = truth.history.filter(path="P00000").with_columns(pl.col("departure") + 1000)
    held = (pl.col("departure") % 5 == 4) & (pl.col("days_prior") == 7)
    before = fa.calibrate(one).summary
    after = fa.calibrate(one.with_columns(pl.col("bookings") * (1 + 9 * held))).summary
    assert before["held_out_bookings"] == one.filter(pl.col("departure") % 5 == 4)["bookings"].sum()
    assert after["held_out_predicted"] == pytest.approx(before["held_out_predicted"], rel=0.01)


def test_thin_paths_borrow_strength():
    truth = known_history(80, seed=9, volume=np.where(np.arange(80) < 40, 0.004, 1))
    together = fa.calibrate(truth.history)
    alone = [fa.calibrate(part).sellup for part in truth.history.partition_by("path")[:40]]
    errors = [
        recovery(table["fitted_beta"], table["beta_se"], truth.beta[:40]).median_error
        for table in (together.sellup.head(200), pl.concat(alone))
    ]
    assert errors[0] < 0.8 * errors[1]
    assert "thin" in together.path_fit["beta_source"][:40]
    assert set(together.path_fit["beta_source"][40:]) == {"fitted"}


def test_a_path_unlike_all_the_others_keeps_its_own_beta(truth):
    """Sixty copies of one path say that paths do not differ. Another has its fares twice as far apart."""
    one = truth.history.filter(path="P00000")
    odd = one.with_columns(path=pl.lit("odd"), fare=2 * pl.col("fare") - pl.col("fare").min())
    copies = [one.with_columns(path=pl.lit(f"copy {number}")) for number in range(60)]
    beta = fa.calibrate(pl.concat([*copies, odd])).sellup["beta"]
    assert beta.tail(5).mean() == pytest.approx(beta.head(5).mean() / 2, rel=0.08)


def buyers(made, path, name):
    """Those who buy a class in each frame when it is the only one open, by the tables that optimize reads."""
    rows = made.products.filter(path=path).join(made.sellup, ["path", "days_prior"], maintain_order="left")
    tabulated = pl.coalesce("^price_demand$", 0.0).cum_sum().over("days_prior")
    on_curve = pl.col("demand") * (pl.col("beta") * (pl.col("base_fare") - pl.col("fare"))).exp()
    return rows.with_columns(buyers=pl.col("product_demand") + tabulated + on_curve).filter(
        pl.col("class") == name
    )["buyers"]


def unidentifiable(truth):
    one = truth.history.filter(path="P00000")
    is_open = pl.col("class") == "H"
    return [
        one.with_columns(path=pl.lit("empty"), bookings=pl.col("bookings") * 0),
        one.with_columns(
            path=pl.lit("one fare"), open=is_open.cast(float), bookings=(3 * is_open).cast(pl.Int16)
        ),
        one.with_columns(path=pl.lit("shut"), open=0.0, bookings=pl.col("bookings") * 0),
    ]


def test_a_beta_that_cannot_be_identified_is_pooled_and_marked(truth, fitted):
    made = fa.calibrate(pl.concat([truth.history, *unidentifiable(truth)]))
    assert made.path_fit.tail(3).select("beta_source", "converged").rows() == [("pooled", True)] * 3
    scaled = np.log(truth.beta * truth.base_fare[:, None])
    pooled = made.sellup.tail(15)
    assert_allclose(np.log(pooled["fitted_beta"] * pooled["base_fare"]), scaled.mean(), atol=0.04)
    assert_allclose(pooled["beta_se"] / pooled["fitted_beta"], scaled.std(), rtol=0.15)
    assert_allclose(made.sellup["beta"].head(750), fitted.sellup["beta"], rtol=2e-3)
    for name in ("empty", "shut"):
        assert made.sellup.filter(path=name)["demand"].sum() == 0
        assert made.products.filter(path=name)["product_demand"].sum() == 0
    assert_allclose(buyers(made, "one fare", "H"), 3, rtol=0.01)


def test_a_frame_that_cannot_identify_beta_is_marked(truth, fitted):
    assert fitted.path_fit["borrowed_frames"].is_null().all()
    early = (pl.col("path") == "P00001") & (pl.col("days_prior") > 21)
    history = truth.history.head(3 * 7500).with_columns(open=pl.when(early).then(1.0).otherwise("open"))
    made = fa.calibrate(history)
    assert made.path_fit["borrowed_frames"].to_list() == [None, "35|28", None]


def test_with_nothing_to_pool_from_the_usual_curve_is_assumed_and_not_trusted(truth):
    made = fa.calibrate(pl.concat(unidentifiable(truth)))
    assert set(made.path_fit["beta_source"]) == {"assumed"}
    curve = made.sellup.filter(path="one fare")
    assert curve["fitted_frat5"].is_sorted() and curve["fitted_frat5"].is_between(1.3, 3).all()
    assert_allclose(curve["evidence"], 0, atol=1e-6)
    assert_allclose(curve["frat5"] - 1, 0.15 * (curve["fitted_frat5"] - 1))


def test_sell_up_is_not_extrapolated_without_limit(truth):
    top = truth.history.filter(path="P00000").with_columns(
        fare=pl.when(pl.col("class") == "Y").then(1e5).otherwise("fare"),
        open=pl.col("class") == "Y",
        bookings=(pl.col("class") == "Y").cast(int),
    )
    made = fa.calibrate(top)
    assert_allclose(buyers(made, "P00000", "Y"), 1, rtol=0.01)
    assert buyers(made, "P00000", "V").is_between(1, 3.03).all()


def test_row_order_and_currency_change_nothing(truth, fitted):
    changed = truth.history.sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("fare") * 1000)
    made = fa.calibrate(changed)
    assert_allclose(made.sellup["beta"] * 1000, fitted.sellup["beta"], rtol=1e-6)
    assert_frame_equal(made.products.drop("fare"), fitted.products.drop("fare"))


def test_padding_changes_nothing(truth):
    """A larger path with no bookings pads the other in every axis, and adds nothing to the pool."""
    keep = (pl.col("class") != "Y", pl.col("departure") < 100, pl.col("days_prior") != 21)
    small = truth.history.filter(*keep, path="P00001")
    marker = truth.history.filter(path="P00002", days_prior=21, departure=0, bookings=0).head(1)
    tight, padded = (fa.calibrate(pl.concat([small, other])) for other in (marker, unidentifiable(truth)[0]))
    assert_frame_equal(tight.sellup.head(4), padded.sellup.head(4), rel_tol=2e-3)
    assert_frame_equal(tight.products.head(20), padded.products.head(20), rel_tol=5e-3)


def test_the_optimum_and_its_errors_are_scipys(truth):
    (batch,) = unfitted(truth.history.head(3 * 7500))
    problems = [scipy_problem(batch, ladder) for ladder in range(3)]
    fit_all([batch], tolerance=1e-6)
    for problem, ours, factor in zip(problems, batch.parameters, batch.fitted.factor, strict=True):
        found = optimize.minimize(*problem, jac=True, method="L-BFGS-B", options={"ftol": 1e-15})
        assert_allclose(ours, found.x, atol=5e-3)
        # Fisher's information is the mean of the Hessian, so the two differ by the noise of the sales.
        hessian = optimize.approx_fprime(ours, lambda point, problem=problem: problem[0](point)[1], 1e-6)
        errors = (np.linalg.inv(each).diagonal() ** 0.5 for each in (factor @ factor.T, hessian[:-1, :-1]))
        assert_allclose(*(each[batch.coefficients.start :] for each in errors), rtol=0.1)


def test_three_commands_go_from_history_to_controls(command, tmp_path):
    network, demand = tmp_path / "network", tmp_path / "demand"
    command("example", network, "--legs", 4, "--history")
    assert "Nothing was written" in command("calibrate", network / "history.csv").stdout
    assert (
        command("calibrate", network / "history.csv", "--out", demand, "--format", "parquet").returncode == 0
    )
    bounds = []
    for sources in ([demand, network / "legs.csv", network / "paths.csv"], [network]):
        run = command("optimize", *sources, "--method", "lp", "--out", tmp_path / "controls")
        assert run.returncode == 0
        assert "ignored the column" not in run.stderr
        bounds.append(json.loads((tmp_path / "controls" / "summary.json").read_text())["upper_bound"])
    assert bounds[0] == pytest.approx(bounds[1], rel=0.1)
