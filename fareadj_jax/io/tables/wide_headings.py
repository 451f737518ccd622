"""Headings that name a class or a frame as well as a column: `fare_Y`, `Y fare`, `demand_28` or `D28`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fareadj_jax.io.parsing.headings import ALIASES, KNOWN, UNIT, key, squeezed
from fareadj_jax.io.parsing.numerals import CURRENCY, SAME_CURRENCY
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS

# The columns that may differ between classes or frames, and so may be written once for each.
MEASURES = (
    *("fare", "demand", "product_demand", "price_demand", "sd", "weight", "open", "bookings"),
    *("beta", "beta_se", "frat5", "base_fare", "arrivals"),
)
# "Booked 28" is as likely the count on hand on that day.
SPELLINGS = {
    spelling: name for name in MEASURES for spelling in {squeezed(name), *ALIASES[name]} - {"booked"}
}
GAP = re.compile(r"""[\s_.:,/()\[\]'"]+|(?<=\w)-|(?<=[a-z])(?=[A-Z0-9])""")
EDGES = " \t\r\n_.:,/()[]'\""
# R puts an X before a heading that is a number.
DAY = re.compile(
    r"(?i)(?:(?:d|t|dp|dtd|dbd|days?(?:[ _]?(?:prior|out))?)[ _-]*|x|(?P<minus>-))?"
    r"(?P<number>[0-9]{1,3})(?:\.0)?(?:[ _]?(?:d|days?(?:[ _](?:prior|out|before))?)(?: 00:00:00)?)?"
)
COUNTS_BACK = re.compile(r"(?i)-|dp|dtd|dbd|days|prior|out|before")
BARE_CLASS = re.compile(r"[A-Z][0-9]?")
NOT_CLASSES = {
    *("min", "max", "mean", "avg", "average", "median", "sum", "total"),
    *("basis", "type", "code", "currency", "rules", "id", "name"),
}


class Spread(NamedTuple):
    """A column that holds one measure for one class or frame."""

    position: int
    measure: str
    label: str


def day_in(label: str) -> int | None:
    if not (found := DAY.fullmatch(unicodedata.normalize("NFKC", label).strip())):
        return None
    return int(found["number"]) * (-1 if found["minus"] else 1)


def may_be_numbering(labels: Sequence[str]) -> bool:
    """Whether labels such as 1, 2, 3 or T1, T2, T3 may count forwards, and not back from departure."""
    numbers = [day for day in dict.fromkeys(map(day_in, labels)) if day is not None]
    if len(numbers) < 2 or any(map(COUNTS_BACK.search, labels)):
        return False
    first = min(numbers)
    return first in (0, 1) and max(numbers) == first + len(numbers) - 1 and numbers[0] == first


def currency_in(heading: str) -> str | None:
    sign = (unit := UNIT.search(heading)) and re.search(CURRENCY, unit[0])
    return SAME_CURRENCY.get(sign[0], sign[0]) if sign else None


def spreads_in(header: Sequence[str], measures: Collection[str]) -> list[Spread]:
    found = []
    for position, heading in enumerate(header[:MAX_COLUMNS]):
        if key(heading) not in KNOWN and (split := _split(heading[:100])) and split[0] in measures:
            found.append(Spread(position, *split))
    return found


def implied_headings(header: Sequence[str]) -> list[str]:
    """The measures that headings name with several labels, or with one that is plainly a class."""
    spreads = spreads_in(header, MEASURES)
    counts = Counter(spread.measure for spread in spreads)
    counts.update(
        spread.measure for spread in spreads if len(spreads) > 1 and BARE_CLASS.fullmatch(spread.label)
    )
    return [measure for measure, count in counts.items() if count > 1]


def _split(heading: str) -> tuple[str, str] | None:
    """The longest measure that starts or ends a heading, and the rest."""
    if not heading.rstrip().lower().endswith("days"):
        heading = UNIT.sub("", heading)
    splits = []
    for gap in GAP.finditer(heading):
        left, right = heading[: gap.start()], heading[gap.end() :]
        for name, rest in ((left, right), (right, left)):
            label = re.sub(r"(?i)^class[ _]+|[ _]+class$", "", rest.strip(EDGES))
            if (spelling := squeezed(name)) in SPELLINGS and label and label.lower() not in NOT_CLASSES:
                splits.append((len(spelling), SPELLINGS[spelling], label))
    return max(splits, key=lambda split: split[0])[1:] if splits else None
