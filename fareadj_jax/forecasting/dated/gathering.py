"""From a history's blocks and booking curves to a row for each departure."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints, compiled
from fareadj_jax.demand.willingness import share_willing
from fareadj_jax.forecasting.cancellations import Hazards, survival
from fareadj_jax.forecasting.dated.breaks import in_launch
from fareadj_jax.forecasting.dated.departures import TYPICAL_CV, Departures
from fareadj_jax.forecasting.dated.events import Events
from fareadj_jax.forecasting.exposure import lowest_share
from fareadj_jax.forecasting.history import Block, History, filled
from fareadj_jax.forecasting.posterior import posterior_factor
from fareadj_jax.runtime.threads import in_threads

USUAL_CHECKPOINTS = np.array(
    [1, 2, 3, 5, 7, 10, 14, 21, 28, 35, 42, 56, 70, 90, 120, 150, 180, 240, 300, 365]
)
EM_STEPS = 5
WELL_KNOWN = 30  # bookings held on a path's flown departures, from which its own cancellations are believed
DAYS_TO_BE_GONE = 7  # with no departure, after which a path has left its market
DAYS_A_PATH = 1 << 24  # more than any two dates are apart, so that one number can name a path and a date


class TableDemand(NamedTuple):
    """What the demand tables say of each of a history's products."""

    product: Floats
    willing: Floats  # the price-oriented passengers who buy it when it is the lowest open
    beta: Floats  # by which they answer to a departure's own fares

    def by_frame(self, history: History) -> Floats:
        """[paths, frames], with every class open."""
        ladders = np.zeros((len(history.departures), len(history.days_prior), history.family.max() + 1))
        np.maximum.at(ladders, (history.path, history.frame, history.family), self.willing)
        np.add.at(ladders, (history.path, history.frame, history.family), self.product)
        return np.asarray(ladders.sum(2))


class Curves(NamedTuple):
    """Counts on hand. A departure's are together, by falling days prior."""

    path: Ints
    day: Ints
    days_prior: Floats
    on_hand: Floats
    made: Floats  # with those that have cancelled, if the history is gross
    outside: Floats  # the seats outside the ladder, which the other two leave out


class _Frames(NamedTuple):
    """A row for each departure."""

    key: Ints
    booked: Floats  # [rows, frames], as are the rest
    expected: Floats
    observed: Flags

    def spread(self, key: Ints) -> "_Frames":
        """With a row for each of the rising keys."""
        parts: list[Any] = [np.zeros((len(key), part.shape[1]), part.dtype) for part in self[1:]]
        for part, own in zip(parts, self[1:], strict=True):
            part[np.searchsorted(key, self.key)] = own
        return _Frames(key, *parts)


def gather(
    history: History,
    tables: TableDemand,
    curves: Curves,
    today: int | None,
    hazards: Hazards | None,
    events: Events,
) -> Departures:
    """Make a row for each departure but those of launches. With no `today`, all have flown."""
    blocks = in_threads("Dating", lambda block: _frames_of(history, tables, block), history.blocks)
    frames = _Frames(*map(np.concatenate, zip(*blocks, strict=True)))
    curve_key = _key(curves.path, curves.day)
    curve_key = curve_key[ragged.run_starts(curve_key)[:-1]]
    key = np.sort(np.append(frames.key, curve_key))
    key = key[ragged.run_starts(key)[:-1]]
    frames = frames.spread(key)
    path, day = key // DAYS_A_PATH, key % DAYS_A_PATH - DAYS_A_PATH // 2
    flown = np.ones(len(key), bool) if today is None else day < today
    stated, booked = tables.by_frame(history), frames.booked.sum(1)
    correction = _frame_correction(path, frames.booked, frames.expected, len(stated))
    average = stated * correction
    kept = np.flatnonzero(~in_launch(path, day, flown, booked, (frames.expected * correction[path]).sum(1)))
    if len(kept) < len(key):
        correction = _frame_correction(path[kept], frames.booked[kept], frames.expected[kept], len(stated))
    expected = frames.expected * correction[path]
    departures = Departures(
        frame_days=history.days_prior,
        demand=stated * correction,
        average=average,
        checkpoints=np.zeros(0),
        path=path,
        day=day,
        flown=flown,
        era=_eras(history.market, path, day, flown),
        has_curve=ragged.find(np.sort(curve_key), key) >= 0,
        counted_at=np.zeros(len(key)),
        on_hand=booked,
        net_on_hand=booked,
        outside=np.zeros(len(key)),
        booked=booked,
        due=expected.sum(1),
        expected=expected,
        held=np.zeros((len(key), 0)),
        net_held=np.zeros((len(key), 0)),
        outside_held=np.zeros((len(key), 0)),
        hazards=hazards,
        events=events,
    )
    made_up = _curves_from_frames(departures, frames)
    return _with_counts(departures, frames, Curves._make(map(np.append, curves, made_up))).among(kept)


