"""From a sheet's cells to columns of names and numbers. Clean cells take one pass, in polars."""

from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.compact import distinct_text, mapped
from fareadj_jax.io.parsing.dates import parse_dates
from fareadj_jax.io.parsing.days import parse_days
from fareadj_jax.io.parsing.names import BLANKS, TOTAL, lookalikes, tidied
from fareadj_jax.io.parsing.numerals import SHOWS_POINT, Parsed, literal, readings, settle
from fareadj_jax.io.parsing.schema import Column
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.stacking import as_text

ROWS_SAMPLED = 200
DAYS = "days_prior"
NO_SIGN = "Write days before departure without a sign, and leave out any rows from after departure"
# No result lists these names, so nothing would show that a slip had split one in two.
UNSEEN = ("family", "segment")
# How R, SQL and pandas write that there is no value. NaN and #N/A are failed calculations instead.
NO_VALUE = ("NA", "N/A", "n/a", "NULL", "null", "None", "\\N", "<NA>")
WORDS = dict.fromkeys(("yes", "y", "true", "t", "open", "ja", "oui", "si", "sí", "sim", "wahr", "vrai"), 1.0)
WORDS |= dict.fromkeys(
    ("no", "n", "false", "f", "closed", "nein", "nee", "non", "não", "falsch", "faux"), 0.0
)
WORDS |= {"o": 1.0, "available": 1.0, "c": 0.0, "unavailable": 0.0}


class Check(NamedTuple):
    """Rows to refuse. In `fault`, {typed} stands for the cell."""

    column: str
    bad: Flags
    fault: str
    remedy: str


@dataclass
class Cells:
    """Empty cells are null, and text that is no number is NaN."""

    frame: pl.DataFrame
    names: dict[str, pl.Series] = field(default_factory=dict)  # the distinct cells of each text column
    checks: list[Check] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    currency: str | None = None
    day_sign: int = 0  # with which days before departure were written, or 0 if none shows

    def adopt(self, column: str, cells: pl.Series, parsed: Parsed) -> pl.Series:
        """The value of each cell, keeping the parser's refusals and notices."""
        for typed, fault, remedy in parsed.refusals:
            self.checks.append(Check(column, _among(cells, typed), fault, remedy))
        self.notices += parsed.notices
        is_same = parsed.value.dtype == parsed.typed.dtype and parsed.value.equals(parsed.typed)
        return cells if is_same else mapped(cells, parsed.typed, parsed.value)


def read_cells(sheet: Sheet, position: dict[Column, int], currency: str | None, *, is_long: bool) -> Cells:
    """Read the given columns, compactly if `is_long`. `currency` is the one that earlier sheets showed."""
    types = sheet.cells.collect_schema()
    for column, k in position.items():
        if (dtype := types[str(k)]).is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration):
            fault = f"the column holds values of type {dtype}"
            raise InputError(
                InputProblem(fault, "Store plain text or numbers", sheet.name, None, column.name)
            )
    texts = {column: as_text(str(k), types[str(k)]) for column, k in position.items()}
    written = [c for c, k in position.items() if not c.is_text and not types[str(k)].is_numeric()]
    doubted = {c.name for c in written if sheet.is_local or c.kind in ("money", "count")}
    is_plain, shows_point = _sample(sheet, {column: texts[column] for column in written})
    is_plain &= not any(f"#{position[column]}" in types for column in written)

    def first_pass(column: Column) -> pl.Expr:
        text, stored, dtype = texts[column], pl.col(str(position[column])), types[str(position[column])]
        if is_long and (dtype.is_integer() or (dtype == pl.Date and column.is_text)):
            return stored
        if column.is_text or (column in written and not is_plain):
            return text
        if column not in written:
            return stored.cast(pl.Float64)
        number = _plain_number(column, text).fill_null(np.nan)
        if column.name in doubted and not shows_point:
            number = pl.when(text.str.contains(".", literal=True)).then(np.nan).otherwise(number)
        return pl.when(text != "").then(number)

    enums = [column.name for column in position if column.is_text] if is_long else None
    cells = Cells(
        sheet.select((first_pass(c).alias(c.name) for c in position), enums=enums), currency=currency
    )
    if is_plain and any(cells.frame[column.name].is_nan().any() for column in written):
        cells.frame, is_plain = (
            cells.frame.with_columns(sheet.select(texts[c].alias(c.name) for c in written)),
            False,
        )
    for column in position:
        if column.is_text:
            _read_names(sheet, column, cells)
    if not is_plain:
        _read_numbers(sheet, {column: position[column] for column in written}, doubted, cells)
    if DAYS in cells.frame.columns:
        _count_days_back(sheet, cells)
    # In one piece each, columns of numbers pass to NumPy with no copy.
    cells.frame = cells.frame.with_columns(it.rechunk() for it in cells.frame if it.dtype == pl.Float64)
    cells.checks[:0] = _flaws(sheet, position, len(cells.frame))
    return cells


