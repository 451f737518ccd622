"""A booking history as dense blocks of a few padded shapes.

Time runs in *periods*, which are single days where the records have days. *Frames* are the spans of the
output, and each is one period or several. A *product* is one class of a path in one period. Padding, missing
rows and periods still to come look like a closed class, so they say nothing about demand.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.runtime.threads import in_threads, quietly

# Compiling a program for one more shape takes about this long, in the nanoseconds of `_work`.
WORTH_A_SHAPE = 2e9
BLOCK_WORK = 1e8
MOST_PATHS_IN_BLOCK = 64
PART_OPEN = 0.5  # the open share of a period in which a class sold although it was shown closed
UNSOLD_WEIGHT = 1e-9  # in a mean fare, so that a fare at which nothing sold counts only if no other does
FARE_DECIMALS = 6  # a mean of equal fares is rounded back to that fare


class BlockShape(NamedTuple):
    frames: int
    classes: int
    departures: int
    varied: int  # 1 when fares differ between departures, or a class is open for part of a period

    @property
    def paths(self) -> int:
        """In a full block."""
        return int(np.clip(BLOCK_WORK / _work(np.array(self)), 1, MOST_PATHS_IN_BLOCK))


class Block(NamedTuple):
    """Paths of one shape. Arrays are [paths, periods, classes, departures], earliest and dearest first."""

    shape: BlockShape
    paths: Ints
    bookings: NDArray[Any]  # in float32, or where periods are finer than frames perhaps in a smaller type
    open_share: NDArray[Any]
    fare: Floats  # the last axis has one entry unless the shape is varied
    product: Ints  # [paths, periods, classes]: the index among the history's products, or -1
    observed: Flags  # [paths, periods, departures]: the period is over, and the history tells of it
    dates: NDArray[np.datetime64] | None  # [paths, departures], rising, then NaT. None if they have no dates
    departure: Ints  # [paths, departures]: numbers that all paths share, rising, then -1


class PathHistory(NamedTuple):
    """One path with no padding. Arrays are [periods, classes, departures], with the classes in any order."""

    period: Ints  # the place of each among the history's
    fare_class: Ints
    family: Ints  # of each class
    departure: Ints
    dates: NDArray[np.datetime64] | None
    bookings: NDArray[Any]  # 0 unless the class is on sale and the period observed, as is the open share
    open_share: NDArray[Any]
    fare: Floats  # the last axis may have one entry for all departures
    on_sale: Flags  # [periods, classes]
    observed: Flags  # [periods, departures]


@dataclass(frozen=True)
class History:
    """Products are ordered by path, period and falling fare."""

    days_prior: Floats  # on which the periods of all paths start, falling
    departures: Ints  # how many each path has with a period observed
    path: Ints  # of each product, as are the rest down to the family
    frame: Ints  # its period
    fare_class: Ints
    fare: Floats  # the mean over departures
    varies: Flags  # the fare differs between departures
    exposure: Floats  # the departures for which it was open
    bookings: Floats
    observations: Ints  # the departures for which its period was observed
    family: Ints  # each family of a path is a ladder of its own
    blocks: list[Block]
    frames: Floats  # those of `days_prior` on which the frames start
    party: Floats  # of each path: the sum of its sales' seats squared over that of their seats
    market: Ints | None = None  # of each path: a number that a market's paths in one cabin share, or -1
    is_timed: bool = False  # the shares within a period are known, and do not come from snapshots

    def in_frames(self) -> "History":
        """Add the periods up to the frames. A frame is observed if all its periods are."""
        if len(self.frames) == len(self.days_prior):
            return self
        added = pack(map(self._added_up, self._paths()), self.frames, self.frames)
        return replace(added, market=self.market, party=self.party, is_timed=self.is_timed)

    def without_unseen_frames(self) -> "History":
        """A frame that no path has seen is not in the tables, where the one before it takes its days."""
        seen = np.bincount(self.frame, minlength=len(self.days_prior)) > 0
        days = self.days_prior[seen]
        frames = self.frames[np.isin(self.frames, days)]
        return replace(self, days_prior=days, frames=frames, frame=(seen.cumsum() - 1)[self.frame])

    def has_flown(self, today: date | None) -> Flags:
        """Flag the paths that have a departure before today. With no today or no dates, all have."""
        flags = np.ones(len(self.departures), bool)
        for block in self.blocks:
            if today is not None and block.dates is not None:
                flags[block.paths] = block.dates[:, 0] < np.datetime64(today)
        return flags

    def over_block(self, block: Block, per_product: Floats | Ints, padding: float) -> Floats:
        """Lay out a number for each product as [paths, periods, classes]."""
        return np.where(block.product >= 0, per_product[block.product], float(padding))

    def _paths(self) -> Iterator[PathHistory]:
        places = {path: (block, k) for block in self.blocks for k, path in enumerate(block.paths.tolist())}
        for path, departures in enumerate(self.departures):
            block, k = places[path]
            on_sale = block.product[k] >= 0
            periods, classes = on_sale.any(1).sum(), on_sale.any(0).sum()
            product = block.product[k, :periods, :classes]
            cells = np.s_[k, :periods, :classes, :departures]
            yield PathHistory(
                period=self.frame[product.max(1)],
                fare_class=self.fare_class[product.max(0)],
                family=self.family[product.max(0)],
                departure=block.departure[k, :departures],
                dates=None if block.dates is None else block.dates[k, :departures],
                bookings=block.bookings[cells],
                open_share=block.open_share[cells],
                fare=block.fare[cells][..., : None if self.varies[product[product >= 0]].any() else 1],
                on_sale=product >= 0,
                observed=block.observed[k, :periods, :departures],
            )

    def _added_up(self, path: PathHistory) -> PathHistory:
        every_frame, length = frame_of(self.frames, self.days_prior), -np.diff(self.days_prior, append=-1)
        start = ragged.run_starts(every_frame[path.period])
        frame = every_frame[path.period[start[:-1]]]

        def total(values: NDArray[Any]) -> Floats:
            return np.stack([values[first:stop].sum(0, float) for first, stop in pairwise(start)])

        observed = total(path.observed) == np.bincount(every_frame)[frame, None]
        bookings, share = total(path.bookings), path.open_share.astype(float)
        if not self.is_timed:
            # Counting only the closed days that had a sale as open would overstate the rate of sales.
            share[(share == PART_OPEN) & (path.bookings > 0)] = 0
        share = (
            total(share * length[path.period, None, None])
            / np.bincount(every_frame, length)[frame, None, None]
        )
        share[(share == 0) & (bookings > 0)] = PART_OPEN
        fare = path.fare.max((0, 2))[None, :, None]
        if ((path.fare != fare).any(2) & path.on_sale).any():
            weight = (path.bookings.astype(float) + UNSOLD_WEIGHT) * path.on_sale[..., None]
            fare = (total(weight * path.fare) / np.maximum(total(weight), UNSOLD_WEIGHT)).round(FARE_DECIMALS)
        return path._replace(
            period=frame,
            bookings=bookings * observed[:, None],
            open_share=share * observed[:, None],
            fare=np.broadcast_to(fare, (len(frame), *fare.shape[1:])),
            on_sale=total(path.on_sale) > 0,
            observed=observed,
        )


def frame_of(starts: Floats, days_prior: Floats) -> Ints:
    """Find each day's place among the frames or periods with these starts. The first takes earlier days."""
    return np.maximum(np.searchsorted(-starts, -days_prior, "right") - 1, 0)


