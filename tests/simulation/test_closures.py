"""Matching and exploration, against the plain reference and closed forms."""

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.io.config.study import read_study
from fareadj_jax.policy.matching import undercuts
from tests.simulated import NETWORK_D, market, passengers_of, reference_of

FARES = np.array([400.0, 300, 200, 150, 125, 100])


@pytest.mark.parametrize(
    ("rival", "lowest_left"), [(0, 100), (100, 100), (101, 125), (200, 200), (300, 300), (np.inf, 300)]
)
def test_matching_closes_up_to_the_rival_and_never_class_2(rival, lowest_left):
    assert (undercuts(FARES, rival, 0, 1) == (lowest_left > FARES)).all()


def test_matching_takes_ragged_ladders_in_any_order(random):
    ladder, fare = random.integers(0, 60, 240), random.integers(0, 7, 240) * 33.3
    rival = random.choice([0, 66.6, 99.9, 150, np.inf], 60)[ladder]
    expected = [
        0 < own < other - 0.01 and len(set(fare[(ladder == number) & (fare > own)])) > 1
        for own, other, number in zip(fare, rival, ladder, strict=True)
    ]
    assert 20 < sum(expected) < 200
    assert undercuts(fare, rival, ladder, 60).tolist() == expected
    assert undercuts(fare.astype(np.float32), rival, ladder, 60).tolist() == expected
    assert jax.jit(undercuts, static_argnums=3)(fare, rival, ladder, 60).tolist() == expected


def test_a_matching_carrier_that_averages_books_as_the_reference_does():
    """Green has no path to or from B, and Red none at all in A-H, where Blue must heed Green alone."""
    own = {"optimizer": "emsrb", "nesting": "class", "unconstrain": "average", "match_rivals": True}
    settings = market({"Blue": "own", "Red": "free", "Green": "free"}, passengers={"multiplier": 0.9})
    settings["systems"] = {"own": own, "free": {"optimizer": "fcfs"}}
    settings["legs"][2]["capacity"], settings["legs"][4]["capacity"] = 12, 9
    absent = {("Red", "A", "H"), ("Green", "A", "B"), ("Green", "H", "B"), ("Red", "H", "B")}
    settings["fares"] = [
        fare | {"advance_purchase": min(fare["advance_purchase"], 3) * (fare["class"] == "Q")}
        for fare in settings["fares"]
        if (fare["carrier"], fare["origin"], fare["destination"]) not in absent
    ]
    settings["segments"]["business"]["other_time"] = settings["segments"]["leisure"]["other_time"] = [0, 0]
    read, result = read_study([settings], {}), fa.simulate(settings, trials=1)

    def revenue(changes):
        reference = reference_of(read)
        reference.systems["Blue"] = reference.systems["Blue"].model_copy(update=changes)
        days = [reference.fly(frames) for frames in passengers_of(read)]
        return [
            sum(it.fare for it in day if it.carrier == name) for name in read.study.carriers for day in days
        ]

    ours = result.revenue_by_departure["revenue"].to_list()
    assert ours == revenue({})
    assert ours != revenue({"match_rivals": False}) and ours != revenue({"unconstrain": "em"})


def test_matching_that_can_do_nothing_says_so():
    systems = {"own": {"optimizer": "fcfs", "match_rivals": True}}
    alone, both = (market(dict.fromkeys(names, "own"), systems=systems) for names in ("X", "XY"))
    assert "nothing for X, as no rival flies" in read_study([alone], {}).notices[0]
    assert not read_study([both], {}).notices
    both["fares"] = [fare for fare in both["fares"] if fare["class"] != "M"]
    assert "nothing for X, as it never closes" in read_study([both], {}).notices[0]


def test_exploration_draws_one_class_for_a_market_and_leaves_the_passengers():
    def history(share):
        settings = {
            "hubs": {"cities": 1},
            "passengers": {"multiplier": 0.1},
            "run": {"trials": 1, "departures": 100, "burn": 0, "window": 100},
            "systems": {"standard": {"optimizer": "fcfs", "explore": share}},
        }
        return fa.simulate(NETWORK_D, settings, scenarios=["standard"], history=True).history

    few, many = history(0.1), history(0.6)
    frame = ["market", "departure", "days_prior"]
    assert set(many["open"]) == {0, 1} and not many.filter(open=0)["bookings"].sum()
    assert many["market"].n_unique() == 7 and "AL1 W01-E01" in many["market"].cast(str)
    by_path = many.group_by(*frame, "path").agg(
        depth=pl.sum("open"), is_nested=(pl.col("open").diff() <= 0).all()
    )
    depths = by_path.group_by(frame).agg(pl.col("depth").unique())["depth"]
    assert by_path["is_nested"].all() and depths.list.len().max() == 1
    counts, share = np.bincount(depths.list.first().cast(int), minlength=7), np.r_[0, [0.1] * 5, 0.5]
    assert (abs(counts - share * len(depths)) <= 4 * np.sqrt(share * (1 - share) * len(depths))).all()
    # Where neither run closed a class, the same passengers bought the same seats.
    assert (few["open"] >= many["open"]).all()
    untouched = many.select(pl.col("open").min().over(frame) == 1).to_series()
    assert many.filter(untouched)["bookings"].sum() > 1000
    assert_frame_equal(few.filter(untouched), many.filter(untouched))
