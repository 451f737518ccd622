"""A schedule's results agree with known answers, and with its dates solved on their own."""

import json
from itertools import product

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.optimize import linprog

import fareadj_jax as fa
from fareadj_jax.cli import screen
from fareadj_jax.examples.airline import airline_tables
from fareadj_jax.network import horizon
from fareadj_jax.workflows.dated import measure
from tests.airlines import DEMAND, TODAY, day, flights, mixed_airline, on_its_own, table
from tests.io.test_meaning import CASES

DAYS = (1, 14, 20, 40)


@pytest.fixture(scope="module")
def airline():
    return mixed_airline(DAYS)


@pytest.fixture(scope="module")
def schedule(airline):
    return fa.read_network(*airline.values(), today=TODAY)


@pytest.fixture(scope="module")
def alone(airline):
    return {days: fa.read_network(*on_its_own(airline, days)) for days in DAYS}


def of_date(rows, days_to_go):
    return rows.filter(departure=day(days_to_go)).drop("departure")


def seats(controls, name):
    return controls.availability.filter(pl.col("class") == name)["seats"].to_list()


@pytest.mark.parametrize(
    ("days_to_go", "seats_left", "factor", "revenue", "bid_price"),
    [
        (40, 110, 1, 23495.96, 128.50),
        (21, 90, 1, 19805.54, 99.93),
        (21, 90, 1.2, 21495.83, 148.66),
        (1, 14, 1, 3635.34, 78.83),
    ],
)
def test_each_departure_is_at_its_own_days_prior(days_to_go, seats_left, factor, revenue, bid_price):
    factors = pl.DataFrame({"departure": [day(days_to_go)], "factor": [float(factor)]})
    network = fa.read_network(
        flights(-2, days_to_go, capacity=110, sold=110 - seats_left), table(DEMAND), factors
    )
    controls = fa.optimize(network, today="2027-03-01")
    assert controls.expected_revenue == pytest.approx(revenue, rel=1e-4)
    assert controls.leg_results["bid_price"].item() == pytest.approx(bid_price, abs=0.08)
    assert controls.bid_prices["days_prior"].unique().to_list() == [days_to_go]
    assert "Skipped the departures on 2027-02-27, which have flown by 2027-03-01." in controls.notices


@pytest.mark.parametrize("today", [None, "2027-02-09"])
def test_three_dates_are_three_aircraft(today):
    controls = fa.optimize(fa.read_network(CASES / "dates-merged" / "forecast.csv", today=today))
    assert controls.expected_revenue == pytest.approx(3 * 20867.08, rel=1e-4)
    assert seats(controls, "Q") == [46, 46, 46]
    assert controls.adjusted_fares["days_prior"].to_list() == [20, 20, 21, 21, 22, 22]
    assert any("Without --today" in notice for notice in controls.notices) == (today is None)


def test_a_date_with_frames_of_its_own_keeps_the_share_of_its_own_days():
    network = fa.read_network(CASES / "dates-merged" / "forecast.csv", today="2027-02-19")
    shares = 11 / 21 + 12 / 22 + 13 / 23
    assert fa.optimize(network, method="lp").upper_bound == pytest.approx(shares * (30 * 400 + 60 * 150))


def test_cabins_are_two_resources():
    controls = fa.optimize(fa.read_network(CASES / "cabins" / "products.csv"), method="lp")
    assert controls.upper_bound == pytest.approx(8 * 1500 + 4 * 900 + 60 * 400 + 90 * 150)
    assert controls.leg_results[:, :4].rows() == [("ZZ10", "J", 12, 900), ("ZZ10", "Y", 150, 150)]


