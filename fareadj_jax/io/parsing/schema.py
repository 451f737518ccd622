"""The input tables and their columns, and how a header is matched to them."""

import difflib
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing import remedies
from fareadj_jax.io.parsing.headings import ALIASES, KNOWN, is_leg, key, meanings, numbered, plain, squeezed
from fareadj_jax.io.parsing.rivals import holds_rival_fares
from fareadj_jax.io.parsing.sheet import Sheet

# A date may also be any label, and a share may also be yes or no.
Kind: TypeAlias = Literal["text", "date", "number", "count", "money", "share"]


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind = "number"
    required: bool = True
    may_be_empty: bool = False
    may_be_negative: bool = False

    @property
    def is_text(self) -> bool:
        return self.kind in ("text", "date")


@dataclass(frozen=True)
class Schema:
    name: str
    columns: tuple[Column, ...]
    fixed: dict[str, int] = field(default_factory=dict, compare=False)  # positions that are known already
    for_reference: tuple[
        str, ...
    ] = ()  # our own commands write these columns for people, and none reads them
    is_long: bool = False  # its text is held as Enums, and its numbers may be held as small integers

    @property
    def required(self) -> list[str]:
        return [column.name for column in self.columns if column.required]


def optional(name: str, kind: Kind = "number") -> Column:
    return Column(name, kind, required=False, may_be_empty=True)


PATH, LEG, CLASS = (Column(name, "text") for name in ("path", "leg", "class"))
DAYS_PRIOR = Column("days_prior", required=False)
SOLD, FAMILY = optional("sold", "count"), optional("family", "text")
DEMANDS = ("demand", "product_demand", "price_demand")

# A network's departures are read as text, and become dates in `io.tables.dated.columns`.
WHEN_AND_WHERE = (optional("departure", "text"), optional("cabin", "text"))
MARKET, ADVANCE_PURCHASE = optional("market", "text"), optional("advance_purchase", "count")
DAY_OFFSET = Column("day_offset", "count", required=False, may_be_empty=True, may_be_negative=True)

REFUND, EVIDENCE = optional("refund", "share"), optional("evidence", "share")
LEG_TERMS = (optional("no_show", "share"), optional("denied_cost", "money"), optional("upgrade_to", "text"))

LEGS = Schema(
    "legs", (LEG, Column("capacity", "count"), SOLD, *WHEN_AND_WHERE, optional("distance"), *LEG_TERMS)
)
PATHS = Schema("paths", (PATH, LEG, MARKET, DAY_OFFSET))
PRODUCTS = Schema(
    "products",
    (
        *(PATH, CLASS, Column("fare", "money"), DAYS_PRIOR, FAMILY, optional("structure", "text")),
        *(optional(name) for name in (*DEMANDS, "sd")),
        *(Column("capacity", "count", required=False), SOLD),
        *(*WHEN_AND_WHERE, MARKET, ADVANCE_PURCHASE, optional("demand_to_come"), REFUND, *LEG_TERMS),
        EVIDENCE,
    ),
)
SELLUP = Schema(
    "sellup",
    (
        *(PATH, DAYS_PRIOR, FAMILY, Column("demand"), optional("base_fare", "money")),
        *map(optional, ("beta", "frat5", "beta_se")),
        *WHEN_AND_WHERE,
        *(optional("beta_shared_se"), optional("beta_group", "text"), EVIDENCE),
    ),
    for_reference=("fitted_demand", "fitted_beta", "fitted_frat5"),
)
LOGIT = Schema(
    "logit",
    (
        PATH,
        DAYS_PRIOR,
        optional("segment", "text"),
        Column("arrivals"),
        CLASS,
        Column("weight"),
        *WHEN_AND_WHERE,
    ),
)
OFFERS = Schema(
    "offers", (PATH, DAYS_PRIOR, Column("open", "text"), CLASS, Column("demand"), *WHEN_AND_WHERE)
)
PATH_OR_MARKET = (optional("path", "text"), MARKET)
FARES = Schema(
    "fares",
    (*PATH_OR_MARKET, CLASS, Column("fare", "money"), FAMILY, ADVANCE_PURCHASE, *WHEN_AND_WHERE, REFUND),
)
FACTORS = Schema("factors", (*PATH_OR_MARKET, optional("weekday", "text"), Column("factor"), *WHEN_AND_WHERE))
LEG_OR_PATH = (optional("leg", "text"), optional("path", "text"), optional("cabin", "text"))
CANCELLATIONS = Schema(
    "cancellations",
    (*LEG_OR_PATH, Column("days_prior"), Column("cancel_rate", "share"), optional("cancel_rate_se")),
)
NO_SHOWS = Schema("no_shows", (*LEG_OR_PATH, Column("no_show", "share"), optional("no_show_se")))
RIVAL_FARES = Schema("rival_fares", (Column("market", "text"), Column("fare", "money"), *WHEN_AND_WHERE))
FLOWN = Schema(
    "flown",
    (PATH, optional("cabin", "text"), Column("departures", "count"), Column("bookings"), optional("revenue")),
)
NETWORK_TABLES = {
    schema.name: schema
    for schema in (LEGS, PATHS, PRODUCTS, SELLUP, LOGIT, OFFERS, FARES, FACTORS, CANCELLATIONS, NO_SHOWS)
} | {schema.name: schema for schema in (RIVAL_FARES, FLOWN)}
ONLY_IN_PRODUCTS = {*DEMANDS, "demand_to_come", "days_prior", "capacity", "sold", "sd", "structure"}

