"""A study in PassengerSim's terms as one in ours. What is not modelled is refused, or else named."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.config.documents import merged
from fareadj_jax.io.config.passengersim import keys
from fareadj_jax.io.config.passengersim.carriers import carriers_of, class_names
from fareadj_jax.io.config.passengersim.document import Document, Row
from fareadj_jax.io.config.passengersim.flights import USUAL_CABIN, Flights
from fareadj_jax.io.config.passengersim.includes import read_files
from fareadj_jax.io.config.passengersim.travellers import Travellers

CONTROLS = "simulation_controls"
ALLOW = (
    "Check its spelling. To run without it, remove it or add --allow-unmodelled (allow_unmodelled=True in "
    "Python). The results are then not those of this study"
)


class Translated(NamedTuple):
    settings: Row
    defaults: Row  # under all other settings
    files: list[Path]
    notices: list[str]


def read_passengersim(paths: Sequence[Path], *, allow_unmodelled: bool) -> Translated:
    notices: list[str] = []
    theirs, files = read_files(paths, notices)
    document = Document(theirs, ", ".join(map(str, paths)))
    settings = _settings(document)
    if document.material and not allow_unmodelled:
        fault = "this is not modelled, and may change revenue"
        raise InputError(
            *(InputProblem(fault, ALLOW, f"{document.files}, {key}") for key in sorted(document.material))
        )
    for found, effect in (
        (document.material, "so results may differ from its own"),
        (document.slight, "and matter little"),
    ):
        if found:
            notices.append(
                f"These PassengerSim settings are not modelled, {effect}: {', '.join(sorted(found))}."
            )
    return Translated(
        settings, keys.DEFAULTS if "demands" in settings else {}, files, [*notices, *document.assumed]
    )


def _settings(document: Document) -> Row:
    document.renamed(document.theirs, keys.SECTIONS, "")
    controls, flights = document.mapping(document.theirs.get(CONTROLS), CONTROLS), Flights(document)
    travellers = Travellers(document, flights)
    seats = document.number(controls.pop("capacity_multiplier", 1), f"{CONTROLS}.capacity_multiplier")
    if seats != 1 and not flights.rows:
        document.material[f"{CONTROLS}.capacity_multiplier with no legs in the YAML"] = None
    segments, paths = travellers.segments(), list(flights.paths())
    is_manual = document.flag(controls.pop("manual_paths", False), f"{CONTROLS}.manual_paths")
    booking = {
        "days_prior": document.theirs.get("dcps"),
        "classes": class_names(document.theirs.get("classes")),
    }
    if isinstance(days := booking["days_prior"], list) and days[-1:] == ["0"]:  # departure starts no frame
        booking["days_prior"] = days[:-1]
    booking["add_paths"] = not is_manual if paths else None
    sections = {
        "booking": {key: value for key, value in booking.items() if value is not None},
        "curves": _curves(document, "booking_curves"),
        "frat5": _curves(document, "frat5_curves"),
        "time_of_day": travellers.time_of_day,
        "segments": segments,
        "places": flights.airports(with_offsets=any("logit" in each for each in segments.values())),
        "legs": flights.legs(seats),
        "paths": paths,
        "demands": travellers.demands(),
        "fares": [_fare(document, row, flights) for row in document.rows("fares")],
    }
    ours = merged(_controls(document, controls), carriers_of(document))
    whole: Row = merged(ours, {name: section for name, section in sections.items() if section})
    return whole


def _controls(document: Document, controls: Row) -> Row:
    ours: Row = {"run": {}, "passengers": {}, "booking": {}}
    if (disabled := controls.pop("disable_ap", None)) is not None:
        ours["booking"]["advance_purchase"] = not document.flag(disabled, f"{CONTROLS}.disable_ap")
    # Both of these are noise of one demand's own.
    if by_type := document.number(controls.pop("pax_type_k_factor", 0), f"{CONTROLS}.pax_type_k_factor"):
        simple = document.number(controls.get("simple_k_factor", 0), f"{CONTROLS}.simple_k_factor")
        controls["simple_k_factor"] = math.hypot(by_type, simple)
    place = f"{CONTROLS}.connection_builder"
    document.renamed(document.mapping(controls.pop("connection_builder", None), place), keys.BUILDER, place)
    for name, value in document.renamed(controls, keys.CONTROLS, CONTROLS).items():
        section, key = name.split(".")
        ours[section][key] = value
    return ours


def _curves(document: Document, section: str) -> dict[str, Any]:
    members = document.named(section).items()
    return {name: document.renamed(member, keys.CURVE, section).get("curve") for name, member in members}


def _fare(document: Document, row: Row, flights: Flights) -> Row:
    fare = document.renamed(row, keys.FARE, "fares")
    if isinstance(rules := fare.get("restrictions"), str):
        fare["restrictions"] = [rule.strip() for rule in re.split(r"[|/,]", rules) if rule.strip()]
    if flights.rows and not flights.has_cabins:
        fare.pop("cabin", None)
    return {"cabin": USUAL_CABIN} | fare if flights.has_cabins else fare