def test_demand_to_come():
    to_come = pl.read_csv(CASES / "demand-to-come" / "renamed.csv").rename({"demand": "demand_to_come"})
    controls = fa.optimize(fa.read_network(to_come))
    assert controls.expected_revenue == pytest.approx(20811.90, rel=1e-4)
    assert seats(controls, "Q") == [55]
    whole = to_come.filter(days_prior=60).drop("days_prior").rename({"demand_to_come": "demand"})
    limits = [fa.optimize(fa.read_network(each), method="emsrb").booking_limits for each in (to_come, whole)]
    assert_frame_equal(*(each.drop("days_prior") for each in limits))


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("lagrangian", "davn", "emsrb", "lp", "probp")),
        {"all_frames": True},
        {"method": "emsrb", "all_frames": True, "adjust": False},
        {"steps": 30, "adjustment": 0.5},
    ],
    ids=str,
)
def test_a_dated_run_equals_separate_runs_of_its_dates(schedule, alone, options):
    together = fa.optimize(schedule, **options)
    apart = {days: fa.optimize(network, **options) for days, network in alone.items()}
    for name in ("expected_revenue", "upper_bound"):
        amounts = [getattr(each, name) for each in apart.values()]
        assert getattr(together, name) == (None if None in amounts else pytest.approx(sum(amounts), rel=1e-6))
    assert together.summary["nesting_loss"] == pytest.approx(
        sum(each.summary["nesting_loss"] for each in apart.values())
    )
    for days, own in apart.items():
        for name in ("availability", "leg_results", "bid_prices", "booking_limits", "allocation"):
            if (wanted := getattr(own, name)) is None:
                assert getattr(together, name) is None
                continue
            if "days_prior" in wanted.columns:
                wanted = wanted.with_columns(pl.col("days_prior").replace(wanted["days_prior"].max(), days))
            if name == "availability":
                wanted = wanted.with_columns(days_prior=pl.lit(days, pl.Int64))
            # An undated run has no past.
            found = of_date(getattr(together, name), days).drop("demand_so_far", strict=False)
            assert_frame_equal(found, wanted, abs_tol=1e-3)
    for name in ("adjusted_fares", "frontier"):  # the last date has no factor and all its frames
        assert_frame_equal(getattr(together, name).drop("departure"), getattr(apart[40], name))


@pytest.mark.parametrize("method", ["dp", "lagrangian", "davn", "emsrb", "lp"])
def test_legs_on_their_own_are_solved_together_and_stay_independent(method):
    def solved(*days_to_go):
        return fa.optimize(
            fa.read_network(flights(*days_to_go, capacity=30), table(DEMAND)), method=method, today=TODAY
        )

    together, apart = solved(0, 3, 9, 30), [solved(days) for days in (0, 3, 9, 30)]
    for name in ("availability", "leg_results"):
        assert_frame_equal(
            getattr(together, name), pl.concat(getattr(each, name) for each in apart), abs_tol=1e-3
        )


OVERNIGHT = table("path,Leg 1,Leg 2,day_offset;AB,A,B,1;B,B,,")


def test_an_overnight_connection_takes_the_next_days_seat():
    legs = pl.concat([flights(5, 6, capacity=[10, 10]), flights(6, 7, leg="B", capacity=[3, 7])])
    products = table("path,class,fare,demand;AB,Y,500,5;B,Y,100,20")
    controls = fa.optimize(fa.read_network(legs, OVERNIGHT, products, today=TODAY), method="lp")
    assert controls.allocation.select("path", "departure", "seats").rows() == [
        ("AB", day(5), 3),
        ("AB", day(6), 5),
        ("B", day(6), 0),
        ("B", day(7), 2),
    ]


def test_a_stay_takes_one_room_on_several_nights():
    paths = table("path,leg,day_offset;one,A,0;two,A,0;two,A,1")
    network = fa.read_network(
        flights(1, 2, capacity=4), paths, table("path,class,fare,demand;one,Y,100,3;two,Y,150,9")
    )
    assert fa.optimize(network, method="lp").upper_bound == pytest.approx(6 * 100 + 150)


