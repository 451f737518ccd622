"""The notebooks run, and their own assertions hold."""

import json

import pytest

from tests.conftest import ROOT


@pytest.mark.parametrize("name", ["paper", "calibration", "own_models"])
def test_a_notebook_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    cells = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    code, names = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], {}
    assert any("assert" in source for source in code)
    for source in code:
        exec(source, names)
