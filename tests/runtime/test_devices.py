"""Devices, hosts and the compilation cache change the time, and nothing else."""

import json
import os
import socket
import subprocess
import sys
from contextvars import Context
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.base.errors import InputProblem
from fareadj_jax.examples.airline import airline_tables
from fareadj_jax.examples.hub import example_tables
from fareadj_jax.optimizers.dp.adjoint import Way, reverse_tile
from fareadj_jax.optimizers.dp.kernel import Packed, pack, solve_batch, solve_tile
from fareadj_jax.optimizers.dp.recursion import DISCRETE, POISSON
from fareadj_jax.runtime import devices
from fareadj_jax.runtime.hosts import Cluster, Team, find_cluster, team
from fareadj_jax.runtime.tiles import plan_tiles, with_fixed_steps
from fareadj_jax.simulation.known_demand.exact import seat_values
from fareadj_jax.workflows import optimize as optimize_workflow
from tests.conftest import ROOT

PAPER = ROOT / "configs" / "two_legs"
WAIT = 200  # seconds, so that a hang fails


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario")
    for name, table in example_tables(9).items():
        table.write_parquet(folder / f"{name}.parquet")
    return folder


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def finish(child):
    output = child.communicate(timeout=WAIT)
    return subprocess.CompletedProcess(child.args, child.returncode, *output)


def assert_equals_one_device(scenario, folder):
    alone = fa.optimize(fa.read_network(scenario), all_frames=True)
    assert_frame_equal(pl.read_csv(folder / "bid_prices.csv"), alone.bid_prices, abs_tol=1e-3, rel_tol=0)
    assert_frame_equal(pl.read_csv(folder / "availability.csv"), alone.availability)
    return json.loads((folder / "summary.json").read_text())


def test_several_devices(process, scenario, tmp_path):
    assert (
        finish(
            process("optimize", scenario, "--all-frames", "--out", tmp_path, JAX_NUM_CPU_DEVICES="3")
        ).returncode
        == 0
    )
    assert assert_equals_one_device(scenario, tmp_path)["device"] == "3 x cpu"


def test_two_processes_make_one_result(process, scenario, address, tmp_path):
    shared = ("optimize", scenario, "--all-frames", "--coordinator", address, "--processes", 2)
    children = [process(*shared, "--process-id", k, "--out", tmp_path / str(k)) for k in range(2)]
    runs = [finish(child) for child in children]
    assert [run.returncode for run in runs] == [0, 0], runs
    assert assert_equals_one_device(scenario, tmp_path / "0")["processes"] == 2
    assert not (tmp_path / "1").exists()


def test_two_processes_share_a_schedule_by_date(command, process, address, tmp_path):
    command("example", tmp_path / "airline", "--legs", 4, "--days", 6)
    job = ("optimize", tmp_path / "airline", "--today", "2027-03-02", "--method", "davn")
    hosts = ("--coordinator", address, "--processes", 2, "--process-id")
    children = [process(*job, *hosts, k, "--out", tmp_path / str(k)) for k in range(2)]
    assert command(*job, "--out", tmp_path / "alone").returncode == 0
    runs = [finish(child) for child in children]
    assert [run.returncode for run in runs] == [0, 0], runs
    together, alone = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("0", "alone"))
    assert (together["checksums"], together["upper_bound"]) == (alone["checksums"], alone["upper_bound"])
    assert not (tmp_path / "1").exists()


def test_no_host_repeats_the_lp_of_another(monkeypatch):
    network = fa.read_network(*airline_tables(5, 4).values(), today="2027-03-01")
    kept, solved, solve = {}, [], optimize_workflow.solve
    store = SimpleNamespace(set=kept.__setitem__, get=lambda key, _: kept.pop(key), forget=lambda key: None)

    def counted(piece, *arguments, **keywords):
        solved.append(piece.legs[0][-2:])
        return solve(piece, *arguments, **keywords)

    def run_as(rank, **options):
        solved.clear()
        team.set(Team(rank, 2, store))
        return fa.optimize(network, **options)

    monkeypatch.setattr(optimize_workflow, "solve", counted)
    for rank, dates in ((1, ["02", "04"]), (0, ["01", "03", "05"])):
        controls = Context().run(run_as, rank, method="lp")
        assert sorted(solved) == dates
    assert len(controls.leg_results) == 20 and not kept

    def refuse(piece, *arguments, **keywords):
        if piece.legs[0].endswith("02"):
            raise fa.InputError(InputProblem("the second date is at fault", "Mend it"))
        return solve(piece, *arguments, **keywords)

    monkeypatch.setattr(optimize_workflow, "solve", refuse)
    for rank in (1, 0):
        with pytest.raises(fa.InputError, match="second date"):
            Context().run(run_as, rank, method="lp")


def test_processes_with_different_input_are_refused(process, scenario, address):
    shared = ("--coordinator", address, "--processes", 2, "--process-id")
    children = [process("optimize", source, *shared, k) for k, source in enumerate((scenario, PAPER))]
    for run in map(finish, children):
        assert (run.returncode, "differ in input" in run.stderr) == (2, True)


