"""Joining a schedule, its fares and its demand into a `DatedNetwork`."""

from dataclasses import fields, replace

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_REQUESTS
from fareadj_jax.io.parsing.near_names import Hints
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.dated.columns import refuse_unread_dates
from fareadj_jax.io.tables.dated.factors import factor_of
from fareadj_jax.io.tables.dated.fares import check_fares
from fareadj_jax.io.tables.dated.flights import Flown, Routes, read_resources
from fareadj_jax.io.tables.dated.frames import frames_by_day
from fareadj_jax.io.tables.dated.new_paths import (
    find_new_paths,
    shared_factors,
    with_models_demand,
    with_models_rates,
)
from fareadj_jax.io.tables.dated.offerings import by_path, leave_out_unknown, markets_of, with_cabins
from fareadj_jax.io.tables.dated.overbooking import (
    ReadOverbooking,
    has_overbooking,
    read_overbooking,
    refuse_stray_terms,
)
from fareadj_jax.io.tables.dated.patterns import demand_of, patterns_of, read_patterns
from fareadj_jax.io.tables.dated.rows import (
    ANY_DAY,
    DEMAND_TABLES,
    IN_ORDER,
    IS_DATED,
    OFFERING,
    flags,
    has_values,
    keyed,
    shown,
    with_columns,
    with_rows,
)
from fareadj_jax.io.tables.dated.unmatched import notice_unmatched
from fareadj_jax.io.tables.dated.upgrades import upgraded
from fareadj_jax.io.tables.schedule import own_legs
from fareadj_jax.network.horizon import Horizon
from fareadj_jax.network.network import Network
from fareadj_jax.network.timetable import (
    CABIN,
    DEPARTURE,
    DatedNetwork,
    Journeys,
    Resources,
    labels,
)


def has_dates(tables: dict[str, Table]) -> bool:
    return any(has_values(tables[name], DEPARTURE) for name in ("legs", *DEMAND_TABLES, "fares"))


def needs_timetable(tables: dict[str, Table]) -> bool:
    """Whether the tables say more than an undated network's do."""
    marks = (DEPARTURE, CABIN, "advance_purchase", "factor")
    return (
        len(tables["fares"]) > 0
        or has_overbooking(tables)
        or any(has_values(table, name) for table in tables.values() for name in marks)
        or _has_new_paths(tables)
    )


def _has_new_paths(tables: dict[str, Table]) -> bool:
    if not any(has_values(tables[name], "market") for name in ("paths", "products")):
        return False
    paths = pl.concat([tables["paths"].names("path"), tables["products"].names("path")]).unique()
    markets = markets_of(tables, paths, Findings())
    return (
        len(find_new_paths(keyed(tables | {"fares": with_columns(tables["fares"], path=pl.String)}), markets))
        > 0
    )


