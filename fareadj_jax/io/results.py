"""What the results of all commands have in common."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from fareadj_jax.io.frames import to_pandas
from fareadj_jax.io.writer import write_results


@dataclass(frozen=True, repr=False, kw_only=True)
class Results:
    """Tables as attributes. One that does not apply is None.

    Attributes:
        notices: what was assumed or approximated.
        summary: the contents of `summary.json`.
    """

    _TABLES: ClassVar[tuple[str, ...]]

    notices: tuple[str, ...]
    summary: dict[str, Any]
    _inputs: tuple[Path, ...] = ()

    def write(self, folder: str | os.PathLike[str], format: str = "csv") -> list[Path]:
        """Save as "csv", "parquet" or "xlsx" with `summary.json`, all or nothing, and give the files."""
        return write_results(Path(folder), self._tables(), self.summary, format, self._inputs)

    def to_pandas(self) -> dict[str, Any]:
        """The tables as pandas frames, by name."""
        return to_pandas(self._tables())

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {name: table for name in self._TABLES if (table := getattr(self, name)) is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._tables())})"
