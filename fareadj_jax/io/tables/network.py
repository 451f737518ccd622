"""The one boundary at which tables become a validated `Network`."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from fareadj_jax.base.checksums import checksum
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.headings import meanings
from fareadj_jax.io.parsing.near_names import notice_near_names
from fareadj_jax.io.parsing.schema import NETWORK_TABLES, ONLY_IN_PRODUCTS, PRODUCTS, holds_flown, optional
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table
from fareadj_jax.io.tables.dated.columns import read_dated, read_today
from fareadj_jax.io.tables.dated.factors import without_dated_rows
from fareadj_jax.io.tables.dated.fares import with_fares_apart
from fareadj_jax.io.tables.dated.network import has_dates, needs_timetable, read_timetable
from fareadj_jax.io.tables.dated.rows import place_of, with_rows
from fareadj_jax.io.tables.dated.to_come import with_own_demand
from fareadj_jax.io.tables.demand import frames_of, notice_late_paths, read_demand
from fareadj_jax.io.tables.flown import with_flown
from fareadj_jax.io.tables.products import STRUCTURES
from fareadj_jax.io.tables.resources import check_resources, notice_currencies
from fareadj_jax.io.tables.rivals import with_rival_fares
from fareadj_jax.io.tables.schedule import read_schedule
from fareadj_jax.io.tables.sources import Source, find_sheets
from fareadj_jax.io.tables.trends import notice_demand_to_come
from fareadj_jax.io.tables.wide_paths import notice_unread_legs, read_paths
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import DatedNetwork

UNPRICED_PRODUCTS = replace(
    PRODUCTS, columns=tuple(optional("fare", "money") if it.name == "fare" else it for it in PRODUCTS.columns)
)


def read_network(
    *sources: Source,
    structure: str = "differentiated",
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    today: date | str | None = None,
) -> Network:
    """Read, merge and check a network's tables.

    Args:
        sources: folders, archives or workbooks of named tables; table files such as CSV, Parquet or xlsx,
            which may be compressed; or polars or pandas data frames. A file or frame on its own is
            recognised by its columns. A file in Topaloglu's benchmark format is a source too.
        structure: what `demand` means where `products` has no `structure`: "differentiated" demand
            buys only its own class, and "undifferentiated" demand the lowest open one.
        encoding: of text files that are not UTF-8 or UTF-16, such as "cp1252". The default is a guess,
            which is stated in the notices.
        decimal: "point" or "comma", for files in which 1,200 or 1.200 could mean either.
        dates: "dmy", "mdy" or "ymd", for departures such as 01/02/2027.
        today: a date, which puts each departure at its own days prior. The clock is never read.

    Raises:
        InputError: with the file, row, column and remedy of each problem.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> network
        Network(1 leg, 1 path, 1 frame)
    """
    if structure not in STRUCTURES:
        raise InputError(InputProblem(f"structure is {structure!r}", f"Choose {' or '.join(STRUCTURES)}"))
    findings, dialect = Findings(), Dialect(encoding, decimal, dates)
    today_read = read_today(today, dates)
    sheets = find_sheets(sources, findings, dialect)
    findings.notices += [
        f"{sheet.name}: ignored, as it is not the flown table that calibrate and forecast write."
        for sheet in sheets["flown"]
        if not holds_flown(sheet)
    ]
    sheets["flown"] = list(filter(holds_flown, sheets["flown"]))
    tables = _read_tables(sheets, findings)
    rivals, flown = tables.pop("rival_fares"), tables.pop("flown")
    check_resources(tables, findings)
    _notice_near_names(tables, findings)
    notice_currencies(tables.values(), findings)
    notice_demand_to_come(tables, findings)
    tables["products"] = with_own_demand(tables["products"], findings)
    if not has_dates(tables):
        tables |= {"factors": without_dated_rows(tables["factors"], findings)}
        tables |= {"paths": _without_offsets(tables["paths"], findings)}
    notice_unread_legs(tables["paths"], _leg_names(tables).unique(), findings)
    if needs_timetable(tables):
        network = read_timetable(tables, structure, findings)
    else:
        days_prior = frames_of(tables, findings)
        schedule = read_schedule(tables["legs"], tables["paths"], tables["products"], findings)
        network, _ = read_demand(tables, schedule, days_prior, structure, findings)
        notice_late_paths(network, findings)
    network = with_rival_fares(network, rivals, tables, findings)
    findings.stop_if_any()
    network = with_flown(network, flown)
    files = dict.fromkeys(sheet.path.resolve() for found in sheets.values() for sheet in found if sheet.path)
    digests = tuple(checksum(file) if file.is_file() else {} for file in files)  # a pipe cannot be read again
    return _on_day(
        replace(network, files=tuple(files), digests=digests, notices=tuple(findings.notices)), today_read
    )


def as_of(network: Network, today: date | str | None) -> Network:
    """The network on another day. None leaves it on the day for which it was read."""
    return _on_day(network, read_today(today))


def _on_day(network: Network, today: int | None) -> Network:
    if today is None:
        return network
    if not (isinstance(network, DatedNetwork) and network.has_dates):
        remedy = "Give the legs a departure column of dates such as 2027-03-01, or leave out today"
        raise InputError(InputProblem("today is given, but no leg has a departure date", remedy))
    return replace(network, today=today)


def _read_tables(sheets: dict[str, list[Sheet]], findings: Findings) -> dict[str, Table]:
    unopened = bool(findings.problems)
    if not sheets["products"] and not any(
        meanings(sheet.header) & {"market", "departure"} for sheet in sheets["fares"]
    ):  # there are no other fares for these to replace
        sheets["products"], sheets["fares"] = sheets["fares"], []
    # Beside a file that has only fares, products may lack them.
    names = [meanings(sheet.header) for sheet in sheets["products"]]
    is_bare = any("fare" in each and not each & ONLY_IN_PRODUCTS for each in names)
    may_lack = sheets["fares"] or (is_bare and any("fare" not in each for each in names))
    schemas = NETWORK_TABLES | ({"products": UNPRICED_PRODUCTS} if may_lack else {})
    tables = {
        name: read_dated(schemas[name], found, findings) for name, found in sheets.items() if name != "paths"
    }
    tables["paths"] = read_paths(sheets["paths"], _leg_names(tables), findings)
    tables = {name: tables[name] for name in sheets}
    read = {sheet.name for table in tables.values() for sheet in table.sheets}
    if unopened or any(sheet.name not in read for found in sheets.values() for sheet in found):
        findings.stop_if_any()
    tables = with_fares_apart(tables, findings)
    products = tables["products"]
    if may_lack and not len(tables["fares"]):
        fault, remedy = "there is no fare, here or in a fares table", "Give one in either"
        findings.refuse(products, np.isnan(products.numbers("fare")), "fare", fault, remedy)
    if not len(products) and not len(tables["fares"]):
        place = next((sheet.name for found in (products.sheets, *sheets.values()) for sheet in found), None)
        findings.problems.append(
            InputProblem("there are no products", "Give rows of path, class and fare", place)
        )
        findings.stop_if_any()
    return tables


def _without_offsets(paths: Table, findings: Findings) -> Table:
    if not paths.has("day_offset"):
        return paths
    if len(later := paths.frame.filter(pl.col("day_offset") != 0)):
        findings.notices.append(
            f"{place_of(paths, later)}: day_offset is not used, as the legs have no dates, and each name "
            "stands for one departure. To use it, give the legs a departure column."
        )
    return with_rows(paths, paths.frame.drop("day_offset"))


def _leg_names(tables: dict[str, Table]) -> pl.Series:
    products, legs = tables["products"], tables["legs"].names("leg")
    if not products.has("capacity"):
        return legs
    return pl.concat([legs, products.text("path").filter(products.comes_with("capacity")).unique()])


def _notice_near_names(tables: dict[str, Table], findings: Findings) -> None:
    products = tables["products"]
    own_legs = [(products, "path")] if products.has("capacity") else []
    notice_near_names("leg", [(tables["legs"], "leg"), *own_legs], findings)
    for column in ("path", "market", "class", "family", "segment"):
        notice_near_names(column, [(table, column) for table in tables.values()], findings)
