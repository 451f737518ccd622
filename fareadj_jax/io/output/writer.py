"""Writing results so that a failed run leaves the earlier ones whole, and nothing of the user's is lost.

`summary.json` goes first and comes back last, so results without one are incomplete.
"""

import json
import logging
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from fareadj_jax.base.checksums import checksum
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.ownership import (
    ELSEWHERE,
    FORMAT_VERSION,
    FORMATS,
    REPORT,
    SUMMARY,
    plan_replacement,
)
from fareadj_jax.io.output.parts import Parts
from fareadj_jax.io.output.staging import sole_use, staged
from fareadj_jax.io.parsing.names import defused

SHEET_ROWS = 1_048_575  # below the header

log = logging.getLogger(__name__)


def summary_of(command: str, **fields: Any) -> dict[str, Any]:
    """What `summary.json` holds. Fields that do not apply are None, and are left out."""
    stated = {name: value for name, value in fields.items() if value is not None}
    return {"format_version": FORMAT_VERSION, "version": version("fareadj"), "command": command} | stated


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, before any long work."""
    if "\0" in str(folder):
        raise InputError(InputProblem("the name holds a null character", ELSEWHERE, repr(str(folder))))
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(InputProblem("this is a file, where a folder is needed", ELSEWHERE, str(nearest)))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(InputProblem("the folder cannot be written", ELSEWHERE, str(nearest)))


def write_table(table: pl.DataFrame | Parts, path: Path) -> None:
    if path.suffix == ".xlsx":
        from fareadj_jax.io.output.workbook_writer import write_workbook

        write_workbook(table.lazy().collect(), path)
        return
    with path.open("wb") as file:
        if path.suffix != ".parquet":
            for number, part in enumerate(table if isinstance(table, Parts) else [table]):
                texts = part.select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String))
                safe = part.with_columns(defused(text) for text in texts)
                safe.columns = defused(pl.Series(part.columns, dtype=pl.String)).to_list()
                safe.write_csv(file, include_header=not number)
        elif isinstance(table, Parts):
            table.lazy().sink_parquet(file, compression="snappy")
        else:
            table.write_parquet(file, compression="snappy")


def file_names(tables: Iterable[str], format: str, report: bool) -> list[str]:
    return [f"{name}.{format}" for name in tables] + [REPORT] * report


def check_results(folder: Path, command: str, all_tables: Collection[str], names: list[str]) -> None:
    """Refuse now what `write_results` would refuse after the long work."""
    check_folder(folder)
    if folder.exists():
        with writing_to(folder):
            plan_replacement(folder, command, all_tables, names)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Make the folder and have sole use of it. A failure to write becomes an `InputError`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with sole_use(folder):
            yield
    except (OSError, pl.exceptions.PolarsError) as error:
        fault = f"the results cannot be written ({getattr(error, 'strerror', None) or error})"
        raise InputError(
            InputProblem(fault, "Free some space, or choose another folder", str(folder))
        ) from error


def write_results(
    folder: Path,
    tables: Mapping[str, pl.DataFrame | Parts],
    summary: Mapping[str, Any],
    format: str,
    inputs: Iterable[Path],
    page: str | None = None,
    all_tables: Collection[str] = (),
) -> list[Path]:
    """Replace the results of the same command's last run in `folder`, and give the new files.

    `all_tables` are those that any run of the command can have. No other file is ever deleted.
    """
    if format not in FORMATS:
        raise InputError(InputProblem(f"format is {format!r}", f"Choose {' or '.join(FORMATS)}"))
    check_folder(folder)
    for name, table in tables.items():
        if format == "xlsx" and len(table) > SHEET_ROWS:
            fault = f"{name} has {len(table):,} rows, and a workbook's sheet holds {SHEET_ROWS:,}"
            raise InputError(InputProblem(fault, "Choose the format csv or parquet"))
    names = file_names(tables, format, page is not None)
    with writing_to(folder), staged(folder) as staging:
        for name, table in zip(names, tables.values(), strict=False):
            write_table(table, staging.new / name)
        if page is not None:
            (staging.new / REPORT).write_text(page, encoding="utf-8")
        arriving = {name: checksum(staging.new / name) for name in names}
        # Only now, as the user may have saved a file while the tables were written.
        plan = plan_replacement(folder, summary["command"], {*tables, *all_tables}, names, inputs)
        notices = [*summary.get("notices", ()), *plan.notices]
        record = {**summary, "notices": notices, "files": names, "checksums": arriving}
        text = json.dumps(record, indent=2, allow_nan=False)
        (staging.new / SUMMARY).write_text(text + "\n", encoding="utf-8")
        if plan.other_summary:
            renamed = staging.new / plan.other_summary
            shutil.copy2(folder / SUMMARY, renamed)
            arriving[plan.other_summary] = checksum(renamed)
        arriving[SUMMARY] = checksum(staging.new / SUMMARY)
        staging.swap(arriving, plan.leaving, plan.keep)
    for notice in plan.notices:
        log.warning(notice)
    return [folder / name for name in (*names, SUMMARY)]
