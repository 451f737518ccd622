"""What becomes of bookings: each cancels at its own moment, fails to show, or comes to the gate.

A request's fate is drawn with it, so every policy meets the same ones. A cancellation is an event among the
requests. It names the request that it undoes, and frees seats only if that request bought any.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.network.network import Network
from fareadj_jax.simulation.known_demand.requests import CELL_SHIFT, KIND_SHIFT, NOBODY, Draws

COMES, CANCELS, STAYS_AWAY = range(3)
NOTHING, HELD_ALREADY = -1, -2  # in place of the request that an event undoes


class _Pending(NamedTuple):
    run: Ints
    time: Floats
    undoes: Ints
    frees: Ints  # a path, or the number of paths plus a leg

    def where(self, kept: Any) -> "_Pending":
        return _Pending._make(part[kept] for part in self)


class Fates:
    """Of one batch of runs. Requests are numbered by their place among a run's events."""

    def __init__(self, network: Network, random: np.random.Generator, runs: int) -> None:
        assert network.overbooking is not None
        self.network, self.random, self.runs, self.events = network, random, runs, 0
        hazard, self.no_show = map(
            np.concatenate, zip(network.path_rates(), network.overbooking.rates, strict=True)
        )
        self.reach = np.cumsum(np.pad(hazard, [(0, 0), (1, 0)]), axis=1)
        self.cell_path = network.products.path[network.products.cell_start[:-1]]
        self.absent, self.pending = self._of_held(network.in_own_cabin(network.overbooking.held))

    def _of_held(self, held: Ints) -> tuple[Ints, _Pending]:
        """The no-shows [runs, legs] and the cancellations among the bookings that are held now."""
        paths, legs, upgrade_to = len(self.network.paths), len(held), self.network.upgrade_to
        run, leg = np.divmod(np.repeat(np.arange(self.runs * legs), np.tile(held, self.runs)), legs)
        fate, time = self._draw(paths + leg, np.zeros(len(leg)))
        below = np.full(legs + 1, -1)
        parts: list[tuple[Any, ...]] = [(run, leg, fate, time)]
        if upgrade_to is not None:
            below[upgrade_to] = np.arange(legs)
        while (kept := below[parts[-1][1]] >= 0).any():  # a higher cabin's seat is the lower ones' too
            run, leg, fate, time = (part[kept] for part in parts[-1])
            parts.append((run, below[leg], fate, time))
        run, leg, fate, time = map(np.concatenate, zip(*parts, strict=True))
        absent = np.bincount((run * legs + leg)[fate == STAYS_AWAY], minlength=self.runs * legs)
        pending = _Pending(run, time, np.full(len(run), HELD_ALREADY), paths + leg)
        return absent.reshape(self.runs, legs), pending.where(fate == CANCELS)

    def _draw(self, path: Ints, time: Floats) -> tuple[Ints, Floats]:
        """The fates of bookings made at these times, and when those that cancel do so."""
        reach, frames = self.reach, self.reach.shape[1] - 1
        frame = np.minimum(time.astype(int), frames - 1)
        so_far = reach[path, frame] + (time - frame) * (reach[path, frame + 1] - reach[path, frame])
        goal = so_far + self.random.standard_exponential(len(path))
        fate = np.where(self.random.random(len(path)) < self.no_show[path], STAYS_AWAY, COMES)
        cancels = np.flatnonzero(goal < reach[path, -1])
        path, goal, when = path[cancels], goal[cancels], np.full(len(time), np.inf)
        frame = (reach[path, 1:] <= goal[:, None]).sum(1)
        when[cancels] = frame + (goal - reach[path, frame]) / (reach[path, frame + 1] - reach[path, frame])
        fate[cancels] = CANCELS
        return fate, np.maximum(when, time)

    def among(self, requests: Iterator[Draws], end: float) -> Iterator[Draws]:
        """The requests with their fates, and the cancellations up to the time `end` in their places."""
        for part in requests:
            if len(part.code):
                yield self._merged(part, float(part.time.max()))
        yield self._merged(Draws(np.zeros((0, self.runs), np.int64), *np.zeros((2, 0, self.runs))), end)

    def _merged(self, part: Draws, end: float) -> Draws:
        is_real = part.code >> KIND_SHIFT & 3 != NOBODY
        row, run = np.nonzero(is_real if part.probe is None else is_real & (part.probe == 0))
        path, fates = self.cell_path[part.code[row, run] >> CELL_SHIFT], np.zeros(part.code.shape, np.int8)
        fates[row, run], time = self._draw(path, part.time[row, run])
        new = _Pending(run, time, row, path).where(time < np.inf)
        is_new = np.arange(len(self.pending.run) + len(new.run)) >= len(self.pending.run)
        every = _Pending._make(map(np.concatenate, zip(self.pending, new, strict=True)))
        due = np.flatnonzero(every.time <= end)
        due = due[np.argsort(every.run[due], kind="stable")]
        counts = np.bincount(every.run[due], minlength=self.runs)
        slot = (len(part.code) + ragged.spans(0 * counts, counts), every.run[due])

        def extended(column: Any, padding: float = 0) -> Any:
            return np.pad(column, [(0, counts.max()), (0, 0)], constant_values=padding)

        times = extended(part.time, end)
        times[slot] = every.time[due]
        order = np.argsort(times, axis=0, kind="stable")
        number = np.empty_like(order)
        np.put_along_axis(number, order, self.events + np.arange(len(order))[:, None], 0)
        every.undoes[is_new] = number[new.undoes, new.run]
        undoes, frees = np.full(times.shape, NOTHING, np.int32), np.zeros(times.shape, np.int32)
        undoes[slot], frees[slot] = every.undoes[due], every.frees[due]
        self.pending, self.events = every.where(every.time > end), self.events + len(order)
        probe = None if part.probe is None else extended(part.probe)
        merged = Draws(
            extended(part.code), times, extended(part.chance), probe, extended(fates), undoes, frees
        )
        return Draws._make(
            None if column is None else np.take_along_axis(column, order, 0) for column in merged
        )


class Manifest:
    """Which events of each run were sales under one policy, and who of those passengers will stay away."""

    def __init__(self, fates: Fates) -> None:
        self.network, self.absent = fates.network, fates.absent.copy()
        self.was_sale, self.events = np.zeros((0, fates.runs), bool), 0

    def prepared(self, draws: Draws) -> tuple[Draws, Flags]:
        """With events counted from the block's first, and flags for those that undo an earlier sale."""
        assert draws.undoes is not None
        undoes, found = draws.undoes.copy(), draws.undoes == HELD_ALREADY
        event, run = np.nonzero((undoes >= 0) & (undoes < self.events))
        found[event, run] = self.was_sale[undoes[event, run], run]
        own = np.where(found, np.arange(len(undoes), dtype=np.int32)[:, None], NOTHING)
        return draws._replace(undoes=np.where(undoes >= self.events, undoes - self.events, own)), found

    def record(self, rows: Ints, fate: Ints) -> None:
        """`rows` [events, runs] are those that were bought, or -1."""
        if (needed := self.events + len(rows)) > len(self.was_sale):
            self.was_sale = np.pad(self.was_sale, [(0, needed), (0, 0)])
        self.was_sale[self.events : needed], self.events = rows >= 0, needed
        event, run = np.nonzero((rows >= 0) & (fate == STAYS_AWAY))
        legs = self.network.path_legs[self.network.products.path[rows[event, run]]]
        booking, position = np.nonzero(legs >= 0)
        np.add.at(self.absent, (run[booking], legs[booking, position]), 1)
