"""From a history's blocks and booking curves to a row for each departure."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.demand.willingness import share_willing
from fareadj_jax.forecasting.dated.departures import Departures
from fareadj_jax.forecasting.dated.seasons import TYPICAL_CV
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.history import Block, History, filled
from fareadj_jax.forecasting.posterior import posterior_factor
from fareadj_jax.runtime.threads import in_threads

USUAL_CHECKPOINTS = np.array(
    [1, 2, 3, 5, 7, 10, 14, 21, 28, 35, 42, 56, 70, 90, 120, 150, 180, 240, 300, 365]
)
EM_STEPS = 5
DAYS_A_PATH = 1 << 24  # more than any two dates are apart, so that one number can name a path and a date


class TableDemand(NamedTuple):
    """What the demand tables say of each of a history's products."""

    product: Floats
    willing: Floats  # the price-oriented passengers who buy it when it is the lowest open
    beta: Floats  # by which they answer to a departure's own fares

    def by_frame(self, history: History) -> Floats:
        """[paths, frames], with every class open."""
        first = ragged.run_starts(history.path, history.frame)[:-1]
        demand = np.zeros((len(history.departures), len(history.days_prior)))
        total = np.add.reduceat(self.product, first) + np.maximum.reduceat(self.willing, first)
        demand[history.path[first], history.frame[first]] = total
        return demand


class Curves(NamedTuple):
    """Counts on hand. A departure's are together, by falling days prior."""

    path: Ints
    day: Ints
    days_prior: Floats
    on_hand: Floats


NO_CURVES = Curves(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))


class _Frames(NamedTuple):
    """A row for each departure."""

    key: Ints
    booked: Floats  # [rows, frames], as are the rest
    expected: Floats
    observed: Flags


def gather(history: History, tables: TableDemand, curves: Curves, today: int | None) -> Departures:
    """With no `today`, every departure has flown."""
    blocks = in_threads("Dating", lambda block: _frames_of(history, tables, block), history.blocks)
    known = _Frames(*map(np.concatenate, zip(*blocks, strict=True)))
    start = ragged.run_starts(curves.path, curves.day) if len(curves.path) else np.zeros(1, int)
    curve_key = _key(curves.path[start[:-1]], curves.day[start[:-1]])
    key = np.sort(np.append(known.key, curve_key))
    key = key[ragged.run_starts(key)[:-1]]

    def placed(keys: Ints, values: np.ndarray, otherwise: float = 0) -> np.ndarray:
        column = np.full((len(key), *values.shape[1:]), otherwise, values.dtype)
        column[np.searchsorted(key, keys)] = values
        return column

    path, day = key // DAYS_A_PATH, key % DAYS_A_PATH - DAYS_A_PATH // 2
    flown = np.ones(len(key), bool) if today is None else day < today
    booked, expected, observed = (placed(known.key, part) for part in known[1:])
    correction = _frame_correction(path, booked, expected, len(history.departures))
    demand, expected = tables.by_frame(history) * correction, expected * correction[path]
    booked, due = booked.sum(1), expected.sum(1)
    on_hand = placed(curve_key, curves.on_hand[start[1:] - 1], np.nan)
    counted_at = placed(curve_key, curves.days_prior[start[1:] - 1], history.days_prior[0])
    checkpoints, held = _checkpoints(curves.days_prior, history.days_prior[0]), np.zeros((len(key), 0))
    if len(curve_key):
        row = np.searchsorted(key, curve_key)
        began_empty = observed[row, (demand > 0).argmax(1)[path[row]]]
        held = _held(curves, start, flown[row], began_empty, checkpoints, history.days_prior[0])
        held = placed(curve_key, held, np.nan)
        last_frame = demand.shape[1] - 1 - (demand[:, ::-1] > 0).argmax(1)
        held[flown & (counted_at > 0) & ~observed[np.arange(len(key)), last_frame[path]]] = np.nan
        # Counts that hold no more than the frames do have nothing of the frames that are missing.
        is_past = np.append(history.days_prior[1:], 0) >= counted_at[:, None]
        lacking = is_past & (flown | (counted_at[:, None] == history.days_prior).any(1))[:, None]
        lacking &= ~(on_hand > booked + 0.5)[:, None]
        expected = np.where(observed | lacking, expected, _guessed(path, demand, expected, observed))
    on_hand = np.where(np.isnan(on_hand), booked, on_hand)
    rows = (path, day, flown, counted_at, on_hand, booked, due, expected, held)
    return Departures(history.days_prior, demand, checkpoints, *rows)


def _key(path: Ints, day: Ints) -> Ints:
    return path.astype(np.int64) * DAYS_A_PATH + day + DAYS_A_PATH // 2


