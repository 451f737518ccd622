"""Tables with a column for each class or frame, turned into a row for each."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.names import BLANKS
from fareadj_jax.io.parsing.schema import DEMANDS, LEGS, PATHS, Schema, recognise, table_named
from fareadj_jax.io.parsing.sheet import Flaw, Sheet, Spot
from fareadj_jax.io.parsing.stacking import as_text, in_memory, stacked
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.wide_headings import implied_headings
from fareadj_jax.io.tables.wide_layout import AMOUNTS, Key, WideLayout, find_layout

SHOW_SALE = {"fare", "weight"}  # a class that has one is on sale
IF_OFF_SALE = (
    ". If the class is not on sale in that frame, give the fare a column for each frame too, "
    "and leave it empty there"
)


def recognise_any_layout(sheet: Sheet, stem: str = "") -> Schema:
    """The table that a file holds, given its name without suffixes."""
    sheet = replace(sheet, path=Path(f"{stem}.table"))
    if not (implied := implied_headings(sheet.header)):
        return recognise(sheet)
    names = meanings(sheet.header)
    is_schedule = table_named(stem) in (LEGS, PATHS) or {"path", "leg"} <= names
    is_choice_table = ("demand" in names and names & {"beta", "frat5", "open"}) or "weight" in names
    if is_choice_table or (is_schedule and not set(implied) & set(DEMANDS)):
        return recognise(sheet)
    return recognise(replace(sheet, header=(*sheet.header, *implied, *["class"] * ("fare" in implied))))


def unpivoted(sheet: Sheet, schema: Schema) -> Sheet:
    """A wide sheet as a long one. Any other is left as it is."""
    if (layout := find_layout(sheet, schema)) is None:
        return sheet
    sheet, width = in_memory(sheet), len(sheet.header)
    spread = {k for found in layout.columns.values() for k in found.values()}
    shared = [k for k in range(width) if k not in spread]
    types = sheet.cells.collect_schema()
    empty = sheet.select(_is_empty(str(k), types[str(k)]) for k in range(width))

    def all_empty(positions: Iterable[int]) -> pl.Series:
        return empty.select(pl.all_horizontal(map(str, positions))).to_series()

    is_blank, has_values, blocks = all_empty(range(width)), ~all_empty(spread), []
    for key in layout.keys:
        positions, own = layout.positions(key), layout.own(key)
        # With no fare and nothing else, a class is not on sale. An empty demand alone may be a 0 or a gap.
        telling = own if SHOW_SALE & set(own) else positions
        is_dropped = is_blank | (all_empty(telling.values()) & has_values & bool(SHOW_SALE & set(telling)))
        gaps = _gaps(sheet, schema, own, empty.select(pl.all() & ~is_dropped))
        marked = replace(sheet, flaws=(*sheet.flaws, *gaps))
        blocks.append(_block(marked, [*shared, *positions.values()], min(own.values()), key, is_dropped))
    header = (*(sheet.header[k] for k in shared), *layout.columns, *_labels(layout.keys[0]))
    long = stacked(sheet.name, header, blocks)
    return replace(long, notices=(*long.notices, _notice(sheet, layout)))


def melted(sheet: Sheet, name: str, measures: dict[str, dict[int, str]]) -> Sheet:
    """A row for each label of the first measure, in a column called `name`. Labels are by position."""
    sheet = replace(sheet, cells=sheet.select([pl.all()]).lazy(), reparse=None)
    first, labels = next(iter(measures.items()))
    columns = {measure: {label: k for k, label in own.items()} for measure, own in measures.items()}
    for k, label in labels.items():
        if columns[first][label] != k or any(label not in own for own in columns.values()):
            fault = f"{name} {label} does not have one column each of {' and '.join(measures)}"
            place = (sheet.name, sheet.header_row, sheet.header[k].strip())
            raise InputError(InputProblem(fault, "Give it just one of each", *place))
    shared = [k for k in range(len(sheet.header)) if not any(k in own for own in measures.values())]
    types = sheet.cells.collect_schema()
    empty = (_is_empty(str(k), types[str(k)]) for k in (*shared, *labels))
    is_blank = sheet.select([pl.all_horizontal(empty)]).to_series()
    blocks = [
        _block(sheet, [*shared, *(own[label] for own in columns.values())], k, Key(label, None), is_blank)
        for k, label in labels.items()
    ]
    # Polars would take seconds to plan hundreds of blocks together.
    blocks = [replace(block, cells=block.cells.collect().lazy()) for block in blocks]
    long = stacked(sheet.name, (*(sheet.header[k] for k in shared), *measures, name), blocks)
    headings, shown = [sheet.header[k].strip() for k in labels], listed(list(labels.values()))
    notice = f"{sheet.name}: read the columns {listed(headings)} as {first} for {name} {shown}."
    return replace(
        long,
        cells=long.cells.collect(optimizations=pl.QueryOptFlags.none()).lazy(),
        notices=(*long.notices, notice),
    )


def _labels(key: Key) -> dict[str, str | int]:
    """The cells that a heading gives to its rows."""
    return {
        name: label for name, label in zip(("class", "days_prior"), key, strict=True) if label is not None
    }


def _is_empty(column: str, dtype: pl.DataType) -> pl.Expr:
    return as_text(column, dtype).str.strip_chars(BLANKS).is_in(["", *NO_VALUE]).fill_null(True)


def _gaps(sheet: Sheet, schema: Schema, own: dict[str, int], empty: pl.DataFrame) -> Iterator[Flaw]:
    """Cells that must be filled. Removing their row, as in a long table, would lose its other columns."""
    needed = {column.name for column in schema.columns if column.required and not column.may_be_empty}
    gaps = {measure: empty[:, k] for measure, k in own.items() if measure in needed}
    if not SHOW_SALE & set(own) and (amount := next((it for it in own if it in AMOUNTS), None)):
        gaps.setdefault(amount, empty.select(pl.all_horizontal(map(str, own.values()))).to_series())
    for measure, is_gap in gaps.items():
        remedy = "Fill it in" + ", with 0 for none" * (measure in AMOUNTS)
        if measure in SHOW_SALE:
            remedy += ", or empty the class's other cells if it is not on sale"
        elif "fare" in schema.required and "fare" not in own:
            remedy += IF_OFF_SALE
        for row in is_gap.arg_true() + sheet.first_row:
            yield Flaw(
                range(row, row + 1), range(own[measure], own[measure] + 1), "the cell is empty", remedy
            )


def _block(sheet: Sheet, positions: list[int], label_at: int, key: Key, is_dropped: pl.Series) -> Sheet:
    """The rows of one class or frame. Those that are dropped become empty, so the others keep their place."""
    types, labels = sheet.cells.collect_schema(), _labels(key).values()
    columns = {str(new): pl.lit(label) for new, label in enumerate(labels, len(positions))}
    for new, old in enumerate(positions):
        is_opaque = types[str(old)] == pl.Object
        columns[str(new)] = as_text(str(old), types[str(old)]) if is_opaque else pl.col(str(old))
        if f"#{old}" in types:
            columns[f"#{new}"] = pl.col(f"#{old}")
    cells = sheet.cells.select(pl.when(~is_dropped).then(cell).alias(name) for name, cell in columns.items())
    moved = {old: range(new, new + 1) for new, old in enumerate(positions)}
    flaws = [flaw._replace(columns=moved[k]) for flaw in sheet.flaws for k in flaw.columns if k in moved]

    def origin(row: int) -> Spot:
        spot = sheet.locate(row)
        return spot._replace(header=tuple(spot.header[k] for k in (*positions, *[label_at] * len(labels))))

    return replace(sheet, cells=cells, flaws=tuple(flaws), origin=origin)


def _notice(sheet: Sheet, layout: WideLayout) -> str:
    headings = [sheet.header[k].strip() for found in layout.columns.values() for k in found.values()]
    ranges = [
        f"{name} {listed(list(dict.fromkeys(str(_labels(key)[name]) for key in layout.keys)), 8)}"
        for name in _labels(layout.keys[0])
    ]
    measures = ", ".join(layout.columns)
    return f"{sheet.name}: read the columns {listed(headings, 4)} as {measures} for {' at '.join(ranges)}."
