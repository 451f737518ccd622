"""The loops of a compiled program, read from XLA's text of it."""

import re
from typing import NamedTuple

COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
LAUNCH = re.compile(r" (?:fusion|copy|custom-call|sort)\(")
CALL = re.compile(r" call\(.*to_apply=%?([\w.-]+)")


class Loop(NamedTuple):
    launches: int  # in one pass, without those of the loops inside it
    is_known: bool  # otherwise the host waits for the device in each pass, to learn whether to go on


def loops_of(text: str) -> list[Loop]:
    bodies = dict(COMPUTATION.findall(text))

    def launches(name: str) -> int:
        return len(LAUNCH.findall(bodies[name])) + sum(map(launches, CALL.findall(bodies[name])))

    lines = (line for line in text.splitlines() if " while(" in line)
    return [
        Loop(launches(re.findall(r"body=%?([\w.-]+)", line)[0]), "known_trip_count" in line) for line in lines
    ]
