"""The tables of `calibrate`. Their demand is cautious, and the plain estimate stands beside it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.demand.willingness import frat5_of
from fareadj_jax.forecasting.dated.gathering import TableDemand
from fareadj_jax.forecasting.sellup.batches import HeldOut
from fareadj_jax.forecasting.sellup.curves import Exponential, variance_along
from fareadj_jax.forecasting.sellup.estimates import Estimates
from fareadj_jax.forecasting.sellup.model import Model
from fareadj_jax.io.tables.history import NamedHistory
from fareadj_jax.workflows.calibrate_cells import Cells

THIN = 0.5  # the standard error of log beta, from a ladder's own bookings
CHANCE = 2.0  # standard errors, within which two predictions are as good as each other
OVERSTATED = 2.0  # times the demand for a cheap class, beyond which an exponential cannot stand for a curve


class DemandTables(NamedTuple):
    """The first three are as they are written. The others have the plain estimate."""

    products: pl.DataFrame
    sellup: pl.DataFrame | None
    standard_errors: pl.DataFrame
    demand: TableDemand
    frat5: pl.DataFrame  # path, days_prior, frat5, beta's relative error and the evidence, for either form


def demand_tables(named: NamedHistory, model: Model, found: Estimates, *, is_free: bool) -> DemandTables:
    cells = Cells(named, model, found)
    line, plain = cells.curves.exponential(), cells.plain_demand()
    fitted_demand, demand = (cells.at_lowest(beta) for beta in (line.beta, line.cautious_beta))
    # A steep exponential would promise crowds at fares below the usual one, so such a frame gets a table.
    is_overstated = demand > OVERSTATED * cells.extreme(np.maximum, cells.cautious_buyers(cells.fare))
    is_tabulated = is_free | cells.has_other_family | is_overstated
    keys = cells.table[cells.first].drop("class", "fare")
    beta, fitted_beta = line.cautious_beta / cells.base_fare, line.beta / cells.base_fare
    base_fare = (cells.lowest + cells.premium) * cells.base_fare
    error = np.sqrt(variance_along(line.weights, cells.curves.covariance))
    shared = np.sqrt(variance_along(line.weights, cells.mean(found.shared)))
    sellup = keys.select("path", "days_prior").with_columns(
        demand=demand * ~is_tabulated,
        beta=beta,
        frat5=frat5_of(beta, base_fare),
        base_fare=base_fare,
        beta_se=fitted_beta * error,
    )
    sellup = named.labelled(sellup).with_columns(
        pl.Series("beta_shared_se", fitted_beta * np.minimum(shared, error)),
        *_beta_groups(named, model, cells),
        *keys.drop("path", "days_prior"),
        evidence=line.evidence,
        fitted_demand=fitted_demand,
        fitted_beta=fitted_beta,
        fitted_frat5=frat5_of(fitted_beta, base_fare),
    )
    products = cells.table.with_columns(product_demand=plain.product)
    if is_tabulated.any():
        products = _with_price_demand(products, named, cells, is_tabulated[cells.cell])
    return DemandTables(
        products=named.labelled(products).with_columns(evidence=line.evidence[cells.cell]),
        sellup=None if is_free else sellup,
        standard_errors=named.labelled(_standard_errors(cells, plain, None if is_free else line)),
        demand=plain,
        frat5=keys.with_columns(
            ladder=cells.ladder, frat5=sellup["fitted_frat5"], error=error, evidence=line.evidence
        ),
    )


def _with_price_demand(
    products: pl.DataFrame, named: NamedHistory, cells: Cells, chosen: Flags
) -> pl.DataFrame:
    """Tabulate the chosen products' curves. A table cannot follow a fare, so it is made for the filed one."""
    filed = products.select("path", "class").join(
        named.filed_fares, ["path", "class"], "left", maintain_order="left"
    )
    fare = pl.when(pl.Series(chosen)).then(filed["fare"]).fill_null(products["fare"])
    products = products.with_columns(fare=fare)
    ratio = products["fare"].to_numpy() / cells.base_fare[cells.cell] - cells.premium[cells.cell]
    return products.with_columns(price_demand=cells.increments(cells.cautious_buyers(ratio), ratio) * chosen)


def _standard_errors(cells: Cells, plain: TableDemand, line: Exponential | None) -> pl.DataFrame:
    """Give those of the plain estimate. Without an exponential, they include each class's share."""
    curves, cell = cells.curves, cells.cell
    to_lowest = curves.lifts(slice(None), cells.lowest)
    along = to_lowest if line is None else line.weights * (line.beta * (curves.usual - cells.lowest))[:, None]
    variance = variance_along(np.column_stack([np.ones(len(along)), along]), cells.covariance)
    price_se = cells.price * np.exp(along.sum(1).clip(max=50)) * np.sqrt(variance + cells.share_variance)
    product_se = plain.product * np.sqrt(cells.product_variance)
    errors = cells.table.drop("fare").with_columns(
        product_demand_se=np.where(cells.was_open & (plain.product > 0), product_se, np.nan),
        sellup_demand_se=np.where(cells.extreme(np.maximum, cells.was_open), price_se, np.nan)[cell],
    )
    if line is None:
        lifts = curves.lifts(cell, cells.fare) - to_lowest[cell]
        share = np.exp(lifts.sum(1))
        share_se = share * np.sqrt(variance_along(lifts, curves.covariance[cell]))
        errors = errors.with_columns(share_willing=share, share_willing_se=share_se)
    return errors.fill_nan(None)


