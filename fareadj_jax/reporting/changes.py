"""What `compare` shows, on the screen and in its report."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from fareadj_jax.network.timetable import with_labels
from fareadj_jax.workflows.compare import Comparison


class Listing(NamedTuple):
    title: str
    text: str
    rows: pl.DataFrame
    columns: dict[str, tuple[str, str]]  # the heading and format of each, with the text first


def headline(result: Comparison) -> str:
    counts = result.summary
    words = (
        f"Of {counts['classes']:,} classes, {counts['opened']:,} opened and {counts['closed']:,} closed. "
        f"The bid price moved on {counts['moved']:,} of {counts['legs']:,} legs."
    )
    old, new = (counts.get(f"{run}_expected_revenue") for run in ("old", "new"))
    if old is None or new is None or round(old) == round(new):
        return words
    return f"{words} Over the whole of each run, expected revenue went from {old:,.0f} to {new:,.0f}."


def listings(result: Comparison, most: int) -> Iterator[Listing]:
    """Those that have any rows."""
    closed_by = pl.when(change="opened").then("old_reason").otherwise("new_reason")
    money, stake = "{:,.2f}", {"at_stake": ("At stake", "{:,.0f}")}
    prices = {"old_bid_price": ("Old bid price", money), "new_bid_price": ("New bid price", money)}
    every = [
        Listing(
            "Inputs that differ",
            "Files are compared by their contents, not by their folders.",
            result.input_changes,
            {"kind": ("Kind", "{}"), "name": ("Name", "{}"), "change": ("Change", "{}")},
        ),
        Listing(
            "Classes that opened or closed",
            "At stake are the fares of the passengers that the class adds in the current frame.",
            with_labels(result.class_changes).with_columns(closed_by=closed_by),
            {"path": ("Path", "{}"), "class": ("Class", "{}"), "change": ("Change", "{}")}
            | {"closed_by": ("Reason when closed", "{}"), "new_adjusted_fare": ("Adjusted fare", money)}
            | prices
            | stake,
        ),
        Listing(
            "Bid prices that moved",
            "At stake is the change in the bid price times the seats left.",
            with_labels(result.bid_price_changes),
            {"leg": ("Leg", "{}"), "new_seats_left": ("Seats left", "{:,}")}
            | prices
            | {"change": ("Change", "{:+,.2f}")}
            | stake,
        ),
    ]
    for listing in every:
        if count := len(listing.rows):
            title = listing.title + f", the first {most} of {count:,}" * (count > most)
            yield listing._replace(title=title, rows=listing.rows.head(most))
