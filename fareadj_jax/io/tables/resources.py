"""A column that is not read must not show that a name stands for several departures or cabins."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from fareadj_jax.base.errors import InputProblem
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.dates import parse_dates
from fareadj_jax.io.parsing.headings import ALIASES, key
from fareadj_jax.io.parsing.names import tidied
from fareadj_jax.io.parsing.schema import holds_cells
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, listed

ISO_DATE = r"^(\d{4}-\d\d-\d\d)"


class Divider(NamedTuple):
    """What an ignored column may tell apart, and its headings."""

    plural: str
    headings: frozenset[str]
    remedy: str


def _headings(words: str) -> frozenset[str]:
    return frozenset(words.replace("_", "").split())


ONE_AT_A_TIME = (
    "Give dates such as 2027-03-01 in a column called departure, in any table but paths. Flights on the same "
    "date each need a name of their own"
)
DEPARTURES = Divider(
    "departures",
    _headings(
        "departure departures departs dep dep_dt dept_date depart_date departure_dt departure_day dep_day "
        "date_of_departure departure_datetime departure_date_time departure_time dep_time flt_date flight_dt "
        "travel_date service_date sailing_date stay_date leg_date"
    ).union(ALIASES["departure"]),
    ONE_AT_A_TIME,
)
# This may instead be the day on which a frame starts.
DATES = Divider(
    "dates", _headings("date"), f"{ONE_AT_A_TIME}. If these are not departure dates, remove the column"
)
CABINS = Divider(
    "cabins",
    _headings("cabin cabins cabin_class cabin_code cabin_name cabin_type compartment compartment_code cmp"),
    "Give the cabins in a column called cabin, in any table but paths, and each its capacity. If all the "
    "classes sell the same seats, remove the column",
)
# In these, two rows for one name are refused, or multiply.
BY_MARKET = ("fares", "factors", "cancellations", "no_shows")
CURRENCIES = _headings("currency currency_code fare_currency ccy curr")


def check_resources(tables: dict[str, Table], findings: Findings) -> None:
    """Refuse a name with several departures or cabins, and point out a leg whose paths bring several."""
    for divider in (DEPARTURES, DATES, CABINS):
        marks = {name: _marks(table, divider) for name, table in tables.items() if name not in BY_MARKET}
        marked = {name: rows for name, rows in marks.items() if rows is not None}
        problems = [found for name, rows in marked.items() for found in _mixed(tables[name], rows, divider)]
        findings.problems += problems
        is_read = any(table.has("cabin" if divider is CABINS else "departure") for table in tables.values())
        if marked and not problems and not is_read:
            findings.notices += _mixed_on_legs(tables["paths"], marked, divider)
        if problems:  # what else is wrong with these rows is likely to be a symptom
            findings.stop_if_any()
    _notice_shared_legs(tables["products"], findings)


def notice_flights_of_sales(sales: Table, findings: Findings) -> None:
    """Sales are added up by path, whatever a column of flights says."""
    rows = _ignored_cells(sales, frozenset({"leg", *ALIASES["leg"]}))
    if rows is None:
        return
    if len(others := rows.filter(pl.col("mark") != pl.col("mark").first().over("path", "departure", "kind"))):
        row = others.row(0, named=True)
        findings.notices.append(
            f"{sales.sheets[row['_sheet']].name}: {row['path']} has several values of {row['heading']} on "
            "one date, and their sales are added up. If a connection has a row for each leg, keep one of "
            "them. If they are different flights, give each a path name of its own."
        )


def notice_currencies(tables: Iterable[Table], findings: Findings) -> None:
    for table in tables:
        cells = _ignored_cells(table, CURRENCIES)
        if cells is not None and len(found := cells["mark"].str.to_uppercase().unique().sort()) > 1:
            findings.notices.append(
                f"{table.sheets[cells['_sheet'][0]].name}: the column {cells['heading'][0]} has "
                f"{listed(found)}. Currencies are not modelled, so convert all fares to one."
            )


def _ignored_cells(table: Table, headings: frozenset[str]) -> pl.DataFrame | None:
    """The rows that have a `mark` in an ignored column with one of these headings."""
    parts = []
    for number, sheet in enumerate(table.sheets):
        # A file may have two, such as a date and a time. Each is compared only with its like.
        for place, k in enumerate(k for k in table.ignored(number) if _is_among(sheet, k, headings)):
            rows = table.frame.filter(_sheet=number, _faulty=False)
            cells = table.typed(number, k).gather(rows["_row"] - sheet.first_row)
            distinct = cells.unique().drop_nulls()
            marks = cells.replace(distinct, tidied(distinct, from_csv=False))
            heading = sheet.header[k].strip()
            parts.append(rows.with_columns(mark=marks, heading=pl.lit(heading), kind=pl.lit(place)))
    return pl.concat(parts).filter(~pl.col("mark").is_in(NO_VALUE)) if parts else None


def _is_among(sheet: Sheet, k: int, headings: frozenset[str]) -> bool:
    return key(sheet.header[k]) in headings and holds_cells(sheet, k)


def _marks(table: Table, divider: Divider) -> pl.DataFrame | None:
    """As `_ignored_cells`, with one spelling for each departure or cabin."""
    if (rows := _ignored_cells(table, divider.headings)) is None:
        return None
    if divider is CABINS:
        return rows.with_columns(pl.col("mark").str.to_uppercase())
    dates = parse_dates("", rows["mark"].unique().sort(), None)
    rows = rows.with_columns(pl.col("mark").replace(dates.typed, dates.value))
    if divider is DATES and table.has("days_prior"):
        day = pl.col("mark").str.extract(ISO_DATE).str.to_date("%Y-%m-%d", strict=False)
        rows = rows.with_columns(flies=day.cast(pl.Int32) + pl.col("days_prior"))
        departure = pl.col("flies")
        return rows.filter(departure.is_null() | (departure.n_unique().over("path") > 1))
    return rows


def _mixed(table: Table, marks: pl.DataFrame, divider: Divider) -> Iterator[InputProblem]:
    """The first name that has several marks in one table."""
    names = [name for name in ("path", "leg") if table.has(name)]
    # Other dates, such as those on which fares were filed, may well differ between classes.
    group = [*names, "kind", *(["class"] if divider is DATES and table.has("class") else [])]
    group += filter(table.has, ("departure", "cabin"))
    others = marks.filter(pl.col("mark") != pl.col("mark").first().over(group))
    if len(others):
        row = others.row(0, named=True)
        own = marks.filter(*(pl.col(name) == row[name] for name in names), pl.col("kind") == row["kind"])
        fault = f"{row[names[-1]]} has several {divider.plural} ({listed(own['mark'].unique().sort())})"
        if more := others.select(names).n_unique() - 1:
            fault += f", as do {more:,} more"
        spot = table.sheets[row["_sheet"]].locate(row["_row"])
        yield InputProblem(fault, divider.remedy, spot.name, spot.row, row["heading"])


def _mixed_on_legs(paths: Table, marks: dict[str, pl.DataFrame], divider: Divider) -> list[str]:
    """A notice, as a connection may well change its date or cabin on the way."""
    routes = pl.DataFrame({name: paths.text(name) for name in ("path", "leg")})
    # Without the time of day, which one table may give and another not.
    mark = pl.col("mark") if divider is CABINS else pl.col("mark").str.extract(ISO_DATE)
    on_legs = [
        rows.select("leg", mark)
        if "leg" in rows.columns
        else rows.select("path", mark)
        .unique()
        .join(routes, "path", "left")
        .select(pl.coalesce("leg", "path"), "mark")
        for rows in marks.values()
    ]
    mixed = pl.concat(on_legs).drop_nulls().unique().filter(pl.col("leg").is_duplicated()).sort("leg", "mark")
    if not len(mixed):
        return []
    leg = mixed["leg"][0]
    return [
        f"The tables put several {divider.plural} ({listed(mixed.filter(leg=leg)['mark'])}) on leg {leg}. "
        f"They are not modelled, so all of them share its seats. {divider.remedy}."
    ]


def _notice_shared_legs(products: Table, findings: Findings) -> None:
    """With a capacity on its rows each path has seats of its own, whatever a column of legs says."""
    rows = _ignored_cells(products, frozenset({"leg", *ALIASES["leg"]})) if products.has("capacity") else None
    if rows is None:
        return
    shared = rows.drop_nulls("capacity").filter(pl.col("path") != pl.col("path").first().over("mark"))
    if len(shared):
        row = shared.row(0, named=True)
        findings.notices.append(
            f"{products.sheets[row['_sheet']].name}: {row['path']} shares {row['heading']} {row['mark']} "
            "with another path, but each has seats of its own. If they share its seats, move the capacities "
            "to a legs table, and list each path's legs in a paths table."
        )
