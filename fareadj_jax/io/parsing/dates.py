"""Departure dates in their usual spellings, as ISO text, so that they match and sort in time order."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta

import polars as pl

from fareadj_jax.io.parsing.numerals import Parsed, Refusal, literal

MONTHS = "january february march april may june july august september october november december"
MONTH = {name[:end]: k for k, name in enumerate(MONTHS.split(), 1) for end in (3, 4, 9)}
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
# A zone is skipped, so that the date stays local.
ZONE = r"(?:z|utc|[a-z]{1,3}t)?(?: ?[+-]\d\d?(?::?\d\d)?)?(?: ?\[?[a-z]+/[a-z_/-]+\]?)?"
CLOCK = rf"(?:(?:t|,? +)(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)? ?{ZONE})?"
DAY, NAME, YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", rf"(?P<m>{'|'.join(MONTH)})\.?", r"(?P<y>\d{4}|\d\d)"
FORMS = [
    re.compile(WEEKDAY + form + CLOCK, re.ASCII)
    for form in (
        r"(?P<y>\d{4})[-/.年] ?(?P<m>\d\d?)[-/.月] ?(?P<d>\d\d?)[.日]?",
        r"(?P<y>(?:19|20)\d\d)(?P<m>0[1-9]|1[012])(?P<d>[0-3]\d)",
        rf"(?P<y>\d{{4}})[-/ ]{NAME}[-/ ]{DAY}",
        rf"{DAY}[-/. ]*{NAME}[-/, ]*{YEAR}",
        rf"{NAME}[-/ ]*{DAY}[-/, ]+{YEAR}",
        r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{4}|\d\d)",  # in an order to be settled
    )
]
SERIAL_ZERO = date(1899, 12, 30)  # of a spreadsheet's day numbers
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def parse_dates(name: str, typed: pl.Series, stated: str | None) -> Parsed:
    """Read distinct cells. If none is plainly a date they are labels, such as 1, 2, 3, and stay as typed."""
    found = {cell: _match(cell) for cell in typed}
    if not any(match and not cell.isdigit() for cell, match in found.items()):
        return Parsed(typed, typed, [], [])
    unordered = [cell for cell, match in found.items() if match and "a" in match.groupdict()]
    read = {order: {cell: _iso(found[cell], order) for cell in unordered} for order in ORDERS}
    misses = {order: sum(value is None for value in read[order].values()) for order in ORDERS}
    # Nearly any 01/02/26 could be year first, which is too rare to count as a second reading.
    fewest = min(misses.values())
    fitting = [order for order in ("dmy", "mdy") if misses[order] == fewest] or ["ymd"]
    order = stated or fitting[0]
    refusals, notices = [], []
    if not stated and (unclear := [c for c in unordered if read[order][c] != read[fitting[-1]][c]]):
        remedy = "Name the order with --dates dmy or --dates mdy, or write dates as 2026-01-31"
        refusals.append(
            Refusal(pl.Series(unclear), "'{typed}' could have the day or the month first", remedy)
        )
    elif unordered and not stated:
        notices.append(
            f"{name}: read dates {ORDERS[order]}, so {unordered[0]} is {read[order][unordered[0]]}."
        )
    values = [_iso(match, order) if match else _serial(cell) for cell, match in found.items()]
    value = pl.Series(values, dtype=pl.String)
    if value.has_nulls():
        sound = typed.filter(value.is_not_null())
        fault = "'{typed}' is not a date" + (f" like '{literal(sound[0])}'" if len(sound) else "")
        fault += f", {ORDERS[order]}" if unordered else ""
        refusals.append(Refusal(typed.filter(value.is_null()), fault, "Write all the dates as 2026-01-31"))
    return Parsed(typed, value.fill_null(typed), refusals, notices)


def _match(cell: str) -> re.Match[str] | None:
    text = " ".join(cell[:60].lower().split())
    return next(filter(None, (form.fullmatch(text) for form in FORMS)), None)


def _iso(match: re.Match[str] | None, order: str) -> str | None:
    parts = match.groupdict() if match else {}
    if "a" in parts:
        parts |= dict(zip(order, (parts["a"], parts["b"], parts["c"]), strict=True))
    with suppress(ValueError, OverflowError):
        year = int(parts["y"])
        year += 0 if len(parts["y"]) == 4 else 2000 if year < 70 else 1900
        day = date(year, MONTH.get(parts["m"]) or int(parts["m"]), int(parts["d"]))
        hour, _, rest = (parts["clock"] or "0:00").partition(":")
        hours = int(hour) % 12 + 12 * (parts["half"] == "pm") if parts["half"] else int(hour)
        moment = datetime.combine(day, time.fromisoformat(f"{hours:02}:{rest}"))
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    return None


def _serial(cell: str) -> str | None:
    """Among dates, five digits are one that lost its format."""
    return str(SERIAL_ZERO + timedelta(int(cell))) if re.fullmatch("[3-6][0-9]{4}", cell) else None
