"""Forecasting as one call: a booking history in, a `products` table out."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import ClassVar

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.display import name_of
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.forecasting.history import Block, History, filled
from fareadj_jax.forecasting.pickup import hybrid_forecast, standard_forecast
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.frat5 import Curve, read_frat5
from fareadj_jax.io.tables.history import read_history
from fareadj_jax.io.tables.sources import Source, is_source
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.runtime.threads import for_each
from fareadj_jax.workflows.own_forecast import predict_blocks

METHODS = ("standard", "hybrid")
UNAFFORDABLE = 1e30  # the fare of padding, which then takes no share of Q


@dataclass(frozen=True, repr=False)
class Forecast(Results):
    """What `forecast` returns.

    Attributes:
        products: each class's demand and its sd in each frame, ready for `read_network`.
        offers: the sales under each offer set, only if a `Forecaster` predicts a `DemandModel`.
    """

    _TABLES: ClassVar = ("products", "offers")

    products: pl.DataFrame
    offers: pl.DataFrame | None = field(default=None, kw_only=True)


def forecast(
    history: Source,
    *more: Source,
    today: date | str | None = None,
    frames: Sequence[float] | str | None = None,
    on_hand: str | None = None,
    missing: str | None = None,
    method: str | Forecaster | None = None,
    frat5: Curve | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    device: DeviceChoice = None,
) -> Forecast:
    """Run `standard_forecast` or `hybrid_forecast` on every path of a history, in float64.

    Args:
        history, more: table files, folders, or polars or pandas data frames, which are merged. They hold
            pick-up, snapshots of bookings on hand or sales records, and perhaps availability.
        today: a date, or text such as "2027-03-01". Nothing later is used, and departures from that date
            on have not flown.
        frames: the days prior on which the frames start, such as [63, 28, 7]. By default they are the
            history's own, or are chosen to suit it.
        on_hand: the heading of the counts on hand, with * for the day if each has a column.
        missing: "closed" or "zero": what a row that pick-up lacks stands for.
        method: "standard", "hybrid" or a `Forecaster`. The default is hybrid when `frat5` is given.
        frat5: one number, one for each frame from the earliest, or a table with the column frat5 and
            either or both of path and days_prior.
        encoding, decimal: as for `read_network`.
        dates: "dmy", "mdy" or "ymd", for departures such as 01/02/2026.
        device: as for `optimize`.

    Raises:
        InputError: with the file, row, column and remedy of each problem.
    """
    method = method or METHODS[frat5 is not None]
    own = method if isinstance(method, Forecaster) else None
    if own is None and method not in METHODS:
        remedy = f"Choose {' or '.join(METHODS)}, or pass an instance of a Forecaster"
        raise InputError(InputProblem(f"method is {method!r}", remedy))
    method, hardware = method if own is None else name_of(own), Hardware(device)
    device_name = hardware.name(1)
    if method == "hybrid" and frat5 is None:
        raise InputError(
            InputProblem("a hybrid forecast needs a FRAT5", "Give frat5, such as 2, or use calibrate")
        )
    seconds, curve, dialect = Stopwatch(), None, Dialect(encoding, decimal, dates)
    with seconds.timing("read"):
        options = HistoryOptions(today, frames, on_hand, missing)
        named = read_history(
            [history, *more], dialect=dialect, buy_down=method != "standard", options=options
        )
        notices = list(named.notices)
        if frat5 is not None and method == "hybrid":
            curve, remarks = read_frat5(frat5, named, dialect)
            notices += remarks
        elif frat5 is not None:
            notices.append(f"The frat5 option does nothing for the {method} method.")
    with seconds.timing("forecast"), hardware.in_use():
        columns, offers = (
            predict_blocks(own, named) if own else (_forecast_blocks(named.history, curve), None)
        )
    *demands, sd, never_whole = columns
    if offers is not None:
        products = named.products()
    elif len(demands) == 1:
        products = named.products().with_columns(demand=demands[0], structure=pl.lit("differentiated"), sd=sd)
    else:
        products = named.products().with_columns(product_demand=demands[0], price_demand=demands[1], sd=sd)
    if never_whole.any():
        paths = named.paths_among(named.history.path[never_whole > 0])
        notices.append(
            f"Some classes were never open for a whole frame on {paths}, so they cannot be unconstrained. "
            "They get their bookings per frame open."
        )
    table_file = (Path(frat5).resolve(),) if isinstance(frat5, str | os.PathLike) else ()
    given = None if curve is None or is_source(frat5) else np.asarray(frat5, float).tolist()
    files = (*named.files, *table_file)
    summary = summary_of(
        "forecast",
        settings={"sources": [str(path) for path in files], "method": method, "frat5": given},
        device=device_name,
        seconds=dict(seconds),
        paths=len(named.paths),
        frames=len(named.history.days_prior),
        rows=named.rows,
        bookings=float((named.history.bookings / named.history.observations).sum()),
        demand=float(np.sum(demands)),
        notices=notices,
    )
    products, offers = named.labelled(products), None if offers is None else named.labelled(offers)
    return Forecast(products, offers=offers, notices=tuple(notices), summary=summary, _inputs=files)


def _forecast_blocks(history: History, frat5: Floats | None) -> Floats:
    """For each product: its one or two demands, its sd, and 1 if it was booked but always censored."""
    columns = np.zeros((3 if frat5 is None else 4, len(history.path)))

    def run(block: Block) -> None:
        bookings, share, past_fare = (
            np.moveaxis(filled(block, part), -1, 1).astype(float)
            for part in (block.bookings, block.open_share, block.fare)
        )
        if frat5 is None:
            parts = [*standard_forecast(bookings, share)]
        else:
            fare = filled(block, history.over_block(block, history.fare, UNAFFORDABLE))
            curve = history.over_block(block, frat5, 0).max(2)
            curve = filled(block, np.where(curve > 0, curve, 2))
            parts = [*hybrid_forecast(bookings, share, fare, curve, past_fare=past_fare)]
        real = block.product >= 0
        censored = (share.max(1) < 1) & bookings.any(1)
        columns[:, block.product[real]] = [np.asarray(part)[: len(real)][real] for part in (*parts, censored)]

    for_each("Forecasting", run, history.blocks)
    return columns
