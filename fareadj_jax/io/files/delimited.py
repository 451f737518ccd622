"""CSV and its relatives. Polars reads a well-formed file, and Python's own parser any that it rejects."""

import csv
import io
import re
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice, zip_longest

import polars as pl

from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.io.files.entries import Entry
from fareadj_jax.io.parsing.decoding import to_utf8
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.io.parsing.headings import ROWS_SEARCHED, check_above, find_header
from fareadj_jax.io.parsing.sheet import MAX_COLUMNS, Sheet
from fareadj_jax.io.parsing.split_header import check_one_header_row

SEPARATORS = ",;\t|"
HEAD_BYTES = 1 << 20
BATCH_ROWS = 2_000
NARROW, SMALL = 16, 5_000_000  # columns, and cells
HINT = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.I)


def open_delimited(entry: Entry, dialect: Dialect) -> Sheet:
    name = str(entry)
    data, notices = to_utf8(name, entry.read(), dialect.encoding)
    if b"\r" in data and re.search(rb"\r(?!\n)", data):
        data = re.sub(rb"\r\r\n|\r\n?", b"\n", data)
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if not data.endswith(b"\n"):
        data += b"\n"  # or polars forgives the last row one cell too many
    head = data[:HEAD_BYTES].decode(errors="ignore")
    separator, rows, ends = _layout(head)
    found = find_header(rows)
    if found is None:
        fault = (
            f"the first {ROWS_SEARCHED} rows are empty" if len(rows) == ROWS_SEARCHED else "the file is empty"
        )
        raise InputError(InputProblem(fault, "Give it a header row and data", name))
    check_one_header_row(name, rows, found.row)
    notices += check_above(name, rows, found.row)
    header, first_row = rows[found.row], found.row + 2
    width = max(k for k, heading in enumerate(header, 1) if heading.strip())
    if width > MAX_COLUMNS:
        fault = f"the header has {width:,} columns, and the limit is {MAX_COLUMNS:,}"
        raise InputError(InputProblem(fault, "Remove those that are not needed", name, first_row - 1))
    # Short rows are padded, so a small file with a wide header could fill all memory.
    if width > NARROW and (lines := data.count(b"\n")) * width > max(NARROW * len(data), SMALL):
        fault = f"most of the {lines:,} rows have far fewer cells than the header's {width:,}"
        raise InputError(
            InputProblem(fault, "Remove the empty rows, or the columns that are not needed", name)
        )
    body = len(head[: ends[found.row]].encode())
    reparse = cache(partial(_parse, name, data, body, separator, first_row, width, len(header)))
    if len(header) > width or _has_loose_quote(data, separator):
        cells = reparse()
    else:
        above = head.count("\n", 0, ends[found.row - 1]) if found.row else 0
        names = [str(k) for k in range(width)]
        cells = pl.scan_csv(
            data, separator=separator, skip_lines=above, new_columns=names, infer_schema=False
        )
    return Sheet(
        name,
        tuple(header[:width]),
        cells,
        first_row,
        entry.path,
        dialect,
        notices,
        separator,
        is_local=separator != ",",
        reparse=reparse,
    )


def _layout(head: str) -> tuple[str, list[list[str]], list[int]]:
    """The separator that gives the best header, the first rows, and where in `head` each of them ends."""
    hint = HINT.match(head[:100].partition("\n")[0].rstrip("\r"))
    hinted = hint[1] if hint and hint[1].isascii() and hint[1] not in '"\0\r' else None
    layouts = []
    for separator in hinted or SEPARATORS:
        text, rows, ends = io.StringIO(head, newline=""), list[list[str]](), []
        try:
            for row in islice(_reader(text, separator, strict=False), ROWS_SEARCHED):
                rows.append(row if rows or not hint else [])
                ends.append(text.tell())
        except csv.Error:
            pass  # a quote that never closes, which reading the rows will place
        found = find_header(rows)
        layouts.append(((found.known, len(rows[found.row])) if found else (0, 0), (separator, rows, ends)))
    return max(layouts, key=lambda layout: layout[0])[1]


def _reader(text: io.StringIO | io.TextIOWrapper, separator: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(text, delimiter=separator, skipinitialspace=separator != " ", strict=strict)


def _has_loose_quote(data: bytes, separator: str) -> bool:
    """Polars takes every quote to open or close a cell, and can misplace rows after one that does not."""
    if b'"' not in data:
        return False
    edge = rf"\x{ord(separator):02x}\n"
    cell = rf'(?:"(?:[^"]|"")*"\r?|[^"{edge}]*)'
    return not pl.Series([data]).cast(pl.String).str.contains(rf"\A{cell}(?:[{edge}]{cell})*\z").item()


def _parse(
    name: str, data: bytes, body: int, separator: str, first_row: int, width: int, header_cells: int
) -> pl.LazyFrame:
    """The rows from the offset `body` on. `header_cells` counts the empty headings after the last too."""
    schema = dict.fromkeys(map(str, range(width)), pl.String)
    edge = re.escape(separator.encode())
    # Spaces after a closing quote are the one liberty that the strict parser does not allow.
    padded = rb'((?:^|%s) *"(?:[^"]|"")*+") +(?=%s|\r?$)' % (edge, edge)
    data = re.sub(padded, rb"\1", data[body:], flags=re.M) if b'" ' in data else data[body:]
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    rows = _checked(name, _reader(text, separator, strict=True), first_row, width, header_cells)
    parts = [pl.DataFrame(schema=schema)]
    while batch := list(islice(rows, BATCH_ROWS)):
        columns = zip_longest(*batch, [""] * width, fillvalue="")
        parts.append(pl.DataFrame([column[:-1] for column in columns], schema, orient="col"))
    return pl.concat(parts, rechunk=True).lazy()


def _checked(
    name: str, rows: Iterator[list[str]], first_row: int, width: int, header_cells: int
) -> Iterator[list[str]]:
    """Refuse a row with too many cells. Empty ones pass if every row has them: else 1,200 may have split."""
    number, lengths = first_row - 1, dict[int, int]()
    try:
        for number, row in enumerate(rows, first_row):
            if "".join(row).strip():
                lengths.setdefault(len(row), number)
                spilt = len(row) > width and "".join(row[width:]).strip()
                if spilt or (len(lengths) > 1 and max(lengths) > header_cells):
                    count = len(row) if spilt else max(lengths)
                    fault = f"the row has {count} cells and the header has {width}"
                    remedy = "Put quotes around text or numbers that hold the separator, or name the column"
                    raise InputError(InputProblem(fault, remedy, name, number if spilt else lengths[count]))
            yield row[:width]
    except csv.Error as error:
        remedy = "Close it or remove it"
        raise InputError(InputProblem("a quote is not closed properly", remedy, name, number + 1)) from error
