"""What a release promises: its interface stays, and what it stored still opens."""

import io
import json
import math
import re
import shutil
import signal
import socket
from contextlib import redirect_stdout
from functools import partial

import jax
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from tests import interface
from tests.promises import flags, headings, inputs, passengersim, settings
from tests.promises.flags import RUNS
from tests.promises.inputs import FORMAT_1
from tests.promises.shell import Shell, contents, main, tables_of

STORED = FORMAT_1 / "results"
NETWORK_COMMANDS, HISTORY_COMMANDS = ("optimize", "evaluate", "sensitivity"), ("calibrate", "forecast")


@pytest.fixture(scope="module")
def results():
    return interface.results()


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    return Shell(tmp_path_factory.mktemp("runs"))


@pytest.fixture
def quick(shell, name):
    """The least work that the command `name` can be given."""
    if name in NETWORK_COMMANDS:
        return (name, shell.save("leg.csv", inputs.LADDER), *("--runs", 0) * (name == "sensitivity"))
    return RUNS[name]


def assert_recorded(now, recorded):
    assert sorted(recorded - set(now)) == [], "programs rely on these"
    assert sorted(set(now) - recorded) == [], "if these are meant to last, run python -m tests.interface"


def recorded(*kinds):
    return {line for line in interface.recorded() if line.startswith(kinds)}


def test_no_name_or_default_is_removed_or_changed_and_all_are_recorded():
    now, promised = interface.named_facts(), interface.recorded() - recorded("output ", "written ")
    # What was required may become optional.
    eased = {line.replace(": optional", ": required") for line in now}
    assert_recorded(now | (eased & promised), promised)


def test_returned_tables_and_summaries_are_as_recorded(results):
    assert_recorded(set(interface.output_facts(results)), recorded("output "))


def test_written_files_columns_and_summary_keys_are_as_recorded(shell):
    assert_recorded(set(interface.written_facts(shell)), recorded("written "))


def test_every_public_name_is_documented():
    assert all(getattr(fa, name).__doc__ for name in fa.__all__)


@pytest.mark.parametrize("name", ["optimize", "davn", "sensitivity", "calibrate", "forecast"])
def test_format_1_input_still_gives_its_results(results, name, tmp_path):
    results[name].write(tmp_path)
    summary = json.loads((STORED / name / "summary.json").read_text())
    assert summary["format_version"] == 1 and summary.keys() - {"files"} <= results[name].summary.keys()
    for file in set(summary["files"]) - {"wrong_beta.csv"}:  # NumPy does not promise its random streams
        stored, fresh = (pl.read_csv(folder / file) for folder in (STORED / name, tmp_path))
        assert_frame_equal(fresh.select(stored.columns), stored, rel_tol=1e-3, abs_tol=1e-6)


@pytest.mark.parametrize(("name", "table"), [("evaluate", "methods"), ("simulate", "carriers")])
def test_format_1_simulations_still_earn_the_same(results, name, table):
    stored, fresh = pl.read_csv(STORED / name / f"{table}.csv"), getattr(results[name], table)
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()


@pytest.mark.parametrize("name", ["calibrate", "forecast"])
def test_format_1_results_are_still_input(results, name, tmp_path):
    legs = pl.DataFrame({"leg": ["A"], "capacity": [20]})
    results[name].write(tmp_path)
    stored, fresh = (fa.optimize(fa.read_network(folder, legs)) for folder in (STORED / name, tmp_path))
    assert stored.expected_revenue == pytest.approx(fresh.expected_revenue, rel=1e-3)


def test_a_new_run_replaces_format_1_results(results, tmp_path):
    shutil.copytree(STORED / "optimize", tmp_path / "out")
    files = results["davn"].write(tmp_path / "out", "parquet")
    assert set((tmp_path / "out").iterdir()) == set(files)


# Results


