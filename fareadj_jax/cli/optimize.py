"""`fareadj optimize`."""

import time
import zlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from fareadj_jax.base.display import counted
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.cli.options import (
    HOSTS,
    USUAL_PARTS,
    Device,
    Format,
    MethodName,
    MethodParts,
    Precision,
    Structure,
    leg_noun,
    load_network,
)
from fareadj_jax.cli.reading import AS_SAVED, Reading
from fareadj_jax.cli.reporting import NO_REPORT, FocusedReporting
from fareadj_jax.cli.screen import figure, note, say, say_table, say_written, working
from fareadj_jax.optimizers.presets import PRESETS
from fareadj_jax.reporting.assumptions import of_optimize

if TYPE_CHECKING:
    from fareadj_jax.network.network import Network
    from fareadj_jax.workflows.optimize import Controls

LEGS_SHOWN = 5
CLASSES_SHOWN = 24
# Beside those of every method, so that a file in their way is refused before the solve.
SOLVER_TABLES = {
    "bellman": ["bid_prices"],
    "emsr price": ["bid_prices"],
    "emsrb": ["booking_limits"],
    "fixed": ["allocation"],
}


def optimize(
    source: list[Path],
    /,
    *,
    out: Path | None = None,
    method: MethodName = "dp",
    no_adjust: bool = False,
    structure: Structure = "differentiated",
    steps: int | None = None,
    all_frames: bool = False,
    explore: bool = False,
    buckets: int | None = None,
    format: Format = "csv",
    device: Device | None = None,
    precision: Precision = "float32",
    parts: MethodParts = USUAL_PARTS,
    reporting: FocusedReporting = NO_REPORT,
    reading: Reading = AS_SAVED,
    coordinator: Annotated[str | None, HOSTS] = None,
    processes: Annotated[int | None, HOSTS] = None,
    process_id: Annotated[int | None, HOSTS] = None,
    host_timeout: Annotated[int, HOSTS] = 60,
) -> None:
    """Turn fares and demand into adjusted fares, bid prices or booking limits, and seats to offer.

    Args:
        source: Folders, archives or workbooks of tables, or table files such as CSV, Parquet and xlsx, which
            may be compressed. Several are merged.
        out: The folder for the results. Without it, only the summary is printed.
        method: dp is exact for a leg on its own, and decomposes a network by leg. lagrangian takes
            longer on a network, and gives a tighter upper bound.
        no_adjust: Give the same demands their face fares, as a classic optimiser would.
        structure: What `demand` means where products has no structure column.
        steps: Run the paper's recursion with this many periods a frame, not Poisson arrivals.
        all_frames: Write bid prices or booking limits for every frame, not only the current one.
        explore: On a schedule, move the lowest open class one up or down in some frames, so that the next
            calibration learns more about sell-up. It fades as the evidence grows.
        buckets: The most virtual buckets on a leg. The default is 256 for emsrb and otherwise 16.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
        precision: Of the dynamic programs. Everything else is float64.
        coordinator: HOST:PORT at which process 0 listens.
        processes: How many share the job. 1 runs alone, even under SLURM.
        process_id: This one's number, from 0. Process 0 writes the results.
        host_timeout: Seconds to wait for a process that has not started or has gone silent.
    """
    from fareadj_jax.cli.hosts import run_on_hosts

    options: dict[str, Any] = {
        "method": method,
        "adjust": not no_adjust,
        "steps": steps,
        "all_frames": all_frames,
        "explore": explore,
    }
    options |= {"buckets": buckets, "device": device, "precision": precision} | parts.keywords()
    reporting.check(out)
    job = partial(_run, source, structure, reading, options, out, format, reporting)
    run_on_hosts(job, coordinator, processes, process_id, host_timeout)


def _run(
    source: list[Path],
    structure: str,
    reading: Reading,
    options: dict[str, Any],
    out: Path | None,
    format: str,
    reporting: FocusedReporting,
) -> None:
    import numpy as np

    from fareadj_jax.io.output.parts import spooling
    from fareadj_jax.runtime.hosts import team
    from fareadj_jax.workflows import optimize as workflow

    began, hosts = time.perf_counter(), team.get()
    with working(), spooling():
        if hosts.rank == 0:
            optional = SOLVER_TABLES[PRESETS[options["method"]].leg_solver]
            reporting.check_output(out, "optimize", workflow.Controls, format, optional)
        network, seconds = load_network(source, structure, reading)
        reporting.check_network(network)
        if hosts.size > 1:
            job = zlib.crc32(repr(options | {"device": None}).encode(), network.checksum())
            if np.ptp(hosts.exchange(np.array(job))):
                raise InputError(
                    InputProblem("the processes differ in input or options", "Give them all the same")
                )
        controls = workflow.optimize(network, **options)
        controls.summary["seconds"] = seconds | controls.summary["seconds"]
        files = reporting.write(controls, out, format) if hosts.rank == 0 else []
        hosts.exchange(np.array(True))  # no process reports success before the results are written
    if hosts.rank == 0:
        note([*controls.notices, *of_optimize(controls.summary["settings"], network.has_connections)])
        _summarise(network, controls, time.perf_counter() - began)
        say_written(files)


