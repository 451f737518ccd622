"""Whole simulations, from the library and from the command line."""

import json
import socket
from collections import Counter

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from experiments import passengersim
from fareadj_jax.io.config.study import read_study
from fareadj_jax.simulation.carriers import trials
from fareadj_jax.simulation.carriers.departures import blank_memories
from fareadj_jax.workflows import simulate as simulation
from fareadj_jax.workflows.simulate import simulate
from tests.simulated import CONFIGS, LOWEST, duopoly, market, passengers_of, reference_of, study_of

WAIT = 300


def as_toml(settings, path):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{key}" = {text(item)}' for key, item in value.items()) + "}"
        return "[" + ", ".join(map(text, value)) + "]" if isinstance(value, list) else json.dumps(value)

    path.write_text("".join(f"{key} = {text(value)}\n" for key, value in settings.items()))
    return path


def test_every_booking_is_the_references_on_the_same_passengers():
    read, result = read_study([duopoly()], {}), simulate(duopoly(), trials=1, history=True)
    reference, revenue, sold, mix = reference_of(read, tolerance=1e-9), [], Counter(), Counter()
    for departure, frames in enumerate(passengers_of(read)):
        tickets = reference.fly(frames)
        revenue.append(
            [sum(offer.fare for offer in tickets if offer.carrier == name) for name in ("Blue", "Red")]
        )
        if departure >= 36:
            sold.update(leg for offer in tickets for leg in offer.legs)
            mix.update((offer.carrier, "YMQ"[offer.rank]) for offer in tickets)
    assert result.revenue_by_departure["revenue"].to_list() == np.ravel(revenue, "F").tolist()
    np.testing.assert_allclose(result.carriers["revenue"], np.mean(revenue[36:], 0))
    loads = np.array([sold[cabin] for cabin in reference.cabins]) / 24
    np.testing.assert_allclose(result.leg_loads["bookings"], loads)
    miles = loads.reshape(2, 2) @ [500, 900]
    np.testing.assert_allclose(result.carriers["load_factor"], 100 * miles / (30 * 500 + 40 * 900))
    np.testing.assert_allclose(result.carriers["yield"], np.mean(revenue[36:], 0) / miles)
    classes = result.class_mix.select("carrier", "class").rows()
    np.testing.assert_allclose(result.class_mix["bookings"], [mix[row] / 24 for row in classes])
    history = {
        (offer.name, 35 + k, days, "YMQ"[offer.rank], offer.fare, ends / 2, count)
        for offer in reference.offers
        for k, frames in enumerate(offer.history)
        for days, (count, ends) in zip((42, 21, 14, 3), frames, strict=True)
        if k >= 2 and not 0 < offer.advance_purchase >= days
    }
    assert set(result.history.drop("market").rows()) == history and {row[5] for row in history} == {0, 0.5, 1}
    by_frame = result.history.group_by(pl.col("path").cast(str).str.head(3), "days_prior").agg(
        pl.sum("bookings")
    )
    by_frame = by_frame.sort("path", "days_prior", descending=[False, True])
    np.testing.assert_allclose(result.bookings_by_frame["bookings"], by_frame["bookings"] / 24)
    assert result.carriers["revenue_se"].null_count() == 2 and "no standard errors" in result.notices[-1]


def test_means_agree_with_the_reference_on_its_own_passengers_and_errors_are_honest():
    result, read = simulate(duopoly(), trials=20, departures=160), read_study([duopoly()], {})
    reference = reference_of(read)
    totals = np.array([sum(offer.fare for offer in reference.fly(reference.draw())) for _ in range(836)])[36:]
    error = np.hypot(result.summary["revenue_se"], totals.std() / np.sqrt(len(totals)))
    assert abs(result.summary["revenue"] - totals.mean()) < 4 * error < 0.04 * totals.mean()
    # Batches within two trials must predict how far such runs scatter from seed to seed.
    runs = [simulate(duopoly(), departures=170, seed=seed).summary for seed in range(20)]
    assert {run["batches"] for run in runs} == {10}
    scatter = np.std([run["revenue"] for run in runs], ddof=1)
    assert 0.6 < scatter / np.mean([run["revenue_se"] for run in runs]) < 1.6