def _frames_of(history: History, tables: TableDemand, block: Block) -> _Frames:
    assert block.dates is not None
    product, willing, beta, fare = (history.over_block(block, part, 0) for part in (*tables, history.fare))
    by_slot = np.einsum("pfk,pfkd->pfd", product.astype(np.float32), block.open_share)
    if willing.any():
        parts: list[Any] = [
            filled(block, part) for part in (block.open_share, block.fare, willing, beta, fare)
        ]
        by_slot += np.asarray(_price_bookings(*parts))[: len(by_slot)]
    frame = history.over_block(block, history.frame, -1).max(2).astype(int)
    path, departure = np.nonzero(~np.isnat(block.dates))

    def by_frame(slots: np.ndarray, dtype: type) -> np.ndarray:
        rows = np.zeros((len(path), len(history.days_prior) + 1), dtype)  # the last takes the padding
        rows[np.arange(len(path))[:, None], frame[path]] = slots[path, :, departure]
        return rows[:, :-1]

    key = _key(block.paths[path], block.dates[path, departure].astype("datetime64[D]").astype(np.int64))
    booked = by_frame(block.bookings.sum(2), float)
    return _Frames(key, booked, by_frame(by_slot, float), by_frame(block.observed, bool))


@compiled()
def _price_bookings(open_share: Array, past_fare: Array, willing: Array, beta: Array, fare: Array) -> Array:
    """[paths, frames, departures]."""
    rise = past_fare - fare[..., None]
    if past_fare.shape[-1] > 1:
        rise *= open_share > 0  # a closed class may have no fare
    buyers = willing[..., None] * share_willing(beta[..., None], rise)
    return (buyers * lowest_share(open_share, past_fare, 2)).sum(2)


def _frame_correction(path: Ints, booked: Floats, expected: Floats, paths: int) -> Floats:
    """[paths, frames]: what the tables must be multiplied by to hold for the average departure.

    Busy departures close sooner, so the late frames of a pick-up forecast are those of the quiet ones. EM
    finds each departure's factor and each frame's demand together.
    """

    def by_path(values: Floats) -> Floats:
        return np.stack([np.bincount(path, column, paths) for column in values.T], axis=1).astype(float)

    bookings, sold, is_seen = by_path(booked), booked.sum(1), expected.any(1)
    factor, correction = np.ones(len(path)), np.ones(bookings.shape)
    for _ in range(EM_STEPS):
        due = by_path(expected * factor[:, None])
        # A frame with few bookings leans on the whole path's.
        overall = (bookings.sum(1, keepdims=True) + 1) / (due.sum(1, keepdims=True) + 1)
        correction = (bookings + 1) / (due + 1 / overall)
        factor = posterior_factor(TYPICAL_CV**2, sold, np.einsum("rf,rf->r", expected, correction[path]))
        total, count = (np.bincount(path, part, paths) + 1 for part in (factor * is_seen, is_seen))
        factor /= (total / count)[path]
    return correction


def _checkpoints(days_prior: Floats, first: float) -> Floats:
    """The days that the curves have, or those of them that are nearest to the usual ones."""
    days = np.unique(days_prior)
    if len(days) > len(USUAL_CHECKPOINTS):
        days = days[abs(days[:, None] - USUAL_CHECKPOINTS).argmin(0)]
    return np.union1d(days, [0, first])


def _held(
    curves: Curves, start: Ints, flown: Flags, began_empty: Flags, checkpoints: Floats, first: float
) -> Floats:
    """[curves, checkpoints], along straight lines between the counts."""
    earliest, last, days = start[:-1], start[1:] - 1, curves.days_prior.copy()
    # A count is that at the start of its day, and the final one is that at the start of day -1.
    days[last[flown & (days[last] == 0)]] = -1
    room = max(days.max(), checkpoints[-1]) + 2
    clock, origin = ragged.owners(start) * room - days, np.arange(len(last)) * room
    first_day, first_count = days[earliest], curves.on_hand[earliest]
    is_anchored = (began_empty & (first_day < first)) | (first_count == 0)
    held = np.empty((len(last), len(checkpoints)))
    for k, days_prior in enumerate(checkpoints):
        within = np.interp(origin - np.maximum(days_prior, days[last]), clock, curves.on_hand)
        share = np.clip((first - days_prior) / np.maximum(first - first_day, 1e-9), 0, 1)
        before = np.where(is_anchored, first_count * share, np.nan)
        held[:, k] = np.where(days_prior > first_day, before, within)
    return held


def _guessed(path: Ints, demand: Floats, expected: Floats, observed: Flags) -> Floats:
    """The path's usual in each frame, scaled by how open the departure was when it was last seen."""
    guess, against_usual = np.zeros_like(expected), np.ones(len(path))
    for frame, whole in enumerate(demand.T):
        seen = observed[:, frame]
        total, count = (np.bincount(path, part, len(demand)) for part in (expected[:, frame], seen))
        usual = np.divide(total, count, out=whole.copy(), where=count > 0)[path]
        guess[:, frame] = np.minimum(usual * against_usual, np.maximum(whole[path], usual))
        np.divide(expected[:, frame], usual, out=against_usual, where=seen & (usual > 0))
    return guess