def _count_days_back(sheet: Sheet, cells: Cells) -> None:
    """Where no day is positive, -14 is 14 days before departure. Otherwise it may be 14 days after."""
    days = cells.frame[DAYS]
    least, most = (cast(float, extreme or 0.0) for extreme in (days.min(), days.max()))
    if not least < 0:
        cells.day_sign = int(most > 0)
    elif most > 0 or least >= -1:  # reservation systems label their count after departure -1
        reason = f"other rows have days such as {most:g}" if most > 0 else "no earlier day shows the way"
        fault = f"{{typed}} is negative, and may be before or after departure, as {reason}"
        cells.checks.append(Check(DAYS, (days < 0).fill_null(False).to_numpy(), fault, NO_SIGN))
    else:
        cells.frame, cells.day_sign = cells.frame.with_columns(days.abs()), -1
        cells.notices.append(
            f"{sheet.name}: read {DAYS} {least:g} as {-least:g} days before departure, and so on."
        )


def check_day_sign(sheet: Sheet, cells: Cells, earlier: dict[int, str]) -> None:
    """The files of one table must agree, as its rows must. `earlier` has a file for each sign so far."""
    if other := earlier.get(-cells.day_sign):
        fault = f"the days here and in {other} have opposite signs, so some may be after departure"
        raise InputError(InputProblem(fault, NO_SIGN, sheet.name, None, DAYS))
    if cells.day_sign:
        earlier.setdefault(cells.day_sign, sheet.name)


def _without_markers(sheet: Sheet, name: str, text: pl.Series, cells: Cells) -> pl.Series:
    """With NA and the like as empty cells."""
    is_marker = text.is_in(NO_VALUE)
    if not is_marker.any():
        return text
    cells.notices.append(f"{sheet.name}: read '{text.filter(is_marker)[0]}' in {name} as an empty cell.")
    return text.set(is_marker.fill_null(False), None)


def _with_durations(sheet: Sheet, parsed: Parsed, text: pl.Series, cells: Cells) -> pl.Series:
    is_unread = parsed.value.is_null()
    if sheet.is_local:
        is_unread &= ~text.str.contains(r"\b[1-9]\d{0,2}\.\d{3}\b")  # 1.200 hours may be 1200
    unread = is_unread.arg_true()
    days = pl.Series([parse_days(cell) for cell in text.gather(unread)], dtype=pl.Float64)
    if days.is_null().all():
        return parsed.value
    example = f"'{text.gather(unread).filter(days.is_not_null())[0]}' as {days.drop_nulls()[0]:g}"
    cells.notices.append(f"{sheet.name}: read the durations in {DAYS} as days, such as {example}.")
    return parsed.value.clone().scatter(unread, days)


def _plain_number(column: Column, text: pl.Expr) -> pl.Expr:
    """As programs write them, or null."""
    number = text.cast(pl.Float64, strict=False)
    if column.kind == "share":
        return (
            pl.when(text.is_in(["yes", "true"]))
            .then(1.0)
            .when(text.is_in(["no", "false"]))
            .then(0.0)
            .otherwise(number)
        )
    return number


def _sample(sheet: Sheet, texts: dict[Column, pl.Expr]) -> tuple[bool, bool]:
    """Whether the first rows hold only plain numbers, and whether one of them proves the decimal point."""
    if not texts:
        return True, False
    odd = pl.any_horizontal((text != "") & _plain_number(c, text).is_null() for c, text in texts.items())
    point = pl.any_horizontal(text.str.contains(SHOWS_POINT) for text in texts.values())
    has_odd, shows_point = sheet.select([odd.any().alias("odd"), point.any()], ROWS_SAMPLED).row(0)
    return sheet.dialect.decimal != "comma" and not has_odd, shows_point