def test_windows_come_close_to_the_whole_chain(monkeypatch):
    legs = pl.concat(flights(*range(14), leg=leg, capacity=12) for leg in "AB")
    paths = table("path,Leg 1,Leg 2,day_offset;AB,A,B,1;BA,B,A,0")
    products = table(
        "path,class,fare,demand;AB,Y,500,3;AB,Q,260,4;BA,Y,450,2;A,Y,300,5;A,Q,140,6;B,Y,280,4;B,Q,120,7"
    )
    # With the same fares on every date the LP has many solutions, and windows need not choose the same.
    products = products.join(legs.filter(leg="A").select("departure"), how="cross")
    noise = np.random.default_rng(0).uniform(0.8, 1.3, (2, len(products)))
    products = products.with_columns(
        pl.col("fare").cast(float) * noise[0], pl.col("demand").cast(float) * noise[1]
    )
    network = fa.read_network(legs, paths, products, today=TODAY)
    whole = fa.optimize(network)
    monkeypatch.setattr(horizon, "WINDOW_ROWS", 50)
    windows = fa.optimize(network)
    assert any("4 windows" in notice for notice in windows.notices)
    assert whole.upper_bound * (1 - 1e-9) <= windows.upper_bound <= whole.upper_bound * 1.002
    assert windows.expected_revenue == pytest.approx(whole.expected_revenue, rel=2e-3)
    assert_frame_equal(
        windows.leg_results.drop("displacement_cost"), whole.leg_results.drop("displacement_cost"), abs_tol=2
    )
    assert_frame_equal(*(each.availability.drop("seats", "bid_price") for each in (windows, whole)))
    assert (windows.availability["bid_price"] - whole.availability["bid_price"]).abs().max() < 2
    monkeypatch.setattr(measure, "MAX_JOINED_ROWS", 50)
    with pytest.raises(fa.InputError, match="shorter part of the schedule"):
        fa.evaluate(network)


def test_evaluate_earns_what_the_dp_expects_on_lone_legs():
    network = fa.read_network(flights(1, 10, 21, capacity=30, sold=5), table(DEMAND), today=TODAY)
    controls, result = fa.optimize(network, all_frames=True), fa.evaluate(network, runs=1024)
    assert abs(result.revenue - controls.expected_revenue) < 4 * result.revenue_se
    assert result.leg_loads["departure"].to_list() == [day(1), day(10), day(21)]
    assert result.methods["load_factor"][0] == pytest.approx(result.leg_loads["load_factor"].mean())


def test_evaluate_adds_up_its_dates(airline):
    days, options = DAYS[1:3], {"method": ["lp", "emsrb"], "runs": 512}
    legs = airline["legs"].filter(pl.col("departure").is_in([day(each) for each in days]))
    together = fa.evaluate(fa.read_network(*(airline | {"legs": legs}).values()), today=TODAY, **options)
    apart = [
        fa.evaluate(fa.read_network(*on_its_own(airline, each)), seed=each, **options).methods
        for each in days
    ]
    for name in ("revenue", "difference"):
        error = np.hypot(*(each[f"{name}_se"].to_numpy() for each in apart))
        assert together.methods[f"{name}_se"].to_numpy() == pytest.approx(error, rel=0.15)
        assert (abs(together.methods[name] - sum(each[name] for each in apart)).to_numpy() <= 6 * error).all()
    assert together.upper_bound == pytest.approx(sum(each["upper_bound"][0] for each in apart))
    assert together.class_mix["share"].sum() == pytest.approx(200)
    assert "2 dates" in repr(fa.read_network(*(airline | {"legs": legs}).values()))
    assert "emsrb" in fa.report(together).html


