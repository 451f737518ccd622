"""PassengerSim's YAML, as our settings. What would change results and is not modelled is named."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.config.documents import merged, read_yaml

DEEPEST_INCLUDE = 32
EARTH_RADIUS = 3958.8  # miles

# For each of their sections, our name for each key. None marks a key that cannot change a result.
CONTROLS: dict[str, str | None] = {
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
} | dict.fromkeys(
    ("show_progress_bar", "update_frequency", "write_raw_files", "base_date", "controller_time_zone")
)
# Values at which a control is what this simulator does anyway.
AS_MODELLED = {
    "prorate_revenue": ("true",),
    "timeframe_demand_allocation": ("pods",),
    "dwm_lite": ("false",),
    "tf_k_factor": ("0", "0.0"),
    "tf_z_factor": ("1", "1.0"),
    "capacity_multiplier": ("1", "1.0"),
}
CHOICE: dict[str, str | None] = {
    "emult": "emult",
    "restrictions": "restrictions",
    "path_quality": "connection",
    "preferred_carrier": "other_carrier",
    "airline_pref_pods": "other_carrier",
    "replanning": "other_time",
} | dict.fromkeys(("name", "kind", "basefare_mult"))
MARKET = {"orig": "origin", "dest": "destination"}
LEG: dict[str, str | None] = {
    **MARKET,
    **{"fltno": "flight", "dep_time": "departs", "arr_time": "arrives"},
    **{name: name for name in ("carrier", "capacity", "distance")},
    **dict.fromkeys(("leg_id", "date", "arr_day", "time_adjusted", "orig_timezone", "dest_timezone", "tags")),
}
DEMAND: dict[str, str | None] = {
    **MARKET,
    **{"base_demand": "demand", "reference_price": "reference_fare", "reference_fare": "reference_fare"},
    **{"segment": "segment", "curve": "curve", "choice_model": None, "distance": None},
}
FARE: dict[str, str | None] = {
    **MARKET,
    **{"booking_class": "class", "price": "fare", "category": None},
    **{name: name for name in ("carrier", "advance_purchase", "restrictions")},
}
SYSTEMS = {
    "FCFS": {"optimizer": "fcfs"},
    "E": {"optimizer": "emsrb", "nesting": "class"},
    "E_NoDetruncation": {"optimizer": "emsrb", "nesting": "class", "unconstrain": False},
}
READ = ("simulation_controls", "choice_models", "carriers", "airlines", "classes", "dcps", "booking_curves")
READ_TOO = ("frat5_curves", "places", "legs", "paths", "demands", "fares", "include")
HARMLESS = ("scenario", "db", "outputs", "tags", "snapshot_filters", "raw_license_certificate")
NAMED = ("choice_models", "carriers", "airlines", "booking_curves", "frat5_curves", "places")
TRUE, FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


def read_passengersim(paths: Sequence[Path]) -> tuple[dict[str, Any], list[Path], list[str]]:
    """Our settings from these files, later ones over earlier; every file read; and notices."""
    loaded: dict[Path, dict[str, Any]] = {}
    theirs: dict[str, Any] = {}
    notices: list[str] = []
    for path in paths:
        theirs = _over(theirs, _with_includes(path, (), loaded, notices))
    reader = _Translation(theirs, ", ".join(map(str, paths)))
    return reader.settings(), list(loaded), notices + reader.notices()


def their_place(place: Sequence[str | int]) -> list[str | int]:
    """A place in our settings, as the YAML names it."""
    whole = {ours: f"simulation_controls.{name}" for name, ours in CONTROLS.items()}
    whole |= {"booking.days_prior": "dcps", "booking.classes": "classes"}
    if found := whole.get(".".join(map(str, place[:2]))):
        return [found, *place[2:]]
    sections = {"curves": "booking_curves", "frat5": "frat5_curves", "segments": "choice_models"}
    keys = {"segments": CHOICE, "legs": LEG, "demands": DEMAND, "fares": FARE}.get(str(place[0]), {})
    theirs: dict[object, str] = {ours: name for name, ours in keys.items()}
    return [sections.get(str(place[0]), place[0]), *(theirs.get(key, key) for key in place[1:])]


def _with_includes(
    path: Path, chain: tuple[Path, ...], loaded: dict[Path, dict[str, Any]], notices: list[str]
) -> dict[str, Any]:
    """Each file is merged once and remembered, so that repeated includes cannot multiply the work."""
    try:
        real = path.resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            InputProblem("this is not a usable file name", "Correct it", repr(str(path)))
        ) from error
    if real in chain:
        circle = " -> ".join(link.name for link in (*chain[chain.index(real) :], real))
        raise InputError(
            InputProblem(f"the includes form a cycle: {circle}", "Remove one of them", str(chain[-1]))
        )
    if len(chain) > DEEPEST_INCLUDE:
        raise InputError(
            InputProblem(f"includes nest over {DEEPEST_INCLUDE} deep", "Flatten them", str(path))
        )
    if real not in loaded:
        own, whole = read_yaml(path, notices), dict[str, Any]()
        names = own.pop("include", None) or []
        for name in names if isinstance(names, list) else [names]:
            if not isinstance(name, str):
                raise InputError(
                    InputProblem("include holds something other than names", "List file names", str(path))
                )
            whole = _over(whole, _with_includes(path.parent / name, (*chain, real), loaded, notices))
        loaded[real] = _over(whole, own)
    return loaded[real]


def _over(base: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Lists replace. A mapping laid over a named list changes the members that it names."""
    for section in NAMED:
        members = base.get(section)
        is_named = isinstance(members, list) and all(
            isinstance(m, dict) and isinstance(m.get("name"), str) for m in members
        )
        if members and is_named and isinstance(later.get(section), dict):
            base = base | {section: {member["name"]: member for member in members}}
    whole: dict[str, Any] = merged(base, later)
    return whole


