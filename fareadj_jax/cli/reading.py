"""The options that settle what a file leaves open, shared by every command that reads tables."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from cyclopts import Parameter


@Parameter(name="*", group="Reading files")
@dataclass(frozen=True, kw_only=True)
class FileReading:
    """How to read any file.

    Args:
        encoding: Of text files that are not UTF-8 or UTF-16, such as cp1252. The default is a guess.
        decimal: The decimal mark, for files in which 1,200 or 1.200 could mean either.
    """

    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None

    def keywords(self) -> dict[str, Any]:
        """As the library's functions take them."""
        return asdict(self)


@Parameter(name="*", group="Reading files")
@dataclass(frozen=True, kw_only=True)
class Reading(FileReading):
    """How to read a network.

    Args:
        dates: The order of day, month and year, for departures such as 01/02/2027.
        today: A date such as 2027-03-01. It puts each departure at its own days prior, and skips flown ones.
    """

    dates: Literal["dmy", "mdy", "ymd"] | None = None
    today: str | None = None


@Parameter(name="*", group="Reading files")
@dataclass(frozen=True, kw_only=True)
class HistoryReading(FileReading):
    """How to read a history.

    Args:
        dates: The order of day, month and year, for departures such as 01/02/2026.
        today: A date such as 2027-03-01. Nothing later is used, and departures from then on have not flown.
        frames: The days prior on which the frames start, such as 63,28,7. The default suits the history.
        on_hand: The heading of the counts on hand, with * for the day if each has a column.
        missing: What a row that pick-up lacks stands for: a closed class, or an open one with no bookings.
    """

    dates: Literal["dmy", "mdy", "ymd"] | None = None
    today: str | None = None
    frames: str | None = None
    on_hand: str | None = None
    missing: Literal["closed", "zero"] | None = None


AS_SAVED, HISTORY_AS_SAVED = Reading(), HistoryReading()
