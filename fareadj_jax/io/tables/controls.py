"""An airline's own bid prices or booking limits, as a policy that can be evaluated."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.grouping import maxima
from fareadj_jax.base.limits import MAX_BOOKINGS
from fareadj_jax.io.files.entries import Entry, unpacked
from fareadj_jax.io.files.folders import by_name, list_folder
from fareadj_jax.io.files.opening import open_file
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.headings import squeezed
from fareadj_jax.io.parsing.schema import CLASS, DAYS_PRIOR, LEG, PATH, Column, Schema
from fareadj_jax.io.parsing.sheet import Sheet
from fareadj_jax.io.parsing.table import Findings, Table, read_table
from fareadj_jax.io.tables.sources import Source, files_of, table_sheets
from fareadj_jax.network.dense import Layout
from fareadj_jax.network.network import Network
from fareadj_jax.network.overbooking import Overbooking
from fareadj_jax.policy.policy import Policy

SEATS_LEFT = Column("seats_left", "count", required=False, may_be_negative=True)
ADJUSTED_FARE = Column("adjusted_fare", may_be_empty=True, may_be_negative=True)
BID_PRICES = Schema("bid_prices", (LEG, DAYS_PRIOR, SEATS_LEFT, Column("bid_price", "money")))
BOOKING_LIMITS = Schema("booking_limits", (LEG, CLASS, DAYS_PRIOR, Column("booking_limit", "count")))
ADJUSTED_FARES = Schema("adjusted_fares", (PATH, CLASS, DAYS_PRIOR, ADJUSTED_FARE))
SCHEMAS = {schema.name: schema for schema in (BID_PRICES, BOOKING_LIMITS, ADJUSTED_FARES)}
WANTED = "Give a table of leg and bid_price, or one of leg, class and booking_limit"


class GivenControls(NamedTuple):
    policy: Policy
    value: Floats | None = None  # each row's adjusted fare, if they were given too
    files: tuple[Path, ...] = ()
    notices: tuple[str, ...] = ()
    seats: Ints | None = None  # with overbooking: the seats that the policy counts down from


def find_controls(sources: list[Source], dialect: Dialect) -> dict[str, list[Sheet]]:
    sheets = {name: list[Sheet]() for name in SCHEMAS}
    for source in sources:
        for name, found in _sheets(source, dialect).items():
            sheets[name] += found
    given = [found[0] for found in (sheets["bid_prices"], sheets["booking_limits"]) if found]
    if len(given) != 1:
        fault = (
            f"the controls have {'both bid prices and' if given else 'neither bid prices nor'} booking limits"
        )
        raise InputError(InputProblem(fault, WANTED, str(sources[0]) if _is_file(sources[0]) else None))
    header = {squeezed(heading) for heading in given[0].header}
    if "bucket" in header and "class" not in header:
        remedy = "Give limits by class. To measure those of davn or emsrb, evaluate that method"
        raise InputError(InputProblem("the limits are for virtual buckets", remedy, given[0].name))
    return sheets


def read_controls(sources: list[Source], network: Network, dialect: Dialect) -> GivenControls:
    sheets, findings = find_controls(sources, dialect), Findings()
    tables = {name: read_table(SCHEMAS[name], found, findings) for name, found in sheets.items()}
    findings.stop_if_any()
    if network.overbooking:
        network, tables = _as_seats(network, network.overbooking, tables, findings)
    if sheets["bid_prices"]:
        policy = _bid_prices(tables["bid_prices"], network, findings)
    else:
        policy = _booking_limits(tables["booking_limits"], network, findings)
    value = _adjusted_fares(tables["adjusted_fares"], network, findings) if sheets["adjusted_fares"] else None
    files = files_of([sheet for found in sheets.values() for sheet in found])
    return GivenControls(policy, value, files, tuple(findings.notices), network.seats_left)


def _as_seats(
    network: Network, legs: Overbooking, tables: dict[str, Table], findings: Findings
) -> tuple[Network, dict[str, Table]]:
    """The controls say how far a leg overbooks, so each booking that they allow counts as a seat."""
    is_priced = bool(tables["bid_prices"].sheets)
    table = tables["bid_prices" if is_priced else "booking_limits"]
    leg = _numbered(table, "leg", network.legs, findings)
    findings.stop_if_any()
    if is_priced:
        is_by_seat = table.has("seats_left") and _has_several_rows(leg, _frames(table, network, findings))
        beyond = maxima(leg, (1 - table.numbers("seats_left", 1)) * is_by_seat, len(network.legs)).astype(int)
        seats, column = legs.capacity + beyond, "seats_left"
        shifted = table.frame.with_columns(seats_left=table.numbers("seats_left", 1) + beyond[leg])
        tables = tables | {"bid_prices": replace(table, frame=shifted)}
    else:
        seats, column = maxima(leg, table.numbers("booking_limit"), len(network.legs)), "booking_limit"
    fault = f"leg {{leg}} would take more bookings than the limit of {MAX_BOOKINGS:,}"
    is_endless = seats + legs.held * (not is_priced) > MAX_BOOKINGS
    findings.refuse(table, is_endless[leg], column, fault, "Give the most bookings that you would accept")
    findings.stop_if_any()
    return replace(network, seats_left=seats.astype(np.int64)), tables


def _has_several_rows(leg: Ints, frame: Ints) -> bool:
    """One row for a leg and frame is its price for every seat."""
    return len(np.unique(np.stack([leg, frame]), axis=1).T) < len(leg)


def _is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).exists()


def _sheets(source: Source, dialect: Dialect) -> dict[str, list[Sheet]]:
    """The tables of a folder or workbook go by their names, and a table on its own by its columns."""
    found: list[str] = []
    if _is_file(source):
        entry = unpacked(Entry.at(Path(str(source))))
        if entry.is_folder:
            found += list_folder(entry, SCHEMAS).tables
        elif not isinstance(book := open_file(entry, dialect), Sheet):
            found += by_name({title: title for title in book.titles}, SCHEMAS, book.name)
        if entry.is_folder and not found:
            fault = "the folder holds no bid_prices or booking_limits"
            raise InputError(InputProblem(fault, "Name the files so, or give them one by one", str(source)))
    if found:
        return {name: [*map(_quiet, table_sheets(source, SCHEMAS[name], dialect))] for name in found}
    sheets = table_sheets(source, BID_PRICES, dialect, "the controls")
    header = {squeezed(heading) for heading in sheets[0].header}
    for name in ("booking_limits", "bid_prices", "adjusted_fares"):
        if header & {squeezed(name), squeezed(name[:-1])}:
            return {name: sheets}
    raise InputError(
        InputProblem("the table holds no controls", WANTED, sheets[0].name, sheets[0].header_row)
    )


def _quiet(sheet: Sheet) -> Sheet:
    """Each of the tables is looked for alone, and would name the others as ignored."""
    return replace(sheet, notices=tuple(notice for notice in sheet.notices if ": ignored " not in notice))


def _numbered(table: Table, column: str, names: tuple[str, ...], findings: Findings) -> Ints:
    number = table.codes(column, pl.Series(names, dtype=pl.String))
    remedy = f"Spell it as the network's tables do, or remove the rows of this {column}"
    findings.refuse(table, number < 0, column, f"the network has no {column} {{{column}}}", remedy)
    return number


def _frames(table: Table, network: Network, findings: Findings) -> Ints:
    """A table with no days_prior starts now."""
    days = table.numbers("days_prior", network.days_prior[0])
    frame = np.searchsorted(-network.days_prior, -days).clip(max=len(network.days_prior) - 1)
    starts = ", ".join(f"{day:g}" for day in network.days_prior[:12])
    fault, remedy = "no frame starts at days_prior {days_prior}", f"Use the network's frames: {starts}"
    findings.refuse(table, network.days_prior[frame] != days, "days_prior", fault, remedy)
    return frame


def _held(
    table: Table, column: str, place: tuple[Ints, ...], shape: tuple[int, ...], findings: Findings
) -> Floats:
    """[owners, frames, entries], with NaN for none. A frame with no rows repeats the one before."""
    findings.stop_if_any()
    key = np.ravel_multi_index(place, shape)
    order = np.argsort(key, kind="stable")
    findings.refuse_repeats(table, key[order], order, column, "the row")
    findings.stop_if_any()
    numbers, is_listed = np.full(shape, np.nan), np.zeros(shape[:2], bool)
    numbers[place], is_listed[place[:2]] = table.numbers(column, -np.inf), True
    latest = np.maximum.accumulate(is_listed * np.arange(shape[1]), axis=1)
    return np.take_along_axis(numbers, latest[..., None], 1)


def _require(
    table: Table, numbers: Floats, needed: Flags, network: Network, fault: str, **axes: object
) -> None:
    """`fault` is a template over the names of the first and last axes."""
    if len(missing := np.argwhere(np.isnan(numbers) & needed)):
        owner, frame, entry = missing[0]
        first, last = (names[k] for names, k in zip(axes.values(), (owner, entry), strict=True))  # type: ignore[index]
        text = fault.format(**dict(zip(axes, (first, last), strict=True)))
        text += f" at days_prior {network.days_prior[frame]:g}" if table.has("days_prior") else ""
        text += f", and {len(missing) - 1:,} more are missing" if len(missing) > 1 else ""
        raise InputError(InputProblem(text, "Add a row for each", table.sheets[0].name))


def _bid_prices(table: Table, network: Network, findings: Findings) -> Policy:
    leg, frame = _numbered(table, "leg", network.legs, findings), _frames(table, network, findings)
    findings.stop_if_any()
    by_seat = table.has("seats_left") and _has_several_rows(leg, frame)
    seat = table.numbers("seats_left", 1).astype(int) - 1 if by_seat else np.zeros(len(table), int)
    kept = np.flatnonzero((seat >= 0) & (seat < np.maximum(network.seats_left[leg], 1)))
    shape = (len(network.legs), len(network.days_prior), max(network.seats_left.max(), 1) if by_seat else 1)
    price = _held(table.take(kept), "bid_price", (leg[kept], frame[kept], seat[kept]), shape, findings)
    needed = np.arange(shape[2]) < network.seats_left[:, None, None]
    if network.overbooking:  # seats that only cancellations could free take the price of the last one listed
        now = np.maximum(network.seats_left - network.overbooking.held, 1)[:, None, None]
        listed = np.maximum.accumulate(np.arange(shape[2]) * np.isfinite(price), axis=2)
        price = np.where(np.arange(shape[2]) < now, price, np.take_along_axis(price, listed, 2))
    fault = "leg {leg} has no bid price" + " for {seats} seats left" * by_seat
    _require(table, price, needed, network, fault, leg=network.legs, seats=range(1, shape[2] + 1))
    return Policy(bid_price=np.nan_to_num(price))


def _booking_limits(table: Table, network: Network, findings: Findings) -> Policy:
    leg, frame = _numbered(table, "leg", network.legs, findings), _frames(table, network, findings)
    place = (leg, frame, _numbered(table, "class", network.classes, findings))
    products, shape = network.products, (len(network.legs), len(network.days_prior), len(network.classes))
    limit = _held(table, "booking_limit", place, shape, findings)
    is_sold = np.zeros((shape[0] + 1, *shape[1:]), bool)
    is_sold[network.path_legs[products.path], products.frame[:, None], products.fare_class[:, None]] = True
    needed = is_sold[:-1] & (network.seats_left > 0)[:, None, None]
    fault = "leg {leg} has no booking limit for class {name}"
    _require(table, limit, needed, network, fault, leg=network.legs, name=network.classes)
    if (network.overbooking.held if network.overbooking else network.capacity - network.seats_left).any():
        findings.notices.append("The given booking limits are taken to count the seats left, not those sold.")
    bucket = Layout.of(network).padded(products.fare_class.astype(np.int32))[..., None]
    return Policy(booking_limit=np.nan_to_num(limit if frame.any() else limit[:, :1]), bucket=bucket)


def _adjusted_fares(table: Table, network: Network, findings: Findings) -> Floats:
    """An empty cell closes its class, as in the results of `optimize`."""
    path, frame = _numbered(table, "path", network.paths, findings), _frames(table, network, findings)
    place = (path, frame, _numbered(table, "class", network.classes, findings))
    products, shape = network.products, (len(network.paths), len(network.days_prior), len(network.classes))
    value, rows = (
        _held(table, "adjusted_fare", place, shape, findings),
        (products.path, products.frame, products.fare_class),
    )
    needed = np.zeros(shape, bool)
    needed[rows] = True
    fault = "path {path} has no adjusted fare for class {name}"
    _require(table, value, needed, network, fault, path=network.paths, name=network.classes)
    return value[rows]
