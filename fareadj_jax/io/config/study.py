"""From the user's files of settings to a study that is ready to run, or to an error that names the place."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from pydantic import ValidationError

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.config.beliefs import read_belief
from fareadj_jax.io.config.documents import merged, read_toml
from fareadj_jax.io.config.passengersim.keys import their_place
from fareadj_jax.io.config.passengersim.translation import read_passengersim
from fareadj_jax.io.files.filenames import format_of
from fareadj_jax.io.parsing.table import Findings
from fareadj_jax.simulation.carriers.beliefs import Betas, PriceDemand
from fareadj_jax.simulation.carriers.named import with_named_systems
from fareadj_jax.simulation.carriers.settings import FORMAT_VERSION, Place, Section, Settings, SettingsFault
from fareadj_jax.simulation.carriers.study import Study, build_study

Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

MOST_LISTED = 20


class _Layer(NamedTuple):
    name: str
    content: Mapping[str, Any]
    is_yaml: bool = False


@dataclass(frozen=True)
class ReadStudy:
    study: Study
    settings: Settings
    files: tuple[Path, ...]
    notices: tuple[str, ...]


def read_study(
    configs: Sequence[Config],
    run: Mapping[str, Any],
    scenarios: Sequence[str] = (),
    *,
    allow_unmodelled: bool = False,
) -> ReadStudy:
    """Later configs override earlier ones, and `run` overrides them all."""
    if not configs:
        raise InputError(InputProblem("there are no settings", "Name a TOML or YAML file"))
    layers, files, notices = _layers(configs, allow_unmodelled)
    layers.append(_Layer("the options", {"run": run} if run else {}))
    whole: Any = {}
    for layer in layers:
        whole = merged(whole, layer.content)

    def read_sellup(name: str, *wanted: Any) -> Betas | PriceDemand:
        findings = Findings()
        belief, read = read_belief(Path(name), findings, *wanted)
        files.extend(read)
        notices.extend([notice for notice in findings.notices if notice not in notices])
        return belief

    try:
        settings = Settings.model_validate(with_named_systems(whole))
        study = build_study(settings, read_sellup, scenarios)
    except ValidationError as error:
        raise _refusal([_explained(fault) for fault in error.errors(include_url=False)], layers) from None
    except SettingsFault as error:
        raise _refusal(error.found, layers) from None
    return ReadStudy(study, settings, tuple(dict.fromkeys(files)), (*notices, *study.notices))


def _layers(configs: Sequence[Config], allow_unmodelled: bool) -> tuple[list[_Layer], list[Path], list[str]]:
    layers, files, notices = list[_Layer](), list[Path](), list[str]()
    for is_yaml, group in groupby(configs, _is_yaml):
        if is_yaml:  # these merge in their own terms first
            paths = [Path(config) for config in group if not isinstance(config, Mapping)]
            read = read_passengersim(paths, allow_unmodelled=allow_unmodelled)
            name = " + ".join(map(str, paths))
            layers = [_Layer(name, read.defaults, True), *layers, _Layer(name, read.settings, True)]
            files, notices = files + read.files, notices + read.notices
            continue
        for config in group:
            if isinstance(config, Mapping):
                layers.append(_own_layer("the settings given", config, Path()))
            else:
                layers.append(_own_layer(str(config), read_toml(Path(config), notices), Path(config).parent))
                files.append(Path(config).resolve())
    return layers, files, notices


def _is_yaml(config: object) -> bool:
    if isinstance(config, Mapping):
        return False
    if not isinstance(config, str | os.PathLike):
        fault = f"a config has the type {type(config).__name__}"
        raise InputError(InputProblem(fault, "Pass file names or mappings, each as its own argument"))
    if (suffix := format_of(Path(config).name)) not in (".toml", ".yaml", ".yml"):
        raise InputError(
            InputProblem("this is not a .toml, .yaml or .yml file", "Name files of settings", str(config))
        )
    return suffix != ".toml"


def _own_layer(name: str, content: Mapping[str, Any], folder: Path) -> _Layer:
    if (version := content.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        fault = f"format_version is {version!r}, and this release reads {FORMAT_VERSION}"
        raise InputError(InputProblem(fault, "Upgrade fareadj, or correct the number", name))
    systems = content.get("systems")
    tables = {
        label: {"sellup": str(folder / system["sellup"])}
        for label, system in (systems.items() if isinstance(systems, Mapping) else ())
        if isinstance(system, Mapping) and isinstance(system.get("sellup"), str | os.PathLike)
    }
    return _Layer(name, merged(content, {"systems": tables} if tables else {}))


def _explained(error: Any) -> tuple[Place, str, str]:
    place = tuple(
        key for key in error["loc"] if not str(key).startswith(("[key]", "function-", "constrained-"))
    )
    if error["type"] == "missing":
        return place, "this is missing", "Add it"
    if error["type"] == "extra_forbidden":
        names = {
            field.alias or name
            for kind in Section.__subclasses__()
            for name, field in kind.model_fields.items()
        }
        close = difflib.get_close_matches(str(place[-1]), sorted(names - {place[-1]}), 1, 0.75)
        remedy = f"Write {close[0]}, if that is meant" if close else "Remove it, or move it to its section"
        return place, "there is no such setting here", remedy
    given = error["input"]
    shown = "this" if isinstance(given, Mapping | list) else "nothing" if given is None else repr(given)[:60]
    remedy = error["msg"].removeprefix("Value error, ").replace("Input should", "It should")
    return place, f"{shown} cannot be used", remedy[0].upper() + remedy[1:].partition(" or instance of")[0]


def _refusal(faults: Sequence[tuple[Place, str, str]], layers: list[_Layer]) -> InputError:
    problems = []
    for place, fault, remedy in faults[:MOST_LISTED]:
        # The last layer that comes closest to the place is the one that set it.
        layer = max(
            reversed(layers), key=lambda layer: (_depth(layer.content, place), layer is not layers[-1])
        )
        keys = their_place(place) if layer.is_yaml and place else place
        steps = "".join(
            f", entry {key + 1}, " if isinstance(key, int) else f".{key}" for key in map(_listed, keys)
        )
        path = steps.replace(", .", ", ").replace(", , ", ", ").strip("., ")
        problems.append(InputProblem(fault, remedy, f"{layer.name}, {path}" if path else layer.name))
    if len(faults) > MOST_LISTED:
        problems.append(
            InputProblem(f"there are {len(faults) - MOST_LISTED:,} more faults", "Correct these first")
        )
    return InputError(*problems)


def _listed(key: str | int) -> str | int:
    """A curve that was given as a list has the keys -1, -2, ..."""
    return -1 - key if isinstance(key, int) and key < 0 else key


def _depth(content: Any, place: Place) -> int:
    for depth, key in enumerate(place):
        if isinstance(content, list):
            return len(place)
        if not isinstance(content, Mapping) or key not in content:
            return depth
        content = content[key]
    return len(place)
