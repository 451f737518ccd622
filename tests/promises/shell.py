"""Running `fareadj` in this process as a script would, and reading back what it wrote."""

import io
import json
import tomllib
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from itertools import count
from pathlib import Path

import polars as pl

PROJECT = Path(__file__).parents[2] / "pyproject.toml"
READERS = {".csv": pl.read_csv, ".parquet": pl.read_parquet, ".xlsx": pl.read_excel}


def main(*arguments):
    """The console script. An installed entry point may be older than the code, so the project's is used."""
    target = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]["scripts"]["fareadj"]
    try:
        return EntryPoint("fareadj", target, "console_scripts").load()([str(word) for word in arguments])
    except SystemExit as ending:
        return ending.code


@dataclass(frozen=True)
class Run:
    status: int
    stdout: str
    stderr: str
    out: Path

    @property
    def files(self):
        assert self.status == 0, self.stderr
        return sorted(path for path in self.out.iterdir() if not path.name.startswith("."))

    @property
    def summary(self):
        assert self.status == 0, self.stderr
        return json.loads((self.out / "summary.json").read_text(encoding="utf-8"))

    @property
    def tables(self):
        return {file.stem: READERS[file.suffix](file) for file in self.files if file.suffix in READERS}

    @property
    def page(self):
        assert "report.html" in self.summary["files"]
        return (self.out / "report.html").read_text(encoding="utf-8")


class Shell:
    """Runs each command line once, into a new folder."""

    def __init__(self, folder):
        self.folder, self.numbers, self.done = folder, count(), {}

    def new_folder(self):
        return self.folder / str(next(self.numbers))

    def save(self, name, text, encoding="utf-8"):
        if (name, text, encoding) not in self.done:
            (folder := self.new_folder()).mkdir()
            (folder / name).write_text(text, encoding=encoding)
            self.done[name, text, encoding] = folder / name
        return self.done[name, text, encoding]

    def run(self, command, *arguments):
        line = (command, *arguments)
        if line not in self.done:
            out = self.new_folder()
            whole = (command, out, *arguments) if command == "example" else (*line, "--out", out)
            with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
                status = main(*whole)
            self.done[line] = Run(status, stdout.getvalue(), stderr.getvalue(), out)
        return self.done[line]


def tables_of(result):
    """The tables of what a library call returned."""
    members = {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    return {name: member for name, member in members.items() if isinstance(member, pl.DataFrame)}


def contents(tables):
    """In a form that `==` compares."""
    return {name: table.to_dict(as_series=False) for name, table in tables.items()}
