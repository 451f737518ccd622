"""Joining a schedule, its fares and its demand into a `DatedNetwork`."""

from dataclasses import fields, replace

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS
from fareadj_jax.io.parsing.near_names import Hints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.dated import frames
from fareadj_jax.io.tables.dated.factors import factor_of
from fareadj_jax.io.tables.dated.fares import check_fares, fares_of_patterns, priced
from fareadj_jax.io.tables.dated.flights import Flown, Routes, read_resources
from fareadj_jax.io.tables.dated.frames import DAYS, Calendars
from fareadj_jax.io.tables.dated.offerings import by_path, leave_out_unknown, markets_of, with_cabins
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    OFFERING,
    and_more,
    flags,
    has_values,
    keyed,
    place_of,
    shown,
    with_rows,
)
from fareadj_jax.io.tables.demand import frames_of, path_requests, read_demand
from fareadj_jax.io.tables.schedule import Schedule, own_legs
from fareadj_jax.network.horizon import Horizon
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import (
    CABIN,
    DEPARTURE,
    DatedNetwork,
    Journeys,
    Patterns,
    Resources,
    iso,
    labels,
)
from fareadj_jax.network.withdrawal import withdrawn

JOURNEY = [*OFFERING, "day"]


def has_dates(tables: dict[str, Table]) -> bool:
    return any(has_values(tables[name], DEPARTURE) for name in ("legs", *DEMAND_TABLES, "fares"))


def needs_timetable(tables: dict[str, Table]) -> bool:
    """Whether the tables say more than an undated network's do."""
    marks = (DEPARTURE, CABIN, "advance_purchase", "factor")
    return len(tables["fares"]) > 0 or any(
        has_values(table, name) for table in tables.values() for name in marks
    )


def read_timetable(tables: dict[str, Table], structure: str, findings: Findings) -> Network:
    """With neither dates nor cabins, this gives an undated network at the filed fares."""
    findings.stop_if_any()
    is_dated, tables = has_dates(tables), keyed(tables)
    check_fares(tables["fares"], findings)
    findings.stop_if_any()
    tables = with_cabins(_on_known_paths(tables, findings), findings)
    findings.stop_if_any()
    resources, offerings, flown = _flights(tables, is_dated, findings)
    patterns, pattern = _patterns(tables, offerings, flown)
    demand, calendars = _demand(tables, patterns, findings)
    is_sold = np.isin(pattern, demand["products"].frame["pattern"].unique().to_numpy())
    _notice_unmatched(tables, offerings, flown, is_sold, resources, findings)
    if not is_sold.any():
        fault = "no path has both a flight and products on any date"
        remedy = " ".join(["Check that the tables have the same names and dates.", *findings.notices[-3:]])
        raise InputError(InputProblem(fault, remedy.removesuffix(".")))
    flown, pattern = Flown(*(part[is_sold] for part in flown)), pattern[is_sold]
    resources, flown = _in_use(tables["legs"], resources, offerings, flown, is_dated, findings)
    cabin = (
        offerings[CABIN]
        .gather(flown.offering)
        .replace("", None)
        .fill_null(resources[CABIN].gather(flown.resources[:, 0]))
    )
    journeys = pl.DataFrame(
        {
            "path": offerings["path"].gather(flown.offering),
            CABIN: cabin,
            "day": pl.Series(flown.day, dtype=pl.Int32),
        }
    )
    factor = factor_of(tables["factors"], journeys, findings)

    sold, first, pattern = np.unique(pattern, return_index=True, return_inverse=True)
    patterns = patterns[sold].with_columns(cabin.gather(first))
    marks = [DEPARTURE] * is_dated + [CABIN] * bool((resources[CABIN] != "").any())
    network, requests, described = _read_patterns(demand, patterns, calendars, structure, findings)
    day = resources["day"].to_numpy() * is_dated
    distance = resources["distance"].to_numpy() if "distance" in resources.columns else None
    seats = (resources[name].to_numpy() for name in ("capacity", "seats_left"))
    schedule = DatedNetwork(
        **{field.name: getattr(network, field.name) for field in fields(network)},
        resources=Resources(shown(resources, "leg").select("leg", *marks), day, *seats, distance),
        journeys=Journeys(
            (flown.day * is_dated).astype(np.int32), pattern.astype(np.int32), factor, flown.resources
        ),
        patterns=replace(described, names=described.names.select("path", *marks)),
    )
    _check_requests(schedule, requests)
    if marks:
        return schedule
    horizon = Horizon(schedule)
    return horizon.piece(horizon.spans()[0]).network


