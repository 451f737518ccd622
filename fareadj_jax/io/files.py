"""Opening a table file. Text stays text here: inference would turn flight 0012 into 12."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fareadj_jax.errors import InputError, Problem

SUFFIXES = (".csv", ".tsv", ".parquet")
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
SEPARATORS = ",;\t"
HEAD_BYTES = 1 << 16
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Sheet:
    """A table as it was saved. The columns of `cells` are named by position: "0", "1" and so on."""

    name: str
    header: tuple[str, ...]
    cells: pl.LazyFrame
    first_row: int = 1  # the number by which the user knows the first row of data
    path: Path | None = None

    @classmethod
    def of(cls, name: str, frame: pl.DataFrame | pl.LazyFrame, path: Path | None = None) -> "Sheet":
        header = tuple(frame.collect_schema().names())
        return cls(
            name, header, frame.lazy().select(pl.nth(k).alias(str(k)) for k in range(len(header))), 1, path
        )

    def collect(self, query: pl.LazyFrame) -> pl.DataFrame:
        """Run a query on the cells, which is when a fault deep in the file shows."""
        # Polars sees a text row with too many cells only when it parses every column.
        flags = pl.QueryOptFlags(projection_pushdown=self.first_row == 1)
        try:
            return query.collect(engine="streaming", optimizations=flags)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(self._diagnose(error)) from error

    def _diagnose(self, error: BaseException) -> Problem:
        if self.path is None or self.first_row == 1:
            return _unreadable(self.name, error)
        with self.path.open("rb") as file:
            encoding = _encoding(file.read(4))
        with self.path.open(encoding=encoding, errors="replace", newline=None) as file:
            lines = iter(file)
            separator = _layout([next(lines, "") for _ in range(self.first_row - 1)])[1]
            rows = csv.reader(lines, delimiter=separator, strict=True)
            row, stray = self.first_row - 1, 0
            try:
                for row, cells in enumerate(rows, self.first_row):
                    if any("\ufffd" in cell for cell in cells):
                        return _not_utf8(self.name, row)
                    if any(cell.count('"') % 2 for cell in cells):
                        stray = stray or row
                    if len(cells) > len(self.header):
                        fault = f"the row has {len(cells)} cells and the header has {len(self.header)}"
                        remedy = "Quote text that holds the separator, and write numbers as 1234.5"
                        return Problem(fault, remedy, self.name, row)
            except csv.Error:
                stray = row + 1
        if stray:
            return Problem("a quote is not closed properly", "Close it or remove it", self.name, stray)
        return _unreadable(self.name, error)


def open_sheet(path: Path) -> Sheet:
    """Open a CSV, TSV or Parquet file. Its content decides which, not its name."""
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            return Sheet.of(str(path), pl.scan_parquet(path.resolve(), glob=False), path)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            fault = "workbooks and archives are not read"
            raise InputError(Problem(fault, "Save each table as a CSV or Parquet file", str(path)))
        return _open_text(path, head)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, csv.Error) as error:
        raise InputError(_unreadable(str(path), error)) from error
    except UnicodeError as error:
        raise InputError(_not_utf8(str(path), None)) from error


def _open_text(path: Path, head: bytes) -> Sheet:
    encoding = _encoding(head)
    text = head.decode(encoding, errors="replace")
    if "\x00" in text:
        raise InputError(_not_utf8(str(path), None))
    source: Path | bytes = path.resolve()
    if encoding != "utf-8-sig" or "\n" not in text:
        text = path.read_text(encoding)
        source = text.encode()
    lines = re.split("\r?\n", text[:HEAD_BYTES])
    skipped, separator = _layout(lines)
    if skipped == len(lines):
        raise InputError(Problem("the file is empty", "Give it a header row and data", str(path)))
    header = tuple(next(csv.reader(lines[skipped:], delimiter=separator)))
    cells = pl.scan_csv(source, separator=separator, skip_lines=skipped, infer_schema=False, glob=False)
    return Sheet(str(path), header, Sheet.of(str(path), cells).cells, skipped + 2, path)


def _encoding(head: bytes) -> str:
    return next((name for mark, name in MARKS if head.startswith(mark)), "utf-8-sig")


def _layout(lines: list[str]) -> tuple[int, str]:
    """How many lines come before the header, and the separator."""
    for number, line in enumerate(lines):
        is_hint = line.strip('"').lower().startswith("sep=")
        if not is_hint and line.strip(SEPARATORS + ' "\r\n'):
            return number, max(SEPARATORS, key=line.count)
    return len(lines), SEPARATORS[0]


def _not_utf8(name: str, row: int | None) -> Problem:
    return Problem("the text is not UTF-8", "Save the file as CSV UTF-8", name, row)


def _unreadable(name: str, error: BaseException) -> Problem:
    reason = (getattr(error, "strerror", None) or str(error) or type(error).__name__).splitlines()[0]
    return Problem(
        f"it cannot be read ({reason})", "Check the name, and that it is whole CSV or Parquet", name
    )
