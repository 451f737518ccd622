"""Who asks for a seat, and when. The draws depend on no policy, so every policy meets the same passengers.

Time runs from 0, now, to the number of frames, at departure. A request is a 64-bit code: its cell, its kind,
and either the range of classes that it would buy or where its weights lie.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.network.network import Network
from fareadj_jax.network.products import Entries

NOBODY, LOWEST_OPEN, LOGIT, LISTED = range(4)
CELL_SHIFT, KIND_SHIFT, LAST_SHIFT = 34, 32, 8
DRAWN_AT_ONCE = 1 << 19


class CellEntry(NamedTuple):
    """A cell is one path in one frame. These are the columns of `Choices.cells`."""

    first_row: Any
    classes: Any
    path: Any
    first_set: Any  # of its listed offer sets
    end_set: Any
    frame: Any


class Choices(NamedTuple):
    """What the booking loop needs to know of the demand."""

    cells: Ints  # [cells, the fields of a CellEntry]
    path_legs: Ints  # padded with the number of legs. With overbooking, each leg follows as a path of its own
    weight: Floats  # by class: of each logit segment, and then the purchase chances under each listed set
    set_bits: NDArray[np.uint64]  # rising in each cell
    set_weights: Ints


class Draws(NamedTuple):
    """Arrays [requests, runs], in order of time. Runs with fewer requests are filled with `NOBODY`."""

    code: Ints
    time: Floats
    chance: Floats
    probe: Floats | None = None  # 0 for a passenger, and for a probe the demand that it stands for
    # Where bookings may cancel, as in `cancellations`.
    fate: Ints | None = None
    undoes: Ints | None = None
    frees: Ints | None = None

    def columns(self) -> list[Any]:
        return [column for column in self if column is not None]


@dataclass(frozen=True)
class PassengerTypes:
    """Types of passenger, ordered by frame and then by group of connected legs."""

    code: Ints
    rate: Floats
    group: Ints
    path: Ints
    frame_start: Ints
    steps: int | None

    @property
    def requests(self) -> Floats:
        return ragged.reduce_groups(np.add, self.rate, self.frame_start)

    def by_frame(self, begin: float, end: float) -> Iterator[tuple[slice, float, float]]:
        """For each frame with demand between two times: its types, and the part of it that is between."""
        for frame in range(int(begin), int(np.ceil(end))):
            types = slice(*self.frame_start[frame : frame + 2])
            if types.stop > types.start:
                yield types, max(begin, frame), min(end, frame + 1)

    def draw(self, random: np.random.Generator, begin: float, end: float, runs: int) -> Iterator[Draws]:
        draw = self._periods if self.steps else self._poisson
        for stretch in self.by_frame(begin, end):
            for code, time in draw(random, *stretch, runs):
                yield Draws(code, time, random.random(code.shape))

    def _poisson(
        self, random: np.random.Generator, types: slice, begin: float, end: float, runs: int
    ) -> Iterator[tuple[Ints, Floats]]:
        rate = self.rate[types]
        expected = rate.sum() * (end - begin)
        parts = int(expected * runs / max(DRAWN_AT_ONCE, 2 * len(rate))) + 1
        for part in range(parts):
            counts = random.poisson(expected / parts, runs)
            # Given their number, arrivals are sorted uniform draws, which are shares of exponential gaps.
            place = random.standard_exponential((counts.max() + 1, runs)).cumsum(0)
            share = np.minimum(place[:-1] / place[counts, np.arange(runs)], 1)
            drawn = np.repeat(self.code[types], random.multinomial(counts.sum(), rate / rate.sum()))
            code = np.zeros(share.shape, np.int64)
            code[np.arange(len(code))[:, None] < counts] = random.permuted(drawn, out=drawn)
            yield code, begin + (end - begin) * (part + share) / parts

    def _periods(
        self, random: np.random.Generator, types: slice, begin: float, end: float, runs: int
    ) -> Iterator[tuple[Ints, Floats]]:
        """At most one request a period in each group. It meets the bid prices of its period's end."""
        steps, start = self.steps or 1, ragged.run_starts(self.group[types])
        reach, code = np.append(0, np.cumsum(self.rate[types] / steps)), np.append(self.code[types], NOBODY)
        ends = np.arange(round(begin * steps), round(end * steps)) + 1
        for periods in np.array_split(ends, len(ends) * len(start) * runs // DRAWN_AT_ONCE + 1):
            drawn = reach[start[:-1], None] + random.random((len(periods), len(start) - 1, runs))
            found = np.searchsorted(reach, drawn, side="right") - 1
            asks = np.where(found < start[1:, None], code[found], NOBODY).reshape(-1, runs)
            yield asks, np.broadcast_to(np.repeat(periods / steps, len(start) - 1)[:, None], asks.shape)


def passenger_types(
    network: Network, price_demand: Floats, steps: int | None
) -> tuple[PassengerTypes, Choices]:
    """Rates count those who buy under some offer set. `price_demand` includes the sell-up curves."""
    products, logit, offers = network.products, network.logit, network.offers
    first, sizes = products.cell_start[:-1], np.diff(products.cell_start)
    cell, ladder = ragged.owners(products.cell_start), ragged.owners(products.ladder_start)
    codes, rates = [], []
    for rate, buys_down in ((products.product_demand, False), (price_demand, True)):
        row = np.flatnonzero(rate > 0)
        last = (products.ladder_start[ladder[row] + 1] - 1 if buys_down else row) - first[cell[row]]
        codes.append(_code(cell[row], LOWEST_OPEN, last << LAST_SHIFT | row - first[cell[row]]))
        rates.append(rate[row])

    logit_at, weight = _by_class(logit, first, sizes)
    total = ragged.reduce_groups(np.add, logit.number, logit.start)
    codes.append(_code(logit.cell, LOGIT, logit_at))
    rates.append(logit.arrivals * total / (1 + total))

    offers_at, sales = _by_class(offers, first, sizes)
    listed = np.searchsorted(offers.cell, np.arange(len(sizes) + 1))
    most = ragged.reduce_groups(np.maximum, ragged.reduce_groups(np.add, offers.number, offers.start), listed)
    codes.append(_code(np.flatnonzero(most), LISTED, np.zeros(1, int)))
    rates.append(most[most > 0])
    chances = sales / np.repeat(np.where(most > 0, most, 1)[offers.cell], sizes[offers.cell])
    by_bits = np.lexsort((offers.open_bits, offers.cell))
    cells = CellEntry(first, sizes, products.path[first], listed[:-1], listed[1:], products.frame[first])
    path_legs = network.path_legs
    if network.overbooking:
        alone = np.pad(
            np.arange(len(network.legs))[:, None], [(0, 0), (0, path_legs.shape[1] - 1)], constant_values=-1
        )
        path_legs = np.concatenate([path_legs, alone])
    choices = Choices(
        np.stack(cells, axis=1).astype(np.int32),
        np.where(path_legs < 0, len(network.legs), path_legs).astype(np.int32),
        np.append(weight, chances),
        offers.open_bits[by_bits],
        (len(weight) + offers_at[by_bits]).astype(np.int32),
    )
    return _ordered(network, np.concatenate(codes), np.concatenate(rates), steps), choices


def _code(cell: Ints, kind: int, detail: Ints) -> Ints:
    return cell.astype(np.int64) << CELL_SHIFT | kind << KIND_SHIFT | detail


def _by_class(entries: Entries, first_row: Ints, sizes: Ints) -> tuple[Ints, Floats]:
    """Where each group's numbers begin, and the numbers with a place for every class of the group's cell."""
    start = ragged.starts(sizes[entries.cell])
    numbers = np.zeros(start[-1])
    numbers[entries.row + (start[:-1] - first_row[entries.cell])[ragged.owners(entries.start)]] = (
        entries.number
    )
    return start[:-1], numbers


def _ordered(network: Network, code: Ints, rate: Floats, steps: int | None) -> PassengerTypes:
    products = network.products
    code, rate = code[rate > 0], rate[rate > 0]
    row = products.cell_start[code >> CELL_SHIFT]
    leg, frame = network.path_legs[products.path[row], 0], products.frame[row]
    group = network.leg_groups()[leg] if steps else np.zeros(len(leg), np.int8)
    order = np.lexsort((group, frame.astype(np.int16)))
    frame, group, rate = frame[order], group[order], rate[order]
    if steps and len(rate):
        start = ragged.run_starts(frame, group)
        totals = ragged.reduce_groups(np.add, rate, start)
        if totals.max() > steps * (1 + 1e-9):
            worst = start[totals.argmax()]
            fault = (
                f"leg {network.legs[leg[order[worst]]]} and those that connect with it expect "
                f"{totals.max():.6g} requests at days_prior {network.days_prior[frame[worst]]:g}, "
                f"and {steps} steps hold at most one each"
            )
            remedy = (
                f"Raise steps to {np.ceil(totals.max()):.0f} or more, or leave it out for Poisson arrivals"
            )
            raise InputError(InputProblem(fault, remedy))
    frame_start = np.searchsorted(frame, np.arange(len(network.days_prior) + 1))
    return PassengerTypes(code[order], rate, group, products.path[row[order]], frame_start, steps)
