"""The paths, departures and classes of a history, numbered alike in all its tables."""

import re
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.io.parsing.cells import NO_VALUE
from fareadj_jax.io.parsing.compact import as_enum, looked_up, mapped, stacked_rows
from fareadj_jax.io.parsing.table import Findings, Table, listed
from fareadj_jax.io.tables.bookings.calendar import day_numbers

UNNAMED = "all"  # the path or the class, where a history has no such column
ONLY_DATE = pl.col("departure").str.replace(r"^(\d{4}-\d\d-\d\d) .*", "${1}")
RETIMED = 120  # minutes, by which a flight may move and still be the same


@dataclass(frozen=True)
class Names:
    paths: pl.Series
    labels: pl.DataFrame  # as in `NamedHistory`
    departures: pl.Series
    classes: pl.Series
    day: Floats  # the day number of each departure, or NaN

    @classmethod
    def of(cls, tables: list[Table], labels: pl.DataFrame | None, more: dict[str, pl.Series]) -> "Names":
        """`more` has any departures and classes that only availability shows."""
        paths, departures, classes = (
            pl.concat([*(table.names(name) for table in tables), *([more[name]] if name in more else [])])
            .unique()
            .sort()
            for name in ("path", "departure", "class")
        )
        departures = _oldest_first(departures)
        if labels is not None:
            labels = paths.to_frame("name").join(labels, "name", "left", maintain_order="left").drop("name")
        labels = paths.to_frame() if labels is None else labels
        return cls(paths, labels, departures, classes, day_numbers(departures))

    @property
    def has_dates(self) -> bool:
        return not np.isnan(self.day).any()

    @property
    def by_column(self) -> dict[str, pl.Series]:
        return {"path": self.paths, "departure": self.departures, "class": self.classes}

    def has_twins(self, path: Ints, departure: Ints) -> bool:
        """Whether a path has two departures on one date."""
        if len(np.unique(self.day)) == len(self.day):
            return False
        flights = pl.DataFrame({"path": path, "departure": departure}).unique()
        return flights.with_columns(departure=self.day[flights["departure"]]).is_duplicated().any()


def _oldest_first(departures: pl.Series) -> pl.Series:
    """Numbers count by their value, also within labels, so that week 9 comes before week 10."""
    numbers = departures.cast(pl.Float64, strict=False)
    padded = pl.Series(
        [re.sub(r"\d+", lambda run: run[0].zfill(20), name) for name in departures], dtype=pl.String
    )
    return (
        departures.to_frame()
        .sort(padded if numbers.has_nulls() else numbers, maintain_order=True)
        .to_series()
    )


def with_columns(table: Table, **columns: pl.Expr | pl.Series) -> Table:
    known = {name: found for name, found in table.known_names.items() if name not in columns}
    return replace(table, frame=table.frame.with_columns(**columns), known_names=known)


def with_names(tables: dict[str, Table], findings: Findings) -> tuple[dict[str, Table], pl.DataFrame | None]:
    """Tables in which `path` names one cabin of a path, and the labels for each such `name` if it has any."""
    for column in ("path", "class", "fare", "cabin"):
        _check_alike(list(tables.values()), column, findings)
    tables = {form: _with_defaults(table, findings) for form, table in tables.items()}
    columns = [name for name in ("cabin", "market") if any(table.has(name) for table in tables.values())]
    if not columns or findings.problems:
        return tables, None
    parts = [table.distinct("path", *filter(table.has, columns)) for table in tables.values()]
    found = pl.concat(parts, how="diagonal").unique().sort(pl.all())
    labels = found.select("path").unique().with_columns(name="path")
    if "cabin" in columns:
        tables, labels = _by_cabin(tables, found, findings)
    if "market" in columns:
        labels = _with_markets(tables, labels, found.select("path", "market").drop_nulls().unique(), findings)
    return tables, labels


def _check_alike(tables: list[Table], column: str, findings: Findings) -> None:
    """Rows that name no path or class cannot be put beside rows that do."""
    spellings = ("path", "market", "origin") if column == "path" else (column,)
    files = [(table, k) for table in tables for k in range(len(table.sheets))]
    lacking = [(table, k) for table, k in files if not set(spellings) & set(table.positions[k])]
    if len(lacking) < len(files) and column != "cabin":
        for table, k in lacking:
            first = (table.frame["_sheet"] == k).arg_true()[:1].to_numpy()
            findings.refuse(table, first, column, f"other files have a {column} column", "Add it to this one")
        if lacking:
            findings.stop_if_any()


def _with_defaults(table: Table, findings: Findings) -> Table:
    if table.has("market") and not table.comes_with("path").all():
        columns = (table.frame.select(path=name) for name in ("path", "market") if table.has(name))
        path = stacked_rows(columns)["path"]
        table = with_columns(table, path=path.head(len(table)).fill_null(path.tail(len(table))))
        findings.refuse(
            table, table.frame["path"].is_null().to_numpy(), "market", "the cell is empty", "Fill it in"
        )
    for column in ("path", "class"):
        if not table.has(column):
            table = with_columns(table, **{column: pl.lit(UNNAMED, pl.Enum([UNNAMED]))})
            findings.notices.append(
                f"{table.sheets[0].name}: there is no {column} column, so all rows are taken to be of one "
                f"{column}, which is called {UNNAMED}."
            )
    return table