@pytest.mark.parametrize("name", RUNS)
def test_a_summary_has_its_format_command_and_files(shell, name):
    run = shell.run(*RUNS[name])
    assert (run.summary["format_version"], run.summary["command"]) == (1, RUNS[name][0])
    assert sorted([*run.summary["files"], "summary.json"]) == sorted(file.name for file in run.files)
    assert all(notice in run.stderr and notice not in run.stdout for notice in run.summary["notices"])


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, *HISTORY_COMMANDS, "simulate"])
def test_each_format_holds_the_tables_that_the_library_returns(shell, results, name):
    returned = tables_of(results[name])
    for suffix in ("csv", "parquet", "xlsx"):
        run = shell.run(*RUNS[name], *(() if suffix == "csv" else ("--format", suffix)))
        assert {file.name for file in run.files} == {"summary.json", *(f"{it}.{suffix}" for it in returned)}
        for title, table in run.tables.items():
            dates = (
                pl.selectors.by_name(returned[title].select(pl.col(pl.Date)).columns) & pl.selectors.string()
            )
            read = table.with_columns(dates.str.to_date())
            assert_frame_equal(read.cast(returned[title].schema), returned[title], rel_tol=1e-6)
            assert suffix != "parquet" or table.schema == returned[title].schema


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, *HISTORY_COMMANDS, "simulate"])
def test_a_result_repeats_its_summary_and_converts_to_pandas(results, name):
    result = results[name]
    assert list(result.notices) == result.summary["notices"]
    for figure in {"expected_revenue", "upper_bound", "revenue", "revenue_se"} & set(dir(result)):
        assert getattr(result, figure) == result.summary[figure]
    columns = {title: table.columns for title, table in tables_of(result).items()}
    assert {title: list(frame.columns) for title, frame in result.to_pandas().items()} == columns


# Units


def test_units_of_optimize_and_sensitivity_on_a_leg_with_a_closed_form(shell):
    source = shell.save("leg.csv", inputs.ONE_CLASS)
    at_least = [1 - sum(math.exp(-2) * 2**n / math.factorial(n) for n in range(k)) for k in (1, 2, 3)]
    close, revenue = partial(pytest.approx, rel=1e-3), 400 * sum(at_least)
    run = shell.run("optimize", source)
    assert (run.summary["expected_revenue"], run.summary["upper_bound"]) == close((revenue, 800))
    prices = dict(run.tables["bid_prices"].select("seats_left", "bid_price").rows())
    assert prices == close({k + 1: 400 * chance for k, chance in enumerate(at_least)})
    assert run.tables["leg_results"].row(0)[:4] == ("A", 3, close(prices[3]), 0)
    assert run.tables["availability"].row(0)[:3] == ("A", "Y", 3)
    # A derivative is for a rise of 100%, not of 1%.
    run = shell.run("sensitivity", source, "--runs", 0)
    for totals in (run.summary, run.tables["path_sensitivity"].row(0, named=True)):
        assert (totals["per_fare"], totals["per_demand"]) == close((revenue, 800 * (1 - at_least[2])))
    leg = run.tables["leg_sensitivity"].row(0, named=True)
    assert (leg["per_fare"], leg["per_demand"]) == close((prices[3], 800 * (at_least[1] - at_least[2])))


def test_units_of_evaluate(shell):
    run = shell.run(*RUNS["evaluate"], "--compare-adjust")
    first, second = run.tables["methods"].rows(named=True)
    legs, classes = (run.tables[name].filter(adjust=True) for name in ("leg_loads", "class_mix"))
    carried, seats = (legs["bookings"] + pl.Series([1, 0])).to_numpy(), [8, 6]  # one seat was sold before
    assert legs["load_factor"].to_numpy() == pytest.approx(100 * carried / seats)
    assert first["load_factor"] == pytest.approx(100 * carried.sum() / sum(seats))
    assert first["gap"] == pytest.approx(100 * (1 - first["revenue"] / first["upper_bound"]))
    assert second["difference"] == pytest.approx(second["revenue"] - first["revenue"])
    assert classes["share"].to_numpy() == pytest.approx(100 * classes["bookings"] / first["bookings"])
    assert classes["revenue"].sum() == pytest.approx(first["revenue"])
    for figure in ("revenue", "revenue_se", "load_factor", "upper_bound"):
        assert run.summary[figure] == pytest.approx(first[figure])


def test_units_of_a_wrong_beta(shell):
    tables = shell.run(*RUNS["sensitivity"]).tables
    wrong = tables["wrong_beta"]
    best = wrong.filter(beta_scale=1, adjust=True)["revenue"].item()
    assert wrong["loss"].to_numpy() == pytest.approx(best - wrong["revenue"]) and wrong["loss"].max() > 0
    assert wrong["loss_percent"].to_numpy() == pytest.approx(100 * wrong["loss"] / best)
    assert 0 < tables["classes_in_doubt"]["chance_open"].max() <= 1


