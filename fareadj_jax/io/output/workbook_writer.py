"""A table as an xlsx workbook, in which text is only ever text."""

import math
from pathlib import Path

import polars as pl
import xlsxwriter  # type: ignore[import-untyped, unused-ignore]

from fareadj_jax.base.errors import InputError, InputProblem

CELL_LETTERS = 32_767


def write_workbook(table: pl.DataFrame, path: Path) -> None:
    """One sheet, named as the file is."""
    kept = pl.selectors.numeric() | pl.selectors.boolean()
    table = table.with_columns((~kept).cast(pl.String))
    widths = [max(map(len, c.unique().drop_nulls()), default=0) if c.dtype == pl.String else 0 for c in table]
    if max(widths, default=0) > CELL_LETTERS:
        fault = f"a name in {path.stem} is longer than the {CELL_LETTERS:,} characters that a cell holds"
        raise InputError(InputProblem(fault, "Shorten it, or choose the format csv or parquet"))
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
            sheet = book.add_worksheet(path.stem[:31])
            # As Text, a name stays one even after the user edits its cell.
            bold, text = book.add_format({"bold": True}), book.add_format({"num_format": "@"})
            for k, heading in enumerate(table.columns):
                sheet.set_column(k, k, min(max(widths[k], len(heading) + 2, 10) + 2, 50))
                sheet.write_string(0, k, heading, bold)
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, len(table), table.width - 1)
            for row, cells in enumerate(table.iter_rows(), 1):
                for k, cell in enumerate(cells):
                    if isinstance(cell, str) and cell.startswith("<r>"):  # which would be taken as markup
                        sheet.write_rich_string(row, k, cell[:1], cell[1:2], cell[2:], text)
                    elif isinstance(cell, str):
                        sheet.write_string(row, k, cell, text)
                    elif isinstance(cell, bool):
                        sheet.write_boolean(row, k, cell)
                    elif cell is not None and math.isfinite(cell):
                        sheet.write_number(row, k, cell)
                    elif cell is not None:
                        sheet.write_string(row, k, str(cell))
    except xlsxwriter.exceptions.XlsxFileError as error:
        raise OSError(str(error)) from error