@pytest.mark.parametrize("survivor", [0, 1])
def test_a_dead_peer_ends_the_run_with_a_clear_error(process, address, tmp_path, survivor):
    joins_and_dies = (
        "import os; from fareadj_jax.runtime.hosts import Cluster, Team;"
        f"Team.join(Cluster('{address}', 2, {1 - survivor}, 15)); os._exit(9)"
    )
    hosts = ("--coordinator", address, "--processes", 2, "--process-id", survivor, "--host-timeout", 15)
    child = process("optimize", PAPER, "--out", tmp_path / "out", *hosts)
    assert (
        subprocess.run([sys.executable, "-c", joins_and_dies], capture_output=True, timeout=WAIT).returncode
        == 9
    )
    run = finish(child)
    assert run.returncode == 1
    assert f"error: process {survivor} of 2 stopped" in run.stderr
    assert "Traceback" not in run.stderr
    assert not (tmp_path / "out").exists()


def test_slurm_is_detected_and_can_be_declined(monkeypatch):
    slurm = {"JOB_ID": "4097", "STEP_NODELIST": "node[07-09]", "NTASKS": "3", "PROCID": "2", "LOCALID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert find_cluster(None, None, None, 60) == Cluster("node07:61441", 3, 2, 60, (0,))
    assert find_cluster(None, 1, None, 60) is None


@pytest.mark.parametrize(
    "hosts", [("--processes", 2), ("--coordinator", "127.0.0.1:1", "--processes", 2, "--process-id", 2)]
)
def test_hosts_must_be_fully_described(command, hosts):
    assert command("optimize", PAPER, *hosts).returncode == 2


def test_the_cache_serves_a_changed_network_and_its_faults_cost_only_time(process, tmp_path):
    def run(source, cache):
        finished = finish(process("optimize", source, JAX_COMPILATION_CACHE_DIR=str(cache)))
        assert (finished.returncode, "Warning" in finished.stderr) == (0, False)
        return finished.stdout.splitlines()[1:]

    cache, tomorrow = tmp_path / "cache", tmp_path / "tomorrow.csv"
    first = run(PAPER, cache)
    programs = set(cache.iterdir())
    tomorrow.write_text("leg,capacity,class,fare,price_demand\nA,93,Y,900,20\nA,93,Q,600,70\n")
    run(tomorrow, cache)
    assert set(cache.iterdir()) == programs != set()
    for program in programs:
        program.write_bytes(program.read_bytes()[:99])
    assert run(PAPER, cache) == first
    assert run(PAPER, tomorrow / "under a file") == first


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_ferry_pads_no_aircraft(on_cpu):
    seats, products = np.append(np.full(10_000, 200), 5000), np.append(np.full(10_000, 10), 66)
    products = np.repeat(products[:, None], 16, axis=1)
    calls = plan_tiles(np.arange(10_001), seats, products, 6 * seats, devices=2, on_cpu=on_cpu)
    tiles = [tile for call in calls for tile in call]
    assert set(np.concatenate([tile.legs.ravel() for tile in tiles])) == set(range(10_001))
    aircraft = [tile for tile in tiles if 10_000 not in tile.legs]
    assert {(tile.shape.seats, tile.blocks.max()) for tile in aircraft} == {(208, 1)}
    assert [set(tile.legs.ravel()) for tile in tiles if 10_000 in tile.legs] == [{10_000}]


FARE = jnp.linspace(500.0, 100, 4)
SETS = fa.all_offer_sets(4)
KERNELS = {
    "adjust": lambda x: fa.adjust_fares(
        FARE, price_demand=fa.sellup_demand(FARE, x[0], 0.01), family=[0, 0, 1, 1]
    ),
    "logit": lambda x: fa.adjust_logit_fares(FARE, 9, x),
    "frontier": lambda x: fa.efficient_frontier(FARE, SETS, fa.logit_sales(SETS, 9, x)),
    "emsrb": lambda x: fa.seats_from_limits(fa.emsrb(FARE, x, seats=9).booking_limit),
    "deterministic": lambda x: fa.deterministic_optimum(FARE, x, seats=9),
    "bellman": lambda x: fa.seats_from_bid_prices(FARE, fa.bellman(FARE, x, seats=9).bid_price[0], 5),
    "gradient": jax.grad(lambda x: fa.pricing_dp(FARE, x, seats=9).revenue),
    "decomposition": jax.grad(
        lambda x: fa.dp_decomposition(FARE[None], x[None], paths=[[0, 1]], seats=[2, 3]).revenue
    ),
    "forecast": lambda x: fa.hybrid_forecast(x[None, None], jnp.ones((1, 1, 4)), FARE, 2),
    "exact": lambda x: fa.exact_network_dp(FARE[None], x[None], paths=[[0, 1]], seats=[2, 2], steps=20),
}


def assert_lowers(function, *arguments):
    for platform in ("cuda", "tpu"):
        assert "callback" not in jax.export.export(function, platforms=[platform])(*arguments).mlir_module()


@pytest.mark.parametrize("name", KERNELS)
def test_array_functions_lower_for_accelerators(name):
    assert_lowers(jax.jit(lambda x: jax.tree.leaves(KERNELS[name](x))), jnp.ones(4))


@pytest.mark.parametrize(("scheme", "long"), [(POISSON, False), (POISSON, True), (DISCRETE, False)])
def test_the_tiled_kernel_lowers_for_accelerators(scheme, long):
    legs, counts = np.arange(64), np.full((64, 3), 50)
    (tiles,) = plan_tiles(legs, legs + 99, counts, legs + 9, devices=1, on_cpu=False)
    packed = pack(
        np.arange(0, counts.sum() + 1, 50), np.ones((2, counts.sum() + 1, 64), "f4"), counts, tiles, 1
    )
    shape = with_fixed_steps(tiles, counts)[0].shape
    assert (shape.lines, shape.steps) == (64, 160)
    for solve in (solve_tile, solve_batch):
        forward = partial(solve, shape=shape, scheme=scheme, all_frames=True, compensated=long)
        assert_lowers(jax.jit(forward), Packed(*first_of(packed)))
    seats, way = jnp.ones((1, 64), jnp.int32), Way(256, long, search=False, replay=True)
    backward = partial(reverse_tile, low=0 * seats, high=seats, shape=tiles[0].shape, scheme=scheme, way=way)
    products, counts = jnp.ones((3, 5, 4, 2)), jnp.ones((3, 2), jnp.int32)
    with jax.enable_x64(long):
        assert_lowers(jax.jit(lambda tile: backward(Packed(*tile))), first_of(packed))
    assert_lowers(jax.jit(partial(seat_values, scheme=scheme, seats=9)), products, counts[:, 0], counts)


def first_of(packed):
    return jax.tree.map(lambda array: array[0], tuple(packed))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (None, {"all_frames": True}),
        (None, {"steps": 400}),
        (ROOT / "configs" / "overbooking", {"all_frames": True}),
        (ROOT / "configs" / "overbooking", {}),
    ],
    ids=["every frame", "long and not pooled", "overbooked in every frame", "overbooked"],
)
def test_an_accelerators_tiling_gives_the_same_bid_prices(scenario, monkeypatch, source, options):
    network = fa.read_network(source or scenario)
    expected = fa.optimize(network, **options).bid_prices
    monkeypatch.setattr(devices, "BY_CORE", set())
    assert_frame_equal(fa.optimize(network, **options).bid_prices, expected, abs_tol=2e-3, rel_tol=0)