def test_units_of_simulate(shell):
    tables, seats, miles = shell.run(*RUNS["simulate"]).tables, 20, 500
    before, after = tables["carriers"].rows(named=True)
    own = {name: table.filter(scenario="adjusted") for name, table in tables.items()}
    for suffix in ("", "_se"):
        assert after[f"load_factor{suffix}"] == pytest.approx(100 * after[f"bookings{suffix}"] / seats)
    assert after["yield"] == pytest.approx(after["revenue"] / after["bookings"] / miles)
    for name in ("class_mix", "bookings_by_frame", "leg_loads"):
        assert own[name]["bookings"].sum() == pytest.approx(after["bookings"])
    assert own["class_mix"]["revenue"].sum() == pytest.approx(after["revenue"])
    course = own["revenue_by_departure"].filter(burn=False)
    assert course["departure"].to_list() == list(range(41, 301))
    assert course["load_factor"].mean() == pytest.approx(after["load_factor"])
    earned = course["yield"] * course["load_factor"] / 100 * seats * miles
    assert (earned.fill_null(0).mean(), course["revenue"].mean()) == pytest.approx([after["revenue"]] * 2)
    change = own["differences"].row(0, named=True)
    assert change["revenue_change"] == pytest.approx(after["revenue"] - before["revenue"])
    assert change["revenue_percent"] == pytest.approx(100 * change["revenue_change"] / before["revenue"])
    assert change["load_factor_change"] == pytest.approx(after["load_factor"] - before["load_factor"])
    alone = shell.run(*RUNS["history"]).summary
    assert (alone["revenue"], alone["revenue_se"]) == pytest.approx((after["revenue"], after["revenue_se"]))


def test_a_simulated_history_is_input(shell):
    run = shell.run(*RUNS["history"])
    history = run.tables["history"]
    assert (history["open"].min(), history["open"].max(), history["departure"].n_unique()) == (0, 1, 2 * 26)
    assert shell.run("forecast", run.out).summary["bookings"] == pytest.approx(history["bookings"].sum() / 52)


@pytest.mark.parametrize("name", HISTORY_COMMANDS)
def test_format_1_summaries_of_a_history_keep_their_figures(results, name):
    stored = json.loads((STORED / name / "summary.json").read_text())
    figures = {key: value for key, value in stored.items() if isinstance(value, int | float)}
    assert {key: results[name].summary[key] for key in figures} == pytest.approx(figures, rel=1e-3)


# Faults


def test_an_input_error_lists_its_problems(shell):
    source = shell.save("bad.csv", "leg,capacity,class,fare,demand\nA,3,Y,dear,2\nA,3,Q,100,many\n")
    with pytest.raises(ValueError, match="dear") as caught:
        fa.read_network(source)
    assert isinstance(caught.value, fa.InputError)
    problems = caught.value.problems
    assert [(it.file, it.row, it.column) for it in problems] == [
        (str(source), 2, "fare"),
        (str(source), 3, "demand"),
    ]
    assert "dear" in problems[0].fault and all(it.remedy in str(it) for it in problems)
    assert str(caught.value).splitlines() == [str(it) for it in problems]
    assert fa.InputError(*problems).problems == problems
    run = shell.run("optimize", source)
    assert (run.status, run.stdout) == (2, "") and all(str(it) in run.stderr for it in problems)


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, *HISTORY_COMMANDS, "simulate", "example"])
def test_exit_status_is_2_for_bad_usage_and_bad_input(shell, name):
    assert shell.run(*RUNS.get(name, [name]), "--no-such-option").status == 2
    assert shell.run(name, *(("--legs", 0) if name == "example" else (shell.new_folder(),))).status == 2


def _raise(error):
    raise error


@pytest.mark.parametrize(
    ("event", "status"),
    [
        (partial(_raise, MemoryError), 1),
        (partial(_raise, PermissionError), 2),
        (partial(_raise, KeyboardInterrupt), 130),
        (partial(signal.raise_signal, signal.SIGTERM), 130),
    ],
    ids=["out of memory", "file refused", "Ctrl-C", "stop signal"],
)
def test_exit_status_when_a_run_is_cut_short(shell, monkeypatch, event, status):
    source = shell.save("leg.csv", inputs.ONE_CLASS)
    # Whatever module does the work, it needs a table. A stop signal that is missed must not end the tests.
    monkeypatch.setattr(pl.DataFrame, "__init__", lambda *_, **__: event())
    previous = signal.signal(signal.SIGTERM, lambda *_: pytest.fail("the stop signal was not handled"))
    try:
        assert main("optimize", source) == status
    finally:
        signal.signal(signal.SIGTERM, previous)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def test_exit_status_is_1_when_another_host_never_comes(capsys):
    address = free_address()
    hosts = ("--coordinator", address, "--processes", 3, "--process-id", 0, "--host-timeout", 2)
    assert main(*RUNS["optimize"], *hosts) == 1
    assert address in capsys.readouterr().err


