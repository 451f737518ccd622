"""Imports go one way, and a module stays small enough to have one job."""

import ast
from pathlib import Path

import pytest

import fareadj_jax as fa

PACKAGE = Path(fa.__file__).parent
# A part may import only those before it.
ORDER = [
    *("errors", "limits", "arrays", "indexing", "parallel", "network"),
    *("choice", "frontier", "optimizers", "control", "methods"),
    *("estimate", "evaluator", "derivatives", "simulator", "example", "example_history"),
    "io",
    *("optimization", "evaluation", "calibration", "forecasting", "sensitivities", "simulation"),
    *("reporting", "cli", "__main__", "__init__"),
]
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}.__init__".split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == PACKAGE.name)


@pytest.mark.parametrize("rank", range(len(ORDER)), ids=ORDER)
def test_a_part_imports_only_earlier_ones(rank):
    own = [path for path in MODULES if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == ORDER[rank]]
    assert own
    for path in own:
        assert set(imported_parts(path.read_text(encoding="utf-8"))) <= set(ORDER[: rank + 1]), path


def test_every_module_has_a_place_and_a_readable_size():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in MODULES} == set(ORDER)
    assert [path for path in MODULES if len(path.read_bytes().splitlines()) > 400] == []