# The first of these that shares a column with a header names its table.
TELLTALES = (
    (PRODUCTS, {"fare"}),
    (SELLUP, {"beta", "frat5"}),
    (LOGIT, {"arrivals", "weight"}),
    (OFFERS, {"open"}),
    (PRODUCTS, {"class"}),
    (LEGS, {"capacity", "sold"}),
    (SELLUP, {"demand"}),
    (CANCELLATIONS, {"cancel_rate"}),
    (NO_SHOWS, {"no_show"}),
    (PATHS, {"day_offset"}),
    (PATHS, {"path"}),
)
# Headings that may or may not mean an optional column. Ignoring one could silently change the answer.
LOOKALIKES = {
    "sold": {"bookings", "seatsleft", "seatsavailable", "remaining"},
    "days_prior": {"days", "day", "dcp", "frame", "timeframe", "period"},
    "sd": {"variance", "deviation"},
    "price_demand": {"priceable", "priceoriented", "qdemand"},
    "product_demand": {"yieldable", "productoriented"},
}
SPREADS = {"sd", "std", "stdev", "stddev", "sigma", "deviation", "variance", "var"}


def table_named(title: str) -> Schema | None:
    """The table that a file or sheet is named after."""
    return NETWORK_TABLES.get(squeezed(title))


def holds_flown(sheet: Sheet) -> bool:
    """Only our own commands write that table, so it is known by its exact headings."""
    return set(FLOWN.required) <= set(sheet.header) <= {column.name for column in FLOWN.columns}


def recognise(sheet: Sheet) -> Schema:
    """The table that a file on its own holds."""
    names = meanings(sheet.header)
    if holds_flown(sheet):
        return FLOWN
    if {"departure", "bookings", "open"} <= names:
        raise InputError(
            InputProblem("this is a booking history, not a forecast", "Give tables of demand", sheet.name)
        )
    named = table_named(sheet.path.stem if sheet.path else "")
    named = None if named is FLOWN else named
    if named is None and holds_rival_fares(sheet):
        return RIVAL_FARES
    is_one_table = named in (LEGS, PATHS) and {"class", "fare"} <= names
    is_one_table |= named is FARES and bool(names & ONLY_IN_PRODUCTS)
    if named and set(named.required) <= names and not is_one_table:
        return named
    if "fare" in names and names & {"market", "advance_purchase"} and not names & ONLY_IN_PRODUCTS:
        return FARES
    if "factor" in names and not names & {"fare", "capacity", "arrivals", *DEMANDS, "demand_to_come"}:
        return PATHS if {"path", "leg"} <= names else FACTORS
    found = next((schema for schema, marks in TELLTALES if marks & names), named)
    if found is None:
        fault = f"the header ({', '.join(sheet.header)[:80]}) fits none of the input tables"
        remedy = "Put the column names above the data, such as leg, capacity, class, fare, demand"
        raise InputError(InputProblem(fault, remedy, sheet.name, sheet.header_row))
    return found


