"""A small call of every public array function. `python -m tests.array_cases` checks annotations on them."""

import sys
from functools import partial

import jax
import numpy as np
from jaxtyping import TypeCheckError, install_import_hook, jaxtyped

import fareadj_jax as fa

FARE, DEMAND = np.array([300.0, 200.0, 100.0]), np.array([1.0, 2.0, 4.0])
SETS = np.tril(np.ones((4, 3), bool), -1)
BOOKINGS = np.arange(30.0).reshape(5, 2, 3) % 4
OPEN = np.where(BOOKINGS > 0, 1.0, 0.0)
NETWORK = {"paths": [[0], [0, 1]], "seats": [4, 2]}

# The function's name, its array arguments, and the rest. Every first argument may be scaled.
CASES = {
    "frat5_to_beta": ((np.array([2.0, 3.0]), np.array(100.0)), {}),
    "sellup_demand": ((FARE, np.array(9.0), np.array(0.01)), {}),
    "logit_sales": ((SETS * 1.0, np.array([5.0, 2.0]), np.stack([DEMAND, 1 / DEMAND])), {}),
    "adjust_fares": ((FARE,), {"price_demand": DEMAND, "product_demand": 1.0}),
    "adjust_logit_fares": ((FARE, np.array(9.0), DEMAND), {}),
    "efficient_frontier": ((FARE, SETS, SETS * DEMAND), {}),
    "bellman": ((FARE, DEMAND), {"seats": 4}),
    "pricing_dp": ((FARE, DEMAND), {"seats": 4}),
    "emsrb": ((FARE, DEMAND), {"seats": 4}),
    "deterministic_optimum": ((FARE, DEMAND), {"seats": 4}),
    "dp_decomposition": ((np.stack([FARE, 1.5 * FARE]), DEMAND), NETWORK),
    "exact_network_dp": ((np.stack([FARE, 1.5 * FARE]), DEMAND), NETWORK | {"steps": 32}),
    "Problem": ((np.stack([FARE, 1.5 * FARE]), DEMAND), NETWORK),
    "seats_from_limits": ((np.array([9.0, 5.0, 2.0]), np.array([1.0, 0.0, 1.0])), {}),
    "seats_from_bid_prices": ((FARE, np.array([250.0, 150.0, 50.0, 10.0]), np.array(4.0)), {}),
    "standard_forecast": ((BOOKINGS, OPEN), {}),
    "hybrid_forecast": ((BOOKINGS, OPEN, FARE, np.array(2.0)), {}),
    "sellup_log_likelihood": (
        (BOOKINGS, OPEN, FARE),
        {"demand": 3.0, "beta": 0.01, "departure_cv": 0.3, "product_demand": 1.0},
    ),
}


def case(name):
    arrays, rest = CASES[name]
    if name == "Problem":
        return lambda fare, price: fa.solve(fa.Problem(fare, fa.HybridDemand(1, price, 2), **rest)), arrays
    return partial(getattr(fa, name), **rest), arrays


def check_fields(function, *arrays):
    """The import hook leaves out the fields of named tuples."""
    result = function(*arrays)
    fields = type(result).__annotations__ if isinstance(result, tuple) else {}
    with jaxtyped("context"):
        for field, hint in fields.items():
            assert isinstance(getattr(result, field), hint), (type(result), field)


def check_annotations():
    """Trace every case with each jaxtyping annotation in the package checked. Nothing is compiled."""
    sys.dont_write_bytecode = True
    parts = ("demand", "frontier", "policy", "optimizers", "forecasting")
    checker = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
    install_import_hook([f"fareadj_jax.{part}" for part in parts], checker)
    for name in CASES:
        function, arrays = case(name)
        jax.eval_shape(partial(check_fields, function), *arrays)
        if name in ("bellman", "dp_decomposition"):
            jax.eval_shape(jax.grad(lambda *arrays, solve=function: solve(*arrays).revenue), *arrays)
    batch = np.stack([np.stack([FARE] * 2)] * 5)
    for name in ("bellman", "pricing_dp", "emsrb", "deterministic_optimum", "sellup_demand", "adjust_fares"):
        function, arrays = case(name)
        jax.eval_shape(partial(check_fields, function), batch, *arrays[1:])
    try:
        fa.all_offer_sets("three")
    except TypeCheckError:
        print("annotations are checked")


if __name__ == "__main__":
    check_annotations()
