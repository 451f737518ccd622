"""A new path, which has no demand of its own, shares that of its market.

It takes the demand tables of a *model*, the busiest of the market's paths that are most like it. Factors then
give it as much as each such path has, and keep the market's total on each date.
"""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.dated.factors import factor_of
from fareadj_jax.io.tables.dated.frames import AMOUNTS, DAYS
from fareadj_jax.io.tables.dated.rows import (
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    OFFERING,
    with_columns,
    with_rows,
)
from fareadj_jax.network.timetable import CABIN

EXTRA_STOP_SHARE = 0.1  # of its model's demand, for each leg that a new path has beyond the model's
MARKET, MODEL, PRODUCT = ["market", CABIN], ["model", CABIN], [*OFFERING, "class"]
FARE_TERMS = ("fare", "advance_purchase", "refund")


def find_new_paths(tables: dict[str, Table], markets: pl.DataFrame) -> pl.DataFrame:
    """The path, cabin, market and model of each, with its `legs` and its `model_legs`."""
    legs = tables["paths"].frame.group_by("path").agg(legs=pl.len().cast(pl.Int32))
    paths = markets.join(legs, "path", "left").with_columns(pl.col("legs").fill_null(1))
    stated = pl.concat(_stated_demand(tables[name]) for name in DEMAND_TABLES).join(paths, "path")
    positive = stated.filter(pl.col("amount") > 0)
    models = positive.group_by(*MARKET, model="path", model_legs="legs").agg(
        pl.sum("amount"), pl.col("is_dated").all()
    )
    # A path keeps a demand of 0 if every table that gives its market demand says so.
    silent = positive.select(*MARKET, "table").unique().join(paths, "market")
    silent = silent.join(stated, [*OFFERING, "table"], "anti").join(positive, OFFERING, "anti")
    pairs = silent.join(models, MARKET).sort(
        (pl.col("legs") - pl.col("model_legs")).abs(), "is_dated", -pl.col("amount"), "model"
    )
    new = pairs.unique(OFFERING, keep="first").select(*OFFERING, "market", "model", "legs", "model_legs")

    # With no fare of its own it is not on sale, unless its model's fares come with the demand too.
    filed = tables["fares"].frame.select(OFFERING).unique()
    priced = pl.concat([filed, tables["products"].frame.select(OFFERING).unique()])
    unpriced = new.join(priced, "path", "anti").join(filed, left_on=MODEL, right_on=OFFERING, how="anti")
    return pl.concat([new.join(priced, OFFERING, "semi"), unpriced]).sort(OFFERING)


def _stated_demand(table: Table) -> pl.DataFrame:
    """Each path and cabin to which the table gives demand, with a rough total."""
    amounts = [pl.lit(None, pl.Float64), *(pl.col(name) for name in AMOUNTS if table.has(name))]
    rows = table.frame.filter(pl.coalesce(amounts).is_not_null())
    totals = rows.group_by(OFFERING).agg(amount=pl.sum_horizontal(amounts).sum(), is_dated=IS_DATED.all())
    return totals.with_columns(table=pl.lit(table.schema.name))


def with_models_demand(tables: dict[str, Table], new: pl.DataFrame) -> dict[str, Table]:
    """The new paths get their models' rows of demand, at their own fares."""
    if new.is_empty():
        return tables
    lent = {"products": _with_models_products(tables["products"], tables["fares"], new)}
    for name in DEMAND_TABLES[1:]:
        rows = tables[name].frame
        others = rows.join(new, OFFERING, "anti", **IN_ORDER)
        lent[name] = with_rows(tables[name], pl.concat([others, _copied(rows, new)]))
    return tables | lent


