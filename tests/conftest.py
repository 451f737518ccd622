import gc
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest

import fareadj_jax as fa
from fareadj_jax.cli.main import main

ROOT = Path(__file__).parent.parent
FORMAT_1 = ROOT / "tests" / "format_1"
TESTS_BEGUN = itertools.count()


def pytest_configure(config):
    # Tests share compiled programs with each other, and leave the user's own cache alone.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(ROOT / "build" / "test-cache")
    fa.use_cache()
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Every compiled program keeps memory maps, and a process crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if next(TESTS_BEGUN) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=range(4), ids="seed{}".format)
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture(scope="session")
def public_data():
    if "FAREADJ_DATA" not in os.environ:
        pytest.skip("FAREADJ_DATA does not point at the public data sets")
    return Path(os.environ["FAREADJ_DATA"])


@pytest.fixture
def command(capsys):
    """Run `fareadj` in this process, which is quicker than starting one."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())

    return run


@pytest.fixture
def written(command, tmp_path_factory):
    """Run a command that must succeed, and read back the summary and the tables that it wrote."""

    def run(*arguments):
        folder = tmp_path_factory.mktemp("out")
        done = command(*arguments, "--out", folder)
        assert done.returncode == 0, done.stderr
        return SimpleNamespace(
            folder=folder,
            summary=json.loads((folder / "summary.json").read_text(encoding="utf-8")),
            tables={file.stem: pl.read_csv(file) for file in folder.glob("*.csv")},
        )

    return run


@pytest.fixture
def process():
    """Start `fareadj` as a process of its own, with extra environment variables."""
    started = []

    def start(*arguments, **environment):
        line = [sys.executable, "-m", "fareadj_jax", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(line, env=os.environ | environment, **pipes))
        return started[-1]

    yield start
    for child in started:
        with child:
            child.kill()
