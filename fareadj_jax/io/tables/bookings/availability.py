"""Availability: what was on offer from certain days on, as the share of each frame that a class was open."""

import numpy as np
import polars as pl

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.near_names import Hints, folded
from fareadj_jax.io.parsing.table import Findings, Table, codes, listed
from fareadj_jax.io.tables.bookings.grid import Cells, Timeline, distinct
from fareadj_jax.io.tables.bookings.letters import with_seats
from fareadj_jax.io.tables.bookings.lowest_open import by_class
from fareadj_jax.io.tables.bookings.names import UNNAMED, Codes, Names

COLUMNS = ("path", "departure", "days_prior", "class", "seats", "open", "fare", "table", "index", "is_sure")
PART_OPEN = 0.5  # of a frame in which a class sold although it was never seen open
ENOUGH = 5  # departures with availability, beside which those with none are not needed
NO_AVAILABILITY = (
    "There is no availability, so every class counts as open. Demand is understated where classes closed, "
    "and sell-up cannot be seen. Add a column or a table of it."
)


def matched(tables: list[Table], names: Names, rungs: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    """The rows of all tables, under the names of the history's paths. `rungs` has its classes' fares."""
    labels, parts = names.labels.with_columns(name=names.paths), []
    for number, table in enumerate(tables):
        is_lowest = table.has("lowest_open")
        rows = table.frame.with_row_index() if is_lowest else with_seats(table, set(names.classes), findings)
        rows = _by_known_names(table, rows.with_columns(table=number), labels, findings)
        keys = _keys(rows, labels)
        if "cabin" in keys:
            rows, labels = (it.with_columns(pl.col("cabin").str.to_uppercase()) for it in (rows, labels))
        own = labels.select(*keys, "name", is_sure=pl.len().over(keys or pl.lit(0)) == 1)
        if keys and len(lost := rows.select(keys).unique().join(own, keys, "anti").sort(keys)):
            _unmatched(table, lost, own, findings)
        rows = rows.join(own, keys) if keys else rows.join(own, how="cross")
        rows = rows.with_columns(path="name", fare=pl.coalesce("^fare$", pl.lit(None, pl.Float64)))
        if is_lowest:
            rows = by_class(table, rows, rungs, findings)
        elif "class" not in rows.columns:
            rows = rows.join(rungs.drop("fare"), "path").with_columns(fare=pl.lit(None, pl.Float64))
        elif names.classes.to_list() == [
            UNNAMED
        ]:  # the bookings of all classes stop when the last one closes
            rows = rows.sort("open").unique(["path", "departure", "days_prior"], keep="last")
            rows = rows.with_columns(pl.lit(UNNAMED).alias("class"), fare=pl.lit(None, pl.Float64))
        parts.append(rows.select(COLUMNS))
    return pl.concat(parts)


def _by_known_names(
    table: Table, rows: pl.DataFrame, labels: pl.DataFrame, findings: Findings
) -> pl.DataFrame:
    """Availability must not pass to the paths of other markets, nor be lost to a slip in a name."""
    paths = labels["path"].unique()
    if paths.to_list() == [UNNAMED]:
        return rows
    if "market" in rows.columns and "path" not in rows.columns and "market" not in labels.columns:
        markets = rows["market"].unique()
        if markets.is_in(paths.implode()).any():
            return rows.rename({"market": "path"})
        if max(len(markets), len(paths)) > 1:
            fault = "the availability is by market, and the bookings do not say which market a path is in"
            remedy = "Give the bookings a market column, or the availability a path column"
            findings.refuse(table, rows["index"][:1].to_numpy(), "market", fault, remedy)
    for column in ("path", "market"):
        if column in rows.columns and column in labels.columns:
            known, named = labels[column].drop_nulls(), rows.unique(column, keep="first").drop_nulls(column)
            is_slip = folded(named[column]).is_in(folded(known).implode()) & ~named[column].is_in(
                known.implode()
            )
            fault, hint = (
                f"the bookings have no {column} {{{column}}}{{hint}}",
                Hints(table.text(column), known),
            )
            slips = named["index"].filter(is_slip).sort().to_numpy()
            findings.refuse(table, slips, column, fault, "Spell them alike, or quite differently", hint=hint)
    findings.stop_if_any()
    return rows


def _keys(rows: pl.DataFrame, labels: pl.DataFrame) -> list[str]:
    shared = [name for name in ("path", "market", "cabin") if name in rows.columns and name in labels.columns]
    if labels["path"].to_list()[:1] == [UNNAMED]:
        return [name for name in shared if name == "cabin"]
    is_by_market = "market" in shared and ("path" not in shared or labels["path"].equals(labels["market"]))
    unused = {"path" if is_by_market else "market"}
    if "cabin" in shared and labels["cabin"].has_nulls():
        unused.add("cabin")
    return [name for name in shared if name not in unused]


def _unmatched(table: Table, lost: pl.DataFrame, own: pl.DataFrame, findings: Findings) -> None:
    first = lost.columns[0]
    spelt = lost.select(pl.concat_str(pl.all().fill_null(""), separator=" ")).to_series()
    hint = Hints(lost[first].fill_null(""), own[first].drop_nulls())[0] if lost.width == 1 else ""
    findings.notices.append(
        f"{table.sheets[0].name}: there are no bookings for {listed(spelt)}{hint}, so that availability is "
        "not used."
    )


def apply(rows: pl.DataFrame, tables: list[Table], cells: Cells, buy_down: bool, findings: Findings) -> None:
    """Set the open share of the cells that have none, and give those with no fare the one on offer."""
    grid, names = cells.grid, cells.grid.names
    columns = {"path": names.paths, "departure": names.departures, "class": names.classes}
    found = Codes(*(codes(rows[column], known) for column, known in columns.items()))
    series = np.where(np.min(found, axis=0) < 0, -1, grid.series(found))
    if not (series >= 0).any():
        cabin = ", cabin" * ("cabin" in names.labels.columns)
        fault = f"no row has a path{cabin}, departure and class of the bookings"
        raise InputError(InputProblem(fault, "Spell them alike in both", tables[0].sheets[0].name))
    unsold = rows.filter((found.fare_class < 0) & (rows["open"] > 0).to_numpy())["class"].unique().sort()
    if len(unsold):
        findings.notices.append(
            f"Class {listed(unsold)} was open but has no bookings and no "
            f"fare{Hints(unsold, names.classes)[0]}, so it is left out. If it was on sale, give the "
            "availability a fare column."
        )
    rows, series = rows.filter(series >= 0), series[series >= 0]
    day, state, seats = (rows[name].to_numpy() for name in ("days_prior", "open", "seats"))
    line = Timeline(series, day, len(grid))
    _check_conflicts(rows, tables, line, findings)
    cells.add_fares(series, day, rows["fare"].fill_null(0).to_numpy(), np.ones(len(rows)))
    is_whole = bool(state.any())
    if not is_whole:
        line, state = _with_openings(line, cells, findings)
    elif state.all():
        line, state = _with_closings(line, state, cells, findings)
    share = _open_shares(line, state[line.order], cells)
    if len(state) == len(seats):
        _close_sold_out(line, seats[line.order], share, cells, findings)
    is_told = ~np.isnan(cells.open_share)
    if (is_told & ~np.isnan(share)).any():
        findings.notices.append(
            "Where the pick-up has an open column, that is used and other availability is not."
        )
    np.copyto(cells.open_share, share, where=~is_told)
    _reconcile(cells, findings)
    _settle_unknown(cells, leave_out=buy_down and is_whole, findings=findings)


def _check_conflicts(rows: pl.DataFrame, tables: list[Table], line: Timeline, findings: Findings) -> None:
    state = rows["open"].to_numpy()[line.order]
    clashes = rows[line.order[1:][(np.diff(line.key) == 0) & (np.diff(state) != 0)]]
    fault = "{name} is both open and closed on departure {departure} at days_prior {days_prior}"
    remedy = "Keep one row a day. If they are different flights or cabins, name them as the bookings do"
    for (number,), own in clashes.group_by("table", maintain_order=True):
        name = ("class " + own["class"] + " of " + own["path"]).to_numpy()
        column = next(filter(tables[number].has, ("seats", "lowest_open", "open")))
        findings.refuse(tables[number], own["index"].to_numpy(), column, fault, remedy, name=name)
    findings.stop_if_any()


def _extended(line: Timeline, series: Ints, day: Floats, count: int) -> tuple[Timeline, int]:
    """With those of these observations that it lacks after its own, and how many they are."""
    latest = line.latest(series, day)
    is_new = (latest < line.start[series]) | (line.day[latest] != day)
    joined = Timeline(np.append(line.series, series[is_new]), np.append(line.day, day[is_new]), count)
    return joined, int(is_new.sum())


def _with_openings(line: Timeline, cells: Cells, findings: Findings) -> tuple[Timeline, Floats]:
    """For a table that lists only closed classes: either on each day that they are, or as they close."""
    series = np.arange(len(cells.grid))
    day = np.full(len(series), max(line.days[0], cells.days_prior[0]))
    outcome = "from that day on"
    if (np.diff(line.series) == 0).any():
        days = distinct(np.concatenate([line.days, cells.days_prior, [-1.0]]))
        series, day = (
            np.append(series, line.series),
            np.append(day, days[np.searchsorted(days, line.day) - 1]),
        )
        outcome = "until the table's next day"
    findings.notices.append(
        f"The availability lists only closed classes. Each is taken to be closed {outcome}, and otherwise "
        "open."
    )
    joined, added = _extended(line, series, day, len(cells.grid))
    return joined, np.append(np.zeros(len(line.day)), np.ones(added))


def _with_closings(
    line: Timeline, state: Floats, cells: Cells, findings: Findings
) -> tuple[Timeline, Floats]:
    """For a table that lists only open classes: those that it leaves out of a day's list are closed."""
    grid = cells.grid
    days = pl.DataFrame({"flight": grid.flight[line.series], "day": line.day}).unique()
    listed_ever = np.flatnonzero(np.isin(grid.rung, distinct(grid.rung[line.series])))
    every = days.join(pl.DataFrame({"flight": grid.flight[listed_ever], "series": listed_ever}), "flight")
    joined, added = _extended(line, every["series"].to_numpy(), every["day"].to_numpy(), len(grid))
    if not added:
        return line, state
    findings.notices.append(
        "The availability lists only open classes, so one that a day lacks counts as closed."
    )
    return joined, np.append(state[line.order], np.zeros(added))


def _open_shares(line: Timeline, state: Floats, cells: Cells) -> Floats:
    """A state holds until the next one, and back to the start of its frame if it is the first. Else NaN."""
    told, bounds = np.flatnonzero(np.diff(line.start)), np.append(cells.days_prior, -1)
    lasts = np.append(np.where(np.diff(line.series) == 0, -np.diff(line.day), 0), 0)
    open_days, share = np.append(0, (state * lasts).cumsum()), np.full(cells.seen.shape, np.nan)
    for series in np.array_split(told, len(told) * len(bounds) // ragged.BLOCK + 1):
        first = line.start[series, None]
        latest = np.maximum(line.latest(series[:, None], bounds[None]), first)
        since = open_days[latest] - open_days[first] + state[latest] * (line.day[latest] - bounds)
        is_known = line.day[first] > cells.ends
        is_known[:, :1] |= line.day[first] == cells.ends[0]
        share[series] = np.where(is_known, np.round(np.diff(since) / -np.diff(bounds), 6).clip(0, 1), np.nan)
    return share


def _close_sold_out(line: Timeline, seats: Floats, share: Floats, cells: Cells, findings: Findings) -> None:
    """A class closed early if it sold just the seats it had at a frame's start, and is next seen closed."""
    frame = cells.frame(line.day)
    is_last = np.append(np.diff(line.series) != 0, True)
    then_closed = (np.roll(seats, -1) == 0) & (np.roll(line.day, -1) == cells.ends[frame])
    then_closed = np.where(is_last, cells.ends[frame] < 0, then_closed)
    # The largest figure is usually a cap, such as the 9 of a display.
    is_limit = (line.day == cells.days_prior[frame]) & (seats > 0) & (seats < seats.max()) & then_closed
    sold = cells.bookings[line.series, frame]
    is_out = is_limit & (sold == seats)
    if is_out.any() and (is_limit & (sold > seats)).sum() <= 0.1 * is_out.sum():
        share[line.series[is_out], frame[is_out]] = sold[is_out] / (sold[is_out] + 1)
        findings.notices.append(
            f"In {is_out.sum():,} frames a class sold all the seats that it started with, so it counts as "
            "having closed before the frame's end."
        )


def _reconcile(cells: Cells, findings: Findings) -> None:
    is_odd = cells.seen & (cells.open_share == 0) & (cells.bookings > 0)
    cells.bookings[is_odd & cells.guessed] = 0
    if (is_odd := is_odd & ~cells.guessed).any():
        cells.open_share[is_odd] = PART_OPEN
        findings.notices.append(
            f"In {is_odd.sum():,} frames a class has bookings but was never seen open, such as "
            f"{_first(cells, is_odd)}. It counts as open for half of such a frame."
        )


def _first(cells: Cells, flags: Flags) -> str:
    grid, names, (series, frame) = cells.grid, cells.grid.names, divmod(int(flags.argmax()), flags.shape[1])
    flight = grid.flight[series]
    return (
        f"{names.classes[int(grid.rung_class[grid.rung[series]])]} of "
        f"{names.paths[int(grid.flight_path[flight])]} on "
        f"{names.departures[int(grid.flight_departure[flight])]} from day {cells.days_prior[frame]:g}"
    )


def _settle_unknown(cells: Cells, *, leave_out: bool, findings: Findings) -> None:
    """Taking every class as open would hide sell-up, so such frames are left out where others can serve."""
    grid, is_unknown = cells.grid, cells.seen & np.isnan(cells.open_share)
    if leave_out and is_unknown.any():
        is_told = np.logical_or.reduceat(cells.seen & ~is_unknown, grid.first_series[:-1])
        others = np.stack([np.bincount(grid.flight_path, told) for told in is_told.T], axis=1)
        spare = is_unknown & (~is_told & (others[grid.flight_path] >= ENOUGH))[grid.flight]
        if spare.any():
            cells.seen &= ~spare
            is_unknown &= ~spare
            findings.notices.append(
                f"There is no availability for {spare.sum():,} frames of a class, such as "
                f"{_first(cells, spare)}. They are left out, as other departures have it."
            )
    if is_unknown.any():
        findings.notices.append(
            f"There is no availability for {is_unknown.sum():,} of the {cells.seen.sum():,} frames of a "
            f"class, such as {_first(cells, is_unknown)}. They count as open, which understates demand "
            "and hides sell-up where they were closed."
        )