def _copied(rows: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    copies = rows.rename({"path": "model"}).join(new.select(*MODEL, "path"), MODEL, **IN_ORDER)
    return copies.select(rows.columns)


def _with_models_products(products: Table, fares: Table, new: pl.DataFrame) -> Table:
    products = with_columns(products, **dict.fromkeys(FARE_TERMS, pl.Float64))
    rows, terms = products.frame, [*PRODUCT, *FARE_TERMS]
    own, copies = rows.join(new, OFFERING, "semi", **IN_ORDER), _copied(rows, new)
    # A path that lists its own classes sells no others.
    unlisted = copies.join(own, OFFERING, "semi").join(own, PRODUCT, "anti")
    copies = copies.join(unlisted, PRODUCT, "anti", **IN_ORDER)
    copies = copies.update(own.select(terms).unique(PRODUCT, keep="first"), PRODUCT)
    # A class that is filed only for the model goes off sale, which takes a fare to place it in the ladder.
    models_fares = _copied(fares.frame, new).join(fares.frame, PRODUCT, "anti")
    copies = copies.update(models_fares.group_by(PRODUCT).agg(pl.max("fare")), PRODUCT)
    return with_rows(products, pl.concat([rows.join(copies, PRODUCT, "anti", **IN_ORDER), copies]))


def with_models_rates(tables: dict[str, Table], new: pl.DataFrame) -> dict[str, Table]:
    """A new path with no rates of cancellations or no-shows gets its model's, or else its model's legs'."""
    lent, keys = {}, ["path", CABIN, DAYS]
    models_legs = tables["paths"].frame.select(model="path", leg="leg")
    for name, rate in (("cancellations", "cancel_rate"), ("no_shows", "no_show")):
        if new.is_empty() or not len(tables[name]):
            continue
        table = with_columns(tables[name], leg=pl.String, path=pl.String, days_prior=pl.Float64)
        lacking = new.join(table.frame, "path", "anti").select("model", new="path", wanted=CABIN)
        by_path = table.frame.join(lacking, left_on="path", right_on="model", **IN_ORDER)
        by_leg = table.frame.join(lacking.join(models_legs, "model"), "leg", **IN_ORDER)
        by_leg = by_leg.with_columns(pl.mean(rate).over("new", CABIN, DAYS))
        cabin, wanted = pl.col(CABIN), pl.col("wanted")
        copies = pl.concat([by_path, by_leg], how="diagonal").filter(
            (cabin == wanted) | (cabin == "") | (wanted == "")
        )
        copies = copies.with_columns(path="new", leg=pl.lit(None, pl.String)).select(table.frame.columns)
        copies = copies.unique(keys, keep="first", maintain_order=True)
        lent[name] = with_rows(table, pl.concat([table.frame, copies]))
    return tables | lent


def shared_factors(journeys: pl.DataFrame, new: pl.DataFrame, factors: Table, findings: Findings) -> Floats:
    """The factor of each journey once the new paths have their shares.

    `journeys` has path, cabin, day, market, legs and factor, the cabin that is `sold`, and the `requests`
    before factors.
    """
    journeys = journeys.with_row_index("journey")
    demand, day = pl.col("requests") * pl.col("factor"), [*MARKET, "day"]
    old = journeys.join(new, OFFERING, "anti").filter(pl.col("requests") > 0)
    added = journeys.join(new.select(*OFFERING, "model", "model_legs"), OFFERING, **IN_ORDER)
    findings.notices.append(
        f"No table gives demand for {listed(added['path'].unique().sort())}, so each shares its market's."
    )
    sold = added.select("path", "day", cabin="sold")
    own_rows = factors.frame.filter(pl.col("path").is_not_null(), pl.col("market").is_null())
    added = added.with_columns(
        own_factor=factor_of(with_rows(factors, own_rows), sold, Findings()),
        model_factor=factor_of(factors, sold.with_columns(path=added["model"]), Findings()),
    )

    # The model's requests count, so that dearer fares on the new path do not raise its demand.
    models = old.select(CABIN, "day", model="path", model_requests="requests")
    alike = old.group_by(*day, model_legs="legs").agg(usual=demand.mean())
    added = added.join(models, [*MODEL, "day"], "left").join(alike, [*day, "model_legs"], "left")
    requests = pl.coalesce("model_requests", "requests")
    weight = pl.col("own_factor") * EXTRA_STOP_SHARE ** (pl.col("legs") - pl.col("model_legs")).clip(0)
    added = added.with_columns(wanted=(weight * pl.col("usual")).fill_null(0) * (requests > 0))

    totals = old.group_by(day).agg(total=demand.sum()).join(added.group_by(day).agg(pl.sum("wanted")), day)
    kept = totals.select(*day, kept=(pl.col("total") / (pl.col("total") + pl.col("wanted"))).fill_nan(1))
    shared = (pl.col("wanted") * pl.col("kept") / requests).fill_nan(0)
    # On a date on which no path like its model flies, the new paths take the model's place.
    inherited = weight * pl.col("model_factor") / pl.len().over(*day, "model")
    added = added.join(kept, day, "left").with_columns(
        factor=pl.when(pl.col("usual").is_null()).then(inherited).otherwise(shared)
    )
    old = old.join(kept, day).with_columns(pl.col("factor") * pl.col("kept"))
    factor = np.array(journeys["factor"])
    for changed in (old, added):
        factor[changed["journey"]] = changed["factor"]
    return factor