def _summarise(network: "Network", controls: "Controls", seconds: float) -> None:
    from fareadj_jax.network.timetable import DatedNetwork, with_labels

    settings = controls.summary["settings"]
    sizes = {leg_noun(network): "legs", "path": "paths", "frame": "frames"}
    how = f"{settings['method']} {'with' if settings['adjust'] else 'without'} fare adjustment"
    is_partial = 0 < settings["adjustment"] < 1
    how += f" scaled by {settings['adjustment']:g}" * is_partial
    size = ", ".join(counted(controls.summary[key], noun) for noun, key in sizes.items())
    say(f"Solved {size} by {how}, in {seconds:.1f} s on {controls.summary['device']}.")
    say()
    belief = "" if settings["adjust"] else " (if nobody bought down)"
    belief = " (if sell-up were as scaled)" if is_partial else belief
    if controls.expected_revenue is not None and settings["method"] != "lp":
        estimate = " (an estimate, on a network)" if network.has_connections else ""
        say(f"  Expected revenue  {controls.expected_revenue:,.2f}{belief or estimate}")
    if controls.upper_bound is not None:
        say(f"  Upper bound       {controls.upper_bound:,.2f}{belief}")
    if isinstance(network, DatedNetwork):
        classes = counted(controls._rows("availability"), "class")
        say(f"  Open now          {controls._open_classes:,} of {classes}")
        if explored := controls.summary.get("explored"):
            ladders, changed = counted(explored["ladders"], "ladder"), counted(explored["classes"], "class")
            say(f"  Exploring now     {ladders}, which opens or closes {changed}")
        say()
    else:
        _summarise_classes(controls)
    if promised := controls.summary.get("promised"):
        _summarise_promise(promised)
    legs = (
        with_labels(controls.leg_results)
        .sort(controls.leg_results["seats_left"] > 0, "bid_price", descending=True, maintain_order=True)
        .head(LEGS_SHOWN)
    )
    title = "Tightest legs" if len(controls.leg_results) > LEGS_SHOWN else "Leg"
    columns = {"Seats left": "seats_left", "Bid price": "bid_price", "Displacement cost": "displacement_cost"}
    if "denied_boardings" in legs.columns:
        columns |= {"Authorized": "authorized", "Denied": "denied_boardings", "Empty": "empty_seats"}
    cells = legs.select("leg", *columns.values()).iter_rows()
    say_table(
        (title, *columns),
        ([str(it) if isinstance(it, str | int) else figure(it) for it in row] for row in cells),
    )


def _summarise_promise(promised: dict[str, Any]) -> None:
    lines = [("Load", *(f"{promised[key]:.1f}%" for key in ("load", "history_load")))]
    if promised["revenue"] is not None:
        lines.append(("Revenue", *(figure(promised[key]) for key in ("revenue", "history_revenue"))))
    say_table(("A departure's", "Promised", "History"), lines)
    say()


def _summarise_classes(controls: "Controls") -> None:
    seats, fares = controls.availability["seats"], controls.adjusted_fares
    now = fares.filter(days_prior=fares["days_prior"].max())
    say(f"  Open now          {(seats > 0).sum():,} of {counted(len(seats), 'class')}")
    if controls.summary["settings"]["adjust"]:
        losing = [(table["adjusted_fare"].fill_null(-1) < 0).sum() for table in (now, fares)]
        later = f" now, or {losing[1]:,} counting every frame" if len(fares) > len(now) else ""
        say(f"  Closed by adjustment, as buy-down would cost more than they earn: {losing[0]:,}{later}")
    say()
    if 0 < len(now) <= CLASSES_SHOWN:
        shown = controls.availability.join(now, ["path", "class"], "semi")
        shown = shown.sort("path", "fare", descending=[False, True], maintain_order=True)
        rows = shown.select("path", "class", "fare", "adjusted_fare", "seats").iter_rows()
        lines = ((*row[:2], figure(row[2]), figure(row[3]), str(row[4])) for row in rows)
        say_table(("Path", "Class", "Fare", "Adjusted fare", "Seats"), lines, 2)
        say()
