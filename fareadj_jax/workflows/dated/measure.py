"""`evaluate` and `sensitivity` on a schedule. The results of dates that no path joins add up."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.results import Results
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.timetable import iso
from fareadj_jax.runtime.threads import progress, quietly
from fareadj_jax.workflows.dated.pieces import dated_summary, sizes, timing_notices, with_dates
from fareadj_jax.workflows.evaluate_tables import AT_THE_GATE

if TYPE_CHECKING:
    from fareadj_jax.workflows.evaluate import Evaluation
    from fareadj_jax.workflows.sensitivity import Sensitivity

MAX_JOINED_ROWS = 20_000_000
SomeResults = TypeVar("SomeResults", bound=Results)
METHOD = ["method", "adjust"]


def _by_piece(
    horizon: Horizon,
    run: Callable[[Piece, int], SomeResults],
    seed: int,
    dated: Sequence[str],
    *,
    batch: bool = True,
) -> list[SomeResults]:
    """Each piece has passengers of its own. The tables in `dated` get the schedule's names."""
    spans, report, results = horizon.spans(batch=batch, most_rows=np.inf), progress.get(), []
    for span in spans:
        if (rows := int(horizon.rows[horizon.journeys_of(span)].sum())) > MAX_JOINED_ROWS:
            fault = (
                f"connections join the dates from {iso(span.first)} to {iso(span.end - 1)} into one "
                f"network of {rows:,} product rows, and the limit is {MAX_JOINED_ROWS:,}"
            )
            raise InputError(InputProblem(fault, "Give a shorter part of the schedule"))
    seeds = np.random.default_rng(seed).integers(2**63, size=len(spans) - 1).tolist()
    for span, own_seed in zip(spans, [seed, *seeds], strict=True):
        piece = horizon.piece(span)
        with quietly():
            result = run(piece, own_seed)
        tables: dict[str, Any] = {name: getattr(result, name) for name in dated}
        named: dict[str, Any] = {
            name: with_dates(table, piece) for name, table in tables.items() if table is not None
        }
        results.append(replace(result, **named))
        report("Measuring dates", len(results) / len(spans))
    return results


def _joined(
    horizon: Horizon, results: Sequence[SomeResults], figures: dict[str, Any], **fields: Any
) -> SomeResults:
    """The first piece's result, with these fields and these figures of the summary for the whole schedule."""
    # One notice of each kind is enough, though its figures differ from date to date.
    own = {"".join(filter(str.isalpha, notice)): notice for each in results[::-1] for notice in each.notices}
    notices = (*horizon.schedule.notices, *timing_notices(horizon), *own.values())
    seconds: Counter[str] = Counter()
    for each in results:
        seconds.update(each.summary["seconds"])
    summary = results[0].summary | figures | {"seconds": dict(seconds), "notices": list(notices)}
    return replace(results[0], notices=notices, summary=dated_summary(summary, horizon), **fields)


def _added(tables: Sequence[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
    """The standard errors of independent parts add in squares."""
    errors = pl.selectors.ends_with("_se")
    sums = (
        pl.concat(tables)
        .group_by(keys, maintain_order=True)
        .agg((~errors - pl.selectors.by_name(keys)).sum(), errors.pow(2).sum().sqrt())
    )
    return sums.select(tables[0].columns)


def _percent(part: pl.Expr, total: pl.Expr) -> pl.Expr:
    return pl.when(total > 0).then(100 * part / total)


def evaluate_dates(
    horizon: Horizon, run: Callable[[Piece, int], "Evaluation"], seed: int, *, batch: bool
) -> "Evaluation":
    results = _by_piece(horizon, run, seed, ["leg_loads"], batch=batch)
    resources, unflown = horizon.schedule.resources, horizon.leg_now >= 0
    if resources.upgrade_to is not None:  # the lowest cabin has counted their seats
        unflown &= ~np.isin(np.arange(len(unflown)), resources.upgrade_to)
    seats, seats_left = (int(part[unflown].sum()) for part in (resources.capacity, resources.seats_left))
    loads = pl.concat(each.leg_loads for each in results)
    methods = _added([each.methods for each in results], METHOD)
    loads = methods.select(METHOD).join(loads, METHOD, maintain_order="left_right")
    booked = loads.group_by(METHOD, maintain_order=True).agg(pl.sum("bookings"))["bookings"]
    bound = pl.col("upper_bound")
    boarded = pl.col("boarded") if resources.overbooking else pl.lit(booked + seats - seats_left)
    methods = methods.with_columns(
        load_factor=_percent(boarded, pl.lit(seats)), gap=_percent(bound - pl.col("revenue"), bound)
    )
    if resources.overbooking:
        methods = methods.with_columns(denied_per_10000=100 * _percent(pl.col("denied_boardings"), boarded))
    mix = _added([each.class_mix for each in results], [*METHOD, "class"])
    mix = mix.with_columns(share=_percent(pl.col("bookings"), pl.sum("bookings").over(METHOD)))
    totals = {name: methods[name][0] for name in ("revenue", "revenue_se", "upper_bound")}
    figures = totals | ({"load_factor": methods["load_factor"][0]} if seats else {})
    figures |= {name: methods[name][0] for name in AT_THE_GATE if resources.overbooking}
    return _joined(horizon, results, figures, methods=methods, class_mix=mix, leg_loads=loads, **totals)


def sensitivity_of_dates(
    horizon: Horizon, run: Callable[[Piece, int], "Sensitivity"], seed: int
) -> "Sensitivity":
    results = _by_piece(horizon, run, seed, ["leg_sensitivity", "path_sensitivity", "classes_in_doubt"])
    legs = pl.concat([each.leg_sensitivity for each in results], how="diagonal")
    if "bid_price_se" in legs.columns:  # a date with no beta_se has no doubt
        ends = pl.col("bid_price_low", "bid_price_high").fill_null(pl.col("bid_price"))
        legs = legs.with_columns(ends, pl.col("bid_price_se").fill_null(0))
    paths = pl.concat(each.path_sensitivity for each in results)
    doubts = [each.classes_in_doubt for each in results if each.classes_in_doubt is not None]
    revenue = sum(each.expected_revenue for each in results)
    figures = {name: float(paths[name].sum()) for name in paths.columns if name.startswith("per_")}
    wrong = [each.wrong_beta for each in results if each.wrong_beta is not None]
    if (horizon.schedule.sellup.demand > 0).any():
        results = [
            replace(each, notices=tuple(it for it in each.notices if "no beta" not in it)) for each in results
        ]
    return _joined(
        horizon,
        results,
        figures | sizes(horizon) | {"expected_revenue": revenue},
        leg_sensitivity=legs,
        path_sensitivity=paths,
        classes_in_doubt=pl.concat(doubts) if doubts else None,
        wrong_beta=_wrong_beta(wrong) if wrong else None,
        expected_revenue=revenue,
    )


def _wrong_beta(tables: list[pl.DataFrame]) -> pl.DataFrame:
    """A date with no beta earns the same whatever beta is believed to be."""
    keys, fullest = ["beta_scale", "adjust"], max(tables, key=len)
    filled = [
        table
        if len(table) == len(fullest)
        else fullest.select(keys).join(table.drop("beta_scale"), "adjust", maintain_order="left")
        for table in tables
    ]
    return _added(filled, keys).with_columns(
        loss_percent=_percent(pl.col("loss"), pl.col("revenue") + pl.col("loss"))
    )
