"""Notices of demand with no flight, of flights with no demand, and of rows that hide others."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated.flights import Flown
from fareadj_jax.io.tables.dated.rows import (
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    JOURNEY,
    OFFERING,
    and_more,
    has_values,
    place_of,
)
from fareadj_jax.network.timetable import (
    DEPARTURE,
    iso,
)


def notice_unmatched(
    tables: dict[str, Table], offerings: pl.DataFrame, flown: Flown, is_unsold: Flags, findings: Findings
) -> None:
    """`is_unsold` flags the journeys that the schedule names, and that have no products."""
    if len(unsold := np.flatnonzero(is_unsold)):
        path, day = offerings["path"][int(flown.offering[unsold[0]])], iso(flown.day[unsold[0]])
        findings.notices.append(
            f"{path} flies on {day} but has no products then, so it is not sold."
            f"{and_more(len(unsold), 'dated path')} Rows with no departure would hold for such dates."
        )
    for name in (*DEMAND_TABLES, "fares"):
        if has_values(tables[name], DEPARTURE):
            journeys = offerings[flown.offering].with_columns(day=pl.Series(flown.day, dtype=pl.Int32))
            _notice_unflown(tables[name], journeys, findings)
    _notice_hidden(tables["products"], findings)


def _notice_unflown(table: Table, journeys: pl.DataFrame, findings: Findings) -> None:
    """A market's row counts as used if any of its paths is flown."""
    dated = table.frame.filter(IS_DATED)
    lost = dated.join(journeys, JOURNEY, "anti", **IN_ORDER)
    if len(lost := lost.join(dated.join(journeys, JOURNEY, "semi"), ["_sheet", "_row"], "anti", **IN_ORDER)):
        findings.notices.append(
            f"{place_of(table, lost)}: {lost['path'][0]} is not flown on {lost[DEPARTURE][0]}, so its rows "
            f"for that date are left out.{and_more(lost.n_unique(JOURNEY), 'dated path')} If it is flown, "
            "add its legs on that date."
        )


def _notice_hidden(products: Table, findings: Findings) -> None:
    dated = products.frame.filter(IS_DATED)
    usual = products.frame.filter(~IS_DATED).select(*OFFERING, "class").unique(maintain_order=True)
    first_rows = dated.unique(JOURNEY, keep="first", maintain_order=True).drop("class")
    hidden = first_rows.join(usual, OFFERING, **IN_ORDER).join(dated, [*JOURNEY, "class"], "anti", **IN_ORDER)
    if len(hidden):
        findings.notices.append(
            f"{place_of(products, hidden)}: the rows of {hidden['path'][0]} on {iso(hidden['day'][0])} "
            f"replace all those with no departure, so class {hidden['class'][0]} has no demand then."
            f"{and_more(len(hidden), 'dated class')} If it has some, give it rows for that date."
        )
