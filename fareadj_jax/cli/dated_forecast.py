"""What `forecast` and `calibrate` print of the departures that have not flown."""

from typing import TYPE_CHECKING

from fareadj_jax.base.display import counted
from fareadj_jax.cli.screen import say

if TYPE_CHECKING:
    import polars as pl


def say_departures(departures: "pl.DataFrame | None") -> None:
    if departures is None or departures.is_empty():
        return
    dates, on_hand, final = departures["departure"], departures["on_hand"].sum(), departures["final"].sum()
    say()
    say(f"  Not yet flown  {counted(len(dates), 'departure')}, from {dates.min()!s} to {dates.max()!s}")
    say(f"  They hold      {on_hand:,} bookings, and would end at {final:,.0f} with every class open")
