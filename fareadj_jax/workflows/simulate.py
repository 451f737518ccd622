"""Simulation as one call: settings in, tables of what each carrier earned out."""

import os
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import polars as pl

from fareadj_jax.base.display import counted
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.io.config.study import Config, ReadStudy, read_study
from fareadj_jax.io.output import trial_store
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import check_folder, summary_of
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.runtime.hosts import team
from fareadj_jax.simulation.carriers.settings import BUILT_IN
from fareadj_jax.simulation.carriers.study import Study
from fareadj_jax.simulation.carriers.trials import FEWEST_BATCHES, Job, Trial, run_jobs
from fareadj_jax.workflows.simulate_tables import ScenarioSamples, history_table, result_tables

MOST_HISTORY_ROWS = 200_000_000


@dataclass(frozen=True, repr=False)
class Simulation(Results):
    """What `simulate` returns. The tables have the columns of the files of the same names.

    Figures are means for one departure after the burn-in. A column that ends in `_se` is a standard error.

    Attributes:
        carriers: revenue, load factor and yield, by scenario and carrier. With cancellations or no-shows,
            revenue is net, bookings are gross, and there are refunds and denied boardings too.
        class_mix: bookings and revenue by class.
        bookings_by_frame: when the bookings came, beside the forecast, the passengers and the legs' prices.
        revenue_by_departure: the mean over the trials for each departure, including the burn-in.
        leg_loads: the seats sold on each leg.
        differences: each scenario against each earlier one, on the same passengers. None for one scenario.
        history: the last departures of each trial, ready for `calibrate` and `forecast`, if asked for.
        bookings_by_segment: who made the bookings in each frame.
        load_factors: the share of flights in each band of load factors.

    Examples:
        In a clone of the project:

        >>> result = fa.simulate("configs/two_carriers.toml", scenarios="standard", departures=30, burn=20)
        >>> (result.carriers["load_factor"] <= 100).all()
        True
    """

    _TABLES: ClassVar = (
        "carriers",
        "class_mix",
        "bookings_by_frame",
        "revenue_by_departure",
        "leg_loads",
        "differences",
        "history",
        "bookings_by_segment",
        "load_factors",
    )

    carriers: pl.DataFrame
    class_mix: pl.DataFrame
    bookings_by_frame: pl.DataFrame
    revenue_by_departure: pl.DataFrame
    leg_loads: pl.DataFrame
    differences: pl.DataFrame | None
    history: pl.DataFrame | None
    _claim: trial_store.Claim
    bookings_by_segment: pl.DataFrame = field(kw_only=True)
    load_factors: pl.DataFrame = field(kw_only=True)


def simulate(
    *configs: Config,
    trials: int | None = None,
    departures: int | None = None,
    burn: int | None = None,
    seed: int | None = None,
    scenarios: Sequence[str] = (),
    history: bool = False,
    resume: str | os.PathLike[str] | None = None,
    device: DeviceChoice = None,
    allow_unmodelled: bool = False,
) -> Simulation:
    """Let carriers forecast, optimise and compete for simulated passengers, departure after departure.

    Args:
        configs: TOML files, PassengerSim's YAML files, or mappings shaped like the TOML. Later ones
            override earlier ones. In a mapping, a system's `optimizer` may be your own `Optimizer`, and its
            `forecast` your own `Forecaster`.
        trials: independent chains of departures. This and the next three override the settings.
        departures: in each trial, including the burn-in.
        burn: the first departures of each trial, which are left out of the means.
        seed: fixes the passengers.
        scenarios: the names of those to run. The default is all.
        history: also give the booking history, which needs a single scenario.
        resume: a folder in which finished trials are kept, and from which a later call takes them.
        device: "cpu", "gpu", "tpu" or a `jax.Device`. The default is JAX's.
        allow_unmodelled: run without the PassengerSim settings that are not modelled, in place of stopping.

    Raises:
        InputError: with the file, place and remedy of each problem.

    Examples:
        In a clone of the project:

        >>> result = fa.simulate("configs/two_carriers.toml", scenarios="standard", departures=30, burn=20)
        >>> result.carriers["carrier"].to_list()
        ['Blue', 'Red']
    """
    seconds, hardware = Stopwatch(), Hardware(device)
    options = {"trials": trials, "departures": departures, "burn": burn, "seed": seed}
    with seconds.timing("read"):
        run = {name: value for name, value in options.items() if value is not None}
        only = [scenarios] if isinstance(scenarios, str) else scenarios
        read = read_study(configs, run, only, allow_unmodelled=allow_unmodelled)
    study = read.study
    if history:
        _check_history(study)
    folder = None if resume is None else Path(resume)
    if folder:
        _check_resume(study, folder)
    with seconds.timing("simulate"):
        marks = [trial_store.fingerprint(study, one) for one in study.scenarios]
        claim = trial_store.Claim(marks, study.run.trials, bool(history))
        done, resumed = _all_trials(study, hardware, claim, folder)
    with seconds.timing("tables"):
        count = study.run.trials
        outcomes = [
            ScenarioSamples(study, one, done[k * count : (k + 1) * count])
            for k, one in enumerate(study.scenarios)
        ]
        tables = dict.fromkeys(Simulation._TABLES) | result_tables(outcomes)
        tables["history"] = history_table(outcomes[0]) if history else None
    passengers, unsolved = np.sum([trial.counts for trial in done], 0).tolist()
    notices = (*read.notices, *_doubts(len(outcomes[0].sizes), unsolved), *_other_runs(folder, claim))
    total = outcomes[0].estimate("revenue", outcomes[0].revenue.sum(1)) if len(outcomes) == 1 else {}
    run_here = range(team.get().rank, len(done) - resumed, team.get().size)
    summary = summary_of(
        "simulate",
        settings=_settings_record(read),
        device=hardware.name(len(run_here)),
        processes=team.get().size,
        seconds=dict(seconds),
        legs=len(study.legs),
        paths=len(study.paths),
        frames=len(study.days_prior),
        passengers=passengers,
        batches=len(outcomes[0].sizes),
        resumed_trials=resumed,
        **{name: float(value[0]) for name, value in total.items() if np.isfinite(value[0])},
        notices=list(notices),
    )
    return Simulation(**tables, _claim=claim, notices=notices, summary=summary, _inputs=read.files)  # type: ignore[arg-type]


