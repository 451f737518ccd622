"""The `fares` table: what is filed today, in place of the fares that the demand came with."""

from dataclasses import replace

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.near_names import Hints, folded
from fareadj_jax.io.parsing.schema import DEMANDS, ONLY_IN_PRODUCTS
from fareadj_jax.io.parsing.table import Findings, Table, joined, listed
from fareadj_jax.io.tables.dated.frames import DAYS
from fareadj_jax.io.tables.dated.rows import (
    IN_ORDER,
    IS_DATED,
    OFFERING,
    and_more,
    flags,
    place_of,
    with_columns,
    with_rows,
)
from fareadj_jax.network.timetable import CABIN, DEPARTURE

PRODUCT = ["pattern", "class"]
NEVER = np.inf  # the advance purchase of a class that is not on sale at all
UNFILED = (
    "class {class} of {path} has no fare in the fares table, so it is not on sale.{more} If it is on sale, "
    "add its fare."
)
KEEPS_ITS_FARES = (
    "{path} has no fares in the fares table, so it keeps those of its demand.{more} If they have changed, "
    "add them."
)
TABULATED = (
    "the demand of class {class} of {path} is tabulated at a fare of {fare:.10g}, and cannot answer to the "
    "filed fare of {filed:.10g}.{more} For demand that does, give a sellup table with a base_fare, as "
    "calibrate and forecast --sellup exponential write."
)
NO_DEMAND = (
    "no table gives demand for class {class} of {path}, so it is on sale with none.{more} If it has some, "
    "add it to products."
)


def with_fares_apart(tables: dict[str, Table], findings: Findings) -> dict[str, Table]:
    """A file of fares alone passes for products, until it is seen to price another file's products."""
    products, fares = tables["products"], tables["fares"]
    bare = [k for k, found in enumerate(products.positions) if not ONLY_IN_PRODUCTS & set(found)]
    if not bare or len(bare) == len(products.sheets):
        return tables
    others = products.frame.filter(~pl.col("_sheet").is_in(bare))
    overlapping = products.frame.filter(pl.col("_sheet").is_in(bare)).join(others, ["path", "class"], "semi")
    moved = bare if not others["fare"].count() else overlapping["_sheet"].unique().sort().to_list()
    if not moved:
        return tables
    findings.notices += [f"{products.sheets[k].name}: read as the fares table." for k in moved]

    def sheet_of(table: Table, k: int) -> Table:
        rows = table.frame.filter(_sheet=k).select(
            *table.positions[k], "_row", "_faulty", _sheet=pl.lit(0, pl.UInt16)
        )
        return Table(fares.schema, rows, (table.sheets[k],), (table.positions[k],))

    parts = [*(sheet_of(fares, k) for k in range(len(fares.sheets))), *(sheet_of(products, k) for k in moved)]
    kept = with_rows(products, products.frame.filter(~pl.col("_sheet").is_in(moved)))
    return tables | {"products": kept, "fares": joined(fares.schema, parts)}


def check_fares(fares: Table, findings: Findings) -> None:
    fares = with_columns(fares, path=pl.String, market=pl.String)
    unnamed = flags(fares.frame, pl.col("path").is_null() & pl.col("market").is_null())
    fault, remedy = "the fare has no path and no market", "Give one of them, as the paths table has it"
    findings.refuse(fares, unnamed, "path" if fares.comes_with("path").any() else "market", fault, remedy)
    market = pl.when(pl.col("path").is_null()).then("market")
    key = (
        fares.frame.select(pl.struct("path", market, "day", CABIN, "class").rank("dense"))
        .to_series()
        .to_numpy()
    )
    order = np.argsort(key, kind="stable")
    findings.refuse_repeats(fares, key[order], order, "class", "the fare of class {class}")


def fares_of_patterns(fares: Table, patterns: pl.DataFrame) -> Table:
    """One for each class: a date's own comes before one for any date, and a path's before its market's."""
    fares = with_columns(fares, refund=pl.Float64, advance_purchase=pl.Float64, family=pl.String)
    patterns = patterns.select("pattern", *OFFERING, "day")
    parts = (
        fares.frame.filter(IS_DATED).join(patterns, [*OFFERING, "day"]),
        fares.frame.filter(~IS_DATED).join(patterns.drop("day"), OFFERING),
    )
    ranked = pl.concat(
        part.sort(pl.col("market").is_not_null(), "_sheet", "_row", "pattern") for part in parts
    )
    return with_rows(fares, ranked.unique(PRODUCT, keep="first", maintain_order=True))


