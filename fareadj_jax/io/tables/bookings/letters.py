"""Availability as reservation systems show it: 7, C, Y7, or a whole display such as Y9 B4 M0 QC."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from fareadj_jax.io.parsing.cells import NO_VALUE, WORDS
from fareadj_jax.io.parsing.compact import as_enum, looked_up, mapped
from fareadj_jax.io.parsing.table import Findings, Table

OPEN = np.inf  # seats, where a cell does not say how many
# Available, and then waitlist, on request and cancelled, none of which confirms a booking.
STATUS = {word: OPEN if share else 0.0 for word, share in WORDS.items()}
STATUS |= dict.fromkeys(("a", "as", "op", "avail"), OPEN)
STATUS |= dict.fromkeys(("l", "w", "r", "x", "cl", "cc", "cr", "wl", "waitlist", "sold out", "-"), 0.0)
NUMBER = re.compile(r">?=?([-+]?\d+(?:\.\d+)?(?:[eE]\+?\d\d?)?)(?:,0+)?\+?")
SEPARATOR = re.compile(r"[\s|,;/]+")
REMEDY = "Write the seats on offer, O for open or C for closed, or list the classes as in Y9 B4 M0"


def with_seats(table: Table, classes: Collection[str], findings: Findings) -> pl.DataFrame:
    """Give a row for each class that a cell tells of, with its `index` in the table, `seats` and `open`.

    A class that no display lists is closed too, but not `is_named`.
    """
    rows = table.frame.with_row_index().with_columns(is_named=True)
    if not table.has("seats"):
        return rows.with_columns(seats=pl.when(pl.col("open") > 0).then(OPEN).otherwise(0.0)).drop_nulls(
            "open"
        )
    cells = [cell for cell in table.names("seats") if cell not in ("", *NO_VALUE)]
    status = {cell: _status(cell) for cell in cells}
    lists = {cell: _display(cell, classes) for cell in cells}
    is_listing = any(
        found and (status[cell] is None or (len(classes) > 1 and not table.has("class") and cell in classes))
        for cell, found in lists.items()
    )
    unread = [cell for cell in cells if (lists if is_listing else status)[cell] is None]
    is_unread = table.codes("seats", pl.Series(unread, dtype=pl.String)) >= 0
    findings.refuse(table, is_unread, "seats", "'{seats}' is neither seats nor a letter of status", REMEDY)
    findings.stop_if_any()
    if is_listing:
        named = {name for found in lists.values() for name in found or ()}
        shown = pl.DataFrame(
            [
                (cell, name, (found or {}).get(name, 0.0))
                for cell, found in [*lists.items(), (None, None)]
                for name in {*classes, *named}
            ],
            {"seats": pl.String, "class": pl.String, "shown": pl.Float64},
            orient="row",
        )
        shown = shown.with_columns(as_enum(shown["class"]), named=pl.col("class").is_in(list(named)))
        keys = ["seats", "class"] if table.has("class") else ["seats"]
        rows = rows if table.has("class") else rows.drop("fare", strict=False)
        rows = looked_up(rows, shown, keys)
        rows = rows.with_columns(seats="shown", is_named="named")
    else:
        seats = pl.Series(status.values(), dtype=pl.Float32)
        rows = rows.with_columns(seats=mapped(rows["seats"], pl.Series(cells, dtype=pl.String), seats))
    return rows.drop_nulls("seats").with_columns(open=(pl.col("seats") > 0).cast(pl.Float32))


def _status(cell: str) -> float | None:
    found = NUMBER.fullmatch(cell[:20])
    return max(float(found[1]), 0.0) if found else STATUS.get(cell.lower())


def _display(cell: str, classes: Collection[str]) -> dict[str, float] | None:
    """The seats of each class that a cell lists. A class with no figure is open."""
    if cell.lower() in ("-", "0", "none", "closed"):
        return {}
    seats = {}
    for word in filter(None, SEPARATOR.split(cell[:400])):
        name, _, rest = word.replace("=", ":").partition(":")
        if word in classes:
            seats[word] = OPEN
        elif rest and (count := _status(rest)) is not None:
            seats[name] = count
        elif re.fullmatch("[A-Z][CLRWXA]", word) and (word != cell or word[1] not in classes):
            seats[word[0]] = STATUS[word[1].lower()]
        elif re.fullmatch(r"(?:[A-Z]\d*)+", word):
            seats |= {name: float(count or OPEN) for name, count in re.findall(r"([A-Z])(\d*)", word)}
        else:
            return None
    return seats if set(seats) & set(classes) else None
