"""The sheets of an xlsx workbook."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from xml.etree import ElementTree

import fastexcel
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.parsing.days import as_days
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.headings import ROWS_SEARCHED, check_above, find_header, meanings
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS, POLARS_ERRORS, Flaw, Sheet, unreadable
from fareadj_jax.io.parsing.split_header import check_one_header_row
from fareadj_jax.io.parsing.table import listed

MAX_BYTES = 1 << 30  # unpacked
MAX_CELLS = 20_000_000  # from A1 to the last row and column, all of which the reader holds in memory
DAMAGE = (
    *(fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError),
    *(LookupError, OSError, EOFError, RuntimeError, ValueError, *POLARS_ERRORS),
)
PLACE = rb"""\br=["']([A-Z]+)(\d+)["']"""
FILLED = re.compile(rb"<(?:\w+:)?c\s[^<>]*?" + PLACE + rb"[^<>/]*>")
ERROR = re.compile(rb"""<(?:\w+:)?c(\s[^<>]*?\bt=["']e["'][^<>/]*|\st=["']e["'][^<>/]*)>""")
UNCALCULATED = re.compile(
    rb"""<(?:\w+:)?c\b((?:(?!t=["']str)[^<>])*)>\s*<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"""
    rb"(?:<(?:\w+:)?v\s*(?:/>|></(?:\w+:)?v>)\s*)?</(?:\w+:)?c>"
)
SAVED_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^<>]*)>\s*<(?:\w+:)?f\b([^<>]*?)(?:/>|>[^<]*</(?:\w+:)?f>)\s*<(?:\w+:)?v>([^<]+)<"
)
ARRAY_END = re.compile(rb"""(?=.*\bt=["']array).*\bref=["'][A-Z]+\d+:([A-Z]+)(\d+)""")
RECALCULATE = (
    "Open the workbook, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it, "
    "or write values in place of formulas"
)
# A duration, or the difference of two dates, is a small number in the format of a date.
EARLY_DATE = r"^(?:189[7-9]|190[0-6])-\d\d-\d\d \d\d:"
MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):([A-Z]+)(\d+)""")


class Workbook:
    def __init__(self, entry: Entry, dialect: Dialect) -> None:
        self.name, self.path, self.dialect = str(entry), entry.path, dialect
        with _guarded(self.name):
            self._archive = zipfile.ZipFile(io.BytesIO(data := entry.read()))
            if sum(part.file_size for part in self._archive.infolist()) > MAX_BYTES:
                fault = f"the workbook unpacks to more than the limit of {MAX_BYTES >> 30} GiB"
                raise InputError(InputProblem(fault, "Save its tables as CSV or Parquet", self.name))
            links = {link.get("Id"): link.get("Target", "") for link in self._xml("_rels/workbook.xml.rels")}
            self._parts: dict[str, str] = {}
            self.hidden: set[str] = set()
            for sheet in self._xml("workbook.xml").iterfind("{*}sheets/{*}sheet"):
                target = links[next((v for k, v in sheet.items() if k.endswith("}id")), None)]
                if "chartsheets/" not in target:
                    self._parts[sheet.attrib["name"]] = posixpath.normpath(posixpath.join("/xl", target))[1:]
                if sheet.get("state", "visible") != "visible":
                    self.hidden.add(sheet.attrib["name"])
            self._may_have_placeholders = _was_never_calculated(self._xml("workbook.xml").find("{*}calcPr"))
            self._check_string_count()
            self._reader = fastexcel.read_excel(data)

    @property
    def titles(self) -> list[str]:
        return list(self._parts)

    def sheet(self, title: str) -> Sheet:
        name = f"{self.name}, sheet {title}"
        with _guarded(name):
            xml = self._archive.read(self._parts[title])
            _check_extent(name, xml)
            text, left = self._load(title, "string")
            rows = [[cell or "" for cell in row] for row in text.head(ROWS_SEARCHED).iter_rows()]
            found = find_header(rows)
            if found is None:
                return Sheet(name, (), pl.LazyFrame(), path=self.path)
            # As text, numbers are rounded. As numbers, text is parsed. Only stored numbers are also flags.
            numbers, flags = (self._load(title, dtype)[0] for dtype in ("float", "boolean"))
            placeholders, doubts = _placeholders(name, xml, left) if self._may_have_placeholders else ([], [])
            flaws = (*_flaws(xml, left), *placeholders)
        start, header, columns = found.row + 1, [], {}
        for k, heading in enumerate(rows[found.row]):
            cells = text[start:, k]
            is_number = flags[start:, k].is_not_null() & ~cells.is_in(["true", "false"])
            header.append(heading)
            columns[str(k)] = cells.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
            columns[f"#{k}"] = pl.select(pl.when(is_number).then(numbers[start:, k])).to_series()
            if "days_prior" in meanings([heading]) and (is_span := cells.str.contains(EARLY_DATE)).any():
                with _guarded(name):
                    spans = as_days(pl.lit(self._load(title, "duration")[0][start:, k]))
                columns[f"#{k}"] = pl.select(
                    pl.when(is_span).then(spans).otherwise(columns[f"#{k}"])
                ).to_series()
                doubts.append(f"{name}: read the durations in days_prior as days.")
        frame = pl.LazyFrame(
            {column: columns[column] for column in sorted(columns, key=lambda c: c[0] == "#")}
        )
        if found.known > 1:
            check_one_header_row(name, rows, found.row)
        notices = check_above(name, rows, found.row) if found.known > 1 else ()
        return Sheet(
            name,
            tuple(header),
            frame,
            start + 1,
            self.path,
            self.dialect,
            (*notices, *doubts),
            is_local=True,
            flaws=flaws,
        )

    def _check_string_count(self) -> None:
        """The reader reserves room for as many strings as the file claims, and aborts if it cannot."""
        for part in self._archive.infolist():
            if part.filename.lower().endswith("sharedstrings.xml"):
                claims = re.findall(rb"""uniqueCount\s*=\s*["'](\d+)""", self._archive.read(part))
                if any(int(claim) > MAX_CELLS for claim in claims):
                    raise ValueError(f"it claims more than {MAX_CELLS:,} strings")

    def _xml(self, part: str) -> ElementTree.Element:
        return ElementTree.fromstring(self._archive.read(f"xl/{part}"))

    def _load(
        self, title: str, dtype: Literal["string", "float", "boolean", "duration"]
    ) -> tuple[pl.DataFrame, int]:
        """Every row from the first, and how many empty columns on the left are missing."""
        sheet = self._reader.load_sheet(title, header_row=None, skip_rows=0, dtypes=dtype)
        return sheet.to_polars(), sheet.selected_columns[0].absolute_index if sheet.width else 0


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:
        # A panic in the native reader has no class that can be imported.
        if isinstance(error, DAMAGE) or type(error).__name__ == "PanicException":
            raise unreadable(name, error) from error
        raise


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1][:8])) - 1