# Options


@pytest.mark.parametrize(
    ("line", "options", "stated"), flags.EFFECTS, ids=[f"{it[0][0]} {it[1]}" for it in flags.EFFECTS]
)
def test_an_option_has_its_effect(shell, line, options, stated):
    line = [shell.save("leg.csv", inputs.LADDER) if word == flags.LADDER else word for word in line]
    run = shell.run(*line, *options.split())
    assert {key: run.summary["settings"][key] for key in stated} == stated
    assert contents(run.tables) != contents(shell.run(*line).tables)


def test_options_that_may_leave_the_tables_as_they_are(shell):
    source = shell.save("leg.csv", inputs.LADDER)
    assert (
        shell.run("evaluate", source, "--precision", "float64").summary["settings"]["precision"] == "float64"
    )
    assert shell.run(*RUNS["standard"], "--method", "standard").summary["settings"]["method"] == "standard"
    assert shell.run(*RUNS["standard"], "--method", "hybrid").status == 2  # for want of a FRAT5
    assert "wrong_beta" not in shell.run("sensitivity", inputs.SCENARIO, "--runs", 0).tables


def test_no_adjust_opens_the_class_that_adjustment_closes(shell):
    source = shell.save("leg.csv", inputs.BUY_DOWN)
    for options, value, bought in (((), -50 / 3, "Y"), (("--no-adjust",), 150, "Q")):
        tables = shell.run("optimize", source, *options).tables
        assert tables["adjusted_fares"]["adjusted_fare"].to_list() == pytest.approx([400, value])
        assert tables["availability"].filter(pl.col("seats") > 0)["class"][-1] == bought
        mix = shell.run("evaluate", source, *options).tables["class_mix"]
        assert mix.sort("bookings")["class"][-1] == bought


def test_frat5_may_be_a_table(shell):
    table = shell.save("frat5.csv", "days_prior,frat5\n21,1.5\n7,2.5\n")
    runs = [shell.run(*RUNS["standard"], "--frat5", *curve) for curve in ((table,), (1.5, 2.5))]
    assert contents(runs[0].tables) == contents(runs[1].tables)


def test_options_of_example(shell):
    plain = shell.run("example", "--legs", 3)
    assert len(plain.tables["legs"]) == 3 and "history" not in plain.tables
    same, other = (contents(shell.run("example", "--legs", 3, "--seed", seed).tables) for seed in (0, 1))
    assert contents(plain.tables) == same != other


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, *HISTORY_COMMANDS, "simulate"])
def test_without_out_a_command_prints_and_writes_nothing(quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with redirect_stdout(io.StringIO()) as printed:
        assert main(*quick) == 0
    assert printed.getvalue() and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, "simulate"])
def test_device_is_used_or_refused(shell, quick):
    assert "cpu" in shell.run(*quick, "--device", "cpu").summary["device"]
    absent = "gpu" if jax.default_backend() == "tpu" else "tpu"
    refused = shell.run(*quick, "--device", absent)
    assert refused.status == 2 and absent in refused.stderr


@pytest.mark.parametrize("name", ["optimize", "simulate"])
@pytest.mark.parametrize(("number", "timeout", "named"), [(7, 2, {"7", "3"}), (0, 1, {"1"})])
def test_host_options_are_taken_up(shell, name, number, timeout, named):
    hosts = ("--processes", 3, "--process-id", number, "--host-timeout", timeout)
    run = shell.run(*RUNS[name], "--coordinator", free_address(), *hosts)
    assert run.status == 2 and named <= set(re.findall(r"\d+", run.stderr))


