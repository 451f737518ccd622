"""From the user's sources to the sheets of each input table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import polars as pl

from fareadj_jax.errors import InputError, Problem
from fareadj_jax.io.dialect import UNSTATED, Dialect
from fareadj_jax.io.files import SUFFIXES, WORKBOOKS, Sheet, open_sheet
from fareadj_jax.io.schema import NETWORK_TABLES, recognise
from fareadj_jax.io.table import Findings, listed

Source: TypeAlias = str | os.PathLike[str] | pl.DataFrame


def as_sheet(source: Source, name: str = "the data frame") -> Sheet:
    """One table, from a file or from memory."""
    if isinstance(source, pl.DataFrame):
        return Sheet.of(name, source)
    if not isinstance(source, str | os.PathLike):
        fault = f"a source has the type {type(source).__name__}"
        raise InputError(Problem(fault, "Pass file names or polars data frames, each as its own argument"))
    if not Path(source).exists():
        raise InputError(Problem("there is no such file or folder", "Check the name", str(source)))
    return open_sheet(Path(source))


def find_sheets(
    sources: Sequence[Source], findings: Findings, dialect: Dialect = UNSTATED
) -> dict[str, list[Sheet]]:
    sheets: dict[str, list[Sheet]] = {name: [] for name in NETWORK_TABLES}
    for number, source in enumerate(sources, 1):
        with findings.gathering():
            if isinstance(source, str | os.PathLike) and Path(source).is_dir():
                for name, path in _folder_tables(Path(source), findings).items():
                    with findings.gathering():
                        sheets[name].append(open_sheet(path))
            else:
                sheet = as_sheet(source, f"data frame {number}")
                sheets[recognise(sheet).name].append(sheet)
    return sheets


def _folder_tables(folder: Path, findings: Findings) -> dict[str, Path]:
    tables: dict[str, Path] = {}
    others = []
    for path in sorted(folder.iterdir()):
        name = path.stem.lower()
        if path.suffix.lower() not in SUFFIXES + WORKBOOKS or name.startswith((".", "~")):
            continue
        if name not in NETWORK_TABLES:
            others.append(path.name)
        elif name in tables:
            fault = f"{tables[name].name} and {path.name} are both the {name} table"
            raise InputError(
                Problem(fault, "Move one of them away, or name the files one by one", str(folder))
            )
        else:
            tables[name] = path
    if not tables:
        remedy = f"Name the files {', '.join(NETWORK_TABLES)}, with .csv or .parquet, or give them one by one"
        raise InputError(Problem("the folder holds no input table", remedy, str(folder)))
    if others:
        findings.notices.append(f"{folder}: ignored {listed(others, 8)}, as no input table has such a name.")
    return tables