def priced(
    tables: dict[str, Table], fares: Table, frames: pl.DataFrame, findings: Findings
) -> dict[str, Table]:
    """The demand tables at the filed fares. `frames` are those in which each pattern is on sale."""
    products = with_columns(
        tables["products"], refund=pl.Float64, fare=pl.Float64, advance_purchase=pl.Float64, family=pl.String
    )
    filed = fares.frame.select(*PRODUCT, filed="fare", filed_days="advance_purchase", filed_refund="refund")
    rows = products.frame.join(filed, PRODUCT, "left", **IN_ORDER)
    is_unfiled = pl.col("filed").is_null()
    has_fares = pl.col("pattern").is_in(filed["pattern"].unique().implode())
    has_demand = pl.any_horizontal(
        False, *(pl.col(name).fill_null(0) > 0 for name in DEMANDS if products.has(name))
    )
    _refuse_unpriced(
        with_rows(products, rows),
        is_unfiled & pl.col("fare").is_null() & (has_demand | ~has_fares),
        fares,
        findings,
    )
    rows = rows.filter(~is_unfiled | pl.col("fare").is_not_null())
    new = fares.frame.join(rows, PRODUCT, "anti", **IN_ORDER)
    _refuse_near_classes(with_rows(fares, new), rows, findings)
    has_curve = pl.col("pattern").is_in(tables["sellup"].frame["pattern"].unique().implode())
    _notice(products, rows.filter(is_unfiled & has_fares), UNFILED, findings)
    _notice(products, rows.filter(~has_fares), KEEPS_ITS_FARES, findings)
    _notice(products, rows.filter(pl.col("filed") != pl.col("fare"), ~has_curve), TABULATED, findings)
    chosen = pl.concat(tables[name].frame.select(PRODUCT) for name in ("logit", "offers"))
    _notice(fares, new.filter(~has_curve).join(chosen, PRODUCT, "anti", **IN_ORDER), NO_DEMAND, findings)

    sole_family = rows.group_by("pattern").agg(
        sole=pl.when(pl.col("family").n_unique() == 1).then(pl.col("family").first())
    )
    added = (
        new.join(sole_family, "pattern", "left", **IN_ORDER)
        .join(frames, "pattern", **IN_ORDER)
        .select(
            *(
                *PRODUCT,
                *OFFERING,
                "day",
                DEPARTURE,
                DAYS,
                "fare",
                "advance_purchase",
                "refund",
                "_row",
                "_faulty",
            ),
            family=pl.coalesce("sole", "family"),
            product_demand=pl.lit(0.0 if len(products) else None, pl.Float64),
            _sheet=(pl.col("_sheet") + len(products.sheets)).cast(pl.UInt16),
        )
    )
    sellup = _with_base_fares(tables["sellup"], rows, findings)
    rows = rows.with_columns(
        fare=pl.coalesce("filed", "fare"),
        refund=pl.coalesce("filed_refund", "refund"),
        advance_purchase=pl.when(is_unfiled & has_fares)
        .then(NEVER)
        .otherwise(pl.coalesce("filed_days", "advance_purchase")),
    )
    rows = pl.concat([rows.drop("filed", "filed_days", "filed_refund"), added], how="diagonal")
    sources = {"sheets": products.sheets + fares.sheets, "positions": products.positions + fares.positions}
    return tables | {"products": replace(with_rows(products, rows), **sources), "sellup": sellup}  # type: ignore[arg-type]


def _refuse_unpriced(products: Table, unpriced: pl.Expr, fares: Table, findings: Findings) -> None:
    fault = "class {class} of {path} has no fare, here or in the fares table{hint}"
    remedy = "Add its fare. If it is no longer on sale, move its demand to the classes that would be bought"
    hint = Hints(products.text("class"), fares.names("class"))
    findings.refuse(products, flags(products.frame, unpriced), "class", fault, remedy, hint=hint)
    findings.stop_if_any()


def _refuse_near_classes(new: Table, products: pl.DataFrame, findings: Findings) -> None:
    """Otherwise a slip would take a class off sale, and put one with no demand in its place."""
    unfiled = products.filter(pl.col("filed").is_null()).select(PRODUCT).unique()
    known = unfiled.select("pattern", near=folded(unfiled["class"]), known="class").unique(
        ["pattern", "near"]
    )
    rows = new.frame.with_columns(near=folded(new.frame["class"])).join(
        known, ["pattern", "near"], **IN_ORDER
    )
    fault = "the demand of {path} has no class {class}, though there is '{known}'"
    findings.refuse(with_rows(new, rows), np.ones(len(rows), bool), "class", fault, "Spell them alike")


def _notice(table: Table, rows: pl.DataFrame, template: str, findings: Findings) -> None:
    if len(rows):
        names = ["path", "class"] if "{class}" in template else ["path"]
        more = and_more(rows.n_unique(names), names[-1])
        findings.notices.append(
            f"{place_of(table, rows)}: " + template.format_map(rows.row(0, named=True) | {"more": more})
        )


def _with_base_fares(sellup: Table, products: pl.DataFrame, findings: Findings) -> Table:
    """A curve with no base_fare keeps the lowest fare that its demand came with."""
    sellup = with_columns(sellup, base_fare=pl.Float64, family=pl.String)
    rows = sellup.frame
    for ladder in (["pattern", DAYS, "family"], ["pattern", DAYS]):
        lowest = products.group_by(ladder).agg(lowest=pl.col("fare").min())
        rows = rows.join(lowest, ladder, "left", **IN_ORDER)
        rows = rows.with_columns(pl.coalesce("base_fare", "lowest")).drop("lowest")
    if len(unbased := rows.filter(pl.col("base_fare").is_null())):
        findings.notices.append(
            f"{place_of(sellup, unbased)}: the sell-up curves of {listed(unbased['path'].unique().sort())} "
            "have no base_fare, so their demand is taken at the lowest filed fare, and cannot answer to a "
            "change in it. Give the fare at which the demand holds as base_fare."
        )
    return with_rows(sellup, rows)
