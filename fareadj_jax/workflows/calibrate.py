"""Calibration as one call: a booking history in, tables of demand out."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date
from typing import ClassVar, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.demand.willingness import frat5_of, log_share_willing, share_willing
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.sellup.estimates import Estimates, calibrate_history
from fareadj_jax.forecasting.sellup.pooling import ASSUMED_FRAT5, knot_weights
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.history import NamedHistory, read_history
from fareadj_jax.io.tables.sources import Source
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.workflows.cancellation_tables import cancellation_tables
from fareadj_jax.workflows.dated_tables import dated_tables

MOST_PRODUCTS = 4_000  # a path's frames times its classes: the fit holds a square matrix of that size
THIN = 0.5  # the standard error of log beta, from a path's own bookings
FURTHEST = 100  # how many times the demand at the lowest fare ever open a cheaper class may be given
# Called with the history's paths before the long fit, so that a command can refuse a misspelt one.
check_paths: ContextVar[Callable[[list[str]], None]] = ContextVar("check_paths", default=lambda paths: None)


@dataclass(frozen=True, repr=False)
class Calibration(Results):
    """What `calibrate` returns. The tables have the columns of the files of the same names.

    Attributes:
        products: product-oriented demand. With `sellup`, it is ready for `read_network`.
        sellup: price-oriented demand and its beta, for each path and frame.
        path_fit: where each path's beta came from, whether its fit converged, and its held-out errors.
        standard_errors: of the two kinds of demand.
        factors: what multiplies that demand on each weekday and coming date. None for an undated history.
        departures: the bookings on hand and the final expected of each that has not flown. None likewise.
        cancellations: each path's rate in each frame. The demand is gross with it, and net if it is None.
        no_shows: each path's rate. None if the history does not show them.
    """

    _TABLES: ClassVar = (
        "products",
        "sellup",
        "path_fit",
        "standard_errors",
        "factors",
        "departures",
        "cancellations",
        "no_shows",
    )

    products: pl.DataFrame
    sellup: pl.DataFrame
    path_fit: pl.DataFrame
    standard_errors: pl.DataFrame
    _history: NamedHistory
    _demand: TableDemand
    factors: pl.DataFrame | None = field(default=None, kw_only=True)
    departures: pl.DataFrame | None = field(default=None, kw_only=True)
    cancellations: pl.DataFrame | None = field(default=None, kw_only=True)
    no_shows: pl.DataFrame | None = field(default=None, kw_only=True)


class _DemandTables(NamedTuple):
    products: pl.DataFrame
    sellup: pl.DataFrame
    standard_errors: pl.DataFrame
    too_far: Flags  # the products that the tables leave out
    demand: TableDemand


def calibrate(
    history: Source,
    *more: Source,
    today: date | str | None = None,
    frames: Sequence[float] | str | None = None,
    on_hand: str | None = None,
    missing: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    device: DeviceChoice = None,
) -> Calibration:
    """Fit sell-up, price-oriented and product-oriented demand together, in float64.

    Args:
        history, more: table files, folders, or polars or pandas data frames, which are merged. They hold
            pick-up, snapshots of bookings on hand or sales records, and perhaps availability.
        today: a date, or text such as "2027-03-01". Nothing later is used, and departures from that date
            on have not flown.
        frames: the days prior on which the frames start, such as [63, 28, 7]. By default they are the
            history's own, or are chosen to suit it.
        on_hand: the heading of the counts on hand, with * for the day if each has a column.
        missing: "closed" or "zero": what a row that pick-up lacks stands for.
        encoding, decimal: as for `read_network`.
        dates: "dmy", "mdy" or "ymd", for departures such as 01/02/2026.
        device: as for `optimize`.

    Raises:
        InputError: with the file, row, column and remedy of each problem.
    """
    seconds, hardware = Stopwatch(), Hardware(device)
    device_name = hardware.name(1)
    with seconds.timing("read"):
        dialect, options = Dialect(encoding, decimal, dates), HistoryOptions(today, frames, on_hand, missing)
        named = read_history([history, *more], MOST_PRODUCTS, dialect, options=options)
    check_paths.get()(named.labels["path"].unique(maintain_order=True).to_list())
    with seconds.timing("fit"), hardware.in_use():
        estimates = calibrate_history(named.history)
    with seconds.timing("tables"):
        products, sellup, errors, too_far, demand = _demand_tables(named, estimates)
        path_fit = _path_fit(named, estimates)
    with seconds.timing("dates"), hardware.in_use():
        dated = dated_tables(named, demand)
    losses = cancellation_tables(named, demand)
    notices = [*named.notices, *_doubts(path_fit), *losses.notices, *dated.notices]
    if too_far.any():
        notices.append(
            f"Left out classes of {named.paths_among(named.history.path[too_far])} that were never open in a "
            f"frame, where sell-up would give them over {FURTHEST} times the demand of any fare that was."
        )
    held_out = _held_out(estimates.held_out.sum(0, keepdims=True)).row(0, named=True)
    summary = summary_of(
        "calibrate",
        settings={"sources": [str(path) for path in named.files]},
        device=device_name,
        seconds=dict(seconds),
        paths=len(path_fit),
        frames=len(named.history.days_prior),
        rows=named.rows,
        beta_sources=dict(path_fit["beta_source"].value_counts().sort("beta_source").iter_rows()),
        converged=int(path_fit["converged"].sum()),
        **held_out,
        **losses.summary,
        notices=notices,
    )
    return Calibration(
        named.labelled(products),
        named.labelled(sellup),
        named.labelled(path_fit, market=True),
        named.labelled(errors),
        named,
        demand,
        factors=dated.factors,
        departures=dated.departures,
        cancellations=losses.cancellations,
        no_shows=losses.no_shows,
        notices=tuple(notices),
        summary=summary,
        _inputs=named.files,
    )


def _demand_tables(named: NamedHistory, estimates: Estimates) -> _DemandTables:
    history, survey = named.history, estimates.survey
    start = ragged.run_starts(history.path, history.frame)
    first, cell = start[:-1], ragged.owners(start)
    path, knots = history.path[first], knot_weights(len(history.days_prior))
    beta = np.exp(estimates.curve.mean @ knots.T)[path, history.frame[first]] / survey.base_fare[path]
    variance = np.einsum("fk,pkl,fl->pf", knots, estimates.curve.covariance, knots, optimize=True)
    variance = variance[path, history.frame[first]]

    def lowest_fare(among: Flags, otherwise: Floats) -> Floats:
        lowest = np.minimum.reduceat(np.where(among, history.fare, np.inf), first)
        return np.where(np.isfinite(lowest), lowest, otherwise)

    seen = history.exposure > 0
    reach = lowest_fare(seen, np.zeros(len(first))) - np.log(FURTHEST) / beta
    too_far = (history.fare < reach[cell]) & survey.booked[history.path]
    base_fare = lowest_fare(~too_far & (history.fare > 0), survey.base_fare[path])
    lift = log_share_willing(beta, base_fare - survey.usual_fare[path])
    on_sale = np.logical_or.reduceat(seen, first)
    price = np.exp(np.where(on_sale, estimates.log_price[first] + lift, 0))
    price_variance = estimates.price_variance[first] + lift * (
        2 * estimates.price_beta_covariance[first] + lift * variance
    )
    booked, has_product = survey.booked[history.path], survey.has_product[history.path]
    table = named.products()
    sellup = table[first].select(
        "path",
        "days_prior",
        demand=price * on_sale * survey.booked[path],
        beta=beta,
        frat5=frat5_of(beta, base_fare),
        base_fare=base_fare,
        beta_se=beta * np.sqrt(variance),
    )
    # What was never offered has no estimate, and so no standard error.
    product_se = np.where(seen & has_product, estimates.product * np.sqrt(estimates.product_variance), np.nan)
    price_se = np.where(on_sale, price * np.sqrt(np.maximum(price_variance, 0)), np.nan)
    errors = table.drop("fare").with_columns(product_demand_se=product_se, sellup_demand_se=price_se[cell])
    products = table.with_columns(product_demand=estimates.product * seen * booked)
    rise = np.where(too_far, np.inf, history.fare - base_fare[cell])
    willing = sellup["demand"].to_numpy()[cell] * share_willing(beta[cell], rise)
    demand = TableDemand(products["product_demand"].to_numpy(), willing, beta[cell])
    errors = errors.fill_nan(None).filter(~too_far)
    return _DemandTables(products.filter(~too_far), sellup, errors, too_far, demand)


def _path_fit(named: NamedHistory, estimates: Estimates) -> pl.DataFrame:
    survey, history = estimates.survey, named.history
    pooled = "pooled" if (survey.identified & estimates.converged).any() else "assumed"
    causes = [~survey.booked, ~survey.fares_differ, ~survey.lowest_booked, estimates.own_se > THIN]
    reasons = [
        "no bookings",
        "only one fare was ever the lowest open in each frame",
        "no bookings in the lowest open class",
        "its own bookings say little about sell-up",
    ]
    columns = {
        "path": named.paths,
        "beta_source": np.select([~survey.identified, estimates.own_se > THIN], [pooled, "thin"], "fitted"),
        "reason": pl.Series(np.select(causes, reasons, "")).replace("", None),
        "borrowed_frames": _borrowed_frames(named, estimates),
        "converged": estimates.converged,
        "departures": history.departures,
        "bookings": np.bincount(history.path, history.bookings).astype(np.int64),
        "departure_cv": np.where(survey.booked & (history.departures > 1), estimates.departure_cv, np.nan),
    }
    return pl.DataFrame(columns).fill_nan(None).hstack(_held_out(estimates.held_out))


def _borrowed_frames(named: NamedHistory, estimates: Estimates) -> pl.Series:
    """For each path, as "63|56", the frames that cannot identify beta though others of its frames do."""
    history, survey = named.history, estimates.survey
    first = ragged.run_starts(history.path, history.frame)[:-1]
    first = first[survey.identified[history.path[first]] & ~survey.frame_differs[first]]
    days = pl.Series([f"{day:g}" for day in history.days_prior]).gather(history.frame[first])
    lists = pl.DataFrame({"path": history.path[first], "days": days}).group_by("path").agg("days")
    empty = pl.repeat(None, len(named.paths), dtype=pl.String, eager=True)
    return empty.scatter(lists["path"], lists["days"].list.join("|"))


def _held_out(sums: Floats) -> pl.DataFrame:
    rows, bookings, predicted, squares, plain_squares = np.where(sums[:, :1] > 0, sums, np.nan).T
    columns = {
        "held_out_bookings": bookings,
        "held_out_predicted": predicted,
        "held_out_rmse": np.sqrt(squares / rows),
        "class_means_rmse": np.sqrt(plain_squares / rows),
    }
    return pl.DataFrame(columns).fill_nan(None)


def _doubts(path_fit: pl.DataFrame) -> list[str]:
    outcomes = {
        "pooled": "Beta cannot be identified on {paths} ({reason}), so it is pooled from the other paths.",
        "assumed": "Beta cannot be identified on {paths} ({reason}), and there is no path to pool from. "
        f"A FRAT5 of {ASSUMED_FRAT5:g} is assumed: replace it with your own.",
        "thin": "Beta on {paths} leans on the other paths or on the prior, as {reason}.",
    }
    groups = path_fit.filter(pl.col("beta_source") != "fitted").group_by("beta_source", "reason").agg("path")
    notices = [
        outcomes[source].format(paths=listed(paths), reason=reason)
        for source, reason, paths in groups.sort("beta_source", "reason").iter_rows()
    ]
    if len(partly := path_fit.drop_nulls("borrowed_frames")["path"]):
        notices.append(
            f"Only one fare was ever the lowest open in some frames of {listed(partly)}. Beta there is "
            "borrowed from other frames and paths: see borrowed_frames in path_fit."
        )
    if len(failed := path_fit.filter(~pl.col("converged"))["path"]):
        notices.append(
            f"The fit did not converge on {listed(failed)}. Check their history before using them."
        )
    return notices
