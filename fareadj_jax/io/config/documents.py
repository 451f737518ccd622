"""Opening files of settings, and laying one over another."""

import csv
import io
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.entries import Entry, unpacked
from fareadj_jax.io.parsing.decoding import Advice, to_utf8

MOST_BYTES = 200_000_000
DEEPEST = 40
# Aliases may repeat a few values many times, or many values a few times.
FREE_VALUES, MOST_REPEATS = 200_000, 20
AS_UTF8 = "Save the file as UTF-8 text"
FOR_SETTINGS = Advice("If that is wrong, save the file as UTF-8.", AS_UTF8, AS_UTF8)
_Parser: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_MERGE = "<<"


def merged(base: Any, later: Any) -> Any:
    """Mappings merge, and anything else is replaced."""
    if not (isinstance(base, Mapping) and isinstance(later, Mapping)):
        return later
    return {**base, **{key: merged(base.get(key), value) for key, value in later.items()}}


def read_toml(path: Path, notices: list[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(_text(path, notices).replace("\r\n", "\n").replace("\r", "\n"))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        reason = "it nests too deeply" if isinstance(error, RecursionError) else error
        raise InputError(
            InputProblem(f"this is not TOML: {reason}", "Correct it there", str(path))
        ) from error


def read_yaml(path: Path, notices: list[str]) -> dict[str, Any]:
    """Every value is text or None: YAML's own typing would read NO as false and 10:00 as 600."""
    try:
        document = _build(yaml.parse(_text(path, notices), _Parser), str(path))
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        reason = re.sub(r"\s+", " ", getattr(error, "problem", None) or str(error))
        problem = InputProblem(
            f"this is not YAML: {reason}", "Correct it there", str(path), mark and mark.line + 1
        )
        raise InputError(problem) from error
    if not isinstance(document, dict | None):
        raise InputError(
            InputProblem("the file is not a mapping of settings", "Write `name: value` lines", str(path))
        )
    return document or {}


def read_rows(path: Path, notices: list[str]) -> list[dict[str, str]]:
    """A CSV file that stands for a list of mappings. An empty cell is a key left out."""

    def refusal(fault: str, remedy: str) -> InputError:
        return InputError(InputProblem(fault, remedy, str(path), lines.line_num or None))

    text = _text(path, notices)
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    lines, rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, strict=True), []
    filled = (cells for line in lines if any(cells := [cell.strip() for cell in line]))
    try:
        header = [name.lower().replace(" ", "_") for name in next(filled, [])]
        if len(named := list(filter(None, header))) > len(set(named)):
            raise refusal("a heading appears twice", "Keep one")
        for cells in filled:
            if len(cells) != len(header):
                raise refusal(
                    f"the row has {len(cells)} cells for {len(header)} headings", "Give each one cell"
                )
            rows.append({name: cell for name, cell in zip(header, cells, strict=True) if name and cell})
    except csv.Error as error:
        raise refusal(f"this is not CSV: {error}", "Correct it there") from error
    if not rows:
        raise refusal("the table has no rows", "Give a row of headings, and then a row for each entry")
    return rows


def _text(path: Path, notices: list[str]) -> str:
    """The file's text. A guess at its encoding is added to `notices`."""
    name = str(path)
    with (entry := Entry.at(path)).reading():
        if not path.is_file():
            fault = "this is not a file" if path.exists() else "there is no such file"
            raise InputError(InputProblem(fault, "Name a file of settings, or correct the name", name))
    if (entry := unpacked(entry)).is_folder:
        raise InputError(InputProblem("the archive does not hold exactly one file", "Unpack it first", name))
    if len(content := entry.head(MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(InputProblem(f"the file passes the limit of {MOST_BYTES:,} bytes", "Split it", name))
    content, guesses = to_utf8(name, content, None, FOR_SETTINGS)
    if b"\0" in content:
        raise InputError(InputProblem("this is not a text file", AS_UTF8, name))
    notices += guesses
    return content.decode().removesuffix("\x1a")


def _build(events: Any, name: str) -> Any:
    """Build from the parser's events, to count what aliases expand to before anything walks it."""
    anchors: dict[str, tuple[Any, int, int]] = {}
    # Each collection still open: its first event, its items, the values before it, and its height.
    stack: list[list[Any]] = [[None, [], 0, 0]]
    written = values = 0

    def refusal(fault: str, remedy: str, event: Any) -> InputError:
        return InputError(InputProblem(fault, remedy, name, event.start_mark.line + 1))

    for event in events:
        written, height, start = written + 1, 0, event
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append([event, [], values, 0])
            anchors.pop(event.anchor or "", None)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                fault = f"the alias *{event.anchor} is not defined before it, or lies inside itself"
                raise refusal(fault, "Define the anchor first", event)
            value, size, height = anchors[event.anchor]
            values += size
            if values > FREE_VALUES + MOST_REPEATS * written:
                raise refusal(
                    f"aliases expand to over {values - 1:,} values", "Use fewer aliases of aliases", event
                )
        elif isinstance(event, yaml.ScalarEvent):
            value, size = None if not event.style and event.value in _NULLS else event.value, 1
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            start, value, before, height = stack.pop()
            values, height = values + 1, height + 1
            size = values - before
            if isinstance(event, yaml.MappingEndEvent):
                value = _mapping(value, name, start.start_mark.line + 1)
        else:
            continue
        if len(stack) + height > DEEPEST:
            raise refusal(f"the settings nest over {DEEPEST} deep", "Flatten them", event)
        if isinstance(event, yaml.CollectionStartEvent):
            continue
        if start.anchor and not isinstance(event, yaml.AliasEvent):
            anchors[start.anchor] = (value, size, height)
        stack[-1][1].append(value)
        stack[-1][3] = max(stack[-1][3], height)
    documents = [document for document in stack[0][1] if document is not None]
    if len(documents) > 1:
        raise InputError(
            InputProblem("the file holds several YAML documents", "Give each a file of its own", name)
        )
    return documents[0] if documents else None


def _mapping(items: list[Any], name: str, line: int) -> dict[str, Any]:
    own: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str):
            raise InputError(
                InputProblem("a key in this mapping is not text", "Give it a plain name", name, line)
            )
        if key in own:
            raise InputError(InputProblem(f"{key} appears twice in this mapping", "Keep one", name, line))
        own[key] = value
    bases = own.pop(_MERGE, [])
    for base in bases if isinstance(bases, list) else [bases]:
        if not isinstance(base, dict):
            raise InputError(
                InputProblem(f"{_MERGE} is not given a mapping", "Give it an alias of one", name, line)
            )
        own = base | own
    return own
