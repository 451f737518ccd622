"""Opening a file. Its content decides what it is, not its name."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.delimited import open_delimited
from fareadj_jax.io.dialect import UNSTATED, Dialect
from fareadj_jax.io.sheet import POLARS_ERRORS, Sheet, unreadable

if TYPE_CHECKING:
    from fareadj_jax.io.workbook import Workbook

SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".xlsm")
# In a folder these are refused, so that a table is never passed over for its format.
UNREAD_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".gz", ".zip")
UNREAD = {
    b"\xd0\xcf\x11\xe0": ("this is an xls workbook, or one with a password", "Save it as xlsx, with none"),
    b"\x1f\x8b": ("the file is compressed", "Unpack it first"),
    b"%PDF": ("this is a PDF file", "Save the table as CSV or xlsx"),
}


def open_file(path: Path, dialect: Dialect = UNSTATED) -> "Sheet | Workbook":
    try:
        if path.is_char_device():
            raise InputError(Problem("this is a device", "Name a file", str(path)))
        with path.open("rb", buffering=0) as file:
            data = None if file.seekable() else file.readall()
            head = file.read(4) if data is None else data[:4]
            if head == b"PAR1" or path.suffix.lower() == ".parquet":
                frame = pl.scan_parquet(path.resolve() if data is None else data, glob=False)
                return replace(Sheet.of(str(path), frame, path), dialect=dialect)
        for mark, (fault, remedy) in UNREAD.items():
            if head.startswith(mark):
                raise InputError(Problem(fault, remedy, str(path)))
        data = path.read_bytes() if data is None else data
        if head == b"PK\x03\x04":
            from fareadj_jax.io.workbook import Workbook

            return Workbook(path, data, dialect)
        return open_delimited(path, data, dialect)
    except (*POLARS_ERRORS, OSError) as error:
        raise unreadable(str(path), error) from error