def _by_cabin(
    tables: dict[str, Table], found: pl.DataFrame, findings: Findings
) -> tuple[dict[str, Table], pl.DataFrame]:
    spelling = pl.when(~pl.col("cabin").is_in(NO_VALUE)).then("cabin")
    found = found.select("path", typed="cabin", cabin=spelling.first().over(spelling.str.to_uppercase()))
    found = found.unique().with_columns(cabins=pl.col("cabin").drop_nulls().n_unique().over("path"))
    is_alone = pl.col("cabins") <= 1
    found = found.with_columns(
        cabin=pl.when(is_alone).then(pl.col("cabin").max().over("path")).otherwise("cabin"),
        name=pl.when(is_alone).then("path").otherwise(pl.format("{} ({})", "path", "cabin")),
    )
    if (found["cabins"] > 1).any():
        for form, table in tables.items():
            own = table.frame.select("path", typed="cabin" if table.has("cabin") else pl.lit(None, pl.String))
            known = found.select("path", "typed", name=as_enum(found["name"]))
            name = looked_up(own, known, ["path", "typed"], "left")["name"]
            fault = "there is no cabin here, and {path} has several"
            findings.refuse(table, name.is_null().to_numpy(), "cabin", fault, "Fill it in")
            tables = tables | {form: with_columns(table, path=name)}
        findings.stop_if_any()
    return tables, found.select("name", "path", "cabin").unique()


def _with_markets(
    tables: dict[str, Table], labels: pl.DataFrame, markets: pl.DataFrame, findings: Findings
) -> pl.DataFrame:
    mixed = markets.filter(pl.col("path").is_duplicated()).sort(pl.all())
    if len(mixed):
        path = mixed["path"][0]
        fault = f"{path} is in several markets ({listed(mixed.filter(path=path)['market'])})"
        remedy = "A path is one itinerary, so give each a name of its own"
        findings.notices.append(f"{fault}, which are taken together. {remedy}.")
        if sales := tables.get("sales"):  # in the other forms, they would repeat each other's rows
            rows = sales.text("path").is_in(labels.filter(path=path)["name"].implode()).arg_true()[:1]
            findings.refuse(
                sales, rows.to_numpy(), "market", fault.replace("{", "{{").replace("}", "}}"), remedy
            )
    return labels.join(markets.filter(pl.col("path").is_unique()), "path", "left")


def with_one_spelling_of_departures(tables: list[Table], booked: int, *, serials: bool) -> list[Table]:
    """Dates as 2026-01-31, with times only if they tell apart departures in the first `booked` tables."""
    spelt = []
    for table in tables:
        typed = table.names("departure")
        day = day_numbers(typed, serials=serials)
        if not np.isnan(day).any():
            dates = pl.Series(day).cast(pl.Int32).cast(pl.Date).cast(pl.String)
            full = typed.zip_with(typed.str.contains("-"), dates)
            if not full.equals(typed):
                table = with_columns(table, departure=mapped(table.frame["departure"], typed, full))
        spelt.append(table)
    if not any(table.names("departure").str.contains(r"^\d{4}-\d\d-\d\d ").any() for table in spelt):
        return spelt
    flights = pl.concat(map(_days_on_sale, spelt[:booked])).unique(["path", "departure"])
    moved = _retimed(flights)
    kept = flights.join(moved, ["path", "departure"], "anti")
    if not kept.select("path", ONLY_DATE).is_duplicated().any():
        return list(map(_without_times, spelt))

    def with_one_time(table: Table) -> Table:
        rows = table.frame.select("path", "departure").cast(pl.String)
        rows = rows.join(moved, ["path", "departure"], "left", maintain_order="left")
        return with_columns(table, departure=rows["moved_to"].fill_null(rows["departure"]))

    return [with_one_time(table) if table.has("path") and len(moved) else table for table in spelt]


def _without_times(table: Table) -> Table:
    typed = table.names("departure").alias("departure")
    dates = typed.to_frame().select(ONLY_DATE).to_series()
    return with_columns(table, departure=mapped(table.frame["departure"], typed, dates))


def _days_on_sale(table: Table) -> pl.DataFrame:
    """Give each departure's first and last days prior. Sales alone may have both its times on one day."""
    margin = 0.0 if table.schema.name == "sales" else 1e-6
    days = pl.col("days_prior")
    flights = table.frame.group_by("path", "departure").agg(
        first=days.max() + margin, last=days.min() - margin
    )
    return flights.cast({"path": pl.String, "departure": pl.String})


def _retimed(flights: pl.DataFrame) -> pl.DataFrame:
    """List the path and departure that are only another time of the departure `moved_to`.

    Records keep the time that was planned when they were made. So those of a flight that was moved follow
    one another, while two flights are on sale side by side.
    """
    time = pl.col("departure").str.slice(11, 5).str.to_time("%H:%M", strict=False)
    flights = flights.with_columns(date=ONLY_DATE, time=time)
    pairs = flights.join(flights, ["path", "date"]).filter(pl.col("departure") < pl.col("departure_right"))
    minutes = (pl.col("time_right") - pl.col("time")).dt.total_minutes().fill_null(0)
    side_by_side = pl.min_horizontal("first", "first_right") > pl.max_horizontal("last", "last_right")
    # Two flights that sold little may never overlap, but the same two on other dates will.
    are_two = side_by_side.any().over("path", "time", "time_right") | (minutes > RETIMED)
    return pairs.filter(~are_two).group_by("path", "departure").agg(moved_to=pl.max("departure_right"))
