"""Whether the labels of wide columns are plainly days or classes, and not years, scenarios or the like."""

import re
import unicodedata
from collections.abc import Collection, Iterable

UNMARKED = re.compile(r"(?i)x?([0-9]+)(?:\.0)?")
PERCENTILES = {*range(0, 101, 5), 1, 2, 97, 98, 99, 975, 995, 999}
YEARS = range(18, 36)
CODE = re.compile(r"[A-Za-z][0-9]?")
# Q1 and Q2 may be quarters, and likewise halves, months, weeks, days, periods, scenarios and versions.
SERIES = re.compile(r"(?i)([qhmwdtpsv])[0-9](?: \1[0-9])+")
FARE_WORD = re.compile(
    r"(?i)(?:semi|super|non|full|un)?(?:flex|flexi|flexible|saver|refundable|restricted)|semi|super|non"
    r"|basic|light|lite|classic|standard|smart|value|plus|full|discount|discounted|promo|eco"
)


def other_meaning(labels: Iterable[str]) -> str | None:
    """What else the labels that are numbers alone may stand for."""
    found = (UNMARKED.fullmatch(unicodedata.normalize("NFKC", label).strip()) for label in labels)
    numbers = list(dict.fromkeys(int(match[1]) for match in found if match))
    if len(numbers) < 2:
        return None
    given, least, most = set(numbers), min(numbers), max(numbers)
    is_high = most >= 70 and not given & {30, 60}  # 90, 60 and 30 are the usual days
    if given == {100 - number for number in given} or (given <= PERCENTILES and (50 in given or is_high)):
        return "percentiles"
    is_run, is_weekly = most - least == len(numbers) - 1, all(number % 7 == 0 for number in numbers)
    if (is_run and least >= 10) or (least in YEARS and most in YEARS and not is_weekly):
        return "years or weeks"
    return "months or weeks" if is_run and least > 1 and numbers[0] == least else None


def doubtful_classes(labels: Collection[str]) -> list[str]:
    """Any word may name a day, a season, a cabin or a scenario, so only the usual names of classes pass."""
    words = {label: re.findall(r"[^\W_]+", label) for label in labels}
    if SERIES.fullmatch(" ".join(labels)):
        return list(labels)
    has_codes = any(map(CODE.fullmatch, labels))
    numbers_pass = not other_meaning(word for own in words.values() for word in own if word.isdigit())

    def passes(word: str) -> bool:
        if word.isdigit():
            return numbers_pass and len(word) < 4
        is_code = CODE.fullmatch(word) or (has_codes and re.fullmatch(r"[A-Z]{2}", word))
        return bool(is_code or FARE_WORD.fullmatch(word))

    return [label for label, own in words.items() if not own or not all(map(passes, own))]
