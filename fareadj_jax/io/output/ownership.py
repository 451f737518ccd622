"""Which files of an output folder a command may replace: those that its summary shows to be its own."""

import json
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.staging import is_plain_file, is_unchanged
from fareadj_jax.io.parsing.schema import NETWORK_TABLES

FORMAT_VERSION = 1
FORMATS = ("csv", "parquet", "xlsx")
SUMMARY, REPORT = "summary.json", "report.html"
ELSEWHERE = "Choose another output folder"
MOVE_IT = "Move or delete it, or choose another output folder"
INPUT_TABLES = (*NETWORK_TABLES, "history")
ESTIMATES, RATE_TABLES = ("forecast", "calibrate"), ("cancellations", "no_shows")
STALE_RATES = "these rates of an earlier run would stay beside demand that they do not belong to"
CLOCK_SLACK = 2  # seconds, which is the step of the coarsest file system's times


class Standing(Enum):
    """Of a file that a summary lists."""

    OWN = auto()
    CHANGED = auto()
    UNPROVEN = auto()  # the summary has no checksums, and the user may well have changed the file


@dataclass(frozen=True)
class Record:
    """What a summary in the folder says of its run's files."""

    path: Path
    command: str
    files: tuple[str, ...]
    checksums: dict[str, Any] | None

    def standing(self, name: str) -> Standing:
        file = self.path.with_name(name)
        if not is_plain_file(file):
            return Standing.CHANGED
        if self.checksums is not None:
            return Standing.OWN if is_unchanged(file, self.checksums.get(name)) else Standing.CHANGED
        is_newer = file.stat().st_mtime > self.path.stat().st_mtime + CLOCK_SLACK
        return Standing.UNPROVEN if is_newer or file.stem in INPUT_TABLES else Standing.OWN


@dataclass(frozen=True)
class Replacement:
    """What becomes of the files already in the folder.

    Attributes:
        leaving: those that make way, summaries first.
        keep: those among them that are moved to a folder, and not deleted.
        other_summary: the new name of another command's `summary.json`.
    """

    leaving: list[str]
    keep: list[str]
    other_summary: str | None
    notices: list[str]


def plan_replacement(
    folder: Path, command: str, tables: Collection[str], names: Sequence[str], inputs: Iterable[Path] = ()
) -> Replacement:
    """For a run that writes `names`, of a command that can write `tables`. It refuses what would be lost."""
    records = read_records(folder)
    own = next((record for record in records if record.command == command), None)
    others = [record for record in records if record.command != command]
    possible = {REPORT, *(f"{table}.{format}" for table in tables for format in FORMATS)}
    standing = {name: own.standing(name) for name in own.files if name in possible} if own else {}
    inputs = [path for path in inputs if path.exists()]
    faults = {name: _fault(folder / name, standing.get(name), others, inputs) for name in names}
    if command in ESTIMATES:
        earlier_rates = (name for it in records for name in it.files if Path(name).stem in RATE_TABLES)
        faults |= {name: STALE_RATES for name in earlier_rates if standing.get(name) is not Standing.OWN}

    summaries = [own.path.name] if own else []
    other_summary = None
    if displaced := next((record for record in others if record.path.name == SUMMARY), None):
        summaries.insert(0, SUMMARY)
        other_summary = _second_name(displaced.command)
        faults[other_summary] = _fault(folder / other_summary, None, [], inputs)
    elif SUMMARY not in summaries:
        faults[SUMMARY] = _fault(folder / SUMMARY, None, [], inputs)
    if problems := [
        InputProblem(fault, MOVE_IT, str(folder / name)) for name, fault in faults.items() if fault
    ]:
        raise InputError(*problems)

    rewritten = {Path(name).stem for name in names}
    earlier = {name: each for name, each in standing.items() if not _is_among(folder / name, inputs)}
    keep = [name for name in earlier if earlier[name] is Standing.UNPROVEN and Path(name).stem in rewritten]
    leaving = [name for name in earlier if earlier[name] is Standing.OWN] + keep
    notices = [beside_notice(record, _second_name(record.command)) for record in others]
    if staying := [name for name in standing if name not in leaving]:
        notices.append(
            f"The output folder still holds {', '.join(staying)}, which this run did not write. "
            "An earlier summary lists them, but they may be your own."
        )
    return Replacement([*summaries, *leaving], keep, other_summary, notices)


def read_records(folder: Path) -> list[Record]:
    """That of `summary.json` comes first, and then those that other commands have renamed."""
    renamed = (_read_record(path) for path in sorted(folder.glob(_second_name("*"))))
    records = [record for record in renamed if record and record.path.name == _second_name(record.command)]
    latest = _read_record(folder / SUMMARY)
    return [latest, *(each for each in records if each.command != latest.command)] if latest else records


def beside_notice(record: Record, summary_name: str) -> str:
    files = f" ({', '.join(record.files)})" if record.files else ""
    return (
        f"The output folder also holds the results of an earlier {record.command}{files}, which this run "
        f"did not renew. Their summary is {summary_name}."
    )


def _second_name(command: str) -> str:
    return f"summary-of-{command}.json"


def _read_record(path: Path) -> Record | None:
    """None unless fareadj wrote it. Only files that are still in the folder are taken from its list."""
    if not is_plain_file(path):
        return None
    try:
        summary = json.loads(path.read_bytes())
        command, listed, checksums = summary["command"], summary["files"], summary.get("checksums")
        is_ours = summary["format_version"] == FORMAT_VERSION and re.fullmatch("[a-z]+", command)
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    if not is_ours or not isinstance(listed, list) or not isinstance(checksums, dict | None):
        return None
    present = sorted(file.name for file in path.parent.iterdir() if file.name in listed)
    return Record(path, command, tuple(present), checksums)


def _fault(
    target: Path, standing: Standing | None, others: Sequence[Record], inputs: Sequence[Path]
) -> str | None:
    """Why a result may not be written there."""
    if not os.path.lexists(target):
        return None
    if _is_among(target, inputs):
        return "a result would overwrite this input"
    if target.is_symlink():
        return "a result would overwrite this link"
    if target.is_dir():
        return "this folder has the name of a result"
    if standing is Standing.CHANGED:
        return "a result would overwrite this file, which is not as the last run wrote it"
    if standing is not None:
        return None
    if owner := next((record for record in others if target.name in record.files), None):
        return f"a result would overwrite this result of {owner.command}"
    return "a result would overwrite this file, which is not among this command's earlier results"


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    return path.exists() and any(path.samefile(other) for other in others)
