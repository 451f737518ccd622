"""Availability as the lowest open class: it and every dearer class of its cabin are open."""

import polars as pl

from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.bookings.letters import OPEN
from fareadj_jax.io.tables.bookings.names import UNNAMED

NONE_OPEN = ("", "-", "0", "none", "closed", "sold out")


def by_class(table: Table, rows: pl.DataFrame, fares: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """A row for each class of the row's path. `fares` has the mean fare of each path's classes."""
    lowest, classes = pl.col("lowest_open"), fares["class"].unique()
    rows = rows.cast({"path": pl.String}).with_columns(lowest.cast(pl.String).fill_null(""))
    if "class" in rows.columns and classes.to_list() != [UNNAMED]:
        # Rows of bookings may leave out the classes that sold nothing.
        rows = rows.unique(
            ["path", "departure", "days_prior", "family", "lowest_open"], keep="first", maintain_order=True
        )
    rows = rows.drop("class", "fare", strict=False).join(
        fares.select("path", "class", own_family="family"), "path"
    )
    # A row that names a family tells only of that family's classes.
    rows = rows.filter((pl.col("family").cast(pl.String) == pl.col("own_family")).fill_null(True))
    rows = rows.join(_own_order(fares), ["path", "lowest_open", "class"], "left")
    rows = rows.join(_usual_order(fares), ["lowest_open", "class"], "left")
    is_shut = lowest.str.to_lowercase().is_in(NONE_OPEN) & ~lowest.is_in(classes.implode())
    is_open = (
        pl.when(is_shut).then(pl.lit(value=False)).when(pl.col("class") == UNNAMED).then(pl.lit(value=True))
    )
    rows = rows.with_columns(open=is_open.otherwise(pl.coalesce("own", "usual")).cast(pl.Float64))
    unplaced = rows.filter(pl.col("open").is_null().all().over("index"))["index"].unique().sort()
    fault = "the bookings have no fare for class {lowest_open}, so the classes above it are not known"
    remedy = "Check its spelling and give the bookings their fares, or list the open classes as in Y9 B4 M0"
    findings.refuse(table, unplaced.to_numpy(), "lowest_open", fault, remedy)
    findings.stop_if_any()
    seats = pl.when(pl.col("open") > 0).then(OPEN).otherwise(0.0)
    return rows.drop_nulls("open").with_columns(seats=seats, is_named=lowest == pl.col("class"))


def _own_order(fares: pl.DataFrame) -> pl.DataFrame:
    """For each two classes of a path, whether the second is open when the first is the lowest."""
    priced = fares.drop_nulls("fare")
    pairs = priced.select("path", lowest_open="class", least="fare").join(priced, "path")
    return pairs.select("path", "lowest_open", "class", own=pl.col("fare") >= pl.col("least"))


def _usual_order(fares: pl.DataFrame) -> pl.DataFrame:
    """The same on most paths, for a path that never sold one of the two."""
    return _own_order(fares).group_by("lowest_open", "class").agg(usual=pl.col("own").mean() > 0.5)
