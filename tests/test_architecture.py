"""Imports go one way, and only one module uses the internals of JAX."""

import ast
import re
from pathlib import Path

import pytest

import fareadj_jax as fa

PACKAGE = Path(fa.__file__).parent
# A part may import only those before it.
ORDER = [
    "runtime.jax_compat",
    *("base", "runtime", "demand", "network", "frontier", "policy", "optimizers", "forecasting"),
    *("simulation", "derivatives", "examples"),
    *("io.parsing", "io.files", "io.tables", "io.config", "io.output"),
    *("workflows", "reporting", "cli", "__main__", "__init__"),
]
MODULES = sorted(PACKAGE.rglob("*.py"))


def part_of(names):
    """From the names in a module's dotted path, after the package's own."""
    return ".".join(names[:2]) if names[0] == "io" or "jax_compat" in names[1:2] else names[0]


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{prefix}{alias.name}.__init__".split(".") for alias in node.names)
            yield from (part_of(name[1:]) for name in names if name[0] == PACKAGE.name)


PARTS = {path: part_of(path.relative_to(PACKAGE).with_suffix("").parts) for path in MODULES}


@pytest.mark.parametrize("rank", range(len(ORDER)), ids=ORDER)
def test_a_part_imports_only_earlier_ones(rank):
    own = [path for path in MODULES if PARTS[path] == ORDER[rank]]
    assert own
    for path in own:
        assert set(imported_parts(path.read_text(encoding="utf-8"))) <= set(ORDER[: rank + 1]), path


UNSTABLE = re.compile(
    r"\bjax\.(_|(core|experimental|extend|interpreters|lib|config|distributed)\b)|\bjaxlib\b"
    r"|\bxla_|XLA_FLAGS|compiler_options"
)


def unstable_uses(source):
    """Of JAX's internals and settings, and of XLA's options, however they are imported."""
    imported = (
        f"{node.module}.{alias.name}"
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    )
    return [text for text in (*source.splitlines(), *imported) if UNSTABLE.search(text)]


def test_only_one_module_uses_the_internals_of_jax_or_the_options_of_xla():
    users = [path.name for path in MODULES if unstable_uses(path.read_text(encoding="utf-8"))]
    assert users == ["jax_compat.py"]
    assert all(map(unstable_uses, ["from jax import core", "import jax._src.api", "f(xla_cpu_fast=1)"]))


def test_every_module_has_a_place():
    assert set(PARTS.values()) == {*ORDER, "io.__init__"}


def test_no_part_has_the_name_of_something_public():
    """Importing the part would replace that name in the package."""
    assert not {part.partition(".")[0] for part in ORDER} & set(fa.__all__)
