"""The `paths` table, which may have one row a path and the columns Leg 1, Leg 2 and so on."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from fareadj_jax.io.parsing.cells import NO_VALUE, WORDS
from fareadj_jax.io.parsing.headings import is_leg, key, numbered, plain
from fareadj_jax.io.parsing.names import tidied
from fareadj_jax.io.parsing.schema import LEG, PATH, PATHS, Schema, holds_cells, optional
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, joined, read_table

LEG_WORDS = re.compile(r"(flight|flt|leg|segment|sector)(_?\d+)?$")


def read_paths(sheets: Sequence[Sheet], known_legs: pl.Series, findings: Findings) -> Table:
    """A row for each leg of each path. `known_legs` tells a leg called NA from an empty cell."""
    parts: list[Table] = []
    for sheet in sheets:
        legs = _leg_columns(sheet)
        parts += (
            _read_wide(sheet, legs, known_legs, findings) if legs else [read_table(PATHS, [sheet], findings)]
        )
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


def _read_wide(sheet: Sheet, legs: list[int], known_legs: pl.Series, findings: Findings) -> list[Table]:
    """A table for each column of legs, so that a fault is named under its own heading."""
    position = {LEG.name: legs[0]} | {f"leg {k}": k for k in legs[1:]}
    columns = (PATH, *(optional(name, "text") for name in position))
    wide = read_table(Schema(PATHS.name, columns, position), [sheet], findings)
    if not wide.sheets:
        return []
    wide = _without_empty_words(wide, list(position), known_legs, findings)
    has_none = wide.frame.select(pl.all_horizontal(pl.col(*position).is_null())).to_series().to_numpy()
    findings.refuse(wide, has_none, LEG.name, "path {path} has no leg", "Fill it in")
    frame = wide.frame.with_columns(is_long=pl.col("path").is_duplicated())
    parts = []
    for name, k in position.items():
        rows = frame.select("path", "_sheet", "_row", "_faulty", "is_long", leg=name).drop_nulls(LEG.name)
        if name != LEG.name and is_leg(sheet.header[legs[0]]):
            # A table with a row for each leg may also spell out each path's route, which adds nothing.
            rows = rows.join(frame, ["path", LEG.name], "anti", maintain_order="left")
        columns_read = (wide.positions[0] | {LEG.name: k},)
        parts.append(Table(PATHS, rows.drop("is_long"), wide.sheets, columns_read))
        fault = "path {path} has several rows, and several columns of legs"
        remedy = "Give each path one row. If these are different routes, give each a name of its own"
        findings.refuse(parts[-1], rows["is_long"].to_numpy() & (name != LEG.name), LEG.name, fault, remedy)
    return parts
