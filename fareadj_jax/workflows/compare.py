"""What changed between two runs of `optimize`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.stored import TABLES, Stored, read_stored
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.workflows.explain import keys_of

LEAST_MOVE = 0.005  # of a price: anything less is not seen in cents
OF_CLASSES = ("seats", "reason", "fare", "adjusted_fare", "bid_price", "adjusted_demand")
# What a release that had no such option did.
EARLIER_SETTINGS = {"lp": "exact", "bucket_rule": "balanced", "proration": "equal", "explore": False}


@dataclass(frozen=True, repr=False)
class Comparison(Results):
    """What `compare` returns. The tables have the columns of the files of the same names.

    Attributes:
        class_changes: the classes that opened or closed, by falling revenue at stake.
        bid_price_changes: likewise the legs whose bid price moved.
        input_changes: the files and settings that differ, and what the results show of the differences.

    Examples:
        >>> old, new = (fa.optimize(fa.Problem([400, 150], [6, 30], seats=seats)) for seats in (4, 20))
        >>> fa.compare(old, new).class_changes["change"].to_list()
        ['opened']
    """

    _TABLES: ClassVar = ("class_changes", "bid_price_changes", "input_changes")

    class_changes: pl.DataFrame
    bid_price_changes: pl.DataFrame
    input_changes: pl.DataFrame


def compare(old: Results | str | os.PathLike[str], new: Results | str | os.PathLike[str]) -> Comparison:
    """List the classes that opened and closed, the bid prices that moved, and the inputs that differ.

    Args:
        old: what `optimize` returned, or the folder that it wrote in this or an earlier release.
        new: the same for the other run.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> smaller = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 4} | classes))
        >>> fa.compare(fa.optimize(network), fa.optimize(smaller)).class_changes["class", "change"].rows()
        [('Q', 'closed')]
    """
    runs = _stored(old, "old"), _stored(new, "new")
    notices: list[str] = []
    classes, legs = _classes(runs, notices), _legs(runs)
    if classes.is_empty() and legs.is_empty():
        fault = "the two runs have no path or leg in common"
        raise InputError(
            InputProblem(fault, "Compare runs of one network, on dates that overlap", runs[1].place)
        )
    changed = classes.filter((pl.col("old_seats") > 0) != (pl.col("new_seats") > 0))
    at_stake = pl.max_horizontal(
        pl.col(f"{run}_fare") * pl.col(f"{run}_adjusted_demand") for run in ("old", "new")
    )
    changed = changed.select(
        *keys_of(changed.columns, "path"),
        "class",
        pl.when(pl.col("new_seats") > 0).then(pl.lit("opened")).otherwise(pl.lit("closed")).alias("change"),
        at_stake.fill_null(0.0).alias("at_stake"),
        *(f"{run}_{name}" for name in OF_CLASSES[:-1] for run in ("old", "new")),
    )
    move = pl.col("new_bid_price") - pl.col("old_bid_price")
    moved = legs.filter(move.abs() >= LEAST_MOVE).select(
        *keys_of(legs.columns, "leg"),
        move.alias("change"),
        (move.abs() * pl.col("new_seats_left").clip(0)).alias("at_stake"),
        *(f"{run}_{name}" for name in ("bid_price", "seats_left") for run in ("old", "new")),
    )
    inputs = [*_files(runs, notices), *_settings(runs), *_seen_in_results(classes, legs)]
    opened = int((changed["change"] == "opened").sum())
    summary = summary_of(
        "compare",
        settings={"sources": [run.place for run in runs]},
        classes=len(classes),
        opened=opened,
        closed=len(changed) - opened,
        legs=len(legs),
        moved=len(moved),
        old_expected_revenue=runs[0].summary.get("expected_revenue"),
        new_expected_revenue=runs[1].summary.get("expected_revenue"),
        notices=notices,
    )
    ranked = (rows.sort("at_stake", descending=True, maintain_order=True) for rows in (changed, moved))
    differences = pl.DataFrame(inputs, dict.fromkeys(("kind", "name", "change"), pl.String), orient="row")
    return Comparison(next(ranked), next(ranked), differences, notices=tuple(notices), summary=summary)


def _stored(run: Any, which: str) -> Stored:
    if isinstance(run, str | os.PathLike):
        return read_stored(Path(run))
    if not isinstance(run, Results) or run.summary["command"] != "optimize":
        remedy = "Pass what optimize returns, or the folder that it wrote"
        raise InputError(InputProblem(f"{which} has the type {type(run).__name__}", remedy))
    return Stored(f"the {which} run", run.summary, {name: run._scanned(name) for name in TABLES})


def _side_by_side(runs: tuple[Stored, Stored], table: str, kind: str) -> list[str]:
    """The columns that name a leg or path in both runs."""
    old, new = (keys_of(run.columns(table), kind) for run in runs)
    if differing := set(old) ^ set(new):
        fault = f"only one of the two runs has a {min(differing)} for each {kind}"
        raise InputError(
            InputProblem(fault, "Compare two runs that both have it, or both do not", runs[1].place)
        )
    return old


def _prefixed(rows: pl.LazyFrame, keys: list[str], names: tuple[str, ...], run: str) -> pl.LazyFrame:
    return rows.select(*keys, pl.col(*names).name.prefix(f"{run}_"))


def _classes(runs: tuple[Stored, Stored], notices: list[str]) -> pl.DataFrame:
    """Of the paths in both runs. A class that only one of them lists is not on sale in the other."""
    path = _side_by_side(runs, "availability", "path")
    keys = [*path, "class"]
    old, new = (
        run.collected(_prefixed(run.classes(), keys, OF_CLASSES, name))
        for run, name in zip(runs, ("old", "new"), strict=True)
    )
    paths = [rows.select(path).unique() for rows in (old, new)]
    common = paths[0].join(paths[1], path, nulls_equal=True)
    for name, own in zip(("old", "new"), paths, strict=True):
        if count := len(own) - len(common):
            counting = ", counting each date" * ("departure" in path)
            notices.append(f"Paths that only the {name} run has are not compared: {count:,}{counting}.")
    both = old.join(new, keys, "full", nulls_equal=True, coalesce=True, maintain_order="left_right")
    return both.join(common, path, "semi", nulls_equal=True, maintain_order="left").with_columns(
        column
        for run in ("old", "new")
        for column in (
            pl.col(f"{run}_seats").fill_null(0),
            pl.when(pl.col(f"{run}_seats").is_not_null())
            .then(f"{run}_reason")
            .otherwise(pl.lit("not_on_sale")),
        )
    )


def _legs(runs: tuple[Stored, Stored]) -> pl.DataFrame:
    keys = _side_by_side(runs, "leg_results", "leg")
    old, new = (
        run.collected(_prefixed(run.tables["leg_results"], keys, ("bid_price", "seats_left"), name))
        for run, name in zip(runs, ("old", "new"), strict=True)
    )
    return old.join(new, keys, nulls_equal=True, maintain_order="left")


def _files(runs: tuple[Stored, Stored], notices: list[str]) -> list[tuple[str, str, str]]:
    """Files are known by their contents and then by name, so a copy in another folder is no change."""
    for run in runs:
        if not run.summary.get("inputs") or not all("crc32" in file for file in run.summary["inputs"]):
            notices.append(
                f"There is no record of the contents of the input files for {run.place}, so only the "
                "settings and the results show what differs."
            )
            return []
    old, new = (
        {(it["bytes"], it["crc32"]): Path(it["file"]).name for it in run.summary["inputs"]} for run in runs
    )
    gone, come = ({own[key] for key in own.keys() - other.keys()} for own, other in ((old, new), (new, old)))
    return [
        ("file", name, "added" if name not in gone else "removed" if name not in come else "changed")
        for name in sorted(gone | come)
    ]


def _settings(runs: tuple[Stored, Stored]) -> list[tuple[str, str, str]]:
    old, new = (
        EARLIER_SETTINGS
        | {
            "adjustment": float(run.summary["settings"].get("adjust", True)),
            "version": run.summary.get("version"),
        }
        | run.summary["settings"]
        for run in runs
    )
    return [
        ("setting", name, f"from {_shown(old.get(name))} to {_shown(new.get(name))}")
        for name in sorted((old.keys() | new.keys()) - {"sources"})
        if old.get(name) != new.get(name)
    ]


def _shown(setting: object) -> str:
    return str(setting).lower() if isinstance(setting, bool | None) else str(setting)


def _seen_in_results(classes: pl.DataFrame, legs: pl.DataFrame) -> list[tuple[str, str, str]]:
    facts = (
        (classes, "fare", "fares", "classes"),
        (classes, "adjusted_demand", "demand in the current frame", "classes"),
        (legs, "seats_left", "seats left", "legs"),
    )
    found = []
    for rows, column, name, noun in facts:
        old, new = rows[f"old_{column}"], rows[f"new_{column}"]
        if count := ((new - old).abs() > 1e-6 * old.abs()).sum():
            found.append(("seen in the results", name, f"changed on {count:,} of {len(rows):,} {noun}"))
    return found
