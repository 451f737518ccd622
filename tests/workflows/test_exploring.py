"""Exploring moves the lowest open class by one in a known share of frames, and breaks no rule in doing so."""

import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.network import horizon
from fareadj_jax.workflows import exploring
from tests.airlines import TODAY, day, flights, table

METHODS = ("dp", "lagrangian", "lp", "probp", "davn", "emsrb")
FARES = table(
    """market,class,fare,family,advance_purchase
M,Y,400,Flex,0;M,B,300,Flex,0;M,M,220,Flex,0;M,K,260,Light,0;M,Q,190,Light,0;M,V,140,Light,0;M,L,100,Light,4"""
)
PATHS = table("path,market,leg;A,M,A;B,M,B")
SELLUP = table(
    """family,days_prior,demand,frat5,base_fare
Flex,28,2,1.3,220;Flex,14,2,1.5,220;Flex,3,2,1.9,220;Light,28,8,1.5,100;Light,14,6,1.8,100;Light,3,4,2.5,100"""
).join(PATHS.select("path"), how="cross")
CANCELLING = table("days_prior,cancel_rate;28,0.1;14,0.05;3,0.02")
LADDER, CLASS = ["path", "departure", "family"], ["path", "departure", "class"]


def airline(days=range(40), sellup=SELLUP, **terms):
    """Two flights in one market. Every ninth departure of B is full."""
    sold = {"A": [3 * (k % 4) for k in days], "B": [12 * (k % 9 == 0) for k in days]}
    legs = pl.concat(flights(*days, leg=leg, capacity=12, sold=sold[leg], **terms) for leg in "AB")
    return {"legs": legs, "paths": PATHS, "fares": FARES, "sellup": sellup}


def solved(tables, today=TODAY, method="lp", **options):
    return fa.optimize(fa.read_network(*tables.values(), today=today), method=method, **options)


def open_classes(controls):
    rows = controls.availability.join(FARES.select("class", "family"), "class")
    return rows.group_by(LADDER).agg(open=(pl.col("seats") > 0).sum()).sort(LADDER)


