"""A history that has been read, with the names and dates of its parts."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.cancellations import Flows, Hazards, fit_cancellations
from fareadj_jax.forecasting.dated.new_routes import with_frames_to_come
from fareadj_jax.forecasting.history import History, frame_of
from fareadj_jax.io.parsing.table import listed


@dataclass(frozen=True)
class NamedHistory:
    """Each cabin of a path is a path of its own in `history`, as nobody buys down across cabins.

    Attributes:
        history: the periods that are over, of flown and unflown departures. Its blocks have their dates.
        paths: a distinct name for each path of `history`: the user's, and then the cabin if it has several.
            `products` and `curves` use these names, and `labelled` turns them into the user's columns.
        labels: for each of `paths`, the user's path, and its cabin and market where the input has them.
        families: the name of each family, of which one may be null. None if no class has one.
        filed_fares: path, class and fare, for those that a table of fares gave.
        today: as it was given, or else as the records show it. With None, no departure is known to be
            unflown. A departure on this date or later has not flown.
        is_dated: whether departures have dates, with no two of a path on one date.
        has_fares: if not, `history` has a fare of 1 everywhere, and `products` has no such column.
        is_gross: whether `history` counts all bookings made. If not, it counts those that stay.
        flows: what each departure booked and lost in each period, if the history is gross or shows no-shows.
        curves: net bookings on hand over all classes, if `is_dated`: path (an Enum of `paths`), departure,
            days_prior, on_hand, those of them `outside` the ladder, and if `is_gross` all the others `made`
            by then. A count is that at the start of its day, except that day 0 of a flown departure has the
            final count. The days are the finest that are known, and may differ between departures. An
            unflown departure's last row is what it holds now. Rows go by path, date and falling day.
        outside_seats: those sold to groups, or in classes outside the ladder, which `history` leaves out.
        events: event, date and market, which is null for all markets. None unless the user gave some.
    """

    history: History
    paths: pl.Series
    labels: pl.DataFrame
    classes: pl.Series
    families: pl.Series | None
    filed_fares: pl.DataFrame
    rows: int
    files: tuple[Path, ...]
    notices: tuple[str, ...]
    today: date | None
    is_dated: bool
    has_fares: bool
    is_gross: bool
    flows: Flows | None
    events: pl.DataFrame | None
    outside_seats: float
    curves: pl.DataFrame

    @cached_property
    def by_frame(self) -> History:
        """The history with its periods added up to the frames, and with those to come on new paths."""
        return with_frames_to_come(self.history.in_frames(), self.cabins, self.today)

    @property
    def cabins(self) -> Ints:
        """A number for each path, which the paths of one cabin share."""
        if "cabin" not in self.labels.columns:
            return np.zeros(len(self.paths), int)
        return self.labels["cabin"].fill_null("").rank("dense").to_numpy()

    @cached_property
    def flows_by_frame(self) -> Flows | None:
        """The flows added up to the frames. Their `lost_old` is by frame already."""
        if (flows := self.flows) is None:
            return None
        first = frame_of(self.history.days_prior, self.history.frames)
        sums = {
            name: np.add.reduceat(getattr(flows, name), first, 1, float)
            for name in ("made", "lost", "lost_old")
        }
        return flows._replace(counted=np.logical_and.reduceat(flows.counted, first, 1), **sums)

    @cached_property
    def hazards(self) -> Hazards | None:
        """Of cancellation, in the frames. None unless `is_gross`."""
        if not self.is_gross or self.flows is None:
            return None
        return fit_cancellations(self.flows, self.history.days_prior, self.history.frames, len(self.paths))

    @property
    def written_hazards(self) -> Hazards | None:
        """Those in the frames of `by_frame.without_unseen_frames()`."""
        return None if self.hazards is None else self.hazards.in_frames(np.unique(self.by_frame.frame))

    def as_written(self, days_prior: Floats) -> Floats | Ints:
        """Whole numbers, if the days of all frames are."""
        is_whole = (self.by_frame.days_prior[np.bincount(self.by_frame.frame).nonzero()] % 1 == 0).all()
        return days_prior.astype(np.int64) if is_whole else days_prior

    def products(self, chosen: Ints | slice = slice(None)) -> pl.DataFrame:
        """The columns of the `products` table that come before its demand, for the products of `by_frame`."""
        history = self.by_frame
        products = pl.DataFrame(
            {
                "path": self.paths.gather(history.path[chosen]),
                "class": self.classes.gather(history.fare_class[chosen]),
                "days_prior": self.as_written(history.days_prior[history.frame[chosen]]),
            }
        )
        if self.has_fares:
            products = products.with_columns(fare=history.fare[chosen])
        if self.families is not None:
            products = products.with_columns(family=self.families.gather(history.family[chosen]))
        return products

    def labelled(self, table: pl.DataFrame, *, market: bool = False) -> pl.DataFrame:
        """A table by `paths` as it is written: with the user's path, and the cabin as its last column."""
        labels = self.labels if market else self.labels.drop("market", strict=False)
        if labels.width == 1:
            return table
        return table.with_columns(labels[table["path"].cast(pl.Enum(self.paths)).to_physical()])

    def paths_among(self, path: Ints) -> str:
        return listed(self.paths.gather(np.unique(path)))
