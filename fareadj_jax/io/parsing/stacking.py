"""One sheet from blocks of rows, which still knows where the user wrote each cell."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate

import polars as pl

from fareadj_jax.io.parsing.sheet import Flaw, Sheet, Spot


def in_memory(sheet: Sheet) -> Sheet:
    """With its text parsed, so that its cells can be rearranged."""
    if sheet.reparse is None:
        return sheet
    return replace(sheet, cells=sheet.select([pl.all()]).lazy(), reparse=None)


def stacked(name: str, header: tuple[str, ...], blocks: Sequence[Sheet]) -> Sheet:
    """The rows of `blocks`, which are in memory or columnar and have the same columns in the same order."""
    types = [block.cells.collect_schema() for block in blocks]
    columns: list[list[pl.Expr]] = [[] for _ in blocks]
    for k in range(len(header)):
        for own, aligned in zip(columns, _aligned(k, types), strict=True):
            own += aligned
    cells = pl.concat(block.cells.select(own) for block, own in zip(blocks, columns, strict=True))

    @cache
    def starts() -> list[int]:
        return [0, *accumulate(block.select([pl.len()]).item() for block in blocks)]

    def origin(row: int) -> Spot:
        number = bisect_right(starts(), row - 1) - 1
        return blocks[number].locate(blocks[number].first_row + row - 1 - starts()[number])

    flaws = tuple(
        _moved(flaw, block.first_row, range(*starts()[number : number + 2]))
        for number, block in enumerate(blocks)
        for flaw in block.flaws
    )
    notices = tuple(dict.fromkeys(notice for block in blocks for notice in block.notices))
    return replace(
        blocks[0],
        name=name,
        header=header,
        cells=cells,
        first_row=1,
        header_place=blocks[0].header_row,
        notices=notices,
        flaws=flaws,
        origin=origin,
    )


def _aligned(k: int, types: list[pl.Schema]) -> list[list[pl.Expr]]:
    """For each block, column k in a type that all can share."""
    text, stored = str(k), f"#{k}"
    kinds = {schema[text] for schema in types} - {pl.Null}
    if len(kinds) <= 1 and not any(stored in schema for schema in types):
        return [[pl.col(text).cast(next(iter(kinds), pl.String))]] * len(types)

    def both(schema: pl.Schema) -> list[pl.Expr]:
        numbers = pl.col(text) if schema[text].is_numeric() else pl.lit(None)
        numbers = pl.col(stored) if stored in schema else numbers
        return [as_text(text, schema[text]), numbers.cast(pl.Float64).alias(stored)]

    return [both(schema) for schema in types]


def as_text(column: str, dtype: pl.DataType) -> pl.Expr:
    if dtype == pl.Duration:
        return pl.col(column).dt.to_string("iso")
    if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
        return pl.when(pl.col(column).is_not_null()).then(pl.lit(str(dtype))).alias(column)
    text = pl.col(column).cast(pl.String)
    return text.str.strip_suffix(".0") if dtype.is_float() else text


def _moved(flaw: Flaw, first_row: int, span: range) -> Flaw:
    offsets = span[max(flaw.rows.start - first_row, 0) : max(flaw.rows.stop - first_row, 0)]
    return flaw._replace(rows=range(offsets.start + 1, offsets.stop + 1))
