"""The compiled program that solves one tile of legs, and the arrays that it takes."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Ints
from fareadj_jax.optimizers.dp.held import HeldStates
from fareadj_jax.optimizers.dp.recursion import (
    Cancelling,
    Gain,
    Scheme,
    State,
    advance,
    best_offer_set,
    offer_set_totals,
)
from fareadj_jax.runtime.devices import on_devices
from fareadj_jax.runtime.tiles import Tile, TileShape


class PackedStates(NamedTuple):
    """Of legs whose bookings may cancel or fail to show."""

    at_departure: Any  # [groups, legs, seats]
    highest: Any  # [groups, legs]
    most: Any
    hazard: Any  # [blocks, legs]: by round

    def cancelling(self, group: Array, index: Array, dtype: Any) -> Cancelling:
        hazard, columns = self.hazard[index].astype(dtype), self.at_departure.shape[-1]
        return Cancelling.of(hazard, self.highest[group], self.most[group], columns)


class Packed(NamedTuple):
    """A tile's input. A *round* is one frame of one group, and a group's rounds start at departure."""

    value: Any  # [blocks, legs, products]
    demand: Any
    filled: Any  # [blocks, legs]: how many of the products are the leg's own
    first: Any  # [blocks + 1]: each round's first block
    steps: Any  # [blocks, legs]: by round
    sizes: Any  # the groups and the frames
    states: PackedStates | None = None


def block_items(start: Ints, tile: Tile) -> tuple[Ints, Ints]:
    """The first product of each block and leg, and how many follow. `start` is by leg and frame."""
    frames, counts = tile.blocks.shape[1], tile.blocks[:, ::-1].ravel()
    group, back = np.divmod(np.repeat(np.arange(len(counts)), counts), frames)
    leg_frame = tile.legs[group] * frames + (frames - 1 - back)[:, None]
    skipped = ragged.spans(np.zeros_like(counts), counts)[:, None] * tile.shape.lines
    first = np.minimum(start[leg_frame] + skipped, start[leg_frame + 1])
    return first, np.minimum(start[leg_frame + 1] - first, tile.shape.lines)


def pack(start: Ints, windows: Sequence[np.ndarray], steps: Ints, tiles: list[Tile], devices: int) -> Packed:
    """With a first axis for the devices. Row k of a window holds the numbers from product k on."""
    legs, _, width, _, blocks, _ = tiles[0].shape
    products = np.zeros((2, devices, blocks, legs, width), windows[0].dtype)
    filled, by_round = np.zeros((2, devices, blocks, legs), np.int32)
    first, sizes = np.zeros((devices, blocks + 1), np.int32), np.zeros((devices, 2), np.int32)
    for device, tile in enumerate(tiles):
        item, count = block_items(start, tile)
        for column, window in zip(products, windows, strict=True):
            column[device, : len(item)] = window[item, :width]
        filled[device, : len(item)] = count
        first[device, : tile.blocks.size + 1] = ragged.starts(tile.blocks[:, ::-1].ravel())
        by_round[device, : tile.blocks.size] = _by_round(steps, tile)
        sizes[device] = tile.blocks.shape
    return Packed(products[0], products[1], filled, first, by_round, sizes)


def pack_states(states: HeldStates, tiles: list[Tile], devices: int, dtype: Any) -> PackedStates:
    legs, seats, _, groups, blocks, _ = tiles[0].shape
    bids, hazard = np.zeros((devices, groups, legs, seats), dtype), np.zeros((devices, blocks, legs), dtype)
    highest, most = np.zeros((2, devices, groups, legs), np.int32)
    for device, tile in enumerate(tiles):
        own, first_columns = slice(len(tile.legs)), states.at_departure[tile.legs, :seats]
        bids[device, own, :, : first_columns.shape[2]] = first_columns
        highest[device, own], most[device, own] = states.highest[tile.legs], states.most[tile.legs]
        hazard[device, : tile.blocks.size] = _by_round(states.hazard, tile)
    return PackedStates(bids, highest, most, hazard)


def _by_round(by_frame: Any, tile: Tile) -> Any:
    return by_frame[tile.legs, ::-1].swapaxes(1, 2).reshape(-1, tile.shape.legs)


def block_totals(tile: Packed) -> Array:
    """Revenue and sales [blocks, 2, products, legs] with a block's first 1, 2, ... products open."""
    value, demand = tile.value.transpose(2, 0, 1), tile.demand.transpose(2, 0, 1)
    demand = jnp.where(jnp.arange(len(demand))[:, None, None] < tile.filled[None], demand, 0)
    return offer_set_totals(value, demand).transpose(2, 1, 0, 3)


