"""A table as it was saved. Text stays text here: inference would turn flight 0012 into 12."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.compact import collect_compact
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
MAX_COLUMNS = 1_000


class Flaw(NamedTuple):
    """Cells of a workbook that would pass for empty ones. Rows are the user's, and columns positions."""

    rows: range
    columns: range
    fault: str
    remedy: str


class Spot(NamedTuple):
    """Where the user wrote a row, and the headings that its cells have there."""

    name: str
    row: int
    header: tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """The columns of `cells` are named by position: "0", "1" and so on.

    Where a column mixes text with stored numbers, as in a workbook, "0" has all its cells as text, and
    "#0" has the stored numbers, which need no parsing.
    """

    name: str
    header: tuple[str, ...]
    cells: pl.LazyFrame
    first_row: int = 1  # the number by which the user knows the first row of data
    path: Path | None = None
    dialect: Dialect = UNSTATED
    notices: tuple[str, ...] = ()
    separator: str | None = None  # of a text file
    is_local: bool = False  # saved in a way that follows the user's locale, so 1.200 may be 1200
    steps: int | None = None  # periods a frame, where the format fixes them
    flaws: tuple[Flaw, ...] = ()
    reparse: Callable[[], pl.LazyFrame] | None = None  # slower, but forgives more and names the faulty row
    # A sheet that was put together from parts, or from wide columns, numbers its own rows from 1.
    origin: Callable[[int], Spot] | None = None
    header_place: int | None = None

    @classmethod
    def of(cls, name: str, frame: pl.DataFrame | pl.LazyFrame, path: Path | None = None) -> "Sheet":
        header = tuple(frame.collect_schema().names())
        return cls(
            name, header, frame.lazy().select(pl.nth(k).alias(str(k)) for k in range(len(header))), 1, path
        )

    @property
    def header_row(self) -> int | None:
        return self.header_place or self.first_row - 1 or None

    def locate(self, row: int) -> Spot:
        return Spot(self.name, row, self.header) if self.origin is None else self.origin(row)

    def select(
        self, columns: Iterable[pl.Expr], rows: int | None = None, *, enums: list[str] | None = None
    ) -> pl.DataFrame:
        """Read the cells, which is when a fault deep in the file shows. With `enums`, they are compact."""
        columns = list(columns)
        # Polars sees a text row with too many cells only when it parses every column.
        flags = pl.QueryOptFlags(projection_pushdown=self.separator is None)

        def run(cells: pl.LazyFrame) -> pl.DataFrame:
            query = (cells if rows is None else cells.head(rows)).select(columns)
            if enums is not None:
                return collect_compact(query, enums, flags)
            return query.collect(engine="streaming", optimizations=flags)

        try:
            return run(self.cells)
        except (*POLARS_ERRORS, OSError) as error:
            if self.reparse is None:
                raise unreadable(self.name, error) from error
        return run(self.reparse())


def reason_for(error: BaseException) -> str:
    reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return reason.splitlines()[0][:200]


def unreadable(name: str, error: BaseException) -> InputError:
    remedy = "Check the name, and that it is a whole CSV, Parquet or xlsx file"
    return InputError(InputProblem(f"it cannot be read ({reason_for(error)})", remedy, name))