def match_header(sheet: Sheet, schema: Schema) -> tuple[dict[str, int], list[str]]:
    """The position of each column that is present, and the headings that are ignored."""
    keys = [key(heading) for heading in sheet.header]
    wanted = [column.name for column in schema.columns]
    faults: list[tuple[str, str, str]] = []
    position = dict(schema.fixed)
    for name in (name for name in wanted if name not in schema.fixed):
        spellings = _spellings(name, wanted)
        found = next(filter(None, ([k for k, it in enumerate(keys) if it in some] for some in spellings)), [])
        if found:
            position[name] = found[0]
        for k in found[1:]:
            same = keys[k] == keys[found[0]]
            fault = (
                "the column appears twice"
                if same
                else f"both this and {sheet.header[found[0]]} may be {name}"
            )
            faults.append((fault, remedies.for_second_column(name, schema.name), sheet.header[k]))
    absent = [name for name in wanted if name not in position]
    if {"product_demand", "price_demand"} <= set(position):
        absent = [name for name in absent if name != "demand"]  # what looks like it is their total
    ignored = [k for k in range(len(keys)) if k not in position.values()]
    ignored = [k for k in ignored if plain(sheet.header[k]) not in schema.for_reference]
    for k in ignored:
        twin = _numbered_column(sheet.header[k], wanted)
        if twin and twin in position and not _adds_to(sheet, k, position[twin]):
            continue
        if twin:
            remedy = remedies.for_second_column(twin, schema.name)
            faults.append(
                (f"the heading looks like one of several columns of {twin}", remedy, sheet.header[k])
            )
        elif alike := _resembled(sheet.header[k], absent):
            # forecast_stdev is nearest to a spelling of demand, and must not be renamed to that.
            alike = "sd" if "sd" in absent and SPREADS & set(plain(sheet.header[k]).split("_")) else alike
            remedy = remedies.for_lookalike(sheet.header[k], alike)
            faults.append((f"the heading is unknown but looks like {alike}", remedy, sheet.header[k]))
    remedy = f"Add it: the {schema.name} table needs the columns {', '.join(schema.required)}"
    faults += [("the column is missing", remedy, name) for name in schema.required if name in absent]
    if faults:
        raise InputError(
            *(
                InputProblem(fault, fix, sheet.name, sheet.header_row, column.strip())
                for fault, fix, column in faults
            )
        )
    unnamed = [k for k in ignored if not sheet.header[k].strip()]
    filled = sheet.select((pl.col(str(k)).cast(pl.String) != "").any() for k in unnamed) if unnamed else None
    return position, [
        sheet.header[k].strip() or f"number {k + 1} (no heading)"
        for k in ignored
        if filled is None or k not in unnamed or filled[str(k)].item()
    ]


def holds_cells(sheet: Sheet, k: int) -> bool:
    """Whether column k has a type that can be shown as text."""
    dtype = sheet.cells.collect_schema()[str(k)]
    return not (dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration))


def _spellings(name: str, wanted: list[str]) -> list[set[str]]:
    """The headings that stand for a column, the best first."""
    if name == "path" and "leg" not in wanted:
        return [{"path"}, {"leg"}, ALIASES["path"] | ALIASES["leg"]]
    return [{squeezed(name)}, ALIASES.get(name, set())]


def _numbered_column(heading: str, wanted: list[str]) -> str | None:
    """The column that a heading numbers, as Fare 2 does."""
    twin = numbered(heading)
    spelt = (name for name in wanted if twin and any(twin.stem in some for some in _spellings(name, wanted)))
    return next(spelt, None)


def _adds_to(sheet: Sheet, k: int, read: int) -> bool:
    """Whether the numbered column k may hold more of what the column that is read does."""
    twin = numbered(sheet.header[k])
    if twin is None or twin.number > 9:  # more likely a year or a percentile
        return False
    if is_leg(twin.stem) and not is_leg(sheet.header[read]):  # the paths table gives a named path's legs
        return False
    if not (holds_cells(sheet, k) and holds_cells(sheet, read)):
        return False
    own, other = (pl.col(str(column)).cast(pl.String).str.strip_chars() for column in (k, read))
    return bool(sheet.select([((own != "") & own.ne_missing(other)).any()]).item())


def _resembled(heading: str, absent: list[str]) -> str | None:
    """The absent column that a heading misspells, or names among other words."""
    whole, words = key(heading), plain(heading).split("_")
    for name in absent:
        if whole in LOOKALIKES.get(name, ()):
            return name
    if "bookings" in absent and remedies.is_running_count(heading):
        return "bookings"
    if whole in KNOWN or not whole:
        return None
    spellings = {alias: name for name in absent for alias in sorted(ALIASES.get(name, ())) if len(alias) > 5}
    spellings |= {squeezed(name): name for name in absent}
    if close := difflib.get_close_matches(whole, spellings, 1, 0.75):
        return spellings[close[0]]
    for name in sorted(absent, key=len, reverse=True):
        if all(difflib.get_close_matches(part, words, 1, 0.8) for part in name.split("_")):
            return name
    # Whatever is called a demand must not be dropped while a kind of demand is missing.
    is_demand = difflib.get_close_matches("demand", words, 1, 0.8) or "dmd" in words
    return next((name for name in DEMANDS if name in absent and is_demand), None)
