"""A table saved as a folder of parts, as Spark, Hive, Arrow and Dask write it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from urllib.parse import unquote

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.entries import HIDDEN, Entry
from fareadj_jax.io.files.filenames import BACKUP, NEVER_TABLES, OPENED, README, UNREAD_TABLES, suffix_of
from fareadj_jax.io.files.opening import is_parquet
from fareadj_jax.io.parsing.headings import ROWS_SEARCHED, meanings
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import in_memory, stacked
from fareadj_jax.io.parsing.table import listed

PART = re.compile(r"(?i)part[-_.]?\d")
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
EXPORT_IT = "Export the current table to a folder of its own"
# Beside these, the files in a folder are not the rows of its table.
UNSAFE = {
    "_delta_log": ("this is a Delta table, whose folder also keeps rows that were deleted", EXPORT_IT),
    ".hoodie": ("this is a Hudi table, whose folder also keeps rows that were deleted", EXPORT_IT),
    "_temporary": ("the folder holds _temporary, so its writing has not finished", "Write the table again"),
}


def holds_parts(folder: Entry) -> bool:
    """Whether a folder of any name is plainly one table."""
    children = [child for child in folder.children() if not _is_marker(child) and not is_note(child)]
    return bool(children) and all(
        "=" in child.name if child.is_folder else PART.match(child.name) or is_parquet(child)
        for child in children
    )


def holds_no_table(folder: Entry) -> bool:
    """Whether this is a folder with nothing in it but documents, pictures and the like."""
    return folder.is_folder and not any(map(_may_be_table, folder.children()))


def _may_be_table(entry: Entry) -> bool:
    if entry.name in UNSAFE:
        return True
    if entry.is_folder:
        return not holds_no_table(entry)
    if is_note(entry) or _is_marker(entry):
        return False
    if PART.match(entry.name):
        return True
    if suffix_of(entry.name) != ".txt":
        return suffix_of(entry.name) in ("", *OPENED, *UNREAD_TABLES)
    text = entry.head(65_536).replace(b"\0", b"").decode(errors="ignore")
    return any(meanings(re.split(r"[,;|\t]", line)) for line in text.splitlines()[:ROWS_SEARCHED])


def read_parts(folder: Entry, open_part: Callable[[Entry], list[Sheet]]) -> list[Sheet]:
    """Parts with the same columns become one sheet. A folder named key=value adds that column."""
    alike, ignored = defaultdict(list), []
    for file, keys in _files(folder, {}):
        if is_note(file) or BACKUP.search(file.name):
            ignored.append(str(file.label.relative_to(folder.label)))
        elif is_parquet(file) or file.head() or not PART.match(file.name):  # a text part may have no rows
            for sheet in open_part(file):
                sheet = _with_keys(in_memory(sheet), keys)
                alike[sheet.header, sheet.separator, sheet.is_local].append(sheet)
    if not alike:
        raise InputError(
            InputProblem("the folder holds no table", "Put its files in it, or remove it", str(folder))
        )
    sheets = []
    for (header, *_), parts in alike.items():
        is_whole = len(alike) == 1
        name = str(folder) if is_whole else parts[0].name + " and the parts like it" * (len(parts) > 1)
        sheets.append(replace(stacked(name, header, parts), path=folder.path))
    return with_notices(sheets, [f"{folder}: ignored {listed(ignored, 8)}."] if ignored else [])


def with_notices(sheets: list[Sheet], notices: list[str]) -> list[Sheet]:
    return [replace(sheets[0], notices=(*notices, *sheets[0].notices)), *sheets[1:]]


def _is_marker(entry: Entry) -> bool:
    """Such as _SUCCESS and _metadata."""
    return entry.name.startswith("_") and "=" not in entry.name and not suffix_of(entry.name)


def is_note(entry: Entry) -> bool:
    return not entry.is_folder and (bool(README.match(entry.name)) or suffix_of(entry.name) in NEVER_TABLES)


def _files(folder: Entry, keys: dict[str, str | None]) -> Iterator[tuple[Entry, dict[str, str | None]]]:
    for child in folder.children(hidden=True):
        if child.name in UNSAFE:
            raise InputError(InputProblem(*UNSAFE[child.name], str(folder)))
        if HIDDEN.match(child.name) or _is_marker(child):
            continue
        key, equals, value = child.name.partition("=")
        if not child.is_folder:
            yield child, keys
        elif equals:
            yield from _files(child, keys | {unquote(key): None if value == NO_VALUE else unquote(value)})
        else:
            # It may be an older copy, or its name may be the value of a column.
            remedy = "Name it column=value, move its files up, or move it away"
            raise InputError(InputProblem("this folder lies among the parts of a table", remedy, str(child)))


def _with_keys(sheet: Sheet, keys: dict[str, str | None]) -> Sheet:
    """The values stay text, so that flight 0012 keeps its name."""
    absent = {key: value for key, value in keys.items() if key not in sheet.header}
    is_filled = pl.any_horizontal(pl.all().cast(pl.String) != "") if sheet.separator else pl.lit(True)
    added = (
        pl.when(is_filled).then(pl.lit(value, pl.String)).alias(str(k))
        for k, value in enumerate(absent.values(), len(sheet.header))
    )
    return replace(sheet, header=(*sheet.header, *absent), cells=sheet.cells.with_columns(added))
