"""Taking classes off sale in some frames, as an advance purchase rule does."""

from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.network.products import Entries, Offers, Products, Sellup

SomeEntries = TypeVar("SomeEntries", bound=Entries)


def withdrawn(network: Network, is_off: Flags) -> Network:
    """Without these rows. Their passengers do what they would if the class were closed."""
    if not is_off.any():
        return network
    old, is_kept = network.products, ~is_off
    kept, before = np.flatnonzero(is_kept), ragged.starts(is_kept)
    # Those who would pay a withdrawn fare would pay the next one down, if their ladder has one.
    ladder, heir = ragged.owners(old.ladder_start), before[:-1]
    moves = np.flatnonzero(is_off & (heir < before[old.ladder_start[ladder + 1]]) & (old.price_demand > 0))
    moved = old.price_demand[moves]
    spread = old.variance[moves] * moved / (moved + old.product_demand[moves])
    inherited, variance = (np.bincount(heir[moves], amount, len(kept)) for amount in (moved, spread))
    products = Products(
        **{
            name: getattr(old, name)[kept]
            for name in ("path", "frame", "fare_class", "fare", "product_demand")
        },
        price_demand=old.price_demand[kept] + inherited,
        variance=old.variance[kept] + variance,
        variance_is_total=old.variance_is_total[kept],
        ladder_start=np.unique(before[old.ladder_start]),
        cell_start=np.unique(before[old.cell_start]),
        refund=None if old.refund is None else old.refund[kept],
    )
    curve = replace(
        network.sellup, base_is_lowest=network.sellup.base_is_lowest & is_kept[old.ladder_start[1:] - 1]
    )
    has_rows = np.diff(before[old.ladder_start]) > 0
    sellup = Sellup(*(getattr(curve, field.name)[has_rows] for field in fields(curve)))
    is_left = np.diff(before[old.cell_start]) > 0
    new_cell, new_row = np.where(is_left, np.cumsum(is_left) - 1, -1), np.where(is_kept, heir, -1)
    logit = network.logit
    has_choice = ragged.reduce_groups(np.add, is_kept[logit.row].astype(float), logit.start) > 0
    logit = replace(
        _moved(logit, has_choice, is_kept[logit.row], new_cell, new_row), arrivals=logit.arrivals[has_choice]
    )
    offers = _offers(network, is_off, new_cell, new_row)
    return replace(network, products=products, sellup=sellup, logit=logit, offers=offers)


def _moved(source: SomeEntries, groups: Flags, entries: Flags, new_cell: Ints, new_row: Ints) -> SomeEntries:
    """Only these groups, and only these entries, each of which must be in such a group."""
    start = ragged.starts(entries)[np.append(source.start[:-1][groups], len(entries))]
    row, number = new_row[source.row[entries]], source.number[entries]
    return replace(source, cell=new_cell[source.cell[groups]], start=start, row=row, number=number)


def _offers(network: Network, is_off: Flags, new_cell: Ints, new_row: Ints) -> Offers:
    """A set with a withdrawn class drops out. A cell with no set left keeps the empty one."""
    offers, cell_start = network.offers, network.products.cell_start
    bits, is_barred = np.zeros(len(offers.cell), np.uint64), np.zeros(len(offers.cell), bool)
    place = np.zeros(len(offers.cell), np.uint64)
    for position in range(int(offers.open_bits.max(initial=0)).bit_length()):
        is_open = (offers.open_bits >> np.uint64(position)) & np.uint64(1)
        off = is_off.take(cell_start[offers.cell] + position, mode="clip")
        is_barred |= off & (is_open > 0)
        bits |= is_open << place
        place += ~off
    is_first = np.diff(offers.cell, prepend=-1) > 0
    has_none = ~np.isin(offers.cell, offers.cell[~is_barred])
    groups = ~is_barred | (is_first & has_none)
    groups &= new_cell[offers.cell] >= 0
    entries = np.repeat(groups & ~is_barred, np.diff(offers.start)) & ~is_off[offers.row]
    return replace(_moved(offers, groups, entries, new_cell, new_row), open_bits=(bits * ~is_barred)[groups])
