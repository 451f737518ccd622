"""From the user's sources to the sheets of each input table."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.data_frames import PandasFrame, from_pandas, is_pandas
from fareadj_jax.io.files.entries import Entry, unpacked
from fareadj_jax.io.files.filenames import BACKUP, OPENED, stem_of, suffix_of, table_in
from fareadj_jax.io.files.folders import SCHEDULE, by_name, ignored_notices, list_folder, merged_notices
from fareadj_jax.io.files.history_names import (
    COMPANIONS,
    EVENTS,
    FORMS,
    HISTORY,
    is_dated,
    may_be_part,
    words_after_history,
)
from fareadj_jax.io.files.opening import open_file
from fareadj_jax.io.files.parts import holds_parts, read_parts, with_notices
from fareadj_jax.io.files.topaloglu import is_topaloglu, read_topaloglu
from fareadj_jax.io.parsing.days import with_plain_days
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.headings import meanings, plain
from fareadj_jax.io.parsing.schema import NETWORK_TABLES, ONLY_IN_PRODUCTS, Schema
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, listed
from fareadj_jax.io.tables.wide import recognise_any_layout, unpivoted
from fareadj_jax.io.tables.wide_headings import implied_headings

if TYPE_CHECKING:
    from fareadj_jax.io.files.workbook import Workbook

Source: TypeAlias = str | os.PathLike[str] | pl.DataFrame | PandasFrame


def is_source(source: object) -> TypeGuard[Source]:
    return isinstance(source, str | os.PathLike | pl.DataFrame) or is_pandas(source)


def table_sheets(
    source: Source, schema: Schema, dialect: Dialect = UNSTATED, name: str = "the data frame"
) -> list[Sheet]:
    """All the rows of one table, which may lie in several files or sheets. `name` is for a data frame."""
    found = _locate(source, name, dialect)
    sheets = [found] if isinstance(found, Sheet) else _one_table(found, schema.name, dialect)
    return [unpivoted(with_plain_days(sheet), schema) for sheet in sheets]


def history_sheets(source: Source, dialect: Dialect, name: str) -> list[Sheet]:
    """Return a history's sheets as saved, and the fares and events that its folder or workbook holds."""
    found = _locate(source, name, dialect)
    if isinstance(found, Sheet):
        sheets, beside = [found], []
    elif (entry := unpacked(found)).is_folder:
        sheets, beside = _history_in_folder(found, entry, dialect), _companions_in_folder(entry, dialect)
    elif isinstance(opened := open_file(entry, dialect), Sheet):
        sheets, beside = [opened], []
    else:
        sheets = _history_in_workbook(opened)
        beside = [opened.sheet(title) for title in opened.titles if table_in(title, COMPANIONS)]
    # A table that is called fares may be the products of `optimize`.
    beside = [sheet for sheet in beside if sheet.header and not meanings(sheet.header) & ONLY_IN_PRODUCTS]
    read = {sheet.name for sheet in sheets}
    return [*map(with_plain_days, sheets), *(sheet for sheet in beside if sheet.name not in read)]


def _holds_forms(stems: list[str]) -> bool:
    """Say whether there is no table called history, but some that are named after its forms."""
    has_history = any(table_in(stem, [HISTORY]) or words_after_history(stem) for stem in stems)
    return not has_history and any(table_in(stem, FORMS) for stem in stems)


def _history_in_workbook(book: "Workbook") -> list[Sheet]:
    if not _holds_forms(list(book.titles)):
        return _sheets_named(book, HISTORY)
    titles = [title for title in book.titles if table_in(title, FORMS)]
    notices = _ignored_sheets(book, titles, list(FORMS))
    return with_notices([book.sheet(title) for title in titles], notices)


def _companions_in_folder(folder: Entry, dialect: Dialect) -> list[Sheet]:
    names = {table_in(stem_of(child.name), COMPANIONS) for child in folder.children()}
    tables = list_folder(folder, [name for name in COMPANIONS if name in names]).tables
    return [it for name, files in tables.items() for file in files for it in _one_table(file, name, dialect)]


def _history_in_folder(packed: Entry, entry: Entry, dialect: Dialect) -> list[Sheet]:
    stems = [stem_of(child.name) for child in entry.children()]
    tables, others = list_folder(entry, FORMS) if _holds_forms(stems) else ({}, [])
    if not tables:
        is_form = not any(plain(stem).startswith(HISTORY) for stem in stems)
        return _one_table(packed, (is_form and table_in(stem_of(packed.name), FORMS)) or HISTORY, dialect)
    sheets = [
        it for form, files in tables.items() for file in files for it in _one_table(file, form, dialect)
    ]
    others = [
        file for file in others if not table_in(stem_of(file.name), [*NETWORK_TABLES, SCHEDULE, EVENTS])
    ]
    return with_notices(sheets, ignored_notices(entry, others, FORMS))


