"""Typed tables that remember where each row came from, so that every fault can name its place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_NUMBER
from fareadj_jax.io.parsing import headings, remedies, unmodelled
from fareadj_jax.io.parsing.cells import Check, check_day_sign, read_cells
from fareadj_jax.io.parsing.compact import batches, stacked_rows
from fareadj_jax.io.parsing.decoding import IF_WRONG
from fareadj_jax.io.parsing.schema import Column, Schema, match_header
from fareadj_jax.io.parsing.sheet import Sheet

ROWS_LISTED = 5  # for each kind of fault

Coder = Callable[[slice], NDArray[np.int32]]  # gives the codes of a run of rows


@dataclass(frozen=True)
class Table:
    """The rows of one kind of table from all its files. Only the columns that some file has are stored."""

    schema: Schema
    frame: pl.DataFrame  # with `_sheet`, `_row`, and `_faulty` for a row that has been refused already
    sheets: tuple[Sheet, ...]
    positions: tuple[dict[str, int], ...]  # of the columns in each sheet
    known_names: dict[str, pl.Series] = field(default_factory=dict)  # what reading has found already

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
        return present[self.frame["_sheet"].to_numpy()] if len(present) > 1 else present.repeat(len(self))

    def numbers(self, column: str, default: float = np.nan) -> NDArray[np.float64]:
        if not self.has(column):
            return np.full(len(self), default)
        return self.frame[column].cast(pl.Float64).fill_null(default).to_numpy()

    def stored(self, column: str, default: float = np.nan) -> NDArray[Any]:
        """Give the numbers with no copy, in the type in which they are held, which may be narrow."""
        if not self.has(column):
            return np.broadcast_to(default, len(self))
        cells = self.frame[column]
        return (cells if np.isnan(default) else cells.fill_null(default)).to_numpy()

    def text(self, column: str) -> pl.Series:
        if not self.has(column):
            return pl.repeat("", len(self), eager=True).alias(column)
        return self.frame[column].cast(pl.String).fill_null("")

    def names(self, column: str) -> pl.Series:
        """The distinct cells of a text column, sorted."""
        if not self.has(column):
            return pl.Series(column, [""][: len(self)], pl.String)
        if column in self.known_names and not self.frame[column].has_nulls():
            return self.known_names[column]
        return self.frame[column].unique().cast(pl.String).fill_null("").unique().sort()

    def codes(self, column: str, names: pl.Series) -> NDArray[np.int32]:
        """Each row's position in `names`, or -1."""
        return self.coder(column, names)(slice(None))

    def coder(self, column: str, names: pl.Series) -> Coder:
        empty = codes(pl.Series([""]), names)[0]
        if not self.has(column):
            return lambda rows: np.full(len(range(len(self))[rows]), empty)
        return coder(self.frame[column], names, empty)

    def distinct(self, *columns: str) -> pl.DataFrame:
        """List the combinations that these text columns have, as strings."""
        parts = [batch.frame.select(columns).unique() for _, batch in self.batches()]
        return pl.concat([self.frame.select(columns).clear(), *parts]).unique().cast(pl.String)

    def take(self, rows: NDArray[Any]) -> "Table":
        return replace(self, frame=self.frame[rows], known_names={})

    def where(self, kept: NDArray[np.bool_]) -> "Table":
        return self if kept.all() else replace(self, frame=self.frame.filter(kept), known_names={})

    def batches(self) -> Iterator[tuple[slice, "Table"]]:
        """Give runs of rows, each with its place. Their `names` are those of the whole table."""
        return ((rows, replace(self, frame=self.frame[rows])) for rows in batches(len(self)))

    def place(self, index: int) -> tuple[str, int]:
        sheet: Sheet = self.sheets[self.frame["_sheet"][index]]
        return sheet.locate(self.frame["_row"][index])[:2]

    def heading(self, index: int, column: str) -> str:
        """The column's name as the row's file spells it."""
        sheet = self.frame["_sheet"][index]
        position = self.positions[sheet].get(column)
        header = self.sheets[sheet].locate(self.frame["_row"][index]).header
        return column if position is None else header[position].strip()

    def ignored(self, sheet: int) -> list[int]:
        """The positions of a sheet's columns that are not read."""
        return [k for k in range(len(self.sheets[sheet].header)) if k not in self.positions[sheet].values()]

    def typed(self, sheet: int, position: int) -> pl.Series:
        """A column of a sheet as text, read afresh. A row's cell is at its `_row` less the first row."""
        return self.sheets[sheet].select([pl.col(str(position)).cast(pl.String, strict=False)]).to_series()


def codes(text: pl.Series, names: pl.Series) -> NDArray[np.int32]:
    """Give each cell's position in `names`, or -1."""
    return coder(text, names)(slice(None))


