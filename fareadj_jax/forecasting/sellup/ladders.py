"""A history's fare ladders. A ladder is the classes of one family in one cabin, on all of a market's paths.

Its price-oriented passengers buy the cheapest of those classes that is open, on whichever path.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import History


class Offers(NamedTuple):
    """What some ladders offered and sold: [ladders, paths, periods, classes, departures], dearest first."""

    bookings: Any  # in float32, as is the next
    open_share: Any
    fare: Floats  # with one entry for all departures, unless some fare differs between them
    observed: Flags  # [ladders, paths, periods, departures]
    day: Ints  # [ladders, departures]: since 1970, or 0 without dates


class Places(NamedTuple):
    """Where each of some products stands."""

    ladder: Ints
    member: Ints  # its path's place among the ladder's
    rank: Ints  # its class's, from the dearest


class Ladders:
    """The ladder of every class of every path, with a row for each ladder in `table`.

    Its columns are the counts of paths, classes and departures, the bookings, their party size, whether any
    fare varies, and the pool: a number that the ladders of one cabin and family share.
    """

    def __init__(self, history: History, cabin: Ints) -> None:
        self.history = history
        self._flights = _departures_by_path(history)
        self._classes = _ranked_classes(history, _markets(history, self._flights), cabin)
        self.table = (
            self._classes.group_by("ladder")
            .agg(
                pl.first("pool"),
                pl.sum("bookings"),
                party=(pl.col("party").dot("bookings") + 1) / (pl.sum("bookings") + 1),
                members=pl.col("path").unique().sort(),
                classes=pl.max("rank") + 1,
                varies=pl.col("varies").any() | (pl.struct("rank", "fare").n_unique() > pl.n_unique("rank")),
            )
            .sort("ladder")
        )
        self._departures = [
            np.unique(np.concatenate([self._flights[path] for path in members]))
            for members in self.table["members"].to_list()
        ]
        self.table = self.table.with_columns(
            paths=pl.col("members").list.len(), departures=pl.Series(map(len, self._departures))
        )
        self._places = self.places(history)
        self._order = np.argsort(self._places.ladder, kind="stable")
        self._start = ragged.starts(np.bincount(self._places.ladder))
        self._block, self._row = np.zeros((2, len(history.path)), np.int32)
        for number, block in enumerate(history.blocks):
            rows = np.flatnonzero(block.product >= 0)
            self._block[block.product.flat[rows]], self._row[block.product.flat[rows]] = number, rows

    def __len__(self) -> int:
        return len(self.table)

    def places(self, history: History) -> Places:
        """Look up the products of this history, in whatever frames."""
        keys = pl.DataFrame({"path": history.path, "class": history.fare_class}).cast(pl.Int64)
        found = keys.join(self._classes, keys.columns, "left", maintain_order="left")
        places = Places._make(found[name].to_numpy().astype(np.int32) for name in Places._fields)
        # Where fares vary, a period's means may cross by chance, so those of the whole history decide.
        fare = np.where(found["path_varies"], found["fare"], history.fare)
        offer = found["own_ladder"].to_numpy() * len(history.days_prior) + history.frame
        return places._replace(rank=_in_order_of_fare(places.rank, offer, fare))

    def offers(self, ladders: Ints, classes: int, departures: int) -> Offers:
        """Gather ladders that have equally many paths, padded to these numbers of classes and departures."""
        history, sizes = self.history, self.table[ladders]
        counts = np.diff(self._start)[ladders]
        product = self._order[ragged.spans(self._start[ladders], counts)]
        _, member, rank = (part[product] for part in self._places)
        place = np.stack([np.arange(len(ladders)).repeat(counts), member, history.frame[product], rank])
        shape = (len(ladders), sizes["paths"][0], len(history.days_prior), classes, departures)
        offers = Offers(
            bookings=np.zeros(shape, np.float32),
            open_share=np.zeros(shape, np.float32),
            fare=np.zeros((*shape[:-1], departures if history.varies[product].any() else 1)),
            observed=np.zeros((*shape[:3], departures), bool),
            day=np.zeros((len(ladders), departures), int),
        )
        offers.fare[*place] = history.fare[product, None]
        # Lone paths keep their own order of departures, so those of a block are copied together.
        source = self._block[product] if shape[1] == 1 else history.path[product]
        for each in np.unique(source):
            own = source == each
            columns = None
            if shape[1] > 1:
                columns = np.searchsorted(self._departures[ladders[place[0, own][0]]], self._flights[each])
            self._copy(offers, product[own], place[:, own], columns)
        return offers

    def _copy(self, offers: Offers, product: Ints, place: Ints, columns: Ints | None) -> None:
        block = self.history.blocks[self._block[product[0]]]
        row = np.unravel_index(self._row[product], block.product.shape)
        count = min(block.shape.departures, offers.day.shape[1]) if columns is None else len(columns)

        def copy(target: Any, source: Any, axes: int) -> None:
            rows = source[*row[: max(axes - 1, 1)], :count]
            if columns is None:
                target[*place[:axes], :count] = rows
            else:
                target[*place[:axes, :, None], columns] = rows

        copy(offers.bookings, block.bookings, 4)
        copy(offers.open_share, block.open_share, 4)
        copy(offers.observed, block.observed, 3)
        if offers.fare.shape[-1] > 1:
            copy(offers.fare, block.fare, 4)
        if block.dates is not None:
            copy(offers.day, np.where(block.departure >= 0, block.dates.astype(np.int64), 0), 1)


def _in_order_of_fare(rank: Ints, offer: Ints, fare: Floats) -> Ints:
    """Deal each offer's ranks out again by falling fare, as a path or a period may have its own order."""
    order = np.argsort(offer * (rank.max() + 1) + rank, kind="stable")
    rises = (np.diff(offer[order]) == 0) & (np.diff(fare[order]) > 0)
    muddled = order[np.isin(offer[order], offer[order[1:][rises]])]
    dealt = rank.copy()
    dealt[muddled[np.lexsort((-fare[muddled], offer[muddled]))]] = rank[muddled]
    return dealt


