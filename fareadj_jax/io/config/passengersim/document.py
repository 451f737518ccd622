"""Access to PassengerSim's settings, which keeps a list of those that are not modelled."""

import math
from contextlib import suppress
from typing import Any, TypeAlias

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.config.passengersim.keys import IDLE_PREFIXES, Keys

Row: TypeAlias = dict[str, Any]

TRUE, FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
# These have an idle prefix, and turn on what the others with it only tune.
SWITCHES = ("cp_algorithm", "ancillaries")


class Document:
    def __init__(self, theirs: Row, files: str) -> None:
        self.theirs, self.files = theirs, files
        self.material: dict[str, None] = {}
        self.slight: dict[str, None] = {}
        self.assumed: dict[str, None] = {}

    def refusal(self, place: str, fault: str, remedy: str) -> InputError:
        return InputError(InputProblem(fault, remedy, f"{self.files}, {place}"))

    def mapping(self, value: Any, place: str) -> Row:
        if not isinstance(value, dict | None):
            raise self.refusal(place, "this is not a mapping", "Write `name: value` lines under it")
        return {key: item for key, item in (value or {}).items() if item is not None}

    def rows(self, section: str) -> list[Row]:
        rows = self.theirs.get(section) or []
        if not isinstance(rows, list):
            raise self.refusal(section, "this is not a list", "Begin each entry with a dash")
        return [self.mapping(row, f"{section}, entry {k}") for k, row in enumerate(rows, 1)]

    def named(self, section: str) -> dict[str, Row]:
        if isinstance(members := self.theirs.get(section), dict):
            return {name: self.mapping(member, f"{section}.{name}") for name, member in members.items()}
        named: dict[str, Row] = {}
        for k, row in enumerate(self.rows(section), 1):
            if not isinstance(row.get("name"), str) or row["name"] in named:
                raise self.refusal(f"{section}, entry {k}", "it has no name of its own", "Give it one")
            named[row["name"]] = row
        return named

    def renamed(self, row: Row, keys: Keys, section: str) -> Row:
        """The keys that are read, under our names."""
        for key in row.keys() - keys.ours.keys():
            is_idle = key in keys.idle.split() or (key.startswith(IDLE_PREFIXES) and key not in SWITCHES)
            if row[key] and not is_idle and f"{key}={_plain(row[key])}" not in keys.usual.split():
                (self.slight if key in keys.slight.split() else self.material)[
                    f"{section}.{key}".strip(".")
                ] = None
        return {keys.ours[key]: value for key, value in row.items() if key in keys.ours}

    def number(self, text: Any, place: str) -> float:
        with suppress(TypeError, ValueError):
            if math.isfinite(number := float(text)):
                return number
        raise self.refusal(place, f"{str(text)[:40]} is not a number", "Write one, such as 1.5")

    def flag(self, text: Any, place: str) -> bool:
        if str(text).lower() not in TRUE + FALSE:
            raise self.refusal(place, "this is not true or false", "Write one of them")
        return str(text).lower() in TRUE


def _plain(value: Any) -> str:
    with suppress(TypeError, ValueError):
        return f"{float(value):g}"
    text = str(value).lower()
    return "true" if text in TRUE else "false" if text in FALSE else text
