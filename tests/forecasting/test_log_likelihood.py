"""`sellup_log_likelihood` against SciPy. The manual's optax loop, which `test_docs` runs, recovers a beta."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import fareadj_jax as fa

pytestmark = pytest.mark.usefixtures("double")
FARE = np.array([200.0, 300.0, 100.0])
TRUTH = {
    "demand": np.array([6.0, 3.0]),
    "beta": np.array([0.01, 0.004]),
    "departure_cv": 0.4,
    "product_demand": np.array([[1.0, 0.5, 0.0], [2.0, 1.5, 0.3]]),
}


def history(departures, seed=0):
    """Changing fares, and shares that are not nested."""
    random = np.random.default_rng(seed)
    share = random.choice([0, 0.3, 0.7, 1], (departures, 2, 3))
    return random.poisson(2 * share), share, FARE * random.uniform(0.9, 1.1, share.shape)


def means(share, paid, demand, beta, product_demand, base_fare=100):
    cheaper = np.where(paid[..., None, :] < paid[..., :, None], share[..., None, :], 0).max(-1)
    buyers = demand[:, None] * np.exp(-beta[:, None] * (paid - base_fare))
    return product_demand * share + buyers * np.maximum(share - cheaper, 0)


def by_quadrature(bookings, share, paid, departure_cv, **parameters):
    factor = stats.gamma(departure_cv**-2, scale=departure_cv**2)

    def density(g, counts, mean):
        return stats.poisson.pmf(counts, g * mean).prod() * factor.pdf(g)

    departures = zip(bookings, means(share, paid, **parameters), strict=True)
    return sum(np.log(integrate.quad(density, 0, 12, each, epsabs=0)[0]) for each in departures)


def possible(bookings, share, paid):
    return bookings * (means(share, paid, TRUTH["demand"], TRUTH["beta"], TRUTH["product_demand"]) > 0)


@pytest.mark.parametrize("departures", [1, 4])
def test_it_is_the_poisson_probability_integrated_over_the_factor(departures):
    bookings, share, paid = history(departures)
    bookings = possible(bookings, share, paid)
    found = fa.sellup_log_likelihood(bookings, share, FARE, past_fare=paid, **TRUTH)
    assert found == pytest.approx(by_quadrature(bookings, share, paid, **TRUTH), abs=1e-7)
    found = fa.sellup_log_likelihood(bookings, share, FARE, base_fare=150, **TRUTH)
    steady = np.broadcast_to(FARE, share.shape)
    assert found == pytest.approx(by_quadrature(bookings, share, steady, base_fare=150, **TRUTH), abs=1e-7)


def test_one_class_is_negative_binomial_and_so_is_the_gradient_at_no_product_demand():
    counts = np.array([3, 0, 7, 5])

    def ours(product):
        given = {"demand": 4.0, "beta": 0.0, "departure_cv": 0.5, "product_demand": product}
        return fa.sellup_log_likelihood(counts[:, None, None], True, [100], **given)

    def theirs(product):
        return stats.nbinom.logpmf(counts, 4, 4 / (4 + 4 + product)).sum()

    value, slope = jax.jit(jax.value_and_grad(ours))(0.0)
    assert (value, slope) == pytest.approx((theirs(0), (theirs(1e-5) - theirs(-1e-5)) / 2e-5), rel=1e-7)


def test_a_closure_at_a_sale_adds_the_log_of_the_rate_of_sales():
    """The cheap class sold 3 in a quarter of the frame. The dear one sold none, so the rate was 12."""

    @jax.jit
    def ours(chance):
        given = {"demand": 9.0, "beta": 0.01, "departure_cv": 0.3, "closed_by_sale": chance}
        return fa.sellup_log_likelihood([[[0, 3]]], [[[1, 0.25]]], [200, 100], **given)

    assert ours(0.5) - ours(0.0) == pytest.approx(0.5 * np.log(12))


def test_first_axes_and_vmap_are_paths():
    bookings, share, _ = map(np.stack, zip(history(4, 1), history(4, 2), strict=True))
    given, cv = {"demand": 5.0, "beta": 0.01, "product_demand": 1.0}, np.array([0.2, 0.6])

    def ours(bookings, share, cv):
        return fa.sellup_log_likelihood(bookings, share, FARE, departure_cv=cv, **given)

    apart = [ours(*path) for path in zip(bookings, share, cv, strict=True)]
    np.testing.assert_allclose(jax.jit(ours)(bookings, share, cv), apart)
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(bookings, share, cv), apart)
    assert jax.eval_shape(ours, bookings[0], share[0], cv).shape == (2,)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"departure_cv": 0}, "above 0"),
        ({"beta": -0.01}, "beta is -0.01"),
        ({"closed_by_sale": 2}, "from 0 to 1"),
        ({"demand": [1, 2]}, "the history's frames and classes"),
        ({"past_fare": np.ones((1, 2, 3))}, "the history's frames and classes"),
        ({"product_demand": [1, 2]}, "shapes do not fit"),
    ],
)
def test_mistakes_are_refused(mistake, message):
    given = {"demand": 5, "beta": 0.01, "departure_cv": 0.3} | mistake
    with pytest.raises(fa.InputError, match=message):
        fa.sellup_log_likelihood(np.ones((4, 1, 3)), True, FARE, **given)
