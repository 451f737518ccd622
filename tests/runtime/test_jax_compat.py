"""When JAX or XLA lacks or refuses something, results stay the same or the error says what to do."""

import socket
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import fareadj_jax as fa
from fareadj_jax.optimizers.dp.kernel import tile_kernel
from fareadj_jax.runtime import jax_compat
from fareadj_jax.runtime.devices import on_devices
from fareadj_jax.runtime.hosts import Cluster, Team, find_cluster
from tests.conftest import FORMAT_1

METADATA = "jax.experimental.xla_metadata"
NUMBERS = np.array([[3.0, 1.0, 2.0]], np.float32)


@pytest.fixture(autouse=True)
def afresh():
    jax_compat._find.cache_clear()
    yield
    jax_compat._find.cache_clear()
    tile_kernel.cache_clear()


def on_the_cpu(function):
    return on_devices(function, (jax.devices("cpu")[0],))


def refuse(*arguments, **options):
    raise TypeError("unexpected argument")


def test_the_installed_jax_takes_the_fastest_program():
    program = on_the_cpu(jnp.square)
    assert program(NUMBERS).tolist() == [[9, 1, 4]]
    assert program.accepted is program.programs[0]
    assert "xla_cpu_small_call" in program.accepted.lower(NUMBERS).as_text()
    plain = jax_compat.jit_for_one_core(jnp.square, options=jax_compat.CPU_OPTIONS | jax_compat.NO_LIBRARY)
    assert plain(3.0) == 9 and plain.accepted is plain.programs[0]


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda x: x.at[x.astype(int) - 1].set(x)], ids=["sort", "scatter"]
)
def test_a_program_that_xla_cannot_make_one_routine_still_runs(function):
    assert on_the_cpu(function)(NUMBERS).tolist() == [[1, 2, 3]]


def test_a_refused_option_spares_the_donated_argument():
    program = jax_compat.jit_for_one_core(jnp.square, options={"xla_cpu_dropped": 1}, donate=(0,))
    assert program(jnp.array(NUMBERS)).tolist() == [[9, 1, 4]]
    assert program.accepted is program.programs[1]


@pytest.mark.parametrize("loss", ["option", "mark", "mark's arguments"])
def test_bid_prices_are_the_same_without(loss, monkeypatch):
    network = fa.read_network(FORMAT_1 / "scenario")
    expected = fa.optimize(network).bid_prices
    tile_kernel.cache_clear()
    jax_compat._find.cache_clear()
    if loss == "option":
        monkeypatch.setitem(jax_compat.CPU_OPTIONS, "xla_cpu_dropped", 1)
    elif loss == "mark":
        monkeypatch.setitem(sys.modules, METADATA, None)
    else:
        monkeypatch.setattr(f"{METADATA}.set_xla_metadata", refuse)
    assert_frame_equal(fa.optimize(network).bid_prices, expected, rel_tol=1e-5, abs_tol=1e-4)
    assert tile_kernel.cache_info().misses


def test_faults_of_our_own_and_lack_of_memory_are_not_hidden():
    with pytest.raises(TypeError, match="unexpected argument"):
        on_the_cpu(refuse)(NUMBERS)

    def exhaust():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    with pytest.raises(RuntimeError, match="Out of memory"):
        jax_compat.FirstAccepted([exhaust, list])()


def test_tracers_are_known_without_their_class(monkeypatch):
    monkeypatch.setattr(jax_compat, "_find", lambda module, name: None)
    seen = []

    def look(x):
        seen.append(jax_compat.is_traced(x))
        return x

    jax.jit(look)(1.0), jax.grad(look)(1.0), jax.vmap(look)(NUMBERS)
    look(jnp.ones(2)), look(NUMBERS), look("text")
    assert seen == [True] * 3 + [False] * 3


def test_a_dropped_setting_does_not_stop_the_others(monkeypatch):
    changed, update = {}, jax.config.update

    def without_the_folder(name, value):
        return update("jax_dropped", value) if name.endswith("_dir") else changed.update({name: value})

    monkeypatch.setattr(jax.config, "update", without_the_folder)
    fa.use_cache()
    assert changed == {"jax_persistent_cache_min_compile_time_secs": 0}


def test_without_the_reader_of_slurm_the_options_are_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.clusters.slurm_cluster", None)
    monkeypatch.setenv("SLURM_STEP_NODELIST", "localhost")
    monkeypatch.setenv("SLURM_NTASKS", "1")
    assert find_cluster(None, None, None, 60) is None
    monkeypatch.setenv("SLURM_NTASKS", "2")
    with pytest.raises(fa.InputError, match="Give --coordinator"):
        find_cluster(None, None, None, 60)
    assert find_cluster("127.0.0.1:5000", 2, 1, 60) == Cluster("127.0.0.1:5000", 2, 1, 60)


@pytest.mark.parametrize(
    "initialize", [refuse, lambda *arguments, **options: None], ids=["arguments", "store"]
)
def test_hosts_that_cannot_meet_say_so(initialize, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    with pytest.raises(fa.InputError, match="cannot share a job with this version of JAX"):
        Team.join(Cluster("127.0.0.1:5000", 2, 0, 2))


def test_the_command_reports_that_hosts_cannot_meet(process, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import jax\njax.distributed.initialize = lambda: None\n")
    with socket.create_server(("127.0.0.1", 0)) as ours:
        hosts = ("--coordinator", f"127.0.0.1:{ours.getsockname()[1]}", "--processes", 2, "--process-id", 0)
        child = process("optimize", FORMAT_1 / "scenario", *hosts, PYTHONPATH=str(tmp_path))
        errors = child.communicate(timeout=60)[1]
    assert (child.returncode, "Run with --processes 1" in errors, "Traceback" in errors) == (2, True, False)
