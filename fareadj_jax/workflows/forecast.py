"""Forecasting as one call: a booking history in, tables of demand out."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.demand.willingness import beta_of, share_willing
from fareadj_jax.forecasting.built_in import ConditionalForecaster, QForecaster, SmoothingForecaster
from fareadj_jax.forecasting.dated.backtest import Backtest
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.dated.new_routes import with_borrowed_demand
from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.forecasting.history import Block, History, filled
from fareadj_jax.forecasting.never_open import with_never_open_demand
from fareadj_jax.forecasting.pickup import REGRESSIONS, Regression, forecast_with_sellup, standard_forecast
from fareadj_jax.forecasting.smoothing import smoothed_forecast
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.frat5 import Curve, read_frat5
from fareadj_jax.io.tables.history import NamedHistory, read_history
from fareadj_jax.io.tables.sources import Source, is_source
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.runtime.threads import for_each
from fareadj_jax.workflows.cancellation_tables import cancellation_tables
from fareadj_jax.workflows.dated_tables import dated_tables
from fareadj_jax.workflows.flown import flown_table
from fareadj_jax.workflows.own_forecast import predict_blocks

METHODS = ("standard", "hybrid", *REGRESSIONS, "smoothing")
SELLUP_FORMS = ("exponential", "tabulated")
UNAFFORDABLE = 1e30  # the fare of padding, which then takes no share of Q


@dataclass(frozen=True, repr=False)
class Forecast(Results):
    """What `forecast` returns.

    Attributes:
        products: each class's demand and its sd in each frame, ready for `read_network`.
        offers: the sales under each offer set, only if a `Forecaster` predicts a `DemandModel`.
        sellup: a hybrid forecast's price-oriented demand, if it is exponential and not tabulated.
        factors: what multiplies the demand on each weekday and coming date. None for an undated history.
        departures: the bookings on hand and the final expected of each that has not flown. None likewise.
        cancellations: each path's rate in each frame. The demand is gross with it, and net if it is None.
        no_shows: each path's rate. None if the history does not show them.
        flown: each path's flown departures, with their mean bookings and revenue. None if none has flown.

    Examples:
        >>> import polars as pl
        >>> past = {"departure": [1, 2, 3, 4], "days_prior": 7, "class": "Y", "fare": 300, "open": 1}
        >>> history = pl.DataFrame(past | {"bookings": [4, 6, 4, 6]})
        >>> fa.forecast(history).products.select("class", pl.col("demand").round(1)).rows()
        [('Y', 5.0)]
    """

    _TABLES: ClassVar = (
        "products",
        "offers",
        "sellup",
        "factors",
        "departures",
        "cancellations",
        "no_shows",
        "flown",
    )

    products: pl.DataFrame
    offers: pl.DataFrame | None = field(default=None, kw_only=True)
    sellup: pl.DataFrame | None = field(default=None, kw_only=True)
    factors: pl.DataFrame | None = field(default=None, kw_only=True)
    departures: pl.DataFrame | None = field(default=None, kw_only=True)
    cancellations: pl.DataFrame | None = field(default=None, kw_only=True)
    no_shows: pl.DataFrame | None = field(default=None, kw_only=True)
    flown: pl.DataFrame | None = field(default=None, kw_only=True)
    _backtest: Backtest | None = field(default=None, kw_only=True)
    _history: NamedHistory = field(kw_only=True)
    _demand: TableDemand = field(kw_only=True)


class _DemandTables(NamedTuple):
    products: pl.DataFrame
    demand: TableDemand
    sellup: pl.DataFrame | None = None


def forecast(
    history: Source,
    *more: Source,
    today: date | str | None = None,
    frames: Sequence[float] | str | None = None,
    on_hand: str | None = None,
    missing: str | None = None,
    method: str | Forecaster | None = None,
    frat5: Curve | None = None,
    sellup: str | None = None,
    alpha: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    device: DeviceChoice = None,
) -> Forecast:
    """Forecast the demand on every path of a history, and on each date.

    Args:
        history, more: table files, folders, or polars or pandas data frames, which are merged. They hold
            pick-up, snapshots of bookings on hand or sales records, and perhaps availability.
        today: a date, or text such as "2027-03-01". Nothing later is used, and departures from that date
            on have not flown.
        frames: the days prior on which the frames start, such as [63, 28, 7]. By default they are the
            history's own, or are chosen to suit it.
        on_hand: the heading of the counts on hand, with * for the day if each has a column.
        missing: "closed" or "zero": what a row that pick-up lacks stands for.
        method: "standard", "hybrid", "conditional", "q", "smoothing" or a `Forecaster`. The default is hybrid
            when `frat5` is given.
        frat5: one number, one for each frame from the earliest, or a table with the column frat5 and
            either or both of path and days_prior.
        sellup: how a hybrid forecast gives its price-oriented demand: "exponential", as a `sellup` table that
            answers to a changed fare, or "tabulated", as `price_demand`. The default is exponential when
            the history has a `today`.
        alpha: for smoothing, the weight of the latest departure. The default is 0.15.
        encoding, decimal: as for `read_network`.
        dates: "dmy", "mdy" or "ymd", for departures such as 01/02/2026.
        device: as for `optimize`.

    Raises:
        InputError: with the file, row, column and remedy of each problem.

    Examples:
        >>> import polars as pl
        >>> rows = [("A", day, 7, "Y", 300, 1, 4 + 2 * (day % 2)) for day in range(10)]
        >>> columns = ["path", "departure", "days_prior", "class", "fare", "open", "bookings"]
        >>> history = pl.DataFrame(rows, columns, orient="row")
        >>> round(fa.forecast(history).products["demand"][0], 1)
        5.0
    """
    method = method or METHODS[frat5 is not None]
    if type(method) in (ConditionalForecaster, QForecaster, SmoothingForecaster):
        method, frat5, alpha = _unwrapped(method, frat5, alpha)
    own = method if isinstance(method, Forecaster) else None
    if own is None and method not in METHODS:
        remedy = f"Choose one of {', '.join(METHODS)}, or pass an instance of a Forecaster"
        raise InputError(InputProblem(f"method is {method!r}", remedy))
    method, hardware = method if own is None else name_of(own), Hardware(device)
    device_name = hardware.name(1)
    sells_up, smooths = (
        own is None and method in names for names in (("hybrid", *REGRESSIONS), ("smoothing",))
    )
    smoothing = SmoothingForecaster(*[alpha] * (alpha is not None)).alpha if smooths else None  # type: ignore[arg-type]
    if sells_up and frat5 is None:
        raise InputError(
            InputProblem(f"a {method} forecast needs a FRAT5", "Give frat5, such as 2, or use calibrate")
        )
    if sellup not in (None, *SELLUP_FORMS):
        raise InputError(InputProblem(f"sellup is {sellup!r}", f"Choose {' or '.join(SELLUP_FORMS)}"))
    seconds, curve, dialect = Stopwatch(), None, Dialect(encoding, decimal, dates)
    with seconds.timing("read"):
        options = HistoryOptions(today, frames, on_hand, missing)
        named = read_history(
            [history, *more], dialect=dialect, buy_down=bool(own or sells_up), options=options
        )
        notices, idle = list(named.notices), {"alpha": None if smooths else alpha}
        if frat5 is not None and sells_up:
            curve, remarks = read_frat5(frat5, named, dialect)
            notices += remarks
        else:
            idle |= {"frat5": frat5, "sellup": sellup}  # type: ignore[dict-item]
        unused = (name for name, value in idle.items() if value is not None)
        notices += [f"The {name} option does nothing for the {method} method." for name in unused]
    with seconds.timing("forecast"), hardware.in_use():
        columns, offers = (
            predict_blocks(own, named)
            if own
            else (_forecast_blocks(named.by_frame, str(method), curve, smoothing), None)
        )
    demands, (sd, never_whole) = columns[:-2], columns[-2:]
    as_curve = sellup == "exponential" if sellup else named.today is not None
    if own is None:
        demands, sd = with_never_open_demand(named.by_frame, demands, sd)
    if offers is None:
        demands, sd = with_borrowed_demand(named.by_frame, named.cabins, named.today, demands, sd)
    elif not named.by_frame.observations.all():
        notices.append("New paths get no offer sets for the frames that they have not yet been through.")
    tables = _demand_tables(named, demands, sd, curve, as_curve=as_curve)
    with seconds.timing("dates"), hardware.in_use():
        dated = dated_tables(named, tables.demand, keep_level=bool(own or smooths))
    losses = cancellation_tables(named, tables.demand)
    notices += [*losses.notices, *dated.notices]
    if never_whole.any():
        paths = named.paths_among(named.by_frame.path[never_whole > 0])
        notices.append(
            f"Some classes were never open for a whole frame on {paths}, so they cannot be unconstrained. "
            "They get their bookings per frame open."
        )
    table_file = (Path(frat5).resolve(),) if isinstance(frat5, str | os.PathLike) else ()
    given = None if curve is None or is_source(frat5) else np.asarray(frat5, float).tolist()
    form = {} if curve is None else {"sellup": SELLUP_FORMS[not as_curve]}
    form |= {"alpha": smoothing} if smooths else {}  # type: ignore[dict-item]
    files = (*named.files, *table_file)
    summary = summary_of(
        "forecast",
        settings={"sources": [str(path) for path in files], "method": method, "frat5": given} | form,
        device=device_name,
        seconds=dict(seconds),
        paths=len(named.paths),
        frames=len(named.by_frame.days_prior),
        rows=named.rows,
        bookings=float((named.by_frame.bookings / named.by_frame.observations.clip(1)).sum()),
        demand=float(demands.sum()),
        outside_seats=named.outside_seats,
        **losses.summary,
        **dated.summary,
        notices=notices,
    )
    return Forecast(
        named.labelled(tables.products if offers is None else named.products()),
        offers=None if offers is None else named.labelled(offers),
        sellup=None if tables.sellup is None else named.labelled(tables.sellup),
        factors=dated.factors,
        departures=dated.departures,
        _backtest=dated.backtest,
        cancellations=losses.cancellations,
        no_shows=losses.no_shows,
        flown=flown_table(named),
        notices=tuple(notices),
        summary=summary,
        _inputs=files,
        _history=named,
        _demand=tables.demand,
    )


def _unwrapped(built_in: Any, frat5: Curve | None, alpha: float | None) -> tuple[str, Any, Any]:
    """Its name and options. Blocks leave out the frames that their paths lack, so it cannot run as it is."""
    if frat5 is not None or alpha is not None:
        fault = f"frat5 and alpha do not reach a {type(built_in).__name__}"
        raise InputError(InputProblem(fault, "Give them to it, or give the method by name"))
    return built_in.name, getattr(built_in, "frat5", None), getattr(built_in, "alpha", None)


def _demand_tables(
    named: NamedHistory, demands: Floats, sd: Floats, frat5: Floats | None, *, as_curve: bool
) -> _DemandTables:
    history, rows, product = named.by_frame, named.products(), demands[0]
    none = np.zeros(len(product))
    if len(demands) == 1:
        products = rows.with_columns(demand=product, structure=pl.lit("differentiated"), sd=sd)
        return _DemandTables(products, TableDemand(product, none, none))
    # A ladder is one family of a path in one frame.
    keys = pl.DataFrame({"path": history.path, "frame": history.frame, "family": history.family})
    price, ladder = demands[1], keys.select(pl.struct(pl.all()).rank("dense") - 1).to_series().to_numpy()
    willing = pl.DataFrame({"price": price, "ladder": ladder}).select(
        pl.col("price").cum_sum().over("ladder")
    )
    demand = TableDemand(product, willing.to_series().to_numpy(), none)
    products = rows.with_columns(product_demand=product, price_demand=price, sd=sd)
    if frat5 is None:
        return _DemandTables(products, demand)
    first = np.unique(ladder, return_index=True)[1]
    lowest = np.full(len(first), np.inf)
    np.minimum.at(lowest, ladder, np.where(history.fare > 0, history.fare, np.inf))
    base_fare, total = np.where(np.isfinite(lowest), lowest, 1), np.bincount(ladder, price)
    beta = beta_of(frat5[first], base_fare)
    if not as_curve:
        return _DemandTables(products, demand._replace(beta=beta[ladder]))
    sellup = rows[first].select(
        "path", "days_prior", "^family$", demand=total, beta=beta, frat5=frat5[first], base_fare=base_fare
    )
    # A curve adds a Poisson variance to that of a row with demand, and none to that of a row without.
    own_sd = np.sqrt(np.maximum(sd**2 - price * (product > 0), 0))
    on_curve = total[ladder] * share_willing(beta[ladder], history.fare - base_fare[ladder])
    products = products.with_columns(price_demand=none, sd=own_sd)
    return _DemandTables(products, TableDemand(product, on_curve, beta[ladder]), sellup)


def _forecast_blocks(history: History, method: str, frat5: Floats | None, alpha: float | None) -> Floats:
    """For each product: its one or two demands, its sd, and 1 if it was booked but always censored."""
    columns = np.zeros((3 if frat5 is None else 4, len(history.path)))

    def run(block: Block) -> None:
        bookings, share, past_fare = (
            np.moveaxis(filled(block, part), -1, 1).astype(float)
            for part in (block.bookings, block.open_share, block.fare)
        )
        parts: list[Any]
        if alpha:
            parts = [*smoothed_forecast(bookings, share, alpha)]
        elif frat5 is None:
            parts = [*standard_forecast(bookings, share)]
        else:
            fare = filled(block, history.over_block(block, history.fare, UNAFFORDABLE))
            curve = history.over_block(block, frat5, 0).max(2)
            curve = filled(block, np.where(curve > 0, curve, 2))
            regression = Regression(method) if method in REGRESSIONS else None
            family = np.asarray(filled(block, history.over_block(block, history.family, -1)), int)
            parts = [np.zeros(family.shape) for _ in range(3)]
            for is_own in (family == number for number in np.unique(family[family >= 0])):
                own = (
                    bookings * is_own[:, None],
                    share * is_own[:, None],
                    np.where(is_own, fare, UNAFFORDABLE),
                )
                for part, ladder in zip(
                    parts, forecast_with_sellup(*own, curve, past_fare, regression), strict=True
                ):
                    np.copyto(part, np.asarray(ladder), where=is_own)
        real = block.product >= 0
        censored = (share.max(1) < 1) & bookings.any(1)
        columns[:, block.product[real]] = [np.asarray(part)[: len(real)][real] for part in (*parts, censored)]

    for_each("Forecasting", run, history.blocks)
    return columns