def _departures_by_path(history: History) -> dict[int, Ints]:
    return {
        int(path): numbers[numbers >= 0]
        for block in history.blocks
        for path, numbers in zip(block.paths, block.departure, strict=True)
    }


def _markets(history: History, flights: dict[int, Ints]) -> Ints:
    """Number the markets. A path stands alone if it has none, or never flew when its market's others did."""
    paths = np.arange(len(flights))
    if history.market is None:
        return paths
    path = paths.repeat([len(flights[each]) for each in range(len(paths))])
    departure = np.concatenate([flights[each] for each in range(len(paths))])
    has_company = pl.DataFrame([history.market[path], departure]).is_duplicated().to_numpy()
    is_joined = (history.market >= 0) & (np.bincount(path, has_company, len(paths)) > 0)
    return np.where(is_joined, history.market, history.market.max() + 1 + paths)


def _ranked_classes(history: History, market: Ints, cabin: Ints) -> pl.DataFrame:
    """Give a row for each class of each path, with its ladder, its place there and its ladder's pool."""
    columns = {
        "path": history.path.astype(np.int64),
        "class": history.fare_class.astype(np.int64),
        "family": history.family,
        "fare": history.fare,
        "varies": history.varies,
        "bookings": history.bookings,
        "exposure": history.exposure,
    }
    classes = (
        pl.DataFrame(columns)
        .group_by("path", "class", maintain_order=True)
        .agg(pl.first("family"), pl.mean("fare").round(6), pl.any("varies"), pl.sum("bookings", "exposure"))
    )
    path = classes["path"].to_numpy()

    def numbered(*keys: str | pl.Expr) -> pl.Expr:
        return pl.struct(*keys).rank("dense").cast(pl.Int64) - 1

    # Of two classes at one fare, the one that sells faster is the one that passengers are given.
    pace = (pl.sum("bookings") / (pl.sum("exposure") + 1)).over("ladder", "class")
    return (
        classes.with_columns(market=market[path], cabin=cabin[path], party=history.party[path])
        .with_columns(ladder=numbered("market", "family"), pool=numbered("cabin", "family"))
        .with_columns(cheapness=-pl.mean("fare").over("ladder", "class"), pace=pace)
        .with_columns(
            member=numbered("path").over("ladder"),
            rank=numbered("cheapness", "pace", "class").over("ladder"),
            own_ladder=numbered("path", "family"),
            path_varies=pl.col("varies").any().over("path"),
        )
    )
