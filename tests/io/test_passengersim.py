"""PassengerSim's files, read as it means them."""

import gzip
from datetime import UTC, datetime

import numpy as np
import pytest

from fareadj_jax import InputError
from fareadj_jax.io.config.study import read_study
from tests.io.test_simulation_settings import BASE

LEGS = BASE[BASE.index("legs:") : BASE.index("demands:")]
NO_WAIT_LIMIT = "simulation_controls: {max_connect_time: 240}\n"


@pytest.fixture
def read(tmp_path):
    def layers(*texts, base=BASE, more=(), **options):
        files = [tmp_path / f"{k}.yaml" for k in range(1 + len(texts))]
        for file, text in zip(files, (base, *texts), strict=True):
            file.write_text(text)
        return read_study([*files, *more], {}, **options)

    return layers


def demand(read):
    return read.study.scenarios[0].world.demand


def test_bare_restrictions_and_multipliers_count(read):
    model = "choice_models: [{name: biz, emult: 1.5, r1: 0.5, reference_price_multiplier: 2.5}]"
    found = demand(read(model, "markets: [{orig: OSL, dest: TOS, demand_multiplier: 0.25}]"))
    assert (found.mean[0], found.reference_fare[0], found.disutility[0, -1]) == (10, 500, 250)
    assert [leg.capacity for leg in read("simulation_controls: {capacity_multiplier: 1.1}").study.legs] == [
        55
    ] * 3


def test_restrictions_in_one_string(read):
    fare = read(base=BASE.replace("restrictions: R1", "restrictions: R1/Saturday stay | R3")).settings.fares[
        0
    ]
    assert fare.restrictions == ["R1", "Saturday stay", "R3"]


def test_its_defaults_lie_under_all_other_settings(read):
    bare = BASE[BASE.index("choice_models:") :]
    found = read(base=bare)
    assert (found.study.run.trials, found.study.run.departures, found.study.run.seed) == (1, 600, 42)
    assert not found.notices
    assert read_study([{"run": {"seed": 7}}, *found.files], {}).study.run.seed == 7


@pytest.mark.parametrize(
    ("text", "paths"),
    [
        ("", ["0012+2", "0012+3"]),
        ("places: {ON: {mct: 91}}", ["0012+3"]),
        ("places: {ON: {max_connect_time: 90}}", ["0012+2"]),
        ("paths: [{legs: 2}]", ["0012+2", "0012+3"]),
        ("paths: [{legs: [0012, 3]}]", ["0012+3"]),
    ],
)
def test_connection_times_and_listed_paths(read, text, paths):
    assert read(NO_WAIT_LIMIT + text).study.paths == tuple(f"NO {name}" for name in paths)


@pytest.mark.parametrize(
    ("direct", "flown", "kept"),
    [(1000, (1500, 1501), 1), (2000, (2600, 2601), 1), (1000, (1600, 1750), 2), (1000, (2500, 2501), 1)],
)
def test_circuity_is_limited_and_rises_for_a_market_with_no_path(read, direct, flown, kept):
    text = BASE.replace("capacity: 50", "capacity: 50, distance: 1").replace(
        "curve: c1", f"curve: c1, distance: {direct}"
    )
    for number, miles in zip((2, 3), flown, strict=True):
        text = text.replace(f"fltno: {number},", f"fltno: {number}, distance: {miles - 1},")
    assert read(NO_WAIT_LIMIT, base=text).study.paths == ("NO 0012+2", "NO 0012+3")[:kept]


def test_legs_in_a_table_with_unix_times_and_a_repeated_number(read, tmp_path):
    def at(hour):
        return int(datetime(2020, 7, 1, hour, tzinfo=UTC).timestamp())

    rows = [
        "carrier,fltno,orig,dest,dep_time,arr_time,capacity,time_adjusted,dest_timezone",
        f"NO,7,OSL,ON,{at(6)},{at(8)},50,True,Europe/Oslo",
        f"NO,7,ON,TOS,{at(11)},{at(23) + 5400},60,False,",
    ]
    (tmp_path / "legs.csv.gz").write_bytes(gzip.compress("\r\n".join(rows).encode()))
    found = read("places: {OSL: {tz_offset: 3600}}", base=BASE.replace(LEGS, "legs: legs.csv.gz\n"))
    assert [(leg.departs, leg.arrives) for leg in found.study.legs] == [(420, 600), (660, 1470)]
    assert found.study.paths == ("NO 7/OSL+7/ON",) and tmp_path / "legs.csv.gz" in found.files
    (tmp_path / "legs.csv").write_text("\n".join([*rows, "NO,8"]))
    with pytest.raises(InputError, match=r"legs\.csv, row 4: the row has 2 cells"):
        read("legs: legs.csv")


