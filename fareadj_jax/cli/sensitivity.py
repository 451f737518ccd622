"""`fareadj sensitivity`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fareadj_jax.base.display import counted
from fareadj_jax.cli.options import Device, Format, Precision, Structure, leg_noun, load_network, plainly
from fareadj_jax.cli.reading import AS_SAVED, Reading
from fareadj_jax.cli.reporting import NO_REPORT, FocusedReporting
from fareadj_jax.cli.screen import figure, note, say, say_table, say_written, working
from fareadj_jax.reporting.assumptions import of_sensitivity

if TYPE_CHECKING:
    import polars as pl

    from fareadj_jax.workflows.sensitivity import Sensitivity

SHOWN = 5


def sensitivity(
    source: list[Path],
    /,
    *,
    out: Path | None = None,
    beta_scales: Annotated[tuple[float, ...], Parameter(consume_multiple=True, show_default=plainly)] = (
        0.5,
        0.75,
        1.5,
        2.0,
    ),
    runs: int | None = None,
    seed: int = 0,
    structure: Structure = "differentiated",
    steps: int | None = None,
    format: Format = "csv",
    device: Device | None = None,
    precision: Precision = "float32",
    reporting: FocusedReporting = NO_REPORT,
    reading: Reading = AS_SAVED,
) -> None:
    """Show what bid prices and revenue do when sell-up, demand, fares or overbooking's inputs are wrong.

    Args:
        source: As for optimize.
        out: The folder for the results. Without it, only the summary is printed.
        beta_scales: The multiples of beta on which to build controls, for the cost of being wrong.
        runs: Booking horizons to simulate for that cost, on legs that connect or with overbooking. The
            default falls from 2,048 to 8 as the network grows. 0 skips the cost of being wrong.
        seed: The same seed gives the same passengers.
        structure: What `demand` means where products has no structure column.
        steps: The paper's recursion with this many periods a frame, in place of Poisson arrivals.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
        precision: Of the dynamic programs and their derivatives.
    """
    from fareadj_jax.workflows import sensitivity as workflow

    began = time.perf_counter()
    reporting.check(out)
    with working():
        optional = ["wrong_beta"] * (runs != 0)
        reporting.check_output(out, "sensitivity", workflow.Sensitivity, format, optional)
        network, seconds = load_network(source, structure, reading)
        reporting.check_network(network)
        result = workflow.sensitivity(
            network,
            beta_scales=beta_scales,
            runs=runs,
            seed=seed,
            steps=steps,
            device=device,
            precision=precision,
        )
        result.summary["seconds"] = seconds | result.summary["seconds"]
        files = reporting.write(result, out, format)
    note([*result.notices, *of_sensitivity(result.summary["settings"], network.has_connections)])
    size = (
        f"{counted(result.summary['legs'], leg_noun(network))} and {counted(result.summary['paths'], 'path')}"
    )
    say(f"Differentiated {size}, in {time.perf_counter() - began:.1f} s on {result.summary['device']}.")
    _summarise(result)
    say_written(files)


def _summarise(result: "Sensitivity") -> None:
    from fareadj_jax.network.timetable import with_labels
    from fareadj_jax.workflows.sensitivity import (
        INPUTS,
        OF_LEGS,
        most_sensitive,
        revenue_by_leg,
        titles_of,
    )

    def say_revenue(table: "pl.DataFrame", kind: str, inputs: dict[str, str]) -> None:
        parts = with_labels(most_sensitive(table, SHOWN)).select(kind, *inputs).rows()
        rows = [("Whole network", *(result.summary[name] for name in inputs)), *parts]
        say_table(("Revenue", *inputs.values()), ((name, *_for_one_percent(rest)) for name, *rest in rows))
        say()

    say()
    say(f"  Expected revenue is {result.expected_revenue:,.2f}. What a rise of 1% does:")
    say()
    say_revenue(result.path_sensitivity, "path", INPUTS)
    if (by_leg := revenue_by_leg(result.leg_sensitivity)) is not None:
        say_revenue(by_leg, "leg", OF_LEGS)
    inputs = titles_of(result.leg_sensitivity)
    legs = (
        with_labels(most_sensitive(result.leg_sensitivity, SHOWN)).select("leg", "bid_price", *inputs).rows()
    )
    lines = ((leg, figure(bid), *_for_one_percent(rest)) for leg, bid, *rest in legs)
    say_table(("Bid price", "Now", *inputs.values()), lines)
    if (doubtful := result.classes_in_doubt) is not None:
        say()
        say(f"  Beta's errors leave it in doubt whether to open {counted(len(doubtful), 'class')} now.")
    if result.wrong_beta is not None:
        say()
        columns = {"revenue": "{:,.0f}", "loss": "{:,.0f}", "loss_se": "{:,.1f}", "loss_percent": "{:.2f}%"}
        losses = (
            (
                f"beta x {row['beta_scale']:g}" if row["adjust"] else "no adjustment",
                *(figure(row[name], form) for name, form in columns.items()),
            )
            for row in result.wrong_beta.iter_rows(named=True)
        )
        say_table(("Controls built on", "Revenue", "Loss", "Std error", "Share"), losses)


def _for_one_percent(derivatives: list[float]) -> list[str]:
    return [f"{derivative / 100:+,.2f}" for derivative in derivatives]
