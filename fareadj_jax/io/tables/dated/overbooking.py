"""The legs' no-show rates and denied costs, and the `cancellations` and `no_shows` tables."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.dated.frames import DAYS
from fareadj_jax.io.tables.dated.offerings import leave_out_unknown
from fareadj_jax.io.tables.dated.rows import IN_ORDER, flags, has_values, place_of, with_columns, with_rows
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.network.timetable import CABIN, labels

TERMS = {"no_show": pl.Float64, "denied_cost": pl.Float64, "upgrade_to": pl.String}
PLACE = ["_file", "_line", "_heading"]
RESOURCE = ["leg", CABIN]
CERTAIN = "{%s} would mean that no booking ever takes a seat"
AS_SHARE = "Give a share below 1, such as 0.08 or 8%"


def has_overbooking(tables: dict[str, Table]) -> bool:
    with_seats = (tables["legs"], tables["products"])
    return (
        any(has_values(table, name) for table in with_seats for name in TERMS)
        or any((table.numbers("sold", 0.0) > table.numbers("capacity")).any() for table in with_seats)
        or len(tables["cancellations"]) + len(tables["no_shows"]) > 0
    )


def leg_terms(legs: Table, own: Table, names: pl.Series, findings: Findings) -> pl.DataFrame:
    """For each of these legs, the `TERMS` that some row gives, and the places of the last two.

    `own` are the rows of products that give their leg's capacity.
    """
    terms = names.to_frame("name")
    for column, dtype in TERMS.items():
        stated = pl.DataFrame(schema={"name": pl.String, column: dtype} | _place_types(column))
        for table, key in ((legs, "leg"), (own, "path")):
            if not has_values(table, column):
                continue
            table = with_rows(table, table.frame.drop_nulls(column).with_columns(name=key))
            if column == "no_show":
                findings.refuse(table, table.numbers(column) == 1, column, CERTAIN % column, AS_SHARE)
            first = with_rows(table, table.frame.unique("name", keep="first", maintain_order=True))
            stated = pl.concat([stated, _with_places(first, column)]).unique("name", keep="first")
            known = table.frame.select("name").join(stated, "name", "left", **IN_ORDER)[column]
            differs = (table.frame[column] != known).to_numpy()
            fault = f"leg {{name}} has {{{column}}} here and {{known}} elsewhere"
            remedy = "Give one for the whole leg, or for each of its cabins. It cannot differ by class"
            findings.refuse(table, differs, column, fault, remedy, known=known.to_numpy())
        terms = terms.join(stated, "name", "left", **IN_ORDER)
    return terms.drop("name")


def _place_types(column: str) -> dict[str, type[pl.DataType]]:
    return dict(zip((column + part for part in PLACE), (pl.String, pl.Int64, pl.String), strict=True))


def _with_places(table: Table, column: str) -> pl.DataFrame:
    places = [(*table.place(row), table.heading(row, column)) for row in range(len(table))]
    return table.frame.select("name", column).hstack(pl.DataFrame(places, _place_types(column), orient="row"))


def refuse_stray_terms(products: Table, findings: Findings) -> None:
    for column in filter(products.has, TERMS):
        stray = products.frame[column].is_not_null().to_numpy() & ~products.comes_with("capacity")
        fault, remedy = (
            f"{column} is given without capacity",
            "Move it to the legs table. It is for a whole leg",
        )
        findings.refuse(products, stray, column, fault, remedy)


class ReadOverbooking(NamedTuple):
    overbooking: Overbooking | None = None
    cancel_days: Floats | None = None
    cost_places: pl.DataFrame | None = None


def read_overbooking(
    tables: dict[str, Table],
    resources: pl.DataFrame,
    traffic: pl.DataFrame,
    frames: set[float],
    findings: Findings,
) -> ReadOverbooking:
    """`traffic` has each path's `weight` on each leg and cabin. `frames` are those that all dates share."""
    cancellations, no_shows = tables["cancellations"], tables["no_shows"]
    days = set(cancellations.frame[DAYS].drop_nulls())
    # Rates for frames of the demand end with those frames. Any others run to the table's next day.
    starts = np.array(sorted((frames if days <= frames else days) or {0.0}, reverse=True))
    rate = _by_resource(cancellations, "cancel_rate", resources, traffic, starts, findings)
    no_show = resources["no_show"].to_numpy()
    if len(no_shows):
        no_shows = with_rows(no_shows, no_shows.frame.with_columns(days_prior=0.0))
        fitted = _by_resource(no_shows, "no_show", resources, traffic, np.zeros(1), findings)[:, 0]
        if (is_twice := np.isfinite(no_show) & np.isfinite(fitted)).any():
            findings.notices.append(
                f"The legs' own no_show is used for {_named(resources, is_twice)}, in place of "
                "the no_shows table's."
            )
        no_show = np.where(np.isnan(no_show), fitted, no_show)
    findings.stop_if_any()
    _notice_gaps(cancellations, resources, rate, starts, findings)
    hazard, no_show = -np.log1p(-np.nan_to_num(rate)), np.nan_to_num(no_show)
    capacity, sold = (resources[name].to_numpy() for name in ("capacity", "sold"))
    cost = resources["denied_cost"].fill_null(np.inf).to_numpy()
    is_capped = np.isinf(cost)
    if is_capped.all() and not (hazard.any() or no_show.any() or (sold > capacity).any()):
        return ReadOverbooking()
    if (is_oversold := is_capped & (sold > capacity)).any():
        findings.notices.append(
            f"More is sold than the capacity on {_named(resources, is_oversold)}. With no denied_cost, "
            "nothing is accepted there until there are seats again, and denied boardings cost nothing."
        )
    if (could_gain := is_capped & ((no_show > 0) | hazard.any(1))).any():
        findings.notices.append(
            f"There is no denied_cost for {_named(resources, could_gain)}, so no more bookings than seats "
            "are accepted there. To overbook, give the legs one."
        )
    places = resources.select("denied_cost" + part for part in PLACE)
    return ReadOverbooking(Overbooking(capacity, sold, cost, hazard, no_show), starts, places)


