"""What all array functions share: they can be traced, seldom compile, and have true annotations."""

import inspect
import subprocess
import sys
from contextlib import contextmanager

import chex
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from tests.array_cases import BOOKINGS, CASES, DEMAND, FARE, OPEN, SETS, case
from tests.conftest import ROOT


@contextmanager
def programs_built():
    """Lists each program that is lowered, whether or not the cache on disk then has it."""
    built = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            built.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield built
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_every_array_function_has_a_case():
    takes_arrays = {name for name in fa.__all__ if ": Numbers" in str(inspect.signature(getattr(fa, name)))}
    assert takes_arrays - {"fit_logit", "Policy"} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_jit_changes_nothing_and_new_numbers_compile_nothing(name):
    function, (first, *rest) = case(name)
    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(lambda *arrays: function(*arrays), n=1))
    function(first, *rest), jitted(first, *rest)
    with programs_built() as built:
        plain, traced = function(2 * first, *rest), jitted(2 * first, *rest)
    assert built == []
    chex.assert_trees_all_equal_shapes_and_dtypes(plain, traced)
    chex.assert_trees_all_close(plain, traced, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_known_arrays_may_be_used_inside_jit(name):
    function, arrays = case(name)
    known = [jnp.asarray(array) for array in arrays]
    assert jax.eval_shape(lambda: function(*known)) == jax.eval_shape(function, *known)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_the_papers_booking_limits(self):
        @self.variant
        def limits(fare):
            buyers = fa.sellup_demand(fare, demand=140, beta=0.0015)
            adjusted = fa.adjust_fares(fare, price_demand=buyers, sd=2 * buyers**0.5)
            return fa.emsrb(adjusted.fare, adjusted.demand, adjusted.sd, seats=100).booking_limit

        assert limits(np.arange(1200.0, 0, -200)).tolist() == [100, 65, 48, 16, 0, 0]

    @chex.variants(with_jit=True, without_jit=True)
    def test_wrong_shapes_and_types_come_with_a_remedy(self):
        mistakes = [
            (fa.logit_sales, (SETS, 5.0, DEMAND[:2]), r"offered \(4, 3\), weight \(1, 2\)\. Pass \[sets"),
            (fa.efficient_frontier, (FARE[None], SETS, SETS * 1.0), r"fare \(1, 3\).*vmap for more"),
            (fa.efficient_frontier, (FARE, SETS, SETS[1:] * 1.0), r"sales \(3, 3\).*vmap for more"),
            (fa.efficient_frontier, (FARE, SETS[:0], SETS[:0] * 1.0), "at least one set"),
            (fa.seats_from_bid_prices, (FARE, BOOKINGS[0], OPEN[0, 0]), r"seats_left \(3,\)\. Pass"),
            (fa.sellup_demand, (FARE + 1j, 9.0, 0.01), "fare is complex. Pass real numbers"),
        ]
        for function, arguments, message in mistakes:
            with pytest.raises(fa.InputError, match=message):
                self.variant(function)(*arguments)


def test_the_annotations_of_shapes_and_types_are_true():
    """In a process of its own, because the checks are added as modules are imported."""
    run = subprocess.run(
        [sys.executable, "-m", "tests.array_cases"], cwd=ROOT, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (0, "annotations are checked\n"), run.stderr


def hub(seed, spokes):
    random = np.random.default_rng(seed)
    names = [f"L{k}" for k in range(spokes)]
    routes = {name: [name] for name in names} | {f"L0-{name}": ["L0", name] for name in names[1:]}
    legs = pl.DataFrame({"leg": names, "capacity": random.integers(26, 31, spokes)})
    paths = pl.DataFrame([{"path": path, "leg": leg} for path in routes for leg in routes[path]])
    ladder = pl.DataFrame({"class": ["Y", "M", "Q"], "fare": FARE})
    products = pl.DataFrame({"path": list(routes)}).join(ladder, how="cross")
    noise = random.uniform(0.9, 1.1, (2, len(products)))
    products = products.with_columns(fare=pl.col("fare") * noise[0], price_demand=5 * noise[1])
    return fa.read_network(legs, paths, products)


def test_a_second_network_of_like_size_compiles_nothing():
    first = fa.optimize(hub(0, 7))
    with programs_built() as built:
        second = fa.optimize(hub(1, 6))
        assert built == [] and second.expected_revenue != first.expected_revenue
        jax.jit(lambda x: x + 1)(0)
    assert len(built) == 1, "the count works"