class _Products(NamedTuple):
    """The products of one path, by period and falling fare."""

    frame: Ints
    fare_class: Ints
    fare: Floats
    varies: Flags
    exposure: Floats
    bookings: Floats
    observations: Ints
    family: Ints


class _Packed(NamedTuple):
    """One path as a block holds it, before it is padded."""

    needed: BlockShape
    products: _Products
    bookings: NDArray[Any]
    open_share: NDArray[Any]
    fare: Floats
    product: Ints  # its place among the path's own
    observed: Flags
    dates: NDArray[np.datetime64] | None
    departure: Ints


def pack(paths: Iterable[PathHistory], days_prior: Floats, frames: Floats) -> History:
    """Put paths into blocks. Each needs a class that is on sale in a period that was observed."""
    waiting = dict(enumerate(map(_packed, paths)))
    # No program is compiled for periods that are finer than the frames, so their blocks can be tight.
    is_tight = len(days_prior) > len(frames)
    least_type = np.dtype(np.int8 if is_tight else np.float32)
    needed = np.array([path.needed for path in waiting.values()])
    counts = np.array([len(path.products.frame) for path in waiting.values()])
    products = _Products._make(
        map(np.concatenate, zip(*(it.products for it in waiting.values()), strict=True))
    )
    first_product, (shapes, home), plans = ragged.starts(counts), plan_shapes(needed), []
    for number, shape in enumerate(shapes):
        members = np.flatnonzero(home == number)
        for own in np.split(members, range(shape.paths, len(members), shape.paths)):
            plans.append((shape._replace(departures=int(needed[own, 2].max())) if is_tight else shape, own))

    def block(plan: tuple[BlockShape, Ints]) -> Block:
        shape, own = plan
        # Each path is let go as it is copied, so that the history is not held twice.
        return _block(shape, own, [waiting.pop(path) for path in own], first_product[own], least_type)

    with quietly():
        blocks = list(in_threads("", block, plans))
    return History(
        days_prior=days_prior,
        frames=frames,
        departures=needed[:, 2],
        path=ragged.owners(first_product),
        blocks=blocks,
        party=np.ones(len(needed)),
        **products._asdict(),
    )