def read_timetable(tables: dict[str, Table], structure: str, findings: Findings) -> Network:
    """With neither dates nor cabins, this gives an undated network at the filed fares."""
    findings.stop_if_any()
    is_dated, tables = has_dates(tables), keyed(tables)
    check_fares(tables["fares"], findings)
    refuse_stray_terms(tables["products"], findings)
    findings.stop_if_any()
    tables, markets = _on_known_paths(tables, findings)
    tables = with_cabins(tables, markets, findings)
    findings.stop_if_any()
    tables |= {"products": _on_its_only_date(tables)}
    own = own_legs(tables["legs"], tables["products"], Findings())
    new_paths = find_new_paths(tables, markets)
    tables = with_models_demand(tables, new_paths)
    resources, offerings, flown = _flights(tables, own, is_dated, findings)
    if resources.n_unique(["leg", "day"]) > resources["leg"].n_unique():
        refuse_unread_dates(tables, findings)
    patterns, pattern = patterns_of(tables, offerings, flown)
    demand, calendars = demand_of(tables, patterns, findings)
    is_sold = np.isin(pattern, demand["products"].frame["pattern"].unique().to_numpy())
    is_scheduled = resources["is_dated"].to_numpy()[flown.resources[:, 0]]
    notice_unmatched(tables, offerings, flown, is_scheduled & ~is_sold, findings)
    if not is_sold.any():
        fault = "no path has both a flight and products on any date"
        remedy = " ".join(["Check that the tables have the same names and dates.", *findings.notices[-3:]])
        raise InputError(InputProblem(fault, remedy.removesuffix(".")))
    flown, pattern = Flown(*(part[is_sold] for part in flown)), pattern[is_sold]
    resources, flown = _in_use(tables["legs"], resources, offerings, flown, is_dated, findings)
    journeys = offerings[flown.offering].with_columns(day=pl.Series(flown.day, dtype=pl.Int32))
    cabin = journeys[CABIN].replace("", None).fill_null(resources[CABIN].gather(flown.resources[:, 0]))
    factor = factor_of(tables["factors"], journeys.with_columns(cabin), findings)

    sold, first, pattern = np.unique(pattern, return_index=True, return_inverse=True)
    patterns = patterns[sold].with_columns(cabin.gather(first)).join(markets, "path", "left", **IN_ORDER)
    marks = [DEPARTURE] * is_dated + [CABIN] * bool((resources[CABIN] != "").any())
    network, requests, described = read_patterns(demand, patterns, calendars, structure, findings)
    if len(new_paths := new_paths.join(journeys, OFFERING, "semi", **IN_ORDER)):
        journeys = journeys.with_columns(
            sold=cabin,
            market=patterns["market"].gather(pattern),
            legs=(flown.resources >= 0).sum(1, dtype=np.int32),
            factor=factor,
            requests=requests[pattern],
        )
        factor = shared_factors(journeys, new_paths, tables["factors"], findings)
        tables = with_models_rates(tables, new_paths)
    day = resources["day"].to_numpy() * is_dated
    distance = resources["distance"].to_numpy() if "distance" in resources.columns else None
    traffic = (
        _traffic(resources, patterns, flown, pattern, requests[pattern] * factor)
        if has_overbooking(tables)
        else None
    )
    resources, used, upgrade_to = upgraded(resources, flown.resources)
    frames = frames_by_day(tables).get(ANY_DAY, set())
    terms = (
        ReadOverbooking()
        if traffic is None
        else read_overbooking(tables, resources, traffic, frames, findings)
    )
    capacity, held = (resources[name].to_numpy() for name in ("capacity", "sold"))
    names, seats_left = shown(resources, "leg").select("leg", *marks), np.maximum(capacity - held, 0)
    schedule = DatedNetwork(
        **{field.name: getattr(network, field.name) for field in fields(network)},
        resources=Resources(names, day, capacity, seats_left, distance, upgrade_to, *terms),
        journeys=Journeys((flown.day * is_dated).astype(np.int32), pattern.astype(np.int32), factor, used),
        patterns=replace(described, names=described.names.select("path", *marks)),
    )
    _check_requests(schedule, requests)
    return schedule if marks else Horizon(schedule).whole()


def _traffic(
    resources: pl.DataFrame, patterns: pl.DataFrame, flown: Flown, pattern: Ints, requests: Floats
) -> pl.DataFrame:
    """Each path's requests on each leg and cabin, over all dates. One with none still counts a little."""
    journey, position = np.nonzero(flown.resources >= 0)
    uses = resources.select("leg", CABIN)[flown.resources[journey, position]]
    uses = uses.with_columns(patterns["path"].gather(pattern[journey]), weight=requests[journey] + 1e-9)
    return uses.group_by("leg", CABIN, "path", maintain_order=True).sum()


