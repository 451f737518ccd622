"""The input tables and their columns, and how a header is matched to them."""

import difflib
import re
from dataclasses import dataclass
from typing import Literal

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.files import Sheet


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["text", "number", "count"] = "number"
    required: bool = True
    may_be_empty: bool = False


@dataclass(frozen=True)
class Schema:
    name: str
    columns: tuple[Column, ...]

    @property
    def required(self) -> list[str]:
        return [column.name for column in self.columns if column.required]


def optional(name: str, kind: Literal["text", "number", "count"] = "number") -> Column:
    return Column(name, kind, required=False, may_be_empty=True)


PATH, LEG, CLASS = (Column(name, "text") for name in ("path", "leg", "class"))
DAYS_PRIOR = Column("days_prior", required=False)
SOLD, FAMILY = optional("sold", "count"), optional("family", "text")
DEMANDS = ("demand", "product_demand", "price_demand")

LEGS = Schema("legs", (LEG, Column("capacity", "count"), SOLD))
PATHS = Schema("paths", (PATH, LEG))
PRODUCTS = Schema(
    "products",
    (
        *(PATH, CLASS, Column("fare"), DAYS_PRIOR, FAMILY, optional("structure", "text")),
        *(optional(name) for name in (*DEMANDS, "sd")),
        *(Column("capacity", "count", required=False), SOLD),
    ),
)
SELLUP = Schema(
    "sellup",
    (PATH, DAYS_PRIOR, FAMILY, Column("demand"), *map(optional, ("beta", "frat5", "base_fare", "beta_se"))),
)
LOGIT = Schema(
    "logit", (PATH, DAYS_PRIOR, optional("segment", "text"), Column("arrivals"), CLASS, Column("weight"))
)
OFFERS = Schema("offers", (PATH, DAYS_PRIOR, Column("open", "text"), CLASS, Column("demand")))
NETWORK_TABLES = {schema.name: schema for schema in (LEGS, PATHS, PRODUCTS, SELLUP, LOGIT, OFFERS)}

# The first of these that shares a column with a header names its table.
TELLTALES = (
    (PRODUCTS, {"fare"}),
    (SELLUP, {"beta", "frat5"}),
    (LOGIT, {"arrivals", "weight"}),
    (OFFERS, {"open"}),
    (PRODUCTS, {"class"}),
    (LEGS, {"capacity", "sold"}),
    (SELLUP, {"demand"}),
    (PATHS, {"path"}),
)
# Other names for optional columns. Ignoring one of these would silently change the answer.
LOOKALIKES = {
    "sd": {"std", "stdev", "stddev", "std_dev", "st_dev", "sigma", "standard_deviation", "demand_sd"},
    "sold": {"booked", "bookings", "seats_sold"},
    "days_prior": {"days", "dcp", "dtd", "days_out", "days_to_departure", "days_before_departure"},
    "family": {"fare_family"},
    "structure": {"fare_structure"},
}


def plain(heading: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def recognise(sheet: Sheet) -> Schema:
    """The table that a file on its own holds."""
    names = {plain(heading) for heading in sheet.header}
    if {"departure", "bookings"} <= names:
        raise InputError(
            Problem("this is a booking history, not a forecast", "Give tables of demand", sheet.name)
        )
    named = NETWORK_TABLES.get(sheet.path.stem.lower() if sheet.path else "")
    if named and set(named.required) <= names:
        return named
    found = next((schema for schema, marks in TELLTALES if marks & names), named)
    if found is None:
        fault = f"the header ({', '.join(sheet.header)[:80]}) fits none of the input tables"
        remedy = "Put the column names in the first row, such as leg, capacity, class, fare, demand"
        raise InputError(Problem(fault, remedy, sheet.name, sheet.first_row - 1 or None))
    return found


def match_header(sheet: Sheet, schema: Schema) -> tuple[dict[str, int], list[str]]:
    """The position of each column that is present, and the headings that are ignored."""
    names = [plain(heading) for heading in sheet.header]
    known = {column.name.replace("_", ""): column.name for column in schema.columns}
    if "leg" not in known and "path" not in names:
        known["leg"] = "path"
    faults: list[tuple[str, str, str]] = []
    position: dict[str, int] = {}
    for k, name in enumerate(names):
        column = known.get(name.replace("_", ""))
        if column in position:
            faults.append(("the column appears twice", "Keep one of them", sheet.header[k]))
        elif column:
            position[column] = k
    absent = [column.name for column in schema.columns if column.name not in position]
    ignored = [k for k in range(len(names)) if k not in position.values()]
    for k in ignored:
        alike = [column for column in absent if names[k] in LOOKALIKES.get(column, ())]
        alike += difflib.get_close_matches(names[k], absent, 1, 0.8) if names[k] not in _all_names() else []
        if alike:
            remedy = f"Rename it to {alike[0]}, or remove it if it is something else"
            faults.append((f"the heading is unknown but looks like {alike[0]}", remedy, sheet.header[k]))
    remedy = f"Add it: the {schema.name} table needs {', '.join(schema.required)} in its first row"
    faults += [("the column is missing", remedy, name) for name in schema.required if name in absent]
    if faults:
        row = sheet.first_row - 1 or None
        raise InputError(*(Problem(fault, fix, sheet.name, row, column) for fault, fix, column in faults))
    return position, [sheet.header[k] or f"number {k + 1} (no heading)" for k in ignored]


def _all_names() -> set[str]:
    return {column.name for schema in NETWORK_TABLES.values() for column in schema.columns}
