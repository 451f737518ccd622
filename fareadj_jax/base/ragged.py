"""Index arithmetic for groups of unequal size that lie one after another in a flat array."""

from collections.abc import Iterator, Sequence

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints

# Entries in one block of work. A block's temporaries stay in the processor's cache.
BLOCK = 1 << 17


def starts(counts: Ints | Flags) -> Ints:
    """Where each group begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def run_starts(*keys: Ints) -> Ints:
    """The starts of the runs in which all the keys stay the same."""
    changes = np.zeros(len(keys[0]) + 1, bool)
    changes[[0, -1]] = True
    for key in keys:
        changes[1:-1] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def owners(start: Ints) -> Ints:
    """The group of each item."""
    return np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))


def spans(first: Ints, counts: Ints) -> Ints:
    """The ranges `first[g] .. first[g] + counts[g]`, joined."""
    start = starts(counts)
    return np.repeat(first - start[:-1], counts) + np.arange(start[-1])


def padded(first: Ints, counts: Ints, width: int) -> tuple[Ints, Flags]:
    """Indices [groups, width] that repeat each group's last item, and which of them are real."""
    column = np.arange(width)
    return first[:, None] + np.minimum(column, counts[:, None] - 1), column < counts[:, None]


def find(keys: Ints, wanted: Ints) -> Ints:
    """The position of each wanted key among rising keys, or -1."""
    position = np.searchsorted(keys, wanted)
    return np.where(keys.take(position, mode="clip") == wanted, position, -1) if len(keys) else position - 1


def reduce_groups(operation: np.ufunc, values: Floats, start: Ints, empty: float = 0.0) -> Floats:
    """Reduce each group, giving `empty` for a group with no items."""
    filled = np.flatnonzero(np.diff(start))
    reduced = np.full(len(start) - 1, empty)
    reduced[filled] = operation.reduceat(values, start[filled])
    return reduced


def largest(values: Floats, start: Ints) -> Ints:
    """The place of each group's first largest item, or -1 for a group with none."""
    tops = np.flatnonzero(values == np.repeat(reduce_groups(np.maximum, values, start), np.diff(start)))
    return np.where(np.diff(start) > 0, np.append(tops, -1)[np.searchsorted(tops, start[:-1])], -1)


def size_class(counts: Ints, sizes: Sequence[int] = (1, 2, 4, 6, 8, 10, 12, 16)) -> Ints:
    """Round up to one of `sizes`, and beyond them to 2 or 3 times a power of two."""
    larger = [size for power in range(40) for size in (2 << power, 3 << power) if size > sizes[-1]]
    table = np.array([*sizes, *larger])
    return table[np.searchsorted(table, counts)]


def blocks(widths: Ints, entries: int = BLOCK) -> Iterator[tuple[Ints, int]]:
    """Split the groups into blocks of one width and about `entries` entries. Width 0 is left out."""
    for width in np.unique(widths[widths > 0]):
        groups = np.flatnonzero(widths == width)
        size = max(1, entries // int(width))
        for begin in range(0, len(groups), size):
            yield groups[begin : begin + size], int(width)


def slices(counts: Ints, entries: int = BLOCK) -> list[slice]:
    """Split the groups into consecutive slices of about `entries` items."""
    edges = run_starts(starts(counts)[:-1] // entries)
    return [slice(int(edges[k]), int(edges[k + 1])) for k in range(len(edges) - 1)]


def order_within(start: Ints, key: Floats, *, stable: bool = False) -> Ints:
    """The permutation that sorts each group by rising key. Short sorts are much faster than one long one."""
    order = np.arange(len(key))
    counts = np.diff(start)
    falls = np.append(key[1:] < key[:-1], False)[: len(key)]
    falls[start[1:][counts > 0] - 1] = False
    unsorted = np.diff(np.searchsorted(np.flatnonzero(falls), start)) > 0
    for groups, width in blocks(np.where(unsorted, size_class(counts), 0)):
        index, real = padded(start[groups], counts[groups], width)
        # Padding must sort after every real key, an infinite one included.
        keys = np.where(real, np.minimum(key[index], np.finfo(float).max), np.inf)
        within = np.argsort(keys, axis=1, stable=stable)
        order[index[real]] = (index[:, :1] + within)[real]
    return order


def count_above(start: Ints, falling: Floats, threshold: Floats) -> Ints:
    """How many items of each group, sorted by falling value, are above the group's threshold."""
    low, high = start[:-1].copy(), start[1:].copy()
    for _ in range(int(np.max(high - low, initial=0)).bit_length()):
        middle = (low + high) // 2
        above = (low < high) & (falling.take(middle, mode="clip") > threshold)
        low, high = np.where(above, middle + 1, low), np.where(above, high, middle)
    return low - start[:-1]
