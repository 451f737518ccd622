"""Snapshots with a column for each day, and availability with one for each class."""

import fnmatch
import re

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.headings import key, squeezed
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.tables.bookings.calendar import as_dates
from fareadj_jax.io.tables.bookings.headings import KEYS, NAME_IT, Header, is_named
from fareadj_jax.io.tables.wide import melted
from fareadj_jax.io.tables.wide_headings import BARE_CLASS, EDGES, day_in, may_be_numbering, spreads_in

ON_HAND = {"onhand", "cum", *KEYS["on_hand"]}
COUNT = re.compile(r"(?i)sold|book|bkg|pax|passengers|seats")
NUMBERED = re.compile(r"(?P<before>\D*?)(?P<day>(?:(?<![a-z])[dt]-?)?\d{1,3}(?:\.0)?)(?P<after>\D*)", re.I)
MANY_DAYS = 15
SMOOTH = 0.1  # the mean step from day to day, over the mean count. Daily pick-up is far rougher.

Labels = dict[int, str]  # by the position of a column


def named_counts(sheet: Sheet, pattern: str | None) -> Labels:
    """The columns that the on_hand option names, each with what its * stands for."""
    if pattern is None:
        return {}
    if "*" not in pattern:
        exact = {k: "" for k, heading in enumerate(sheet.header) if key(heading) == key(pattern)}
        stems = _numbered(sheet).items()
        return exact or next((it for stem, it in stems if squeezed(pattern) in squeezed(stem)), {})
    named = [k for k, it in enumerate(sheet.header) if fnmatch.fnmatch(it.strip().lower(), pattern.lower())]
    for labels in _numbered(sheet).values():
        if len(labels) > 1 and set(labels) <= set(named):
            return labels
    before, after = pattern.index("*"), len(pattern) - pattern.rindex("*") - 1
    labels = {k: (it := sheet.header[k].strip())[before : len(it) - after].strip(EDGES) for k in named}
    return labels if before or after else _dates(sheet, labels)


def as_snapshots(header: Header, named: Labels) -> Sheet | None:
    """A sheet of counts on hand in many columns as a long one."""
    sheet, has_days = header.sheet, header.has("days_prior", "date")
    if has_days:
        classes = named or {
            k: found[2]
            for k, heading in enumerate(sheet.header)
            if (found := re.fullmatch(r"(.+?)[ _]+([A-Z]\d?)", heading.strip())) and key(found[1]) in ON_HAND
        }
        is_wide = len(classes) > 1 and not header.has("class") and (named or not header.has("bookings"))
        return melted(sheet, "class", {"on_hand": classes}) if is_wide else None
    labels = named if len(named) > 1 else _counts_by_day(header)
    if not labels:
        return None
    if dates := _dates(sheet, labels):
        return melted(sheet, "date", {"on_hand": dates})
    for k in (k for k, label in labels.items() if day_in(label) is None):
        header.refuse(k, "the heading gives no day", "Head each count with its days prior, as in on_hand_28")
    if may_be_numbering(list(labels.values())) and min(map(_day, labels.values())) == 1:
        counts = np.nanmean(_numbers(sheet, labels), 0)
        if counts[0] <= counts[-1]:
            fault = "the headings may number the snapshots, or give their days prior"
            header.refuse(min(labels), fault, "Head each with D- and its days prior, as in on_hand_D-28")
    measures = {"on_hand": {k: str(_day(label)) for k, label in labels.items()}}
    for k, measure, label in spreads_in(sheet.header, {"fare", "open"}):
        if day_in(label) is not None:
            measures.setdefault(measure, {})[k] = str(_day(label))
    return melted(sheet, "days_prior", measures)


def as_availability(header: Header) -> Sheet | None:
    """Only a file's name can tell that columns headed by classes alone hold their seats."""
    sheet = header.sheet
    classes = {k: it.strip() for k, it in enumerate(sheet.header) if BARE_CLASS.fullmatch(it.strip())}
    if len(classes) > 1 and is_named(sheet, "avail") and not header.has("class", "open", "seats"):
        return melted(sheet, "class", {"seats": classes})
    return None


def _day(label: str) -> int:
    return day_in(label) or 0


def _numbered(sheet: Sheet) -> dict[str, Labels]:
    """The headings that hold one number, by the rest of the heading, with * for that number."""
    stems: dict[str, Labels] = {}
    for k, heading in enumerate(it.strip()[:100] for it in sheet.header):
        if day_in(heading) is not None:
            stems.setdefault("*", {})[k] = heading
        elif found := NUMBERED.fullmatch(heading):
            stems.setdefault(f"{found['before']}*{found['after']}", {})[k] = found["day"]
    return stems


def _dates(sheet: Sheet, labels: Labels) -> Labels:
    """Those of the labels that are dates."""
    typed = {k: label for k, label in labels.items() if re.search(r"\d\D+\d|\d{8}", label)}
    read = as_dates(pl.Series(list(typed.values()), dtype=pl.String).unique(), sheet.dialect.dates)
    faulty = {cell for refusal in read.refusals if "not a date" in refusal[1] for cell in refusal[0]}
    return {k: label for k, label in typed.items() if label not in faulty}


def _counts_by_day(header: Header) -> Labels:
    """The columns whose headings or numbers show that they are on hand. Those that may be are refused."""
    sheet = header.sheet
    stems = {stem: labels for stem, labels in _numbered(sheet).items() if len(labels) > 1}
    if len(dates := _dates(sheet, dict(enumerate(sheet.header)))) > 1:
        stems["*"] = dates
    words = {
        stem: re.sub(r"(?i)(?<![a-z])(days?|prior|out|dtd|dbd|dp|at)(?![a-z])", "", stem) for stem in stems
    }
    if any(day_in(spread.label) is not None for spread in spreads_in(sheet.header, {"bookings"})):
        return {}
    for stem, labels in stems.items():
        if squeezed(words[stem]) in ON_HAND:
            return labels
    if header.has("bookings", "on_hand") or spreads_in(sheet.header, {"bookings"}):
        return {}
    stem = next((stem for stem in stems if not squeezed(words[stem]) or COUNT.search(stem)), "")
    if not stem or is_named(sheet, "avail"):
        return {}
    if is_named(sheet, "snapshot|on_?hand|(booking_?)?curve|cum|boh") or _build_up(sheet, stems[stem]):
        return stems[stem]
    fault = "the columns of days may hold the bookings made in each frame, or those on hand"
    remedy = f"{NAME_IT.format(stem)}. If they are each frame's own, head them as in bookings_D28"
    header.refuse(min(stems[stem]), fault, remedy)


def _numbers(sheet: Sheet, labels: Labels) -> np.ndarray:
    return sheet.select(
        pl.col(str(k)).cast(pl.String).cast(pl.Float64, strict=False) for k in labels
    ).to_numpy()


def _build_up(sheet: Sheet, labels: Labels) -> bool:
    """Whether there are many days, over which the counts grow with none of the noise of pick-up."""
    if len(labels) < MANY_DAYS:
        return False
    counts = _numbers(sheet, dict(sorted(labels.items(), key=lambda item: -abs(_day(item[1])))))
    steps = np.diff(counts)
    rises, falls = np.nansum(np.maximum(steps, 0)), -np.nansum(np.minimum(steps, 0))
    return bool(rises > falls and (falls <= SMOOTH * rises or rises + falls < SMOOTH * np.nansum(counts)))
