"""Running trials: each is one chain of departures. A core runs one at a time, and an accelerator many."""

import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import cache, partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.runtime.devices import for_device, works_by_core
from fareadj_jax.runtime.threads import core_count, progress
from fareadj_jax.simulation.carriers.departures import (
    DEPARTURES_A_CALL,
    Memory,
    Tally,
    blank_memories,
    run_departures,
)
from fareadj_jax.simulation.carriers.passengers import QUEUE
from fareadj_jax.simulation.carriers.settings import Run
from fareadj_jax.simulation.carriers.study import Scenario, Study
from fareadj_jax.simulation.carriers.world import Program, spans

FEWEST_BATCHES = 10
LOAD_BANDS = 10  # of load factors under 100%
# An accelerator takes this many trials at once, or as many as have these bytes of records and forecasts.
TRIALS_AT_ONCE, BYTES_AT_ONCE = 64, 1 << 30
_compiling = threading.Lock()


class Trial(NamedTuple):
    """One trial's results. Sums over a batch of departures leave out the burn-in."""

    revenue: Floats  # [departures, carriers], with the burn-in, after refunds and denied costs
    seat_miles: Floats  # [departures, carriers], flown
    class_bookings: Floats  # [batches, carriers, classes]
    class_revenue: Floats  # [batches, carriers, classes]
    segment_bookings: Floats  # [batches, carriers, segments, frames]
    came: Floats  # [batches, frames]
    outlook: Floats  # [batches, carriers, 3, frames], as in `Tally`
    load_counts: Floats  # [batches, carriers, bands + 1]: the legs in each band of load factors, and full
    leg_bookings: Floats  # [batches, legs]
    leg_local: Floats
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
    by_core = works_by_core(devices[0])
    batches = [[k] for k in range(len(jobs))] if by_core else _batches(jobs, len(devices))
    stop, done, report = threading.Event(), [0] * len(batches), progress.get()

    def work(number: int) -> list[tuple[int, Trial]]:
        batch, device = batches[number], devices[number % len(devices)]

        def advanced(departures: int) -> None:
            done[number] = departures * len(batch)
            if stop.is_set():
                raise InterruptedError

        advanced(0)
        with jax.enable_x64(False), jax.default_device(device):
            trials = _run_trials(study, [jobs[k] for k in batch], device, history, advanced)
        return list(zip(batch, trials, strict=True))

    with ThreadPoolExecutor(max(core_count() * by_core, len(devices))) as pool:
        try:
            pending = {pool.submit(work, number) for number in range(len(batches))}
            while pending:
                finished, pending = wait(pending, 0.2, FIRST_COMPLETED)
                report("Simulating", sum(done) / (len(jobs) * study.run.departures))
                yield from (pair for future in finished for pair in future.result())
        finally:
            stop.set()


