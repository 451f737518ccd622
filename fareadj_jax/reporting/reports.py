"""A report for any command's result."""

from collections.abc import Sequence

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.results import Results
from fareadj_jax.reporting import calibrate, compare, forecast, optimize, revenue, sensitivity
from fareadj_jax.reporting.page import Report
from fareadj_jax.workflows.calibrate import Calibration
from fareadj_jax.workflows.compare import Comparison
from fareadj_jax.workflows.evaluate import Evaluation
from fareadj_jax.workflows.forecast import Forecast
from fareadj_jax.workflows.optimize import Controls
from fareadj_jax.workflows.sensitivity import Sensitivity
from fareadj_jax.workflows.simulate import Simulation


def report(result: Results, *, legs: str | Sequence[str] = (), paths: str | Sequence[str] = ()) -> Report:
    """Chart a result. The report has `charts` by name and `html`, and `result.write` takes it to save it.

    Args:
        result: of `optimize`, `compare`, `evaluate`, `forecast`, `calibrate`, `sensitivity` or `simulate`.
        legs: to show in detail, for `optimize` and `sensitivity`. The default is those that matter most.
        paths: likewise, and for `forecast` and `calibrate` too.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> "frontier A" in fa.report(fa.optimize(network)).charts
        True
    """
    legs, paths = ([names] if isinstance(names, str) else list(names) for names in (legs, paths))
    if isinstance(result, Controls):
        contents = optimize.contents(result, legs, paths)
    elif isinstance(result, Sensitivity):
        contents = sensitivity.contents(result, legs, paths)
    elif isinstance(result, Calibration) and not legs:
        contents = calibrate.contents(result, paths)
    elif isinstance(result, Forecast) and not legs:
        contents = forecast.contents(result, paths)
    elif isinstance(result, Evaluation) and not (legs or paths):
        contents = revenue.of_evaluation(result)
    elif isinstance(result, Simulation) and not (legs or paths):
        contents = revenue.of_simulation(result)
    elif isinstance(result, Comparison) and not (legs or paths):
        contents = compare.contents(result)
    elif isinstance(result, Comparison | Calibration | Forecast | Evaluation | Simulation):
        fault = f"the report of {result.summary['command']} shows no single {'leg' if legs else 'path'}"
        raise InputError(InputProblem(fault, f"Leave out {'legs' if legs else 'paths'}"))
    else:
        remedy = (
            "Pass the result of optimize, compare, evaluate, forecast, calibrate, sensitivity or simulate"
        )
        raise InputError(InputProblem(f"there is no report for a {type(result).__name__}", remedy))
    return Report(contents, result.summary)