def files_of(sheets: Sequence[Sheet]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(sheet.path.resolve() for sheet in sheets if sheet.path))


def find_sheets(
    sources: Sequence[Source], findings: Findings, dialect: Dialect = UNSTATED
) -> dict[str, list[Sheet]]:
    sheets: dict[str, list[Sheet]] = {name: [] for name in NETWORK_TABLES}
    for number, source in enumerate(sources, 1):
        with findings.gathering():
            found = _locate(source, f"data frame {number}", dialect)
            for name, sheet in _network_tables(found, findings, dialect):
                with findings.gathering():
                    sheets[name].append(unpivoted(with_plain_days(sheet), NETWORK_TABLES[name]))
    return sheets


def _locate(source: object, name: str, dialect: Dialect) -> Sheet | Entry:
    if isinstance(source, pl.DataFrame):
        return replace(Sheet.of(name, source), dialect=dialect)
    if is_pandas(source):
        return replace(from_pandas(name, source), dialect=dialect)
    if not isinstance(source, str | os.PathLike):
        fault = f"a source has the type {type(source).__name__}"
        remedy = "Pass file names, or polars or pandas data frames, each as its own argument"
        raise InputError(InputProblem(fault, remedy))
    if not Path(source).exists():
        raise InputError(InputProblem("there is no such file or folder", "Check the name", str(source)))
    return Entry.at(Path(source))


def _network_tables(
    found: Sheet | Entry, findings: Findings, dialect: Dialect
) -> Iterator[tuple[str, Sheet]]:
    if isinstance(found, Sheet):
        yield recognise_any_layout(found).name, found
    elif (entry := unpacked(found)).is_folder:
        yield from _folder_tables(entry, stem_of(found.name), findings, dialect)
    elif is_topaloglu(entry):
        for name, frame in read_topaloglu(entry).items():
            yield name, replace(Sheet.of(str(entry), frame, entry.path), steps=1)
    elif isinstance(opened := open_file(entry, dialect), Sheet):
        yield recognise_any_layout(opened, stem_of(entry.name)).name, opened
    else:
        yield from _workbook_tables(opened, findings)


def _folder_tables(
    folder: Entry, stem: str, findings: Findings, dialect: Dialect
) -> Iterator[tuple[str, Sheet]]:
    tables, others = list_folder(folder, NETWORK_TABLES)
    if not tables:
        if not (named := table_in(stem, NETWORK_TABLES)) and not holds_parts(folder):
            remedy = (
                f"Name the files {', '.join(NETWORK_TABLES)}, with .csv or .xlsx, or give them one by one"
            )
            raise InputError(InputProblem("the folder holds no input table", remedy, str(folder)))
        for sheet in read_parts(folder, partial(_one_table, table=named or "", dialect=dialect)):
            yield recognise_any_layout(sheet, stem).name, sheet
        return
    others = [file for file in others if stem_of(file.name) not in (HISTORY, "sales", "availability", EVENTS)]
    findings.notices += ignored_notices(folder, others, NETWORK_TABLES)
    for name, files in tables.items():
        findings.notices += merged_notices(str(folder), name, [file.name for file in files])
        for file in files:
            with findings.gathering():
                yield from ((name, sheet) for sheet in _one_table(file, name, dialect))


def _one_table(packed: Entry, table: str, dialect: Dialect) -> list[Sheet]:
    if not (entry := unpacked(packed)).is_folder:
        opened = open_file(entry, dialect)
        return [opened] if isinstance(opened, Sheet) else _sheets_named(opened, table)
    open_part = partial(_one_table, table=table, dialect=dialect)
    tables, others = list_folder(entry, [table])
    files = tables.get(table, [])
    has_versions = False
    if table == HISTORY:
        akin = [file for file in others if _may_hold_history(file)]
        stems = [stem_of(file.name) for file in (*files, *akin)]
        parts = [file for file in akin if may_be_part(stem_of(file.name), stems)]
        # Such a folder is not one table, whatever its own name and the format of its files.
        has_versions = len(parts) < len(akin) or HISTORY in map(plain, stems)
        files += [file for file in parts if _is_more_history(file, dialect)]
        others = [file for file in others if not table_in(stem_of(file.name), [*NETWORK_TABLES, EVENTS])]
    stem = stem_of(packed.name)
    is_named = table_in(stem, [table]) or (table == HISTORY and words_after_history(stem))
    if not has_versions and ((not files and is_named) or (holds_parts(entry) and (is_named or not files))):
        return read_parts(entry, open_part)
    if not files:
        fault = f"the folder holds no {table}.csv, .parquet or .xlsx"
        raise InputError(
            InputProblem(fault, f"Name the file itself, or name its parts {table}_1 and so on", str(entry))
        )
    names = sorted(file.name for file in files)
    notices = ignored_notices(entry, [file for file in others if file.name not in names], [table])
    sheets = [sheet for file in files for sheet in open_part(file)]
    return with_notices(sheets, notices + merged_notices(str(entry), table, names))


