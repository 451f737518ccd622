"""`fareadj forecast`."""

import time
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from fareadj_jax.base.display import counted
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.cli.dated_forecast import say_departures
from fareadj_jax.cli.options import Device, Format
from fareadj_jax.cli.reading import HISTORY_AS_SAVED, HistoryReading
from fareadj_jax.cli.reporting import NO_REPORT, PathReporting
from fareadj_jax.cli.screen import note, say, say_written, working


def forecast(
    history: list[Path],
    /,
    *,
    out: Path | None = None,
    method: Literal["standard", "hybrid", "conditional", "q", "smoothing"] | None = None,
    frat5: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    sellup: Literal["exponential", "tabulated"] | None = None,
    alpha: float | None = None,
    format: Format = "csv",
    device: Device | None = None,
    reporting: PathReporting = NO_REPORT,
    reading: HistoryReading = HISTORY_AS_SAVED,
) -> None:
    """Forecast demand from a booking history by the industry's methods, ready for `optimize`.

    Args:
        history: Tables of pick-up, of bookings on hand or of sales, and perhaps one of availability.
        out: The folder for the results. Without it, only the summary is printed.
        method: standard is pick-up with unconstraining, and the default. hybrid adds Q forecasting, and
            is the default with --frat5. conditional and q find Q by regression. smoothing is standard, with
            more weight on recent departures.
        frat5: One number, one for each frame from the earliest (1.4,1.8,2.5), or a table with the
            column frat5 and either or both of path and days_prior.
        sellup: A hybrid forecast's price demand goes into a sellup table that answers to a changed fare
            (exponential, the default with --today) or into products (tabulated).
        alpha: For smoothing, the weight of the latest departure. The default is 0.15.
        format: Of the result tables.
        device: The default is an accelerator if JAX finds one.
    """
    from fareadj_jax.workflows import forecast as workflow

    began = time.perf_counter()
    reporting.check(out)
    with working():
        reporting.check_output(out, "forecast", workflow.Forecast, format)
        curve = _curve(frat5) if frat5 else None
        made = workflow.forecast(
            *history,
            method=method,
            frat5=curve,
            sellup=sellup,
            alpha=alpha,
            device=device,
            **reading.keywords(),
        )
        files = reporting.write(made, out, format)
    note(made.notices)
    summary, seconds = made.summary, time.perf_counter() - began
    paths, frames, rows = (counted(summary[f"{noun}s"], noun) for noun in ("path", "frame", "row"))
    used = summary["settings"]["method"]
    say(f"Made a {used} forecast of {paths} in {frames} from {rows}, in {seconds:.1f} s.")
    say()
    say(f"  Bookings a departure  {summary['bookings']:,.1f}")
    say(f"  Demand a departure    {summary['demand']:,.1f}")
    if "price_demand" in made.products.columns:
        price = made.products["price_demand"] if made.sellup is None else made.sellup["demand"]
        say(f"  Price-oriented        {price.sum():,.1f}")
    if "net_demand" in summary:
        say(f"  Net demand            {summary['net_demand']:,.1f} after cancellations")
    say_departures(made.departures, summary)
    say_written(files)


def _curve(words: list[str]) -> list[float] | Path:
    try:
        return [float(number) for word in words for number in word.split(",") if number]
    except ValueError:
        if len(words) == 1 and Path(words[0]).is_file():
            return Path(words[0])
    fault = f"--frat5 {' '.join(words)} is neither numbers nor a file"
    raise InputError(InputProblem(fault, "Give 2, or one value for each frame as 1.4,1.8,2.5, or a table"))
