"""A derivative is right, or it is refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fareadj_jax as fa
from tests import reference
from tests.scenarios import PAPER_FARES

BETA = 0.0015
NETWORK = {"paths": [[0], [0, 1]], "seats": [3, 2]}
FARE, DEMAND = jnp.array([[300.0, 100], [500, 200]]), jnp.array([[1.0, 3], [1, 2]])
PROGRAMS = {
    "bellman": lambda fare, demand: fa.bellman(fare, demand, seats=3).revenue,
    "steps": lambda fare, demand: fa.bellman(fare, demand, seats=3, steps=20).revenue,
    "pricing": lambda fare, demand: fa.pricing_dp(fare, demand, seats=3).revenue,
    "exact": lambda fare, demand: fa.exact_network_dp(fare, demand, **NETWORK, steps=20).revenue,
    "decomposition": lambda fare, demand: fa.dp_decomposition(fare, demand, **NETWORK).revenue,
}


@jax.jit
@partial(jax.value_and_grad, argnums=1)
def nearly_through(fare, demand):
    return fa.dp_decomposition(fare, demand, paths=[[0], [1], [0, 1]], seats=[5, 5]).revenue


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_of_dynamic_programs_are_refused(program, outer):
    for inner, by in ((jax.jacrev, 0), (jax.jacfwd, 1)):
        second = outer(jax.jit(inner(PROGRAMS[program], 0)), by)
        with pytest.raises(fa.InputError, match=r"no second derivative.*central differences"):
            jax.eval_shape(second, FARE, DEMAND)


def test_the_remedy_gives_the_second_derivative(double):
    def adjusted(beta):
        return fa.adjust_fares(PAPER_FARES, price_demand=fa.sellup_demand(PAPER_FARES, 140, beta))[:2]

    slope, step = jax.jit(jax.grad(lambda beta: fa.bellman(*adjusted(beta), seats=40).revenue)), 0.02 * BETA
    low, middle, high = (
        reference.leg_bid_prices(*np.array(adjusted(BETA + k * step))[:, None], 40).sum() for k in (-1, 0, 1)
    )
    curvature = (low - 2 * middle + high) / step**2
    assert curvature == pytest.approx(2.5e10, rel=0.02)
    assert float(slope(BETA + step) - slope(BETA - step)) / (2 * step) == pytest.approx(curvature, rel=0.02)


@pytest.mark.parametrize("program", ["steps", "exact"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_traced_input_that_breaks_a_limit_has_no_derivative(program, mode):
    assert np.isnan(jax.jit(mode(PROGRAMS[program], 1))(FARE, 10 * DEMAND)).all()


def test_the_closed_forms_keep_their_second_derivatives(double):
    """The adjusted fare of 100 below 200 is `100 - 100 / expm1(100 * beta)`."""

    def adjusted_fare(beta):
        return fa.adjust_fares([200, 100], price_demand=fa.sellup_demand([200, 100], 9, beta)).fare[1]

    rise = np.exp(100 * 0.01)
    curvature = -(100**3) * rise * (rise + 1) / (rise - 1) ** 3
    assert float(jax.jit(jax.hessian(adjusted_fare))(0.01)) == pytest.approx(curvature, rel=1e-9)


@pytest.mark.parametrize("local", [[1e-4, 0], [0, 2], [0.05, 0]], ids=str)
def test_legs_that_fix_only_the_sum_of_their_costs_keep_a_sound_gradient(double, local):
    fare, demand = np.array([[300, 120], [280, 100], [500, 210]]), np.array([local, [0, 0], [3, 4.0]])
    (before, slope), (after, _) = (
        nearly_through(fare, demand + step * np.eye(6)[0].reshape(3, 2)) for step in (0, 1e-3)
    )
    assert float(slope[0, 0]) == pytest.approx(float(after - before) / 1e-3, rel=0.01)


def test_single_precision_gives_the_gradient_of_double_there():
    inputs = (np.array([[300.0, 120], [280, 100], [500, 210]]), np.array([[0, 2], [0, 0], [3, 4.0]]))
    single = np.asarray(nearly_through(*inputs)[1])
    with jax.enable_x64(True):
        assert single == pytest.approx(np.asarray(nearly_through(*inputs)[1]), abs=1)