def _may_hold_history(file: Entry) -> bool:
    if not words_after_history(stem_of(file.name)) or BACKUP.search(file.name):
        return False
    return holds_parts(file) if file.is_folder else suffix_of(file.name) in OPENED


def _is_more_history(file: Entry, dialect: Dialect) -> bool:
    if is_dated(stem_of(file.name)):
        return True
    is_empty = not file.is_folder and not file.head()
    return not is_empty and any(map(_looks_like_history, _one_table(file, HISTORY, dialect)))


def _looks_like_history(sheet: Sheet) -> bool:
    return {"departure", "bookings"} <= _meanings(sheet)


def _meanings(sheet: Sheet) -> set[str]:
    return meanings([*sheet.header, *implied_headings(sheet.header)])


def _sheets_named(book: "Workbook", table: str) -> list[Sheet]:
    """The sheets that are named after the table, or else the only one that holds a table."""
    titles = by_name({title: title for title in book.titles}, [table], book.name).get(table, [])
    sheets = {title: book.sheet(title) for title in titles}
    for title in book.titles if table == HISTORY else ():
        if (
            may_be_part(title, book.titles)
            and title not in sheets
            and _looks_like_history(more := book.sheet(title))
        ):
            sheets[title] = more
    if not sheets:
        sheets = _table_sheets(book)
        if table == HISTORY:
            sheets = {title: it for title, it in sheets.items() if not table_in(title, COMPANIONS)} or sheets
        if len(sheets) > 1:
            _refuse_several(book, list(sheets), table)
    filled = {title: sheet for title, sheet in sheets.items() if sheet.header} or sheets
    notices = _ignored_sheets(book, list(sheets), [table]) + merged_notices(book.name, table, list(filled))
    return with_notices(list(filled.values()), notices)


def _refuse_several(book: "Workbook", titles: list[str], table: str) -> None:
    remedy = f"Name the one to read {table}, or name them {table}_1, {table}_2 and so on to read them all"
    remedy = remedy if table else "Save each on its own"
    raise InputError(InputProblem(f"the sheets {listed(titles)} all hold tables", remedy, book.name))


def _workbook_tables(book: "Workbook", findings: Findings) -> Iterator[tuple[str, Sheet]]:
    """The sheets that are named after tables. If there are none, sheets are recognised by their columns."""
    titles = by_name({title: title for title in book.titles}, NETWORK_TABLES, book.name)
    sheets = {title: book.sheet(title) for found in titles.values() for title in found} or _table_sheets(book)
    for title, sheet in () if titles else sheets.items():
        name = recognise_any_layout(sheet, stem_of(Path(book.name).name)).name
        if (first := titles.setdefault(name, [title])[0]) != title:
            fault = f"the sheets {first} and {title} both look like the {name} table"
            remedy = f"Name the one to read {name}, or name them {name}_1 and {name}_2 to read both"
            raise InputError(InputProblem(fault, remedy, book.name))
    findings.notices += _ignored_sheets(book, list(sheets), list(NETWORK_TABLES))
    for name, found in titles.items():
        findings.notices += merged_notices(book.name, name, found)
        yield from ((name, sheets[title]) for title in found if sheets[title].header)


def _table_sheets(book: "Workbook") -> dict[str, Sheet]:
    """The visible sheets that name some of our columns, or else the first with anything in it."""
    filled = {t: sheet for t in book.titles if t not in book.hidden and (sheet := book.sheet(t)).header}
    if not filled:
        raise InputError(InputProblem("the workbook is empty", "Give it a header row and data", book.name))
    tables = {title: sheet for title, sheet in filled.items() if len(_meanings(sheet)) > 1}
    return tables or dict([next(iter(filled.items()))])


def _ignored_sheets(book: "Workbook", read: list[str], tables: list[str]) -> list[str]:
    expected = COMPANIONS if {HISTORY, *FORMS} & set(tables) else [EVENTS]
    others = [title for title in book.titles if title not in read and not table_in(title, expected)]
    akin = {title: name for title in others for name in tables if name and plain(title).startswith(name)}
    others.sort(key=lambda title: title not in akin)  # so that a long list cannot hide them
    notice = f"{book.name}: ignored the sheet{'s' * (len(others) > 1)} {listed(others, 8)}."
    if akin:
        notice += f" A sheet with more rows of a table is read if it has a name such as {akin[others[0]]}_2."
    return [notice] if others else []
