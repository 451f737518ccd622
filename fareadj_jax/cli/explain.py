"""`fareadj explain`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fareadj_jax.base.display import counted
from fareadj_jax.cli.screen import figure, note, say, say_table

if TYPE_CHECKING:
    from fareadj_jax.workflows.explain import Ladder


def explain(
    results: Path,
    /,
    *,
    path: str,
    departure: str | None = None,
    fare_class: Annotated[str | None, Parameter(name="--class")] = None,
) -> None:
    """Show why each class of one path is open or closed, and what would have to change.

    Args:
        results: The folder that optimize wrote.
        path: The path's name. A flight on its own is a path too.
        departure: Its date, such as 2027-03-01. The default is the first.
        fare_class: Show only this class.
    """
    from fareadj_jax.io.output.stored import read_stored
    from fareadj_jax.workflows.explain import ladders

    stored = read_stored(results)
    found, notices = ladders(stored, path, departure, fare_class)
    note(notices)
    for number, ladder in enumerate(found):
        if number:
            say()
        _show(
            ladder,
            stored.summary["settings"].get("method"),
            "denied_boardings" in stored.columns("leg_results"),
        )


def _show(ladder: "Ladder", method: str | None, is_net: bool) -> None:
    from fareadj_jax.workflows.explain import MARKS, advice, keys_of

    rows = list(ladder.classes.iter_rows(named=True))
    name = " ".join(str(rows[0][key]) for key in ("path", *MARKS) if rows[0].get(key))
    days = ladder.classes["days_prior"].drop_nulls()
    when = (
        f", {counted(round(days[0]), 'day')} before departure"
        if len(days) and (days[0] or "departure" in rows[0])
        else ""
    )
    say(f"{name}{when}, by {method}")
    say()
    if (legs := ladder.legs) is not None:
        names = (
            " ".join(str(part) for part in row if part)
            for row in legs[keys_of(legs.columns, "leg")].iter_rows()
        )
        cells = zip(names, map(str, legs["seats_left"]), map(figure, legs["bid_price"]), strict=True)
        say_table(("Leg", "Seats left", "Bid price"), cells)
        if abs(legs["bid_price"].sum() - rows[0]["bid_price"]) > 0.011:
            why = "at its own chance of showing" if is_net else "as a sale on it can displace no more"
            say(f"  The path's bid price is {figure(rows[0]['bid_price'])}, {why}.")
        say()
    lines = []
    for row in rows:
        fare, worth, price = row["fare"], row["adjusted_fare"], row["bid_price"]
        loss = None if worth is None else fare - worth
        margin = None if worth is None or price is None else worth - price
        amounts = map(figure, (fare, loss, worth, price, margin))
        lines.append((row["class"], row["reason"] or "closed", *amounts, str(row["seats"])))
    less = "Less refunds and buy-down" if is_net else "Less buy-down"
    say_table(("Class", "Reason", "Fare", less, "Adjusted fare", "Bid price", "Margin", "Seats"), lines, 2)
    say()
    for row in rows:
        if row["reason"] != "open" or len(rows) == 1:
            say(f"  {advice(row, legs)}")
