"""The sales and revenue of given offer sets, under every demand model of their cells."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.frontier.cells import Cell, SearchShape, cells_by_shape, gather_cells
from fareadj_jax.network.network import Network
from fareadj_jax.runtime.threads import for_each


def set_increments(network: Network, price_demand: Floats, cell: Ints, bits: NDArray[np.uint64]) -> Floats:
    """[(sales, revenue), sets]: what each set adds to the one before it in its cell. `cell` is sorted."""
    cells, first, counts = np.unique(cell, return_index=True, return_counts=True)
    added = np.zeros((2, len(cell)))

    def run(batch: tuple[Ints, SearchShape, int]) -> None:
        members, shape, width = batch
        filled = members.take(np.arange(_batch_size(shape, width)), mode="clip")
        sets, real = ragged.padded(first[filled], counts[filled], width)
        offered = (bits[sets][..., None] >> np.arange(shape.classes, dtype=np.uint64)) & np.uint64(1) > 0
        totals = np.asarray(_totals(gather_cells(network, price_demand, cells[filled], shape)[1], offered))
        added[:, sets[real]] = np.diff(totals, prepend=0)[:, real]

    batches = []
    for alike, shape in cells_by_shape(network, cells) if len(cells) else ():
        members = np.searchsorted(cells, alike)
        width = max(int(ragged.size_class(counts[members].max())), shape.classes)
        size = _batch_size(shape, width)
        batches += [(members[begin : begin + size], shape, width) for begin in range(0, len(members), size)]
    for_each("Pricing offer sets", run, batches)
    return added


def _batch_size(shape: SearchShape, width: int) -> int:
    entries = max(width * shape.classes * max(shape.listed, 1), shape.segments)
    return int(np.clip(ragged.BLOCK // entries, 1, 512))


@compiled()
def _totals(cells: Cell, offered: Flags) -> Array:
    def one(cell: Cell, offered: Array) -> Array:
        is_listed = (offered[:, None] == cell.offered[None]).all(-1)
        sales = cell.choice.sales(offered) + (is_listed[..., None] * cell.listed_sales[None]).sum(1)
        return jnp.stack([sales.sum(1), (sales * cell.fare[None]).sum(1)])

    return jax.vmap(one, out_axes=1)(cells, jnp.asarray(offered))
