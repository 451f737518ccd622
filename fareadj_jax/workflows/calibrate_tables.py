"""The tables of `calibrate`, in which a market's demand goes back to its paths."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.demand.willingness import frat5_of
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.sellup import curves
from fareadj_jax.forecasting.sellup.estimates import Estimates
from fareadj_jax.forecasting.sellup.markets import Markets
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.io.tables.history import NamedHistory

THIN = 0.5  # the standard error of log beta, from a path's own bookings
FURTHEST = 100  # how many times the demand at the lowest fare ever open a cheaper class may be given
POOR = "it predicts held-out departures worse than class means do"


class DemandTables(NamedTuple):
    """As they are written."""

    products: pl.DataFrame
    sellup: pl.DataFrame | None
    standard_errors: pl.DataFrame
    too_far: Flags  # the products that the tables leave out
    demand: TableDemand
    halves: pl.DataFrame  # path, days_prior, frat5 and beta's relative error, for either form of curve


class _Cells(NamedTuple):
    """Each path's fitted curve in each of its frames, over its own fares."""

    place: tuple[Ints, Ints]  # in the estimates
    usual_fare: Floats
    edges: Floats  # [cells, steps + 1]
    beta: Floats  # [cells, steps]

    def lifts(self, cell: Ints | slice, start: Floats, end: Floats) -> Floats:
        return curves.lifts(self.beta[cell], self.edges[cell], start, end)


def demand_tables(named: NamedHistory, model: Model, estimates: Estimates, markets: Markets) -> DemandTables:
    history, survey, shares = named.by_frame, model.survey, markets.shares
    start = ragged.run_starts(history.path, history.frame)
    first, cell, every = start[:-1], ragged.owners(start), slice(None)
    path, market = history.path[first], markets.market[history.path]
    place, premium = (market[first], history.frame[first]), shares.premium[first]
    edges = model.curves.edges[place[0]] + premium[:, None]
    cells = _Cells(place, survey.usual_fare[place[0]] + premium, edges, estimates.beta[place])
    scale = np.array(
        [estimates.scale[own][flew].mean() for own, flew in zip(markets.market, markets.flew, strict=True)]
    )

    def lowest_fare(among: Flags, otherwise: Floats) -> Floats:
        lowest = np.minimum.reduceat(np.where(among, history.fare, np.inf), first)
        return np.where(np.isfinite(lowest), lowest, otherwise)

    seen, booked = history.exposure > 0, survey.booked[market]
    reach = lowest_fare(model.history.exposure[shares.source] > 0, np.zeros(len(first)))
    too_far = (cells.lifts(cell, reach[cell], history.fare).sum(1) > np.log(FURTHEST)) & booked
    base_fare = lowest_fare(~too_far & (history.fare > 0), survey.base_fare[place[0]])
    lift, on_sale = cells.lifts(every, cells.usual_fare, base_fare), np.logical_or.reduceat(seen, first)
    price = np.exp(np.where(on_sale, estimates.log_price[place] + lift.sum(1), 0))
    price *= shares.price[first] * scale[path]
    product = estimates.product[shares.source] * shares.product * scale[history.path]
    at_base = price * on_sale * booked[first]
    lifts = cells.lifts(cell, base_fare[cell], history.fare)
    willing = at_base[cell] * np.exp(np.where(too_far, -np.inf, lifts.sum(1)))

    table = named.products()
    # What was never offered has no estimate, and so no standard error.
    product_se = product * np.sqrt(estimates.product_variance[shares.source])
    price_se = price * np.sqrt(_price_variance(estimates, cells, lift))
    errors = table.drop("fare").with_columns(
        product_demand_se=np.where(seen & (product > 0), product_se, np.nan),
        sellup_demand_se=np.where(on_sale, price_se, np.nan)[cell],
    )
    products, errors = (
        table.with_columns(product_demand=product * seen * booked),
        named.labelled(errors.fill_nan(None)),
    )
    step = (history.fare[:, None] > edges[cell, 1:-1]).sum(1)
    demand = TableDemand(products["product_demand"].to_numpy(), willing, cells.beta[cell, step])
    if model.is_free:
        dearer = np.roll(willing, 1)
        dearer[first] = 0
        products, sellup = products.with_columns(price_demand=np.maximum(willing - dearer, 0)), None
        share = np.exp(lifts.sum(1))
        errors = errors.with_columns(
            share_willing=share,
            share_willing_se=share * np.sqrt(_lift_variance(estimates, cells, cell, lifts)),
        )
    else:
        sellup = _sellup(named, table[first], estimates, cells, at_base, base_fare)
        sellup = sellup.with_columns(_groups(named, markets).gather(path)) if markets.mixes else sellup
    rise = curves.halving_rise(cells.beta, edges, base_fare)
    to_half = cells.lifts(every, base_fare, base_fare + rise)
    error = np.sqrt(_lift_variance(estimates, cells, every, to_half)) / np.log(2)
    halves = table[first].select("path", "days_prior", frat5=1 + rise / base_fare, error=error)
    products, errors = named.labelled(products.filter(~too_far)), errors.filter(~too_far)
    return DemandTables(products, sellup, errors, too_far, demand, halves)