def _check_extent(name: str, xml: bytes) -> None:
    last_row, letters = 0, {b"A"}
    for cell in FILLED.finditer(xml):
        letters.add(cell[1])
        last_row = max(last_row, int(cell[2]))
    last = max(letters, key=_column)
    if last_row * (_column(last) + 1) > MAX_CELLS or _column(last) >= MAX_COLUMNS:
        fault = (
            f"the cells reach row {last_row:,} and column {last.decode()}, and the limit is "
            f"{MAX_CELLS:,} cells in {MAX_COLUMNS:,} columns"
        )
        raise InputError(InputProblem(fault, "Delete stray cells, or save the table as CSV", name))


def _was_never_calculated(settings: ElementTree.Element | None) -> bool:
    """A program that writes formulas without working them out asks the spreadsheet to do so."""
    if settings is None:
        return False
    is_manual_xlsxwriter = settings.get("calcOnSave") == "0" and settings.get("calcId") == "124519"
    return settings.get("fullCalcOnLoad") in ("1", "true") or is_manual_xlsxwriter


def _placeholders(name: str, xml: bytes, left: int) -> tuple[list[Flaw], list[str]]:
    """The formulas that are saved as 0. In a column where others have values, a notice is enough."""
    zeros, calculated = [], set()
    for cell in SAVED_FORMULA.finditer(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
        if not (place := re.search(PLACE, cell[1])):
            raise ValueError("a formula has no place")
        if cell[3] not in (b"0", b"0.0"):
            calculated.add(place[1])
        else:
            zeros.append((place, ARRAY_END.match(cell[2]) or place))
    fault = "the formula was saved without being calculated, so its 0 is only a placeholder"
    flaws = [
        Flaw(
            range(int(first[2]), int(last[2]) + 1),
            range(_column(first[1]) - left, _column(last[1]) - left + 1),
            fault,
            RECALCULATE,
        )
        for first, last in zeros
        if first[1] not in calculated
    ]
    doubted = [(first[1] + first[2]).decode() for first, _ in zeros if first[1] in calculated]
    notice = (
        f"{name}: the formula in {listed(doubted)} is saved as 0, and was read so. If the program that wrote "
        "the workbook did not work it out, recalculate the workbook and save it again."
    )
    return flaws, [notice] if doubted else []


def _flaws(xml: bytes, left: int) -> Iterator[Flaw]:
    """The reader gives all of these as empty cells, and an empty cell may mean a default."""
    kinds = (
        (ERROR, rb"""t=["']e["']""", "the cell holds an error, such as #N/A", "Correct its formula"),
        (UNCALCULATED, rb"f[ >/]", "the formula has no saved value", "Open the workbook and save it again"),
    )
    for pattern, sign, fault, remedy in kinds:
        for cell in pattern.finditer(xml) if re.search(sign, xml) else ():
            if place := re.search(PLACE, cell[1]):
                row, column = int(place[2]), _column(place[1]) - left
                yield Flaw(range(row, row + 1), range(column, column + 1), fault, remedy)
            else:
                raise ValueError(fault)
    for first, top, last, bottom in MERGED.findall(xml):
        rows, columns = (
            range(int(top), int(bottom) + 1),
            range(_column(first) - left, _column(last) - left + 1),
        )
        fault, remedy = "the cell is merged with another", "Unmerge them, and fill in each"
        yield Flaw(rows[1:], columns, fault, remedy)
        yield Flaw(rows[:1], columns[1:], fault, remedy)