def _eras(market: Ints | None, path: Ints, day: Ints, flown: Flags) -> Ints:
    """Give each departure a number that rises whenever a path joins or leaves its market."""
    if market is None or not flown.any():
        return np.zeros(len(path), int)
    start = ragged.run_starts(path)
    first, last = start[:-1], start[1:] - 1
    last = last[day[last] < day[flown].max() - DAYS_TO_BE_GONE]
    turns = np.append(_key(market[path[first]], day[first]), _key(market[path[last]], day[last] + 1))
    return np.searchsorted(np.sort(turns), _key(market[path], day), "right") * (market[path] >= 0)


def _curves_from_frames(departures: Departures, frames: _Frames) -> Curves:
    """For departures with no counts, as when the sales begin too late: what their known frames add up to."""
    rows, days = np.flatnonzero(~departures.has_curve), np.append(departures.frame_days, 0)
    totals = np.pad(frames.booked[rows].cumsum(1), ((0, 0), (1, 0)))
    ends = len(days) - frames.observed[rows, ::-1].argmax(1)
    row, point = np.nonzero(np.arange(len(days)) < ends[:, None])
    net = totals.copy()
    if departures.hazards is not None:
        for frame, hazard in enumerate(departures.hazards.mean[departures.path[rows]].T):
            old, new = survival(hazard[:, None])
            net[:, frame + 1] = net[:, frame] * old + frames.booked[rows, frame] * new[:, 0]
    path, day = departures.path[rows[row]], departures.day[rows[row]]
    return Curves(path, day, days[point], net[row, point], totals[row, point], np.zeros(len(row)))


def _with_counts(departures: Departures, frames: _Frames, curves: Curves) -> Departures:
    path, flown, demand, days = departures.path, departures.flown, departures.demand, departures.frame_days
    start, observed = ragged.run_starts(curves.path, curves.day), frames.observed
    row = np.searchsorted(frames.key, _key(curves.path[start[:-1]], curves.day[start[:-1]]))
    by_row, each = np.argsort(row), np.arange(len(path))
    is_gross = departures.hazards is not None
    counts = (
        curves.made
        if is_gross
        else curves.on_hand - _expected_to_cancel(departures, frames, curves, start, row)
    )
    on_hand, net_on_hand, outside, counted_at = (
        part[start[1:] - 1][by_row] for part in (counts, curves.on_hand, curves.outside, curves.days_prior)
    )
    checkpoints = _checkpoints(curves.days_prior, days[0])
    saw_first = observed[each, (demand > 0).argmax(1)[path]]
    saw_last = observed[each, -1 - (demand[:, ::-1] > 0).argmax(1)[path]]

    def at_checkpoints(counts: Floats) -> Floats:
        held = _held(curves._replace(on_hand=counts), start, flown[row], saw_first[row], checkpoints, days[0])
        return np.where((flown & (counted_at > 0) & ~saw_last)[:, None], np.nan, held[by_row])

    held = at_checkpoints(counts)
    # A count that holds no more than the known frames do has nothing of those that are missing.
    is_sum = (flown | np.isin(counted_at, days)) & (on_hand <= departures.booked + 0.5)
    lacking = is_sum[:, None] & (np.append(days[1:], 0) >= counted_at[:, None])
    guess = _guessed(path, demand, departures.expected, observed)
    expected = np.where(observed | lacking, departures.expected, guess)
    return replace(
        departures,
        checkpoints=checkpoints,
        counted_at=counted_at,
        on_hand=on_hand,
        net_on_hand=net_on_hand,
        outside=outside,
        expected=expected,
        held=held,
        net_held=at_checkpoints(curves.on_hand) if is_gross else held,
        outside_held=at_checkpoints(curves.outside) if curves.outside.any() else np.zeros(held.shape),
    )


