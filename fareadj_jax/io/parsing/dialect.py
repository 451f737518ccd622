"""What the user says about a file that the file itself leaves open."""

import codecs
from dataclasses import dataclass

from fareadj_jax.base.errors import InputError, InputProblem

DECIMALS = ("point", "comma")
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Dialect:
    """None leaves the matter to the evidence in each file."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        for name, value, choices in (("decimal", self.decimal, DECIMALS), ("dates", self.dates, DATE_ORDERS)):
            if value is not None and value not in choices:
                raise InputError(InputProblem(f"{name} is {value!r}", f"Choose {' or '.join(choices)}"))
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError) as error:
                remedy = "Name a text encoding, such as utf-8, cp1252, cp1250 or shift_jis"
                raise InputError(InputProblem(f"encoding is {self.encoding!r}", remedy)) from error


UNSTATED = Dialect()