def _named(resources: pl.DataFrame, which: Any) -> str:
    names = resources.filter(which).select("leg", pl.col(CABIN).replace("", None))
    return listed(labels(names.unique(maintain_order=True)))


def _by_resource(
    table: Table,
    column: str,
    resources: pl.DataFrame,
    traffic: pl.DataFrame,
    days: Floats,
    findings: Findings,
) -> Floats:
    """[resources, days], or NaN. A leg's own row comes first, then its paths' mean, then one for all."""
    if not len(table):
        return np.full((len(resources), len(days)), np.nan)
    rows = _checked_rows(table, column, resources, traffic, findings)
    rows = rows.select("leg", "path", CABIN, DAYS, rate=column)
    on_days = pl.Series(DAYS, days).to_frame()

    def looked_up(wanted: pl.DataFrame, among: pl.DataFrame, keys: list[str]) -> pl.Series:
        """A row for the cabin comes before one for any cabin."""
        own = wanted.join(among, [*keys, CABIN], "left", **IN_ORDER)["rate"]
        return own.fill_null(wanted.join(among.filter(cabin=""), keys, "left", **IN_ORDER)["rate"])

    kinds = resources.select(RESOURCE).unique(maintain_order=True)
    wanted = kinds.join(on_days, how="cross", maintain_order="left_right")
    carried = traffic.join(on_days, how="cross")
    carried = carried.with_columns(looked_up(carried, rows.drop_nulls("path"), ["path", DAYS])).drop_nulls(
        "rate"
    )
    mean = carried.group_by(*RESOURCE, DAYS).agg(pl.col("rate").dot("weight") / pl.sum("weight"))
    rate = (
        looked_up(wanted, rows.drop_nulls("leg"), ["leg", DAYS])
        .fill_null(wanted.join(mean, [*RESOURCE, DAYS], "left", **IN_ORDER)["rate"])
        .fill_null(looked_up(wanted, rows.filter(pl.col("leg").is_null(), pl.col("path").is_null()), [DAYS]))
    )
    kind = resources.select(RESOURCE).join(kinds.with_row_index(), RESOURCE, **IN_ORDER)["index"].to_numpy()
    return np.asarray(rate.to_numpy().reshape(len(kinds), len(days))[kind])


def _checked_rows(
    table: Table, column: str, resources: pl.DataFrame, traffic: pl.DataFrame, findings: Findings
) -> pl.DataFrame:
    table = with_columns(table, leg=pl.String, path=pl.String)
    findings.refuse(table, table.numbers(column) == 1, column, CERTAIN % column, AS_SHARE)
    has_both = flags(table.frame, pl.col("leg").is_not_null() & pl.col("path").is_not_null())
    remedy = "Give the rate of a leg or that of a path, or leave both empty for all legs"
    findings.refuse(table, has_both, "path", "the row has a leg and a path", remedy)
    key = table.frame.select(pl.struct("leg", "path", CABIN, DAYS).rank("dense")).to_series().to_numpy()
    order = np.argsort(key, kind="stable")
    findings.refuse_repeats(table, key[order], order, column, "the rate")
    known = {"leg": resources["leg"], "path": traffic["path"], CABIN: resources[CABIN]}
    if not (resources[CABIN] != "").any() and table.frame[CABIN].n_unique() == 1:
        table = with_rows(table, table.frame.with_columns(cabin=pl.lit("")))  # there is only one
    for name, names in known.items():
        names = names.unique().sort()
        unknown = (codes(table.text(name), names) < 0) & (table.text(name) != "").to_numpy()
        leave_out_unknown(table, unknown, name, names, "If that is a slip, correct the name", findings)
        table = with_rows(table, table.frame.filter(~unknown))
    findings.stop_if_any()
    return table.frame


def _notice_gaps(
    table: Table, resources: pl.DataFrame, rate: Floats, days: Floats, findings: Findings
) -> None:
    if not len(table) or not (is_missing := np.isnan(rate)).any():
        return
    frames = listed([f"{day:g}" for day in days[is_missing.any(0)]])
    findings.notices.append(
        f"{place_of(table, table.frame)}: there is no cancel_rate for {_named(resources, is_missing.any(1))} "
        f"at days_prior {frames}, so nobody is taken to cancel then. If some do, add rows for them."
    )
