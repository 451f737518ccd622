"""All that is settled before the fit: the ladders, the form of their curves and the terms of their demand.

Here and in the fit, a market that has been added up is called a path too.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.history import Block, History
from fareadj_jax.forecasting.sellup.curves import Curves, exponential_curves, free_curves
from fareadj_jax.forecasting.sellup.effects import (
    ENOUGH_CLOSURES,
    FARE_LEVEL,
    SCHEDULE,
    Effects,
    effects_of,
    fare_level,
)
from fareadj_jax.forecasting.sellup.markets import Mix
from fareadj_jax.forecasting.sellup.patterns import Patterns, patterns_of
from fareadj_jax.runtime.threads import in_threads


class Survey(NamedTuple):
    """What can be seen of each path without fitting it."""

    base_fare: Floats  # the lowest fare above 0: the unit of the curve
    usual_fare: Floats  # the mean of the lowest open fare, at which price demand is fitted
    level: Floats
    booked: Flags
    lowest_booked: Flags
    fares_differ: Flags  # in some frame, the lowest open fare was not always the same
    has_product: Flags
    frame_differs: Flags  # by product: `fares_differ` in its own frame
    rests_on_fare_levels: bool  # the lowest open fare differed between departures, but hardly by closures

    @property
    def identified(self) -> Flags:
        return self.lowest_booked & self.fares_differ


@dataclass(frozen=True)
class Model:
    history: History
    mixes: list[Mix] | None
    fare_levels: list[Floats]  # for each block, [paths, departures]
    survey: Survey
    curves: Curves
    effects: Effects
    blocks: Ints  # those to fit
    is_free: bool = False

    @cached_property
    def paths(self) -> Ints:
        """Those of `blocks`, rising. Beliefs and evidence have a row for each."""
        return np.sort(np.concatenate([self.history.blocks[number].paths for number in self.blocks]))

    @cached_property
    def patterns(self) -> Patterns:
        return patterns_of(*self.curves.shape, self.effects.kind)

    def freed(self) -> "Model":
        return replace(self, curves=free_curves(self.history, self.survey.base_fare), is_free=True)

    def design(self, number: int) -> Floats:
        block = self.history.blocks[number]
        known = {FARE_LEVEL: self.fare_levels[number]}
        if self.mixes:
            known[SCHEDULE] = self.mixes[number].schedule
        return self.effects.design(known, block.dates, block.departure >= 0)

    def has_product(self, block: Block) -> Flags:
        """[paths, frames, classes]. A free curve's lowest step holds those who buy only the cheapest."""
        has = np.broadcast_to(self.survey.has_product[block.paths, None, None], block.product.shape)
        if not self.is_free:
            return has
        is_cheapest = block.product == block.product.max(2, keepdims=True)
        return np.asarray(has & ~is_cheapest)

    def by_path(self, parts: Iterable[Any]) -> Any:
        """From a part for each of `blocks`."""
        return _by_path([self.history.blocks[number] for number in self.blocks], parts)


def model_of(history: History, mixes: list[Mix] | None = None) -> Model:
    """With exponential curves."""
    levels = [mix.fare_level for mix in mixes] if mixes else list(_fare_levels(history))
    survey = _survey(history, mixes, levels)
    has_levels = any(abs(level).max() > 1e-9 for level in levels) and not survey.rests_on_fare_levels
    schedules = (
        mix.schedule[block.departure >= 0] for mix, block in zip(mixes or (), history.blocks, strict=False)
    )
    effects = effects_of(
        history, fare_level=has_levels, schedule=any((part < -1e-9).any() for part in schedules)
    )
    every = np.arange(len(history.blocks))
    return Model(history, mixes, levels, survey, exponential_curves(history), effects, every)


def _fare_levels(history: History) -> Iterable[Floats]:
    def level(block: Block) -> Floats:
        if not history.over_block(block, history.varies, 0).any():  # type: ignore[arg-type]
            return np.zeros(block.departure.shape)
        total, count = fare_level(block.open_share, block.fare)  # type: ignore[arg-type]
        return np.asarray(total / np.maximum(count, 1))

    return in_threads("Surveying", level, history.blocks)


