"""Net bookings, which are negative in a frame with more cancellations than sales."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.io.parsing.table import Findings, Table, listed

SERIES = ("path", "departure", "class")


def bookings_to_fit(history: Table, findings: Findings, *, is_gross: bool) -> Floats:
    """The gross bookings, or else those that stayed.

    A net loss comes off the latest earlier bookings of its class, which keeps a departure's total.
    """
    bookings = history.numbers("bookings", 0.0)
    if bookings.min() >= 0:
        return history.numbers("made", 0.0) if is_gross else bookings
    rows = history.frame.select(*SERIES, "days_prior", net=bookings).with_row_index()
    losses = rows.filter(pl.col("net") < 0)
    rows = rows.join(losses, SERIES, "semi", nulls_equal=True).sort("days_prior", descending=True)
    rows = rows.with_columns(held=pl.col("net").cum_sum().over(SERIES))
    rows = rows.with_columns(stays=pl.col("held").cum_min(reverse=True).over(SERIES).clip(0))
    rows = rows.with_columns(own=pl.col("stays") - pl.col("stays").shift(fill_value=0).over(SERIES))

    overdrawn = rows.filter(pl.col("held") < 0, pl.col("net") < 0)
    fault = (
        "class {class} of {path} has lost {excess} more bookings than departure {departure} had made in it"
    )
    remedy = "If they were made before the first frame, add them to that frame's bookings, or add a frame"
    excess = -overdrawn["held"].to_numpy()
    findings.refuse(history, overdrawn["index"].to_numpy(), "bookings", fault, remedy, excess=excess)
    if is_gross:
        return history.numbers("made", 0.0)
    findings.notices.append(
        f"Bookings are negative in {len(losses):,} {'row' if len(losses) == 1 else 'rows'} of "
        f"{listed(losses['path'].drop_nulls().unique().sort())}. These net cancellations are taken off the "
        "latest earlier bookings of the same class and departure, so the results count bookings that stay."
    )
    stayed = np.array(bookings)
    stayed[rows["index"].to_numpy()] = rows["own"].to_numpy()
    return stayed