@pytest.mark.parametrize("name", [*NETWORK_COMMANDS, *HISTORY_COMMANDS])
def test_decimal_and_encoding_settle_how_a_file_is_read(shell, name):
    def read(table, *options, encoding="utf-8"):
        source = shell.save("table.csv", table.write_csv(separator=";"), encoding)
        return contents(shell.run(name, source, *options, *("--runs", 0) * (name == "sensitivity")).tables)

    table, fare = inputs.table_for(name), pl.col("fare")
    for mark, meant in (("point", fare + "000"), ("comma", fare)):
        assert read(table.with_columns(fare + ",000"), "--decimal", mark) == read(table.with_columns(meant))
    for encoding in ("cp1251", "cp1253"):  # the same bytes, so that no guess gets both
        named = table.with_columns(pl.lit(b"\xe4\xeb".decode(encoding)).alias(table.columns[0]))
        assert read(named, "--encoding", encoding, encoding=encoding) == read(named)


@pytest.mark.parametrize("name", HISTORY_COMMANDS)
@pytest.mark.parametrize(("order", "form"), [("dmy", "%d/%m/%y"), ("mdy", "%m/%d/%y"), ("ymd", "%y/%m/%d")])
def test_dates_settles_the_order_of_a_date(shell, name, order, form):
    # Only the right order makes one departure of both spellings.
    departure = pl.col("departure")
    respelt = pl.when(days_prior="7").then(departure.str.to_date().dt.strftime(form)).otherwise(departure)
    source = shell.save("history.csv", inputs.table_for(name).with_columns(respelt).write_csv())
    plain = shell.run(name, inputs.HISTORY)
    assert contents(shell.run(name, source, "--dates", order).tables) == contents(plain.tables)


@pytest.mark.parametrize("name", ["evaluate", "simulate"])
def test_report_adds_a_page(shell, name):
    assert "<svg" in shell.run(*RUNS[name], "--report").page


@pytest.mark.parametrize("name", ["optimize", "sensitivity", "calibrate"])
def test_report_shows_the_leg_and_path_asked_for(shell, name):
    source = shell.save("many.csv", inputs.many_paths() if name == "calibrate" else inputs.MANY_LEGS)
    line = (name, source, *("--runs", 0) * (name == "sensitivity"))
    asked = {"--path": "No29"} | ({} if name == "calibrate" else {"--leg": "No28"})
    usual = shell.run(*line, "--report").page
    focused = shell.run(*line, *(word for pair in asked.items() for word in pair)).page
    assert "<svg" in usual and all(it in focused and it not in usual for it in asked.values())


def test_simulate_resumes_from_a_folder(tmp_path):
    kept = [fa.simulate(settings.RIVALS, resume=tmp_path).summary["resumed_trials"] for _ in range(2)]
    assert kept == [0, 1]


# Headings and settings


@pytest.mark.parametrize("sample", headings.SAMPLES)
def test_every_recorded_heading_is_read(sample, tmp_path):
    others = {}
    for column, heading in interface.recorded_pairs("heading", ": "):
        others.setdefault(column, []).append(heading)
    expected = headings.results_under(sample, {}, tmp_path / "plain")
    for k, renaming in enumerate(headings.renamings(sample, others)):
        assert headings.results_under(sample, renaming, tmp_path / str(k)) == expected, renaming


@pytest.mark.parametrize("study", settings.STUDIES)
def test_a_setting_left_out_has_its_recorded_default(study):
    defaults = {key: json.loads(text) for key, text in interface.recorded_pairs("setting", ": default ")}
    silent = settings.STUDIES[study]
    assert settings.simulated(settings.spelt_out(silent, defaults)) == settings.simulated(silent)


@pytest.mark.parametrize(
    ("study", "key"), [(study, key) for study, changes in settings.CHANGES.items() for key in changes]
)
def test_a_setting_has_an_effect(study, key):
    plain = settings.STUDIES[study]
    other = settings.changed(plain, {key: settings.CHANGES[study][key]})
    assert settings.simulated(other) != settings.simulated(plain)


def test_hubs_has_the_size_asked_for():
    small = settings.changed(settings.HUBS, {"hubs.cities": 1, "hubs.banks": 2, "hubs.seats": 7})
    # Each bank has a leg for the city on either side, and one each way to the other hub.
    assert fa.simulate(small).leg_loads["capacity"].to_list() == [7] * 2 * 4