def _read_names(sheet: Sheet, column: Column, cells: Cells) -> None:
    name, text = column.name, cells.frame[column.name]
    typed = distinct_text(text.dtype.categories.alias(name) if isinstance(text.dtype, pl.Enum) else text)
    names = tidied(typed, from_csv=sheet.separator is not None)
    if not names.equals(typed):
        text, names = mapped(text, typed, names), names.drop_nulls().unique().sort()
    if name == "structure" and names.is_in(NO_VALUE).any():  # any other text may be a name
        text, names = _without_markers(sheet, name, text, cells), names.filter(~names.is_in(NO_VALUE))
    if column.required and len(totals := names.filter(names.str.contains(TOTAL))):
        remedy = "Remove the row, or choose another name if it is not one"
        cells.checks.insert(0, Check(name, _among(text, totals), "'{typed}' looks like a totals row", remedy))
    if sheet.separator:
        rows = names.str.contains("\n") & names.str.contains(sheet.separator, literal=True)
        if rows.any():
            fault = "a quote opens here and closes in a later row"
            cells.checks.append(Check(name, _among(text, names.filter(rows)), fault, "Remove both"))
    if column.kind == "date":
        dates = parse_dates(sheet.name, names, sheet.dialect.dates)
        text, names = cells.adopt(name, text, dates), dates.value.unique().sort()
    elif name in UNSEEN and (alike := lookalikes(names)):
        fault = f"'{{typed}}' is nearly the same as '{literal(alike[0])}'"
        bad = _among(text, pl.Series(alike[1:]))
        cells.checks.append(Check(name, bad, fault, "Spell them alike, or quite differently"))
    cells.frame, cells.names[name] = cells.frame.with_columns(text.alias(name)), names


def _read_numbers(sheet: Sheet, position: dict[Column, int], doubted: set[str], cells: Cells) -> None:
    """Parse each distinct cell once."""
    types, typed, stored, read = sheet.cells.collect_schema(), {}, {}, {}
    for column, k in position.items():
        name, text = column.name, cells.frame[column.name]
        if f"#{k}" in types:
            stored[name] = sheet.select([pl.col(f"#{k}")]).to_series()
            text = text.set(stored[name].is_not_null(), None)
        typed[name] = text.str.strip_chars(BLANKS).replace("", None)
        if column.may_be_empty:
            typed[name] = _without_markers(sheet, name, typed[name], cells)
        read[name] = readings(typed[name], money=column.kind == "money", share=column.kind == "share")
        _check_currency(name, typed[name], read[name], cells)
    for (name, parsed), column in zip(settle(sheet, read, doubted).items(), position, strict=True):
        value = _with_durations(sheet, parsed, read[name]["text"], cells) if name == DAYS else parsed.value
        if column.kind == "share":
            words = read[name]["text"].str.to_lowercase().str.strip_suffix(".")
            value = value.fill_null(words.replace_strict(WORDS, default=None, return_dtype=pl.Float64))
        number = cells.adopt(name, typed[name], parsed._replace(value=value.fill_null(np.nan)))
        number = number.fill_null(stored[name]) if name in stored else number
        cells.frame = cells.frame.with_columns(number.alias(name))


def _check_currency(name: str, text: pl.Series, read: pl.DataFrame, cells: Cells) -> None:
    priced = read.drop_nulls("currency").filter(pl.coalesce("point", "comma").is_not_null())
    if len(priced):
        cells.currency = cells.currency or priced["currency"][0]
        others = priced.filter(pl.col("currency") != cells.currency)["typed"]
        fault = f"'{{typed}}' is not in {literal(str(cells.currency))}, as other fares are"
        cells.checks.append(Check(name, _among(text, others), fault, "Convert all fares to one currency"))


def _flaws(sheet: Sheet, position: dict[Column, int], count: int) -> list[Check]:
    checks: dict[tuple[str, str], Check] = {}
    for rows, columns, fault, remedy in sheet.flaws:
        span = slice(*(max(row - sheet.first_row, 0) for row in (rows.start, rows.stop)))
        for column, k in position.items():
            if k in columns:
                if (column.name, fault) not in checks:
                    checks[column.name, fault] = Check(column.name, np.zeros(count, bool), fault, remedy)
                checks[column.name, fault].bad[span] = True
    return list(checks.values())


def _among(cells: pl.Series, some: pl.Series) -> Flags:
    return cells.is_in(some.cast(cells.dtype, strict=False).implode()).fill_null(False).to_numpy()
