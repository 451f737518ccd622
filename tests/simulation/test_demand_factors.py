"""`evaluate` when each departure has a demand factor that the controls do not know."""

import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from experiments.demand_update import busy_leg, gain
from fareadj_jax.examples.hub import example_tables
from fareadj_jax.simulation.known_demand.demand_factors import Learner
from tests.own_code import LegEmsrb
from tests.scenarios import one_leg


@pytest.fixture
def learnt(monkeypatch):
    """Each learner's bookings and exposure, whenever it is asked for its factors."""
    seen, factor = [], Learner.factor

    def spy(self):
        seen.append((self.sold.copy(), self.expected.copy()))
        return factor(self)

    monkeypatch.setattr(Learner, "factor", spy)
    return seen


def test_bookings_are_negative_binomial_and_paths_are_independent():
    products = pl.DataFrame({"leg": ["A", "B"], "capacity": 400, "class": "Y", "fare": 1, "demand": [40, 60]})
    result = fa.evaluate(fa.read_network(products), method="lp", runs=4096, demand_cv=0.3)
    assert result.revenue == pytest.approx(100, abs=4 * result.revenue_se)
    assert 4096 * result.revenue_se**2 == pytest.approx(100 + 0.09 * (40**2 + 60**2), rel=0.1)
    assert result.leg_loads["bookings"].to_list() == pytest.approx([40, 60], rel=0.02)


def test_the_update_gains_on_a_busy_leg():
    percent, error = gain(busy_leg(2.0, buy_down=False), runs=1024, solves=4)
    assert percent - 2 * error > 0.7


def test_a_closed_class_does_not_count_as_weak_demand(learnt):
    """Adjustment always closes the cheap class, so half of the horizon should sell 10 and not 20."""
    network = fa.read_network(one_leg([300, 100], price_demand=[20, 20]))
    fa.evaluate(network, method="lp", runs=512, reoptimize=1, demand_cv=0.3)
    ((sold, expected),) = learnt
    assert expected == pytest.approx(np.full((512, 1), 10), rel=0.06) and sold.mean() == pytest.approx(
        10, rel=0.06
    )


def test_probes_take_no_seats_and_change_no_passengers():
    """With seats to spare, the update changes nothing, so the same passengers earn the same."""
    network = fa.read_network(one_leg([300, 100], capacity=400, product_demand=[20, 20]))
    result = fa.evaluate(network, method="lp", runs=64, reoptimize=2, demand_cv=0.3, compare_update=True)
    assert result.methods["method"].to_list() == ["lp", "lp without update"]
    assert result.methods["difference"].to_list() == [0, 0]
    assert result.leg_loads["bookings"].to_list() == pytest.approx(result.methods["bookings"].to_list())


def test_on_a_network_the_exposure_matches_the_bookings(learnt):
    network = fa.read_network(*example_tables(6).values())
    result = fa.evaluate(network, method="davn", runs=32, reoptimize=1, demand_cv=0.05)
    sold, expected = (sum(part.sum() for part in parts) for parts in zip(*learnt, strict=True))
    assert expected == pytest.approx(sold, rel=0.04) and result.revenue < result.upper_bound


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"demand_cv": 30}, "demand_cv is 30"),
        ({"demand_cv": -0.1}, "demand_cv is -0.1"),
        ({"demand_cv": float("nan")}, "demand_cv is nan"),
        ({"demand_cv": "0.3"}, "demand_cv is '0.3'"),
        ({"demand_cv": 0.3, "steps": 100}, "at most one request"),
        ({"demand_cv": 0.3, "compare_update": True}, "no update to compare"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, fault):
    with pytest.raises(fa.InputError, match=fault):
        fa.evaluate(fa.read_network(one_leg([300], product_demand=[20])), **options)


def test_the_command_compares_the_update_on_a_schedule(command, tmp_path):
    legs = pl.DataFrame({"leg": "A", "departure": ["2027-03-08", "2027-03-30"], "capacity": 20})
    products = {"path": "A", "class": ["Y", "Q"], "fare": [400, 100], "days_prior": 28, "demand": [15, 40]}
    legs.write_csv(tmp_path / "legs.csv")
    pl.DataFrame(products).write_csv(tmp_path / "products.csv")
    options = (
        "--today",
        "2027-03-01",
        "--runs",
        64,
        "--reoptimize",
        2,
        "--demand-cv",
        0.5,
        "--compare-update",
    )
    done = command("evaluate", tmp_path, *options, "--out", tmp_path / "out", "--report")
    assert done.returncode == 0 and "dp without update" in done.stdout and "cv of 0.5" in done.stderr
    methods = pl.read_csv(tmp_path / "out" / "methods.csv")
    assert len(methods) == 2 and methods["difference_se"][1] > 0


def test_a_users_optimizer_is_given_the_updated_demand():
    network = fa.read_network(one_leg([400, 100], capacity=30, product_demand=[20, 40]))
    options = {"runs": 16, "reoptimize": 1, "demand_cv": 0.5, "compare_update": True}
    result = fa.evaluate(network, method=["emsrb", LegEmsrb()], **options)
    built_in, own, built_in_ignoring, own_ignoring = result.methods["revenue"]
    assert (own, own_ignoring) == (built_in, built_in_ignoring) and own != own_ignoring
