"""From the user's sources to the sheets of each input table."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import polars as pl

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.dialect import UNSTATED, Dialect
from fareadj_jax.io.files import SUFFIXES, UNREAD_SUFFIXES, open_file
from fareadj_jax.io.frames import PandasFrame, from_pandas, is_pandas
from fareadj_jax.io.headings import meanings, squeezed
from fareadj_jax.io.schema import NETWORK_TABLES, recognise
from fareadj_jax.io.sheet import Sheet
from fareadj_jax.io.table import Findings, listed
from fareadj_jax.io.topaloglu import is_topaloglu, read_topaloglu

if TYPE_CHECKING:
    from fareadj_jax.io.workbook import Workbook

Source: TypeAlias = str | os.PathLike[str] | pl.DataFrame | PandasFrame


def is_source(source: object) -> TypeGuard[Source]:
    return isinstance(source, str | os.PathLike | pl.DataFrame) or is_pandas(source)


def as_sheet(
    source: Source, name: str = "the data frame", dialect: Dialect = UNSTATED, table: str = ""
) -> Sheet:
    """One table, from a file or from memory. Of a workbook, the sheet called `table`, or the only one."""
    opened = _open(source, name, dialect)
    if isinstance(opened, Sheet):
        return opened
    titles = [title for title in opened.titles if table and squeezed(title) == table]
    sheets = {title: opened.sheet(title) for title in titles} or _table_sheets(opened)
    if len(sheets) > 1:
        remedy = f"Name the one to read {table}" if table else "Save the one to read on its own"
        raise InputError(Problem(f"the sheets {listed(list(sheets))} all hold tables", remedy, str(source)))
    [sheet] = sheets.values()
    return replace(sheet, notices=(*_ignored_sheets(opened, list(sheets)), *sheet.notices))


def find_sheets(
    sources: Sequence[Source], findings: Findings, dialect: Dialect = UNSTATED
) -> dict[str, list[Sheet]]:
    sheets: dict[str, list[Sheet]] = {name: [] for name in NETWORK_TABLES}
    for number, source in enumerate(sources, 1):
        with findings.gathering():
            if isinstance(source, str | os.PathLike) and Path(source).is_dir():
                for name, path in _folder_tables(Path(source), findings).items():
                    with findings.gathering():
                        sheets[name].append(as_sheet(path, dialect=dialect, table=name))
            elif isinstance(source, str | os.PathLike) and is_topaloglu(Path(source)):
                for name, frame in read_topaloglu(Path(source)).items():
                    sheets[name].append(replace(Sheet.of(str(source), frame, Path(source)), steps=1))
            elif isinstance(opened := _open(source, f"data frame {number}", dialect), Sheet):
                sheets[recognise(opened).name].append(opened)
            else:
                for name, sheet in _workbook_tables(opened, findings):
                    sheets[name].append(sheet)
    return sheets


def _open(source: object, name: str, dialect: Dialect) -> "Sheet | Workbook":
    if isinstance(source, pl.DataFrame):
        return replace(Sheet.of(name, source), dialect=dialect)
    if is_pandas(source):
        return replace(from_pandas(name, source), dialect=dialect)
    if not isinstance(source, str | os.PathLike):
        fault = f"a source has the type {type(source).__name__}"
        remedy = "Pass file names, or polars or pandas data frames, each as its own argument"
        raise InputError(Problem(fault, remedy))
    if not Path(source).exists():
        raise InputError(Problem("there is no such file or folder", "Check the name", str(source)))
    return open_file(Path(source), dialect)


def _folder_tables(folder: Path, findings: Findings) -> dict[str, Path]:
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in SUFFIXES + UNREAD_SUFFIXES and not path.name.startswith((".", "~"))
    ]
    # Windows hides a suffix, and so its users save products.csv.csv.
    stems = {path.name: re.sub(r"(?i)\.(csv|tsv|txt|xlsx)$", "", path.stem) for path in files}
    tables = _by_name(stems, str(folder))
    if not tables:
        remedy = f"Name the files {', '.join(NETWORK_TABLES)}, with .csv or .xlsx, or give them one by one"
        raise InputError(Problem("the folder holds no input table", remedy, str(folder)))
    if others := [name for name in stems if name not in tables.values()]:
        findings.notices.append(f"{folder}: ignored {listed(others, 8)}, as no input table has such a name.")
    return {name: folder / file for name, file in tables.items()}


def _by_name(stems: Mapping[str, str], place: str) -> dict[str, str]:
    """The file or sheet that is named after each table. One that nearly is would otherwise be lost."""
    tables: dict[str, str] = {}
    for title, stem in stems.items():
        if (name := squeezed(stem)) in tables:
            fault = f"{tables[name]} and {title} are both the {name} table"
            raise InputError(Problem(fault, "Remove or rename one of them", place))
        if name in NETWORK_TABLES:
            tables[name] = title
    absent = [name for name in NETWORK_TABLES if name not in tables]
    for title, stem in stems.items():
        if tables and (close := difflib.get_close_matches(squeezed(stem), absent, 1, 0.8)):
            remedy = f"Name it {close[0]} if it is that table, or else something quite different"
            raise InputError(Problem(f"the name {title} is unknown but looks like {close[0]}", remedy, place))
    return tables


def _workbook_tables(book: "Workbook", findings: Findings) -> Iterator[tuple[str, Sheet]]:
    """The sheets that are named after tables. If there are none, sheets are recognised by their columns."""
    titles = _by_name({title: title for title in book.titles}, str(book.path))
    sheets = {title: book.sheet(title) for title in titles.values()} or _table_sheets(book)
    for title, sheet in () if titles else sheets.items():
        if (first := titles.setdefault(name := recognise(sheet).name, title)) != title:
            fault = f"the sheets {first} and {title} both look like the {name} table"
            raise InputError(Problem(fault, f"Name the one to read {name}", str(book.path)))
    findings.notices += _ignored_sheets(book, list(sheets))
    return ((name, sheets[title]) for name, title in titles.items() if sheets[title].header)


def _table_sheets(book: "Workbook") -> dict[str, Sheet]:
    """The visible sheets that name some of our columns, or else the first with anything in it."""
    filled = {t: sheet for t in book.titles if t not in book.hidden and (sheet := book.sheet(t)).header}
    if not filled:
        raise InputError(Problem("the workbook is empty", "Give it a header row and data", str(book.path)))
    tables = {title: sheet for title, sheet in filled.items() if len(meanings(sheet.header)) > 1}
    return tables or dict([next(iter(filled.items()))])


def _ignored_sheets(book: "Workbook", read: list[str]) -> list[str]:
    others = [title for title in book.titles if title not in read]
    return [f"{book.path}: ignored the sheet{'s' * (len(others) > 1)} {listed(others, 8)}."] if others else []