def test_given_controls_are_found_by_date(tmp_path):
    network = fa.read_network(flights(1, 21, capacity=30), table(DEMAND), today=TODAY)
    prices = pl.DataFrame({"leg": "A", "departure": [day(1), day(21)], "bid_price": [500, 200]})
    closed = fa.evaluate(network, method=[], controls=prices, runs=256)
    assert (
        closed.leg_loads["bookings"][0] == 0
        and closed.class_mix.filter(pl.col("class") == "Q")["bookings"][0] == 0
    )
    assert closed.leg_loads["bookings"][1] > 20
    controls = fa.optimize(network, all_frames=True)
    controls.write(tmp_path)
    revenues = [
        fa.evaluate(network, controls=each, runs=256).methods["revenue"] for each in (controls, tmp_path)
    ]
    assert revenues[0][0] == revenues[1][0] == pytest.approx(revenues[0][1], rel=0.03)


def test_sensitivity_is_that_of_each_date(airline, alone):
    days = DAYS[:2]
    legs = airline["legs"].filter(pl.col("departure") <= day(days[-1]))
    together = fa.sensitivity(fa.read_network(*(airline | {"legs": legs}).values()), today=TODAY, runs=0)
    apart = {each: fa.sensitivity(alone[each], runs=0) for each in days}
    for each, own in apart.items():
        for name in ("leg_sensitivity", "path_sensitivity", "classes_in_doubt"):
            assert_frame_equal(of_date(getattr(together, name), each), getattr(own, name), abs_tol=1e-2)
    assert together.summary["per_beta"] == pytest.approx(
        sum(own.summary["per_beta"] for own in apart.values())
    )
    assert "B 2027-03-15" in fa.report(together, legs="B", paths="AB").html


def test_a_wrong_beta_costs_nothing_on_a_date_without_one(monkeypatch):
    monkeypatch.setattr(horizon, "BATCH_LEGS", 1)
    products, sellup = (
        table("path,class,fare,demand;A,Y,400,2;A,Q,150,3"),
        table("path,demand,beta;A,20,0.004"),
    )
    dated = fa.read_network(flights(1, 2, capacity=15), products, sellup.with_columns(departure=day(2)))
    legs = table("leg,capacity;A,15")
    plain, curved = (
        fa.sensitivity(fa.read_network(legs, products, *more)).wrong_beta for more in ([], [sellup])
    )
    wrong = fa.sensitivity(dated).wrong_beta
    assert wrong["loss"].to_list() == pytest.approx(curved["loss"].to_list(), abs=1e-3)
    assert wrong["revenue"].to_list() == pytest.approx((curved["revenue"] + plain["revenue"][0]).to_list())


def test_a_schedule_is_a_problem_too():
    network = fa.read_network(flights(-1, 1, 21, capacity=[5, 14, 90]), table(DEMAND), today=TODAY)
    assert fa.optimize(network.problem()).expected_revenue == pytest.approx(3635.34 + 19805.54, rel=2e-4)


@pytest.mark.parametrize(("format", "method"), [("csv", "dp"), ("parquet", "davn"), ("xlsx", "lp")])
def test_the_command_writes_what_the_library_gives(command, tmp_path, monkeypatch, format, method):
    monkeypatch.setattr(screen, "SECONDS_BETWEEN_LINES", 0)
    assert "--today 2027-03-01" in command("example", tmp_path / "in", "--legs", 4, "--days", 3).stdout
    options = ("--today", "2027-03-02", "--method", method, "--format", format)
    report = ("--leg", "S2-H1", "--path", "S1-H1-S2")
    run = command("optimize", tmp_path / "in", *options, *report, "--out", tmp_path)
    assert run.returncode == 0, run.stderr
    assert "8 dated legs" in run.stdout and "Solving dates, 50% done" in run.stderr
    wanted = fa.optimize(fa.read_network(*airline_tables(3, 4).values()), today="2027-03-02", method=method)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["legs"], summary["departures"], summary["settings"]["today"]) == (8, 2, "2027-03-02")
    assert "S2-H1 2027-03-0" in (tmp_path / "report.html").read_text("utf-8")
    if format != "xlsx":
        for name, rows in wanted._tables().items():
            file = tmp_path / f"{name}.{format}"
            assert_frame_equal(
                pl.read_parquet(file) if format == "parquet" else pl.read_csv(file, schema=rows.schema), rows
            )