def _check_history(study: Study) -> None:
    if len(study.scenarios) > 1:
        names = ", ".join(scenario.name for scenario in study.scenarios)
        raise InputError(InputProblem("a history comes from one scenario", f"Choose one of {names}"))
    rows = study.run.trials * study.run.window * len(study.days_prior) * np.count_nonzero(study.fare)
    if rows > MOST_HISTORY_ROWS:
        fault = f"the history would have {rows:,} rows, and the limit is {MOST_HISTORY_ROWS:,}"
        raise InputError(InputProblem(fault, "Run fewer trials"))


def _check_resume(study: Study, folder: Path) -> None:
    if own := [method.own for one in study.scenarios for method in one.program.methods if repr(method.own)]:
        fault = f"kept trials would not show whether {own[0]!r} has changed since"
        raise InputError(InputProblem(fault, "Leave resume out"))
    check_folder(folder)


def _all_trials(
    study: Study, hardware: Hardware, claim: trial_store.Claim, folder: Path | None
) -> tuple[list[Trial], int]:
    """Every scenario's trials in order, from the folder, this process or another, and how many were kept."""
    hosts, history = team.get(), claim.history
    marks = {one.name: mark for one, mark in zip(study.scenarios, claim.marks, strict=True)}
    jobs = [Job(scenario, trial) for scenario in study.scenarios for trial in range(study.run.trials)]
    if np.ptp(hosts.exchange(np.array(zlib.crc32(repr((marks, len(jobs), history)).encode())))):
        raise InputError(InputProblem("the processes differ in input or options", "Give them all the same"))
    done: dict[int, Trial] = {}
    for k, job in enumerate(jobs):
        kept = folder and trial_store.load_trial(folder, marks[job.scenario.name], job.trial)
        if kept and (kept.bookings.size or not history):
            unwanted = () if history else ("bookings", "open_ends", "cancellations")
            done[k] = kept._replace(**dict.fromkeys(unwanted, np.zeros(0, int)))
    holders = np.array(hosts.exchange(np.array([k in done for k in range(len(jobs))])))
    fresh = np.flatnonzero(~holders.any(0))
    owner = holders.argmax(0)
    owner[fresh] = np.arange(len(fresh)) % hosts.size
    mine = fresh[hosts.rank :: hosts.size].tolist()
    with closing(run_jobs(study, [jobs[k] for k in mine], hardware.devices(), history=history)) as results:
        for place, trial in results:
            done[mine[place]], job = trial, jobs[mine[place]]
            if folder:
                trial_store.save_trial(folder, marks[job.scenario.name], job.trial, trial, claim)
    for k, rank in enumerate(owner if hosts.size > 1 else ()):
        content = trial_store.packed(done[k]) if rank == hosts.rank else b""
        done[k] = trial_store.unpacked(hosts.exchange(np.frombuffer(content, np.uint8))[rank].tobytes())
    return [done[k] for k in range(len(jobs))], len(jobs) - len(fresh)


def _other_runs(folder: Path | None, claim: trial_store.Claim) -> list[str]:
    if not folder or not (count := len(trial_store.trials_of_others(folder, claim))):
        return []
    return [
        f"{folder} keeps {counted(count, 'finished trial')} for a run with other settings. "
        "Repeat that run to go on with it, or delete the trials if it is no longer wanted."
    ]


def _doubts(batches: int, unsolved: int) -> list[str]:
    notices = []
    if batches < FEWEST_BATCHES // 2:
        fault = (
            "There are no standard errors"
            if batches == 1
            else f"Standard errors rest on {batches} samples only"
        )
        notices.append(f"{fault}. Run more trials or departures.")
    if unsolved:
        notices.append(
            f"{unsolved:,} of the carriers' LPs stopped before converging, and used their last costs."
        )
    return notices


def _settings_record(read: ReadStudy) -> dict[str, Any]:
    study, systems = read.study, BUILT_IN | read.settings.systems
    used = dict.fromkeys(name for scenario in study.scenarios for name in scenario.systems)
    terms = {"cancel_rate", "no_show", "denied_cost", "refund"}
    booking = read.settings.booking.model_dump(include=terms, exclude_defaults=True)
    if rates := booking.get("cancel_rate"):
        booking["cancel_rate"] = [rates[day] for day in sorted(rates, reverse=True)]
    return {
        "sources": [str(path) for path in read.files],
        **study.run.model_dump(),
        "passengers": read.settings.passengers.model_dump(),
        "scenarios": {
            one.name: dict(zip(study.carriers, one.systems, strict=True)) for one in study.scenarios
        },
        "systems": {name: systems[name].model_dump(exclude_none=True) for name in used},
        **({"booking": booking} if booking else {}),
    }
