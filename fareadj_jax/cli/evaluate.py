"""`fareadj evaluate`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fareadj_jax.base.display import counted
from fareadj_jax.cli.options import (
    USUAL_PARTS,
    Device,
    Format,
    MethodParts,
    Precision,
    Structure,
    leg_noun,
    load_network,
    plainly,
)
from fareadj_jax.cli.reading import AS_SAVED, Reading
from fareadj_jax.cli.reporting import NO_REPORT, Reporting
from fareadj_jax.cli.screen import figure, note, say, say_table, say_written, working
from fareadj_jax.reporting.assumptions import of_evaluation

if TYPE_CHECKING:
    from fareadj_jax.workflows.evaluate import Evaluation

CLASSES_SHOWN = 12


def evaluate(
    source: list[Path],
    /,
    *,
    out: Path | None = None,
    method: Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=plainly)] = ("dp",),
    no_adjust: bool = False,
    compare_adjust: bool = False,
    controls: Annotated[tuple[Path, ...], Parameter(negative="", show_default=False)] = (),
    runs: int = 1000,
    seed: int = 0,
    reoptimize: int = 0,
    demand_cv: float = 0.0,
    compare_update: bool = False,
    structure: Structure = "differentiated",
    steps: int | None = None,
    buckets: int | None = None,
    format: Format = "csv",
    device: Device | None = None,
    precision: Precision = "float32",
    parts: MethodParts = USUAL_PARTS,
    reporting: Reporting = NO_REPORT,
    reading: Reading = AS_SAVED,
) -> None:
    """Simulate controls against the scenario's own demand, and measure what they earn.

    Args:
        source: As for optimize.
        out: The folder for the results. Without it, only the summary is printed.
        method: One or more of dp, lagrangian, davn, emsrb, probp and lp. All meet the same passengers.
        no_adjust: Optimise on face fares. Passengers still buy down.
        compare_adjust: Run each method both with and without fare adjustment.
        controls: A file or folder of bid_prices or booking_limits to measure as they stand, such as your
            current ones. They come first, as the method called given. Repeat it for several files.
        runs: Booking horizons to simulate.
        seed: The same seed gives the same passengers.
        reoptimize: How many more times to optimise during each run. It costs one solve a run each time.
        demand_cv: Vary each path's demand from run to run by this share, such as 0.3. --reoptimize then
            updates the forecast from the bookings so far.
        compare_update: Also run each method without that update.
        structure: What `demand` means where products has no structure column.
        steps: Periods a frame, each with at most one request, in place of Poisson arrivals.
        buckets: The most virtual buckets on a leg. The default is 256 for emsrb and otherwise 16.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
        precision: Of the dynamic programs.
    """
    from fareadj_jax.workflows import evaluate as workflow

    began = time.perf_counter()
    reporting.check(out)
    with working():
        reporting.check_output(out, "evaluate", workflow.Evaluation, format)
        network, seconds = load_network(source, structure, reading)
        result = workflow.evaluate(
            network,
            method=[name for names in method for name in names.split(",")],
            adjust=(not no_adjust, no_adjust) if compare_adjust else not no_adjust,
            runs=runs,
            seed=seed,
            reoptimize=reoptimize,
            demand_cv=demand_cv,
            compare_update=compare_update,
            steps=steps,
            buckets=buckets,
            device=device,
            precision=precision,
            controls=list(controls) or None,
            **parts.keywords(),
            encoding=reading.encoding,
            decimal=reading.decimal,
        )
        result.summary["seconds"] = seconds | result.summary["seconds"]
        files = reporting.write(result, out, format)
    note([*result.notices, *of_evaluation(result.summary["settings"])])
    legs = len(result.leg_loads) // len(result.methods)
    size = f"{counted(runs, 'run')} of {counted(legs, leg_noun(network))}"
    say(f"Simulated {size}, in {time.perf_counter() - began:.1f} s on {result.summary['device']}.")
    _summarise(result)
    say_written(files)


def _summarise(result: "Evaluation") -> None:
    rows = list(result.methods.iter_rows(named=True))
    names = [row["method"] + ("" if row["adjust"] else ", not adjusted") for row in rows]
    columns = {"Revenue": ("revenue", "{:,.0f}"), "Std error": ("revenue_se", "{:,.1f}")}
    columns |= {"Load factor": ("load_factor", "{:.1f}%"), "Gap to bound": ("gap", "{:.2f}%")}
    if "refunds" in rows[0]:
        columns = {"Net revenue": columns.pop("Revenue"), **columns, "Refunds": ("refunds", "{:,.0f}")}
        columns |= {"Denied in 10,000": ("denied_per_10000", "{:,.1f}")}
    if len(rows) > 1:
        columns |= {
            "Against first": ("difference", "{:+,.0f}"),
            "Its std error": ("difference_se", "{:,.1f}"),
        }
    say()
    cells = ([figure(row[column], form) for column, form in columns.values()] for row in rows)
    say_table(("Method", *columns), ((name, *line) for name, line in zip(names, cells, strict=True)))
    say()
    say(f"  Upper bound {result.upper_bound:,.0f}, by {result.summary['bound_method']}: no policy beats it.")
    say()
    mixes = result.class_mix.partition_by("method", "adjust")
    shown = sorted(mixes[0]["bookings"].arg_sort(descending=True)[:CLASSES_SHOWN])
    shares = ([figure(share, "{:.1f}%") for share in mix["share"][shown]] for mix in mixes)
    say_table(
        ("Share of bookings", *mixes[0]["class"][shown]),
        ((name, *line) for name, line in zip(names, shares, strict=True)),
    )
