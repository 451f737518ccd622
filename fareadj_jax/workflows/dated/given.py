"""The controls that `evaluate` is given for a schedule, as each of its pieces takes them."""

from dataclasses import replace
from typing import Any

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.schema import WHEN_AND_WHERE
from fareadj_jax.io.parsing.table import Findings
from fareadj_jax.io.tables.controls import SCHEMAS, find_controls
from fareadj_jax.io.tables.dated.columns import read_dated
from fareadj_jax.io.tables.dated.rows import with_columns
from fareadj_jax.io.tables.sources import files_of, is_source
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.timetable import CABIN, DEPARTURE
from fareadj_jax.workflows.given_controls import tables_of
from fareadj_jax.workflows.optimize import Controls


class DatedControls:
    """A row with no departure holds on every date that has no rows of its own, and so for cabins."""

    def __init__(self, controls: Any, horizon: Horizon, dialect: Dialect) -> None:
        sources: Any = tables_of(controls) if isinstance(controls, Controls) else controls
        sources = list(sources) if isinstance(sources, list | tuple) else [sources]
        if not sources or not all(map(is_source, sources)):
            fault = f"controls has the type {type(controls).__name__}, and the network has dates or cabins"
            raise InputError(InputProblem(fault, "Pass files, folders, data frames or what optimize returns"))
        sheets, findings, self.horizon = find_controls(sources, dialect), Findings(), horizon
        self.tables = {}
        for name in filter(sheets.get, sheets):
            schema = replace(SCHEMAS[name], columns=(*SCHEMAS[name].columns, *WHEN_AND_WHERE))
            table = read_dated(schema, sheets[name], findings)
            kind, schedule = table.schema.columns[0].name, horizon.schedule
            known = pl.Series(schedule.leg_names if kind == "leg" else schedule.path_names)
            fault, remedy = f"the network has no {kind} {{{kind}}}", "Correct the name, or remove its rows"
            findings.refuse(table, table.codes(kind, known) < 0, kind, fault, remedy)
            findings.stop_if_any()
            rows = with_columns(table, departure=pl.Date, cabin=pl.String).frame
            self.tables[name] = rows.drop("_sheet", "_row", "_faulty")
        self.files = files_of([sheet for found in sheets.values() for sheet in found])
        self.notices = tuple(findings.notices)

    def of(self, piece: Piece) -> list[pl.DataFrame]:
        return [self._rows_of(piece, rows) for rows in self.tables.values()]

    def _rows_of(self, piece: Piece, rows: pl.DataFrame) -> pl.DataFrame:
        network, horizon = piece.network, self.horizon
        if (kind := "leg" if "leg" in rows.columns else "path") == "leg":
            names = piece.legs.with_columns(
                label=pl.Series(network.legs), now=horizon.leg_now[piece.resources]
            )
        else:
            names = piece.paths.with_columns(label=pl.Series(network.paths), now=horizon.now[piece.journeys])
        parts, marks = [], [name for name in (DEPARTURE, CABIN) if name in names.columns]
        for stated in dict.fromkeys([tuple(marks), tuple(marks[:1]), tuple(marks[1:]), ()]):
            alike = rows.filter(True, *(pl.col(name).is_not_null() == (name in stated) for name in marks))
            parts.append(alike.join(names.select(kind, *stated, "label", "now"), [kind, *stated]))
            names = names.join(parts[-1], "label", "anti")
        own = pl.concat(parts).with_columns(pl.col("label").alias(kind))
        if "days_prior" in own.columns:
            # The last rows given by today are those in force, and a piece's first frame is today.
            days = pl.col("days_prior")
            in_force = pl.coalesce(days.filter(days >= pl.col("now")).min(), days.max()).over(kind)
            is_later = (days < in_force) & (days.is_in(network.days_prior.tolist()) | (kind == "leg"))
            own = own.filter((days == in_force) | is_later)
            own = own.with_columns(
                days_prior=pl.when(days == in_force).then(network.days_prior[0]).otherwise(days)
            )
        return own.drop(DEPARTURE, CABIN, "label", "now")