def coder(text: pl.Series, names: pl.Series, empty: int = -1) -> Coder:
    """Match the names once, for any number of runs of rows. `empty` is the code of an empty cell."""

    def numbers(cells: pl.Series) -> NDArray[Any]:
        code = cells.to_physical()
        return (code.cast(pl.Int32).fill_null(-1) if code.has_nulls() else code).to_numpy()

    if isinstance(text.dtype, pl.Enum):
        known = np.append(codes(text.dtype.categories, names), np.int32(empty))
        return lambda rows: known.take(numbers(text[rows]))
    found = numbers(text.cast(pl.Enum(names), strict=False)).astype(np.int32)
    found[text.is_null().to_numpy()] = empty
    return found.__getitem__


@dataclass
class Findings:
    """What is wrong with the input, gathered so that it can be listed at once, and what was assumed."""

    problems: list[InputProblem] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    currency: str | None = None  # of the first fare that shows one
    day_signs: dict[str, dict[int, str]] = field(default_factory=dict)  # a file with each, by table

    def refuse(
        self,
        table: Table,
        bad: NDArray[Any],
        column: str,
        fault: str,
        remedy: str | Callable[[int], str],
        **more: Any,
    ) -> None:
        """Record the rows that `bad` flags or lists.

        `fault` is a template over the row's cells and over `more`, whose arrays line up with `bad`.
        A `remedy` that differs between rows is a function of the position in `bad`.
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
            advice = remedy if isinstance(remedy, str) else remedy(entry)
            problem = InputProblem(text, advice, *table.place(index), table.heading(index, column))
            if problem not in self.problems:  # one cell of a wide table serves several rows
                self.problems.append(problem)

    def refuse_repeats(
        self, table: Table, key: NDArray[Any], row: NDArray[Any], column: str, what: str
    ) -> None:
        """Record the duplicates in a sorted `key`, whose entries come from the given rows."""
        again = np.flatnonzero(key[1:] == key[:-1])
        earlier, later = np.sort([row[again], row[again + 1]], axis=0)
        earlier, later = (rows[~table.faulty[earlier]] for rows in (earlier, later))
        fault = f"{what} is a duplicate of {{earlier}}"

        def remedy(entry: int) -> str:
            pair = (int(earlier[entry]), int(later[entry]))
            files = {(table.frame["_sheet"][index], table.place(index)[0]) for index in pair}
            return remedies.for_repeat(table.schema.name, across_files=len(files) > 1)

        self.refuse(table, later, column, fault, remedy, earlier=_Places(table, earlier))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Go on after an `InputError`, keeping its problems."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)

    def stop_if_any(self) -> None:
        if not self.problems:
            return
        # A wrong guess of encoding shows as names that match nothing, and a refusal carries no notices.
        guess = next((notice for notice in self.notices if notice.endswith(IF_WRONG)), None)
        raise InputError(
            *(
                replace(problem, remedy=f"{problem.remedy}. {guess[:-1]}")
                if guess and not problem.fault.isascii()
                else problem
                for problem in self.problems
            )
        )


@dataclass(frozen=True)
class _Places:
    table: Table
    rows: NDArray[Any]

    def __getitem__(self, entry: int) -> str:
        name, row = self.table.place(int(self.rows[entry]))
        return f"row {row}" if [sheet.name for sheet in self.table.sheets] == [name] else f"{name}, row {row}"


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
    return joined(schema, parts)


def joined(schema: Schema, parts: Sequence[Table]) -> Table:
    """One table from several that each have one sheet."""
    if len(parts) == 1:
        return parts[0]
    types = {column.name: pl.String if column.is_text else pl.Float64 for column in schema.columns}
    empty = pl.DataFrame(schema={name: types[name] for name in schema.required} | {"_faulty": pl.Boolean})
    frames = [part.frame.with_columns(_sheet=pl.lit(k, pl.UInt16)) for k, part in enumerate(parts)]
    frame = stacked_rows(frames) if frames else empty
    return Table(schema, frame, tuple(p.sheets[0] for p in parts), tuple(p.positions[0] for p in parts))


def _read_sheet(schema: Schema, sheet: Sheet, findings: Findings) -> Table:
    position, ignored = match_header(sheet, schema)
    columns = {column: position[column.name] for column in schema.columns if column.name in position}
    cells = read_cells(sheet, columns, findings.currency, is_long=schema.is_long)
    findings.notices += [*sheet.notices, *_header_notices(sheet, position, ignored), *cells.notices]
    findings.currency = cells.currency
    check_day_sign(sheet, cells, findings.day_signs.setdefault(schema.name, {}))
    frame = cells.frame.with_row_index("_row", sheet.first_row)
    frame, checks = frame.with_columns(_sheet=pl.lit(0, pl.UInt16), _faulty=False), cells.checks
    if all(frame[name].has_nulls() for name in position):
        filled = frame.select(pl.any_horizontal(pl.col(*position).is_not_null())).to_series().to_numpy()
        kept = np.any([filled, *(check.bad for check in checks)], axis=0)
        frame, checks = frame.filter(kept), [check._replace(bad=check.bad[kept]) for check in checks]
    table = Table(schema, frame, (sheet,), (position,), cells.names)
    if not len(table):
        findings.notices.append(f"{sheet.name}: the {schema.name} table has no rows.")
    checks += _unnamed_last_row(table)
    # A row whose fault has a known cause, such as a totals row, is not also listed for its symptoms.
    explained = np.zeros(len(table), bool)
    faults: dict[str, NDArray[np.bool_]] = {}
    symptoms = (check for column in columns for check in _check_cells(table, column))
    for number, (name, bad, fault, remedy) in enumerate(chain(checks, symptoms)):
        if bad.any():
            findings.refuse(table, bad & ~explained, name, fault, remedy, typed=_Typed(table, name))
            faults[name] = faults.get(name, bad) | bad
            explained |= bad & (number < len(checks))
    if not faults:
        return table
    # Emptying the faulty cells lets the other checks go on, so that one run lists every kind of problem.
    emptied = (pl.when(pl.Series(~bad)).then(name).alias(name) for name, bad in faults.items())
    frame = frame.with_columns(*emptied, _faulty=np.any(list(faults.values()), axis=0))
    return replace(table, frame=frame, known_names={})


# Results of `optimize` that other commands read, and their columns for which those have no use.
RESULT_MARKS = ({"adjusted_fare", "fare_modifier"}, {"adjusted_fare", "reason"})
RESULT_COLUMNS = {
    "departure",
    "cabin",
    "fare",
    "net_fare",
    "adjusted_demand",
    "efficient",
    "bid_price",
}.union(*RESULT_MARKS)


def _header_notices(sheet: Sheet, position: dict[str, int], ignored: list[str]) -> Iterator[str]:
    by_consequence: dict[str | None, list[str]] = {}
    is_our_result = any(marks <= set(sheet.header) for marks in RESULT_MARKS)
    for heading in (it for it in ignored if not (is_our_result and it in RESULT_COLUMNS)):
        by_consequence.setdefault(unmodelled.consequence(heading), []).append(heading)
    for consequence, names in by_consequence.items():
        notice = f"{sheet.name}: ignored the column{'s' * (len(names) > 1)} {listed(names, 8)}."
        yield f"{notice} {consequence}." if consequence else notice
    renamed = [
        f"{sheet.header[k].strip()} as {name}"
        for name, k in position.items()
        if sheet.header[k] != name
        and headings.key(sheet.header[k]) not in headings.NAMES
        and not headings.numbered(sheet.header[k])
    ]
    if renamed:
        yield f"{sheet.name}: read {', '.join(renamed)}."


def _unnamed_last_row(table: Table) -> list[Check]:
    names = [c.name for c in table.schema.columns if c.is_text and c.required]
    if len(table) < 3 or not names or any(table.frame[name][-1] is not None for name in names):
        return []
    if table.frame[names[0]].null_count() > 1:
        return []
    fault = f"the last row has no {' or '.join(names)}, so it looks like a totals row"
    return [Check(names[0], np.arange(len(table)) == len(table) - 1, fault, "Remove it, or fill it in")]


def _check_cells(table: Table, column: Column) -> Iterator[Check]:
    name, cells = column.name, table.frame[column.name]
    if not column.may_be_empty and cells.has_nulls():
        yield Check(name, cells.is_null().to_numpy(), "the cell is empty", remedies.for_empty(name))
    if column.is_text or not len(table):
        return
    number = table.stored(name, 0)
    if column.kind == "share":
        yield Check(name, ~((number >= 0) & (number <= 1)), *remedies.for_share(name))
        return
    number = abs(number) if column.may_be_negative else number
    if not 0 <= float(number.min()) <= float(number.max()) <= MAX_NUMBER:
        finite = np.isfinite(number)
        yield Check(name, ~finite, "'{typed}' is not a finite number", "Write a number alone, such as 1234.5")
        yield Check(name, finite & (number < 0), "{typed} is negative", remedies.for_negative(name))
        fault = f"{{typed}} is above the limit of {MAX_NUMBER:g}"
        yield Check(name, finite & (number > MAX_NUMBER), fault, "Check the units")
    if column.kind == "count" and cells.dtype.is_float():
        yield Check(
            name, number > np.floor(number), "{typed} is not a whole number", remedies.for_fraction(name)
        )


@dataclass
class _Typed:
    """A column's cells as they were typed, fetched only if a message shows one."""

    table: Table
    column: str

    @cached_property
    def cells(self) -> pl.Series:
        return self.table.typed(0, self.table.positions[0][self.column])

    def __getitem__(self, index: int) -> str:
        offset = self.table.frame["_row"][int(index)] - self.table.sheets[0].first_row
        return str(self.cells[offset]).strip()[:40]
