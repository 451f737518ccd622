"""Which journeys share their fares and demand, and those patterns as the paths of a network."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated import frames
from fareadj_jax.io.tables.dated.fares import fares_of_patterns, priced
from fareadj_jax.io.tables.dated.flights import Flown
from fareadj_jax.io.tables.dated.frames import DAYS, Calendars
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    JOURNEY,
    OFFERING,
    has_values,
    shown,
    with_columns,
    with_rows,
)
from fareadj_jax.io.tables.demand import frames_of, notice_late_paths, path_requests, read_demand
from fareadj_jax.io.tables.schedule import Schedule
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import (
    DEPARTURE,
    Patterns,
    labels,
)
from fareadj_jax.network.withdrawal import withdrawn


def patterns_of(
    tables: dict[str, Table], offerings: pl.DataFrame, flown: Flown
) -> tuple[pl.DataFrame, np.ndarray]:
    """The patterns by path, cabin and day, and that of each journey. One with rows of its own has its own."""
    numbered = offerings.with_row_index("offering")
    dated = pl.concat(
        tables[name].frame.filter(IS_DATED).select(JOURNEY).unique() for name in (*DEMAND_TABLES, "fares")
    )
    dated = dated.join(numbered, OFFERING)
    span = -2 * ANY_DAY
    key = flown.offering.astype(np.int64) * span + flown.day - ANY_DAY
    is_own = np.isin(
        key, dated["offering"].to_numpy().astype(np.int64) * span + dated["day"].to_numpy() - ANY_DAY
    )
    timed = frames.frames_by_day(tables)
    if ANY_DAY not in timed:  # rows with no frames are spread over those of their date
        is_own |= np.isin(flown.day, list(timed))
    distinct, pattern = np.unique(np.where(is_own, key, key // span * span), return_inverse=True)
    patterns = offerings[distinct // span].with_columns(
        day=pl.Series(distinct % span + ANY_DAY, dtype=pl.Int32)
    )
    return patterns.with_row_index("pattern"), pattern


def demand_of(
    tables: dict[str, Table], patterns: pl.DataFrame, findings: Findings
) -> tuple[dict[str, Table], Calendars]:
    """The demand tables with the rows of each pattern, frame by frame and at the filed fares."""
    placed = {name: frames.rows_of_patterns(tables[name], patterns, findings) for name in DEMAND_TABLES}
    calendars = frames.calendars_of(frames.frames_by_day(tables), placed, patterns)
    on_sale = frames.frames_on_sale(placed["products"], calendars)
    placed = {name: frames.spread_over(table, on_sale, findings) for name, table in placed.items()}
    if len(tables["fares"]):
        placed = priced(placed, fares_of_patterns(tables["fares"], patterns), on_sale, findings)
    products = placed["products"]
    for table in (placed[name] for name in DEMAND_TABLES[1:]):
        unpriced = with_rows(
            table, table.frame.filter(IS_DATED).join(products.frame, "pattern", "anti", **IN_ORDER)
        )
        fault, remedy = (
            "path {path} has demand but no fares on {departure}",
            "Give its classes in products or in fares",
        )
        findings.refuse(unpriced, np.ones(len(unpriced), bool), DEPARTURE, fault, remedy)
    if not has_values(products, "advance_purchase"):
        return placed, calendars
    advance = products.frame["advance_purchase"]
    if not any(has_values(tables[name], DAYS) for name in DEMAND_TABLES):
        ruled = tables["fares" if has_values(tables["fares"], "advance_purchase") else "products"]
        fault = "an advance purchase cannot be applied to demand that has no days_prior"
        remedy = "Give the demand frame by frame, or remove the column if every class is on sale throughout"
        findings.refuse(
            ruled,
            np.flatnonzero(ruled.numbers("advance_purchase", 0) > 0)[:1],
            "advance_purchase",
            fault,
            remedy,
        )
    findings.stop_if_any()
    return frames.cut_at(advance.drop_nulls() - 1, placed, calendars, findings)


class ReadPatterns(NamedTuple):
    network: Network  # whose paths are the patterns
    requests: Floats  # of each, with every class open
    patterns: Patterns


def read_patterns(
    tables: dict[str, Table], patterns: pl.DataFrame, calendars: Calendars, structure: str, findings: Findings
) -> ReadPatterns:
    names = shown(patterns, "path")
    label, labelled = labels(names), {}
    for name, table in tables.items():
        place = ragged.find(patterns["pattern"].to_numpy(), table.frame["pattern"].to_numpy())
        rows = table.frame.filter(place >= 0).with_columns(path=label.gather(place[place >= 0]))
        labelled[name] = with_rows(table, rows)
    days_prior = frames_of(labelled, findings, calendars.frames[DAYS].to_numpy())
    products, no_seats = labelled["products"], np.zeros(len(label), np.int64)
    routes = np.arange(len(label), dtype=np.int32)[:, None]
    schedule = Schedule(label, label, no_seats, no_seats, routes, products.codes("path", label), None)
    network, catalogue = read_demand(labelled, schedule, days_prior, structure, findings)

    own = patterns.join(calendars.of_pattern, "pattern", **IN_ORDER)["calendar"].to_numpy()
    calendar, start, end = (calendars.frames[name].to_numpy() for name in ("calendar", DAYS, "end"))
    next_frame = np.zeros((calendar.max() + 1, len(days_prior)), np.int32)
    next_frame[calendar, np.searchsorted(-days_prior, -start)] = np.searchsorted(-days_prior, -end)
    first_day = np.zeros(len(next_frame))
    np.maximum.at(first_day, calendar, start)

    if (first_day[own] == days_prior[0]).all():
        notice_late_paths(network, findings)
    path, frame = network.products.path, network.products.frame
    advance = products.numbers("advance_purchase", 0)[catalogue.origin]
    is_early = np.isfinite(advance) & (advance > first_day[own[path]])
    _notice_never_on_sale(products, catalogue.origin[is_early], findings)
    is_off = days_prior[frame] < advance
    ends = np.where(is_off, np.inf, np.append(days_prior, -1)[next_frame[own[path], frame]])
    closing = pl.DataFrame({"pattern": path, "class": network.products.fare_class, DAYS: ends})
    closing = closing.group_by("pattern", "class", maintain_order=True).min().filter(pl.col(DAYS) >= 0)
    closing = closing.with_columns(catalogue.classes.gather(closing["class"]).alias("class"))

    on_sale = withdrawn(network, is_off)
    head = on_sale.products.cell_start[:-1]
    cell_end = next_frame[own[on_sale.products.path[head]], on_sale.products.frame[head]]
    is_left = np.logical_or.reduceat(~is_off, network.products.ladder_start[:-1])
    described = Patterns(
        names=names,
        first_day=first_day[own],
        cell_end=cell_end,
        closing=closing,
        market=patterns["market"],
        family=catalogue.ladder_family[is_left],
        evidence=_evidence(labelled, network, catalogue.origin)[is_left],
    )
    return ReadPatterns(on_sale, path_requests(network), described)


def _evidence(tables: dict[str, Table], network: Network, origin: Ints) -> Floats:
    """Each ladder's evidence is its curve's, or else the most of its classes', or else 0."""
    products, sellup = (
        with_columns(tables[name], family=pl.String, evidence=pl.Float64).frame
        for name in ("products", "sellup")
    )
    first, stated = network.products.ladder_start[:-1], pl.col("evidence").is_not_null()
    evidence = pl.Series(np.maximum.reduceat(products["evidence"].fill_null(0).to_numpy()[origin], first))
    if len(curves := sellup.filter(stated)):
        ladders = products.select("pattern", DAYS, "family")[origin[first]]
        named = ladders.join(curves, ladders.columns, "left", **IN_ORDER)["evidence"]
        # A curve need not name the only family of its path.
        unnamed = ladders.join(
            curves.filter(pl.col("family").is_null()), ["pattern", DAYS], "left", **IN_ORDER
        )
        evidence = named.fill_null(unnamed["evidence"]).fill_null(evidence)
    price_demand = network.sellup.demand + np.add.reduceat(network.products.price_demand, first)
    return np.where(price_demand > 0, evidence.to_numpy(), np.nan)


def _notice_never_on_sale(products: Table, rows: Ints, findings: Findings) -> None:
    if len(early := products.frame[rows[:1]]):
        findings.notices.append(
            f"Class {early['class'][0]} of {early['path'][0]} must be bought "
            f"{early['advance_purchase'][0]:g} days ahead, which is before its first frame, so it is never "
            "on sale. If it should be, start the frames of the demand earlier."
        )