def test_no_system_oversells_and_revenue_is_the_fares_paid():
    adjusted = {"forecast": "hybrid", "frat5": 2, "adjustment": 0.5}
    systems = {"dp-mr": {"optimizer": "dp", **adjusted}}
    settings = market(
        {name.upper(): name for name in ("fcfs", "emsrb", "lp", "davn", "dp-mr")}, systems=systems
    )
    settings["legs"][2]["capacity"], settings["legs"][9]["capacity"] = 0, 7
    result = simulate(settings, {"passengers": {"multiplier": 1.5}}, history=True)
    rows = result.history.with_columns(pl.col("path").cast(str).str.split(" ")).with_columns(
        carrier=pl.col("path").list.first(), flight=pl.col("path").list.last().str.split("+")
    )
    by_flight = rows.explode("flight", empty_as_null=False)
    loads = by_flight.group_by("carrier", "flight", "departure").agg(sold=pl.sum("bookings"))
    fullest = result.leg_loads.join(
        loads.group_by("carrier", "flight").agg(pl.max("sold")), ["carrier", "flight"]
    )
    assert len(fullest) == 10 and (fullest["sold"] <= fullest["capacity"]).all()
    assert (fullest["sold"] == fullest["capacity"]).sum() >= 8
    paid = rows.group_by("carrier", maintain_order=True).agg((pl.col("fare") * pl.col("bookings")).sum() / 48)
    np.testing.assert_allclose(result.carriers["revenue"], paid["fare"])
    assert not rows.filter(open=0)["bookings"].sum() and not any("LP" in notice for notice in result.notices)


def test_spiral_down_emerges_when_the_fences_go():
    fenced, unfenced = duopoly(), duopoly()
    unfenced["fares"] = [fare | {"restrictions": [], "advance_purchase": 0} for fare in fenced["fares"]]
    (program, before), (_, after) = (study_of(settings).scenarios[0][2:] for settings in (fenced, unfenced))
    run, dear = trials._kernel(program, True), np.zeros((100, 8))
    for trial in range(len(dear)):
        memories = blank_memories(program, before)
        for k in range(8):
            memories, tally = run(before if k < 2 else after, memories, np.uint32([0, trial]), 25 * k, 25)
            dear[trial, k] = np.asarray(tally.sales)[:, :, :2].sum() / 25
    # At first the old forecasts still protect seats, and some sell up. Each round of history protects fewer.
    falls = -np.diff(dear[:, [1, 2, 3, 7]])
    assert (falls.mean(0) > 3 * falls.std(0, ddof=1) / np.sqrt(len(dear))).all()


def test_adjustment_earns_more_and_scenarios_pair_off(tmp_path):
    (tmp_path / "sellup.csv").write_text(
        "path,days_prior,beta\n"
        + "".join(
            f"X {path},{days},{np.log(2) / (LOWEST[market] * 1.5)}\n"
            for path, market in zip(("1", "2", "1+2"), LOWEST, strict=True)
            for days in (42, 21, 14, 3)
        )
    )
    adjusted = {"optimizer": "davn", "forecast": "hybrid", "adjustment": 1}
    systems = {"curve": adjusted | {"frat5": 2.5}, "table": adjusted | {"sellup": "sellup.csv"}}
    scenarios = {"standard": {}, "adjusted": {"X": "curve"}, "from a table": {"X": "table"}}
    settings = market({"X": "davn"}, systems=systems, scenarios=scenarios)
    settings["fares"] = [fare | {"restrictions": []} for fare in settings["fares"]]
    file = as_toml(settings, tmp_path / "s.toml")
    result = simulate(file, {"booking": {"advance_purchase": False}}, departures=900, burn=100)
    gain, same = (result.differences.row(k, named=True) for k in (0, 2))
    revenue, errors = result.carriers["revenue"], result.carriers["revenue_se"]
    assert gain["revenue_change"] == pytest.approx(revenue[1] - revenue[0])
    assert gain["revenue_percent"] == pytest.approx(100 * (revenue[1] / revenue[0] - 1))
    assert gain["revenue_change"] > 10 * gain["revenue_change_se"] and gain["load_factor_change"] < 0
    assert same["revenue_change"] == same["revenue_change_se"] == 0 < errors[2]


def test_runs_repeat_and_take_up_only_their_own_finished_trials(tmp_path):
    first = simulate(duopoly(), resume=tmp_path)
    assert_frame_equal(first.revenue_by_departure, simulate(duopoly()).revenue_by_departure, check_exact=True)
    damaged = min(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-200])
    more = simulate(duopoly(), resume=tmp_path)
    assert more.summary["resumed_trials"] == 1
    assert_frame_equal(first.class_mix, more.class_mix, check_exact=True)
    dearer = duopoly()
    dearer["fares"][0]["fare"] += 1e-6
    for changed in ([dearer], [duopoly(), {"run": {"seed": 1}}], [duopoly(), {"run": {"burn": 40}}]):
        assert simulate(*changed, resume=tmp_path).summary["resumed_trials"] == 0
    assert simulate(duopoly(), seed=1).summary["revenue"] != first.summary["revenue"]
    assert len(simulate(duopoly(), resume=tmp_path, history=True).history["departure"].unique()) == 48


