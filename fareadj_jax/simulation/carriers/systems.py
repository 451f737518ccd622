"""From a carrier's system in the settings to its method."""

from typing import Any

from fareadj_jax.forecasting.forecaster import Forecaster
from fareadj_jax.forecasting.pickup import REGRESSIONS
from fareadj_jax.network.problem import Paths
from fareadj_jax.optimizers.options import MethodOptions
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import PRESETS
from fareadj_jax.simulation.carriers.settings import SELLING_UP, Faults, System
from fareadj_jax.simulation.carriers.world import NOTHING_OWN, Method, OwnCode

BANDS = 32  # for booking limits under the width rule


def check_system(name: str, system: System, faults: Faults) -> None:
    is_own, hybrid = isinstance(system.forecast, Forecaster), system.forecast in SELLING_UP
    beliefs, given = (system.frat5 is not None) + (system.sellup is not None), system.model_fields_set
    preset = PRESETS.get(system.optimizer) if isinstance(system.optimizer, str) else None
    optimizer, valuation = system.model_dump()["optimizer"], preset and preset.valuation
    forecast, by_leg = system.model_dump()["forecast"], system.forecast_by == "leg"
    changed = system.model_dump(exclude_defaults=True)
    is_exact_dp = preset and preset.leg_solver == "bellman" and system.bucket_rule == "balanced"
    checks = (
        (
            hybrid and beliefs != 1,
            f"a {forecast} forecast needs one belief about sell-up",
            "Give frat5 or sellup",
        ),
        (
            hybrid and not system.unconstrain,
            f"a {forecast} forecast always unconstrains",
            "Remove unconstrain",
        ),
        (
            forecast == "smoothing" and system.unconstrain not in (True, "em"),
            "smoothing always unconstrains by EM",
            "Remove unconstrain",
        ),
        ("alpha" in changed and forecast != "smoothing", "alpha is for smoothing", "Remove alpha"),
        (
            "q_variance" in changed and forecast not in REGRESSIONS,
            "q_variance is for the conditional and q forecasts",
            "Remove q_variance",
        ),
        (
            "adjustment_form" in changed and not hybrid,
            "adjustment_form needs a hybrid, conditional or q forecast",
            "Remove adjustment_form",
        ),
        (
            system.adjustment_form == "ki" and system.adjustment > 1,
            "the ki form takes an adjustment of 1 at most",
            "Lower adjustment",
        ),
        (
            by_leg and (system.nesting != "class" or is_own or system.sellup),
            "a forecast by leg is for emsrb with nesting by class, a built-in forecast and no sellup table",
            'Set forecast_by = "path"',
        ),
        (system.daily and optimizer == "fcfs", "fcfs has nothing to optimise daily", "Remove daily"),
        (
            not system.bid_price_vector and optimizer != "probp",
            "bid_price_vector is for probp",
            "Remove bid_price_vector",
        ),
        (
            not (hybrid or is_own) and (system.adjustment or beliefs),
            "adjustment, frat5 and sellup need a hybrid forecast",
            'Add forecast = "hybrid", or remove them',
        ),
        (
            is_own and (beliefs or system.unconstrain is not True),
            "frat5, sellup and unconstrain do not reach a Forecaster",
            "Remove them, and give it parameters of its own",
        ),
        (is_own and system.adjustment > 1, "a Forecaster's adjustment is above 1", "Give from 0 to 1"),
        (0 < system.adjustment < 0.01, "adjustment is too small", "Give 0 for none, or 0.01 or more"),
        ("forecast" in changed and optimizer == "fcfs", "fcfs uses no forecast", "Choose another optimizer"),
        (
            system.nesting == "class" and (optimizer != "emsrb" or system.buckets or "bucket_rule" in given),
            "nesting by class is for emsrb without buckets",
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
            system.lp != "smooth" and valuation in (None, "prorated", "by prices"),
            f"{optimizer} solves no LP",
            "Remove lp",
        ),
        (
            system.proration != "distance" and valuation != "prorated",
            f"proration does nothing for {optimizer}",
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
    has_bands = system.bucket_rule == "width" and PRESETS[name].takes_normal_demand
    buckets = max(classes, 2) if by_class else system.buckets or (BANDS if has_bands else None)
    parts = {"lp": system.lp, "bucket_rule": system.bucket_rule, "proration": system.proration}
    return Method(
        forecast=None if optimizer == "fcfs" else "own" if own.forecaster else forecast,
        unconstrain="em" if system.unconstrain is True else system.unconstrain or None,
        adjusts=system.adjustment > 0,
        explores=system.explore > 0,
        matches=system.match_rivals,
        options=MethodOptions(name, buckets=buckets, by_seat=system.bid_price_vector, **parts),  # type: ignore[arg-type]
        by_class=by_class,
        paths=paths,
        most_seats=most_seats,
        own=own if own.optimizer or own.forecaster else NOTHING_OWN,
        by_leg=system.forecast_by == "leg",
        daily=system.daily,
        adjustment_form=system.adjustment_form,
        alpha=system.alpha,
        q_variance=system.q_variance,
    )
