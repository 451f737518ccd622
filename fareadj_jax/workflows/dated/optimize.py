"""`optimize` on a schedule. Demand is transformed once, and dates are solved side by side."""

import io
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field, fields, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Classes, Corners, Increments, Transformed
from fareadj_jax.io.output.parts import Parts
from fareadj_jax.io.parsing.table import codes
from fareadj_jax.network.horizon import Horizon, Piece, Span
from fareadj_jax.network.network import Network
from fareadj_jax.network.selection import members, of_cells
from fareadj_jax.network.timetable import CABIN, DEPARTURE, DatedNetwork
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.methods import MethodOptions
from fareadj_jax.optimizers.network_revenue import RevenueParts
from fareadj_jax.runtime.hosts import team
from fareadj_jax.runtime.threads import core_count, in_threads, progress, quietly
from fareadj_jax.workflows.dated.pieces import renamed, timing_notices, with_dates
from fareadj_jax.workflows.dated.windows import revenue_among
from fareadj_jax.workflows.exploring import moves_of
from fareadj_jax.workflows.outlook import demand_of_paths
from fareadj_jax.workflows.promise import Promise, promise_of
from fareadj_jax.workflows.rivals import matched

PIECES_AT_ONCE, WINDOWS_AT_ONCE = 8, 2
SCALED = ("demand", "variance", "price_demand")  # of `Classes`. The rest do not change with a factor


@dataclass(frozen=True)
class Solved:
    """The controls of a network, without the tables that the transformation alone gives."""

    tables: dict[str, pl.DataFrame]
    expected_revenue: float | None
    upper_bound: float | None
    nesting_loss: float
    notices: tuple[str, ...]
    seconds: dict[str, float]
    open_classes: int = 0
    spooled: dict[str, Parts] = field(default_factory=dict)  # tables that are here, and empty in `tables`
    leg_demand: LegDemand | None = None
    revenue_parts: RevenueParts | None = None
    closed_for_rivals: int = 0
    explored_ladders: int = 0  # in the frames in progress
    explored_classes: int = 0  # that this opened or closed
    promise: Promise = field(default_factory=Promise)

    def matching_rivals(self, network: Network, paths: Flags | None = None) -> "Solved":
        tables, closed = matched(network, self.tables, paths)
        return replace(self, tables=tables, closed_for_rivals=closed)


Solver: TypeAlias = Callable[[Network, Transformed, Ints | None], Solved]  # the last are exploring's moves


def solve_dates(
    horizon: Horizon, transformed: Transformed, solver: Solver, settings: MethodOptions, *, explore: bool
) -> Solved:
    """`transformed` is of the patterns. Only process 0 gets every date's results."""
    began, spans = time.perf_counter(), horizon.spans(batch=not settings.all_frames)
    parts: dict[str, Parts] = defaultdict(Parts)
    totals: list[Solved] = []
    at_once = WINDOWS_AT_ONCE if any(span.margin for span in spans) else PIECES_AT_ONCE
    at_once = at_once if isinstance(settings.method, str) else 1  # a user's code need not suit threads
    whole_demand = demand_of_paths(transformed.increments)
    solve_span = partial(_solve_span, horizon, transformed, whole_demand, solver, explore)
    for solved in _shared(spans, at_once, solve_span):
        for name, table in solved.tables.items():
            parts[name].append(table)
        open_classes = int((solved.tables["availability"]["seats"] > 0).sum())
        totals.append(replace(solved, tables={}, open_classes=open_classes))
    if team.get().rank:
        return Solved({}, None, None, 0.0, (), {})
    spooled = {name: rows for name, rows in parts.items() if rows.is_spooled and name != "leg_results"}
    tables = {
        name: (next(iter(rows)).clear() if name in spooled else pl.concat(rows))
        for name, rows in parts.items()
    }
    bounds = [each.upper_bound for each, span in zip(totals, spans, strict=True) if not span.margin]
    notices = [*timing_notices(horizon), *dict.fromkeys(notice for each in totals for notice in each.notices)]
    if windows := [span for span in spans if span.margin]:
        cost = np.zeros(len(horizon.leg_now))
        cost[horizon.leg_now >= 0] = tables["leg_results"]["displacement_cost"].to_numpy()
        for piece in map(horizon.piece, windows):
            # Without the whole adjustment, the bound must hold for the true demand too.
            believed = transformed_of(piece, transformed)
            demands = [believed] if settings.adjusts_fully else [believed, transform(piece.network)]
            own_cost, own = cost[piece.resources], (piece.own_legs, piece.own_paths)
            bounds.append(max(revenue_among(piece.network, each, own_cost, None, *own) for each in demands))
        notices.append(
            f"Overnight connections join too many dates to solve as one, so they are solved in "
            f"{len(windows)} windows that each look {windows[0].margin} days beyond their own. The upper "
            "bound still holds."
        )
    revenue, bound = _total([each.expected_revenue for each in totals]), _total(bounds)
    seconds = pl.DataFrame([each.seconds for each in totals]).sum().row(0, named=True)
    # Dates overlap in time, so each stage gets its share of the time that they took together.
    share = (time.perf_counter() - began) / sum(seconds.values())
    return Solved(
        tables,
        min(revenue, bound) if revenue and bound else revenue,
        bound,
        sum(each.nesting_loss for each in totals),
        tuple(notices),
        {stage: taken * share for stage, taken in seconds.items()},
        sum(each.open_classes for each in totals),
        spooled,
        closed_for_rivals=sum(each.closed_for_rivals for each in totals),
        explored_ladders=sum(each.explored_ladders for each in totals),
        explored_classes=sum(each.explored_classes for each in totals),
        promise=Promise(*np.sum([each.promise for each in totals], 0).tolist()),
    )