def _batches(jobs: Sequence[Job], devices: int) -> list[list[int]]:
    """The places of jobs that share a scenario, in parts that keep every device busy."""
    by_scenario: dict[int, list[int]] = {}
    for k, job in enumerate(jobs):
        by_scenario.setdefault(id(job.scenario), []).append(k)
    batches = []
    for places in by_scenario.values():
        scenario = jobs[places[0]].scenario
        held = sum(part.nbytes for part in jax.tree.leaves(blank_memories(scenario.program, scenario.world)))
        size = max(min(TRIALS_AT_ONCE, BYTES_AT_ONCE // held, -(-len(places) // devices)), 1)
        batches += [places[first : first + size] for first in range(0, len(places), size)]
    return batches


@cache
def _kernel(program: Program, by_core: bool) -> Any:
    run = partial(run_departures, program)
    return for_device(run if by_core else jax.vmap(run, (None, 0, 0, None, None)), by_core, donate=(1,))


def _run_trials(
    study: Study, jobs: Sequence[Job], device: Any, history: bool, advanced: Callable[[int], None]
) -> list[Trial]:
    """Of one scenario. On an accelerator, the arrays of a trial have a first axis for the jobs."""
    run, scenario, edges, by_core = study.run, jobs[0].scenario, batch_edges(study.run), works_by_core(device)
    starts = [
        (blank_memories(scenario.program, scenario.world), np.array([run.seed, job.trial], np.uint32))
        for job in jobs
    ]
    start = starts[0] if by_core else jax.tree.map(lambda *parts: np.stack(parts), *starts)
    world, (memories, key) = jax.device_put((scenario.world, start), device)

    def of_each(arrays: Any) -> list[Any]:
        arrays = jax.device_get(arrays)
        return [arrays] if by_core else [jax.tree.map(itemgetter(k), arrays) for k in range(len(jobs))]

    with _compiling:  # the other threads then find the program ready
        kernel = _kernel(scenario.program, by_core)
        memories, _ = kernel(world, memories, key, 0, 0)
    trials = [_blank_trial(study, len(edges) - 1) for _ in jobs]
    for batch, (begin, end) in enumerate(pairwise([0, *edges]), -1):
        for first in range(begin, end, DEPARTURES_A_CALL):
            count = min(DEPARTURES_A_CALL, end - first)
            memories, tallies = kernel(world, memories, key, first, count)
            for trial, tally in zip(trials, of_each(tallies), strict=True):
                _count(study, scenario, jax.tree.map(itemgetter(slice(count)), tally), first, batch, trial)
            advanced(first + count)
    return list(map(partial(_with_history, run), trials, of_each(memories))) if history else trials


def _with_history(run: Run, trial: Trial, memories: Sequence[Memory]) -> Trial:
    slots = np.arange(max(run.departures - run.window, run.burn), run.departures) % run.window
    rings = zip(*(memory.records for memory in memories), strict=True)
    bookings, open_ends = (np.concatenate(ring, -1)[slots] for ring in rings)
    if lost := [memory.cancellations for memory in memories if memory.cancellations is not None]:
        trial = trial._replace(cancellations=np.concatenate(lost, -1)[slots])
    return trial._replace(bookings=bookings, open_ends=open_ends)


def _blank_trial(study: Study, batches: int) -> Trial:
    carriers, frames = len(study.carriers), len(study.days_prior)
    by_class, by_leg = (carriers, len(study.classes)), (len(study.legs),)
    by_frame = [(carriers, len(study.segments), frames), (frames,), (carriers, 3, frames)]
    shapes = [by_class, by_class, *by_frame, (carriers, LOAD_BANDS + 1), *[by_leg] * 4, by_class]
    return Trial._make(
        [
            *(np.zeros((study.run.departures, carriers)) for _ in range(2)),
            *(np.zeros((batches, *shape)) for shape in shapes),
            *(np.zeros(size, np.int64) for size in (2, 0, 0, 0)),
        ]
    )


def _count(study: Study, scenario: Scenario, tally: Tally, first: int, batch: int, trial: Trial) -> None:
    """Add some departures to the trial's totals. Batch -1 is the burn-in."""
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
            band = (LOAD_BANDS * boarded[:, legs] // np.maximum(seats[legs], 1))[:, seats[legs] > 0]
            trial.load_counts[batch, carrier] += np.bincount(band.ravel(), minlength=LOAD_BANDS + 1)
    if batch >= 0:
        trial.segment_bookings[batch] += tally.by_segment.sum(0)
        trial.came[batch] += tally.came.sum(0)
        trial.outlook[batch] += tally.outlook.sum(0)
        is_local = np.asarray(scenario.world.offers.connections)[None, :-1, None] == 0
        trial.leg_local[batch] += _on_legs(scenario, sales.sum(0, keepdims=True) * is_local)[0]
        trial.leg_bookings[batch] += sold.sum(0)
        trial.leg_boarded[batch] += boarded.sum(0)
        trial.leg_denied[batch] += (shows - boarded).sum(0)


def _on_legs(scenario: Scenario, bookings: Ints) -> Any:
    """From [departures, paths, classes] to [departures, legs]."""
    offers = scenario.world.offers
    totals = np.zeros((len(offers.seats) + 1, len(bookings)), int)
    np.add.at(totals, np.asarray(offers.path_legs)[:-1], bookings.sum(2).T[:, None])
    return totals[:-1].T
