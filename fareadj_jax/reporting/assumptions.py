"""What a run took for granted. The commands print these beside the notices, and the reports list them."""

from collections.abc import Mapping
from typing import Any

from fareadj_jax.base.display import counted
from fareadj_jax.optimizers.presets import PRESETS


def arrivals(steps: int | None) -> str:
    if not steps:
        return "Arrivals are taken as Poisson."
    return f"Each frame has {counted(steps, 'period')} of at most one request."


def of_optimize(settings: Mapping[str, Any], connected: bool) -> list[str]:
    if (preset := PRESETS.get(settings["method"])) is None:
        return []
    if preset.leg_solver == "fixed":
        return ["Demand is taken as certain."]
    if preset.leg_solver == "bellman":
        return [arrivals(settings["steps"])]
    how = "equally" if settings["proration"] == "equal" else "by distance"
    split = f", and a connecting fare is split {how} among its legs" * (
        connected and preset.valuation == "prorated"
    )
    return [f"Demand is taken as normal, with the square root of its mean where no sd is given{split}."]


def of_evaluation(settings: Mapping[str, Any]) -> list[str]:
    if again := settings["reoptimize"]:
        return [arrivals(settings["steps"]), f"Controls are solved {again + 1:,} times in each run."]
    is_static = any(name in ("davn", "emsrb", "lp") for name, _ in settings["compared"])
    advice = " Those of davn, emsrb and lp are meant to be renewed: try --reoptimize." * is_static
    return [arrivals(settings["steps"]), f"Controls are solved once, at the start.{advice}"]


def of_sensitivity(settings: Mapping[str, Any], connected: bool) -> list[str]:
    smoothed = "Displacement costs come from an LP smoothed by 1% of each path's top value."
    return [arrivals(settings["steps"]), *[smoothed] * connected]
