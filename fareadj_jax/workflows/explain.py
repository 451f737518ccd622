"""One path's ladder in stored results: why each class is open or closed, and what would change that."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import polars as pl

from fareadj_jax.base.display import counted
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.stored import Stored, near

MARKS = ("departure", "cabin")
REASON_WORDS = {
    "open": "Open",
    "buy_down": "Closed by buy-down",
    "bid_price": "Closed by the bid price",
    "booking_limit": "Closed by a booking limit",
    "full": "Closed, as a leg is full",
    "not_on_sale": "Not on sale",
    "rival": "Closed to match a rival",
    "explore": "Changed to explore",
}


class Ladder(NamedTuple):
    """Of one path, departure and cabin."""

    classes: pl.DataFrame  # by falling fare
    legs: pl.DataFrame | None  # rows of `leg_results`, if the results say which


def ladders(
    stored: Stored, path: str, departure: str | None, fare_class: str | None
) -> tuple[list[Ladder], list[str]]:
    """A ladder for each cabin, and notices."""
    rows, notices = stored.collected(stored.classes().filter(path=path)), list[str]()
    if rows.is_empty():
        known = stored.collected(stored.classes().select(pl.col("path").unique().sort()))["path"]
        raise _unknown("path", path, known.to_list(), stored)
    if departure is not None or "departure" in rows.columns:
        rows = _on_date(rows, departure, stored, notices)
    if fare_class is not None and fare_class not in rows["class"]:
        raise _unknown(f"class of {path}", fare_class, rows["class"].to_list(), stored)
    rows = rows if fare_class is None else rows.filter(pl.col("class") == fare_class)
    if not stored.has_reasons:
        notices.append(
            "These results are from an earlier release, which did not record a path's legs or its bid price. "
            "Run fareadj optimize again to see them."
        )
    rows = rows.sort("fare", descending=True, nulls_last=True, maintain_order=True)
    cabins = rows.partition_by("cabin") if "cabin" in rows.columns else [rows]
    return [Ladder(each, _legs_of(stored, each.row(0, named=True))) for each in cabins], notices


def _unknown(kind: str, name: str, known: list[str], stored: Stored) -> InputError:
    close = near(name, known)
    remedy = "Give the name as the availability table has it"
    remedy = f"Did you mean {' or '.join(close)}? {remedy}" if close else f"{remedy}, such as {known[0]}"
    return InputError(InputProblem(f"there is no {kind} named {name}", remedy, stored.place))


def _on_date(rows: pl.DataFrame, departure: str | None, stored: Stored, notices: list[str]) -> pl.DataFrame:
    if "departure" not in rows.columns:
        raise InputError(InputProblem("these results have no dates", "Leave out --departure", stored.place))
    dates = rows["departure"].unique().sort().to_list()
    if departure is None:
        if len(dates) > 1:
            notices.append(
                f"This is the first of {len(dates):,} departures. Choose another with --departure."
            )
        return rows.filter(departure=dates[0])
    try:
        day = date.fromisoformat(departure)
    except ValueError:
        raise InputError(InputProblem(f"{departure} is not a date", f"Write it as {dates[0]}")) from None
    if day not in dates:
        nearest = " or ".join(map(str, sorted(sorted(dates, key=lambda each: abs(each - day))[:2])))
        fault = f"{rows['path'][0]} has no departure on {day}"
        raise InputError(InputProblem(fault, f"Choose one such as {nearest}", stored.place))
    return rows.filter(departure=day)


def _legs_of(stored: Stored, row: dict[str, Any]) -> pl.DataFrame | None:
    if "path_legs" not in stored.tables:
        return None
    own = (pl.col(name).eq_missing(row[name]) for name in ("path", *MARKS) if name in row)
    return stored.collected(
        used_legs(stored.tables["path_legs"].filter(*own)).join(
            stored.tables["leg_results"],
            keys_of(stored.columns("leg_results"), "leg"),
            nulls_equal=True,
            maintain_order="left",
        )
    )


def keys_of(columns: list[str], kind: str) -> list[str]:
    """Those that name a leg or a path."""
    return [kind, *(name for name in MARKS if name in columns)]


def used_legs(path_legs: pl.LazyFrame) -> pl.LazyFrame:
    """The legs alone, with the columns that they have in `leg_results`."""
    return path_legs.select("leg", pl.col("^leg_.*$").name.map(lambda name: name.removeprefix("leg_")))


def advice(row: dict[str, Any], legs: pl.DataFrame | None) -> str:
    """Why the class stands as it does, and what would change that."""
    return " ".join([row["class"], *_sentences(row, legs)])


def _sentences(row: dict[str, Any], legs: pl.DataFrame | None) -> Iterator[str]:
    reason, fare, worth, price = (row[key] for key in ("reason", "fare", "adjusted_fare", "bid_price"))
    if reason == "open":
        yield f"is open. It closes after {counted(row['seats'], 'more sale')}."
    elif reason == "explore":
        state, otherwise = ("open", "closed") if row["seats"] else ("closed", "open")
        yield f"is {state} to learn about sell-up, and would be {otherwise} without --explore."
        yield "Until this frame ends, the classes of its ladder have their neighbours' adjusted fares."
    elif reason == "not_on_sale":
        yield "is not on sale now. It needs a fare and demand in this frame, within its advance purchase."
    elif reason == "rival":
        yield f"is closed to match a rival. It opens if the rival's lowest fare falls to {fare:,.2f}."
    elif reason == "full":
        full = [] if legs is None else legs.filter(pl.col("seats_left") <= 0)["leg"].unique().sort().to_list()
        yield f"is closed because no more bookings fit on {' or '.join(full) or 'a leg'}."
        yield "It needs a free seat there."
    elif reason == "booking_limit":
        yield "is closed because its bucket's booking limit is 0."
        if worth < price:
            yield f"Its adjusted fare is {price - worth:,.2f} short of the bid price."
        yield "It opens with more seats, or with less demand for the buckets above it."
    elif reason == "bid_price":
        yield f"is closed because its adjusted fare of {worth:,.2f} is below the bid price of {price:,.2f}."
        yield f"It opens if the bid price falls by {price - worth:,.2f}, or its adjusted fare rises as much."
    elif reason is None:
        yield "is closed by the controls of its legs."
    elif worth is None:
        yield "is closed because it would add no passengers. It needs demand that no dearer class gets."
    else:
        yield f"is closed because each passenger that it adds pays {fare:,.2f} and costs {fare - worth:,.2f}."
        if price is not None and fare < price:
            yield f"Even with no buy-down, the bid price would have to fall by {price - fare:,.2f}."
        elif price is not None:
            yield f"It opens if that cost falls to {fare - price:,.2f}, which takes less sell-up."
