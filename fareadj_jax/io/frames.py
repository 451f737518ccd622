"""Data frames in and out. pandas is optional, and columns cross through NumPy so that pyarrow is too."""

from collections.abc import Mapping
from typing import Any

import polars as pl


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