def test_the_other_commands_take_today(command, tmp_path):
    flights(1, 21, capacity=30).write_csv(tmp_path / "schedule.csv")
    table(DEMAND).write_csv(tmp_path / "products.csv")
    for name in ("evaluate", "sensitivity"):
        run = command(name, tmp_path, "--today", "2027-03-01", "--runs", 64)
        assert run.returncode == 0 and "2 dated legs" in run.stdout, run.stderr


def random_airline(random):
    """Legs that skip dates and cabins, overnight paths, and demand, fares and factors for single dates."""

    def some(share, *axes):
        return [row for row in product(*axes) if random.random() < share]

    days, classes = range(-1, 7), {"C": "J", "Y": "Y", "Q": "Y"}
    routes = {"A": {"A": 0}, "B": {"B": 0}, "AB": {"A": 0, "B": int(random.choice([-1, 0, 1, 2]))}}
    seats = {row: int(random.integers(0, 9)) for row in some(0.75, "AB", days, "JY")}
    own = [*product(routes, [None], "JY"), *some(0.15, routes, days, "JY")]
    demand = {
        (path, when, name, start): random.uniform(0, 3)
        for path, when, cabin in own
        for name in classes
        for start in (5, 2)
        if classes[name] == cabin
    }
    filed = [*product(routes, [None], classes), *some(0.1, routes, days, classes)]
    fares = {row: (random.uniform(50, 500), int(random.choice([0, 0, 1, 4]))) for row in filed}
    factors = {row: random.choice([0, 0.5, 2]) for row in some(0.2, routes, days)}
    return routes, classes, seats, demand, fares, factors


@pytest.mark.parametrize("seed", range(3))
def test_a_ragged_schedule_agrees_with_an_lp_written_day_by_day(seed):
    routes, classes, seats, demand, fares, factors = random_airline(np.random.default_rng(seed))
    columns = []
    for path, when, name in product(routes, range(7), classes):
        used = [(leg, when + offset, classes[name]) for leg, offset in routes[path].items()]
        fare, advance = fares.get((path, when, name), fares[path, None, name])
        if all(each in seats and each[1] >= 0 for each in used):
            starts = [5 if left > 2 else 2 for left in range(advance, min(when, 5) + 1)]
            daily = [
                demand.get((path, when, name, start), demand[path, None, name, start]) / 3 for start in starts
            ]
            columns.append(
                (fare, sum(daily) * factors.get((path, when), 1), [each in used for each in seats])
            )
    fare, most, uses = map(np.array, zip(*columns, strict=True))
    wanted = -linprog(-fare, uses.T, list(seats.values()), bounds=np.c_[0 * most, most]).fun

    def frame(names, rows):
        rows = pl.DataFrame(list(rows), names.split(), orient="row", infer_schema_length=None)
        return rows.with_columns(departure=pl.lit(TODAY) + pl.duration(days="departure"))

    network = fa.read_network(
        frame("leg departure cabin capacity", ((*row, count) for row, count in seats.items())),
        pl.DataFrame(
            [(path, *leg) for path in routes for leg in routes[path].items()],
            ["path", "leg", "day_offset"],
            orient="row",
        ),
        frame("path departure class days_prior demand", ((*row, amount) for row, amount in demand.items())),
        frame(
            "path departure class fare advance_purchase cabin",
            ((*row, *it, classes[row[2]]) for row, it in fares.items()),
        ),
        frame("path departure factor", ((*row, float(factor)) for row, factor in factors.items())),
        today=TODAY,
    )
    assert fa.optimize(network, method="lp").upper_bound == pytest.approx(wanted)