def _total(amounts: list[float | None]) -> float | None:
    return None if None in amounts else float(sum(filter(None, amounts)))


def _solve_span(
    horizon: Horizon,
    transformed: Transformed,
    whole_demand: Floats,
    solver: Solver,
    explore: bool,
    span: Span,
) -> Solved:
    seconds = Stopwatch()
    with seconds.timing("dates"):
        piece = horizon.piece(span)
        own = transformed_of(piece, transformed)
        moves = moves_of(horizon, piece) if explore else None
    solved = solver(piece.network, own, moves).matching_rivals(piece.network, piece.own_paths)
    seconds |= solved.seconds
    with seconds.timing("controls"):
        tables = {
            name: with_dates(timed(table, piece, horizon), piece) for name, table in solved.tables.items()
        }
        tables["availability"] = _with_closed(tables["availability"], horizon, span)
        if horizon.schedule.today is not None:
            so_far = _demand_so_far(horizon, piece, own, whole_demand)[piece.own_legs]
            tables["leg_results"] = tables["leg_results"].with_columns(
                pl.Series("demand_so_far", so_far, nan_to_null=True)
            )
    revenue, legs, parts = solved.expected_revenue, solved.tables["leg_results"], solved.revenue_parts
    counted = (piece.own_legs, piece.own_paths)
    flights = legs.with_columns(flight=piece.legs.drop(CABIN, strict=False).to_struct())
    promise = promise_of(piece.network, own, flights, revenue, parts, own=counted)
    if span.margin and revenue is not None:
        revenue = revenue_among(piece.network, own, legs["displacement_cost"].to_numpy(), parts, *counted)
    cell_path = piece.network.products.path[piece.network.products.cell_start[:-1]]
    loss = float(own.nesting_loss[piece.own_paths[cell_path]].sum())
    if moves is not None:
        products, top = piece.network.products, piece.network.products.ladder_start[:-1]
        is_now = (products.frame[top] == 0) & piece.own_paths[products.path[top]]
        solved = replace(
            solved,
            explored_ladders=int(np.count_nonzero(moves[is_now])),
            explored_classes=len(tables["availability"].filter(reason="explore")),
        )
    return replace(
        solved,
        tables=tables,
        expected_revenue=revenue,
        nesting_loss=loss,
        seconds=seconds,
        leg_demand=None,
        revenue_parts=None,
        promise=promise,
    )


def _demand_so_far(horizon: Horizon, piece: Piece, own: Transformed, whole_demand: Floats) -> Floats:
    """Of each leg, in the frames before today. With cancellations it is gross, and is left out."""
    journeys, network = horizon.schedule.journeys, piece.network
    whole = whole_demand[journeys.pattern[piece.journeys]] * journeys.factor[piece.journeys]
    past = network.in_own_cabin(network.onto_legs(whole - demand_of_paths(own.increments))).round(9)
    cancels = network.overbooking.hazard.any(1) if network.overbooking else False
    return np.where(cancels, np.nan, np.maximum(past, 0.0))


def transformed_of(piece: Piece, patterns: Transformed) -> Transformed:
    """A factor scales sales and revenue alike, so it leaves the adjusted fares as they are."""
    network, (cell, scale, row, row_scale) = piece.network, piece.selection
    columns = {each.name: getattr(patterns.classes, each.name)[row] for each in fields(Classes)}
    classes = Classes(
        **{name: rows * row_scale if name in SCALED else rows for name, rows in columns.items()}
    )
    products, steps = network.products, patterns.increments
    path_cells = np.searchsorted(products.cell_start, network.path_start)
    if len(steps.value) == len(patterns.classes.value):
        cell_start, frame, value, demand = products.cell_start, products.frame, classes.value, classes.demand
    else:  # some cells are not nested, and have their corners too
        item, counts = members(steps.cell_start, cell)
        cell_start, frame = ragged.starts(counts), np.repeat(products.frame[products.cell_start[:-1]], counts)
        value, demand = steps.value[item], steps.demand[item] * np.repeat(scale, counts)
    corner, place = of_cells(patterns.corners.cell, cell)
    corners = patterns.corners
    amounts = (
        each[corner] * scale[place] for each in (corners.added_demand, corners.demand, corners.revenue)
    )
    return replace(
        patterns,
        classes=classes,
        increments=Increments(cell_start[path_cells], cell_start, path_cells, frame, value, demand),
        corners=Corners(place, corners.open_bits[corner], corners.value[corner], *amounts),
        nesting_loss=patterns.nesting_loss[cell] * scale,
    )


