"""The `factors` table: what all of a path's demand is multiplied by on a date or a weekday."""

import re
import unicodedata
from itertools import product

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.files.folders import is_result
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated.rows import (
    IN_ORDER,
    IS_DATED,
    and_more,
    flags,
    has_values,
    place_of,
    with_columns,
    with_rows,
)
from fareadj_jax.network.timetable import CABIN, DEPARTURE

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WORDS = {name[:end]: [k] for k, name in enumerate(WEEKDAYS, 1) for end in range(2, 10)}
WORDS |= {"weds": [3], "weekend": [6, 7], "weekday": [1, 2, 3, 4, 5], "daily": [1, 2, 3, 4, 5, 6, 7]}
WORDS |= {f"{word}s": WORDS[word] for word in (*WEEKDAYS, "weekend", "weekday")} | {"all": WORDS["daily"]}
BY_NAME = "Write the day's name, such as Mon, or several, such as Sat,Sun or Mon-Fri"


def weekdays_in(cell: str) -> list[int]:
    """Monday is 1, as in timetables. None are given for a cell that cannot be read."""
    days: set[int] = set()
    text = re.sub(
        r"\s*(?:[-\u2013]|\bto\b)\s*", "-", unicodedata.normalize("NFKC", cell).lower().removesuffix(".0")
    )
    for part in re.split(r"(?:[\s,;/|+&.]|\band\b)+", text.replace(".-", "-")):
        ends = [
            WORDS.get(end) or [int(k) for k in end if re.fullmatch("[1-7]+", end)] for end in part.split("-")
        ]
        if len(ends) == 2 and len(ends[0]) == len(ends[1]) == 1:
            days |= {(ends[0][0] + step - 1) % 7 + 1 for step in range((ends[1][0] - ends[0][0]) % 7 + 1)}
        elif len(ends) == 1 and (ends[0] or not part):
            days |= set(ends[0])
        else:
            return []
    return sorted(days)


def without_dated_rows(factors: Table, findings: Findings) -> Table:
    """For a network with no dates, which stands for an average departure."""
    marks = [pl.col(name).is_not_null() for name in (DEPARTURE, "weekday") if has_values(factors, name)]
    if not marks:
        return factors
    findings.notices.append(
        f"{place_of(factors, factors.frame.filter(pl.any_horizontal(marks)))}: factors by departure or "
        "weekday are not used, as the legs have no dates. To use them, give the legs a departure column."
    )
    return with_rows(factors, factors.frame.filter(~pl.any_horizontal(marks)))


def factor_of(factors: Table, journeys: pl.DataFrame, findings: Findings) -> Floats:
    """For each path, cabin and day, the product of the rows that apply."""
    factor = np.ones(len(journeys))
    if not len(factors):
        return factor
    weekday = ((pl.col("day") + 3) % 7 + 1).cast(pl.Int8)  # day 0 was a Thursday
    rows = _by_weekday(with_columns(factors, weekday=pl.String), weekday, findings)
    rows = rows.with_columns(pl.col(CABIN).replace("", None), day=pl.when(IS_DATED).then("day"))
    cabins = journeys[CABIN].unique()
    if (cabins == "").all() and rows[CABIN].drop_nulls().n_unique() == 1:  # all the demand is that cabin's
        rows = rows.with_columns(cabin=pl.lit(None, pl.String))
    journeys, unused = journeys.with_columns(weekday=weekday), []
    keys = ("path", CABIN, "day", "weekday")
    for given in product((True, False), repeat=len(keys)):
        alike = rows.filter(pl.col(key).is_not_null() == has for key, has in zip(keys, given, strict=True))
        on = [key for key, has in zip(keys, given, strict=True) if has]
        if not on:
            factor *= alike["factor"].product()
        elif len(alike):
            combined = alike.group_by(on).agg(pl.col("factor").product())
            factor *= (
                journeys.select(on).join(combined, on, "left", **IN_ORDER)["factor"].fill_null(1).to_numpy()
            )
            if "day" in on or CABIN in on:
                matched = combined.join(journeys.select(on), on, "semi")
                unused.append(alike.join(matched.select(*on, is_used=True), on, "left", **IN_ORDER))
    _notice_unused(factors, unused, findings)
    return factor


def _by_weekday(factors: Table, weekday_of_departure: pl.Expr, findings: Findings) -> pl.DataFrame:
    """A row for each day that a cell names."""
    frame, cells = factors.frame, factors.frame["weekday"].drop_nulls().unique()
    days = pl.DataFrame(
        {"weekday": cells, "days": [weekdays_in(cell) for cell in cells]},
        {"weekday": pl.String, "days": pl.List(pl.Int8)},
    )
    frame = frame.join(days, "weekday", "left", **IN_ORDER)
    is_zero = pl.col("weekday").str.contains(r"^0(\.0)?$")
    fault = "weekday 0 is Monday in some programs and Sunday in others"
    findings.refuse(factors, flags(frame, is_zero), "weekday", fault, BY_NAME)
    unread = (pl.col("days").list.len() == 0) & ~is_zero
    findings.refuse(factors, flags(frame, unread), "weekday", "'{weekday}' is not a weekday", BY_NAME)
    findings.stop_if_any()
    contradicts = IS_DATED & ~pl.col("days").list.contains(weekday_of_departure)
    fault = "{departure} does not fall on weekday {weekday}"
    findings.refuse(factors, flags(frame, contradicts), "weekday", fault, "Correct one, or leave it empty")
    if len(numbered := frame.filter(pl.col("weekday").str.contains(r"\d"))):
        findings.notices.append(
            f"{place_of(factors, numbered)}: read weekday 1 as Monday and 7 as Sunday. If the days are "
            "counted from Sunday or from 0, write their names."
        )
    return frame.drop("weekday").explode("days", empty_as_null=True).rename({"days": "weekday"})


def _notice_unused(factors: Table, parts: list[pl.DataFrame], findings: Findings) -> None:
    """A slip in an analyst's date would otherwise pass for an override."""
    if not parts:
        return
    rows = pl.concat(parts).group_by("_sheet", "_row").agg(pl.col("is_used").any())
    for part in rows.filter(~pl.col("is_used")).sort("_sheet", "_row").partition_by("_sheet"):
        if is_result(factors.sheets[part["_sheet"][0]].path):  # a forecast covers more dates than are flown
            continue
        findings.notices.append(
            f"{place_of(factors, part)}: the factor is for a date or a cabin that is not sold, so it is not "
            f"used.{and_more(len(part), 'row')}"
        )
