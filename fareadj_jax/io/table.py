"""Typed tables that remember where each row came from, so that every fault can name its place."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.files import Sheet
from fareadj_jax.io.schema import Column, Schema, match_header
from fareadj_jax.limits import MAX_NUMBER

ROWS_LISTED = 5  # for each kind of fault


@dataclass(frozen=True)
class Table:
    """The rows of one kind of table from all its files. Only the columns that some file has are stored."""

    schema: Schema
    frame: pl.DataFrame  # with `_sheet`, `_row`, and `_faulty` for a row that has been refused already
    sheets: tuple[Sheet, ...]
    positions: tuple[dict[str, int], ...]  # of the columns in each sheet

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def faulty(self) -> NDArray[np.bool_]:
        return self.frame["_faulty"].to_numpy()

    def has(self, column: str) -> bool:
        return column in self.frame.columns

    def comes_with(self, column: str) -> NDArray[np.bool_]:
        """Whether each row's own file has the column."""
        present = np.array([column in position for position in self.positions], bool)
        return present[self.frame["_sheet"].to_numpy()] if len(self) else np.zeros(0, bool)

    def numbers(self, column: str, default: float = np.nan) -> NDArray[np.float64]:
        if not self.has(column):
            return np.full(len(self), default)
        return self.frame[column].fill_null(default).to_numpy()

    def text(self, column: str) -> pl.Series:
        if not self.has(column):
            return pl.repeat("", len(self), eager=True).alias(column)
        return self.frame[column].fill_null("")

    def codes(self, column: str, names: pl.Series) -> NDArray[np.int32]:
        """Each row's position in `names`, or -1."""
        return codes(self.text(column), names)

    def take(self, rows: NDArray[Any]) -> "Table":
        return replace(self, frame=self.frame[rows])

    def place(self, index: int) -> tuple[str, int]:
        return self.sheets[self.frame["_sheet"][index]].name, self.frame["_row"][index]

    def heading(self, index: int, column: str) -> str:
        """The column's name as the row's file spells it."""
        sheet = self.frame["_sheet"][index]
        position = self.positions[sheet].get(column)
        return column if position is None else self.sheets[sheet].header[position].strip()


def codes(text: pl.Series, names: pl.Series) -> NDArray[np.int32]:
    return text.cast(pl.Enum(names), strict=False).to_physical().cast(pl.Int32).fill_null(-1).to_numpy()


@dataclass
class Findings:
    """What is wrong with the input, gathered so that it can be listed at once, and what was assumed."""

    problems: list[Problem] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def refuse(
        self, table: Table, bad: NDArray[Any], column: str, fault: str, remedy: str, **more: Any
    ) -> None:
        """Record the rows that `bad` flags or lists.

        `fault` is a template over the row's cells and over `more`, whose arrays line up with `bad`.
        """
        entries = np.flatnonzero(bad) if bad.dtype == bool else np.arange(len(bad))
        if not len(entries):
            return
        entries = entries[~table.faulty[entries if bad.dtype == bool else bad]]
        rows, first = np.unique(entries if bad.dtype == bool else bad[entries], return_index=True)
        for count, (index, entry) in enumerate(
            zip(rows.tolist(), entries[first[:ROWS_LISTED]], strict=False), 1
        ):
            cells = table.frame.row(index, named=True) | {name: part[entry] for name, part in more.items()}
            text = fault.format_map({name: _shown(cell) for name, cell in cells.items()})
            if count == ROWS_LISTED < len(rows):
                text += f", and {len(rows) - count:,} more rows have the same fault"
            self.problems.append(Problem(text, remedy, *table.place(index), table.heading(index, column)))

    def refuse_repeats(
        self, table: Table, key: NDArray[Any], row: NDArray[Any], column: str, what: str
    ) -> None:
        """Record the duplicates in a sorted `key`, whose entries come from the given rows."""
        again = np.flatnonzero(key[1:] == key[:-1])
        earlier, later = np.sort([row[again], row[again + 1]], axis=0)
        earlier, later = (rows[~table.faulty[earlier]] for rows in (earlier, later))
        fault = f"{what} is a duplicate of {{earlier}}"
        self.refuse(
            table, later, column, fault, "Keep one row, or merge them", earlier=_Places(table, earlier)
        )

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Go on after an `InputError`, keeping its problems."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)

    def stop_if_any(self) -> None:
        if self.problems:
            raise InputError(*self.problems)


@dataclass(frozen=True)
class _Places:
    table: Table
    rows: NDArray[Any]

    def __getitem__(self, entry: int) -> str:
        name, row = self.table.place(int(self.rows[entry]))
        return f"row {row}" if len(self.table.sheets) == 1 else f"{name}, row {row}"


