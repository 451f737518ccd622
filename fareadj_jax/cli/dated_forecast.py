"""What `forecast` and `calibrate` print of the departures that have not flown, and of the backtest."""

from typing import TYPE_CHECKING, Any

from fareadj_jax.base.display import counted
from fareadj_jax.cli.screen import say

if TYPE_CHECKING:
    import polars as pl


def say_departures(departures: "pl.DataFrame | None", summary: dict[str, Any]) -> None:
    tested = summary.get("backtest")
    if departures is not None and len(departures):
        dates, on_hand, final = (
            departures["departure"],
            departures["on_hand"].sum(),
            departures["final"].sum(),
        )
        say()
        say(f"  Not yet flown  {counted(len(dates), 'departure')}, from {dates.min()!s} to {dates.max()!s}")
        say(f"  They hold      {on_hand:,} bookings, and would end at {final:,.0f} with every class open")
    elif tested:
        say()
    if tested:
        errors = f"{tested['error']:,.1f} bookings, and additive pick-up by {tested['pickup_error']:,.1f}"
        say(f"  Backtest       The forecast erred by {errors}")
