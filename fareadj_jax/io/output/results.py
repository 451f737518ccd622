"""What the results of all commands have in common."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Protocol

import polars as pl

from fareadj_jax.base.display import ShowsPublicNames, html_card
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.data_frames import to_pandas
from fareadj_jax.io.output.parts import Parts
from fareadj_jax.io.output.writer import check_results, file_names, write_results


class Page(Protocol):
    @property
    def html(self) -> str: ...


@dataclass(frozen=True, repr=False, kw_only=True)
class Results(metaclass=ShowsPublicNames):
    """Tables as attributes. One that does not apply is None.

    Attributes:
        notices: what was assumed or approximated.
        summary: the contents of `summary.json`.
    """

    _TABLES: ClassVar[tuple[str, ...]]

    notices: tuple[str, ...]
    summary: dict[str, Any]
    _inputs: tuple[Path, ...] = ()
    _spooled: Mapping[str, Parts] = field(
        default_factory=dict
    )  # the rows of tables that only a command writes

    def write(
        self, folder: str | os.PathLike[str], format: str = "csv", *, report: Page | None = None
    ) -> list[Path]:
        """Save as "csv", "parquet" or "xlsx" with `summary.json`, all or nothing, and give the files.

        `report` is what the function of that name returns, and is saved as `report.html`. Only the same
        function's earlier results are replaced: any other file in the way raises `InputError`.
        """
        if report is not None and not hasattr(type(report), "html"):
            raise InputError(InputProblem(f"report is {report!r}", "Pass what fareadj_jax.report returns"))
        page = None if report is None else report.html
        return write_results(
            Path(folder),
            {**self._tables(), **self._spooled},
            self.summary,
            format,
            self._inputs,
            page,
            self._TABLES,
        )

    def to_pandas(self) -> dict[str, Any]:
        """The tables as pandas frames, by name."""
        return to_pandas(self._tables())

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {name: table for name in self._TABLES if (table := getattr(self, name)) is not None}

    def _scanned(self, name: str) -> pl.LazyFrame:
        rows: pl.DataFrame | Parts = self._spooled.get(name, getattr(self, name))
        return rows.lazy()

    def _rows(self, name: str) -> int:
        return len(self._spooled.get(name, getattr(self, name)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._tables())})"

    def _repr_html_(self) -> str:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        figures = [(name, f"{value:,.2f}") for name, value in values.items() if isinstance(value, float)]
        tables = [
            (name, f"{table.height:,} rows of {', '.join(table.columns)}")
            for name, table in self._tables().items()
        ]
        return html_card(type(self).__name__, figures + tables, self.notices)


def check_output(
    folder: Path, command: str, kind: type[Results], format: str, report: bool, optional: Collection[str] = ()
) -> None:
    """Refuse a folder before the long work. `optional` are tables that may be None, and will not be."""
    certain = {each.name for each in fields(kind) if each.type is pl.DataFrame} | set(optional)
    names = file_names((table for table in kind._TABLES if table in certain), format, report)
    check_results(folder, command, kind._TABLES, names)
