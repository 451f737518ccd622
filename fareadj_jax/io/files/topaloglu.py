"""Topaloglu's (2009) benchmark format for hub networks.

Blank lines and `#` lines aside, a file has the number of periods; the number of legs and a `from to capacity`
line for each; the number of products and a `from to class fare` line for each; and a line for each period,
earliest first, with its index and pairs of `[ from to class ]` and a request probability. Node 0 is the hub.
"""

import math
import re
from collections.abc import Iterator
from typing import NoReturn

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_FRAMES, MAX_NUMBER, MAX_SEATS
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.files.filenames import format_of

HEAD_BYTES = 1 << 16
MOST_ROWS = 20_000_000


def _text(data: bytes) -> str:
    """Only comments may hold anything but ASCII, so the code page does not matter."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if words := line.partition("#")[0].replace("[", " ").replace("]", " ").split():
            yield number, words


def is_topaloglu(entry: Entry) -> bool:
    """A table starts with a header, and this format with a lone number."""
    _, words = next(_lines(_text(entry.head(HEAD_BYTES))), (0, []))
    return len(words) == 1 and words[0].isdecimal() and format_of(entry.name) not in (".csv", ".tsv")


class _Reader:
    def __init__(self, entry: Entry) -> None:
        self.name, self.row = str(entry), 0
        self.lines = _lines(_text(entry.read()))

    def refuse(self, fault: str, remedy: str) -> NoReturn:
        raise InputError(InputProblem(fault, remedy, self.name, self.row or None))

    def line(self, content: str, length: int | None = None) -> list[str]:
        self.row, words = next(self.lines, (self.row, []))
        if not words:
            self.refuse(f"the file ends where Topaloglu's format has {content}", "Check that it is complete")
        if length and len(words) != length:
            self.refuse(f"Topaloglu's format has {content} here", "Correct the line, or the count above it")
        return words

    def number(self, word: str, name: str, least: float, most: float) -> float:
        try:
            number = float(word)
        except ValueError:
            number = math.nan
        if not least <= number <= most:
            self.refuse(f"{name} is {word[:40]!r}", f"Write a number from {least:g} to {most:,.0f}")
        return number

    def whole(self, word: str, name: str, least: int = 0, most: int = 10**9) -> int:
        if (number := self.number(word, name, least, most)) % 1:
            self.refuse(f"{name} is {word[:40]!r}", "Write a whole number")
        return int(number)

    def count(self, name: str, most: int = 10**9) -> int:
        return self.whole(self.line(name, 1)[0], name, 1, most)

    def key(self, words: list[str]) -> tuple[int, ...]:
        return tuple(self.whole(word, "a node or class") for word in words)


def read_topaloglu(entry: Entry) -> dict[str, pl.DataFrame]:
    """The legs, paths and products tables. Each period is a frame, and `days_prior` counts those left."""
    reader = _Reader(entry)
    periods = reader.count("the number of periods", MAX_FRAMES)
    capacity: dict[tuple[int, ...], int] = {}
    for _ in range(reader.count("the number of legs")):
        *leg, seats = reader.line("a leg's from, to and capacity", 3)
        if reader.key(leg) in capacity:
            reader.refuse(f"leg {'-'.join(leg)} is listed twice", "Remove one")
        capacity[reader.key(leg)] = reader.whole(seats, "the capacity", 0, MAX_SEATS)
    fare: dict[tuple[int, ...], float] = {}
    routes = {}
    for _ in range(reader.count("the number of products", MOST_ROWS // periods)):
        *product, price = reader.line("a product's from, to, class and fare", 4)
        origin, destination, _ = key = reader.key(product)
        if key in fare:
            reader.refuse(f"product {' '.join(product)} is listed twice", "Remove one")
        fare[key] = reader.number(price, "the fare", 0, MAX_NUMBER)
        routes[key[:2]] = [key[:2]] if 0 in key[:2] else [(origin, 0), (0, destination)]
        if missing := [leg for leg in routes[key[:2]] if leg not in capacity]:
            reader.refuse(f"this product flies leg {_name(missing[0])}, which is not listed", "Add the leg")
    demand = [probability for period in range(periods) for probability in _period(reader, period, fare)]
    if extra := next(reader.lines, None):
        reader.row = extra[0]
        reader.refuse(f"there is more after the last of {periods} periods", "Correct the number of periods")
    products = {
        "path": [_name(key[:2]) for key in fare] * periods,
        "class": [str(key[2]) for key in fare] * periods,
        "days_prior": [left for left in range(periods, 0, -1) for _ in fare],
        "fare": list(fare.values()) * periods,
        "product_demand": demand,
    }
    uses = [{"path": _name(trip), "leg": _name(leg)} for trip, legs in routes.items() for leg in legs]
    legs = {"leg": list(map(_name, capacity)), "capacity": list(capacity.values())}
    return {"legs": pl.DataFrame(legs), "paths": pl.DataFrame(uses), "products": pl.DataFrame(products)}


def _period(reader: _Reader, period: int, fare: dict[tuple[int, ...], float]) -> list[float]:
    index, *words = reader.line(f"period {period}")
    if reader.whole(index, "the period's index") != period or len(words) % 4:
        fault = f"this should be period {period}, with pairs of [ from to class ] and a probability"
        reader.refuse(fault, "Correct the line, and keep the periods in order from 0")
    given: dict[tuple[int, ...], float] = {}
    for at in range(0, len(words), 4):
        if (key := reader.key(words[at : at + 3])) not in fare or key in given:
            reader.refuse(f"product {' '.join(words[at : at + 3])} is unknown or repeated", "Correct it")
        given[key] = reader.number(words[at + 3], "a probability", 0, 1)
    if len(given) < len(fare):
        absent = " ".join(map(str, next(key for key in fare if key not in given)))
        reader.refuse(f"product {absent} has no probability", "Write 0 if it has no demand")
    if (total := sum(given.values())) > 1 + 1e-9:
        reader.refuse(f"the probabilities add up to {total:.10g}", "Make them add up to at most 1")
    return [given[key] for key in fare]


def _name(nodes: tuple[int, ...]) -> str:
    return "-".join(map(str, nodes))
