"""A user's `Forecaster` on each block of a history."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.demand.arrays import ChoiceCells
from fareadj_jax.forecasting.forecaster import BookingHistory, Forecaster, fares_to_forecast, predicted
from fareadj_jax.forecasting.history import Block, History
from fareadj_jax.io.tables.history import NamedHistory
from fareadj_jax.runtime.threads import in_threads


def predict_blocks(forecaster: Forecaster, named: NamedHistory) -> tuple[Floats, pl.DataFrame | None]:
    """Columns for each product, as the hybrid forecast's are, and the offers table of a `DemandModel`.

    A model has no demand by class, so its first column holds the sales with every class open.
    """
    columns, names = (
        np.zeros((4, len(named.by_frame.path))),
        named.products().drop("fare", "family", strict=False),
    )

    def run(block: Block) -> pl.DataFrame | None:
        demand = jax.device_get(predicted(forecaster, _booking_history(named.by_frame, block)))
        product, real, offers = demand.product_demand, block.product >= 0, None
        for cells in demand.choice_cells:
            product, offers = cells.sales[:, -1].reshape(real.shape), _offers(cells, block.product, names)
        parts = (product, demand.price_demand, np.sqrt(demand.variance))
        columns[:3, block.product[real]] = [part[real] for part in parts]
        return offers

    # One at a time, as a user's code need not be safe in threads.
    offers = [part for part in in_threads("Forecasting", run, named.by_frame.blocks, 1) if part is not None]
    return columns, pl.concat(offers) if offers else None


def _booking_history(history: History, block: Block) -> BookingHistory:
    bookings, share, past_fare = (
        jnp.asarray(np.moveaxis(np.broadcast_to(part, block.bookings.shape), -1, 1), float)
        for part in (block.bookings, block.open_share, block.fare)
    )
    fare, on_sale = history.over_block(block, history.fare, np.inf), jnp.asarray(block.product >= 0)
    lowest = jnp.asarray(np.nan_to_num(fare.min(-1, keepdims=True), posinf=1.0))
    return BookingHistory(
        bookings, share, past_fare, fares_to_forecast(jnp.asarray(fare), on_sale, lowest), on_sale
    )


def _offers(cells: ChoiceCells, product: Ints, names: pl.DataFrame) -> pl.DataFrame:
    """A row for each class of each set. Padding makes some sets alike, and only one of them is kept."""
    cell, offer_set, column = np.nonzero(np.asarray(cells.offered))
    rows = names[product.reshape(len(cells.cell), -1)[cell, column]].with_columns(
        offer_set=cell * cells.offered.shape[1] + offer_set,
        demand=np.asarray(cells.sales)[cell, offer_set, column],
    )
    rows = rows.with_columns(open=pl.col("class").str.join("|").over("offer_set"))
    keys = [*names.drop("class").columns, "open", "class"]
    return rows.unique(keys, keep="first", maintain_order=True).select(*keys, "demand")
