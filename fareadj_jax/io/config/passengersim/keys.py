"""What each of PassengerSim's keys is to us. One that is in none of these tables is not modelled."""

from collections.abc import Sequence
from typing import NamedTuple


class Keys(NamedTuple):
    ours: dict[str, str]  # our name for each that is read
    idle: str = ""  # these cannot change a result, or matter only beside a key that is not modelled
    usual: str = ""  # as `key=value`: what this simulator does anyway, or PassengerSim's default
    slight: str = ""  # not modelled, but with little effect on revenue


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


IDLE_PREFIXES = ("debug_", "capture_", "save_", "write_", "show_", "cp_", "anc")
MARKET = {"orig": "origin", "dest": "destination"}
SECTIONS = Keys(
    _same("simulation_controls choice_models carriers airlines classes dcps booking_curves frat5_curves")
    | _same("todd_curves dwm_tolerance places legs paths markets demands fares"),
    "scenario db outputs tags snapshot_filters raw_license_certificate rm_systems other_controls "
    "load_factor_curves blf_curves",
)
CONTROLS = Keys(
    {
        "num_trials": "run.trials",
        "num_samples": "run.departures",
        "burn_samples": "run.burn",
        "random_seed": "run.seed",
        "demand_multiplier": "passengers.multiplier",
        "sys_k_factor": "passengers.day_cv",
        "mkt_k_factor": "passengers.market_cv",
        "segment_k_factor": "passengers.segment_cv",
        "simple_k_factor": "passengers.own_cv",
        "tot_z_factor": "passengers.variance_ratio",
        "max_connect_time": "booking.max_connection",
    },
    "update_frequency base_date controller_time_zone dcp_hour prorate_revenue allow_unused_restrictions",
    "timeframe_demand_allocation=pods timeframe_demand_allocation=v2 tf_k_factor=0 tf_k_factor=0.1 "
    "tf_z_factor=1 tf_z_factor=2 dwm_lite=false generate_3seg=false simple_cv100=0 "
    "use_standard_todd_curves=false use_standard_frat5_curves=true",
    "timeframe_demand_allocation tf_k_factor tf_z_factor dwm_lite double_capacity_until",
)
BUILDER = Keys({}, "nonstop_leg_path_id_alignment", "max_legs=2 existing_paths=keep")
CHOICE = Keys(
    _same("emult restrictions")
    | {"path_quality": "connection", "replanning": "other_time", "early_dep": "early", "late_arr": "late"}
    | dict.fromkeys(("airline_pref_pods", "preferred_carrier"), "other_carrier"),
    "name kind basefare_mult",
    "basefare_mult2=1 non_stop_multiplier=1 connection_multiplier=1",
)
WAVES = tuple(f"tod_{wave}{cycles}p" for cycles in (2, 4, 6) for wave in ("sin", "cos"))
LOGIT = Keys(
    _same(f"emult nonstop duration {' '.join(WAVES)}") | {"price": "fare", "intercept": "no_purchase"},
    "name kind",
    "free_bag=0 early_boarding=0 same_day_change=0",
)
CARRIER = Keys(
    _same("rm_system rm_system_options frat5 history_length proration_rule classes"),
    "name load_factor_curve cabin_ordering",
    "brand_preference=1 truncation_rule=3 fare_adjustment_scale=1 store_q_history=false store_q_history=true",
    "truncation_rule",
)
OPTIONS = Keys(
    _same("bid_price_vector forecast_algorithm fare_adjustment")
    | {"fare_adjustment_scale": "adjustment", "exp_smoothing_alpha": "alpha"}
    | {"variance_is_ratio_of_mean": "q_variance"},
    "name",
    "emsr_variant=b regression_weight=none max_cap=0 max_cap=10",
)
CURVE = Keys({"curve": "curve", "probabilities": "curve"}, "name", "max_cap=10 enforce_monotonic=true")
PLACE = Keys(
    _same("lat lon time_zone tz_offset") | {"mct": "min_connection", "max_connect_time": "max_connection"},
    "name label country state",
)
LEG = Keys(
    MARKET
    | _same("carrier capacity distance")
    | {"fltno": "flight", "dep_time": "departs", "arr_time": "arrives"},
    "leg_id date arr_day time_adjusted orig_timezone dest_timezone tags dep_time_offset arr_time_offset",
)
PATH = Keys({"legs": "legs"}, "orig dest path_id", "path_quality_index=0 path_quality_index=1")
MARKETS = Keys(MARKET | _same("demand_multiplier"))
DEMAND = Keys(
    MARKET
    | _same("segment curve distance")
    | {"base_demand": "demand", "todd_curve": "time_of_day", "dwm_tolerance": "tolerance"}
    | dict.fromkeys(("reference_fare", "reference_price"), "reference_fare"),
    "choice_model",
    "deterministic=false prob_saturday_night=0",
)
FARE = Keys(
    MARKET
    | _same("carrier advance_purchase restrictions cabin")
    | {"booking_class": "class", "price": "fare"},
    "category brand",
    "min_stay=0 saturday_night_required=false",
)

# Where its defaults differ from ours. They hold for a study whose demands are in its files.
DEFAULTS = {
    "run": {"trials": 1, "departures": 600, "seed": 42},
    "booking": {"min_connection": 30, "limit_circuity": True},
}
# The mean tolerance in hours, by steps of 500 miles.
TOLERANCES = {
    "business": (1.24, 3.318, 3.544, 3.765, 3.971, 4.159, 5.356, 10.5, 10.78, 10.96, 24),
    "leisure": (2.034, 4.617, 4.936, 5.245, 5.536, 5.801, 6.379, 12.7, 13.04, 13.327, 24),
}
STANDARD_TODD = [f"Standard_TODD_Curve_{hours:02}" for hours in range(24)]


def their_place(place: Sequence[str | int]) -> list[str | int]:
    """A place in our settings, as the YAML names it."""
    whole = {ours: f"simulation_controls.{name}" for name, ours in CONTROLS.ours.items()}
    whole |= {"booking.days_prior": "dcps", "booking.classes": "classes"}
    if found := whole.get(".".join(map(str, place[:2]))):
        return [found, *place[2:]]
    sections = {"curves": "booking_curves", "frat5": "frat5_curves", "segments": "choice_models"}
    sections |= {"time_of_day": "todd_curves", "systems": "rm_system"}
    tables = {"segments": [LOGIT, CHOICE], "legs": [LEG], "demands": [DEMAND], "fares": [FARE]}
    tables |= {"places": [PLACE], "systems": [OPTIONS]}
    theirs: dict[object, str] = {
        ours: name for keys in tables.get(str(place[0]), ()) for name, ours in keys.ours.items()
    }
    return [sections.get(str(place[0]), place[0]), *(theirs.get(key, key) for key in place[1:])]
