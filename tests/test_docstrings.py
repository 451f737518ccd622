"""Every public function and class has an example, and it prints what it shows."""

import doctest
import inspect

import pytest

import fareadj_jax as fa
from tests.conftest import ROOT


@pytest.mark.parametrize("name", [name for name in fa.__all__ if name[0] != "_"])
def test_the_example_runs(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(getattr(fa, name)), {"fa": fa}, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
