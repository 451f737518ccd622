"""Reverse-mode derivatives of all legs' dynamic programs by their products' values and demands.

The loops have lengths that are not known when compiling, so they are reversed here: the way out keeps a
checkpoint every few steps, and the way back replays each span.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.indexing import with_entry
from fareadj_jax.optimizers.dp.engine import Plan
from fareadj_jax.optimizers.dp.gain_rules import Searched, Seen, Summed
from fareadj_jax.optimizers.dp.kernel import Packed, block_items
from fareadj_jax.optimizers.dp.recursion import Cancelling, Scheme, State, seat_difference
from fareadj_jax.runtime.devices import on_devices, works_by_core
from fareadj_jax.runtime.tiles import Tile, TileShape

SPAN = 48  # stages between checkpoints: a whole number of steps
FEWEST_CHECKPOINTS, FEWEST_SPANS_KEPT, MOST_SPANS_KEPT = 256, 32, 64
WIDE = 5  # blocks a frame, beyond which bisection beats the sum


class Derivatives(NamedTuple):
    """Of one number for each leg, by that leg's own products."""

    result: Floats  # [legs]
    by_value: Floats
    by_demand: Floats
    by_departure: Floats | None = (
        None  # by `HeldStates.at_departure`, and as many columns as the widest leg has
    )


class Way(NamedTuple):
    spans: int  # room for a group's horizon
    long: bool  # work in float64
    search: bool
    replay: bool  # keep only the start of each span


