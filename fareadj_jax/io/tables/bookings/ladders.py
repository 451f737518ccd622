"""What is known of each class of a path: its family, its filed fare and rule, and whether it is outside.

A class stands outside the ladder if the controls do not govern it, as with a class for groups or staff.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.bookings.grid import Grid, Sold, distinct
from fareadj_jax.io.tables.bookings.names import UNNAMED, Names

TELLING = 8  # sales expected of a class that has none, at which that is no longer put down to chance
FILED = dict.fromkeys(("path", "class", "family"), pl.String) | dict.fromkeys(
    ("fare", "advance_purchase"), pl.Float64
)


class Classes(NamedTuple):
    """Each array has an entry for each of the grid's classes."""

    family: Ints
    filed_fare: Floats  # or NaN
    advance_purchase: Floats
    is_outside: Flags


def filed_fares(fares: Table | None, names: Names, sold: pl.DataFrame) -> pl.DataFrame:
    """Give a row for each filed class of each of the history's paths, whose own classes are `sold`."""
    if fares is None:
        return pl.DataFrame(schema=FILED)

    def column(name: str) -> pl.Expr:
        return pl.coalesce(f"^{name}$", pl.lit(None, pl.String)).alias(name)

    rows = fares.frame.select(
        *map(column, ("path", "market", "class", "family")),
        "fare",
        cabin=column("cabin").str.to_uppercase(),
        advance_purchase=pl.coalesce("^advance_purchase$", 0.0),
        is_dated=pl.coalesce("^departure$", None).is_not_null(),
    )
    own = names.labels.select(
        "path",
        name=names.paths,
        market=pl.coalesce("^market$", "path"),
        own_cabin=column("cabin").str.to_uppercase(),
    )
    if own["path"].eq(UNNAMED).all() and rows.select("path", "market").n_unique() == 1:
        rows = rows.with_columns(path=pl.lit(UNNAMED))
    by_path = rows.drop("market").join(own.drop("market"), "path")
    by_market = rows.filter(pl.col("path").is_null()).drop("path").join(own, "market")
    by_market = by_market.join(by_path, ["name", "class"], "anti").select(by_path.columns)
    rows = _in_own_cabins(pl.concat([by_path, by_market]), sold)
    usual = pl.col("fare").filter(~pl.col("is_dated")).mean()
    return rows.group_by(pl.col("name").alias("path"), "class").agg(
        pl.min("advance_purchase", "family"), fare=pl.coalesce(usual, pl.mean("fare"))
    )


def _in_own_cabins(rows: pl.DataFrame, sold: pl.DataFrame) -> pl.DataFrame:
    """Where only one side names cabins, the classes that were sold show which fares are a ladder's."""
    sold = sold.select("class", name="path", is_sold=True)
    rows = rows.join(sold, ["name", "class"], "left").with_columns(pl.col("is_sold").fill_null(False))
    cabin, own_cabin, is_sold = pl.col("cabin"), pl.col("own_cabin"), pl.col("is_sold")
    has_one_ladder = pl.col("name").n_unique().over("path") == 1
    is_sold_in_cabin = (
        is_sold.any().over("own_cabin", "class") | ~is_sold.any().over("class") & has_one_ladder
    )
    is_own = (
        pl.when(cabin.is_null())
        .then(has_one_ladder | is_sold_in_cabin)
        .when(own_cabin.is_null())
        .then(is_sold.any().over("name", "cabin"))
        .otherwise(cabin == own_cabin)
    )
    return rows.filter(is_own)


def path_classes(grid: Grid, rows: pl.DataFrame) -> Ints:
    """Find each row's path and class among the grid's classes, or -1."""
    return grid.classes.find(codes(rows["path"], grid.names.paths), codes(rows["class"], grid.names.classes))


def families_of(
    grid: Grid, sources: list[pl.DataFrame], is_outside: Flags, findings: Findings
) -> tuple[Ints, pl.Series | None]:
    """Give each class its family from the first of the sources that names one, and list the families."""
    parts = [
        rows.select("path", "class", "family")
        .unique()
        .cast(pl.String)
        .drop_nulls()
        .with_columns(source=number)
        for number, rows in enumerate(sources)
        if "family" in rows.columns
    ]
    named = pl.concat(parts)
    place = path_classes(grid, named)
    named = named.with_columns(place=place).filter((place >= 0) & ~is_outside[place])
    named = named.filter(pl.col("source") == pl.min("source").over("place"))
    mixed = named.filter(pl.col("place").is_duplicated()).sort("path", "class")
    if len(mixed):
        findings.notices.append(
            f"Class {mixed['class'][0]} is in several families, so the classes of "
            f"{listed(mixed['path'].unique(maintain_order=True))} are taken as one ladder. To keep the "
            "families apart, give each its own names of classes."
        )
        named = named.join(mixed, "path", "anti")
    if not len(named):
        return np.zeros(len(grid.classes), np.int32), None
    family = pl.repeat(None, len(grid.classes), dtype=pl.String, eager=True).alias("family")
    family = family.scatter(named["place"], named["family"])
    families = family.filter(~is_outside).unique().sort()
    return codes(family.fill_null(""), families.fill_null("")).clip(0), families


def never_shown(grid: Grid, sold: Sold, is_shown: Flags, shown_from: Floats) -> Flags:
    """Find the classes that sold while the availability showed the path's others, and that it never shows.

    Args:
        is_shown: for each of the grid's classes.
        shown_from: the days prior of each flight's first availability.
    """
    path_class, path = grid.path_class[sold.series], grid.classes.path
    is_covered = sold.days_prior <= shown_from[grid.flight[sold.series]]
    sold_unshown = ~is_shown & (np.bincount(path_class, sold.seats * is_covered, len(path)) > 0)
    # A table may leave out the dearest class, which never closes.
    fare = np.full(len(path), np.nan)
    np.fmax.at(fare, path_class, sold.fare)
    dearest_shown = np.fmax.reduceat(np.where(is_shown, fare, np.nan), grid.classes.start[:-1])
    shows_others = np.bincount(path, is_shown) > 0
    return np.asarray(sold_unshown & shows_others[path] & ~(fare > dearest_shown[path]))


def not_filed(grid: Grid, sold: Sold, is_filed: Flags) -> Flags:
    """Find the classes that still sell with no filed fare, on paths that sell filed ones too."""
    path_class, path = grid.path_class[sold.series], grid.classes.path
    flight = grid.flight[sold.series]
    when = grid.day[flight] - sold.days_prior if grid.names.has_dates else flight.astype(float)
    order = pl.DataFrame({"path": path[path_class], "when": when}).select(
        pl.col("when").rank("max").over("path")
    )
    sales, until_last = np.bincount(path_class, minlength=len(path)), np.zeros(len(path))
    np.maximum.at(until_last, path_class, order.to_series().to_numpy().astype(float))
    since_last = np.bincount(path, sales)[path] - until_last
    # A class was withdrawn if, at its share of the path's sales, it would have sold often since its last.
    still_sells = sales * since_last < TELLING * until_last
    sells_filed = np.bincount(path, is_filed * sales) > 0
    return np.asarray(~is_filed & still_sells & sells_filed[path])


def notice_outside(grid: Grid, is_outside: Flags, reason: str, findings: Findings) -> None:
    if is_outside.any():
        classes = listed(grid.names.classes.gather(distinct(grid.classes.code[is_outside])))
        paths = listed(grid.names.paths.gather(distinct(grid.classes.path[is_outside])))
        findings.notices.append(
            f"Class {classes} of {paths} {reason}, so its seats count as on hand but not as demand."
        )
