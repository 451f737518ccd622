"""Writing results so that a failed run leaves the earlier ones whole, and no input is overwritten.

Files are written to a hidden folder and then renamed into place. `summary.json` goes first and comes back
last, so results without one are incomplete.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.names import defused
from fareadj_jax.io.schema import NETWORK_TABLES

FORMAT_VERSION = 1
FORMATS = ("csv", "parquet", "xlsx")
SHEET_ROWS = 1_048_575  # below the header
SUMMARY, REPORT = "summary.json", "report.html"
ELSEWHERE = "Choose another output folder"


def summary_of(command: str, **fields: Any) -> dict[str, Any]:
    """What `summary.json` holds. Fields that do not apply are None, and are left out."""
    stated = {name: value for name, value in fields.items() if value is not None}
    return {"format_version": FORMAT_VERSION, "version": version("fareadj"), "command": command} | stated


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, before any long work."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(Problem("this is a file, where a folder is needed", ELSEWHERE, str(nearest)))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(Problem("the folder cannot be written", ELSEWHERE, str(nearest)))


def write_table(table: pl.DataFrame, path: Path) -> None:
    if path.suffix == ".xlsx":
        from fareadj_jax.io.workbook_writer import write_workbook

        write_workbook(table, path)
        return
    with path.open("wb") as file:
        if path.suffix == ".parquet":
            table.write_parquet(file, compression="snappy")
        else:
            texts = table.select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String))
            safe = table.with_columns(defused(text) for text in texts)
            safe.columns = defused(pl.Series(table.columns, dtype=pl.String)).to_list()
            safe.write_csv(file)


def write_results(
    folder: Path,
    tables: Mapping[str, pl.DataFrame],
    summary: Mapping[str, Any],
    format: str,
    inputs: Iterable[Path],
    page: str | None = None,
) -> list[Path]:
    """Replace the results of the same command's last run in `folder`, and give the new files."""
    if format not in FORMATS:
        raise InputError(Problem(f"format is {format!r}", f"Choose {' or '.join(FORMATS)}"))
    check_folder(folder)
    for name, table in tables.items():
        if format == "xlsx" and len(table) > SHEET_ROWS:
            fault = f"{name} has {len(table):,} rows, and a workbook's sheet holds {SHEET_ROWS:,}"
            raise InputError(Problem(fault, "Choose the format csv or parquet"))
    names = [f"{name}.{format}" for name in tables] + [REPORT] * (page is not None)
    earlier = _earlier_files(folder, summary["command"])
    inputs = [path for path in inputs if path.exists()]
    _refuse_overwriting(folder, names, earlier, inputs)
    stale = [name for name in earlier if name not in names and not _is_among(folder / name, inputs)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".fareadj-", dir=folder))
        try:
            for name, table in zip(names, tables.values(), strict=False):
                write_table(table, staging / name)
            if page is not None:
                (staging / REPORT).write_text(page, encoding="utf-8")
            text = json.dumps({**summary, "files": names}, indent=2, allow_nan=False)
            (staging / SUMMARY).write_text(text + "\n", encoding="utf-8")
            _swap(folder, staging, [*names, SUMMARY], stale)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except (OSError, pl.exceptions.PolarsError) as error:
        fault = f"the results cannot be written ({getattr(error, 'strerror', None) or error})"
        raise InputError(Problem(fault, "Free some space, or choose another folder", str(folder))) from error
    return [folder / name for name in (*names, SUMMARY)]


def _earlier_files(folder: Path, command: str) -> list[str]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        listed = summary["files"] if summary["command"] == command else []
        return [path.name for path in folder.iterdir() if path.name in listed and path.is_file()]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _is_among(path: Path, others: list[Path]) -> bool:
    return path.exists() and any(path.samefile(other) for other in others)


def _refuse_overwriting(folder: Path, names: list[str], earlier: list[str], inputs: list[Path]) -> None:
    for name in (*names, SUMMARY):
        target = folder / name
        is_scenario = target.stem in NETWORK_TABLES and target.exists() and name not in earlier
        if is_scenario or _is_among(target, inputs):
            raise InputError(Problem("a result would overwrite this input", ELSEWHERE, str(target)))
        if target.is_dir():
            raise InputError(Problem("this folder has the name of a result", ELSEWHERE, str(target)))


def _swap(folder: Path, staging: Path, names: list[str], stale: list[str]) -> None:
    old = staging / "old"
    old.mkdir()
    moves = [
        (folder / name, old / name) for name in (*reversed(names), *stale) if os.path.lexists(folder / name)
    ]
    moves += [(staging / name, folder / name) for name in names]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        raise
