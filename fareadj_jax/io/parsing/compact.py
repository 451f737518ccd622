"""Columns that take little room, for long tables: text as an Enum, and small whole numbers in 16 bits."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

import numpy as np
import polars as pl
from numpy.typing import DTypeLike, NDArray

from fareadj_jax.runtime.threads import core_count, in_threads, quietly

Done = TypeVar("Done")

BATCH = 1 << 18  # rows that are worked on together, so that what is derived from a long table stays small
THREADS = min(core_count(), 4)  # more would take memory and gain little, as they share Python's lock
GROWTH = 4  # of the room for a column, whenever it is full
SMALL_WHOLE = 1 << 14  # below this, the sum or difference of two numbers fits in 16 bits too


def collect_compact(query: pl.LazyFrame, text: list[str], optimizations: pl.QueryOptFlags) -> pl.DataFrame:
    """Run a query batch by batch, so that it is never held at full width. The `text` columns become Enums."""
    schema, kinds = query.collect_schema(), {name: pl.Categorical(pl.Categories.random()) for name in text}
    query = query.cast({name: kind for name, kind in kinds.items() if schema[name] == pl.String})
    numbers = {name: _Numbers() for name, kind in schema.items() if name in text or kind.is_numeric()}
    others = [pl.DataFrame(schema=schema).drop(numbers)]
    # Categories are forgotten when no column refers to them any longer.
    keepers = {name: pl.Series(dtype=kind) for name, kind in kinds.items()}
    for batch in query.collect_batches(chunk_size=BATCH, optimizations=optimizations):
        others.append(batch.drop(numbers))
        for name, column in numbers.items():
            column.extend(_codes(batch[name], keepers[name].dtype) if name in text else batch[name])
    columns = {column.name: column for column in pl.concat(others)}
    for name in list(numbers):
        columns[name] = numbers.pop(name).series()
        if name in text:
            columns[name] = _as_names(columns[name], kinds[name].categories.to_series())
    return pl.DataFrame({name: columns[name] for name in schema})


def _as_names(codes: pl.Series, names: pl.Series) -> pl.Series:
    kind = pl.Enum(names.drop_nulls())
    if names.has_nulls():  # then the codes have gaps
        return _gathered(names.cast(kind), codes)
    stored = pl.Series(dtype=kind).to_physical().dtype
    parts = each_batch(lambda rows: codes[rows].cast(stored, wrap_numerical=True).cat.to(kind), len(codes))
    return pl.concat([pl.Series(dtype=kind), *parts])


def _codes(cells: pl.Series, kind: pl.DataType) -> pl.Series:
    """Give each cell's category. Dates and whole numbers are slow to spell, so each is spelt once."""
    if cells.dtype == kind:
        return cells.to_physical()
    numbers = cells.to_physical().to_numpy()
    if cells.has_nulls() or not len(cells) or int(numbers.max()) - int(numbers.min()) > SMALL_WHOLE:
        return cells.cast(pl.String).cast(kind).to_physical()
    offset = np.subtract(numbers, numbers.min(), dtype=np.intp, casting="unsafe")
    is_present, code = np.zeros(SMALL_WHOLE + 1, bool), np.zeros(SMALL_WHOLE + 1, np.uint32)
    is_present[offset] = True
    present = pl.Series(np.flatnonzero(is_present).astype(numbers.dtype) + numbers.min()).cast(cells.dtype)
    code[is_present] = present.cast(pl.String).cast(kind).to_physical().to_numpy()
    return pl.Series(code.take(offset))


