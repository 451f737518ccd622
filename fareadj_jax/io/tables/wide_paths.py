"""The `paths` table, which may have one row a path and the columns Leg 1, Leg 2 and so on."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from fareadj_jax.io.parsing.cells import NO_VALUE, WORDS
from fareadj_jax.io.parsing.headings import is_leg, key, numbered, plain, spaced
from fareadj_jax.io.parsing.names import tidied
from fareadj_jax.io.parsing.schema import DAY_OFFSET, LEG, PATHS, Schema, holds_cells, optional
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, joined, read_table
from fareadj_jax.io.tables.dated.columns import fitted
from fareadj_jax.io.tables.dated.rows import flags

LEG_WORDS = re.compile(r"(flight|flt|leg|segment|sector)(_?\d+)?$")
OFFSET = re.compile(r"(?:(?:leg|flight)_?(\d\d?)_)?(?:days?_?)?offset(?(1)|_?(?:leg_?)?(\d\d?))")


def read_paths(sheets: Sequence[Sheet], known_legs: pl.Series, findings: Findings) -> Table:
    """A row for each leg of each path. `known_legs` tells a leg called NA from an empty cell."""
    parts: list[Table] = []
    for sheet in sheets:
        legs = _leg_columns(sheet)
        schema = fitted(PATHS, sheet)
        if legs:
            parts += _read_wide(sheet, schema, legs, known_legs, findings)
        else:
            parts.append(read_table(schema, [sheet], findings))
    return joined(PATHS, [part for part in parts if part.sheets])


def notice_unread_legs(paths: Table, legs: pl.Series, findings: Findings) -> None:
    """An ignored column of any name, such as Return Flight, may hold legs that its paths do not list."""
    for number, sheet in enumerate(paths.sheets):
        if any(other is sheet for other in paths.sheets[:number]):  # a further column of the same sheet
            continue
        rows = paths.frame.filter(_sheet=number)
        for k in (k for k in paths.ignored(number) if holds_cells(sheet, k)):
            cells = tidied(paths.typed(number, k).gather(rows["_row"] - sheet.first_row), from_csv=False)
            named = rows.select("path", leg=cells).drop_nulls()
            named = named.filter(~pl.col("leg").is_in(_empty_words(legs)))
            # Plain numbers may as well be an order or a distance.
            is_plausible = (
                LEG_WORDS.search(plain(sheet.header[k])) or not named["leg"].str.contains(r"^\d+$").all()
            )
            unlisted = named.join(paths.frame, ["path", "leg"], "anti", maintain_order="left")
            if is_plausible and len(unlisted) and named["leg"].is_in(legs.implode()).all():
                path, leg = unlisted.row(0)
                findings.notices.append(
                    f"{sheet.name}: the column {sheet.header[k].strip()} names legs, but is not read, so "
                    f"{path} takes no seat on {leg}. If it should, call the columns Leg 1, Leg 2 and so on."
                )


def _leg_columns(sheet: Sheet) -> list[int]:
    """The positions of a path's legs, where some are numbered. The first leg's comes first."""
    twins = {k: twin for k, heading in enumerate(sheet.header) if (twin := numbered(heading))}
    later = [k for k, twin in twins.items() if is_leg(twin.stem) and not _is_flag(sheet, k)]
    unnumbered = [k for k, heading in enumerate(sheet.header) if is_leg(heading)]
    own = [k for k in unnumbered if key(sheet.header[k]) == LEG.name] or unnumbered
    return [*own, *sorted(later, key=lambda k: twins[k].number)] if later and len(own) < 2 else []


def _is_flag(sheet: Sheet, k: int) -> bool:
    """Whether a column such as last_leg says yes or no of its row's leg."""
    if not plain(sheet.header[k]).startswith(("first", "last", "connecting")) or not holds_cells(sheet, k):
        return False
    cells = pl.col(str(k)).cast(pl.String).str.strip_chars().str.to_lowercase()
    return bool(sheet.select([cells.is_in([*WORDS, *map(str.lower, NO_VALUE), "0", "1", ""]).all()]).item())


def _empty_words(legs: pl.Series) -> list[str]:
    return [word for word in NO_VALUE if word not in legs]


