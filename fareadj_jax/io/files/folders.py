"""Which files of a folder, or sheets of a workbook, are the tables. The others are named in a notice."""

import difflib
import json
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files import filenames
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.files.filenames import stem_of, suffix_of, table_in
from fareadj_jax.io.files.parts import holds_no_table, is_note
from fareadj_jax.io.parsing.headings import squeezed
from fareadj_jax.io.parsing.table import listed

SUMMARY = re.compile(r"summary.*\.json")
SCHEDULE = "schedule"  # is the legs table, where nothing is called legs


class Listing(NamedTuple):
    tables: dict[str, list[Entry]]
    others: list[Entry]  # that may hold a table, and are not read


def list_folder(folder: Entry, wanted: Collection[str]) -> Listing:
    results, usual, unusual, others = _result_files(folder), list[Entry](), list[Entry](), list[Entry]()
    for child in folder.children():
        suffix, is_named = suffix_of(child.name), table_in(stem_of(child.name), wanted)
        is_results = child.is_folder and bool(_result_files(child))
        is_other_kind = is_note(child)
        if not is_named and (is_results or is_other_kind or suffix in filenames.SELDOM_TABLES):
            continue
        if not is_named and child.name in results:
            continue
        if (
            is_results
            or is_other_kind
            or filenames.BACKUP.search(child.name)
            or (is_named and holds_no_table(child))
        ):
            others.append(child)
        elif suffix in filenames.USUAL:
            usual.append(child)
        else:
            (unusual if is_named or suffix in filenames.OPENED else others).append(child)
    taken = {squeezed(stem_of(child.name)) for child in usual}
    candidates = usual + [child for child in unusual if squeezed(stem_of(child.name)) not in taken]
    if twice := [a.name for a, b in pairwise(candidates) if a.name == b.name]:
        raise InputError(InputProblem(f"the archive holds {twice[0]} twice", "Pack it again", str(folder)))
    by_title = {child.name: child for child in candidates}
    titles = by_name({title: stem_of(title) for title in by_title}, wanted, str(folder))
    tables = {name: [by_title[title] for title in found] for name, found in titles.items()}
    read = [child for found in tables.values() for child in found]
    _refuse_unknown_formats(read)
    read_names = {child.name for child in read}
    others += [child for child in (*usual, *unusual) if child.name not in read_names]
    return Listing(tables, sorted(others, key=lambda child: child.name))


def by_name(stems: Mapping[str, str], wanted: Collection[str], place: str) -> dict[str, list[str]]:
    """The files or sheets that are named after each table. One that nearly is would otherwise be lost."""
    tables: dict[str, list[str]] = {}
    seen: dict[str, str] = {}
    for title, stem in stems.items():
        if name := table_in(stem, wanted):
            if (first := seen.setdefault(squeezed(stem), title)) != title:
                fault = f"{first} and {title} are both the {name} table"
                raise InputError(InputProblem(fault, "Remove or rename one of them", place))
            tables.setdefault(name, []).append(title)
    if (
        "legs" in wanted
        and "legs" not in tables
        and (found := [t for t in stems if table_in(stems[t], [SCHEDULE])])
    ):
        tables["legs"] = found
    absent = [name for name in wanted if name not in tables and name != "flown"]  # which changes no control
    for title, stem in stems.items():
        if tables and (close := difflib.get_close_matches(squeezed(stem), absent, 1, 0.8)):
            remedy = f"Name it {close[0]} if it is that table, or else something quite different"
            raise InputError(
                InputProblem(f"the name {title} is unknown but looks like {close[0]}", remedy, place)
            )
    return tables


def merged_notices(place: str, table: str, titles: list[str]) -> list[str]:
    return [f"{place}: read {listed(titles, 8)} together as the {table} table."] if len(titles) > 1 else []


def ignored_notices(folder: Entry, others: list[Entry], wanted: Collection[str]) -> list[str]:
    """Those that are named after a table come apart, so that a long list cannot hide them."""
    bare = [it.name for it in others if table_in(stem_of(it.name), wanted) and holds_no_table(it)]
    others = [child for child in others if child.name not in bare]
    akin = [child.name for child in others if squeezed(child.name).startswith(tuple(wanted))]
    rest = [child.name for child in others if child.name not in akin]
    notices = [f"{folder}: ignored {listed(rest, 8)}, as no input table has such a name."] if rest else []
    notices += [f"{folder}: ignored the folder {name}, as it holds no table." for name in bare]
    if akin:
        example = next(name for name in wanted if squeezed(akin[0]).startswith(name))
        notices.append(
            f"{folder}: ignored {listed(akin, 8)}. "
            f"A file with more rows of a table is read if it has a name such as {example}_2.csv."
        )
    return notices


def _refuse_unknown_formats(files: list[Entry]) -> None:
    remedy = "Save it as CSV, Parquet or xlsx with that suffix, or move it away if it is not a table"
    if problems := [
        InputProblem(f"this is named after a table, but {suffix} files are not read", remedy, str(file))
        for file in files
        if (suffix := suffix_of(file.name)) and suffix not in filenames.OPENED and not file.is_folder
    ]:
        raise InputError(*problems)


def _result_files(folder: Entry) -> set[str]:
    """What our commands wrote in the folder."""
    names: set[str] = set()
    # Whatever cannot be read as our summary is not one.
    not_ours = partial(suppress, ValueError, LookupError, TypeError, RecursionError)
    with not_ours():
        for file in (child for child in folder.children() if SUMMARY.fullmatch(child.name)):
            with not_ours():
                if file.head() and "format_version" in (summary := json.loads(file.read())):
                    names |= {file.name, *summary["files"]}
    return names