def _on_known_paths(tables: dict[str, Table], findings: Findings) -> dict[str, Table]:
    """With fares and factors by path, and with no rows for paths that are not flown."""
    legs = pl.concat(
        [
            tables["legs"].names("leg").alias("path"),
            own_legs(tables["legs"], tables["products"], findings).names("path"),
        ]
    )
    known = pl.concat([legs, tables["paths"].names("path")]).unique().sort()
    kept = {}
    for name in DEMAND_TABLES:
        table = tables[name]
        unknown = flags(table.frame, ~pl.col("path").is_in(known.implode()))
        remedy = "Correct the name, add the leg, or list the path's legs in a paths table"
        # Only a schedule of dates can be expected to have dropped a path that once had demand.
        if unknown.any() and (
            not has_values(tables["legs"], DEPARTURE) or (unknown.all() and name == "products")
        ):
            fault, hint = "{path} is neither a path nor a leg{hint}", Hints(table.text("path"), known)
            findings.refuse(table, unknown, "path", fault, remedy, hint=hint)
        leave_out_unknown(
            table, unknown, "path", known, f"If it is flown, {remedy[0].lower()}{remedy[1:]}", findings
        )
        kept[name] = with_rows(table, table.frame.filter(~unknown))
    named = pl.concat([tables["paths"].names("path"), *(table.names("path") for table in kept.values())])
    if has_values(tables["fares"], "path"):
        named = pl.concat([named, tables["fares"].names("path")])
    paths = known.filter(known.is_in(named.implode())) if len(tables["paths"]) else known
    markets = markets_of(tables, paths, findings)
    return tables | kept | {name: by_path(tables[name], markets, findings) for name in ("fares", "factors")}


def _flights(
    tables: dict[str, Table], is_dated: bool, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame, Flown]:
    products, fares, paths = tables["products"], tables["fares"], tables["paths"]

    def days_of(*names: str) -> np.ndarray:
        return (
            pl.concat(tables[name].frame.filter(IS_DATED)["day"] for name in names).unique().sort().to_numpy()
        )

    days = days_of("legs", *DEMAND_TABLES)
    days = days if len(days) else days_of("fares") if is_dated else np.array([ANY_DAY])
    offsets = np.unique(np.append(paths.numbers("day_offset", 0), 0).clip(-366, 366)).astype(int)
    own = own_legs(tables["legs"], products, Findings())
    own = with_rows(
        own,
        own.frame.with_columns(pl.when(pl.Series(own.comes_with(CABIN))).then(CABIN).otherwise(pl.lit(""))),
    )
    resources = read_resources(tables["legs"], own, np.unique(days[:, None] + offsets[None]), findings)
    columns = (*OFFERING, "class", "_row", "_faulty")
    named = pl.concat(
        [
            products.frame.unique(OFFERING, keep="first", maintain_order=True).select(
                *columns, "_sheet", has_demand=True
            ),
            fares.frame.select(
                *columns, (pl.col("_sheet") + len(products.sheets)).cast(pl.UInt16), has_demand=False
            ),
        ]
    ).unique(OFFERING, keep="first", maintain_order=True)
    for name in DEMAND_TABLES[1:]:
        table = tables[name]
        unpriced = with_rows(table, table.frame.join(named, OFFERING, "anti", **IN_ORDER))
        fault, remedy = (
            "path {path} has demand but no fares{where}",
            "Give its classes in products or in fares",
        )
        where = [f" in cabin {cabin}" * bool(cabin) for cabin in unpriced.frame[CABIN]]
        findings.refuse(unpriced, np.ones(len(unpriced), bool), "path", fault, remedy, where=where)
    if named.is_empty():
        findings.problems.append(
            InputProblem("no path of the schedule has a fare", "Check the names in fares")
        )
    findings.stop_if_any()
    offerings = named.select(OFFERING).sort(OFFERING)
    if len(unsold := paths.frame.join(offerings, "path", "anti")["path"].unique().sort()):
        findings.notices.append(f"Left out paths that have no products: {listed(unsold)}.")
    rows = Table(products.schema, named, products.sheets + fares.sheets, products.positions + fares.positions)
    return resources, offerings, Routes(paths, offerings, resources, findings).flown(days, rows)