def _on_known_paths(tables: dict[str, Table], findings: Findings) -> tuple[dict[str, Table], pl.DataFrame]:
    """The tables with fares and factors by path and no rows for paths that are not flown, and the markets."""
    legs = pl.concat(
        [
            tables["legs"].names("leg").alias("path"),
            own_legs(tables["legs"], tables["products"], findings).names("path"),
        ]
    )
    known = pl.concat([legs, tables["paths"].names("path")]).unique().sort()
    kept, tables = {}, _without_dropped_paths(tables, known)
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
    kept |= {name: by_path(tables[name], markets, findings) for name in ("fares", "factors")}
    return tables | kept, markets


def _without_dropped_paths(tables: dict[str, Table], known: pl.Series) -> dict[str, Table]:
    """The notice of a path's products serves for its other rows. Its factors must not pass to a market."""
    dropped = tables["products"].names("path")
    dropped, kept = dropped.filter(~dropped.is_in(known.implode())), {}
    for name in (*DEMAND_TABLES[1:], "factors"):
        table = tables[name]
        if len(dropped) and has_values(table, "path"):
            # Under a heading such as Route, the name may well be a market's.
            headings = (
                sheet.header[at.get("path", 0)]
                for sheet, at in zip(table.sheets, table.positions, strict=True)
            )
            sure = [k for k, heading in enumerate(headings) if heading == "path"]
            is_dropped = pl.col("path").is_in(dropped.implode()) & pl.col("_sheet").is_in(sure)
            kept[name] = with_rows(table, table.frame.filter(~flags(table.frame, is_dropped)))
    return tables | kept


def _on_its_only_date(tables: dict[str, Table]) -> Table:
    """With one date in all, a class that has no departure has no other date to hold for."""
    products = tables["products"]
    days = pl.concat(tables[name].frame.filter(IS_DATED)["day"].unique() for name in ("legs", *DEMAND_TABLES))
    if days.n_unique() != 1:
        return products
    is_left_out = IS_DATED.any().over(OFFERING) & ~IS_DATED.any().over(*OFFERING, "class")
    day = pl.when(is_left_out).then(pl.lit(days[0], pl.Int32)).otherwise("day")
    return with_rows(products, products.frame.with_columns(day=day))


def _flights(
    tables: dict[str, Table], own: Table, is_dated: bool, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame, Flown]:
    """`own` are the rows of products that give their leg's capacity."""
    products, fares, paths = tables["products"], tables["fares"], tables["paths"]

    def days_of(*names: str) -> np.ndarray:
        return (
            pl.concat(tables[name].frame.filter(IS_DATED)["day"] for name in names).unique().sort().to_numpy()
        )

    days = days_of("legs", *DEMAND_TABLES)
    days = days if len(days) else days_of("fares") if is_dated else np.array([ANY_DAY])
    offsets = np.unique(np.append(paths.numbers("day_offset", 0), 0).clip(-366, 366)).astype(int)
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
        remedy = (
            "Give it a row for each cabin, with that cabin's capacity. If all the classes sell the same "
            "seats, remove the cabin columns"
        )
        row = legs.frame["leg"].index_of(shared["leg"][0])
        file, line = (None, None) if row is None else legs.place(row)
        findings.problems.append(InputProblem(fault, remedy, file, line, CABIN))
        findings.stop_if_any()
    resources = resources.with_columns(pl.coalesce(pl.col("wanted").list.first(), CABIN).alias(CABIN))
    kept = (
        resources["is_dated"].to_numpy() | (np.bincount(used, minlength=len(resources)) > 0) | (not is_dated)
    )
    if resources["upgrade_to"].count():  # a cabin that sells nothing still has seats for the one below
        kept = resources.select(pl.lit(pl.Series(kept)).any().over("day", "leg")).to_series().to_numpy()
    most = int(position.max()) + 1
    renumbered = np.append(np.cumsum(kept) - 1, -1).astype(np.int32)[flown.resources[:, :most]]
    return resources.filter(kept), flown._replace(resources=renumbered)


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