def round_gain(totals: Array, first: Array, end: Array) -> Gain:
    """Gains add over products, and so over blocks."""
    leading = totals[first]

    def gain(bid: Array, onto: Array) -> Array:
        def add(block: Array, total: Array) -> Array:
            return total + best_offer_set(totals[block, 0], totals[block, 1], bid)

        total: Array = lax.fori_loop(first + 1, end, add, onto + best_offer_set(leading[0], leading[1], bid))
        return total

    return gain


def solve_tile(tile: Packed, shape: TileShape, scheme: Scheme, all_frames: bool, compensated: bool) -> Array:
    """Bid prices [slots, legs, seats]. A slot is a round with `all_frames`, and otherwise a group."""
    totals, (groups, frames), held = block_totals(tile), tile.sizes, tile.states
    zero = jnp.zeros((shape.legs, shape.seats), totals.dtype)

    def solve_group(group: Array, bids: Array) -> Array:
        def solve_round(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            gain, steps = round_gain(totals, tile.first[index], tile.first[index + 1]), tile.steps[index]
            state, bids = carry
            cancelling = held.cancelling(group, index, zero.dtype) if held else None
            state = advance(state, gain, scheme, steps, steps.max(), cancelling)
            return state, lax.dynamic_update_index_in_dim(bids, state.bid, index if all_frames else group, 0)

        last = held.at_departure[group] if held else zero
        departure = State.at_departure(last, compensated=compensated, cancels=bool(held))
        bids = lax.fori_loop(group * frames, (group + 1) * frames, solve_round, (departure, bids))[1]
        return bids

    slots = shape.blocks if all_frames else shape.groups
    bids: Array = lax.fori_loop(
        jnp.int32(0), groups, solve_group, jnp.zeros((slots, *zero.shape), zero.dtype)
    )
    return bids


def solve_batch(tile: Packed, shape: TileShape, scheme: Scheme, all_frames: bool, compensated: bool) -> Array:
    """`solve_tile` as one loop of a fixed length, which an accelerator runs without asking the host."""
    totals, held = block_totals(tile), tile.states
    zero = jnp.zeros((shape.legs, shape.seats), totals.dtype)
    counts = jnp.maximum(tile.steps.max(1), 1)
    number, ends = jnp.arange(shape.steps, dtype=jnp.int32), jnp.cumsum(counts)
    rounds = jnp.minimum((number[:, None] >= ends[None]).sum(1, jnp.int32), tile.sizes[1] - 1)

    def step(carry: tuple[State, Array], place: tuple[Array, Array]) -> tuple[tuple[State, Array], None]:
        (state, bids), (index, done) = carry, place
        steps, (revenue, sales) = tile.steps[index], totals[index]
        length = jnp.where(done < steps, 1 / jnp.maximum(steps, 1).astype(zero.dtype), 0)[:, None]
        cancelling = held.cancelling(jnp.int32(0), index, zero.dtype) if held else None
        state = state.stepped(
            lambda bid, onto: onto + best_offer_set(revenue, sales, bid), scheme, length, cancelling
        )
        return (
            state,
            lax.dynamic_update_index_in_dim(bids, state.bid, index, 0) if all_frames else bids,
        ), None

    last = held.at_departure[0] if held else zero
    start = State.at_departure(last, compensated=compensated, cancels=bool(held))
    bids = jnp.zeros((shape.blocks * all_frames, *zero.shape), zero.dtype)
    (state, bids), _ = lax.scan(step, (start, bids), (rounds, number - (ends - counts)[rounds]))
    return bids if all_frames else state.bid[None]


@cache
def tile_kernel(
    shape: TileShape, scheme: Scheme, all_frames: bool, compensated: bool, devices: tuple[Any, ...]
) -> Callable[..., Array]:
    solve = solve_batch if shape.steps else solve_tile
    return on_devices(
        partial(solve, shape=shape, scheme=scheme, all_frames=all_frames, compensated=compensated), devices
    )