class _Translation:
    def __init__(self, theirs: dict[str, Any], files: str) -> None:
        self.theirs, self.files = theirs, files
        self.unmodelled: dict[str, None] = {}
        self.assumed: list[str] = []

    def notices(self) -> list[str]:
        names = ", ".join(self.unmodelled)
        warning = (
            f"These PassengerSim settings are not modelled, so results may differ from its own: {names}."
        )
        return [warning] * bool(names) + self.assumed

    def settings(self) -> dict[str, Any]:
        for key, value in self.theirs.items():
            if key not in (*READ, *READ_TOO, *HARMLESS) and value:
                self.unmodelled[key] = None
        ours = self._controls()
        for their_name, name in (("dcps", "days_prior"), ("classes", "classes")):
            if self.theirs.get(their_name) is not None:
                ours["booking"][name] = self.theirs[their_name]
        days = ours["booking"].get("days_prior")
        if isinstance(days, list) and days[-1:] == ["0"]:  # departure itself, which starts no frame
            ours["booking"]["days_prior"] = days[:-1]
        legs = self._rows("legs")
        sections = {
            "curves": self._curves("booking_curves"),
            "frat5": self._curves("frat5_curves"),
            "segments": dict(self._segments()),
            "carriers": dict(self._carriers()),
            "legs": self._legs(legs),
            "paths": list(self._paths(legs)),
            "demands": [self._demand(row) for row in self._rows("demands")],
            "fares": [self._fare(row) for row in self._rows("fares")],
        }
        return ours | {"systems": SYSTEMS} | {name: section for name, section in sections.items() if section}

    def _refusal(self, place: str, fault: str, remedy: str) -> InputError:
        return InputError(InputProblem(fault, remedy, f"{self.files}, {place}"))

    def _mapping(self, value: Any, place: str) -> dict[str, Any]:
        if not isinstance(value, dict | None):
            raise self._refusal(place, "this is not a mapping", "Write `name: value` lines under it")
        return {key: item for key, item in (value or {}).items() if item is not None}

    def _rows(self, section: str) -> list[dict[str, Any]]:
        rows = self.theirs.get(section) or []
        if not isinstance(rows, list):
            raise self._refusal(section, "this is not a list", "Begin each entry with a dash")
        return [self._mapping(row, f"{section}, entry {k}") for k, row in enumerate(rows, 1)]

    def _named(self, section: str) -> dict[str, dict[str, Any]]:
        if isinstance(members := self.theirs.get(section), dict):
            return {name: self._mapping(member, f"{section}.{name}") for name, member in members.items()}
        named: dict[str, dict[str, Any]] = {}
        for k, row in enumerate(self._rows(section), 1):
            if not isinstance(row.get("name"), str) or row["name"] in named:
                raise self._refusal(f"{section}, entry {k}", "it has no name of its own", "Give it one")
            named[row["name"]] = row
        return named

    def _renamed(self, row: dict[str, Any], names: dict[str, str | None], section: str) -> dict[str, Any]:
        self.unmodelled |= {f"{section}.{key}": None for key in row if key not in names}
        return {ours: value for key, value in row.items() if (ours := names.get(key))}

    def _number(self, text: Any, place: str) -> float:
        try:
            if math.isfinite(number := float(text)):
                return number
        except (TypeError, ValueError):
            pass
        raise self._refusal(place, f"{str(text)[:40]} is not a number", "Write one, such as 1.5")

    def _controls(self) -> dict[str, Any]:
        place = "simulation_controls"
        controls = self._mapping(self.theirs.get(place), place)
        ours: dict[str, Any] = {"run": {}, "passengers": {}, "booking": {}}
        if (disabled := controls.pop("disable_ap", None)) is not None:
            if str(disabled).lower() not in TRUE + FALSE:
                raise self._refusal(f"{place}.disable_ap", "this is not true or false", "Write one of them")
            ours["booking"]["advance_purchase"] = disabled.lower() in FALSE
        # Both of these are noise of one demand's own.
        if by_type := self._number(controls.pop("pax_type_k_factor", 0), f"{place}.pax_type_k_factor"):
            simple = self._number(controls.get("simple_k_factor", 0), f"{place}.simple_k_factor")
            controls["simple_k_factor"] = math.hypot(by_type, simple)
        builder = self._mapping(controls.pop("connection_builder", None), f"{place}.connection_builder")
        self._renamed(builder, {"nonstop_leg_path_id_alignment": None}, f"{place}.connection_builder")
        controls = {
            key: value
            for key, value in controls.items()
            if str(value).lower() not in AS_MODELLED.get(key, ())
        }
        for name, value in self._renamed(controls, CONTROLS, place).items():
            section, key = name.split(".")
            ours[section][key] = value
        noise = ("sys_k_factor", "mkt_k_factor", "simple_k_factor", "tot_z_factor")
        if self.theirs.get("demands") and (absent := [key for key in noise if key not in controls]):
            self.assumed.append(
                f"The YAML has no {', '.join(absent)}: fareadj's defaults apply, not PassengerSim's."
            )
        return ours

    def _curves(self, section: str) -> dict[str, Any]:
        curves = {}
        for name, member in self._named(section).items():
            if str(member.get("max_cap")) in ("10", "10.0"):
                del member["max_cap"]
            curves[name] = self._renamed(member, {"curve": "curve", "name": None}, section).get("curve")
        return curves

    def _segments(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for name, model in self._named("choice_models").items():
            if model.get("kind", "pods") != "pods":
                fault = f"the kind {str(model['kind'])[:40]} is not modelled"
                raise self._refusal(f"choice_models.{name}", fault, "Use the kind pods")
            if "replanning" in model:
                self.unmodelled["choice_models.replanning's decision window"] = None
            yield name, self._renamed(model, CHOICE, "choice_models")

    def _carriers(self) -> Iterator[tuple[str, Any]]:
        for name, carrier in (self._named("airlines") | self._named("carriers")).items():
            own = self._renamed(carrier, {"rm_system": "system", "name": None}, "carriers")
            yield name, own.get("system")

    def _legs(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        places, legs = self._named("places"), []
        for place in places.values():
            self._renamed(
                place,
                dict.fromkeys(("name", "label", "lat", "lon", "time_zone", "country", "state")),
                "places",
            )
        for k, row in enumerate(rows, 1):
            leg = self._renamed(row, LEG, "legs")
            ends = [str(row.get(end)) for end in MARKET]
            if "distance" not in leg and all({"lat", "lon"} <= places.get(end, {}).keys() for end in ends):
                angles = (
                    self._number(places[end][axis], f"places.{end}")
                    for end in ends
                    for axis in ("lat", "lon")
                )
                leg["distance"] = _great_circle(*map(math.radians, angles))
            hours, _, minutes = str(leg.get("arrives")).partition(":")
            if (later := self._number(row.get("arr_day", 0), f"legs, entry {k}")) and hours[:3].isdecimal():
                leg["arrives"] = f"{self._number(hours, f'legs, entry {k}') + 24 * later:.0f}:{minutes}"
            legs.append(leg)
        if len({str(row.get("date")) for row in rows}) > 1:
            self.unmodelled["legs.date"] = None
        return legs

    def _paths(self, legs: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        by_id: dict[str, list[dict[str, Any]]] = {}
        for leg in legs:
            by_id.setdefault(str(leg.get("leg_id", leg.get("fltno"))), []).append(leg)
        for k, row in enumerate(self._rows("paths"), 1):
            ids = self._renamed(row, {"legs": "legs", **dict.fromkeys((*MARKET, "path_id"))}, "paths").get(
                "legs"
            )
            found = [by_id.get(str(one), []) for one in ids] if isinstance(ids, list) else []
            if not found or any(len(match) != 1 for match in found):
                raise self._refusal(
                    f"paths, entry {k}", "its legs are not known", "List one leg_id or fltno for each"
                )
            if any(match[0].get("carrier") != found[0][0].get("carrier") for match in found):
                raise self._refusal(
                    f"paths, entry {k}", "interline paths are not modelled", "Remove the path"
                )
            yield {
                "carrier": found[0][0].get("carrier"),
                "flights": [match[0].get("fltno") for match in found],
            }

    def _demand(self, row: dict[str, Any]) -> dict[str, Any]:
        model = {"segment": row["choice_model"]} if "choice_model" in row else {}
        return self._renamed(row, DEMAND, "demands") | model

    def _fare(self, row: dict[str, Any]) -> dict[str, Any]:
        fare = self._renamed(row, FARE, "fares")
        if isinstance(rules := fare.get("restrictions"), str):
            fare["restrictions"] = rules.replace("|", " ").replace(",", " ").split()
        return fare


def _great_circle(north: float, east: float, other_north: float, other_east: float) -> float:
    across = math.cos(north) * math.cos(other_north) * math.sin((other_east - east) / 2) ** 2
    return (
        2
        * EARTH_RADIUS
        * math.asin(math.sqrt(min(max(math.sin((other_north - north) / 2) ** 2 + across, 0), 1)))
    )
