"""Days prior as programs write them: a duration such as `14 days`, or -14 for 14 days before."""

import re
from dataclasses import replace

import polars as pl

from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.sheet import Sheet

SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
AMOUNT = r"[0-9]+(?:\.[0-9]+|,[0-9]{1,2})?(?:e\+?[0-9]{1,2})?"
# A lone m may be months, so minutes count only after a larger unit or when they are spelled out.
TERM = rf"({AMOUNT}) ?(weeks?|wks?|w|days?|d|hours?|hrs?|h|minutes?|mins?|m|seconds?|secs?|s)"
CLOCK = r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)"
DURATION = re.compile(
    rf"(?:time difference of )?(?P<minus>-)?(?!{AMOUNT} ?m\b)(?P<terms>(?:{TERM},? ?){{0,5}})"
    rf"(?:\+?(?P<clock>{CLOCK}))?(?: ?\(~.*\)| ?(?:prior|before|out))?"
)
ISO = re.compile(rf"(-?)p((?:{AMOUNT}[wd]){{0,2}})(?:t((?:{AMOUNT}[hms]){{1,3}}))?")
COUNTDOWN = re.compile(r"(?:d|t|day) ?- ?([0-9]+)|d([0-9]+)")


def as_days(duration: pl.Expr) -> pl.Expr:
    return duration.dt.total_microseconds() / (SECONDS["d"] * 1e6)


def with_plain_days(sheet: Sheet) -> Sheet:
    """With a column of days prior that is stored as durations turned into numbers."""
    if sheet.separator:  # text has no types
        return sheet
    types = sheet.cells.collect_schema()
    spans = [
        as_days(pl.col(str(k)))
        for k, heading in enumerate(sheet.header)
        if types[str(k)] == pl.Duration and "days_prior" in meanings([heading])
    ]
    if not spans:
        return sheet
    notice = f"{sheet.name}: read the durations in days_prior as days."
    return replace(sheet, cells=sheet.cells.with_columns(spans), notices=(*sheet.notices, notice))


def parse_days(text: str) -> float | None:
    """The days in a duration as pandas, polars, Python, R or ISO 8601 write it."""
    text = " ".join(text.lower().split())
    if len(text) > 60:
        return None
    if text in ("0ns", "0\xb5s", "0ms"):  # polars writes no time at all in its smallest unit
        return 0.0
    if countdown := COUNTDOWN.fullmatch(text):
        return float(countdown[1] or countdown[2])
    if iso := ISO.fullmatch(text):
        minus, terms, clock = iso[1], iso[2] + (iso[3] or ""), None
    elif found := DURATION.fullmatch(text):
        minus, terms, clock = found["minus"], found["terms"], found["clock"]
    else:
        return None
    if not terms and not clock:
        return None
    sign = -1 if minus else 1
    whole = sum(
        float(amount.replace(",", ".")) * SECONDS[unit[0]] for amount, unit in re.findall(TERM, terms)
    )
    rest = sum(float(part) * 60**power for power, part in enumerate((clock or "0").split(":")[::-1]))
    # In Python and pandas, "-1 days +12:00:00" is half a day short of 0.
    return (sign * whole + rest if terms else sign * rest) / SECONDS["d"]
