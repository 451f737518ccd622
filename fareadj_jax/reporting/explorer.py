"""The part of the optimize page in which a user finds a flight and reads its reasons, and the data for it."""

import base64
import gzip
import json
from functools import cached_property
from typing import Any

import altair as alt
import polars as pl

from fareadj_jax.network.timetable import DEPARTURE
from fareadj_jax.reporting import exceptions, explorer_charts
from fareadj_jax.reporting.explorer_charts import DAYS_SHOWN, FLIGHTS_SHOWN
from fareadj_jax.reporting.page import Section
from fareadj_jax.workflows.explain import REASON_WORDS, keys_of, used_legs
from fareadj_jax.workflows.optimize import Controls

# What a browser handles with ease: cells of the calendar, classes in ladders, and points of one curve.
CELLS, CLASSES, POINTS = 150_000, 1_000_000, 40
TEXT = (
    f"Up to {FLIGHTS_SHOWN} flights are drawn, with the highest bid prices first. With scripts on, "
    "search for a flight or a path, and click to see its classes and their reasons."
)


def _label(*columns: str) -> pl.Expr:
    return pl.concat_str(columns, separator=" ", ignore_nulls=True)


class Explorer:
    """A *flight* is a leg's cabin, and a *cell* is a flight on one date."""

    def __init__(self, controls: Controls, asked_legs: pl.DataFrame, asked_paths: list[str]) -> None:
        self.controls, legs = controls, controls.leg_results
        self.leg, self.path = keys_of(legs.columns, "leg"), keys_of(controls.availability.columns, "path")
        self.has_dates, self.found = DEPARTURE in self.leg, exceptions.exceptions(legs)
        of_paths = used_legs(self._scan("path_legs").filter(pl.col("path").is_in(asked_paths))).collect()
        price = pl.col("bid_price") * (pl.col("seats_left") > 0)
        cells = legs.with_columns(
            flight=_label(*(key for key in self.leg if key != DEPARTURE)),
            day=pl.col(DEPARTURE).rank("dense") - 1 if self.has_dates else 0,
        ).sort("day", -price, maintain_order=True)
        # Those that were asked for come first, then the exceptions, and then the nearest departures.
        first = [
            asked_legs,
            exceptions.listed(self.found),
            cells.filter(pl.col("leg").is_in(asked_legs["leg"].implode())),
            of_paths.sort(self.leg[1:] or "leg"),
            cells,
        ]
        order = pl.concat(rows.select(self.leg) for rows in first).unique(maintain_order=True)
        cells = order.join(cells, self.leg, nulls_equal=True, maintain_order="left")
        fitting = max(CELLS // cells["day"].n_unique(), 1)
        cells = cells.filter(
            pl.col("flight").is_in(cells["flight"].unique(maintain_order=True).head(fitting).implode())
        )
        is_asked = pl.col("leg").is_in(asked_legs["leg"].implode())
        self.flights = (
            cells.group_by("flight", maintain_order=True)
            .agg(pl.first("leg"), price=price.mean())
            .sort(is_asked, "price", descending=True, maintain_order=True)
            .with_row_index("rank")
        )
        self.cells = cells.join(
            self.flights["flight", "rank"], "flight", maintain_order="left"
        ).with_row_index("id")
        self.dates = cells[DEPARTURE].unique().sort().cast(pl.String).to_list() if self.has_dates else []

    def _scan(self, table: str) -> pl.LazyFrame:
        return self.controls._scanned(table)

    def sections(self) -> list[Section]:
        shown = self.cells.filter(pl.col("rank") < FLIGHTS_SHOWN, pl.col("day") < DAYS_SHOWN).select(
            "id", "flight", "rank", "day",
            text=pl.lit(""),
            date=pl.col(DEPARTURE).cast(pl.String) if self.has_dates else pl.lit(""),
            seats="seats_left", load="expected_load", price="bid_price",
        )  # fmt: skip
        chart = explorer_charts.flights({"values": shown.to_dicts()}, len(self.dates))
        title = "Flights by date" if self.has_dates else "Flights"
        return [
            Section(
                title,
                TEXT + " Dark purple is sold out." * self.has_dates,
                {"calendar" if self.has_dates else "flights": chart},
                name="flights",
            ),
            exceptions.section(self.controls.leg_results, self.found),
        ]

    @cached_property
    def _uses(self) -> pl.DataFrame:
        """Each cell's `id` with the keys of each path over it."""
        theirs = [key if key == "leg" else f"leg_{key}" for key in self.leg]
        cells = self.cells.select(
            "id", *(pl.col(key).alias(it) for key, it in zip(self.leg, theirs, strict=True))
        )
        uses = self._scan("path_legs").join(cells.lazy(), theirs, nulls_equal=True)
        return uses.select("id", "leg", *self.path).sort("id", *self.path).collect()

    def data(self, room: int) -> str:
        """As many cells in detail as fit in this many letters. Base64 can hold no markup."""
        classes_a_path = self.controls._rows("availability") / max(self.controls.summary["paths"], 1)
        is_new = self._uses.select(pl.struct(self.path).is_first_distinct()).to_series()
        too_many = self._uses.filter(is_new.cum_sum() * classes_a_path > CLASSES)["id"]
        count = too_many[0] if len(too_many) else len(self.cells)
        while len(text := self._packed(count)) > room and count:
            count = int(0.95 * count * room / len(text))
        return text

    def _packed(self, count: int) -> str:
        """With the first `count` cells in detail."""
        uses = self._uses.filter(pl.col("id") < count)
        paths = uses.select(self.path).unique(maintain_order=True).with_row_index("number")
        classes = (
            self._scan("availability")
            .join(paths.lazy(), self.path, nulls_equal=True, maintain_order="left")
            .sort("number", "fare", descending=[False, True], nulls_last=True, maintain_order=True)
            .collect()
        )
        of_paths = classes.group_by("number", maintain_order=True).agg(
            pl.first(*self.path, "bid_price"), size=pl.len()
        )
        uses = uses.join(of_paths.with_row_index("place"), self.path, nulls_equal=True, maintain_order="left")
        over = self._uses.group_by("leg").agg(paths=pl.col("path").unique().sort().str.join("\n"))
        flights = self.flights.join(over, "leg", "left", maintain_order="left")
        tables = {
            "flights": flights.select(
                name="flight",
                leg="leg",
                text=pl.concat_str("flight", "paths", separator="\n", ignore_nulls=True),
            ),
            "cells": self.cells.select(
                "rank", "day", seats="seats_left", load="expected_load", price="bid_price"
            ),
            "uses": uses.select(cell="id", path="place"),
            "paths": of_paths.select("size", name="path", label=_label(*self.path), price="bid_price"),
            "classes": classes.select(
                "fare",
                "seats",
                "reason",
                name="class",
                adjusted="adjusted_fare",
                demand=pl.col("adjusted_demand") * 100,
            ),
            "curves": self._curves(count),
            "exceptions": exceptions.listed(self.found)
            .join(self.cells, self.leg, "left", nulls_equal=True, maintain_order="left")
            .select(cell="id"),
        }
        charts = explorer_charts.details() | {
            "flights": explorer_charts.flights(alt.NamedData("rows"), len(self.dates))
        }
        rest: dict[str, Any] = {
            "dates": self.dates,
            "detailed": count,
            "total": len(self.controls.leg_results),
            "words": REASON_WORDS,
            "charts": {name: chart.to_dict(validate=False) for name, chart in charts.items()},
        }
        columns = (
            f'"{name}":{rows.with_columns(pl.col(pl.Float64).round(2)).select(pl.all().implode()).write_ndjson()}'
            for name, rows in tables.items()
        )
        text = f"{{{','.join(columns)},{json.dumps(rest)[1:]}"
        return base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()

    def _curves(self, count: int) -> pl.DataFrame:
        """Some of each cell's bid prices now, with its first and last."""
        if self.controls.bid_prices is None:
            return pl.DataFrame(schema=dict.fromkeys(("cell", "seats", "price"), pl.Int64))
        cells = self.cells.head(count).select("id", *self.leg)
        rows = self._scan("bid_prices").join(cells.lazy(), self.leg, nulls_equal=True)
        rows = rows.filter(pl.col("days_prior") == pl.max("days_prior").over("id")).sort("id", "seats_left")
        place, size = pl.int_range(pl.len()).over("id"), pl.len().over("id")
        rows = rows.filter((place % (size // POINTS + 1) == 0) | (place == size - 1))
        return rows.select(cell="id", seats="seats_left", price="bid_price").collect()
