import json

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from fareadj_jax.forecasting.sellup.model import model_of
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import integrate, optimize, stats

import fareadj_jax as fa
from experiments.calibration_recovery import recovery
from experiments.calibration_speed import scipy_problem
from experiments.known_history import known_history
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.sellup import estimates as sellup
from fareadj_jax.forecasting.sellup import likelihood
from fareadj_jax.forecasting.sellup.pooling import vague_belief
from fareadj_jax.io.tables.history import read_history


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
    assert_recovered(fitted.sellup["beta"], fitted.sellup["beta_se"], truth.beta)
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
    assert_recovered(table["beta"], table["beta_se"], truth.beta)


def test_volumes_are_recovered_with_honest_errors(truth, fitted):
    errors = fitted.standard_errors
    price = recovery(fitted.sellup["demand"], errors["sellup_demand_se"][::6], truth.price)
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
    assert summary["held_out_rmse"] < summary["class_means_rmse"]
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
        recovery(table["beta"], table["beta_se"], truth.beta[:40]).median_error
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
    assert any("one fare" in notice and "pooled" in notice for notice in made.notices)
    scaled = np.log(truth.beta * truth.base_fare[:, None])
    pooled = made.sellup.tail(15)
    assert_allclose(np.log(pooled["beta"] * pooled["base_fare"]), scaled.mean(), atol=0.04)
    assert_allclose(pooled["beta_se"] / pooled["beta"], scaled.std(), rtol=0.15)
    assert_allclose(made.sellup["beta"].head(750), fitted.sellup["beta"], rtol=2e-3)
    for name in ("empty", "shut"):
        assert made.sellup.filter(path=name)["demand"].sum() == 0
        assert made.products.filter(path=name)["product_demand"].sum() == 0
    curve = made.sellup.filter(path="one fare")
    assert_allclose(curve["demand"] * np.exp(-curve["beta"] * 0.6 * curve["base_fare"]), 3, rtol=0.01)


def test_a_frame_that_cannot_identify_beta_is_marked(truth, fitted):
    assert fitted.path_fit["borrowed_frames"].is_null().all()
    early = (pl.col("path") == "P00001") & (pl.col("days_prior") > 21)
    history = truth.history.head(3 * 7500).with_columns(open=pl.when(early).then(1.0).otherwise("open"))
    made = fa.calibrate(history)
    assert made.path_fit["borrowed_frames"].to_list() == [None, "35|28", None]
    assert any("some frames of P00001" in notice for notice in made.notices)


def test_with_nothing_to_pool_from_the_assumption_is_stated(truth):
    made = fa.calibrate(pl.concat(unidentifiable(truth)))
    assert set(made.path_fit["beta_source"]) == {"assumed"}
    assert_allclose(made.sellup["frat5"], 2)
    assert any("FRAT5 of 2 is assumed" in notice for notice in made.notices)


def test_sell_up_is_not_extrapolated_without_limit(truth):
    top = truth.history.filter(path="P00000").with_columns(
        fare=pl.when(pl.col("class") == "Y").then(1e5).otherwise("fare"),
        open=pl.col("class") == "Y",
        bookings=(pl.col("class") == "Y").cast(int),
    )
    made = fa.calibrate(top)
    assert set(made.products["class"]) == {"Y"}
    assert_allclose(made.sellup["demand"], 1, rtol=0.01)
    assert any("Left out" in notice for notice in made.notices)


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


def test_the_optimum_is_scipys(truth):
    model = model_of(read_history(truth.history.head(3 * 7500)).history)
    prior = vague_belief(3, model.patterns)
    (fit,) = sellup.fit_history(model, prior, is_final=True)
    for path in range(3):
        problem = scipy_problem(model, prior, path)
        found = optimize.minimize(*problem, jac=True, method="L-BFGS-B", options={"ftol": 1e-15})
        assert_allclose(np.concatenate([np.ravel(part[path]) for part in fit.parameters]), found.x, atol=5e-3)


def tiny_path(seed):
    random = np.random.default_rng(seed)
    share = np.sort(random.choice([0, 0.3, 1, 1], (2, 3, 4)), axis=1)[:, ::-1]
    fare = np.array([1, 0.5, 0])[:, None] + random.uniform(0, 0.1, share.shape)
    lowest = share - np.pad(share[:, 1:], [(0, 0), (0, 1), (0, 0)])
    assert_allclose(lowest_share(jnp.asarray(share), jnp.asarray(fare), 1), lowest)
    parameters = likelihood.Parameters(
        *(jnp.asarray(random.normal(0, 0.5, shape)) for shape in ((2, 3), 2, 4, 2, ()))
    )
    # The curve bends at a fare of 0.4, and each departure has two effects.
    rise, design = np.stack([np.minimum(fare, 0.4), np.maximum(fare - 0.4, 0)]), random.normal(0, 1, (2, 4))

    def means(parameters):
        beta = jnp.exp(parameters.beta).reshape(2, 2, 1, 1)
        price = jnp.exp(parameters.price[:, None, None] - (beta * rise).sum(0))
        scale = jnp.exp(parameters.effects @ design)[None, None]
        return scale * (jnp.exp(parameters.product)[..., None] * share + price * lowest)

    def sales(bookings):
        knots = np.eye(4).reshape(2, 2, 4)
        return likelihood.summarise(*map(jnp.asarray, (bookings, share, lowest, rise, knots, design)))

    return parameters, means, sales


def test_the_likelihood_is_the_integral_over_the_demand_factor(double):
    first, means, sales = tiny_path(0)
    second, bookings = tiny_path(1)[0], np.random.default_rng(0).poisson(means(first)).astype(float)

    def by_quadrature(parameters):
        mean, shape = np.asarray(means(parameters)), np.exp(float(parameters.shape))

        def density(factor, departure):
            chance = stats.poisson.pmf(bookings[..., departure], factor * mean[..., departure]).prod()
            return chance * stats.gamma.pdf(factor, shape, scale=1 / shape)

        return -sum(np.log(integrate.quad(density, 0, 30, (k,), epsabs=0)[0]) for k in range(4))

    ours = [jax.jit(likelihood.negative_log_likelihood)(point, sales(bookings)) for point in (first, second)]
    assert ours[0] - ours[1] == pytest.approx(by_quadrature(first) - by_quadrature(second), abs=1e-6)


def test_the_information_is_the_hessian_at_the_expected_bookings(double):
    parameters, means, sales = tiny_path(2)
    expected = sales(means(parameters))
    hessian = jax.hessian(lambda x: likelihood.negative_log_likelihood(parameters.with_means(x), expected))
    information, _ = jax.jit(likelihood.information)(parameters, expected)
    assert_allclose(information, jax.jit(hessian)(parameters.means()), atol=1e-10)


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