def test_cabins(read):
    text = BASE.replace("capacity: 50", "capacity: {J: 8, Y: 42}").replace(
        "price: 300", "price: 300, cabin: J"
    )
    study = read("classes: [[Y, J], [010, Y]]", base=text).study
    assert dict(zip(study.paths, study.fare[:, 0], strict=True)) == {"NO 0012+2 J": 300, "NO 0012+2 Y": 100}


def test_what_may_change_revenue_stops_the_run_unless_it_is_allowed(read):
    text = "carriers: {NO: {brand_preference: 2, cp_algorithm: BP, cp_scale: 2, truncation_rule: 1}}"
    with pytest.raises(InputError, match="--allow-unmodelled") as caught:
        read(text)
    assert [each.file.rpartition(" ")[2] for each in caught.value.problems] == [
        "carriers.brand_preference",
        "carriers.cp_algorithm",
    ]
    material, slight = read(text, allow_unmodelled=True).notices
    assert "brand_preference" in material and slight.endswith("matter little: carriers.truncation_rule.")
    assert not read("simulation_controls: {debug_fares: true, tf_z_factor: 2.0}\ndb: {fast: true}").notices


@pytest.mark.parametrize(
    ("carrier", "system"),
    [
        ("rm_system: M, frat5: curve_B", {"forecast": "conditional", "frat5": "curve_B", "adjustment": 0.5}),
        ("rm_system: Qu, frat5: curve_B, rm_system_options: {fare_adjustment: null}", {"adjustment": 0}),
        (
            "rm_system: {name: L, fare_adjustment: ki, fare_adjustment_scale: 1}, frat5: curve_B",
            {"forecast_by": "leg", "adjustment_form": "ki", "adjustment": 1},
        ),
        (
            "rm_system: {name: P, bid_price_vector: false, forecast_algorithm: exp_smoothing}",
            {"daily": True, "bid_price_vector": False, "forecast": "smoothing"},
        ),
    ],
)
def test_systems_take_their_options(read, carrier, system):
    settings = read(f"carriers: {{NO: {{{carrier}}}}}").settings
    assert system.items() <= settings.systems[settings.carriers["NO"]].model_dump().items()


def test_a_system_of_ones_own_may_have_a_name_of_passengersims(read):
    own = read("carriers: {NO: {rm_system: P}}", more=[{"systems": {"P": {"optimizer": "lp"}}}])
    assert not own.settings.systems["P"].daily


def test_decision_windows_and_logit(read):
    curve = "todd_curves: [{name: noon, probabilities: {11: 0.25, 12: 0.75}}]\n"
    model = "choice_models: {biz: {todd_curve: noon, late_arr: {beta: 0.2, offset: 60, slope: 0.06}}}"
    windows = (
        read(curve + model, base=BASE.replace("segment: any", "segment: leisure"))
        .study.scenarios[0]
        .world.offers.windows
    )
    np.testing.assert_allclose(
        [*windows.shortest, *windows.tolerance, *windows.late[0]], [270, 122.04, 40, 60, 0.06]
    )
    assert windows.by_hour[0, 10:13].tolist() == [0, 0.25, 1]
    with pytest.raises(InputError, match="dwm_tolerance in hours"):
        read(curve + model)
    logit = read("choice_models: [{name: biz, kind: logit, price: -0.01, intercept: -3, tod_cos2p: 0.5}]")
    assert logit.settings.segments["biz"].logit.time_of_day == [0, 0.5, 0, 0, 0, 0]
    assert logit.study.scenarios[0].world.offers.logit.no_purchase[0] == pytest.approx(300)


def test_us25_has_its_published_demand(public_data):
    found = read_study([public_data / "passengersim" / "us25" / "baseline.yaml.gz"], {})
    assert demand(found).mean.sum() == pytest.approx(125_172, abs=1)
    assert not any("not modelled" in notice for notice in found.notices)