def _sellup(
    named: NamedHistory,
    keys: pl.DataFrame,
    estimates: Estimates,
    cells: _Cells,
    demand: Floats,
    base_fare: Floats,
) -> pl.DataFrame:
    beta = cells.beta[:, 0]
    table = keys.select(
        "path",
        "days_prior",
        demand=demand,
        beta=beta,
        frat5=frat5_of(beta, base_fare),
        base_fare=base_fare,
        beta_se=beta * np.sqrt(estimates.beta_covariance[cells.place][:, 0, 0]),
    )
    shared = np.minimum(beta * estimates.shared_se[cells.place][:, 0], table["beta_se"].to_numpy())
    return named.labelled(table).with_columns(beta_shared_se=shared)


def _groups(named: NamedHistory, markets: Markets) -> pl.Series:
    """For each path that was fitted with others, the name of their market and cabin."""
    name = pl.concat_str(pl.col("^market$"), pl.col("^cabin$"), separator=" ", ignore_nulls=True)
    has_company = pl.Series(np.bincount(markets.market)[markets.market] > 1)
    return named.labels.select(beta_group=pl.when(has_company).then(name)).to_series()


def _lift_variance(estimates: Estimates, cells: _Cells, cell: Ints | slice, lifts: Floats) -> Floats:
    """Of the sum of these lifts. It goes a step at a time, to keep a matrix for each row out of memory."""
    path, frame = (part[cell] for part in cells.place)
    rows = (
        lift * (estimates.beta_covariance[path, frame, step] * lifts).sum(1)
        for step, lift in enumerate(lifts.T)
    )
    return np.maximum(sum(rows, np.zeros(len(lifts))), 0)


def _price_variance(estimates: Estimates, cells: _Cells, lift: Floats) -> Floats:
    together = 2 * (lift * estimates.price_beta_covariance[cells.place]).sum(1)
    variance = (
        estimates.price_variance[cells.place] + together + _lift_variance(estimates, cells, slice(None), lift)
    )
    return np.asarray(np.maximum(variance, 0))


def fit_table(named: NamedHistory, model: Model, estimates: Estimates, markets: Markets) -> pl.DataFrame:
    """`path_fit`, by the history's own names. What was fitted for a market stands on each of its paths."""
    survey, history = model.survey, named.by_frame
    pooled = "pooled" if (survey.identified & estimates.converged).any() else "assumed"
    is_thin, is_poor = estimates.own_se > THIN, estimates.held_out[:, 3] > estimates.held_out[:, 4]
    causes = {
        "no bookings": ~survey.booked,
        "only one fare was ever the lowest open in each frame": ~survey.fares_differ,
        "no bookings in the lowest open class": ~survey.lowest_booked,
        "its own bookings say little about sell-up": is_thin,
        POOR: is_poor,
    }
    has_cv = survey.booked & (model.history.departures > 1)
    fits = pl.DataFrame(
        {
            "beta_source": np.select(
                [~survey.identified, is_thin, is_poor], [pooled, "thin", "poor"], "fitted"
            ),
            "reason": pl.Series(np.select(list(causes.values()), list(causes), "")).replace("", None),
            "borrowed_frames": _borrowed_frames(model),
            "converged": estimates.converged,
            "departure_cv": np.where(has_cv, estimates.departure_cv, np.nan),
        }
    )
    fits = fits.fill_nan(None).hstack(held_out_errors(estimates.held_out))[markets.market]
    bookings = np.bincount(history.path, history.bookings).astype(np.int64)
    sizes = pl.DataFrame({"departures": history.departures, "bookings": bookings})
    return named.paths.to_frame("path").hstack([*fits[:, :4], *sizes, *fits[:, 4:]])


def _borrowed_frames(model: Model) -> pl.Series:
    """For each path, as "63|56", the frames that cannot identify beta though others of its frames do."""
    history, survey = model.history, model.survey
    first = ragged.run_starts(history.path, history.frame)[:-1]
    first = first[survey.identified[history.path[first]] & ~survey.frame_differs[first]]
    days = pl.Series([f"{day:g}" for day in history.days_prior]).gather(history.frame[first])
    lists = pl.DataFrame({"path": history.path[first], "days": days}).group_by("path").agg("days")
    empty = pl.repeat(None, len(history.departures), dtype=pl.String, eager=True)
    return empty.scatter(lists["path"], lists["days"].list.join("|"))


def held_out_errors(sums: Floats) -> pl.DataFrame:
    rows, bookings, predicted, squares, plain_squares = np.where(sums[:, :1] > 0, sums, np.nan).T
    columns = {
        "held_out_bookings": bookings,
        "held_out_predicted": predicted,
        "held_out_rmse": np.sqrt(squares / rows),
        "class_means_rmse": np.sqrt(plain_squares / rows),
    }
    return pl.DataFrame(columns).fill_nan(None)
