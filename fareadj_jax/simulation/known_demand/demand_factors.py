"""Requests when each path of each run has its own demand factor, and what its bookings then say of it.

The update must know what the classes that were open should have sold at a factor of 1. Probes measure that:
they are evenly spread requests that choose as passengers do and take no seat. They owe nothing to the run's
factor or to the passengers who were turned away, neither of which an airline sees.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.forecasting.posterior import posterior_factor
from fareadj_jax.simulation.known_demand.requests import DRAWN_AT_ONCE, Draws, PassengerTypes

PROBES_A_REQUEST = 2
# The multiples of these, less their whole parts, fill the unit square evenly.
TYPE_STEP, CHANCE_STEP = 0.7548776662466927, 0.5698402909980532


class _Paths(NamedTuple):
    """One frame's passenger types, by the paths that have any."""

    path: Ints
    rate: Floats
    start: Ints
    code: Ints  # of each type
    reach: Floats  # the running total of the types' rates, from 0

    @classmethod
    def of(cls, demand: PassengerTypes, types: slice) -> "_Paths":
        order = types.start + np.argsort(demand.path[types], kind="stable")
        start, rate = ragged.run_starts(demand.path[order]), demand.rate[order]
        totals, reach = np.add.reduceat(rate, start[:-1]), np.append(0, rate.cumsum())
        return cls(demand.path[order[start[:-1]]], totals, start, demand.code[order], reach)

    def codes(self, owner: Ints, quantile: Floats) -> Ints:
        first = self.start[owner]
        found = np.searchsorted(self.reach, self.reach[first] + quantile * self.rate[owner], side="right") - 1
        return self.code[np.clip(found, first, self.start[owner + 1] - 1)]


class Learner:
    """What one optimization's runs have sold on each path, against what they should have."""

    def __init__(self, cv: float, runs: int, paths: int) -> None:
        self.cv, self.sold, self.expected = cv, np.zeros((runs, paths)), np.zeros((runs, paths))

    def record(self, rows: Ints, probe: Floats, path_of_row: Ints) -> None:
        """`rows` [requests, runs] are those that passengers and probes chose, or -1."""
        request, run = np.nonzero(rows >= 0)
        place, weight = (run, path_of_row[rows[request, run]]), probe[request, run]
        np.add.at(self.sold, place, 1.0 * (weight == 0))
        np.add.at(self.expected, place, weight)

    def factor(self) -> Floats:
        return posterior_factor(self.cv**2, self.sold, self.expected)


def draw_factors(random: np.random.Generator, cv: float, runs: int, paths: int) -> Floats:
    return random.gamma(cv**-2, cv**2, (runs, paths))


def draw_requests(
    demand: PassengerTypes, random: np.random.Generator, edges: Floats, factor: Floats, *, probing: bool
) -> Iterator[Draws]:
    """From the first edge to the last. The passengers are the same with and without probes."""
    for types, begin, end in demand.by_frame(edges[0], edges[-1]):
        paths = _Paths.of(demand, types)
        parts = int(paths.rate.sum() * (end - begin) * len(factor) / DRAWN_AT_ONCE) + 1
        length = (end - begin) / parts
        for part in range(parts):
            draws = _passengers(paths, random, factor[:, paths.path] * paths.rate * length)
            if probing:
                draws = _merged(draws, _probes(paths, length, phase=begin + part))
            yield draws._replace(time=np.minimum(begin + length * (part + draws.time), end))


def _passengers(paths: _Paths, random: np.random.Generator, expected: Floats) -> Draws:
    """With times from 0 to 1."""
    counts = random.poisson(expected)
    run, owner = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    time, by_run = random.random(len(run)), counts.sum(1)
    order, place = np.lexsort((time, run)), (ragged.spans(0 * by_run, by_run), run)
    codes, times = np.zeros((by_run.max(), len(counts)), np.int64), np.ones((by_run.max(), len(counts)))
    codes[place], times[place] = paths.codes(owner, random.random(len(run)))[order], time[order]
    return Draws(codes, times, np.asarray(random.random(codes.shape)), np.zeros(codes.shape))


def _probes(paths: _Paths, length: float, phase: float) -> list[Floats | Ints]:
    """The columns of `Draws` for one run."""
    counts = np.ceil(PROBES_A_REQUEST * paths.rate * length).astype(int)
    owner, number = np.repeat(np.arange(len(counts)), counts), np.arange(counts.sum())
    time = (ragged.spans(0 * counts, counts) + 0.5) / counts[owner]
    quantile, chance = ((phase * np.pi + number * step) % 1 for step in (TYPE_STEP, CHANCE_STEP))
    return [paths.codes(owner, quantile), time, chance, (paths.rate * length / counts)[owner]]


def _merged(passengers: Draws, probes: list[Floats | Ints]) -> Draws:
    runs = passengers.code.shape[1]
    both = [
        np.vstack([own, np.tile(more[:, None], runs)])
        for own, more in zip(passengers.columns(), probes, strict=True)
    ]
    order = np.argsort(Draws(*both).time, axis=0, kind="stable")
    return Draws(*(np.take_along_axis(column, order, 0) for column in both))