def _without_empty_words(wide: Table, columns: list[str], legs: pl.Series, findings: Findings) -> Table:
    """R writes NA for the second leg of a nonstop."""
    name, empty = wide.sheets[0].name, _empty_words(legs)
    for word in (word for word in NO_VALUE if any(word in wide.names(column) for column in columns)):
        findings.notices.append(
            f"{name}: read '{word}' among the legs as an empty cell."
            if word in empty
            else f"{name}: read '{word}' as the leg of that name. Where it means no leg, empty the cell."
        )
    cells = (pl.when(~pl.col(column).is_in(empty)).then(column).alias(column) for column in columns)
    return replace(wide, frame=wide.frame.with_columns(cells), known_names={})


def _read_wide(
    sheet: Sheet, schema: Schema, legs: list[int], known_legs: pl.Series, findings: Findings
) -> list[Table]:
    """A table for each column of legs, so that a fault is named under its own heading."""
    position = {LEG.name: legs[0]} | {f"leg {k}": k for k in legs[1:]}
    offsets = _offset_columns(sheet, position)
    columns = (
        *(column for column in schema.columns if column != LEG and not (offsets and column == DAY_OFFSET)),
        *(optional(name, "text") for name in position),
        *(replace(DAY_OFFSET, name=name) for name in offsets),
    )
    wide = read_table(Schema(PATHS.name, columns, schema.fixed | position | offsets), [sheet], findings)
    if not wide.sheets:
        return []
    wide = _without_empty_words(wide, list(position), known_legs, findings)
    has_none = wide.frame.select(pl.all_horizontal(pl.col(*position).is_null())).to_series().to_numpy()
    findings.refuse(wide, has_none, LEG.name, "path {path} has no leg", "Fill it in")
    frame = _with_offsets(wide, list(position), findings).with_columns(is_long=pl.col("path").is_duplicated())
    parts = []
    for name, k in position.items():
        shared = filter(wide.has, ("path", "market", "_sheet", "_row", "_faulty"))
        offset = {DAY_OFFSET.name: f"offset of {name}"} if f"offset of {name}" in frame.columns else {}
        rows = frame.select(*shared, "is_long", leg=name, **offset).drop_nulls(LEG.name)
        if name != LEG.name and is_leg(sheet.header[legs[0]]):
            # A table with a row for each leg may also spell out each path's route, which adds nothing.
            again = rows.join(frame, ["path", LEG.name], "semi", maintain_order="left")
            again = (
                again.filter(pl.col("is_long") | (pl.col(DAY_OFFSET.name).fill_null(0) == 0))
                if offset
                else again
            )
            rows = rows.join(again, "_row", "anti", maintain_order="left")
        own = {column: offsets[name] for column, name in offset.items() if name in offsets}
        columns_read = (wide.positions[0] | {LEG.name: k} | own,)
        parts.append(Table(PATHS, rows.drop("is_long"), wide.sheets, columns_read))
        fault = "path {path} has several rows, and several columns of legs"
        remedy = "Give each path one row. If these are different routes, give each a name of its own"
        findings.refuse(parts[-1], rows["is_long"].to_numpy() & (name != LEG.name), LEG.name, fault, remedy)
    return parts


def _offset_columns(sheet: Sheet, legs: dict[str, int]) -> dict[str, int]:
    """The places of Day Offset 2 or Leg 2 Day Offset and the like, each under the name of its leg."""
    names = {twin.number if (twin := numbered(sheet.header[k])) else 1: name for name, k in legs.items()}
    found = ((k, OFFSET.fullmatch(plain(spaced(heading)))) for k, heading in enumerate(sheet.header))
    numbers = {k: int(match[1] or match[2]) for k, match in found if match}
    return {f"offset of {names[number]}": k for k, number in numbers.items() if number in names}


def _with_offsets(wide: Table, legs: list[str], findings: Findings) -> pl.DataFrame:
    """With one row a path, a plain day_offset is that of its second leg."""
    if not wide.has(DAY_OFFSET.name):
        return wide.frame
    offset, is_long = pl.col(DAY_OFFSET.name), pl.col("path").is_duplicated()
    is_unclear = (offset != 0) & ~is_long & (pl.sum_horizontal(pl.col(*legs).is_not_null()) > 2)
    fault = "path {path} has several later legs, and one day_offset"
    remedy = "Give each its own, in the columns Day Offset 2, Day Offset 3 and so on"
    findings.refuse(wide, flags(wide.frame, is_unclear), DAY_OFFSET.name, fault, remedy)
    later = {f"offset of {name}": offset for name in legs[1:]}
    return wide.frame.with_columns(pl.when(is_long).then(offset).alias(f"offset of {legs[0]}"), **later)
