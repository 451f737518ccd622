"""Running trials: each is one chain of departures, on one core or device."""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.runtime.jax_compat import CPU_OPTIONS, NO_LIBRARY, jit_for_one_core
from fareadj_jax.runtime.threads import core_count, progress
from fareadj_jax.simulation.carriers.departures import (
    DEPARTURES_A_CALL,
    Tally,
    blank_memories,
    run_departures,
    spans,
)
from fareadj_jax.simulation.carriers.passengers import QUEUE
from fareadj_jax.simulation.carriers.settings import Run
from fareadj_jax.simulation.carriers.study import Scenario, Study
from fareadj_jax.simulation.carriers.world import Program

FEWEST_BATCHES = 10
_compiling = threading.Lock()


class Trial(NamedTuple):
    """One trial's results. Sums over a batch of departures leave out the burn."""

    revenue: Floats  # [departures, carriers], with the burn, after refunds and denied costs
    seat_miles: Floats  # [departures, carriers], flown
    class_bookings: Floats  # [batches, carriers, classes]
    class_revenue: Floats  # [batches, carriers, classes]
    frame_bookings: Floats  # [batches, carriers, frames]
    leg_bookings: Floats  # [batches, legs]
    leg_boarded: Floats
    leg_denied: Floats
    class_refunds: Floats  # [batches, carriers, classes]
    counts: Ints  # passengers generated, and LPs that stopped short
    bookings: Ints  # [last departures, frames, classes, paths], or empty if no history was asked for
    open_ends: Ints
    cancellations: Ints  # empty too where nobody can cancel


class Job(NamedTuple):
    scenario: Scenario
    trial: int


