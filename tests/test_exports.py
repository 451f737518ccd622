"""The exported types, as `help`, `inspect` and a notebook show them."""

import inspect
import pydoc
import re
import subprocess
import sys

import polars as pl
import pytest

import fareadj_jax as fa
from tests.conftest import ROOT

ARGUMENTS = ("BookingHistory", "DemandArrays", "DemandModel", "Forecaster", "Optimizer", "Policy", "Problem")
ARGUMENTS += ("ConditionalForecaster", "QForecaster", "SmoothingForecaster")
MARKUP = "<script>alert(1)</script>"


def test_the_version_is_the_commands(command):
    assert fa.__version__ == command("--version").stdout.strip()


def test_every_result_type_is_exported():
    returned = (inspect.signature(getattr(fa, name)).return_annotation for name in fa.__all__)
    ours = {kind for kind in returned if getattr(kind, "__module__", "").startswith("fareadj_jax")}
    exported = {getattr(fa, name) for name in fa.__all__ if name[0].isupper()}
    assert ours == exported - {fa.InputError, *(getattr(fa, name) for name in ARGUMENTS)}


@pytest.mark.parametrize("name", fa.__all__)
def test_a_signature_is_short_and_has_nothing_private(name):
    signature = inspect.signature(getattr(fa, name))
    assert [parameter for parameter in signature.parameters if parameter.startswith("_")] == []
    assert "numpy._typing" not in str(signature)
    assert all(len(str(parameter)) < 200 for parameter in signature.parameters.values())


def test_help_shows_public_members_only():
    controls, network = (pydoc.plain(pydoc.render_doc(kind)) for kind in (fa.Controls, fa.Network))
    assert "bid_prices" in controls and "write(self" in controls
    assert re.findall(r"\b_\w+", controls) == []
    assert "read_network" in network and "checksum" not in network and "path_legs" not in network


def test_a_notebook_shows_names_as_text():
    names = [MARKUP, *(f"L{k}" for k in range(11))]
    rows = {"leg": names, "capacity": 5, "class": "Y\a", "fare": 100, "demand": 2, MARKUP: 1}
    network = fa.read_network(pl.DataFrame(rows))
    controls = fa.optimize(network, method="lp")
    for page in (network._repr_html_(), controls._repr_html_()):
        assert "&lt;script&gt;" in page and "<script" not in page and "\a" not in page
    assert "12 legs" in network._repr_html_() and "and 2 more" in network._repr_html_()
    assert "2,400.00" in controls._repr_html_() and "12 rows of leg" in controls._repr_html_()


def test_no_command_pays_for_importing_chex():
    script = """
import sys, fareadj_jax as fa
fa.optimize, fa.evaluate, fa.sensitivity, fa.calibrate, fa.forecast, fa.simulate
fa.optimize(fa.read_network("tests/format_1/scenario"))
print("chex" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "False\n"
