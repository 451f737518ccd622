"""From a carrier's system in the settings to its method and its belief about sell-up."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.demand.willingness import frat5_of
from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.network.problem import Paths
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import PRESETS
from fareadj_jax.simulation.carriers.settings import Faults, Settings, System, curve_by_frame
from fareadj_jax.simulation.carriers.world import NOTHING_OWN, Airline, Method, OwnCode

# Beta [frames, paths] from a file, for these paths and days. It is NaN where the file has none.
SellupReader: TypeAlias = Callable[[str, Sequence[str], Floats], Floats]

BANDS = 32  # for booking limits under the width rule


def check_system(name: str, system: System, faults: Faults) -> None:
    is_own, hybrid = isinstance(system.forecast, Forecaster), system.forecast == "hybrid"
    beliefs, given = (system.frat5 is not None) + (system.sellup is not None), system.model_fields_set
    preset = PRESETS.get(system.optimizer) if isinstance(system.optimizer, str) else None
    optimizer, valuation = system.model_dump()["optimizer"], preset and preset.valuation
    is_exact_dp = preset and preset.leg_solver == "bellman" and system.bucket_rule == "balanced"
    checks = (
        (hybrid and beliefs != 1, "a hybrid forecast needs one belief about sell-up", "Give frat5 or sellup"),
        (hybrid and not system.unconstrain, "a hybrid forecast always unconstrains", "Remove unconstrain"),
        (
            not (hybrid or is_own) and (system.adjustment or beliefs),
            "adjustment, frat5 and sellup need a hybrid forecast",
            'Add forecast = "hybrid", or remove them',
        ),
        (
            is_own and (beliefs or not system.unconstrain),
            "frat5, sellup and unconstrain do not reach a Forecaster",
            "Remove them, and give it parameters of its own",
        ),
        (is_own and system.adjustment > 1, "a Forecaster's adjustment is above 1", "Give from 0 to 1"),
        (0 < system.adjustment < 0.01, "adjustment is too small", "Give 0 for none, or 0.01 or more"),
        ((hybrid or is_own) and optimizer == "fcfs", "fcfs uses no forecast", "Choose another optimizer"),
        (
            system.nesting == "class"
            and (optimizer != "emsrb" or system.adjustment or system.buckets or "bucket_rule" in given),
            "nesting by class is for emsrb without adjustment or buckets",
            "Remove nesting",
        ),
        (
            system.buckets and (not preset or not preset.buckets or is_exact_dp),
            f"{optimizer} has no buckets" + " under the balanced rule" * bool(is_exact_dp),
            "Remove buckets",
        ),
        (
            system.bucket_rule != "width" and not preset,
            f"bucket_rule does nothing for {optimizer}",
            "Remove bucket_rule",
        ),
        (
            system.lp != "smooth" and valuation in (None, "prorated"),
            f"{optimizer} solves no LP",
            "Remove lp",
        ),
        (
            system.proration != "distance" and valuation != "prorated",
            f"{optimizer} does not prorate",
            "Remove proration",
        ),
    )
    for bad, fault, remedy in checks:
        if bad:
            faults.add(("systems", name), fault, remedy)


def method_of(system: System, classes: int, paths: Paths, most_seats: int) -> Method:
    optimizer: Any = system.optimizer
    forecast: Any = system.forecast
    own = OwnCode(
        optimizer if isinstance(optimizer, Optimizer) else None,
        forecast if isinstance(forecast, Forecaster) else None,
    )
    name, by_class = optimizer if optimizer in list(PRESETS) else "lp", system.nesting == "class"
    has_bands = system.bucket_rule == "width" and PRESETS[name].leg_solver == "emsrb"
    buckets = max(classes, 2) if by_class else system.buckets or (BANDS if has_bands else None)
    parts = {"lp": system.lp, "bucket_rule": system.bucket_rule, "proration": system.proration}
    return Method(
        forecast=None if optimizer == "fcfs" else "own" if own.forecaster else forecast,
        unconstrain=system.unconstrain,
        adjusts=system.adjustment > 0,
        options=MethodOptions(name, buckets=buckets, **parts),  # type: ignore[arg-type]
        by_class=by_class,
        paths=paths,
        most_seats=most_seats,
        own=own if own.optimizer or own.forecaster else NOTHING_OWN,
    )


def believed_frat5(
    settings: Settings,
    label: str,
    system: System,
    airline: Airline,
    paths: list[str],
    days: Floats,
    read_sellup: SellupReader,
    faults: Faults,
) -> Floats:
    """The carrier's belief [frames, paths], relative to each path's lowest fare."""
    belief = system.frat5 or 2.0  # a standard forecast never looks at it
    curve = np.full(len(days), belief if isinstance(belief, float) else np.nan)
    if isinstance(belief, str) and belief in settings.frat5:
        curve = curve_by_frame(settings.frat5[belief], days, ("frat5", belief), faults)
    elif isinstance(belief, str):
        remedy = "Give a number above 1, or the name of a curve under frat5"
        faults.add(("systems", label, "frat5"), f"{belief} is not a FRAT5", remedy)
    if system.sellup is None:
        return np.repeat(curve[:, None], len(paths), axis=1)
    beta = read_sellup(system.sellup, paths, days)
    if len(lacking := np.argwhere(np.isnan(beta) & np.asarray(airline.on_sale).any(1))):
        fault = f"the table has no beta for {paths[lacking[0, 1]]} at days_prior {days[lacking[0, 0]]:g}"
        faults.add(("systems", label, "sellup"), fault, "Calibrate on a history of the same network")
    frat5: Floats = frat5_of(np.nan_to_num(beta, nan=1.0), np.asarray(airline.fare[-1]))
    return np.clip(frat5, 1.001, 1e6)
