"""A history that has been read, with the names and dates of its parts."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Ints
from fareadj_jax.forecasting.history import History
from fareadj_jax.io.parsing.table import listed


@dataclass(frozen=True)
class NamedHistory:
    """Each cabin of a path is a path of its own in `history`, as nobody buys down across cabins.

    Attributes:
        history: the frames that are over, of flown and unflown departures. Its blocks have their dates.
        paths: a distinct name for each path of `history`: the user's, and then the cabin if it has several.
            `products` and `curves` use these names, and `labelled` turns them into the user's columns.
        labels: for each of `paths`, the user's path, and its cabin and market where the input has them.
        today: as it was given, or else as the records show it. With None, no departure is known to be
            unflown. A departure on this date or later has not flown.
        is_dated: whether departures have dates, with no two of a path on one date.
        has_fares: if not, `history` has a fare of 1 everywhere, and `products` has no such column.
    """

    history: History
    paths: pl.Series
    labels: pl.DataFrame
    classes: pl.Series
    rows: int
    files: tuple[Path, ...]
    notices: tuple[str, ...]
    today: date | None
    is_dated: bool
    has_fares: bool
    _make_curves: Callable[[], pl.DataFrame]

    @cached_property
    def curves(self) -> pl.DataFrame:
        """Net bookings on hand over all classes: path, departure (a Date), days_prior and on_hand (floats).

        A count is that at the start of its day, except that day 0 of a flown departure has the final count.
        The days are the finest that are known, up to `today`, and may differ between departures or have gaps.
        An unflown departure's last row is what it holds now, even if `history` has no frame of it.
        Rows are ordered by path, date and falling day. There are none unless `is_dated`.
        """
        return self._make_curves()

    def products(self, chosen: Ints | slice = slice(None)) -> pl.DataFrame:
        """The columns of the `products` table that come before its demand."""
        history = self.history
        days = history.days_prior[history.frame]
        days = days.astype(np.int64) if (days % 1 == 0).all() else days
        products = pl.DataFrame(
            {
                "path": self.paths.gather(history.path[chosen]),
                "class": self.classes.gather(history.fare_class[chosen]),
                "days_prior": days[chosen],
            }
        )
        return products.with_columns(fare=history.fare[chosen]) if self.has_fares else products

    def labelled(self, table: pl.DataFrame, *, market: bool = False) -> pl.DataFrame:
        """A table by `paths` as it is written: with the user's path, and the cabin as its last column."""
        labels = self.labels if market else self.labels.drop("market", strict=False)
        if labels.width == 1:
            return table
        return table.with_columns(labels[table["path"].cast(pl.Enum(self.paths)).to_physical()])

    def paths_among(self, path: Ints) -> str:
        return listed(self.paths.gather(np.unique(path)))
