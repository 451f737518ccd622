"""The FRAT5 curve that a hybrid forecast is given: one number, one for each frame, or a table."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.dialect import UNSTATED, Dialect
from fareadj_jax.io.parsing.near_names import Hints, notice_near_names
from fareadj_jax.io.parsing.schema import DAYS_PRIOR, Column, Schema
from fareadj_jax.io.parsing.table import Findings, codes, read_table
from fareadj_jax.io.tables.history import NamedHistory
from fareadj_jax.io.tables.sources import Source, is_source, table_sheets

Curve: TypeAlias = float | Sequence[float] | Source

FRAT5 = Schema("frat5", (Column("path", "text", required=False), DAYS_PRIOR, Column("frat5")))
ABOVE_ONE = "Give ratios of fares above 1, such as 1.5"


def read_frat5(curve: Curve, named: NamedHistory, dialect: Dialect = UNSTATED) -> tuple[Floats, list[str]]:
    """The FRAT5 of each of the history's products, and notices."""
    if is_source(curve):
        return _from_table(curve, named, dialect)
    days = named.by_frame.days_prior
    try:
        values = np.asarray(curve, float).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(
            InputProblem(f"frat5 is {curve!r}", "Pass a number, a list of them, or a table")
        ) from error
    if len(bad := values[~((values > 1) & (values < np.inf))]):
        raise InputError(InputProblem(f"frat5 is {bad[0]:g}", ABOVE_ONE))
    if len(values) not in (1, len(days)):
        fault = f"frat5 has {len(values)} values and the history has {len(days)} frames"
        raise InputError(
            InputProblem(fault, f"Give one value, or one for each frame from days_prior {days[0]:g} down")
        )
    return np.broadcast_to(values, days.shape)[named.by_frame.frame], []


def _from_table(source: Source, named: NamedHistory, dialect: Dialect) -> tuple[Floats, list[str]]:
    findings, history = Findings(), named.by_frame
    sheets = table_sheets(source, FRAT5, dialect, "the frat5 table")
    table = read_table(FRAT5, sheets, findings)
    for column in filter(table.has, ("path", "days_prior")):
        fault, remedy = f"other files of the table have a {column} column", "Give them all the same columns"
        findings.refuse(table, ~table.comes_with(column), column, fault, remedy)
    findings.refuse(table, table.numbers("frat5", 2.0) <= 1, "frat5", "{frat5} is not above 1", ABOVE_ONE)
    findings.stop_if_any()
    notice_near_names("path", [(table, "path")], findings)
    frames, paths = len(history.days_prior), named.labels["path"].unique()  # a path's cabins share its curve
    path = table.codes("path", paths).astype(int) if table.has("path") else np.zeros(len(table), int)
    day = table.numbers("days_prior", history.days_prior[0])
    frame = np.minimum(np.searchsorted(-history.days_prior, -day), frames - 1)
    rows = np.flatnonzero((path >= 0) & (history.days_prior[frame] == day))
    key = path[rows] * frames + frame[rows]
    rows, key = rows[np.argsort(key, kind="stable")], np.sort(key)
    findings.refuse_repeats(table, key, rows, "frat5", "the frat5")
    own = codes(named.labels["path"], paths).astype(int)[history.path]
    found = ragged.find(key, own * table.has("path") * frames + history.frame * table.has("days_prior"))
    if (found < 0).any():
        lacking = named.labelled(named.products()).row(int(found.argmin()), named=True)
        fault = f"there is no frat5 for {lacking['path']} at days_prior {lacking['days_prior']:g}"
        if table.has("path") and lacking["path"] not in table.names("path"):
            fault += Hints(pl.Series([lacking["path"]]), table.names("path"))[0]
        findings.problems.append(
            InputProblem(fault, "Give one for every frame of the history", sheets[0].name)
        )
    findings.stop_if_any()
    return table.numbers("frat5")[rows[found]], findings.notices
