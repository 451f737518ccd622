"""A history that has been read, with the names and dates of its parts."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.cancellations import Flows, Hazards, fit_cancellations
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
        is_gross: whether `history` counts all bookings made. If not, it counts those that stay.
        flows: what each departure booked and lost, if the history is gross or shows no-shows.
        events: event, date and market, which is null for all markets. None unless the user gave some.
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
    is_gross: bool
    flows: Flows | None
    events: pl.DataFrame | None
    _make_curves: Callable[[], pl.DataFrame]

    @cached_property
    def curves(self) -> pl.DataFrame:
        """Net bookings on hand over all classes: path, departure (a Date), days_prior and on_hand (floats).

        A count is that at the start of its day, except that day 0 of a flown departure has the final count.
        The days are the finest that are known, up to `today`, and may differ between departures or have gaps.
        An unflown departure's last row is what it holds now, even if `history` has no frame of it.
        Rows are ordered by path, date and falling day. There are none unless `is_dated`.
        If `is_gross`, a column `made` has all the bookings made by then.
        """
        return self._make_curves()

    @cached_property
    def hazards(self) -> Hazards | None:
        """Of cancellation, in the frames of `history`. None unless `is_gross`."""
        if not self.is_gross or self.flows is None:
            return None
        return fit_cancellations(self.flows, self.history.days_prior, len(self.paths))

    @property
    def written_hazards(self) -> Hazards | None:
        """Those in the frames of `history.without_unseen_frames()`."""
        return None if self.hazards is None else self.hazards.in_frames(np.unique(self.history.frame))

    def as_written(self, days_prior: Floats) -> Floats | Ints:
        """Whole numbers, if the days of all frames are."""
        is_whole = (self.history.days_prior[np.bincount(self.history.frame).nonzero()] % 1 == 0).all()
        return days_prior.astype(np.int64) if is_whole else days_prior

    def products(self, chosen: Ints | slice = slice(None)) -> pl.DataFrame:
        """The columns of the `products` table that come before its demand."""
        history = self.history
        products = pl.DataFrame(
            {
                "path": self.paths.gather(history.path[chosen]),
                "class": self.classes.gather(history.fare_class[chosen]),
                "days_prior": self.as_written(history.days_prior[history.frame[chosen]]),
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
