"""A history by day: its shares and fares, its frames, its families, and what stands outside its ladders."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.io.parsing import compact
from fareadj_jax.io.tables.bookings import frames, paths
from tests.io.bookings.airline import (
    BOOKED,
    DATES,
    FARES,
    FRAMES,
    SERIES,
    TODAY,
    availability,
    by_date,
    cells,
    is_open,
    pickup,
    read,
    refusal,
    said,
    sales,
    snapshots,
    table,
    true_cells,
)

DAILY = range(28, -1, -1)
FILED = table("path,class,fare", [(path, *fare) for path in "AB" for fare in FARES.items()])
IS_Q = pl.col("class") == "Q"
DAYS_PRIOR = (pl.col("departure") - pl.col("booking_date")).dt.total_days()


def days(named, field):
    """A field of the blocks for each path, departure, class and day that is observed."""
    history, found = named.history, {}
    for block in history.blocks:
        for path, period, slot in np.argwhere(block.product >= 0):
            product = int(block.product[path, period, slot])
            name = named.classes[int(history.fare_class[product])]
            values = np.broadcast_to(getattr(block, field), block.bookings.shape)[path, period, slot]
            for k in np.flatnonzero(block.observed[path, period]):
                series = (named.paths[int(block.paths[path])], block.dates[path, k].item(), name)
                found[*series, history.days_prior[history.frame[product]]] = values[k]
    return found


def extra(name, seats, fare=90.0, departures=DATES[::5], day=20):
    rows = [("A", it, it - timedelta(day), name, fare, seats) for it in departures]
    return table("path,departure,booking_date,class,fare,seats", rows)


def with_extra(rows):
    return pl.concat([sales().with_columns(seats=pl.lit(1, pl.Int64)), rows])


def test_sales_are_held_by_day_up_to_today():
    named = read(sales(), availability(DAILY), today=TODAY)
    past = [(*it, day) for it in SERIES for day in DAILY if it[1] - timedelta(day) < TODAY]
    assert days(named, "bookings") == {key: BOOKED[key] for key in past}
    assert days(named, "open_share") == {key: is_open(*key[1:]) for key in past}
    assert set(named.history.frames) < set(named.history.days_prior) and not named.history.is_timed


def test_daily_snapshots_are_held_by_day_and_pickup_in_its_own_frames():
    booked = days(read(snapshots(DAILY), frames=FRAMES), "bookings")
    assert booked == {
        (*it, day): BOOKED[*it, day] + BOOKED[*it, 0] * (day == 1) for it in SERIES for day in DAILY[:-1]
    }
    named = read(pickup())
    assert named.by_frame is named.history and named.history.is_timed


def test_the_first_nights_of_availability_cost_no_frame():
    tonight = by_date(availability(DAILY)).filter(pl.col("date") >= TODAY - timedelta(2))
    named = read(sales(), tonight, today=TODAY, frames=FRAMES, buy_down=True)
    assert cells(named).keys() == true_cells(TODAY).keys()


def test_snapshots_may_show_a_fare_only_in_a_frame_that_is_unknown():
    rows = [(DATES[0], 14, 0, None), (DATES[0], 0, 6, None), (DATES[1], 0, 5, 120.0)]
    assert read(table("departure,days_prior,on_hand,fare", rows)).products()["fare"].to_list() == [120]


def test_early_days_are_joined_when_room_is_short(monkeypatch):
    monkeypatch.setattr(frames, "MOST_CELLS", 10 * len(SERIES))
    named = read(sales(), availability(), frames=FRAMES)
    assert named.history.days_prior.tolist() == [28, 21, 14, 7, 5, 4, 3, 2, 1, 0]
    assert cells(named) == true_cells()


def test_a_timed_closure_gives_the_share_of_its_day():
    departure = date(2027, 2, 20)
    changes = [(datetime(2027, 2, 1, 0), 1), (datetime(2027, 2, 8, 6), 0), (datetime(2027, 2, 10, 21), 1)]
    log = table("departure,date,open", [(departure, *change) for change in changes])
    named = read(table("departure,booking_date", [(departure, date(2027, 2, 6))]), log, frames=[14, 7])
    share = days(named, "open_share")
    assert [share["all", departure, "all", day] for day in range(13, 8, -1)] == [1, 0.25, 0, 0.125, 1]
    assert named.history.is_timed
    assert named.by_frame.exposure.tolist() == pytest.approx([(4 + 0.25 + 0.125) / 7, 1])


def test_a_sale_on_a_closed_morning_opens_half_its_day_but_adds_nothing_to_an_open_frame():
    sale = table("departure,booking_date", [(date(2027, 2, 20), date(2027, 2, 12))])
    mornings = table("departure,days_prior,open", [(date(2027, 2, 20), 14, 1), (date(2027, 2, 20), 11, 0)])
    named = read(sale, mornings, frames=[14, 4])
    assert days(named, "open_share")["all", date(2027, 2, 20), "all", 8] == 0.5
    assert named.by_frame.exposure.tolist() == pytest.approx([3 / 10, 0])


@pytest.mark.parametrize("is_shown", [False, True])
def test_a_fare_change_shows_from_its_date_on_days_with_no_sale_too(is_shown):
    def fare(column):
        return pl.col("class").replace_strict(FARES) + 20 * (pl.col(column) >= DATES[3])

    shown = by_date(availability(DAILY))
    named = read(
        sales().with_columns(fare=fare("booking_date")),
        shown.with_columns(fare=fare("date")) if is_shown else shown,
    )
    for (_, departure, name, day), paid in days(named, "fare").items():
        assert paid == FARES[name] + 20 * (departure - timedelta(day) >= DATES[3])


def test_fares_that_differ_by_departure_stay_with_their_departures():
    named = read(sales().with_columns(pl.col("fare") + pl.col("departure").dt.day()))
    for (path, departure, name, _), paid in days(named, "fare").items():
        if any(BOOKED[path, departure, name, day] for day in DAILY):
            assert paid == FARES[name] + departure.day


def test_staff_tickets_are_bookings_but_move_no_fare():
    named = read(with_extra(extra("Y", 1, fare=25.0)), availability())
    assert dict(named.products().select("class", "fare").rows()) == FARES and not named.history.varies.any()
    assert named.history.bookings.sum() == len(sales()) + 8
    only_staff = with_extra(extra("F", 1, fare=25.0))
    named = read(only_staff, pl.concat([FILED, table("path,class,fare", [("A", "F", 900.0)])]))
    assert dict(named.products().select("class", "fare").rows()) == FARES | {"F": 900}


@pytest.mark.parametrize(
    ("name", "seats", "tables"),
    [("Y", 30, []), ("G", 30, []), ("N", 2, []), ("N", 2, [FILED])],
    ids=["a group in a class", "a class of groups", "never shown", "not filed"],
)
def test_what_stands_outside_is_on_hand_but_not_demand(name, seats, tables):
    offered = (
        availability()
        if not tables
        else pl.concat(
            [availability(), availability().filter(IS_Q).with_columns(pl.lit(name).alias("class"))]
        )
    )
    named = read(with_extra(extra(name, seats)), offered, *tables, frames=FRAMES)
    assert cells(named) == true_cells() and named.outside_seats == 8 * seats
    assert named.history.party.tolist() == [1, 1]
    plain = read(sales(), frames=FRAMES).curves
    is_held = (pl.col("path") == "A") & pl.col("departure").is_in(DATES[::5]) & (pl.col("days_prior") < 20)
    expected = plain.with_columns(pl.col("on_hand", "outside") + seats * is_held)
    assert_frame_equal(named.curves, expected, check_dtypes=False)


def test_a_group_is_left_out_of_what_was_made_and_lost():
    lost = pl.when(pl.col("class") != "Y").then("departure")
    named, plain = (read(it.with_columns(cancel_date=lost)) for it in (with_extra(extra("M", 30)), sales()))
    assert named.curves["made"].equals(plain.curves["made"])
    assert np.array_equal(named.flows.lost, plain.flows.lost) and named.flows.made.shape[1] == len(DAILY)


def test_a_days_total_is_neither_a_group_nor_a_party():
    totals = with_extra(extra("Y", 30, fare=400.0)).group_by(pl.exclude("seats")).sum()
    named = read(totals)
    assert (named.outside_seats, named.history.party.tolist()) == (0, [1, 1])


def test_parties_are_measured_by_path():
    named = read(with_extra(extra("Y", 3, fare=400.0)))
    singles = len(sales().filter(path="A"))
    assert named.history.party.tolist() == pytest.approx([(singles + 8 * 9) / (singles + 8 * 3), 1])


def test_a_withdrawn_class_stays_on_the_ladder_and_is_closed_since():
    ended = DATES[0]
    sold = sales().filter(~IS_Q | (pl.col("departure") < ended + timedelta(12)))
    shown = availability().filter(~IS_Q, pl.col("departure") >= ended + timedelta(12))
    named = read(sold, shown, FILED.filter(~IS_Q), frames=FRAMES)
    found = cells(named)
    assert named.outside_seats == 0 and found["A", "Q", 28, DATES[-1]] == (0, 0)
    assert found["A", "Q", 28, DATES[2]] == true_cells()["A", "Q", 28, DATES[2]]


def test_a_dearest_class_that_is_never_shown_counts_as_open():
    assert cells(read(sales(), availability().filter(pl.col("class") != "Y"))) == true_cells()


def test_advance_purchase_takes_a_class_off_sale_and_starts_a_frame():
    sold = sales().filter(~IS_Q | (DAYS_PRIOR >= 21))
    filed = pl.concat([FILED, table("path,class,fare", [("A", "F", 900.0)])])
    named = read(sold, filed.with_columns(advance_purchase=21 * IS_Q))
    assert named.history.frames.tolist() == [28, 20, 14, 10, 7, 3, 1]
    assert named.products().filter(IS_Q)["days_prior"].to_list() == [28, 28]
    assert named.products().filter(pl.col("class") == "F")["fare"].to_list() == [900] * 7
    assert min(day for _, _, name, day in days(named, "bookings") if name == "Q") == 21

    is_late = IS_Q & (pl.col("days_prior") < 21)
    shown = availability(DAILY).with_columns(seats=pl.when(is_late).then(0).otherwise("seats"))
    assert read(sold, shown).history.frames.tolist() == [28, 20, 14, 10, 7, 3, 1]


def test_a_rule_that_the_history_did_not_have_loses_no_bookings():
    named = read(sales(), availability(), FILED.with_columns(advance_purchase=21 * IS_Q), frames=FRAMES)
    assert cells(named) == true_cells()


def test_fares_by_market_go_to_the_cabins_that_sell_them():
    sold = sales().with_columns(
        market=pl.lit("X"), cabin=pl.col("class").replace_strict({"Y": "J"}, default="E")
    )
    filed = [("X", "J", "Y", 400), ("X", "J", "C", 700), ("X", "E", "M", 250), ("X", "E", "Q", 100)]
    named = read(sold, table("market,cabin,class,fare", filed))
    found = named.products().group_by("path").agg(pl.col("class").unique(maintain_order=True).str.join(""))
    assert dict(found.rows()) == {"A (E)": "MQ", "A (J)": "CY", "B (E)": "MQ", "B (J)": "CY"}
    economy = read(
        sales().filter(pl.col("class") != "Y").with_columns(market=pl.lit("X")),
        table("market,cabin,class,fare", filed),
    )
    assert set(economy.products()["class"]) == {"M", "Q"}


FAMILY = pl.when(pl.col("class") == "M").then(pl.lit("Flex")).otherwise(pl.lit("Light")).alias("family")


@pytest.mark.parametrize("source", range(3))
def test_families_come_from_any_table(source):
    tables = [sales(), availability(), FILED]
    tables[source] = tables[source].with_columns(FAMILY)
    products = read(*tables).products()
    assert_frame_equal(products, products.with_columns(FAMILY))


def test_a_class_in_two_families_leaves_one_ladder():
    named = read(sales().with_columns(family=pl.col("departure").dt.strftime("%b")))
    assert named.families is None and "several families" in said(named)


def test_each_family_has_its_own_lowest_open_class():
    lowest = pl.col("class").filter(pl.col("seats") > 0).last().alias("lowest_open")
    shown = (
        availability().group_by("path", "departure", "days_prior", FAMILY, maintain_order=True).agg(lowest)
    )
    assert cells(read(sales().with_columns(FAMILY), shown)) == true_cells()


def test_a_hybrid_forecast_takes_each_family_as_it_would_alone():
    history = pickup().with_columns(FAMILY)
    whole, *alone = (
        fa.forecast(it, frat5=2, sellup="exponential") for it in (history, *history.partition_by("family"))
    )
    for name in ("products", "sellup"):
        parts = pl.concat(getattr(it, name) for it in alone)
        assert_frame_equal(getattr(whole, name), parts, check_row_order=False)
    legs = table("leg,capacity", [("A", 100), ("B", 100)])
    assert len(fa.read_network(whole.products, whole.sellup, legs).sellup.demand) == 2 * 2 * len(FRAMES)


@pytest.mark.parametrize("form", ["pickup", "sales"])
def test_unlike_paths_come_out_together_as_they_do_one_by_one(monkeypatch, form):
    def uneven(rows):
        """Path B lacks a class and the first departure, and some rows of both are missing."""
        is_kept = (pl.col("path") == "A") | (pl.col("class") != "Y") & (
            pl.col("departure") != pl.min("departure")
        )
        return rows.filter(is_kept).sample(fraction=0.9, shuffle=True, seed=1)

    booked = uneven(pickup() if form == "pickup" else sales())
    booked = booked.with_columns(pl.col("fare") + pl.int_range(pl.len()) % 3 * (pl.col("path") == "B"))
    tables = [booked] if form == "pickup" else [booked, uneven(availability())]
    together = read(*tables)
    monkeypatch.setattr(paths, "CELLS", 1)
    alone = read(*tables)
    assert len(set(together.history.departures)) == 2
    assert (cells(together), together.notices) == (cells(alone), alone.notices)
    assert_frame_equal(together.products(), alone.products())


def test_a_long_table_is_read_in_batches_whatever_their_types(monkeypatch, tmp_path):
    monkeypatch.setattr(compact, "BATCH", 100)
    rows = pickup().sort("fare", "bookings")
    rows.write_parquet(tmp_path / "history.parquet")
    assert cells(read(tmp_path / "history.parquet")) == true_cells()
    assert dict(read(rows).products().select("class", "fare").rows()) == FARES
    rows[650, "fare"] = -70_000
    problem = refusal(rows)
    assert (problem.row, problem.column, problem.fault) == (651, "fare", "-70000.0 is negative")
