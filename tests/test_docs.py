"""The manual's examples run, print what it says they print, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*")


def assert_shown(expected, printed):
    """Each line was printed. A last digit may differ between processors."""

    def parts(line):
        return NUMBER.sub("#", " ".join(line.split())), [
            float(n.replace(",", "")) for n in NUMBER.findall(line)
        ]

    lines = [parts(line) for line in printed.splitlines()]
    for line in filter(str.strip, expected.splitlines()):
        words, numbers = parts(line)
        assert any(words == each[0] and each[1] == pytest.approx(numbers, rel=1e-3) for each in lines), line


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples(page, command, capsys, tmp_path, monkeypatch):
    """A `text` block is output of an earlier block. Commands that cannot run here are indented instead."""
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    printed, names = "", {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
            printed += capsys.readouterr().out
        elif language == "text":
            assert_shown(code, printed)
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            done = command(*arguments)
            assert (program, done.returncode) == ("fareadj", 0), done.stderr
            printed += done.stdout
    assert printed or names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