def _packed(path: PathHistory) -> _Packed:
    """Leave out what was never observed, and put the classes in the order of their fares."""
    on_sale = path.on_sale & path.observed.any(1, keepdims=True)
    periods = np.flatnonzero(on_sale.any(1))
    departures = np.flatnonzero(path.observed[periods].any(0))
    fare, varies = _mean_fares(path.fare, path.observed, on_sale)
    class_fare = (fare.sum(0) / np.maximum(on_sale.sum(0), 1)).round(FARE_DECIMALS)
    classes = np.lexsort((path.fare_class, -class_fare))
    classes = classes[np.any(on_sale[:, classes], 0)]

    def kept(cells: NDArray[Any]) -> NDArray[Any]:
        rows = cells[periods[:, None], classes]
        return rows if rows.ndim == 2 or rows.shape[2] == len(departures) else rows[..., departures]

    def held(cells: NDArray[Any]) -> NDArray[Any]:
        return cells if cells.dtype == np.int8 else narrowed(cells.astype(np.float32))

    on_sale, fare, varies, bookings, share = map(
        kept, (on_sale, fare, varies, path.bookings, path.open_share)
    )
    observed = path.observed[periods][:, departures]
    row, column = np.nonzero(on_sale)
    by_fare = np.lexsort((-fare[row, column], row))
    row, column = row[by_fare], column[by_fare]
    product = np.full(on_sale.shape, -1, np.int32)
    product[row, column] = np.arange(len(row))
    is_varied = varies.any() or (share.dtype != np.int8 and ((share > 0) & (share < 1)).any())
    return _Packed(
        needed=BlockShape(len(periods), len(classes), len(departures), int(is_varied)),
        products=_Products(
            frame=path.period[periods[row]].astype(np.int32),
            fare_class=path.fare_class[classes[column]].astype(np.int32),
            fare=fare[row, column],
            varies=varies[row, column],
            exposure=share.sum(2, float)[row, column],
            bookings=bookings.sum(2, float)[row, column],
            observations=observed.sum(1, np.int32)[row],
            family=path.family[classes[column]].astype(np.int32),
        ),
        bookings=held(bookings),
        open_share=held(share),
        fare=kept(path.fare) * on_sale[..., None] if varies.any() else fare[..., None],
        product=product,
        observed=observed,
        dates=None if path.dates is None else path.dates[departures],
        departure=path.departure[departures],
    )


def narrowed(cells: NDArray[Any]) -> NDArray[Any]:
    """Give the cells in 8 or 16 bits if those hold them exactly."""
    if cells.max() < np.iinfo(np.int8).max:
        for kind in (np.int8, np.float16):
            if ((narrow := cells.astype(kind)) == cells).all():
                return narrow
    return cells


