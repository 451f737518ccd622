"""PassengerSim's systems and standard FRAT5 curves, by their names there.

The definitions and figures are from PassengerSim 0.83 (PassengerSim LLC, BSD 3-Clause).
"""

from collections.abc import Mapping
from typing import Any

_BY_LEG = {"optimizer": "emsrb", "nesting": "class", "forecast_by": "leg"}
_PROBP = {"optimizer": "probp", "daily": True}
_DP = {"optimizer": "dp", "daily": True}
_ADJUSTED = {"adjustment": 0.5, "adjustment_form": "mr"}
_ONE_PRICE = {"bid_price_vector": False}
SYSTEMS: dict[str, dict[str, Any]] = {
    "FCFS": {"optimizer": "fcfs"},
    "E": _BY_LEG,
    "E_NoDetruncation": _BY_LEG | {"unconstrain": False},
    "L": _BY_LEG | _ADJUSTED | {"forecast": "conditional"},
    "Qe": _BY_LEG | _ADJUSTED | {"forecast": "q"},
    "P": _PROBP,
    "M": _PROBP | _ADJUSTED | _ONE_PRICE | {"forecast": "conditional"},
    "Q": _PROBP | _ADJUSTED | _ONE_PRICE | {"forecast": "q"},
    "U": _DP,
    "V": _DP | _ADJUSTED | {"forecast": "conditional"},
    "Qu": _DP | _ADJUSTED | {"forecast": "q"},
}

FRAT5_DAYS = (1, 3, 5, 7, 10, 14, 17, 21, 24, 28, 31, 35, 42, 49, 56, 63)
FRAT5 = {
    "curve_A": (4, 3.95, 3.88, 3.8, 3.72, 3.6, 3.08, 2.68, 2.24, 2.12, 2, 1.88, 1.75, 1.7, 1.6, 1.6),
    "curve_B": (3.5, 3.5, 3.4, 3.4, 3.3, 3.2, 2.7, 2.3, 1.9, 1.8, 1.7, 1.6, 1.5, 1.5, 1.4, 1.4),
    "curve_C": (3, 3, 2.91, 2.91, 2.83, 2.74, 2.31, 1.97, 1.63, 1.54, 1.46, 1.37, 1.29, 1.29, 1.2, 1.2),
    "curve_D": (2.5, 2.5, 2.47, 2.46, 2.43, 2.4, 1.95, 1.75, 1.55, 1.45, 1.37, 1.3, 1.25, 1.25, 1.15, 1.15),
    "curve_E": (2, 2, 1.97, 1.96, 1.93, 1.9, 1.59, 1.51, 1.44, 1.37, 1.31, 1.25, 1.2, 1.15, 1.1, 1.1),
    "curve_F": (
        1.96,
        1.81,
        1.7,
        1.63,
        1.56,
        1.51,
        1.47,
        1.44,
        1.41,
        1.38,
        1.36,
        1.34,
        1.32,
        1.31,
        1.29,
        1.28,
    ),
    "curve_G": (1.5, 1.47, 1.43, 1.4, 1.37, 1.34, 1.3, 1.27, 1.24, 1.21, 1.17, 1.14, 1.11, 1.08, 1.04, 1.01),
    "flat_curve": (1.5,) * len(FRAT5_DAYS),
}


def with_named_systems(settings: Mapping[str, Any]) -> Mapping[str, Any]:
    """Fill in those that are used. One that is given its own optimizer is the user's own."""

    def members(section: Any) -> list[Any]:
        return list(section.values()) if isinstance(section, Mapping) else []

    if not isinstance(systems := settings.get("systems", {}), Mapping):
        return settings
    line_ups = [settings.get("carriers"), *members(settings.get("scenarios"))]
    used = [*systems, *(name for line_up in line_ups for name in members(line_up))]
    given = {name: systems.get(name, {}) for name in SYSTEMS if name in used}
    filled = {
        name: {**SYSTEMS[name], **own}
        for name, own in given.items()
        if isinstance(own, Mapping) and "optimizer" not in own
    }
    return {**settings, "systems": {**systems, **filled}}