def test_double_precision_changes_nothing(double):
    with jax.enable_x64(False):
        single = simulate(duopoly())
    assert_frame_equal(single.carriers, simulate(duopoly()).carriers, check_exact=True)


def test_an_interrupted_command_goes_on_and_its_history_can_be_forecast(command, tmp_path, monkeypatch):
    line = (
        "simulate",
        as_toml(duopoly(), tmp_path / "s.toml"),
        "--out",
        tmp_path / "out",
        "--trials",
        5,
        "--history",
    )
    save = simulation.trial_store.save_trial

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(simulation.trial_store, "save_trial", save_and_stop)
        stopped = command(*line)
    assert stopped.returncode == 130 and "holds 1 finished trial." in stopped.stderr
    done = command(*line)
    assert done.returncode == 0 and "(1 kept from before)" in done.stdout
    assert not (tmp_path / "out" / "unfinished").exists()
    assert_frame_equal(pl.read_csv(tmp_path / "out" / "carriers.csv"), simulate(duopoly(), trials=5).carriers)
    forecast = fa.forecast(tmp_path / "out" / "history.csv")
    assert forecast.summary["bookings"] == pytest.approx(
        pl.read_csv(tmp_path / "out" / "carriers.csv")["bookings"].sum()
    )


def test_hosts_and_devices_share_the_trials(process, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    alone = simulate(duopoly(), trials=5)
    shared = ("simulate", as_toml(duopoly(), tmp_path / "s.toml"), "--trials", 5, "--coordinator", address)
    children = [
        process(
            *shared,
            "--processes",
            2,
            "--process-id",
            k,
            "--out",
            tmp_path / str(k),
            JAX_NUM_CPU_DEVICES=str(2 - k),
        )
        for k in range(2)
    ]
    for child in children:
        errors = child.communicate(timeout=WAIT)[1]
        assert child.returncode == 0, errors
    assert_frame_equal(pl.read_csv(tmp_path / "0" / "carriers.csv"), alone.carriers)
    assert json.loads((tmp_path / "0" / "summary.json").read_text())["processes"] == 2
    assert not (tmp_path / "1" / "carriers.csv").exists()


def test_a_history_needs_one_scenario(command):
    refused = command("simulate", CONFIGS / "two_carriers.toml", "--history")
    assert refused.returncode == 2 and "Choose one of standard, hybrid, adjusted" in refused.stderr


@pytest.mark.parametrize(
    "case", [*passengersim.PARTS["pods"][:6], passengersim.PARTS["demo"][0]], ids=lambda case: case.name
)
def test_the_published_results(public_data, case):
    assert passengersim.check(case, public_data / "passengersim")


@pytest.mark.parametrize(
    "other",
    [("--seed", 5), ("--scenario", "open"), ("--trials", 1)],
    ids=["settings", "scenarios", "fewer trials"],
)
def test_another_run_keeps_the_trials_of_an_interrupted_one(command, tmp_path, monkeypatch, other):
    line = (
        "simulate",
        CONFIGS.parent / "tests/format_1/simulation.toml",
        "--departures",
        60,
        "--out",
        tmp_path,
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(simulation, "result_tables", interrupt)
        assert command(*line).returncode == 130
    kept = set((tmp_path / "unfinished").iterdir())
    between = command(*line, *other)
    assert between.returncode == 0 and "keeps 4 finished trials for a run with other" in between.stderr
    assert set((tmp_path / "unfinished").iterdir()) == kept
    done = command(*line)
    assert "(4 kept from before)" in done.stdout and "other settings" not in done.stderr
    assert not (tmp_path / "unfinished").exists()


def test_trials_with_a_history_outlast_a_run_without_one(command, tmp_path):
    settings, kept = as_toml(duopoly(), tmp_path / "s.toml"), tmp_path / "out" / "unfinished"
    simulate(settings, history=True, resume=kept)
    assert "other settings" in simulate(settings, resume=kept).notices[-1]
    assert command("simulate", settings, "--out", kept.parent).returncode == 0
    assert simulate(settings, history=True, resume=kept).summary["resumed_trials"] == 2