def moves(tables, today=TODAY, all_frames=True):
    """Each ladder's move in each frame, from whether its adjusted fares fell or rose."""
    fares = solved(tables, today, all_frames=all_frames, explore=True).adjusted_fares
    days = pl.col("days_prior")
    start = pl.when(days > 14).then(28).when(days > 3).then(14).otherwise(3).cast(pl.Int64)
    fares = fares.with_columns(days_prior=start).join(FARES.select("class", "family"), "class")
    usual = solved(tables, today).adjusted_fares.select("path", "class", "days_prior", usual="adjusted_fare")
    rise = (pl.col("adjusted_fare").fill_null(-1e9) - pl.col("usual")).round(6).sum()
    ladders = fares.join(usual, ["path", "class", "days_prior"]).group_by(*LADDER, "days_prior")
    return ladders.agg(move=-rise.sign()).sort(*LADDER, "days_prior")


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(exploring, "MOST_EXPLORED", 1.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cancels", [False, True], ids=["plain", "cancelling"])
def test_a_move_is_of_one_class_and_breaks_no_rule(always, method, cancels):
    tables = airline(range(0, 30, 3))
    if cancels:
        tables |= {"cancellations": CANCELLING, "fares": FARES.with_columns(refund=0.5)}
    usual, explored = (solved(tables, method=method, explore=explore) for explore in (False, True))
    steps = open_classes(explored)["open"].cast(int) - open_classes(usual)["open"]
    assert set(steps) == {-1, 0, 1}

    rows = explored.availability.with_columns(
        was=usual.availability["seats"], why=usual.availability["reason"]
    )
    changed = rows.select((pl.col("seats") > 0) != (pl.col("was") > 0)).to_series()
    assert (changed == (rows["reason"] == "explore")).all()
    assert explored.summary["explored"] == {"ladders": 10 * 2 * 2, "classes": changed.sum()}
    fixed = rows.filter(pl.col("class").is_in(["Y", "K"]) | (pl.col("why") == "not_on_sale"))
    full = rows.filter(path="B", departure=day(9))
    assert len(full) == len(FARES) and full["seats"].sum() == 0
    assert (fixed["seats"] == fixed["was"]).all() and "not_on_sale" in fixed["why"]
    assert rows.filter(changed, pl.col("seats") > 0, pl.col("fare") < pl.col("bid_price") - 1e-3).is_empty()

    written = rows.join(explored.adjusted_fares, CLASS)
    assert written["adjusted_fare"].to_list() == pytest.approx(written["adjusted_fare_right"].to_list())
    assert written.filter(pl.col("adjusted_fare") > pl.col("fare") + 1e-9).is_empty()
    assert_frame_equal(explored.leg_results, usual.leg_results)
    if explored.bid_prices is not None:
        prices = explored.bid_prices.join(explored.leg_results, ["leg", "departure"], suffix="_now")
        prices = prices.filter(pl.col("seats_left") <= pl.col("seats_left_now")).rename({"leg": "path"})
        pairs = written.join(prices, ["path", "departure"], suffix="_of_seat")
        covered = (pl.col("adjusted_fare") >= pl.col("bid_price_of_seat") * (1 - 2e-6)).sum()
        counts = pairs.group_by(CLASS).agg(pl.first("seats"), covered=covered)
        assert len(counts) > 100 and (counts["seats"] == counts["covered"]).all()


@pytest.mark.parametrize("evidence", [None, 0.5, 1.0])
def test_the_share_fades_with_the_evidence(evidence):
    sellup = SELLUP.with_columns(evidence=pl.lit(evidence, pl.Float64))
    found = moves(airline(range(30, 1530), sellup), all_frames=False)
    draws, share = found.filter(path="A", family="Light")["move"], 0.2 * (1 - (evidence or 0))
    assert len(draws) == 1500
    for direction in (-1, 1):
        assert (draws == direction).mean() == pytest.approx(
            share / 2, abs=3 * np.sqrt(share / 2 / len(draws))
        )


def test_the_flights_of_a_market_move_alike_and_other_markets_do_not():
    doubted = SELLUP.with_columns(evidence=pl.when(path="A").then(0.8))
    for paths, are_alike in ((PATHS, True), (PATHS.with_columns(market="path"), False)):
        fares = FARES.drop("market").join(paths.select("path"), how="cross")
        found = moves(
            airline(sellup=doubted if are_alike else SELLUP) | {"paths": paths, "fares": fares},
            all_frames=False,
        )
        first, second = (found.filter(path=path)["move"] for path in "AB")
        assert (first != 0).any()
        assert first.equals(second) == are_alike


def test_evidence_is_by_ladder_and_product_demand_is_left_alone(always):
    products = FARES.select("class", "family").join(
        table("path,days_prior;A,28;A,14;A,3;B,28;B,14;B,3"), how="cross"
    )
    is_tabulated = (pl.col("family") == "Light") & (pl.col("path") == "A")
    products = products.with_columns(
        product_demand=1.0, price_demand=2.0 * is_tabulated, evidence=1.0 * (pl.col("days_prior") == "14")
    )
    tables = airline(range(30, 34)) | {"sellup": products}
    found = moves(tables)
    assert (
        found.select((pl.col("move") != 0) == (is_tabulated & (pl.col("days_prior") != 14))).to_series().all()
    )


def test_each_cabin_has_its_own_evidence(always):
    tables, cabin = airline(range(30, 36)), pl.col("family").replace({"Flex": "J", "Light": "Y"})
    tables = {
        "legs": tables["legs"].join(table("cabin;J;Y"), how="cross"),
        "paths": PATHS,
        "fares": FARES.with_columns(cabin=cabin).drop("family"),
        "sellup": SELLUP.with_columns(cabin=cabin, evidence=1.0 * (cabin == "J")).drop("family"),
    }
    assert moves(tables).select((pl.col("move") != 0) == (pl.col("family") == "Light")).to_series().all()


def test_the_draws_depend_on_neither_the_day_nor_the_other_dates(monkeypatch):
    some = airline(range(5, 25))
    found = moves(some)
    later = moves(airline(range(5, 25, 2)), day(3))
    assert (later["move"] != 0).any()
    assert_frame_equal(later, found.join(later, [*LADDER, "days_prior"], "semi"))
    monkeypatch.setattr(horizon, "BATCH_LEGS", 6)
    now = solved(some, explore=True).adjusted_fares
    every_frame = solved(some, explore=True, all_frames=True).adjusted_fares
    assert_frame_equal(
        now, every_frame.filter(pl.col("days_prior") == pl.max("days_prior").over("departure"))
    )


def test_the_hash_is_splitmix64():
    """Its first output from a seed of 0 is published, so a change of hash cannot pass unseen."""
    assert exploring._uniform(np.zeros(1, np.int64))[0] == (0xE220A8397B1DCDAF >> 11) / 2**53


def test_classes_with_one_fare_move_as_one(always):
    twin = FARES.filter(pl.col("class") == "V").with_columns(pl.lit("W").alias("class"))
    rows = solved(airline() | {"fares": pl.concat([FARES, twin])}, explore=True).availability
    first, second = (rows.filter(pl.col("class") == name) for name in "VW")
    assert "explore" in first["reason"] and first["seats"].equals(second["seats"])


def test_a_rivals_closures_stand(always):
    tables = airline() | {"rivals": table("market,rival_fare;M,200")}
    rows = solved(tables, explore=True).availability.filter(pl.col("fare") < 200)
    assert rows["seats"].sum() == 0 and "explore" not in rows["reason"] and "rival" in rows["reason"]


def test_it_needs_dates():
    with pytest.raises(fa.InputError, match="Give the legs a departure column"):
        fa.optimize(fa.Problem([400, 150], [6, 30], seats=20), explore=True)


def test_the_command_explains_and_reports_it(command, tmp_path):
    for name, rows in airline().items():
        rows.write_csv(tmp_path / f"{name}.csv")
    out, expected = tmp_path / "out", solved(airline(), explore=True)
    shown = command(
        "optimize", tmp_path, "--today", TODAY, "--method", "lp", "--explore", "--out", out
    ).stdout
    counts = json.loads((out / "summary.json").read_text())["explored"]
    assert f"{counts['ladders']} ladders, which opens or closes {counts['classes']} classes" in shown
    written = pl.read_csv(out / "adjusted_fares.csv", try_parse_dates=True)
    assert_frame_equal(written, expected.adjusted_fares, check_dtypes=False)

    row = expected.availability.filter(reason="explore", seats=0).row(0, named=True)
    said = command("explain", out, "--path", row["path"], "--departure", row["departure"]).stdout
    assert f"{row['class']} is closed to learn about sell-up" in said
    page = fa.report(expected, legs=[f"{row['path']} {row['departure']}"], paths=[row["path"]]).html
    assert ">Changed to explore</td>" in page
