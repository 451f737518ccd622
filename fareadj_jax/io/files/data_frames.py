"""Data frames in and out. pandas is optional, and columns cross through NumPy so that pyarrow is too."""

import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any, Protocol, TypeGuard

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.sheet import Sheet


class PandasFrame(Protocol):
    """A pandas data frame, to a type checker that may not have pandas."""

    @property
    def iloc(self) -> Any: ...


def is_pandas(source: object) -> TypeGuard[PandasFrame]:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame)


def from_pandas(name: str, frame: Any) -> Sheet:
    """A named index counts as columns, and NaN as an empty cell."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    cells = {}
    for k in range(frame.shape[1]):
        column = frame.iloc[:, k]
        missing = column.isna().to_numpy()
        if column.dtype.kind in "iuf":
            values = column.to_numpy(
                {"i": np.int64, "u": np.uint64, "f": np.float64}[column.dtype.kind], na_value=0
            )
            cells[str(k)] = pl.Series(values).set(pl.Series(missing), None)
            continue
        if column.dtype.kind == "m":
            cells[str(k)] = pl.Series(
                column.to_numpy("timedelta64[us]", na_value=np.timedelta64("NaT", "us"))
            )
            continue
        objects = column.to_numpy(object, copy=True)
        objects[missing] = None
        cells |= mixed_columns(k, list(objects))
    return Sheet(name, tuple(map(str, frame.columns)), pl.LazyFrame(cells))


def mixed_columns(position: int, objects: list[Any]) -> dict[str, pl.Series]:
    """A column of a sheet from Python's values: their text, and apart from it those that are numbers."""
    if set(map(type, objects)) <= {str, type(None)}:
        return {str(position): pl.Series(objects, dtype=pl.String)}
    numbers = [
        float(it) if isinstance(it, Real) and not isinstance(it, bool | np.timedelta64) else None
        for it in objects
    ]
    return {
        str(position): pl.Series([_as_text(it) for it in objects], dtype=pl.String),
        f"#{position}": pl.Series(numbers, dtype=pl.Float64),
    }


def _as_text(cell: object) -> str | None:
    return None if cell is None else str(cell).removesuffix(".0" if isinstance(cell, float) else "")


def to_pandas(tables: Mapping[str, pl.DataFrame | None]) -> dict[str, Any]:
    """The tables that are present, as pandas frames by name."""
    try:
        import pandas  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise ImportError("This needs pandas: pip install pandas") from error
    return {
        name: pandas.DataFrame({column.name: column.to_numpy(writable=True) for column in table})
        for name, table in tables.items()
        if table is not None
    }