def _patterns(
    tables: dict[str, Table], offerings: pl.DataFrame, flown: Flown
) -> tuple[pl.DataFrame, np.ndarray]:
    """The patterns by path, cabin and day, and that of each journey. One with rows of its own has its own."""
    numbered = offerings.with_row_index("offering")
    dated = pl.concat(
        tables[name].frame.filter(IS_DATED).select(JOURNEY).unique() for name in (*DEMAND_TABLES, "fares")
    )
    dated = dated.join(numbered, OFFERING)
    span = -2 * ANY_DAY
    key = flown.offering.astype(np.int64) * span + flown.day - ANY_DAY
    is_own = np.isin(
        key, dated["offering"].to_numpy().astype(np.int64) * span + dated["day"].to_numpy() - ANY_DAY
    )
    timed = frames.frames_by_day(tables)
    if ANY_DAY not in timed:  # rows with no frames are spread over those of their date
        is_own |= np.isin(flown.day, list(timed))
    distinct, pattern = np.unique(np.where(is_own, key, key // span * span), return_inverse=True)
    patterns = offerings[distinct // span].with_columns(
        day=pl.Series(distinct % span + ANY_DAY, dtype=pl.Int32)
    )
    return patterns.with_row_index("pattern"), pattern


def _demand(
    tables: dict[str, Table], patterns: pl.DataFrame, findings: Findings
) -> tuple[dict[str, Table], Calendars]:
    """The demand tables with the rows of each pattern, frame by frame and at the filed fares."""
    placed = {name: frames.rows_of_patterns(tables[name], patterns, findings) for name in DEMAND_TABLES}
    calendars = frames.calendars_of(frames.frames_by_day(tables), placed, patterns)
    on_sale = frames.frames_on_sale(placed["products"], calendars)
    placed = {name: frames.spread_over(table, on_sale, findings) for name, table in placed.items()}
    if len(tables["fares"]):
        placed = priced(placed, fares_of_patterns(tables["fares"], patterns), on_sale, findings)
    products = placed["products"]
    for table in (placed[name] for name in DEMAND_TABLES[1:]):
        unpriced = with_rows(
            table, table.frame.filter(IS_DATED).join(products.frame, "pattern", "anti", **IN_ORDER)
        )
        fault, remedy = (
            "path {path} has demand but no fares on {departure}",
            "Give its classes in products or in fares",
        )
        findings.refuse(unpriced, np.ones(len(unpriced), bool), DEPARTURE, fault, remedy)
    if not has_values(products, "advance_purchase"):
        return placed, calendars
    advance = products.frame["advance_purchase"]
    if not any(has_values(tables[name], DAYS) for name in DEMAND_TABLES):
        ruled = tables["fares" if has_values(tables["fares"], "advance_purchase") else "products"]
        fault = "an advance purchase cannot be applied to demand that has no days_prior"
        remedy = "Give the demand frame by frame, or remove the column if every class is on sale throughout"
        findings.refuse(
            ruled,
            np.flatnonzero(ruled.numbers("advance_purchase", 0) > 0)[:1],
            "advance_purchase",
            fault,
            remedy,
        )
    findings.stop_if_any()
    return frames.cut_at(advance.drop_nulls() - 1, placed, calendars, findings)


def _notice_unmatched(
    tables: dict[str, Table],
    offerings: pl.DataFrame,
    flown: Flown,
    is_sold: np.ndarray,
    resources: pl.DataFrame,
    findings: Findings,
) -> None:
    """Of demand with no flight, of flights with no demand, and of a date's rows that hide other classes."""
    is_dated = resources["is_dated"].to_numpy()[flown.resources[:, 0]]
    if len(unsold := np.flatnonzero(~is_sold & is_dated)):
        findings.notices.append(
            f"{offerings['path'][int(flown.offering[unsold[0]])]} flies on {iso(flown.day[unsold[0]])} but has no products "
            f"then, so it is not sold.{and_more(len(unsold), 'dated paths')} Rows with no departure would hold for such dates."
        )
    for table in (tables[name] for name in (*DEMAND_TABLES, "fares") if has_values(tables[name], DEPARTURE)):
        journeys = offerings[flown.offering].with_columns(day=pl.Series(flown.day, dtype=pl.Int32))
        dated = table.frame.filter(IS_DATED)
        lost = dated.join(journeys, JOURNEY, "anti", **IN_ORDER).join(
            dated.join(journeys, JOURNEY, "semi"), ["_sheet", "_row"], "anti", **IN_ORDER
        )
        if len(lost):
            findings.notices.append(
                f"{place_of(table, lost)}: {lost['path'][0]} is not flown on {lost[DEPARTURE][0]}, so its rows for that date "
                f"are left out.{and_more(lost.n_unique(JOURNEY), 'dated paths')} If it is flown, add its legs on that date."
            )
    products = tables["products"]
    dated, usual = (
        products.frame.filter(IS_DATED),
        products.frame.filter(~IS_DATED).select(*OFFERING, "class").unique(maintain_order=True),
    )
    hidden = (
        dated.unique(JOURNEY, keep="first", maintain_order=True)
        .drop("class")
        .join(usual, OFFERING, **IN_ORDER)
    )
    if len(hidden := hidden.join(dated, [*JOURNEY, "class"], "anti", **IN_ORDER)):
        findings.notices.append(
            f"{place_of(products, hidden)}: the rows of {hidden['path'][0]} on {hidden[DEPARTURE][0]} replace all those with no departure, "
            f"so class {hidden['class'][0]} has no demand then.{and_more(len(hidden), 'classes and dates')} If it has some, give it rows for that date."
        )


def _in_use(
    legs: Table,
    resources: pl.DataFrame,
    offerings: pl.DataFrame,
    flown: Flown,
    is_dated: bool,
    findings: Findings,
) -> tuple[pl.DataFrame, Flown]:
    """Without the dates of an undated leg on which nothing is sold. A leg with no cabin gets its classes'."""
    journey, position = np.nonzero(flown.resources >= 0)
    used, cabins = flown.resources[journey, position], offerings[CABIN].unique().sort()
    asked = np.unique(
        used.astype(np.int64) * len(cabins) + codes(offerings[CABIN], cabins)[flown.offering[journey]]
    )
    wanted = pl.DataFrame({"resource": asked // len(cabins), "wanted": cabins.gather(asked % len(cabins))})
    wanted = wanted.filter(pl.col("wanted") != "").group_by("resource").agg("wanted")
    resources = resources.with_row_index("resource").join(
        wanted.cast({"resource": pl.UInt32}), "resource", "left", **IN_ORDER
    )
    if len(shared := resources.filter(pl.col("wanted").list.len() > 1)):
        fault = f"leg {shared['leg'][0]} has no cabins, and its paths sell {listed(shared['wanted'][0])}"
        remedy = "Give it a row for each cabin, with that cabin's capacity. If all the classes sell the same seats, remove the cabin columns"
        row = legs.frame["leg"].index_of(shared["leg"][0])
        place = (None, None) if row is None else legs.place(row)
        findings.problems.append(InputProblem(fault, remedy, *place, CABIN))
        findings.stop_if_any()
    resources = resources.with_columns(pl.coalesce(pl.col("wanted").list.first(), CABIN).alias(CABIN))
    kept = (
        resources["is_dated"].to_numpy() | (np.bincount(used, minlength=len(resources)) > 0) | (not is_dated)
    )
    most = int(position.max()) + 1
    renumbered = np.append(np.cumsum(kept) - 1, -1).astype(np.int32)[flown.resources[:, :most]]
    return resources.filter(kept), flown._replace(resources=renumbered)


def _read_patterns(
    tables: dict[str, Table], patterns: pl.DataFrame, calendars: Calendars, structure: str, findings: Findings
) -> tuple[Network, Floats, Patterns]:
    """A network whose paths are the patterns, the requests of each, and what they stand for."""
    names = shown(patterns, "path")
    label, number = labels(names), patterns["pattern"].to_numpy()
    labelled = {}
    for name, table in tables.items():
        place = ragged.find(number, table.frame["pattern"].to_numpy())
        labelled[name] = with_rows(
            table, table.frame.filter(place >= 0).with_columns(path=label.gather(place[place >= 0]))
        )
    own = patterns.select("pattern").join(calendars.of_pattern, "pattern", **IN_ORDER)["calendar"].to_numpy()
    days_prior = frames_of(labelled, findings, calendars.frames[DAYS].to_numpy())
    products, none = labelled["products"], np.zeros(len(label), np.int64)
    routes = np.arange(len(label), dtype=np.int32)[:, None]
    schedule = Schedule(label, label, none, none, routes, products.codes("path", label), None)
    network, catalogue = read_demand(labelled, schedule, days_prior, structure, findings)
    requests = path_requests(network)
    rows = network.products
    advance = products.numbers("advance_purchase", 0)[catalogue.origin]
    is_off = days_prior[rows.frame] < advance

    calendar, start, end = (calendars.frames[name].to_numpy() for name in ("calendar", DAYS, "end"))
    next_frame = np.zeros((calendar.max() + 1, len(days_prior)), np.int32)
    next_frame[calendar, np.searchsorted(-days_prior, -start)] = np.searchsorted(-days_prior, -end)
    first_day = np.zeros(len(next_frame))
    np.maximum.at(first_day, calendar, start)
    ends = np.where(is_off, np.inf, np.append(days_prior, -1)[next_frame[own[rows.path], rows.frame]])
    closing = pl.DataFrame({"pattern": rows.path, "class": rows.fare_class, DAYS: ends})
    closing = closing.group_by("pattern", "class", maintain_order=True).min().filter(pl.col(DAYS) >= 0)
    closing = closing.with_columns(catalogue.classes.gather(closing["class"]).alias("class"))
    if len(early := np.flatnonzero(np.isfinite(advance) & (advance > first_day[own[rows.path]]))):
        findings.notices.append(
            f"{place_of(products, products.frame[catalogue.origin[early[:1]]])}: class {network.classes[rows.fare_class[early[0]]]} must be bought "
            f"{advance[early[0]]:g} days ahead, which is before the first frame, so it is never on sale. If it should be, start the demand's frames earlier."
        )
    network = withdrawn(network, is_off)
    head = network.products.cell_start[:-1]
    cell_end = next_frame[own[network.products.path[head]], network.products.frame[head]]
    return network, requests, Patterns(names, first_day[own], cell_end, closing)


def _check_requests(schedule: DatedNetwork, requests: Floats) -> None:
    journeys = schedule.journeys
    journey, position = np.nonzero(journeys.resources >= 0)
    on_leg = np.bincount(
        journeys.resources[journey, position], (requests[journeys.pattern] * journeys.factor)[journey]
    )
    if not on_leg.max() <= MAX_REQUESTS * (1 + 1e-12):
        name = labels(schedule.resources.names[int(on_leg.argmax())])[0]
        fault = f"leg {name} expects {on_leg.max():.10g} requests, and the limit is {MAX_REQUESTS:,}"
        raise InputError(InputProblem(fault, "Check the demand and the factors of its paths, in every table"))