def _survey(history: History, mixes: list[Mix] | None, levels: list[Floats]) -> Survey:
    frame_differs = np.zeros(len(history.path), bool)

    def look(number: int) -> tuple[Any, ...]:
        block = history.blocks[number]
        cheapest, last, is_lowest, is_above = _lowest_fares(block, mixes[number] if mixes else None)
        selling = np.isfinite(cheapest)
        differs = np.where(selling, last, 0).max(2) > cheapest.min(2) * (1 + 1e-6)
        frame_differs[block.product[(block.product >= 0) & differs[..., None]]] = True
        return (
            np.where(selling, cheapest, 0).sum((1, 2)) / np.maximum(selling.sum((1, 2)), 1),
            (is_lowest & (block.bookings > 0)).any((1, 2, 3)),
            differs.any(1),
            is_above.any((1, 2)),
            _variances(cheapest, last, levels[number]),
        )

    seen = zip(*in_threads("Surveying", look, range(len(history.blocks))), strict=True)
    usual_fare, lowest_booked, fares_differ, has_product, variances = (
        _by_path(history.blocks, parts) for parts in seen
    )
    start = np.searchsorted(history.path, np.arange(len(history.departures)))
    base_fare = np.minimum.reduceat(np.where(history.fare > 0, history.fare, np.inf), start)
    bookings, exposure = (np.add.reduceat(part, start) for part in (history.bookings, history.exposure))
    whole, by_closures = variances.sum(0)
    return Survey(
        np.where(np.isfinite(base_fare), base_fare, 1),
        usual_fare,
        np.log((bookings + 0.5) / (exposure + 0.5)),
        bookings > 0,
        lowest_booked,
        fares_differ,
        has_product,
        frame_differs,
        bool(whole > 1e-9 and by_closures < ENOUGH_CLOSURES * whole),
    )


def _lowest_fares(block: Block, mix: Mix | None) -> tuple[Floats, Floats, Flags, Flags]:
    """Each frame's first and last lowest fare, the classes that had one, and whether any was above it."""
    is_open = block.open_share > 0
    if mix:
        is_lowest = mix.lowest > 0
        cheapest, last = np.where(is_lowest, block.fare, np.inf).min(2), (is_lowest * block.fare).max(2)
        is_above = (is_open & ~is_lowest) | (mix.closes & (is_open.sum(2, keepdims=True) > 1))
        return cheapest, last, is_lowest, is_above.any(2)
    offered = np.where(is_open, block.fare, np.inf)
    cheapest = offered.min(2)
    # When a class closes part of the way through a frame, the dearest that outlasts it is lowest too.
    longest = block.open_share == block.open_share.max(2, keepdims=True)
    last = np.where(longest, offered, np.inf).min(2) if block.shape.varied else cheapest
    return cheapest, last, is_open & (offered <= last[:, :, None]), is_open.sum(2, dtype=np.int8) > 1


def _variances(cheapest: Floats, last: Floats, level: Floats) -> Floats:
    """[paths, 2]: the log lowest fare's squares around its frame's mean, with and without the fare level."""
    if not level.any():
        return np.zeros((len(level), 2))
    selling = np.tile(np.isfinite(cheapest) & (cheapest > 0), 2)
    logs = np.log(np.where(selling, np.concatenate([cheapest, last], 2), 1))

    def squares(values: Floats) -> Floats:
        mean = (values * selling).sum(2, keepdims=True) / np.maximum(selling.sum(2, keepdims=True), 1)
        return np.asarray(((values - mean) ** 2 * selling).sum((1, 2)))

    return np.stack([squares(logs), squares(logs - np.tile(level, 2)[:, None])], 1)


def _by_path(blocks: list[Block], parts: Iterable[Any]) -> Any:
    return np.concatenate(list(parts))[np.argsort(np.concatenate([block.paths for block in blocks]))]
