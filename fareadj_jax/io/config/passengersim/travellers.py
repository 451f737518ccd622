"""PassengerSim's choice models, markets and demands."""

import re
from typing import Any

from fareadj_jax.io.config.passengersim import keys
from fareadj_jax.io.config.passengersim.document import Document, Row
from fareadj_jax.io.config.passengersim.flights import Flights

# These are for the demands that use the model.
OF_DEMANDS = ("reference_price_multiplier", "todd_curve", "tolerance")
NO_WINDOWS = (
    "There are no todd_curves, so passengers have no decision windows: early_dep and late_arr cost nothing, "
    "and replanning is charged for leaving over 2 hours from a preferred path. For windows, add "
    "standard-todd.yaml."
)


class Travellers:
    def __init__(self, document: Document, flights: Flights) -> None:
        self.document, self.flights, self.models = document, flights, document.named("choice_models")
        self.time_of_day = {
            name: self._by_hour(name, document.renamed(curve, keys.CURVE, "todd_curves").get("curve"))
            for name, curve in document.named("todd_curves").items()
        }

    def _by_hour(self, name: str, curve: Any) -> Any:
        if not isinstance(curve, dict):
            return curve
        if curve.keys() - {str(hour) for hour in range(24)}:
            raise self.document.refusal(
                f"todd_curves.{name}", "a key is not an hour", "Give the hours 0 to 23"
            )
        return [curve.get(str(hour), 0) for hour in range(24)]

    def segments(self) -> dict[str, Row]:
        return {name: self._segment(name, dict(model)) for name, model in self.models.items()}

    def _segment(self, name: str, model: Row) -> Row:
        document, place, kind = self.document, f"choice_models.{name}", model.get("kind", "pods")
        model.pop(OF_DEMANDS[0], None)
        if kind == "logit":
            logit = document.renamed(model, keys.LOGIT, "choice_models")
            logit["time_of_day"] = [logit.pop(wave, 0) for wave in keys.WAVES]
            return {"emult": logit.pop("emult", None), "logit": logit}
        if kind != "pods":
            raise document.refusal(place, f"the kind {str(kind)[:40]} is not modelled", "Use pods or logit")
        weights = {key: model.pop(key) for key in list(model) if re.fullmatch(r"r\d+", key)}
        segment = document.renamed(
            {key: value for key, value in model.items() if key not in OF_DEMANDS},
            keys.CHOICE,
            "choice_models",
        )
        if weights:
            segment["restrictions"] = weights | document.mapping(segment.get("restrictions"), place)
        ends = {end: document.mapping(segment.pop(end), place) for end in ("early", "late") if end in segment}
        if self.time_of_day:
            segment |= {
                end: [cost.get(key) for key in ("beta", "offset", "slope")] for end, cost in ends.items()
            }
        elif ends or "other_time" in segment:
            document.assumed[NO_WINDOWS] = None
        return segment

    def demands(self) -> list[Row]:
        document, multipliers = self.document, dict[tuple[str, str], float]()
        for k, row in enumerate(document.rows("markets"), 1):
            given = document.renamed(row, keys.MARKETS, "markets").get("demand_multiplier", 1)
            if _market(row) in multipliers:
                raise document.refusal(f"markets, entry {k}", "the market is listed twice", "Keep one")
            multipliers[_market(row)] = document.number(given, f"markets, entry {k}, demand_multiplier")
        rows = document.rows("demands")
        if multipliers and not rows:
            raise document.refusal(
                "markets", "there are no demands in the YAML", "Put both in it, or neither"
            )
        return [
            self._demand(row, multipliers.get(_market(row), 1), f"demands, entry {k}")
            for k, row in enumerate(rows, 1)
        ]

    def _demand(self, row: Row, multiplier: float, place: str) -> Row:
        document = self.document
        demand = document.renamed(row, keys.DEMAND, "demands")
        demand |= {"segment": row["choice_model"]} if "choice_model" in row else {}
        model, distance = self.models.get(name := str(demand.get("segment")), {}), self.flights.distance(row)
        demand = {"distance": distance} | demand
        dearer = document.number(model.get(OF_DEMANDS[0], 1), f"choice_models.{name}.{OF_DEMANDS[0]}")
        for key, factor in (("demand", multiplier), ("reference_fare", dearer)):
            if factor != 1 and key in demand:
                demand[key] = document.number(demand[key], place) * factor
        own_tolerance = document.number(demand.pop("tolerance", 0), f"{place}, dwm_tolerance")
        curves = demand.get("time_of_day") or model.get("todd_curve")
        if model.get("kind") == "logit" or not (curves or self.time_of_day):
            return demand | {"time_of_day": []}
        if not curves and not self.time_of_day.keys() >= set(keys.STANDARD_TODD):
            if not model.keys() & {"replanning", "early_dep", "late_arr"}:
                return demand
            fault = "it has no todd_curve, and the standard ones are not given"
            raise document.refusal(place, fault, "Name one, or include standard-todd.yaml")
        tolerance = own_tolerance or model.get("tolerance") or self._tolerance(row, demand["distance"], place)
        return demand | {"time_of_day": curves or keys.STANDARD_TODD, "tolerance": tolerance}

    def _tolerance(self, row: Row, distance: Any, place: str) -> Any:
        document, segment = self.document, str(row.get("segment")).lower()
        miles = None if distance is None else document.number(distance, f"{place}, distance")
        for band in document.rows("dwm_tolerance") if miles is not None else ():
            band = {key.lower(): value for key, value in band.items()}
            low, high = (document.number(band.get(end), "dwm_tolerance") for end in ("min_dist", "max_dist"))
            if segment in band and low <= (miles or 0) <= high:
                return band[segment]
        if miles is None or segment not in keys.TOLERANCES:
            fault = "the standard tolerances are by distance, and for the segments business and leisure"
            raise document.refusal(place, fault, "Give this demand a dwm_tolerance in hours")
        hours = keys.TOLERANCES[segment]
        return hours[int(min(max(miles, 0) // 500, len(hours) - 1))]


def _market(row: Row) -> tuple[str, str]:
    return str(row.get("orig")), str(row.get("dest"))
