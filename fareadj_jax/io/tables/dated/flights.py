"""The resources of a schedule, and the dates on which each path can be flown over them."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Ints
from fareadj_jax.base.errors import InputProblem
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.dated.overbooking import leg_terms
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    IN_ORDER,
    IS_DATED,
    and_more,
    flags,
    place_of,
    shown,
    with_columns,
    with_rows,
)
from fareadj_jax.io.tables.schedule import distances, leg_rows, read_seats
from fareadj_jax.network.timetable import CABIN, iso, labels

MAX_JOURNEYS = 50_000_000
KEY = ["day", "leg", CABIN]
FLIGHT = ["day", "leg"]


class Flown(NamedTuple):
    """Each offering, which is a path and a cabin, on each day on which all its legs have that cabin."""

    offering: Ints
    day: Ints
    resources: Ints  # [journeys, most legs], padded with -1


def read_resources(legs: Table, own: Table, days: Ints, findings: Findings) -> pl.DataFrame:
    """By day, leg and cabin. A row with no departure holds on each of `days` that has no rows of its own.

    `own` are the rows of products that give their leg's capacity.
    """
    stated = pl.concat([legs.frame.select(KEY), own.frame.select("day", pl.col("path").alias("leg"), CABIN)])
    stated = stated.unique().sort(KEY)
    stated = stated.with_columns(label=labels(shown(stated, "leg")))
    labelled = []
    for table, column in ((legs, "leg"), (own, "path")):
        is_unplaced = (pl.col(CABIN) == "") & (pl.col(CABIN) != "").any().over("day", column)
        fault = f"the cell is empty, and leg {{{column}}} has cabins on other rows"
        findings.refuse(table, flags(table.frame, is_unplaced), CABIN, fault, "Name this row's cabin")
        frame = table.frame.join(stated.rename({"leg": column}), ["day", column, CABIN], "left", **IN_ORDER)
        labelled.append(with_rows(table, frame.with_columns(pl.col("label").alias(column))))
    capacity, sold = read_seats(labelled[0], labelled[1], stated["label"], findings)
    distance = distances(labelled[0], stated["label"], findings)
    terms = leg_terms(labelled[0], labelled[1], stated["label"], findings)
    stated = stated.drop("label").with_columns(*terms, capacity=capacity, sold=sold)
    stated = stated if distance is None else stated.with_columns(distance=distance)
    dated, undated = stated.filter(IS_DATED), stated.filter(~IS_DATED)
    _check_count(len(undated) * len(days), legs if len(legs) else own, findings)
    repeated = undated.drop("day").join(pl.Series("day", days, pl.Int32).to_frame(), how="cross")
    parts = (
        dated.with_columns(is_dated=True),
        repeated.join(dated, FLIGHT, "anti").with_columns(is_dated=False),
    )
    return pl.concat(parts, how="diagonal").sort(KEY)


def _check_count(count: int, table: Table, findings: Findings) -> None:
    if count > MAX_JOURNEYS:
        fault = f"the schedule has {count:,} dated legs or paths, and the limit is {MAX_JOURNEYS:,}"
        findings.problems.append(InputProblem(fault, "Give fewer dates at a time", table.sheets[0].name))
        findings.stop_if_any()


class Routes:
    """The legs of each offering as arrays [offerings, most legs]. The first column departs on its day."""

    def __init__(self, paths: Table, offerings: pl.DataFrame, resources: pl.DataFrame, findings: Findings):
        self.paths, self.offerings, self.resources, self.findings = paths, offerings, resources, findings
        self.legs = resources["leg"].unique().sort()
        self.cabins = pl.concat([pl.Series([""]), resources[CABIN], offerings[CABIN]]).unique().sort()
        leg_rows(paths, self.legs, findings)
        findings.stop_if_any()
        listed_rows = self._with_offsets(with_columns(paths, day_offset=pl.Float64))
        rows = offerings.select("path").with_row_index("offering").join(listed_rows, "path", "left")
        rows = rows.with_columns(pl.col("leg").fill_null(pl.col("path")), pl.col("day_offset").fill_null(0))
        self.rows = rows.sort("offering", pl.col("day_offset").abs(), "_sheet", "_row", maintain_order=True)
        start = ragged.run_starts(self.rows["offering"].to_numpy())
        self.row, self.is_leg = ragged.padded(start[:-1], np.diff(start), int(np.diff(start).max()))
        self.leg = codes(self.rows["leg"], self.legs)[self.row]
        self.offset = self.rows["day_offset"].cast(pl.Int64).to_numpy()[self.row]

    def _with_offsets(self, paths: Table) -> pl.DataFrame:
        """Where each leg flies on just one date, its name is enough to say which is meant."""
        offset, resources = pl.col("day_offset"), self.resources
        flights = resources.select(FLIGHT).unique()
        if (
            paths.frame["day_offset"].count() == 0
            and resources["is_dated"].all()
            and len(flights) == len(self.legs)
        ):
            rows = paths.frame.drop("day").join(flights, "leg", **IN_ORDER)
            rows = rows.with_columns(day_offset=pl.col("day") - pl.col("day").min().over("path"))
            if len(later := rows.filter(offset > 0)):
                self.findings.notices.append(
                    f"{place_of(paths, later)}: the legs of {listed(later['path'].unique().sort())} each fly "
                    "on one date, and are taken to connect across dates. Give a day_offset to be sure."
                )
        else:
            rows = paths.frame.with_columns(offset.fill_null(0))
            fault = "no leg of path {path} has a day_offset of 0"
            remedy = "Give each leg its days after the first leg's departure, which is 0 for the first"
            self.findings.refuse(
                paths, flags(rows, (offset != 0).all().over("path")), "day_offset", fault, remedy
            )
            fault, remedy = "{day_offset} is not a number of days within a year", "Give days, such as 1"
            self.findings.refuse(paths, flags(rows, offset.abs() > 366), "day_offset", fault, remedy)
            self.findings.stop_if_any()
        return rows.select("path", "leg", "day_offset", "_sheet", "_row", "_faulty")

    def flown(self, days: Ints, demand: Table) -> Flown:
        """Paths depart on `days`. `demand` has rows of each offering, at which to point out a fault."""
        resources = self.resources
        leg, cabin = codes(resources["leg"], self.legs), codes(resources[CABIN], self.cabins)
        day = resources["day"].to_numpy().astype(np.int64)
        flight = day * len(self.legs) + leg
        first = ragged.run_starts(flight)[:-1]
        first = first[np.isin(day[first], days)]
        first = first[np.argsort(leg[first], kind="stable")]
        begin, end = (np.searchsorted(leg[first], self.leg[:, 0], side=side) for side in ("left", "right"))
        _check_count(int((end - begin).sum()), demand, self.findings)
        offering, departs = (
            ragged.owners(ragged.starts(end - begin)),
            day[first][ragged.spans(begin, end - begin)],
        )
        wanted = codes(self.offerings[CABIN], self.cabins)[offering]
        used = np.full((len(offering), self.leg.shape[1]), -1, np.int32)
        flies, has_cabin = np.ones(used.shape, bool), np.ones(used.shape, bool)
        for position in range(used.shape[1]):
            at = np.flatnonzero(self.is_leg[offering, position])
            key = (departs[at] + self.offset[offering[at], position]) * len(self.legs)
            key += self.leg[offering[at], position]
            low, high = (np.searchsorted(flight, key, side=side) for side in ("left", "right"))
            named = ragged.find(flight * len(self.cabins) + cabin, key * len(self.cabins) + wanted[at])
            is_sole = (high - low == 1) & ((wanted[at] == 0) | (cabin.take(low, mode="clip") == 0))
            used[at, position] = np.where(is_sole, low, named)
            flies[at, position], has_cabin[at, position] = high > low, used[at, position] >= 0
        candidates = Flown(offering, departs, used)
        self._notice_unflown(candidates, ~flies)
        self._check_cabins(candidates, ~has_cabin & flies.all(1, keepdims=True), demand)
        kept = np.flatnonzero(has_cabin.all(1))
        kept = kept[np.argsort(departs[kept], kind="stable")]
        return Flown(offering[kept], departs[kept], used[kept])

    def _first(self, candidates: Flown, faulty: Flags) -> tuple[pl.DataFrame, int, str]:
        """The row of paths for the first faulty leg, its journey's day, and its own day in words."""
        journey, position = np.unravel_index(faulty.argmax(), faulty.shape)
        offering, day = candidates.offering[journey], int(candidates.day[journey])
        row = self.rows[int(self.row[offering, position])]
        return row, day, f" on {iso(day + self.offset[offering, position])}" * (day != ANY_DAY)

    def _notice_unflown(self, candidates: Flown, unflown: Flags) -> None:
        if unflown.any():
            row, day, when = self._first(candidates, unflown)
            self.findings.notices.append(
                f"{place_of(self.paths, row)}: {row['path'][0]} is not sold on {iso(day)}, as its leg "
                f"{row['leg'][0]} does not fly{when}.{and_more(unflown.any(1).sum(), 'dated path')} "
                "If it should be, add the flight or correct the day_offset."
            )

    def _check_cabins(self, candidates: Flown, lacking: Flags, demand: Table) -> None:
        if not lacking.any():
            return
        faulty = self.offerings[np.unique(candidates.offering[lacking.any(1)])]
        rows = with_rows(demand, demand.frame.join(faulty, faulty.columns, "semi", **IN_ORDER))
        fault = "a leg of {path} has several cabins, and nothing says which class {class} sells"
        remedy = "Add a cabin column here or in fares"
        self.findings.refuse(rows, flags(rows.frame, pl.col(CABIN) == ""), CABIN, fault, remedy)
        known = self.resources[CABIN].unique().sort()
        fault, remedy = "no leg has the cabin {cabin}", f"Name it as the legs do: {listed(known, 8)}"
        is_unknown = ~pl.col(CABIN).is_in(known.implode()) & (pl.col(CABIN) != "") & pl.col("has_demand")
        self.findings.refuse(rows, flags(rows.frame, is_unknown), CABIN, fault, remedy)
        self.findings.stop_if_any()
        row, _, when = self._first(candidates, lacking)
        offering = self.offerings[int(row["offering"][0])]
        place = place_of(demand, rows.frame.join(offering, offering.columns, "semi", **IN_ORDER))
        self.findings.notices.append(
            f"{place}: cabin {offering[CABIN][0]} of {row['path'][0]} is not sold, and its demand is left "
            f"out, where its leg {row['leg'][0]} has no such cabin{when}."
            f"{and_more(lacking.any(1).sum(), 'dated path')} If it should be sold, add the "
            "cabin to the leg, or move its demand to a cabin that the leg has."
        )
