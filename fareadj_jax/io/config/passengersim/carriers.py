"""PassengerSim's carriers, with their systems and options."""

from typing import Any

from fareadj_jax.io.config.passengersim import keys
from fareadj_jax.io.config.passengersim.document import Document, Row
from fareadj_jax.simulation.carriers.named import SYSTEMS
from fareadj_jax.simulation.carriers.settings import Run

# Files of our own have always been able to change these a key at a time.
ALWAYS_DEFINED = ("FCFS", "E", "E_NoDetruncation")


def carriers_of(document: Document) -> Row:
    """The carriers, their systems and any length of history, as sections of our settings."""
    given = document.named("airlines") | document.named("carriers")
    rows = {name: document.renamed(row, keys.CARRIER, "carriers") for name, row in given.items()}
    chosen = {name: _system(document, name, row) for name, row in rows.items()}
    carriers, systems = {}, {name: SYSTEMS[name] for name in ALWAYS_DEFINED}
    for carrier, (name, options) in chosen.items():
        if options and any(other == name and others != options for other, others in chosen.values()):
            name, options = f"{name} of {carrier}", {**SYSTEMS[name], **options}
        carriers[carrier] = name
        if options:
            systems[name] = systems.get(name, {}) | options
        if class_names(rows[carrier].get("classes")) not in (
            None,
            [],
            class_names(document.theirs.get("classes")),
        ):
            document.material["carriers.classes that are not the common ones"] = None
    usual = Run.model_fields["window"].default
    windows = {document.number(row.get("history_length", usual), "history_length") for row in rows.values()}
    if len(windows) > 1:
        document.material["carriers.history_length that differs by carrier"] = None
    run = {"window": windows.pop()} if len(windows) == 1 and windows != {usual} else {}
    return {"systems": systems, "run": run} | ({"carriers": carriers} if carriers else {})


def class_names(classes: Any) -> Any:
    """A class may be listed with its cabin, which its fares give too."""
    if not isinstance(classes, list):
        return classes
    return [each[0] if each and isinstance(each, list) else each for each in classes]


def _system(document: Document, carrier: str, row: Row) -> tuple[Any, Row]:
    """Its name, and the keys of ours that differ from its definition."""
    place = f"carriers.{carrier}.rm_system_options"
    name, given = row.get("rm_system"), document.mapping(row.get("rm_system_options") or None, place)
    if isinstance(name, dict):
        name, given = name.get("name"), document.mapping(name, place) | given
    options = document.renamed(given, keys.OPTIONS, "rm_system_options")
    if not isinstance(name, str) or name not in SYSTEMS:
        document.material |= {f"{place} of a system that is not built in": None} if options else {}
        return name, {}
    sells_up = "forecast" in SYSTEMS[name]
    algorithm, alpha = options.pop("forecast_algorithm", "additive_pickup"), options.pop("alpha", None)
    if algorithm == "exp_smoothing" and not sells_up:
        options |= {"forecast": "smoothing"} | ({"alpha": alpha} if alpha else {})
    elif algorithm != "additive_pickup":
        document.material[f"rm_system_options.forecast_algorithm {str(algorithm)[:40]} in {name}"] = None
    form = options.pop("fare_adjustment", "mr")
    # Unlike other keys, this one means something when it is null.
    if sells_up and (str(form).lower() in ("none", "false") or _is_null(row, "fare_adjustment")):
        options["adjustment"] = 0
    elif "fare_adjustment" in given:
        options["adjustment_form"] = form
    if sells_up and row.get("frat5"):
        options["frat5"] = row["frat5"]
    if (rule := row.get("proration_rule", "distance")) != "distance" and SYSTEMS[name][
        "optimizer"
    ] == "emsrb":
        document.material[f"carriers.proration_rule {str(rule)[:40]}"] = None
    return name, options


def _is_null(row: Row, option: str) -> bool:
    places = (row.get("rm_system"), row.get("rm_system_options"))
    return any(isinstance(each, dict) and each.get(option, "") is None for each in places)