def _expected_to_cancel(
    departures: Departures, frames: _Frames, curves: Curves, start: Ints, row: Ints
) -> Floats:
    """Of each count, by the share that flown departures lost from the same day on.

    Net tables count bookings that stay. Left in the counts, these would pass for a lack of demand to come.
    """
    days, paths, last = departures.frame_days, len(departures.demand), start[1:] - 1
    # The first frame may have earlier bookings too, so its start tells nothing.
    point = np.flatnonzero(np.isin(curves.days_prior, days[1:]))
    curve, frame = np.searchsorted(last, point), np.searchsorted(-days, -curves.days_prior[point])
    is_unseen = ~frames.observed & (departures.demand > 0)[departures.path]
    later, unseen = (
        part[:, ::-1].cumsum(1)[:, ::-1][row[curve], frame] for part in (frames.booked, is_unseen)
    )
    count, is_whole = curves.on_hand[point], departures.flown[row[curve]] & (unseen == 0)
    cell = curves.path[point] * len(days) + frame
    lost, held = (
        np.bincount(cell, part * is_whole, paths * len(days)).reshape(paths, -1)
        for part in (count + later - curves.on_hand[last[curve]], count)
    )
    known = np.flatnonzero(held.sum(0) > 0)[::-1]
    lost, held = lost[:, known], held[:, known]
    share = ((lost + WELL_KNOWN * lost.sum(0) / held.sum(0)) / (held + WELL_KNOWN)).clip(0, 1).round(6)
    if not share.any():
        return np.zeros(len(curves.path))
    share = np.pad(share, ((0, 0), (1, 0)))  # none is lost after day 0
    place = np.interp(curves.days_prior, np.append(-1, days[known]), np.arange(len(known) + 1))
    place[last[departures.flown[row]]] = 0
    below, above = (share[curves.path, end(place).astype(int)] for end in (np.floor, np.ceil))
    return np.asarray(curves.on_hand * (below + (above - below) * (place % 1)))


def _key(path: Ints, day: Ints) -> Ints:
    return path.astype(np.int64) * DAYS_A_PATH + day + DAYS_A_PATH // 2


def _frames_of(history: History, tables: TableDemand, block: Block) -> _Frames:
    assert block.dates is not None
    product, willing, beta, fare = (history.over_block(block, part, 0) for part in (*tables, history.fare))
    by_slot = np.einsum("pfk,pfkd->pfd", product.astype(np.float32), block.open_share)
    if willing.any():
        family = history.over_block(block, history.family, -1)
        parts: list[Any] = [
            filled(block, part) for part in (block.open_share, block.fare, willing, beta, fare, family)
        ]
        by_slot += np.asarray(_price_bookings(*parts))[: len(by_slot)]
    frame = history.over_block(block, history.frame, -1).max(2).astype(int)
    path, departure = np.nonzero(~np.isnat(block.dates) & block.observed.any(1))

    def by_frame(slots: np.ndarray, dtype: type) -> np.ndarray:
        rows: np.ndarray = np.zeros((len(path), len(history.days_prior) + 1), dtype)  # last: padding
        rows[np.arange(len(path))[:, None], frame[path]] = slots[path, :, departure]
        return rows[:, :-1]

    key = _key(block.paths[path], block.dates[path, departure].astype("datetime64[D]").astype(np.int64))
    booked = by_frame(block.bookings.sum(2), float)
    return _Frames(key, booked, by_frame(by_slot, float), by_frame(block.observed, bool))


@compiled()
def _price_bookings(
    open_share: Array, past_fare: Array, willing: Array, beta: Array, fare: Array, family: Array
) -> Array:
    """[paths, frames, departures]."""
    rise = past_fare - fare[..., None]
    if past_fare.shape[-1] > 1:
        rise *= open_share > 0  # a closed class may have no fare
    buyers = willing[..., None] * share_willing(beta[..., None], rise)
    return (buyers * lowest_share(open_share, past_fare, 2, family[..., None])).sum(2)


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
