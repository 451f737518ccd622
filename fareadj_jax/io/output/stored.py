"""Reading back what `optimize` wrote, in any release and format. It needs no JAX."""

import json
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from fareadj_jax.base.checksums import checksum
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.parsing.names import undefused

TABLES = ("availability", "leg_results", "adjusted_fares", "path_legs")
SUMMARIES = ("summary.json", "summary-of-optimize.json")
NAMES, DATES = ("path", "class", "leg", "cabin", "leg_cabin", "reason"), ("departure", "leg_departure")
COUNTS = ("seats", "seats_left", "capacity")
AMOUNTS = ("days_prior", "fare", "adjusted_fare", "adjusted_demand", "bid_price")
NEEDED = {"availability": {"path", "class", "seats"}, "leg_results": {"leg", "seats_left", "bid_price"}}
RUN_AGAIN = "Run fareadj optimize again"

# With no handler, its remark on each empty column of a workbook would reach standard error.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


class Stored(NamedTuple):
    place: str
    summary: Mapping[str, Any]
    tables: Mapping[str, pl.LazyFrame]

    @property
    def has_reasons(self) -> bool:
        return "reason" in self.tables["availability"].collect_schema()

    def columns(self, table: str) -> list[str]:
        return self.tables[table].collect_schema().names()

    def classes(self) -> pl.LazyFrame:
        """`availability`. The first release gave only the seats, so what else is known is added."""
        if self.has_reasons:
            return self.tables["availability"]
        now = self.tables["adjusted_fares"].filter(pl.col("days_prior") == pl.max("days_prior"))
        cases = {
            "open": pl.col("seats") > 0,
            "not_on_sale": pl.col("fare").is_null(),
            "buy_down": pl.col("adjusted_fare").fill_null(-1) < 0,
        }
        return (
            self.tables["availability"]
            .join(now, ["path", "class"], how="left", maintain_order="left")
            .with_columns(
                bid_price=pl.lit(None, pl.Float64),
                reason=pl.coalesce(pl.when(holds).then(pl.lit(name)) for name, holds in cases.items()),
            )
        )

    def collected(self, rows: pl.LazyFrame) -> pl.DataFrame:
        try:
            return rows.collect()
        except pl.exceptions.PolarsError as error:
            raise _unreadable(self.place, error) from error


def near(name: str, known: Iterable[str]) -> list[str]:
    """Names that are like this one, or hold it, in any case."""
    folded = {each.casefold(): each for each in known}
    close = get_close_matches(name.casefold(), folded, 3) + [it for it in folded if name.casefold() in it]
    return [folded[each] for each in dict.fromkeys(close)][:3]


def read_stored(folder: Path) -> Stored:
    summary, tables = _summary(folder), {}
    for name in summary["files"]:
        file = folder / Path(name).name
        if file.stem not in TABLES:
            continue
        if not file.is_file():
            raise InputError(InputProblem("the results are incomplete without this", RUN_AGAIN, str(file)))
        if name in summary.get("checksums", {}) and checksum(file) != summary["checksums"][name]:
            fault = "this has been changed or saved again since optimize wrote it"
            raise InputError(InputProblem(fault, f"Put the original back, or {RUN_AGAIN.lower()}", str(file)))
        try:
            tables[file.stem] = _scanned(file)
            absent = NEEDED.get(file.stem, set()) - set(tables[file.stem].collect_schema())
            is_empty = file.stem in NEEDED and tables[file.stem].head(1).collect().is_empty()
        except Exception as error:  # the reader of workbooks has errors of its own
            raise _unreadable(str(file), error) from error
        if absent or is_empty:
            fault = f"it has no column {min(absent)}" if absent else "it has no rows"
            raise InputError(InputProblem(fault, RUN_AGAIN, str(file)))
    if absent := set(TABLES[:3]) - tables.keys():
        raise InputError(InputProblem(f"the results have no {min(absent)} table", RUN_AGAIN, str(folder)))
    return Stored(str(folder), summary, tables)


def _unreadable(place: str, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0][:200]
    return InputError(InputProblem(f"the results cannot be read ({reason})", RUN_AGAIN, place))


def _summaries(folder: Path) -> dict[str, dict[str, Any]]:
    """By command."""
    found = {}
    for name in reversed(SUMMARIES):
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            summary = json.loads((folder / name).read_bytes())
            if summary["format_version"] and isinstance(summary["settings"], dict):
                found[summary["command"]] = summary | {"files": [str(file) for file in summary["files"]]}
    return found


def _summary(folder: Path) -> dict[str, Any]:
    found = _summaries(folder)
    if summary := found.get("optimize"):
        if summary["format_version"] != 1:
            fault = f"these results have the format version {summary['format_version']}"
            raise InputError(InputProblem(fault, "Upgrade fareadj", str(folder)))
        return summary
    beside, within = (_results_in(each) for each in (folder.parent, folder))
    close = [folder.parent / name for name in near(folder.name, beside)] + [folder / it for it in within[:3]]
    close += [folder.parent] * ("optimize" in _summaries(folder.parent))
    remedy = "Name the folder that fareadj optimize --out wrote"
    if found:
        fault = f"this holds the results of {next(iter(found))}, and not of optimize"
    elif not folder.is_dir():
        fault = "this is a file, and not a folder" if folder.exists() else "there is no such folder"
    elif any(folder.glob("availability.*")):
        fault, remedy = "the results have no readable summary.json, so they are incomplete", RUN_AGAIN
    else:
        fault = "this folder holds no results"
    remedy = f"Did you mean {' or '.join(map(str, close))}? {remedy}" if close else remedy
    raise InputError(InputProblem(fault, remedy, str(folder)))


def _results_in(folder: Path) -> list[str]:
    with suppress(OSError):
        return sorted(each.name for each in folder.iterdir() if "optimize" in _summaries(each))
    return []


def _scanned(file: Path) -> pl.LazyFrame:
    if file.suffix == ".parquet":
        return pl.scan_parquet(file, glob=False)
    is_csv = file.suffix == ".csv"
    rows = (
        pl.scan_csv(file, infer_schema=False, glob=False)
        if is_csv
        else pl.read_excel(file, infer_schema_length=None, drop_empty_cols=False).lazy().cast(pl.String)
    )
    kinds = {name: undefused(pl.col(name)) if is_csv else pl.col(name) for name in NAMES}
    kinds |= {name: pl.col(name).str.head(10).str.to_date("%Y-%m-%d") for name in DATES}
    kinds |= {name: pl.col(name).cast(pl.Float64) for name in AMOUNTS}
    kinds |= {name: pl.col(name).cast(pl.Float64).cast(pl.Int64) for name in COUNTS}
    rows = rows.filter(pl.nth(0).is_not_null())  # a spreadsheet may leave empty rows
    return rows.with_columns(kinds[name] for name in rows.collect_schema() if name in kinds)