def batch_edges(run: Run) -> list[int]:
    """The departures at which a trial's batches begin, and its end.

    Departures depend on each other through the history, so standard errors come from whole trials or, when
    those are few, from batches no shorter than the window.
    """
    counted = run.departures - run.burn
    batches = max(1, min(-(-FEWEST_BATCHES // run.trials), counted // run.window))
    return [run.burn + counted * k // batches for k in range(batches + 1)]


def run_jobs(
    study: Study, jobs: Sequence[Job], devices: Sequence[Any], *, history: bool
) -> Generator[tuple[int, Trial], None, None]:
    """Each job's place in `jobs` and its result, as they finish. Closing this stops the rest."""
    workers = max(core_count(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    stop, done, report = threading.Event(), [0] * len(jobs), progress.get()

    def work(k: int) -> tuple[int, Trial]:
        def advanced(departures: int) -> None:
            done[k] = departures
            if stop.is_set():
                raise InterruptedError

        advanced(0)
        device = devices[k % len(devices)]
        with jax.enable_x64(False), jax.default_device(device):
            return k, _run_trial(study, jobs[k], device, history, advanced)

    with ThreadPoolExecutor(workers) as pool:
        try:
            pending = {pool.submit(work, k) for k in range(len(jobs))}
            while pending:
                finished, pending = wait(pending, 0.2, FIRST_COMPLETED)
                report("Simulating", sum(done) / (len(jobs) * study.run.departures))
                yield from (future.result() for future in finished)
        finally:
            stop.set()


@cache
def _kernel(program: Program, platform: str) -> Any:
    run = partial(run_departures, program)
    if platform == "cpu":
        return jit_for_one_core(run, options=CPU_OPTIONS | NO_LIBRARY, donate=(1,))
    return jax.jit(run, donate_argnums=1)


def _run_trial(study: Study, job: Job, device: Any, history: bool, advanced: Callable[[int], None]) -> Trial:
    run, program, edges = study.run, job.scenario.program, batch_edges(study.run)
    world, memories = jax.device_put(
        (job.scenario.world, blank_memories(program, job.scenario.world)), device
    )
    key = np.array([run.seed, job.trial], np.uint32)
    with _compiling:  # the other threads then find the program ready
        kernel = _kernel(program, device.platform)
        memories, _ = kernel(world, memories, key, 0, 0)
    carriers, batches = len(study.carriers), len(edges) - 1
    widths = (len(study.classes), len(study.classes), len(study.days_prior))
    shapes = [(run.departures, carriers)] * 2 + [(batches, carriers, width) for width in widths]
    totals = [np.zeros(shape) for shape in (*shapes, *[(batches, len(study.legs))] * 3, shapes[2])]
    trial = Trial._make([*totals, *(np.zeros(size, np.int64) for size in (2, 0, 0, 0))])
    for batch, (begin, end) in enumerate(pairwise([0, *edges]), -1):
        for first in range(begin, end, DEPARTURES_A_CALL):
            count = min(DEPARTURES_A_CALL, end - first)
            memories, tally = kernel(world, memories, key, first, count)
            tally = Tally._make(None if part is None else np.asarray(part)[:count] for part in tally)
            _count(study, job.scenario, tally, first, batch, trial)
            advanced(first + count)
    if not history:
        return trial
    slots = np.arange(max(run.departures - run.window, run.burn), run.departures) % run.window
    rings = zip(*(memory.records for memory in memories), strict=True)
    bookings, open_ends = (np.concatenate(ring, -1)[slots] for ring in rings)
    if world.attrition:
        trial = trial._replace(cancellations=np.concatenate([memory[-1] for memory in memories], -1)[slots])
    return trial._replace(bookings=bookings, open_ends=open_ends)


def _count(study: Study, scenario: Scenario, tally: Tally, first: int, batch: int, trial: Trial) -> None:
    """Add some departures to the trial's totals. Batch -1 is the burn."""
    if tally.passengers.max() + QUEUE > scenario.program.most_passengers:
        raise MemoryError("a day drew more passengers than there was room for")
    for day, carrier in np.argwhere(tally.invalid)[:1]:
        source = repr(scenario.program.methods[carrier].own)
        fault = f"{source} gave a number that is negative or not finite, in departure {first + day + 1}"
        remedy = "Allow for classes that were never open, and for paths and frames with no demand"
        raise InputError(InputProblem(fault, remedy, f"systems.{scenario.systems[carrier]}"))
    trial.counts[:] += (tally.passengers.sum(), tally.unsolved.sum())
    days, sales = slice(first, first + len(tally.sales)), np.asarray(tally.sales)
    seats, lost = np.asarray(scenario.world.offers.seats), None
    sold = shows = seats - np.asarray(tally.seats_left)
    if tally.cancelled is not None and tally.no_shows is not None:
        lost = np.asarray(tally.cancelled + tally.no_shows)
        sold, shows = _on_legs(scenario, sales), shows - _on_legs(scenario, np.asarray(tally.no_shows))
    boarded = np.minimum(shows, seats)
    for carrier, (paths, legs) in enumerate(spans(scenario.world)):
        paid, refunds = sales[:, paths] * study.fare[paths], None
        if lost is not None:
            refunds = lost[:, paths] * (study.fare * study.refund)[paths]
            paid -= refunds
        denied = (shows - boarded)[:, legs].sum(1)
        trial.revenue[days, carrier] = paid.sum((1, 2)) - study.denied_cost * denied
        trial.seat_miles[days, carrier] = (boarded[:, legs] * study.distance[legs]).sum(1)
        totals = (trial.class_bookings, trial.class_revenue, trial.class_refunds)
        for total, amount in zip(totals, (sales[:, paths], paid, refunds), strict=True):
            if batch >= 0 and amount is not None:
                np.add.at(total[batch, carrier], study.fare_class[paths], amount.sum(0, float))
    if batch >= 0:
        trial.frame_bookings[batch] += tally.by_frame.sum(0)
        trial.leg_bookings[batch] += sold.sum(0)
        trial.leg_boarded[batch] += boarded.sum(0)
        trial.leg_denied[batch] += (shows - boarded).sum(0)


def _on_legs(scenario: Scenario, bookings: Ints) -> Any:
    """From [departures, paths, classes] to [departures, legs]."""
    offers = scenario.world.offers
    totals = np.zeros((len(offers.seats) + 1, len(bookings)), int)
    np.add.at(totals, np.asarray(offers.path_legs)[:-1], bookings.sum(2).T[:, None])
    return totals[:-1].T