def test_a_system_takes_sellup_from_a_table(shell):
    beta = math.log(2) / 100  # a FRAT5 of 2 on the lowest fare
    table = shell.save("sellup.csv", f"path,days_prior,beta\nX 1,21,{beta}\nX 1,7,{beta}\n")
    stated = settings.changed(settings.HYBRID, {"systems.own.frat5": 2})
    tabled = settings.changed(settings.HYBRID, {"systems.own.sellup": str(table)})
    del tabled["systems"]["own"]["frat5"]
    assert settings.simulated(tabled) == settings.simulated(stated) != settings.simulated(settings.HYBRID)


@pytest.mark.parametrize("variant", passengersim.VARIANTS)
def test_passengersim_keys_mean_what_ours_do(shell, variant):
    old, new, changes = passengersim.VARIANTS[variant]
    assert old in passengersim.THEIRS
    included = shell.save("base.yaml", passengersim.THEIRS.replace(old, new))
    theirs = fa.simulate(shell.save("top.yml", f"include: {json.dumps([str(included)])}"))
    ours = fa.simulate(settings.changed(passengersim.OURS, changes))
    assert contents(tables_of(theirs)) == contents(tables_of(ours))
    # A key that cannot change a result is lost when a notice calls it unknown.
    keys = {key for _, key in interface.recorded_pairs("passengersim", ": ") if "_" in key}
    unknown = " ".join(notice for notice in theirs.notices if "decision windows" not in notice)
    assert keys & set(re.findall(r"\w+", unknown)) <= {"choice_models"}


def test_passengersim_places_give_distances(shell):
    files = shell.save("base.yaml", passengersim.THEIRS), shell.save("leg.yaml", passengersim.NO_DISTANCE)
    row = fa.simulate(*files).carriers.row(0, named=True)
    miles_a_degree = 69.09
    assert row["revenue"] / row["bookings"] / row["yield"] == pytest.approx(3 * miles_a_degree, rel=1e-3)


def test_passengersim_frat5_curves_serve_a_system(shell):
    curve = shell.save("curve.yaml", passengersim.FRAT5_CURVE)
    theirs, ours = (
        settings.changed(settings.HYBRID, {"systems.own.frat5": it}) for it in ("theirs", "rising")
    )
    assert settings.simulated(theirs, curve) == settings.simulated(ours)


def test_passengersim_systems_are_known(shell):
    revenues = set()
    for system, meaning in passengersim.SYSTEMS.items():
        named = shell.save("carriers.yaml", f"carriers: [{{name: X, rm_system: {system}}}]")
        summary = fa.simulate(settings.STANDARD, named).summary
        assert meaning.items() <= summary["settings"]["systems"][system].items()
        revenues.add(summary["revenue"])
    assert len(revenues) == len(passengersim.SYSTEMS)


# Version 0.2.0

DATED = FORMAT_1.with_name("release_0_2")
NIGHT = {"today": "2027-03-01"}


def assert_stored(result, folder, tmp_path):
    result.write(tmp_path, "parquet")
    for file in json.loads((folder / "summary.json").read_text())["files"]:
        stored, fresh = (pl.read_parquet(each / file) for each in (folder, tmp_path))
        assert_frame_equal(fresh.select(stored.columns), stored, rel_tol=1e-3, abs_tol=1e-2)


def test_a_stored_schedule_still_gives_its_controls(tmp_path):
    controls, stored = (
        fa.optimize(fa.read_network(DATED / "scenario", **NIGHT)),
        DATED / "results" / "optimize",
    )
    assert_stored(controls, stored, tmp_path)
    assert fa.compare(stored, controls).class_changes.is_empty()


def test_a_stored_history_still_gives_its_forecast_which_is_still_input(tmp_path):
    stored = DATED / "results" / "forecast"
    assert_stored(fa.forecast(DATED / "history", frat5=2, **NIGHT), stored, tmp_path)
    schedule = [DATED / "scenario" / f"{name}.csv" for name in ("schedule", "paths", "fares")]
    old, new = (fa.optimize(fa.read_network(each, *schedule, **NIGHT)) for each in (stored, tmp_path))
    assert old.expected_revenue == pytest.approx(new.expected_revenue, rel=1e-3)


def test_stored_settings_still_earn_the_same():
    stored = pl.read_parquet(DATED / "results" / "simulate" / "carriers.parquet")
    fresh = fa.simulate(DATED / "simulation.toml").carriers
    assert ((fresh["revenue"] - stored["revenue"]).abs() < 4 * stored["revenue_se"]).all()
