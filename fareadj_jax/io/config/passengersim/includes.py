"""The files of a study, with their includes and tables, as one document."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.config.documents import merged, read_rows, read_yaml

DEEPEST_INCLUDE = 32
NAMED = ("choice_models", "carriers", "airlines", "booking_curves", "frat5_curves", "todd_curves", "places")
TABLES = ("legs", "paths", "markets", "demands", "fares", "places")  # each may be the name of a file


def read_files(paths: Sequence[Path], notices: list[str]) -> tuple[dict[str, Any], list[Path]]:
    """Later files over earlier ones, and every file that was read."""
    loaded: dict[Path, dict[str, Any]] = {}
    whole: dict[str, Any] = {}
    for path in paths:
        whole = _over(whole, _with_includes(path, (), loaded, notices))
    return whole, list(loaded)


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
        for section in TABLES:
            if isinstance(own.get(section), str):
                own[section] = read_rows(table := path.parent / own[section], notices)
                loaded[table.resolve()] = {}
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
