"""Calibration as one call: a booking history in, tables of demand out."""

import os
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.forecasting.dated.backtest import Backtest
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.sellup.curves import FORMS
from fareadj_jax.forecasting.sellup.estimates import Estimates, estimate
from fareadj_jax.forecasting.sellup.ladders import Ladders
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.io.output.ownership import MOVE_IT, Standing, read_records
from fareadj_jax.io.output.results import Page, Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.bookings.options import HistoryOptions
from fareadj_jax.io.tables.history import NamedHistory, read_history
from fareadj_jax.io.tables.sources import Source
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.workflows.calibrate_tables import demand_tables, fit_table, held_out_errors
from fareadj_jax.workflows.cancellation_tables import cancellation_tables
from fareadj_jax.workflows.dated_tables import dated_tables
from fareadj_jax.workflows.flown import flown_table

# Called with the history's paths before the long fit, so that a command can refuse a misspelt one.
check_paths: ContextVar[Callable[[list[str]], None]] = ContextVar("check_paths", default=lambda paths: None)


@dataclass(frozen=True, repr=False)
class Calibration(Results):
    """What `calibrate` returns. The tables have the columns of the files of the same names.

    Attributes:
        products: product-oriented demand, and a free curve's price-oriented demand. With any `sellup`, it is
            ready for `read_network`.
        sellup: price-oriented demand and its beta, for each path and frame. None for a free curve.
        path_fit: where each path's beta came from, whether its fit converged, and its held-out errors.
        standard_errors: of the two kinds of demand.
        factors: what multiplies that demand on each weekday and coming date. None for an undated history.
        departures: the bookings on hand and the final expected of each that has not flown. None likewise.
        cancellations: each path's rate in each frame. The demand is gross with it, and net if it is None.
        no_shows: each path's rate. None if the history does not show them.
        flown: each path's flown departures, with their mean bookings and revenue. None if none has flown.

    Examples:
        One fare says nothing of sell-up, and the result admits it.

        >>> import polars as pl
        >>> past = {"departure": [1, 2, 3, 4], "days_prior": 7, "class": "Y", "fare": 300, "open": 1}
        >>> history = pl.DataFrame(past | {"bookings": [4, 6, 4, 6]})
        >>> fa.calibrate(history).path_fit["beta_source"].to_list()
        ['assumed']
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
        "flown",
    )

    products: pl.DataFrame
    sellup: pl.DataFrame | None
    path_fit: pl.DataFrame
    standard_errors: pl.DataFrame
    _history: NamedHistory
    _demand: TableDemand
    _fit: "_Fit" = field(kw_only=True)
    factors: pl.DataFrame | None = field(default=None, kw_only=True)
    departures: pl.DataFrame | None = field(default=None, kw_only=True)
    cancellations: pl.DataFrame | None = field(default=None, kw_only=True)
    no_shows: pl.DataFrame | None = field(default=None, kw_only=True)
    flown: pl.DataFrame | None = field(default=None, kw_only=True)
    _backtest: Backtest | None = field(default=None, kw_only=True)

    def write(
        self, folder: str | os.PathLike[str], format: str = "csv", *, report: Page | None = None
    ) -> list[Path]:
        if self.sellup is None:
            refuse_other_sellup(Path(folder))
        return super().write(folder, format, report=report)

    write.__doc__ = Results.write.__doc__


def refuse_other_sellup(folder: Path) -> None:
    """Beside a free curve, a `sellup` table that the run will not replace would count its demand twice."""
    own = next((record for record in read_records(folder) if record.command == "calibrate"), None)
    for file in sorted(folder.glob("*")):
        is_replaced = own and file.name in own.files and own.standing(file.name) is Standing.OWN
        if file.name.lower().partition(".")[0] == "sellup" and not is_replaced:
            fault = "this would add its demand to that of the free curve, and is not as the last run wrote it"
            raise InputError(InputProblem(fault, MOVE_IT, str(file)))


class _Fit(NamedTuple):
    """What the summary and the report show of the fit, beyond the tables."""

    model: Model
    estimates: Estimates
    frat5: pl.DataFrame


def calibrate(
    history: Source,
    *more: Source,
    sellup: str = "exponential",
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
            pick-up, snapshots of bookings on hand or sales records, and perhaps availability. Paths that
            share a `market` are fitted together, against its lowest open fare.
        sellup: "exponential", or "free" for a falling curve with a share for each class.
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

    Examples:
        Half as many buy when 200 is the lowest open fare as when 100 is.

        >>> import polars as pl
        >>> rows = [("A", day, 7, "Y", 200, 1, 40 * (day % 2)) for day in range(40)]
        >>> rows += [("A", day, 7, "Q", 100, 1 - day % 2, 80 * (1 - day % 2)) for day in range(40)]
        >>> columns = ["path", "departure", "days_prior", "class", "fare", "open", "bookings"]
        >>> round(fa.calibrate(pl.DataFrame(rows, columns, orient="row")).sellup["frat5"][0], 1)
        2.0
    """
    if sellup not in FORMS:
        raise InputError(InputProblem(f"sellup is {sellup!r}", f"Choose {' or '.join(FORMS)}"))
    seconds, hardware = Stopwatch(), Hardware(device)
    device_name = hardware.name(1)
    with seconds.timing("read"):
        dialect, options = Dialect(encoding, decimal, dates), HistoryOptions(today, frames, on_hand, missing)
        named = read_history([history, *more], dialect=dialect, options=options)
    check_paths.get()(named.labels["path"].unique(maintain_order=True).to_list())
    # A family's curve drops where another family's fares begin, which no exponential can follow.
    steps = FORMS[sellup if named.families is None or len(named.families) == 1 else "free"]
    # Paths already run on every core, and the matrix library's own threads would only contend with them.
    with hardware.in_use(), threadpool_limits(1, "blas"):
        with seconds.timing("fit"):
            model, estimates = estimate(Ladders(named.history, named.cabins), steps)
        with seconds.timing("tables"):
            products, curves, errors, demand, frat5 = demand_tables(
                named, model, estimates, is_free=sellup == "free"
            )
            path_fit = fit_table(named, model, estimates)
        with seconds.timing("dates"):
            dated = dated_tables(named, demand, keep_level=True)
    losses = cancellation_tables(named, demand)
    notices = [*named.notices, *_doubts(path_fit), *losses.notices, *dated.notices]
    held_out = held_out_errors(estimates.held_out.sum(0, keepdims=True)).row(0, named=True)
    summary = summary_of(
        "calibrate",
        settings={"sources": [str(path) for path in named.files], "sellup": sellup},
        device=device_name,
        seconds=dict(seconds),
        paths=len(path_fit),
        frames=len(named.by_frame.days_prior),
        rows=named.rows,
        beta_sources=dict(path_fit["beta_source"].value_counts().sort("beta_source").iter_rows()),
        converged=int(path_fit["converged"].sum()),
        **held_out,
        markets=model.ladders.table["members"].n_unique(),
        evidence=float(np.average(frat5["evidence"], weights=estimates.price.sum(1)[frat5["ladder"]] + 1e-9)),
        outside_seats=named.outside_seats,
        **losses.summary,
        **dated.summary,
        notices=notices,
    )
    return Calibration(
        products,
        curves,
        named.labelled(path_fit, market=True),
        errors,
        named,
        demand,
        factors=dated.factors,
        departures=dated.departures,
        _backtest=dated.backtest,
        cancellations=losses.cancellations,
        no_shows=losses.no_shows,
        flown=flown_table(named),
        notices=tuple(notices),
        summary=summary,
        _fit=_Fit(model, estimates, frat5),
        _inputs=named.files,
    )


def _doubts(path_fit: pl.DataFrame) -> list[str]:
    """Name the paths whose history needs a look. Thin evidence needs none, as the tables allow for it."""
    outcomes = {
        "The fit predicts held-out departures of {} worse than means by fare do.": pl.col("beta_source")
        == "poor",
        "The fit did not converge on {}.": ~pl.col("converged"),
    }
    found = {text: path_fit.filter(chosen)["path"] for text, chosen in outcomes.items()}
    return [
        f"{text.format(listed(paths))} Check their history." for text, paths in found.items() if len(paths)
    ]
