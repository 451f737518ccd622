"""`fareadj simulate`."""

import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from fareadj_jax.base.display import counted
from fareadj_jax.cli.options import HOSTS, Device, Format
from fareadj_jax.cli.reporting import NO_REPORT, Reporting
from fareadj_jax.cli.screen import figure, note, say, say_table, say_written, warn, working

if TYPE_CHECKING:
    from fareadj_jax.workflows.simulate import Simulation

KEPT = "unfinished"


def simulate(
    config: list[Path],
    /,
    *,
    out: Path | None = None,
    trials: int | None = None,
    departures: int | None = None,
    burn: int | None = None,
    seed: int | None = None,
    scenario: list[str] | None = None,
    history: bool = False,
    allow_unmodelled: bool = False,
    format: Format = "csv",
    device: Device | None = None,
    reporting: Reporting = NO_REPORT,
    coordinator: Annotated[str | None, HOSTS] = None,
    processes: Annotated[int | None, HOSTS] = None,
    process_id: Annotated[int | None, HOSTS] = None,
    host_timeout: Annotated[int, HOSTS] = 60,
) -> None:
    """Let carriers learn from their own bookings and compete for simulated passengers.

    Args:
        config: TOML settings, or PassengerSim's YAML. Later files override earlier ones.
        out: The folder for the results. An interrupted run goes on from the trials that it kept there.
        trials: Independent chains of departures.
        departures: in each trial, including the burn-in.
        burn: The first departures of each trial, which are left out of the means.
        seed: Fixes the passengers, who are the same in every scenario.
        scenario: Run only this one. Repeat it for several.
        history: Also write each trial's last departures, for calibrate and forecast.
        allow_unmodelled: Run without the PassengerSim settings that are not modelled, in place of stopping.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
        coordinator: HOST:PORT at which process 0 listens.
        processes: How many share the trials. 1 runs alone, even under SLURM.
        process_id: This one's number, from 0. Process 0 writes the results.
        host_timeout: Seconds to wait for a process that has not started or has gone silent.
    """
    from fareadj_jax.cli.hosts import run_on_hosts

    options: dict[str, Any] = {"trials": trials, "departures": departures, "burn": burn, "seed": seed}
    options |= {"scenarios": scenario or (), "history": history, "device": device}
    options["allow_unmodelled"] = allow_unmodelled
    reporting.check(out)
    job = partial(_run, config, options, out, format, reporting)
    run_on_hosts(job, coordinator, processes, process_id, host_timeout)


def _run(
    config: list[Path], options: dict[str, Any], out: Path | None, format: str, reporting: Reporting
) -> None:
    import numpy as np

    from fareadj_jax.io.output.trial_store import clear_trials, kept_trials
    from fareadj_jax.runtime.hosts import team
    from fareadj_jax.workflows import simulate as workflow

    began, hosts, kept = time.perf_counter(), team.get(), out and out / KEPT
    try:
        with working():
            if hosts.rank == 0:
                optional = ["history"] * options["history"]
                reporting.check_output(out, "simulate", workflow.Simulation, format, optional)
            result = workflow.simulate(*config, resume=kept, **options)
            files = reporting.write(result, out, format) if hosts.rank == 0 else []
            hosts.exchange(np.array(True))  # no process drops its trials before the results are written
    except KeyboardInterrupt:
        if kept and (count := len(kept_trials(kept))):
            warn(f"note: {kept} holds {counted(count, 'finished trial')}. Run the same command to go on.")
        raise
    if kept:
        clear_trials(kept, result._claim)
    if hosts.rank == 0:
        note(result.notices)
        _summarise(result, time.perf_counter() - began)
        say_written(files)


def _summarise(result: "Simulation", seconds: float) -> None:
    summary, settings = result.summary, result.summary["settings"]
    sizes = f"{counted(settings['trials'], 'trial')} of {counted(settings['departures'], 'departure')}"
    each = f" in each of {len(settings['scenarios'])} scenarios" if result.differences is not None else ""
    resumed = f" ({summary['resumed_trials']:,} kept from before)" if summary["resumed_trials"] else ""
    say(f"Simulated {sizes}{each}{resumed}, with {counted(summary['passengers'], 'passenger')},")
    say(f"in {seconds:.1f} s on {summary['device']}. Means after departure {settings['burn']:,}:")
    say()
    columns = _CARRIER_COLUMNS | (_GATE_COLUMNS if "refunds" in result.carriers.columns else {})
    rows = (
        (
            *(row[name] for name in ("scenario", "carrier", "system")),
            *(figure(row[name], form) for name, (_, form) in columns.items()),
        )
        for row in result.carriers.iter_rows(named=True)
    )
    say_table(("Scenario", "Carrier", "System", *(title for title, _ in columns.values())), rows, 3)
    if result.differences is not None:
        first = next(iter(settings["scenarios"]))
        changes = (
            (row["scenario"], row["carrier"], *(figure(row[name], form) for name, form in _CHANGE_COLUMNS))
            for row in result.differences.filter(baseline=first).iter_rows(named=True)
        )
        say()
        say_table((f"Against {first}", "Carrier", "Revenue", "Std error", "Load factor"), changes, 2)


_CARRIER_COLUMNS = {
    "revenue": ("Revenue", "{:,.0f}"),
    "revenue_se": ("Std error", "{:,.0f}"),
    "load_factor": ("Load factor", "{:.1f}%"),
    "yield": ("Yield", "{:.4f}"),
}
_GATE_COLUMNS = {
    "revenue": ("Net revenue", "{:,.0f}"),
    "refunds": ("Refunds", "{:,.0f}"),
    "denied_per_10000": ("Denied in 10,000", "{:,.1f}"),
}
_CHANGE_COLUMNS = (
    ("revenue_percent", "{:+.2f}%"),
    ("revenue_percent_se", "{:.2f}%"),
    ("load_factor_change", "{:+.1f}"),
)
