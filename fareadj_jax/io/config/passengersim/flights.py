"""PassengerSim's places, legs and paths."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from fareadj_jax.io.config.passengersim import keys
from fareadj_jax.io.config.passengersim.document import Document, Row

EARTH_RADIUS = 3958.8  # miles
USUAL_DATE, USUAL_CABIN = date(2020, 3, 1), "Y"
FIRST_UNIX_TIME = 10**8  # a smaller number is more likely a clock time with no colon


class Flights:
    def __init__(self, document: Document) -> None:
        self.document, self.rows = document, document.rows("legs")
        self.places = {
            name: document.renamed(place, keys.PLACE, "places")
            for name, place in document.named("places").items()
        }
        self.has_cabins = any(isinstance(row.get("capacity"), dict) for row in self.rows)

    def distance(self, row: Row) -> float | None:
        """Along the great circle, in miles."""
        ends = [str(row.get(end)) for end in keys.MARKET]
        if not all({"lat", "lon"} <= self.places.get(end, {}).keys() for end in ends):
            return None
        north, east, other_north, other_east = (
            math.radians(self.document.number(self.places[end][axis], f"places.{end}"))
            for end in ends
            for axis in ("lat", "lon")
        )
        across = math.cos(north) * math.cos(other_north) * math.sin((other_east - east) / 2) ** 2
        haversine = min(max(math.sin((other_north - north) / 2) ** 2 + across, 0), 1)
        return 2 * EARTH_RADIUS * math.asin(math.sqrt(haversine)) or None

    def airports(self, *, with_offsets: bool) -> dict[str, Row]:
        waits = ("min_connection", "max_connection")
        airports = {
            name: {key: place[key] for key in waits if key in place} for name, place in self.places.items()
        }
        for airport in airports.values():
            if isinstance(airport.get(waits[0]), dict | list):
                self.document.material["places.mct by domestic and international"] = None
                del airport[waits[0]]
        for k, row in enumerate(self.rows if with_offsets else ()):
            for end in keys.MARKET:
                offset = self._zone(k, end).utcoffset(datetime.combine(self._days[k], time(12)))
                airports.setdefault(str(row.get(end)), {})["utc_offset"] = (
                    offset or timedelta()
                ) / timedelta(hours=1)
        used = {str(row.get(end)) for row in self.rows for end in keys.MARKET} or airports.keys()
        return {name: airport for name, airport in airports.items() if airport and name in used}

    @cached_property
    def _names(self) -> list[Any]:
        """A flight number that legs share gets their origin, or failing that their place in the list."""
        names = [row.get("fltno", row.get("leg_id")) for row in self.rows]
        for marks in ([row.get("orig") for row in self.rows], range(1, len(names) + 1)):
            full = [(str(row.get("carrier")), str(name)) for row, name in zip(self.rows, names, strict=True)]
            counts = Counter(full)
            names = [
                f"{name}/{mark}" if counts[key] > 1 and name else name
                for name, key, mark in zip(names, full, marks, strict=True)
            ]
        return names

    def legs(self, capacity_multiplier: float) -> list[Row]:
        """In their order, and then their other cabins, so that a fault names the right entry."""
        first, legs, others = min(self._days, default=USUAL_DATE), [], []
        for k, row in enumerate(self.rows):
            leg = self.document.renamed(row, keys.LEG, "legs") | {"flight": self._names[k]}
            leg = {"distance": self.distance(row)} | leg
            leg |= {
                ours: self._clock(k, end, first) for ours, end in (("departs", "orig"), ("arrives", "dest"))
            }
            seats = leg.get("capacity")
            cabins = (
                seats
                if seats and isinstance(seats, dict)
                else {USUAL_CABIN if self.has_cabins else None: seats}
            )
            if capacity_multiplier != 1:
                place = f"legs, entry {k + 1}, capacity"
                scaled = (
                    min(self.document.number(each, place) * capacity_multiplier, 1e9)
                    for each in cabins.values()
                )
                cabins = dict(zip(cabins, (int(max(each, -1) + 1e-9) for each in scaled), strict=True))
            own = [leg | {"cabin": cabin, "capacity": seats} for cabin, seats in cabins.items()]
            legs.append(own[0])
            others += own[1:]
        return [{key: value for key, value in leg.items() if value is not None} for leg in legs + others]

    @cached_property
    def _days(self) -> list[date]:
        """Of each leg's departure, by the local clock."""
        given = {}
        for k, row in enumerate(self.rows):
            if moment := self._unix(k, "orig"):
                given[k] = moment.date()
            elif "date" in row:
                try:
                    given[k] = date.fromisoformat(str(row["date"])[:10])
                except ValueError:
                    place = f"legs, entry {k + 1}, date"
                    raise self.document.refusal(
                        place, "this is not a date", "Write it as 2020-03-01"
                    ) from None
        first = min(given.values(), default=USUAL_DATE)
        return [given.get(k, first) for k in range(len(self.rows))]

    def _given_time(self, k: int, end: str) -> Any:
        return self.rows[k].get("dep_time" if end == "orig" else "arr_time")

    def _unix(self, k: int, end: str) -> datetime | None:
        """Until a leg's times are adjusted, they are those of the local clock as if it kept UTC."""
        text, place = str(self._given_time(k, end)), f"legs, entry {k + 1}, time_adjusted"
        if not (text.isdecimal() and len(text) <= 10 and int(text) >= FIRST_UNIX_TIME):
            return None
        is_adjusted = self.document.flag(self.rows[k].get("time_adjusted", False), place)
        return datetime.fromtimestamp(int(text), self._zone(k, end) if is_adjusted else UTC)

    def _zone(self, k: int, end: str) -> tzinfo:
        place = self.places.get(str(self.rows[k].get(end)), {})
        name = self.rows[k].get(f"{end}_timezone", place.get("time_zone"))
        with suppress(KeyError, ValueError, TypeError, OSError, OverflowError):
            return ZoneInfo(name) if name else timezone(timedelta(seconds=float(place.get("tz_offset", 0))))
        fault = f"the time zone of its {end}, {str(name or place.get('tz_offset'))[:40]}, is not known"
        raise self.document.refusal(f"legs, entry {k + 1}", fault, "Give a name such as America/Chicago")

    def _clock(self, k: int, end: str, first: date) -> Any:
        """Local, with the hours going on from the first day of the schedule."""
        if moment := self._unix(k, end):
            return f"{24 * (moment.date() - first).days + moment.hour}:{moment.minute:02}"
        given, place = self._given_time(k, end), f"legs, entry {k + 1}"
        hours, colon, minutes = str(given).partition(":")
        later = self.document.number(self.rows[k].get("arr_day", 0), place) * (end == "dest")
        later += (self._days[k] - first).days
        if not (later and colon and hours[:3].isdecimal()):
            return given
        return f"{self.document.number(hours, place) + 24 * later:.0f}:{minutes}"

    def paths(self) -> Iterator[Row]:
        by_id: dict[str, list[int]] = {}
        for k, leg in enumerate(self.rows):
            by_id.setdefault(str(leg.get("leg_id", leg.get("fltno"))), []).append(k)
        for k, row in enumerate(self.document.rows("paths"), 1):
            ids, place = self.document.renamed(row, keys.PATH, "paths").get("legs"), f"paths, entry {k}"
            found = [by_id.get(str(one), []) for one in (ids if isinstance(ids, list) else [ids])]
            if not found or any(len(match) != 1 for match in found):
                remedy = "List one leg_id for each, or a fltno that only one leg has"
                raise self.document.refusal(place, "its legs are not known", remedy)
            carriers = [self.rows[match[0]].get("carrier") for match in found]
            if any(carrier != carriers[0] for carrier in carriers):
                raise self.document.refusal(place, "interline paths are not modelled", "Remove the path")
            yield {"carrier": carriers[0], "flights": [self._names[match[0]] for match in found]}