def test_an_accelerator_runs_trials_together_and_gets_the_same_results(monkeypatch):
    settings = ROOT / "tests" / "format_1" / "simulation.toml"
    options = {"scenarios": "adjusted", "trials": 3, "departures": 30, "burn": 12, "history": True}
    expected = fa.simulate(settings, **options)
    monkeypatch.setattr(devices, "BY_CORE", set())
    together = fa.simulate(settings, **options)
    assert_frame_equal(together.revenue_by_departure, expected.revenue_by_departure)
    assert_frame_equal(together.history, expected.history)


def test_the_summary_counts_only_the_devices_that_worked():
    script = f"""
import fareadj_jax as fa
fa.use_cache()
network = fa.read_network({str(PAPER)!r})
results = [fa.optimize(network, method=name) for name in ("lp", "emsrb", "davn")]
results.append(fa.evaluate(network, method="lp", runs=2))
settings = {str(ROOT / "tests" / "format_1" / "simulation.toml")!r}
results.append(fa.simulate(settings, scenarios="open", departures=60, trials=2))
print(*(result.summary["device"] for result in results), sep=",")
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout == "cpu,cpu,cpu,cpu,2 x cpu\n", run.stderr


def test_every_step_runs_on_the_chosen_device():
    """JAX logs each program that it compiles, with the devices that it is for."""
    script = f"""
import logging, re, jax, fareadj_jax as fa
fa.use_cache()
second, used, handler = jax.devices()[1], set(), logging.Handler()
handler.emit = lambda record: used.update(re.findall(r"device_assignment=.*?id=(.)", record.getMessage()))
logging.getLogger("jax").addHandler(handler)
logging.getLogger("jax").setLevel(logging.DEBUG)
network = fa.read_network({str(ROOT / "tests" / "format_1" / "scenario")!r})
for method in ("dp", "davn"):
    fa.optimize(network, method=method, device=second, lp="smooth")
fa.evaluate(network, method="lp", runs=2, device=second)
fa.calibrate({str(ROOT / "tests" / "format_1" / "history.csv")!r}, device=second)
print(used)
solution = fa.solve(jax.device_put(fa.Problem([300.0, 100.0], [2.0, 5.0], seats=4), second), method="lp")
print(solution.available.devices() == {{second}})
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout == "{'1'}\nTrue\n", run.stderr[-2000:]
