"""`fareadj calibrate`."""

import time
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from fareadj_jax.base.display import counted
from fareadj_jax.cli.dated_forecast import say_departures
from fareadj_jax.cli.options import Device, Format
from fareadj_jax.cli.reading import HISTORY_AS_SAVED, HistoryReading
from fareadj_jax.cli.reporting import NO_REPORT, PathReporting
from fareadj_jax.cli.screen import note, say, say_table, say_written, working

if TYPE_CHECKING:
    from fareadj_jax.workflows.calibrate import Calibration

PATHS_SHOWN = 8


def calibrate(
    history: list[Path],
    /,
    *,
    out: Path | None = None,
    sellup: Literal["exponential", "free"] = "exponential",
    format: Format = "csv",
    device: Device | None = None,
    reporting: PathReporting = NO_REPORT,
    reading: HistoryReading = HISTORY_AS_SAVED,
) -> None:
    """Fit sell-up and demand to a booking history, with standard errors, ready for `optimize`.

    Args:
        history: Tables of pick-up, of bookings on hand or of sales, and perhaps one of availability.
        out: The folder for the results. Without it, only the summary is printed.
        sellup: The curve's form. A free one has a share for each class, and goes into products as
            price_demand.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
    """
    from fareadj_jax.workflows import calibrate as workflow

    began = time.perf_counter()
    reporting.check(out)
    with working():
        reporting.check_output(
            out, "calibrate", workflow.Calibration, format, ["sellup"] * (sellup != "free")
        )
        if out and sellup == "free":
            workflow.refuse_other_sellup(out)
        context = copy_context()
        context.run(workflow.check_paths.set, partial(reporting.check_names, ()))
        fitted = context.run(workflow.calibrate, *history, sellup=sellup, device=device, **reading.keywords())
        files = reporting.write(fitted, out, format)
    note(fitted.notices)
    _summarise(fitted, time.perf_counter() - began)
    say_departures(fitted.departures, fitted.summary)
    say_written(files)


def _summarise(fitted: "Calibration", seconds: float) -> None:
    import polars as pl

    summary = fitted.summary
    paths, frames, rows = (counted(summary[f"{noun}s"], noun) for noun in ("path", "frame", "row"))
    say(f"Calibrated {paths} in {frames} from {rows}, in {seconds:.1f} s.")
    say()
    sources = ", ".join(f"{count:,} {source}" for source, count in summary["beta_sources"].items())
    say(f"  Beta       {sources}")
    say(f"  Evidence   {summary['evidence']:.0%}, which is how far the tables trust sell-up")
    if summary["markets"] < summary["paths"]:
        say(f"  Markets    {summary['markets']:,}, each fitted against its lowest open fare")
    say(f"  Converged  {summary['converged']:,} of {paths}")
    if "held_out_rmse" in summary:
        booked, predicted, error = (summary[f"held_out_{name}"] for name in ("bookings", "predicted", "rmse"))
        say(f"  Held out   {booked:,.0f} bookings, and {predicted:,.0f} predicted")
        plain = summary["fare_means_rmse"]
        say(f"  Error      {error:.3f} bookings a held-out period, against {plain:.3f} for means by fare")
    else:
        say("  Held out   nothing, as that takes a path with five departures")
    say()
    fits = fitted.path_fit.with_columns(name=fitted._history.paths)
    busiest = fits.sort("bookings", descending=True, maintain_order=True).head(PATHS_SHOWN)
    lines: list[tuple[str, ...]] = []
    keys = [name for name in ("path", "cabin") if name in busiest.columns]
    for *labels, name, source, bookings in busiest.select(
        *keys, "name", "beta_source", "bookings"
    ).iter_rows():
        curve = fitted._fit.frat5.filter(path=name).filter(pl.col("ladder") == pl.first("ladder"))
        ends = (f"{curve['frat5'][k]:.2f}" for k in (0, -1))
        error = curve["error"].to_numpy().mean()
        lines.append((" ".join(filter(None, labels)), source, f"{bookings:,}", *ends, f"{error:.0%}"))
    title = "Busiest paths" if summary["paths"] > PATHS_SHOWN else "Path"
    say_table((title, "Beta", "Bookings", "First FRAT5", "Last FRAT5", "Beta's error"), lines, 2)
