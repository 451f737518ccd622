"""Telling a table of rivals' fares from one of the carrier's own."""

import re
from collections.abc import Sequence

from fareadj_jax.io.parsing.headings import key, meanings, squeezed
from fareadj_jax.io.parsing.sheet import Sheet

RIVALS = r"(rival|competitor)s?"
RIVAL_FARE = re.compile(rf"(lowest)?{RIVALS}(lowest)?(fare|price)s?")


def rival_fare_columns(header: Sequence[str]) -> list[int]:
    """Those with a heading such as Competitor fare."""
    return [k for k, heading in enumerate(header) if RIVAL_FARE.fullmatch(key(heading))]


def holds_rival_fares(sheet: Sheet) -> bool:
    """By its name, or as fares by market with no classes. The carrier's own tables have a class."""
    names, title = meanings(sheet.header), squeezed(sheet.path.stem) if sheet.path else ""
    if RIVAL_FARE.match(title) or (re.fullmatch(RIVALS, title) and names & {"market", "path"} == {"market"}):
        return True
    if rival_fare_columns(sheet.header) and not names - {"market", "path", "fare", "departure", "cabin"}:
        return True
    return names - {"departure", "cabin"} == {"market", "fare"}