def _mean_fares(fare: Floats, observed: Flags, on_sale: Flags) -> tuple[Floats, Flags]:
    """Give each product's mean fare over the observed departures, and whether they differ."""
    if fare.shape[2] == 1:
        return fare[..., 0] * on_sale, np.zeros_like(on_sale)
    seen = observed[:, None]
    highest = fare.max(2, where=seen, initial=0)
    varies = on_sale & (fare.min(2, where=seen, initial=np.inf) < highest)
    mean = fare.sum(2, where=seen) / np.maximum(seen.sum(2), 1)
    return np.where(varies, mean, highest) * on_sale, varies


def _block(
    shape: BlockShape, numbers: Ints, paths: list[_Packed], first_product: Ints, least_type: np.dtype[Any]
) -> Block:
    def stacked(parts: list[Any], size: tuple[int, ...], padding: Any = 0, *types: Any) -> Any:
        whole = np.full((len(parts), *size), padding, np.result_type(*types, *{part.dtype for part in parts}))
        for own, part in zip(whole, parts, strict=True):
            own[tuple(map(slice, part.shape))] = part
        return whole

    cells, (periods, classes, departures, varied) = shape[:3], shape
    if any(path.fare.shape[2] > 1 for path in paths):
        fare = stacked([np.broadcast_to(path.fare, path.bookings.shape) for path in paths], cells)
    else:
        fare = stacked([path.fare for path in paths], (periods, classes, 1))
    product = stacked([path.product for path in paths], (periods, classes), -1)
    dates = [path.dates for path in paths]
    return Block(
        shape=shape,
        paths=numbers,
        bookings=stacked([path.bookings for path in paths], cells, 0, least_type),
        open_share=stacked([path.open_share for path in paths], cells, 0, least_type),
        fare=np.broadcast_to(fare, (len(paths), *cells)) if varied else fare,
        product=np.where(product >= 0, product + first_product[:, None, None], -1),
        observed=stacked([path.observed for path in paths], (periods, departures)),
        dates=None if dates[0] is None else stacked(dates, (departures,), np.datetime64("NaT", "D")),
        departure=stacked([path.departure for path in paths], (departures,), -1),
    )


def filled(block: Block, array: NDArray[np.generic]) -> NDArray[np.generic]:
    """Pad the first axis to a full block, so that the last block of a shape needs no program of its own."""
    missing = block.shape.paths - len(array)
    return np.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), "edge") if missing else array


def plan_shapes(needed: Ints) -> tuple[list[BlockShape], Ints]:
    """A few shapes that hold every path, and each path's. `needed` is [paths, the fields of `BlockShape`]."""
    needed = needed.copy()
    needed[:, 2] = ragged.size_class(needed[:, 2], (8, 16, 32))
    kinds, kind, counts = np.unique(needed, axis=0, return_inverse=True, return_counts=True)
    shapes, members, home = np.zeros((0, 4), int), np.zeros(0), np.zeros(len(kinds), int)
    for k in np.argsort(-_work(kinds), kind="stable"):
        merged = np.maximum(shapes, kinds[k])
        waste = (members + counts[k]) * _work(merged) - members * _work(shapes) - counts[k] * _work(kinds[k])
        if waste.min(initial=np.inf) < WORTH_A_SHAPE:
            home[k] = waste.argmin()
            shapes[home[k]] = merged[home[k]]
            members[home[k]] += counts[k]
        else:
            home[k] = len(shapes)
            shapes, members = np.vstack([shapes, kinds[k]]), np.append(members, counts[k])
    return [BlockShape(*shape) for shape in shapes.tolist()], home[kind.ravel()]


def _work(shape: Ints) -> Floats:
    """Roughly the nanoseconds that calibrating a path takes."""
    frames, classes, departures, varied = np.moveaxis(shape, -1, 0).astype(float)
    unknowns = frames * (classes + 2)
    rows = frames * classes * departures
    return np.asarray(20 * (rows * (3 + 12 * varied) + unknowns**2 * (5 + (departures + unknowns) / 30)))