def _shown(cell: object) -> str:
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def listed(names: Sequence[str] | pl.Series, most: int = 3) -> str:
    """A few names for a notice."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def read_table(schema: Schema, sheets: Sequence[Sheet], findings: Findings) -> Table:
    """Cast and check every cell. A sheet that cannot be read at all is left out, with its problems noted."""
    parts: list[Table] = []
    for sheet in sheets:
        with findings.gathering():
            parts.append(_read_sheet(schema, sheet, findings))
    types = {column.name: pl.String if column.kind == "text" else pl.Float64 for column in schema.columns}
    empty = pl.DataFrame(schema={name: types[name] for name in schema.required} | {"_faulty": pl.Boolean})
    frames = [part.frame.with_columns(_sheet=pl.lit(k, pl.UInt16)) for k, part in enumerate(parts)]
    frame = pl.concat(frames, how="diagonal") if frames else empty
    return Table(
        schema, frame, *(tuple(getattr(p, name)[0] for p in parts) for name in ("sheets", "positions"))
    )


def _read_sheet(schema: Schema, sheet: Sheet, findings: Findings) -> Table:
    position, ignored = match_header(sheet, schema)
    if ignored:
        findings.notices.append(
            f"{sheet.name}: ignored the column{'s' * (len(ignored) > 1)} {listed(ignored, 8)}."
        )
    columns = [column for column in schema.columns if column.name in position]
    types = sheet.cells.collect_schema()
    casts = [_cast(sheet, column, str(position[column.name]), types) for column in columns]
    query = sheet.cells.with_row_index("_row", sheet.first_row).select("_row", *casts)
    frame = sheet.collect(query.with_columns(_sheet=pl.lit(0, pl.UInt16), _faulty=False))
    if all(frame[column.name].has_nulls() for column in columns):
        frame = frame.filter(pl.any_horizontal(pl.col(column.name).is_not_null() for column in columns))
    table = Table(schema, frame, (sheet,), (position,))
    faults = {column.name: _check_cells(table, column, findings) for column in columns}
    faults = {name: bad for name, bad in faults.items() if bad.any()}
    if not faults:
        return table
    # Emptying the faulty cells lets the other checks go on, so that one run lists every kind of problem.
    emptied = (pl.when(pl.Series(~bad)).then(name).alias(name) for name, bad in faults.items())
    return replace(table, frame=frame.with_columns(*emptied, _faulty=np.any(list(faults.values()), axis=0)))


def _cast(sheet: Sheet, column: Column, source: str, types: pl.Schema) -> pl.Expr:
    """Empty cells become null, and text that is no number becomes NaN."""
    cell, dtype = pl.col(source), types[source]
    if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
        fault = f"the column holds values of type {dtype}"
        raise InputError(Problem(fault, "Store plain text or numbers", sheet.name, None, column.name))
    if column.kind != "text" and dtype.is_numeric():
        return cell.cast(pl.Float64).alias(column.name)
    text = cell.cast(pl.String).str.strip_chars()
    if dtype.is_float():
        text = text.str.strip_suffix(".0")
    value = text if column.kind == "text" else text.cast(pl.Float64, strict=False).fill_null(np.nan)
    return pl.when(text != "").then(value).alias(column.name)


def _check_cells(table: Table, column: Column, findings: Findings) -> NDArray[np.bool_]:
    """Refuse the column's faulty cells, and flag them."""
    name, checks = column.name, []
    if not column.may_be_empty:
        checks.append(
            (table.frame[name].is_null().to_numpy(), "the cell is empty", "Fill it in, or remove the row")
        )
    if column.kind != "text":
        number = table.numbers(name, 0.0)
        finite = np.isfinite(number)
        remedy = "Write it as 1234.5, with no currency sign or thousands separator"
        checks += [
            (~finite, "'{typed}' is not a finite number", remedy),
            (finite & (number < 0), "{typed} is negative", "Give 0 or more"),
            (
                finite & (number > MAX_NUMBER),
                f"{{typed}} is above the limit of {MAX_NUMBER:g}",
                "Check the units",
            ),
        ]
        if column.kind == "count":
            checks.append((number > np.floor(number), "{typed} is not a whole number", "Round it"))
    faulty = np.zeros(len(table), bool)
    for bad, fault, remedy in checks:
        findings.refuse(table, bad, name, fault, remedy, typed=_Typed(table, name))
        faulty |= bad
    return faulty


@dataclass(frozen=True)
class _Typed:
    """A column's cells as they were typed, fetched only for the few that a message shows."""

    table: Table
    column: str

    def __getitem__(self, index: int) -> str:
        sheet = self.table.sheets[0]
        cell = sheet.cells.select(str(self.table.positions[0][self.column]))
        offset = self.table.frame["_row"][int(index)] - sheet.first_row
        return str(sheet.collect(cell.slice(offset, 1)).item())[:40]