def timed(table: pl.DataFrame, piece: Piece, horizon: Horizon) -> pl.DataFrame:
    """Frame 0 of a piece is each departure's own today, and the frames before that are gone."""
    if "days_prior" not in table.columns:
        return table
    network, days = piece.network, pl.col("days_prior")
    column, labels, now = ("leg", network.legs, horizon.leg_now[piece.resources])
    if column not in table.columns:
        column, labels, now = "path", network.paths, horizon.now[piece.journeys]
    own = pl.lit(pl.Series(now[codes(table[column], pl.Series(labels))]))
    is_whole = (horizon.schedule.days_prior % 1 == 0).all()
    is_now = days == network.days_prior[0]
    table = table.with_columns(
        days_prior=pl.when(is_now).then(own).otherwise(days).cast(pl.Int64 if is_whole else pl.Float64),
        kept=is_now | (days < own),
    )
    return table.filter("kept").drop("kept")


def _with_closed(availability: pl.DataFrame, horizon: Horizon, span: Span) -> pl.DataFrame:
    """A class that is off sale for good is listed with no seats, so that what was open gets closed."""
    closing = horizon.schedule.patterns.closing
    if closing.is_empty():
        return availability
    journeys = horizon.journeys_of(span._replace(margin=0))
    journeys = journeys[horizon.unflown[journeys]]
    item, place = of_cells(closing["pattern"].to_numpy(), horizon.schedule.journeys.pattern[journeys])
    is_closed = np.asarray(horizon.now[journeys[place]] <= closing["days_prior"].to_numpy()[item])
    if not is_closed.any():
        return availability
    names = horizon.path_names(journeys[place[is_closed]])
    closed = names.with_columns(
        closing["class"].gather(item[is_closed]),
        seats=pl.lit(0, pl.Int64),
        days_prior=pl.Series(horizon.now[journeys[place[is_closed]]]).cast(availability["days_prior"].dtype),
        reason=pl.lit("not_on_sale"),
        adjusted_demand=0.0,
    )
    order = [name for name in (DEPARTURE, "path", CABIN) if name in names.columns]
    return pl.concat([availability, closed], how="diagonal").sort(order, maintain_order=True)


def by_pattern(table: pl.DataFrame, horizon: Horizon) -> pl.DataFrame:
    """A table of the patterns under the schedule's names, without the frames that every date has passed."""
    schedule: DatedNetwork = horizon.schedule
    products, count = schedule.products, len(schedule.paths)
    first = np.full(count, len(products.cell_start) - 1)
    np.minimum.at(first, schedule.journeys.pattern[horizon.on_sale], horizon.first_cell[horizon.on_sale])
    start = np.append(schedule.days_prior[products.frame], -1)[products.cell_start[first]]
    is_ahead = table["days_prior"].to_numpy() <= start[codes(table["path"], pl.Series(schedule.paths))]
    return renamed(
        table.filter(is_ahead), "path", schedule.paths, schedule.patterns.names, np.ones(count, bool)
    )


def _shared(spans: list[Span], at_once: int, solve: Callable[[Span], Solved]) -> Iterator[Solved]:
    """Each span's results, in order and on process 0. The processes take the spans in turn."""
    hosts, report = team.get(), progress.get()
    own = spans[hosts.rank :: hosts.size]
    # In a thread of its own, a solve knows of no other process and shows no progress.
    solved = in_threads("Solving dates", solve, own, min(core_count(), at_once))
    if hosts.rank:
        try:
            for each in solved:
                hosts.send(_packed(each))
        except InputError as error:
            hosts.send([json.dumps([astuple(problem) for problem in error.problems]).encode()])
            raise
        return
    for number in range(len(spans)):
        with quietly():
            each = _unpacked(hosts.receive(number % hosts.size)) if number % hosts.size else next(solved)
        report("Solving dates", (number + 1) / len(spans))
        yield each


def _packed(solved: Solved) -> list[bytes]:
    figures = vars(solved) | {"tables": list(solved.tables)}
    tables = (table.write_ipc(None, compression="zstd").getvalue() for table in solved.tables.values())
    return [json.dumps(figures).encode(), *tables]


def _unpacked(message: list[bytes]) -> Solved:
    if isinstance(figures := json.loads(message[0]), list):
        raise InputError(*(InputProblem(*problem) for problem in figures))
    tables = (pl.read_ipc(io.BytesIO(table)) for table in message[1:])
    return Solved(**figures | {"tables": dict(zip(figures["tables"], tables, strict=True))})