def differentiate_legs(
    plan: Plan, value: Floats, demand: Floats, seats: Ints, *, of_bid: bool = False, ranked: bool = False
) -> Derivatives:
    """Each leg's revenue, or with `of_bid` its next seat's bid price. Revenue by value is expected sales.

    With `plan.states`, the bid price is that for a show, and the revenue is what future sales add.
    `ranked` says that each frame's values fall, which makes wide legs faster.
    """
    result, slopes, states = np.zeros(len(seats)), np.zeros((2, len(value)), plan.dtype), plan.states
    # The answer is a multiple of the sum of the columns from `low` up to `high`.
    low, high, weight = seats - 1 if of_bid else 0 * seats, seats, np.ones(len(seats))
    if states and of_bid:
        low, high = states.next_column, states.next_column + (states.left > 0)
    elif states:
        low, high, weight = states.next_column + 1, states.highest + 1, -states.showing
    by_departure = np.zeros((int(states.highest.max()) + 1 if states else 0, len(seats)))

    def solve(tiles: list[Tile], long: bool, packed: Packed) -> None:
        shape = tiles[0].shape
        spans = (-(-plan.steps[tile.legs].max(1) * len(plan.scheme.move) // SPAN) for tile in tiles)
        needed = max(int(counts.sum(1).max()) for counts in spans)
        wanted = np.zeros((2, len(plan.devices), shape.groups, shape.legs), np.int32)
        for device, tile in enumerate(tiles):
            wanted[:, device, : len(tile.legs)] = low[tile.legs], high[tile.legs]
        search = ranked and works_by_core(plan.devices[0]) and bool(tiles[0].blocks.mean() > WIDE)
        # Searching again would cost more than keeping a short horizon's every stage.
        replay = not search or needed > MOST_SPANS_KEPT
        room = 1 << (max(needed, FEWEST_CHECKPOINTS if replay else FEWEST_SPANS_KEPT) - 1).bit_length()
        program = _program(shape, plan.scheme, Way(room, long, search, replay), plan.devices)
        answers = jax.device_get(program(packed, *wanted))
        for tile, by_leg, by_block, by_column in zip(tiles, *answers, strict=False):
            result[tile.legs] = by_leg[: len(tile.legs)]
            if states:
                own = np.moveaxis(by_column[: len(tile.legs), :, : len(by_departure)], 2, 0)
                by_departure[: len(own), tile.legs] = own
            first, filled = block_items(plan.start, tile)
            real = np.arange(shape.lines) < filled[..., None]
            items = (first[..., None] + np.arange(shape.lines))[real]
            for which, column in enumerate(slopes):
                column[items] = by_block[: len(first), which].swapaxes(1, 2)[real]

    plan.run("Differentiating legs", value, demand, solve)
    plan.gather(result, np.ones(len(seats), int))
    plan.gather(slopes, np.diff(plan.start[:: plan.steps.shape[1]]))
    if not states:
        return Derivatives(result, slopes[0], slopes[1])
    plan.gather(by_departure, np.ones(len(seats), int))
    slopes *= np.repeat(weight, np.diff(plan.start[:: plan.steps.shape[1]]))
    result = result if of_bid else states.revenue(result) * (seats > 0)
    return Derivatives(result, slopes[0], slopes[1], by_departure.T * weight[:, None])


@cache
def _program(shape: TileShape, scheme: Scheme, way: Way, devices: tuple[Any, ...]) -> Callable[..., Any]:
    return on_devices(partial(reverse_tile, shape=shape, scheme=scheme, way=way), devices)


class Round(NamedTuple):
    """One frame of one group. A stage is as in `recursion.Scheme`, with `length` for move / steps."""

    rule: Summed | Searched
    dtype: Any
    first: Array
    end: Array
    steps: Array
    scheme: Scheme
    cancelling: Cancelling | None

    def stages(self) -> Array:
        return len(self.scheme.move) * self.steps.max()

    def keep(self, stage: Array) -> Array:
        return self._of(self.scheme.keep, stage)

    def length(self, stage: Array) -> Array:
        length = self._of(self.scheme.move, stage) / jnp.maximum(self.steps, 1).astype(self.dtype)
        return jnp.where(stage < len(self.scheme.move) * self.steps, length, 0)[:, None]

    def _of(self, table: tuple[float, ...], stage: Array) -> Array:
        return jnp.asarray(table, self.dtype)[lax.rem(stage, np.int32(len(table)))]

    def forward(self, begin: Array, bid: Array, tape: Seen, offset: Array) -> tuple[Array, Seen]:
        """Run the span that starts at this stage, and record from `offset` on what each stage saw."""
        cancelling = self.cancelling

        def stage(index: Array, carry: tuple[State, Seen]) -> tuple[State, Seen]:
            state, tape = carry
            seen = self.rule.look(
                self.first, self.end, cancelling.asked(state.bid) if cancelling else state.bid
            )
            tape = tuple(
                with_entry(past, offset + index - begin, new) for past, new in zip(tape, seen, strict=True)
            )
            state = state.with_gain(
                lambda _, onto: self.rule.gain(self.first, self.end, seen, onto), cancelling
            )
            return state.moved(self.length(index), self.keep(index + 1)), tape

        end = jnp.minimum(begin + SPAN, self.stages())
        state, tape = lax.fori_loop(
            begin, end, stage, (State.at_departure(bid, compensated=False, cancels=bool(cancelling)), tape)
        )
        return state.bid, tape

    def backward(
        self, begin: Array, tape: Seen, offset: Array, by_bid: Array, by_product: Array
    ) -> tuple[Array, Array]:
        last = jnp.minimum(begin + SPAN, self.stages()) - 1

        def stage(back: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            (by_bid, by_slope, _, by_drift), by_product = carry
            index = last - back
            (moved,) = jax.linear_transpose(seat_difference, by_bid)(by_bid)
            by_slope = self.keep(index + 1) * by_slope + self.length(index) * moved
            if self.cancelling and by_drift is not None:
                by_drift = self.keep(index + 1) * by_drift + self.length(index) * by_bid
                by_bid += jax.linear_transpose(self.cancelling.drift, by_bid)(by_drift)[0]
            seen = tuple(past[offset + index - begin] for past in tape)
            by_bid, by_product = self.rule.pull(self.first, self.end, seen, by_slope, (by_bid, by_product))
            return State(by_bid, by_slope, None, by_drift), by_product

        start = State.at_departure(by_bid, compensated=False, cancels=bool(self.cancelling))
        end, by_product = lax.fori_loop(jnp.int32(0), last + 1 - begin, stage, (start, by_product))
        return end.bid, by_product


def reverse_tile(
    tile: Packed, low: Array, high: Array, shape: TileShape, scheme: Scheme, way: Way
) -> tuple[Array, ...]:
    """The sums [groups, legs] of the bid prices from seat `low` up to `high`, and their derivatives.

    Those are by the products, and by the bid prices at departure if the tile has any.
    """
    dtype = jnp.float64 if way.long else tile.value.dtype
    real = jnp.arange(shape.lines)[None, None] < tile.filled[..., None]
    products = jnp.stack([jnp.where(real, part, 0) for part in (tile.value, tile.demand)])
    products = products.transpose(1, 0, 3, 2).astype(dtype)
    rule = Searched.of(products, tile.first) if way.search else Summed(products)
    groups, frames = tile.sizes
    zero, seat = jnp.zeros((shape.legs, shape.seats), dtype), jnp.arange(shape.seats)
    stride, held = 0 if way.replay else SPAN, tile.states

    def round_at(index: Array) -> tuple[Round, Array]:
        cancelling = held.cancelling(lax.div(index, frames), index, dtype) if held else None
        found = Round(
            rule, dtype, tile.first[index], tile.first[index + 1], tile.steps[index], scheme, cancelling
        )
        return found, (found.stages() + SPAN - 1) // SPAN

    def go_out(index: Array, carry: Any) -> Any:
        current, spans = round_at(index)

        def span(number: Array, carry: Any) -> Any:
            bid, count, saved, tape = carry
            saved = lax.dynamic_update_index_in_dim(saved, bid, count, 0)
            bid, tape = current.forward(number * SPAN, bid, tape, count * stride)
            return bid, count + 1, saved, tape

        return lax.fori_loop(jnp.int32(0), spans, span, carry)

    def solve_group(group: Array, carry: Any) -> Any:
        sums, by_product, by_last, saved, tape = carry
        first, last = group * frames, held.at_departure[group].astype(dtype) if held else zero
        bid, count, saved, tape = lax.fori_loop(
            first, first + frames, go_out, (last, jnp.int32(0), saved, tape)
        )
        wanted = ((low[group][:, None] <= seat[None]) & (seat[None] < high[group][:, None])).astype(dtype)

        def come_back(back: Array, carry: Any) -> Any:
            current, spans = round_at(first + frames - 1 - back)

            def span(number: Array, carry: Any) -> Any:
                by_bid, by_product, count, tape = carry
                begin = (spans - 1 - number) * SPAN
                if way.replay:
                    tape = current.forward(begin, saved[count - 1], tape, jnp.int32(0))[1]
                return (
                    *current.backward(begin, tape, (count - 1) * stride, by_bid, by_product),
                    count - 1,
                    tape,
                )

            return lax.fori_loop(jnp.int32(0), spans, span, carry)

        by_bid, by_product, _, tape = lax.fori_loop(
            jnp.int32(0), frames, come_back, (wanted, by_product, count, tape)
        )
        sums = lax.dynamic_update_index_in_dim(sums, (wanted * bid).sum(1), group, 0)
        by_last = lax.dynamic_update_index_in_dim(by_last, by_bid, group, 0) if held else by_last
        return sums, by_product, by_last, saved, tape

    seen = jax.eval_shape(rule.look, tile.first[0], tile.first[1], zero)
    tape = tuple(jnp.zeros((way.spans * stride or SPAN, *zero.shape), part.dtype) for part in seen)
    by_last = jnp.zeros(held.at_departure.shape if held else 1, dtype)
    start = (
        jnp.zeros(low.shape, dtype),
        rule.no_slopes(),
        by_last,
        jnp.zeros((way.spans, *zero.shape), dtype),
        tape,
    )
    sums, by_product, by_last, *_ = lax.fori_loop(jnp.int32(0), groups, solve_group, start)
    return sums, rule.slopes(by_product), by_last
