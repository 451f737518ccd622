"""Batches of runs through the whole horizon, for several optimizations on the same requests."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.runtime.devices import double_precision, works_by_core
from fareadj_jax.runtime.threads import in_threads
from fareadj_jax.simulation.known_demand.accounts import Accounts, Outcome
from fareadj_jax.simulation.known_demand.booking import Stock, Widths, booking_kernel
from fareadj_jax.simulation.known_demand.cancellations import Fates, Manifest
from fareadj_jax.simulation.known_demand.demand_factors import Learner, draw_factors, draw_requests
from fareadj_jax.simulation.known_demand.policies import (
    BidTables,
    Limits,
    Optimization,
    RunControls,
    offer_steps,
)
from fareadj_jax.simulation.known_demand.requests import CellEntry, Draws, PassengerTypes, passenger_types

FEWEST_EDGES = 64
TABLE_ENTRIES = 1 << 25  # bid prices that one policy may hold
REQUESTS_AT_ONCE = 1 << 17
BATCH_REQUESTS, BATCH_ROWS, MOST_RUNS = 1 << 25, 1 << 21, 512
NEVER_FULL = 1 << 30


def run_all(
    optimizations: Sequence[Optimization],
    price_demand: Floats,
    runs: int,
    seed: int,
    reoptimize: int,
    demand_cv: float = 0.0,
) -> list[tuple[Outcome, RunControls]]:
    """Each optimization's outcome, and the policy that it started with. `price_demand` is the true one.

    What becomes of bookings, and what denials cost, follows the last optimization's network.
    """
    trial = _Trial(optimizations, price_demand, reoptimize, demand_cv)
    size = trial.batch_size(runs)

    def run(batch: int) -> list[Outcome]:
        return trial.run(np.random.default_rng([seed, batch]), size, min(size, runs - batch * size))

    batches = list(in_threads("Booking", run, range(-(-runs // size))))
    outcomes = (
        Outcome(
            np.concatenate([part.revenue for part in parts]), *map(_total, list(zip(*parts, strict=True))[1:])
        )
        for parts in zip(*batches, strict=True)
    )
    return list(zip(outcomes, trial.first, strict=True))


def _total(parts: Sequence[Floats]) -> Floats:
    return np.asarray(np.sum(parts, axis=0))


class _Trial:
    def __init__(
        self, optimizations: Sequence[Optimization], price_demand: Floats, reoptimize: int, cv: float
    ) -> None:
        self.cv = cv
        self.optimizations, self.network = optimizations, optimizations[-1].network
        network, steps = self.network, optimizations[0].settings.steps
        self.demand, choices = passenger_types(network, price_demand, steps)
        self.edges = _edges(network, self.demand, reoptimize)
        self.first = [
            optimization.policy(optimization.seats[None], self.edges[0]) for optimization in optimizations
        ]
        by_cell = [offer_steps(network, each.transformed, each.settings) for each in optimizations]
        cells = CellEntry(*choices.cells.T)
        sizes = (max(np.diff(each.cell_start).max() for each in by_cell), cells.classes.max())
        widths = ragged.size_class(np.array(sizes)).tolist()
        listed = int(np.max(cells.end_set - cells.first_set))
        self.widths = Widths(widths[0], widths[1] if len(choices.weight) else 0, listed.bit_length())
        self.device = optimizations[0].settings.hardware.devices()[0]
        self.book = booking_kernel(self.widths, works_by_core(self.device))
        with double_precision():
            self.choices, self.offer_steps = self._placed(choices), [self._placed(each) for each in by_cell]
            del choices, cells, by_cell
            self.controls = [self._placed_controls(policy.controls) for policy in self.first]

    def _padded(self, table: np.ndarray, axis: int = 0) -> np.ndarray:
        """With room for the last window, and in a size that networks of like size share."""
        size = ragged.size_class(np.array(table.shape[axis] + max(self.widths)), (256,))
        return np.pad(table, [(0, (size - length) * (k == axis)) for k, length in enumerate(table.shape)])

    def _placed(self, tables: Any) -> Any:
        return jax.device_put(jax.tree.map(self._padded, tables), self.device)

    def _placed_controls(self, controls: BidTables | Limits) -> Any:
        if isinstance(controls, BidTables):
            return jax.device_put(controls._replace(price=self._padded(controls.price)), self.device)
        return jax.device_put(controls._replace(bucket=self._padded(controls.bucket, 1)), self.device)

    def batch_size(self, runs: int) -> int:
        """It depends on the scenario and not on the methods or the machine, and so neither do the draws."""
        network = self.network
        seats, events = _states(network), self.demand.requests.sum()
        if network.overbooking:  # each may cancel, and is remembered
            events = 4 * (events + network.overbooking.held.sum())
        size = min(MOST_RUNS, BATCH_REQUESTS / max(events, 64 * len(network.legs)), runs)
        if len(self.edges) > 1:
            held = max(len(network.products.fare), seats.sum() * len(network.days_prior) // 2)
            size = min(size, BATCH_ROWS / max(held, 16 * seats.sum()))
        return 1 << max(int(size).bit_length() - 1, 0)

    def run(self, random: np.random.Generator, size: int, counted: int) -> list[Outcome]:
        network = self.network
        stocks = [
            Stock(np.tile(np.append(each.seats, NEVER_FULL).astype(np.int32), (size, 1)))
            for each in self.optimizations
        ]
        accounts = [Accounts(network, counted) for _ in stocks]
        fates = Fates(network, random, size) if network.overbooking else None
        manifests = [fates and Manifest(fates) for _ in stocks]
        factor = draw_factors(random, self.cv, size, len(network.paths)) if self.cv else None
        learners = {
            k: Learner(self.cv, size, len(network.paths))
            for k, each in enumerate(self.optimizations)
            if self.cv and each.updates and not each.is_given
        }
        for stage, edges in enumerate(self.edges):
            controls = [
                self._solved_again(each, stocks[k], edges, learners.get(k))
                if stage and not each.is_given
                else self.controls[k]
                for k, each in enumerate(self.optimizations)
            ]
            stocks = [
                stock if stage and optimization.is_given else self._restocked(stock, own)
                for optimization, stock, own in zip(self.optimizations, stocks, controls, strict=True)
            ]
            probing = bool(learners) and stage + 1 < len(self.edges)
            requests = (
                self.demand.draw(random, edges[0], edges[-1], size)
                if factor is None
                else draw_requests(self.demand, random, edges, factor, probing=probing)
            )
            requests = fates.among(requests, edges[-1]) if fates else requests
            for draws, count in _evened(requests, edges, size):
                fate = None if draws.fate is None else draws.fate[:count]
                for k, manifest in enumerate(manifests):
                    own, undone = manifest.prepared(draws) if manifest else (draws, None)
                    tables = (self.choices, self.offer_steps[k], controls[k])
                    stocks[k], rows = self.book(stocks[k], own, count, *tables, undone)
                    chosen = np.asarray(rows)[:count]
                    if probing and draws.probe is not None:
                        if k in learners:
                            learners[k].record(chosen, draws.probe, network.products.path)
                        chosen = np.where(draws.probe[:count] > 0, -1, chosen)
                    accounts[k].record(chosen, fate)
                    if manifest and fate is not None:
                        manifest.record(chosen, fate)
        return [
            own.closed(each.most - np.asarray(stock.seats)[:, :-1] - (manifest.absent if manifest else 0))
            for own, each, stock, manifest in zip(
                accounts, self.optimizations, stocks, manifests, strict=True
            )
        ]

    def _solved_again(
        self, optimization: Optimization, stock: Stock, edges: Floats, learner: Learner | None
    ) -> Any:
        seats, factor = np.asarray(stock.seats)[:, :-1], learner.factor() if learner else None
        return self._placed_controls(optimization.policy(seats, edges, factor).controls)

    def _restocked(self, stock: Stock, controls: BidTables | Limits) -> Stock:
        if isinstance(controls, Limits):
            limit = np.zeros((len(stock.seats), *controls.withheld.shape[2:]), np.int16)
            stock = Stock(
                stock.seats, limit, np.full(limit.shape[:2], int(controls.first_frame) - 1, np.int32)
            )
        placed: Stock = jax.device_put(stock, self.device)
        return placed


def _evened(parts: Iterator[Draws], edges: Floats, runs: int) -> Iterator[tuple[Draws, int]]:
    """The draws in blocks of one shape, with how much of each is filled, and with times counted in edges."""
    length, count, block = max(REQUESTS_AT_ONCE // runs, 1), 0, None
    for part in parts:
        timed, done = part._replace(time=np.interp(part.time, edges, np.arange(len(edges)))), 0
        while taken := min(length - count, len(part.code) - done):
            block = block or jax.tree.map(lambda column: np.zeros((length, runs), column.dtype), timed)
            for column, source in zip(block, timed, strict=True):
                if source is not None:
                    column[count : count + taken] = source[done : done + taken]
            count, done = count + taken, done + taken
            if count == length:
                yield block, count
                block, count = None, 0
    if block:
        yield block, count


def _states(network: Network) -> Ints:
    """How many bid prices each leg has at one time."""
    return network.overbooking.most if network.overbooking else network.seats_left


def _edges(network: Network, demand: PassengerTypes, reoptimize: int) -> list[Floats]:
    """For each stretch between optimisations, the times at which bid prices are kept.

    Between them the prices are interpolated. With n requests to come they change over about sqrt(n) requests,
    so the times are spaced as squares from departure. Optimisations come after equal shares of the requests.
    """
    frames, steps = len(network.days_prior), demand.steps
    passed = np.append(0, np.cumsum(demand.requests + 1e-9))

    def times(shares: Floats) -> Floats:
        time = np.interp(shares * passed[-1], passed, np.arange(frames + 1))
        return np.asarray(np.rint(time * steps) / steps if steps else time.round(9))

    affordable = TABLE_ENTRIES // max(int(_states(network).sum()), 1)
    count = max(min(max(FEWEST_EDGES, int(2 * np.sqrt(4 * _states(network).max()))), affordable), 1)
    marks = times(1 - np.linspace(0, 1, count + 1) ** 2)
    if steps and steps * frames <= min(16 * FEWEST_EDGES, affordable):
        marks = np.arange(steps * frames) / steps
    stops = np.union1d(times(np.linspace(0, 1, reoptimize + 2)), [0, frames])
    every = np.unique(np.concatenate([marks, stops, np.arange(frames)]))
    return [every[(begin <= every) & (every <= end)] for begin, end in pairwise(stops)]
