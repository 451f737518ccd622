"""The compiled booking loop: each request meets the classes that are open, and buys one of them or leaves."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fareadj_jax.base.arrays import Flags
from fareadj_jax.policy.availability import after_sale, covers, path_price
from fareadj_jax.runtime.devices import for_device
from fareadj_jax.simulation.known_demand.policies import CLOSED, BidTables, Limits, OfferSteps
from fareadj_jax.simulation.known_demand.requests import (
    CELL_SHIFT,
    KIND_SHIFT,
    LAST_SHIFT,
    LISTED,
    LOGIT,
    LOWEST_OPEN,
    NOBODY,
    CellEntry,
    Choices,
    Draws,
)


class Widths(NamedTuple):
    """Of the windows that are read from the flat tables, which are padded to allow for them."""

    offer_steps: int
    weights: int  # 0 if nobody chooses by weights
    bisections: int  # 0 if no offer sets are listed


class Stock(NamedTuple):
    """By run and leg. The last leg stands for none, and never fills."""

    seats: Any
    limit: Any = None  # with a last axis for the buckets; this and the next are None under bid prices
    frame: Any = None  # for which the limits were set


@cache
def booking_kernel(widths: Widths, by_core: bool) -> Callable[..., tuple[Stock, Array]]:
    return for_device(partial(book, widths), by_core)


def book(
    widths: Widths,
    stock: Stock,
    draws: Draws,
    count: int,
    choices: Choices,
    offer_steps: OfferSteps,
    controls: BidTables | Limits,
    undoes_a_sale: Flags | None,
) -> tuple[Stock, Array]:
    """Serve the first `count` requests of every run, and give the rows bought, or -1. Times count edges.

    A cancellation of a request from before these draws undoes itself, and is flagged if that was a sale.
    """

    def serve(stock: Stock, request: Any, run: Array, cancels: Array | None) -> tuple[Stock, Array]:
        cell = request.code >> CELL_SHIFT
        entry = CellEntry(*jnp.unstack(_at(choices.cells, cell)))
        legs = _at(
            choices.path_legs,
            entry.path if cancels is None else jnp.where(cancels, request.frees, entry.path),
        )
        is_leg, left = legs < len(stock.seats) - 1, _at(stock.seats, legs)
        first, end = _window(offer_steps.cell_start, cell, 2)
        value = _window(offer_steps.value, first, widths.offer_steps)
        if isinstance(controls, BidTables):
            time = jnp.where(controls.by_frame, entry.frame, request.time)
            bid_prices = jnp.unstack(jnp.where(is_leg, _bid_prices(controls, run, legs, left, time), 0))
            best, ceiling = (_at(part, entry.path) for part in offer_steps.ceilings)
            is_open = covers(value, path_price(bid_prices, best, jnp.unstack(ceiling)))
        else:
            copy = jnp.minimum(run, len(controls.bucket) - 1).astype(first.dtype)
            bucket = lax.dynamic_slice(
                controls.bucket, (copy, first, 0 * first), (1, widths.offer_steps, len(legs))
            )[0]
            # A leg's first request in a frame sets its limits, from the seats then left.
            now = entry.frame if controls.renewed_in is None else _at(controls.renewed_in, entry.frame)
            now = jnp.minimum(now, controls.last_frame).astype(entry.frame.dtype)
            frame = jnp.maximum(_at(stock.frame, legs), jnp.where(request.code == NOBODY, -1, now))
            withheld = _at(controls.withheld, (copy, frame - controls.first_frame, legs))
            renewed = jnp.clip(left[:, None] - withheld, -CLOSED // 2, CLOSED).astype(withheld.dtype)
            limit = jnp.where((frame > _at(stock.frame, legs))[:, None], renewed, _at(stock.limit, legs))
            allowed = bucket < (limit > 0).sum(1, dtype=jnp.int16)[None]
            is_open = (value >= 0) & (allowed | ~is_leg[None]).all(1)
        is_open &= (jnp.arange(widths.offer_steps) < end - first) & (left > 0).all()
        bits = _window(offer_steps.bits, first, widths.offer_steps)
        offered = jnp.bitwise_xor.reduce(jnp.where(is_open, bits, 0))
        chosen = _choose(request, offered, entry, choices, widths)
        sold = (chosen >= 0) & is_leg
        if request.probe is not None:
            sold &= request.probe == 0
        freed = jnp.zeros_like(is_leg) if cancels is None else cancels & is_leg
        stock = stock._replace(seats=stock.seats.at[legs].set(left - sold + freed, mode="promise_in_bounds"))
        if isinstance(controls, Limits):
            booked = bucket[jnp.maximum(chosen, 0)][:, None]
            own = jnp.take_along_axis(limit, booked, axis=1, mode="clip")
            after = after_sale(limit, own, jnp.arange(limit.shape[1])[None] <= booked)
            limit = jnp.where(sold[:, None], after, limit + freed[:, None])
            stock = stock._replace(
                limit=stock.limit.at[legs].set(limit, mode="promise_in_bounds"),
                frame=stock.frame.at[legs].set(frame, mode="promise_in_bounds"),
            )
        return stock, jnp.where(chosen >= 0, entry.first_row + chosen, -1)

    def step(index: Array, carry: tuple[Stock, Array]) -> tuple[Stock, Array]:
        requests = jax.tree.map(lambda column: column[index], draws)
        run = jnp.arange(len(carry[0].seats))
        cancels = None
        if requests.undoes is not None:
            cancels = (requests.undoes >= 0) & (_at(carry[1], (requests.undoes, run)) >= 0)
        stock, row = jax.vmap(serve)(carry[0], requests, run, cancels)
        return stock, carry[1].at[index].set(row)

    rows = jnp.full(draws.code.shape, -1, jnp.int32)
    served: tuple[Stock, Array] = lax.fori_loop(
        0, count, step, (stock, rows if undoes_a_sale is None else rows + undoes_a_sale)
    )
    return served


def _at(table: Any, index: Any) -> Array:
    found: Array = table.at[index].get(mode="clip", wrap_negative_indices=False)
    return found


def _window(table: Any, first: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(table, first, width, allow_negative_indices=False)


def _bid_prices(tables: BidTables, run: Array, legs: Array, left: Array, time: Array) -> Array:
    edge = time.astype(jnp.int64)
    seat = edge * tables.stride + _at(tables.leg_start, (run, legs)) + left
    before, after = _at(tables.price, seat), _at(tables.price, seat + tables.stride)
    return before + (time - edge) * (after - before)


def _choose(request: Any, offered: Array, entry: CellEntry, choices: Choices, widths: Widths) -> Array:
    """The position in its cell of the class that is bought, or -1."""
    kind, detail = request.code >> KIND_SHIFT & 3, (request.code & 0xFFFFFFFF).astype(jnp.uint64)
    dearest, cheapest = detail & 63, detail >> LAST_SHIFT & 63
    wanted = (offered >> dearest << dearest) << (63 - cheapest)
    lowest = (cheapest - lax.clz(wanted)).astype(jnp.int32)
    chosen = jnp.where((kind == LOWEST_OPEN) & (wanted > 0), lowest, -1)
    if not widths.weights:
        return chosen
    first, is_known = detail.astype(jnp.int32), kind == LOGIT
    if widths.bisections:
        found = entry.first_set
        for power in reversed(range(widths.bisections)):
            trial = found + (1 << power)
            not_past = (trial < entry.end_set) & (_at(choices.set_bits, trial) <= offered)
            found = jnp.where(not_past, trial, found)
        first = jnp.where(kind == LISTED, _at(choices.set_weights, found), first)
        is_known |= (kind == LISTED) & (_at(choices.set_bits, found) == offered)
    position = jnp.arange(widths.weights, dtype=jnp.uint64)
    weight = jnp.where(
        position < entry.classes.astype(jnp.uint64), _window(choices.weight, first, widths.weights), 0
    )
    reach = lax.associative_scan(jnp.add, jnp.where(offered >> position & 1 > 0, weight, 0))
    # A logit passenger is drawn only as often as one would buy with every class open.
    scale = jnp.where(kind == LOGIT, (1 + reach[-1]) * weight.sum() / (1 + weight.sum()), 1)
    passed = (reach <= request.chance * scale).sum(dtype=jnp.int32)
    return jnp.where(is_known & (passed < widths.weights), passed, chosen)
