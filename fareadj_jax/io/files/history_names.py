"""Which files or sheets are parts of a history, and which are other versions of it."""

import re
from collections.abc import Collection

from fareadj_jax.io.files.filenames import table_in
from fareadj_jax.io.parsing.headings import plain, spaced

HISTORY = "history"
FORMS = ("sales", "snapshots", "bookings", "pickup", "availability")
EVENTS = "events"
COMPANIONS = ("fares", EVENTS)  # the tables that are read beside a history
MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
PERIOD = re.compile(rf"\d*(?:{MONTH})\d*|\d*(?:[qhwmt]|wk|week|fy|part)?\d+|week|part|to|of")
OTHER_VERSION = re.compile(
    r"(?:old|new|prev(?:ious)?|latest|final|draft|backup|bak|copy|orig(?:inal)?|raw|archived?|te?mp"
    r"|clean(?:ed)?|fixed|corrected|edited|revised|updated|adjusted|filtered|processed|sorted|dedup(?:ed)?"
    r"|unconstrained|sim(?:ulated|ulation)?|synthetic|generated|fake|dummy|mock|demo|example|template"
    r"|test(?:ing)?|train(?:ing)?|validation|holdout|sampled?|subset|small|all|full|merged|combined"
    r"|ver(?:sion)?|rev)\d*|v\d+"
)
COPY_NUMBER = re.compile(r"\(\d{1,2}\)\s*$")


def words_after_history(stem: str) -> list[str]:
    """The rest of a name such as history_east, or nothing for a name of another kind."""
    first, *words = re.sub(r"^history(?=\d)", "history_", plain(spaced(stem))).split("_")
    return words if first == HISTORY else []


def is_dated(stem: str) -> bool:
    words = words_after_history(stem)
    return bool(words) and all(map(PERIOD.fullmatch, words)) and not COPY_NUMBER.search(stem)


def may_be_part(stem: str, beside: Collection[str]) -> bool:
    """A word such as east names a part only where no name is plain, numbered or dated."""
    if is_dated(stem):
        return True
    words = words_after_history(stem)
    if not words or COPY_NUMBER.search(stem) or any(map(OTHER_VERSION.fullmatch, words)):
        return False
    return not any(table_in(other, [HISTORY]) or is_dated(other) for other in beside)