class _Numbers:
    """A column that grows, in 16 bits for as long as its numbers are small and whole."""

    def __init__(self) -> None:
        self.room: NDArray[Any] = np.zeros(0, np.int16)
        self.is_null = pl.Series(dtype=pl.Boolean)

    def extend(self, part: pl.Series) -> None:
        new = (part.fill_null(0) if part.has_nulls() else part).to_numpy()
        first, stop = len(self.is_null), len(self.is_null) + len(new)
        self.is_null.append(part.is_null())
        kind = self.room.dtype if self.room.dtype == float or _are_small_and_whole(new) else np.dtype(float)
        if stop > len(self.room) or kind != self.room.dtype:
            # Room takes no memory until it is written to.
            earlier, self.room = self.room[:first], np.empty(GROWTH * stop, kind)
            self.room[:first] = earlier
        self.room[first:stop] = new

    def series(self) -> pl.Series:
        values = pl.Series(self.room[: len(self.is_null)])
        return values.set(self.is_null.rechunk(), None) if self.is_null.any() else values


def _are_small_and_whole(numbers: NDArray[Any]) -> bool:
    is_small = numbers.min(initial=0) > -SMALL_WHOLE and numbers.max(initial=0) < SMALL_WHOLE
    return bool(is_small and (numbers.dtype.kind != "f" or (numbers.astype(np.int16) == numbers).all()))


def _gathered(values: pl.Series, places: pl.Series) -> pl.Series:
    """Gather batch by batch, as the places are widened for it."""
    parts = each_batch(lambda rows: values.gather(places[rows].cast(pl.UInt32)), len(places))
    return pl.concat([values.clear(), *parts])


def as_enum(text: pl.Series) -> pl.Series:
    return text.cast(pl.Enum(distinct_text(text)))


def distinct_text(text: pl.Series) -> pl.Series:
    """List the cells that are not empty, as sorted strings."""
    return text.unique().drop_nulls().cast(pl.String).sort()


def mapped(cells: pl.Series, old: pl.Series, new: pl.Series) -> pl.Series:
    """Give the `new` value for each cell's place in `old`. Text stays an Enum if the cells are one."""
    if not isinstance(cells.dtype, pl.Enum):
        return new.gather(cells.cast(pl.Enum(old)).to_physical())
    new = new.gather(cells.dtype.categories.cast(pl.Enum(old), strict=False).to_physical())
    new = as_enum(new) if new.dtype == pl.String else new
    return _gathered(new, cells.to_physical())


def looked_up(
    rows: pl.DataFrame, known: pl.DataFrame, keys: list[str], how: Literal["inner", "left"] = "inner"
) -> pl.DataFrame:
    """Join a short table whose keys are strings to compact rows, in their order. Empty keys match."""
    known = known.with_columns(is_empty=pl.sum_horizontal(pl.col(keys).is_null()))
    known = known.cast(dict.fromkeys(keys, pl.String)).cast(
        {key: rows.schema[key] for key in keys}, strict=False
    )
    known = known.filter(pl.sum_horizontal(pl.col(keys).is_null()) == pl.col("is_empty")).drop("is_empty")
    return rows.join(known, keys, how, nulls_equal=True, maintain_order="left")


def stacked_rows(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Put frames one below another, whichever columns they have and however narrow those are."""
    frames = list(frames)
    enums = {name for frame in frames for name, kind in frame.schema.items() if kind == pl.Enum}
    for name in enums if len(frames) > 1 else ():
        names = distinct_text(pl.concat(distinct_text(frame[name]) for frame in frames if name in frame))
        shared = names.cast(pl.Enum(names))
        frames = [
            frame.with_columns(mapped(frame[name], names, shared).alias(name)) if name in frame else frame
            for frame in frames
        ]
    return pl.concat(frames, how="diagonal_relaxed")


def batches(rows: int) -> Iterable[slice]:
    return (slice(first, first + BATCH) for first in range(0, rows, BATCH))


def each_batch(work: Callable[[slice], Done], rows: int) -> list[Done]:
    """Map over the runs of rows, on several cores if the table is long."""
    with quietly():
        return list(
            in_threads("", work, batches(rows), THREADS) if rows > BATCH else map(work, batches(rows))
        )


def derived(work: Callable[[slice], NDArray[Any]], rows: int, kind: DTypeLike) -> NDArray[Any]:
    """Derive a column from each run of rows."""
    column = np.empty(rows, kind)
    each_batch(lambda part: np.copyto(column[part], work(part), "unsafe"), rows)
    return column
