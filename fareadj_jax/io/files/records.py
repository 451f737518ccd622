"""Tables in JSON. Each value keeps its own type, which polars would change to that of its neighbours."""

import json
import re
from itertools import pairwise
from typing import Any

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.data_frames import mixed_columns
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.files.filenames import JSON, format_of
from fareadj_jax.io.parsing.decoding import to_utf8
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS, Sheet, reason_for

START = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"]*"\s*:')
AS_RECORDS = 'Save one table as a list of records, such as [{"leg": "A", "capacity": 100}]'
SMALL = 5_000_000  # cells


def is_json(entry: Entry) -> bool:
    head = entry.head()
    has_bracket = b"[" in head or b"{" in head
    return (has_bracket and format_of(entry.name) in JSON) or START.match(head) is not None


def open_json(entry: Entry, dialect: Dialect) -> Sheet:
    """Rows are counted from 1, so in JSON Lines they are the lines."""
    name = str(entry)
    data, notices = to_utf8(name, entry.read(), dialect.encoding)
    try:
        columns = _columns(_document(name, data), len(data))
        cells: dict[str, pl.Series] = {}
        for k, values in enumerate(columns.values()):
            cells |= mixed_columns(k, values)
    except InputError:
        raise
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(
            InputProblem(f"this is not a table ({reason_for(error)})", AS_RECORDS, name)
        ) from error
    return Sheet(name, tuple(columns), pl.LazyFrame(cells), 1, entry.path, dialect, notices)


def _document(name: str, data: bytes) -> Any:
    decode, line = json.JSONDecoder(object_pairs_hook=_object, parse_constant=str).decode, 0
    try:
        try:
            return decode(data.decode())
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        records = []
        for line, text in enumerate(data.split(b"\n")):  # noqa: B007
            records.append(decode(text.decode()) if text.strip() else {})
        return records
    except json.JSONDecodeError as error:
        fault = f"line {line + error.lineno} is not valid JSON ({error.msg})"
        raise InputError(InputProblem(fault, "Correct it, or save the file again", name)) from error


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys = sorted(key for key, _ in pairs)
        repeated = next(key for key, following in pairwise(keys) if key == following)
        raise ValueError(f"{repeated} appears twice in one object")
    return found


def _columns(document: Any, size: int) -> dict[str, list[Any]]:
    """From records, from lists by column, or from the other layouts that pandas writes."""
    if isinstance(document, dict):
        if {"columns", "data"} <= set(document) <= {"columns", "data", "index"}:
            document = _split_records(document["columns"], document["data"])
        elif set(document) == {"schema", "data"}:
            document = document["data"]
        elif len(document) == 1 and _all_are(list, values := list(document.values())):
            document = values[0]
        elif _all_are(list, values := list(document.values())):
            if len(set(map(len, values))) > 1:
                raise ValueError("its lists differ in length")
            return document
        elif _all_are(dict, values):
            is_by_row = all(key.isdecimal() for key in document)
            document = values if is_by_row else _transposed(document)
        else:
            document = [document]
    if not isinstance(document, list) or not _all_are(dict, document):
        raise ValueError("it holds no list of records")
    return _of_records(document, size)


def _all_are(kind: type, values: list[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)


def _transposed(columns: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for heading, cells in columns.items():
        for row, cell in cells.items():
            if not row.isdecimal():
                raise ValueError(f"{row} is a key, and belongs to no column")
            rows.setdefault(row, {})[heading] = cell
    return list(rows.values())


def _split_records(header: Any, rows: Any) -> list[dict[str, Any]]:
    if not _all_are(list, [header, rows]) or not _all_are(list, rows):
        raise ValueError("its columns and data are not lists")
    if any(len(row) != len(header) for row in rows):
        raise ValueError("its rows and its columns differ in length")
    return [_object(list(zip(map(str, header), row, strict=True))) for row in rows]


def _of_records(records: list[dict[str, Any]], size: int) -> dict[str, list[Any]]:
    header = dict.fromkeys(key for record in records for key in record)
    if not header:
        raise ValueError("it is empty")
    # Absent keys are padded, so a small file with many different keys could fill all memory.
    if len(header) > MAX_COLUMNS or len(header) * len(records) > max(size, SMALL):
        raise ValueError(f"its records have {len(header):,} different keys")
    return {key: [record.get(key) for record in records] for key in header}
