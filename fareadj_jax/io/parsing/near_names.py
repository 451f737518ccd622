"""Names that are probably one name typed in two ways, such as 123, 0123 and 123.0, or Y and y."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import polars as pl

from fareadj_jax.io.parsing.table import ROWS_LISTED, Findings, Table

Use: TypeAlias = tuple[Table, str]  # a column of names
# In this order: accents, spacing, a final stop or .0, a hyphen after a letter, and leading zeros.
SLIPS = (
    (r"[\s\p{Cf}\u0300-\u036f]", ""),
    (r"(\d)[.,]0+$|\.$", "${1}"),
    (r"(\p{L})[-_](\w)", "${1}${2}"),
    (r"(^|[^\d.,])0+(\d)", "${1}${2}"),
)


def folded(names: pl.Series) -> pl.Series:
    """Equal for names that differ only by a slip of typing or of a spreadsheet."""
    names = names.str.normalize("NFKD").str.to_lowercase()
    for slip, kept in SLIPS:
        names = names.str.replace_all(slip, kept)
    return names


def notice_near_names(kind: str, uses: Iterable[Use], findings: Findings) -> None:
    """Point out near names among columns that all name things of one kind."""
    uses = [(table, column) for table, column in uses if table.has(column)]
    if not uses:
        return
    names = pl.concat([table.names(column).alias("name") for table, column in uses]).unique().sort()
    frame = names.to_frame().with_columns(folded=folded(names)).filter(pl.col("name") != "")
    groups = (
        frame.filter(pl.col("folded").is_duplicated()).group_by("folded", maintain_order=True).agg("name")
    )
    for count, alike in enumerate(groups["name"][:ROWS_LISTED], 1):
        spellings = alike[:ROWS_LISTED].to_list()
        files = dict.fromkeys(_first_file(name, uses) for name in spellings)
        quoted = " and ".join(f"'{name[:40]}'" for name in spellings)
        notice = f"{', '.join(files)}: {kind} {quoted} are taken to be different."
        if count == ROWS_LISTED < len(groups):
            notice += f" So are {len(groups) - count:,} more sets of names."
        notice += " If they are the same, spell them alike."
        # A leg on its own is a path too, and once is enough.
        if not any(f"{quoted} are taken" in earlier for earlier in findings.notices):
            findings.notices.append(notice)


def _first_file(name: str, uses: list[Use]) -> str:
    rows = ((table, table.frame[column].index_of(name)) for table, column in uses)
    return next(table.place(row)[0] for table, row in rows if row is not None)


@dataclass(frozen=True)
class Hints:
    """For each unknown name, the end of a fault that shows the known name that it nearly is."""

    unknown: pl.Series
    known: pl.Series

    def __getitem__(self, entry: int) -> str:
        name = self.unknown[int(entry) : int(entry) + 1]
        near = self.known.filter((folded(self.known) == folded(name)[0]) & (self.known != name[0]))
        return f", though there is '{near[0][:40]}'" if len(near) else ""
