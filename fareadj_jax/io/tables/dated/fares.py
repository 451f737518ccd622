"""The `fares` table: what is filed today, in place of the fares that the demand came with."""

from dataclasses import replace

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.near_names import Hints, folded
from fareadj_jax.io.parsing.schema import DEMANDS, ONLY_IN_PRODUCTS
from fareadj_jax.io.parsing.table import Findings, Table, joined, listed
from fareadj_jax.io.tables.choice import FIT_BY_FAMILY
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
SAME_FARE = 1e-6  # a fare that was averaged, or saved in single precision, has not changed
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
    products, sellup = _in_filed_families(products, tables["sellup"], fares, findings)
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
    is_refiled = ~pl.col("filed").is_close(pl.col("fare"), rel_tol=SAME_FARE)
    _notice(products, rows.filter(is_refiled, ~has_curve | _buys_down(products)), TABULATED, findings)
    chosen = pl.concat(tables[name].frame.select(PRODUCT) for name in ("logit", "offers"))
    _notice(fares, new.filter(~has_curve).join(chosen, PRODUCT, "anti", **IN_ORDER), NO_DEMAND, findings)

    sole_family = rows.group_by("pattern").agg(
        sole=pl.when(pl.col("family").n_unique() == 1).then(pl.col("family").first())
    )
    uses_filed_names = pl.col("pattern").is_in(
        rows.join(fares.frame, ["pattern", "family"], "semi")["pattern"].unique().implode()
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
            family=pl.coalesce(pl.when(uses_filed_names).then("family"), "sole", "family"),
            product_demand=pl.lit(0.0 if len(products) else None, pl.Float64),
            _sheet=(pl.col("_sheet") + len(products.sheets)).cast(pl.UInt16),
        )
    )
    sellup = _with_base_fares(sellup, rows, findings)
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


def _buys_down(products: Table) -> pl.Expr:
    return pl.col("price_demand").fill_null(0) > 0 if products.has("price_demand") else pl.lit(False)


def _in_filed_families(
    products: Table, sellup: Table, fares: Table, findings: Findings
) -> tuple[Table, Table]:
    """Products that name no family take those of their fares. One ladder over several is refused."""
    if not fares.frame["family"].count():
        return products, sellup
    sellup, family = with_columns(sellup, family=pl.String), pl.col("family")
    filed = fares.frame.select(*PRODUCT, filed_family="family")
    rows = products.frame.join(filed, PRODUCT, "left", **IN_ORDER)
    bare = rows.filter(family.is_null().all().over("pattern"))
    spans = bare.group_by("pattern").agg(families=pl.col("filed_family").drop_nulls().unique().sort())
    rows, curves = (each.join(spans, "pattern", "left", **IN_ORDER) for each in (rows, sellup.frame))

    is_mixed = pl.col("families").list.len() > 1
    fault = "the price demand of {path} is one ladder, but its fares are in the families {names}"
    remedy = f"Give the demand a family column. {FIT_BY_FAMILY}"
    unnamed_curve = family.is_null() & (pl.col("demand") > 0)
    for table, frame, is_one_ladder in (
        (sellup, curves, unnamed_curve),
        (products, rows, _buys_down(products)),
    ):
        first = frame.filter(is_mixed & is_one_ladder).unique("path", keep="first", maintain_order=True)
        first = first.with_columns(names=pl.col("families").list.join(", "))
        findings.refuse(with_rows(table, first), np.ones(len(first), bool), "family", fault, remedy)
        findings.stop_if_any()

    # A class that is no longer filed, or a curve with no family, belongs to the only family that there is.
    sole = pl.when(~is_mixed).then(pl.col("families").list.first())
    taken = pl.when(pl.col("families").is_not_null()).then("filed_family")
    rows = rows.with_columns(pl.coalesce(family, taken, sole)).drop("families", "filed_family")
    curves = curves.with_columns(pl.coalesce(family, sole)).drop("families")
    return with_rows(products, rows), with_rows(sellup, curves)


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