def _beta_groups(named: NamedHistory, model: Model, cells: Cells) -> list[pl.Series]:
    """Name the market and cabin of each path that was fitted with others, if any was."""
    has_company = (model.ladders.table["paths"] > 1).gather(cells.ladder)
    if not has_company.any():
        return []
    name = pl.concat_str(pl.col("^market$"), pl.col("^cabin$"), separator=" ", ignore_nulls=True)
    labels = named.labels[named.by_frame.path[cells.first]]
    return labels.select(beta_group=pl.when(has_company).then(name)).get_columns()


def fit_table(named: NamedHistory, model: Model, found: Estimates) -> pl.DataFrame:
    """Make `path_fit`, by the history's own names. A path shows the fit of its busiest ladder."""
    history, ladders = named.history, model.ladders.table
    differs = found.fare_sd > 1e-6 * found.usual_fare
    is_booked, held_out = ladders["bookings"].to_numpy() > 0, HeldOut._make(found.held_out.T)
    is_identified = is_booked & differs.any(1)
    is_poor = held_out.of_model > held_out.of_fare_means * (1 + CHANCE / np.sqrt(held_out.periods + 1))
    causes = {
        "no bookings": ~is_booked,
        "only one fare was ever the lowest open in each frame": ~differs.any(1),
        "it predicts held-out departures worse than means by fare do": is_poor,
        "its own bookings say little about sell-up": found.own_se > THIN,
    }
    pool = ladders["pool"].to_numpy()
    borrowed = np.where(np.bincount(pool, is_identified)[pool] > 0, "pooled", "assumed")
    source = np.select([is_poor, found.own_se > THIN], ["poor", "thin"], "fitted")
    has_cv = is_booked & (ladders["departures"].to_numpy() > 1)
    fits = pl.DataFrame(
        {
            "beta_source": np.where(is_identified, source, borrowed),
            "reason": pl.Series(np.select(list(causes.values()), list(causes), "")).replace("", None),
            "borrowed_frames": _borrowed_frames(
                named, model, found.time.any(2) & ~differs & is_identified[:, None]
            ),
            "converged": found.converged,
            "departure_cv": np.where(has_cv, found.departure_cv, np.nan),
        }
    )
    fits = fits.fill_nan(None).hstack(held_out_errors(found.held_out))[busiest_ladders(model)]
    bookings = np.bincount(history.path, history.bookings).round().astype(np.int64)
    sizes = pl.DataFrame({"departures": history.departures, "bookings": bookings})
    return named.paths.to_frame("path").hstack([*fits[:, :4], *sizes, *fits[:, 4:]])


def busiest_ladders(model: Model) -> Ints:
    """Find each path's."""
    pairs = model.ladders.table.select("ladder", "bookings", "members").explode("members")
    return (
        pairs.sort("members", "bookings")
        .unique("members", keep="last", maintain_order=True)["ladder"]
        .to_numpy()
    )


def _borrowed_frames(named: NamedHistory, model: Model, is_borrowed: Flags) -> pl.Series:
    """List each ladder's frames that start in such a stage, as "63|56"."""
    days = named.by_frame.days_prior
    ladder, frame = np.nonzero(is_borrowed[:, model.stage[np.searchsorted(-named.history.days_prior, -days)]])
    rows = pl.DataFrame({"ladder": ladder, "days": pl.Series([f"{day:g}" for day in days]).gather(frame)})
    lists = rows.group_by("ladder").agg("days")
    empty = pl.repeat(None, len(is_borrowed), dtype=pl.String, eager=True)
    return empty.scatter(lists["ladder"], lists["days"].list.join("|"))


def held_out_errors(sums: Floats) -> pl.DataFrame:
    held_out = HeldOut._make(np.where(sums[:, :1] > 0, sums, np.nan).T)
    columns = {
        "held_out_bookings": held_out.bookings,
        "held_out_predicted": held_out.predicted,
        "held_out_rmse": np.sqrt(held_out.of_model / held_out.periods),
        "class_means_rmse": np.sqrt(held_out.of_class_means / held_out.periods),
        "fare_means_rmse": np.sqrt(held_out.of_fare_means / held_out.periods),
    }
    return pl.DataFrame(columns).fill_nan(None)
