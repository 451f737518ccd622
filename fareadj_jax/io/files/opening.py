"""Opening a file. Its content decides what it is, not its name."""

import io
import re
from dataclasses import replace
from typing import TYPE_CHECKING

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.archives import ZIP
from fareadj_jax.io.files.delimited import open_delimited
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.files.filenames import PARQUET, format_of
from fareadj_jax.io.files.records import is_json, open_json
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.sheet import Sheet

if TYPE_CHECKING:
    from fareadj_jax.io.files.workbook import Workbook

SAVE_IT = "Save the table as CSV, Parquet or xlsx"
UNREAD = {
    rb"\xd0\xcf\x11\xe0": ("this is an xls workbook, or one with a password", "Save it as xlsx, with none"),
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a|\x1f\x9d|\xff\x06\0\0sNaPpY": (
        "the file is packed in a form other than gzip, bzip2, xz, zip or tar",
        "Unpack it first",
    ),
    rb"%PDF": ("this is a PDF file", SAVE_IT),
    rb"SQLite format 3\0": ("this is an SQLite database", SAVE_IT),
    rb"Obj\x01": ("this is an Avro file", SAVE_IT),
    rb"FEA1\0": ("this is a Feather file of version 1", SAVE_IT),
    rb"(?:RD[AX]\d\n)?X\n\0\0\0": ("this is a file of R objects", SAVE_IT),
    rb"\x80[\x02-\x05]": ("this is a Python pickle", SAVE_IT),
}


def is_parquet(entry: Entry) -> bool:
    return format_of(entry.name) in PARQUET or entry.head().startswith(b"PAR1")


def open_file(entry: Entry, dialect: Dialect = UNSTATED) -> "Sheet | Workbook":
    """Open a file that has been unpacked."""
    head = entry.head()
    with entry.reading():
        if (frame := _columnar(entry, head)) is not None:
            return replace(Sheet.of(str(entry), frame, entry.path), dialect=dialect)
        for mark, (fault, remedy) in UNREAD.items():
            if re.match(mark, head):
                raise InputError(InputProblem(fault, remedy, str(entry)))
        if re.match(ZIP, head):
            from fareadj_jax.io.files.workbook import Workbook

            return Workbook(entry, dialect)
        return open_json(entry, dialect) if is_json(entry) else open_delimited(entry, dialect)


def _columnar(entry: Entry, head: bytes) -> pl.LazyFrame | None:
    if head.startswith(b"ARROW1\0"):
        return pl.read_ipc(io.BytesIO(entry.read())).lazy()
    if head.startswith(b"\xff\xff\xff\xff"):
        return pl.read_ipc_stream(io.BytesIO(entry.read())).lazy()
    if is_parquet(entry):
        source = entry.path.resolve() if entry.data is None else entry.data
        return pl.scan_parquet(source, glob=False, hive_partitioning=False)
    return None
