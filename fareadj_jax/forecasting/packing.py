"""From a history's rows, in any order, to its padded blocks. No step sorts the rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import Block, History, plan_shapes


class Rows(NamedTuple):
    """Names are numbered from 0. Every path has a row."""

    path: Ints
    departure: Ints
    frame: Ints
    fare_class: Ints
    fare: Floats
    open_share: Floats
    bookings: Floats

    def among(self, chosen: Flags) -> "Rows":
        return Rows._make(part[chosen] for part in self)


class Layout:
    """Where each row goes. It is cheap, so that a reader can refuse a history before room is made for it."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.cell_path, self.cell_frame, cell = _pairs(rows.path, rows.frame)
        self.product_cell, self.product_class, self.product = _pairs(cell, rows.fare_class)
        flight_path, self.flight_departure, flight = _pairs(rows.path, rows.departure)
        self.departure = _rank_within(flight_path)[flight]
        self.product_path = self.cell_path[self.product_cell]
        self.fare, self.varies, self.unpriced = self._fares()

        class_path, _, path_class = _pairs(self.product_path, self.product_class)
        # A product with no fare of its own takes the mean of its class's other frames.
        priced = np.bincount(path_class, ~self.unpriced)[path_class]
        self.borrowed = self.unpriced & (priced > 0)
        elsewhere = np.bincount(path_class, self.fare)[path_class] / np.maximum(priced, 1)
        self.fare = np.where(self.borrowed, elsewhere, self.fare)
        class_fare = np.bincount(path_class, self.fare) / np.bincount(path_class)
        rank = np.empty(len(class_path), np.int32)
        rank[np.lexsort((-class_fare, class_path))] = _rank_within(class_path)
        self.class_slot, self.frame_slot = rank[path_class], _rank_within(self.cell_path)[self.product_cell]
        partial = np.zeros_like(self.varies)
        partial[self.product[(rows.open_share > 0) & (rows.open_share < 1)]] = True
        varied = np.bincount(self.product_path, self.varies | partial) > 0
        # [paths, the fields of a `Shape`]
        self.needed = np.stack([*map(np.bincount, (self.cell_path, class_path, flight_path)), varied], axis=1)

    def row_keys(self) -> Ints:
        """Equal for rows that repeat each other."""
        return self.product.astype(np.int64) * int(self.needed[:, 2].max()) + self.departure

    def pack(self, days_prior: Floats, dates: NDArray[np.datetime64] | None) -> tuple[History, bool]:
        """The history, and whether any row repeats another. `dates` are by the departures' numbers."""
        shapes, home = plan_shapes(self.needed)
        frames, classes, departures, varied = np.array(shapes)[home].T
        order = np.argsort(home, kind="stable")

        def offsets(sizes: Ints) -> Ints:
            return ragged.starts(sizes[order])[:-1][np.argsort(order)]

        grid = frames * classes
        cases = np.where(varied, departures, 1)
        path, rows = self.product_path, self.rows
        slot = self.frame_slot * classes[path] + self.class_slot
        first_row, first_fare, first_product = (offsets(grid * depth) for depth in (departures, cases, 1))
        place = (first_row[path] + slot * departures[path])[self.product] + self.departure
        bookings, open_share = np.zeros((2, grid @ departures), np.float32)
        taken = np.zeros(len(bookings), bool)
        bookings[place], open_share[place], taken[place] = rows.bookings, rows.open_share, True
        del place
        by_fare = np.lexsort((self.class_slot, -self.fare, self.product_cell))
        product = np.full(grid.sum(), -1)
        product[(first_product[path] + slot)[by_fare]] = np.arange(len(path))
        fare, fare_place = np.zeros(grid @ cases), first_fare[path] + slot * cases[path]
        fare[fare_place] = self.fare
        if varied.any():
            own = np.flatnonzero(varied.astype(bool)[rows.path])
            fare[fare_place[self.product[own]] + self.departure[own]] = rows.fare[own]
            # At 0, an open class would pass for the lowest one.
            own = own[~self._is_quoted()[own] & (rows.open_share[own] > 0)]
            fare[fare_place[self.product[own]] + self.departure[own]] = self.fare[self.product[own]]

        blocks, observations = [], np.zeros(len(path), int)
        for number, shape in enumerate(shapes):
            members = np.flatnonzero(home == number)
            for paths in np.split(members, range(shape.paths, len(members), shape.paths)):
                size, head = (len(paths), shape.frames, shape.classes), paths[0]
                parts = (
                    _view(bookings, first_row[head], (*size, shape.departures)),
                    _view(open_share, first_row[head], (*size, shape.departures)),
                    _view(fare, first_fare[head], (*size, cases[head])),
                    _view(product, first_product[head], size),
                )
                observed = np.asarray(_view(taken, first_row[head], (*size, shape.departures)).any(2))
                numbers = self._departures(paths, shape.departures)
                days = None if dates is None else np.append(dates, np.datetime64("NaT", "D"))[numbers]
                block = Block(shape, paths, *parts, observed, days, numbers)
                real = block.product >= 0
                observations[block.product[real]] = np.broadcast_to(observed.sum(2)[..., None], size)[real]
                blocks.append(block)
        history = History(
            days_prior,
            self.needed[:, 2],
            path[by_fare],
            self.cell_frame[self.product_cell[by_fare]],
            self.product_class[by_fare],
            self.fare[by_fare],
            self.varies[by_fare],
            self._total(rows.open_share)[by_fare],
            self._total(rows.bookings)[by_fare],
            observations,
            blocks,
        )
        return history, bool(np.count_nonzero(taken) < len(rows.path))

    def _departures(self, paths: Ints, width: int) -> Ints:
        counts = self.needed[:, 2]
        flight, real = ragged.padded(ragged.starts(counts)[paths], counts[paths], width)
        return np.where(real, self.flight_departure[flight], -1)

    def _is_quoted(self) -> Flags:
        """In a row with no sale, 0 stands for no fare at all, as revenue over bookings gives."""
        return (self.rows.fare > 0) | (self.rows.bookings > 0)

    def _fares(self) -> tuple[Floats, Flags, Flags]:
        """Each product's mean fare, whether it varies, and whether no row gives one."""
        product, fare, count = self.product, self.rows.fare, len(self.product_cell)
        if not (quoted := self._is_quoted()).all():
            product, fare = product[quoted], fare[quoted]
        sample, varies = np.full(count, np.nan), np.zeros(count, bool)
        sample[product] = fare
        unpriced, sample = np.isnan(sample), np.nan_to_num(sample)
        varies[product[fare != sample[product]]] = True
        if not varies.any():
            return sample, varies, unpriced
        mean = np.bincount(product, fare, count) / np.maximum(np.bincount(product, minlength=count), 1)
        return np.where(varies, mean, sample), varies, unpriced

    def _total(self, per_row: Floats) -> Floats:
        return np.asarray(np.bincount(self.product, per_row), float)


def _pairs(owner: Ints, code: Ints) -> tuple[Ints, Ints, Ints]:
    """The owners and codes of the distinct pairs in rising order, and each entry's pair."""
    codes = int(code.max()) + 1
    key, room = owner.astype(np.int64) * codes + code, (int(owner.max()) + 1) * codes
    if room > 4 * len(key):
        distinct, pair = np.unique(key, return_inverse=True)
    else:
        present = np.zeros(room, bool)
        present[key] = True
        distinct, pair = np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[key]
    return distinct // codes, distinct % codes, pair


def _rank_within(owner: Ints) -> Ints:
    """Each entry's position in its run of a rising `owner`."""
    return (np.arange(len(owner)) - np.searchsorted(owner, owner)).astype(np.int32)


def _view(flat: np.ndarray, first: int, shape: tuple[int, ...]) -> np.ndarray:
    return flat[first : first + np.prod(shape)].reshape(shape)
