"""What the name of a file or sheet says about it."""

import re
from collections.abc import Collection
from pathlib import PurePath

from fareadj_jax.io.parsing.headings import squeezed

PARQUET = (".parquet", ".pq", ".parq")
JSON = (".json", ".jsonl", ".ndjson")
COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".tar", ".tgz", ".snappy", ".zst", ".zstd")
# A table in one of these forms outranks a file of the same name in any other, which is usually its source.
USUAL = (
    *(".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods", ".numbers"),
    *(".gz", ".zip"),
)
OPENED = (
    *USUAL,
    *PARQUET,
    *JSON,
    *COMPRESSED,
    ".tab",
    ".psv",
    ".dat",
    ".feather",
    ".arrow",
    ".arrows",
    ".ipc",
)
BACKUP = re.compile(r"(?i)(?:\.(?:bak|backup|old|orig|tmp|off|disabled)\d*|~)$")
NEVER_TABLES = (
    *(".md", ".rst", ".log", ".pdf", ".docx", ".pptx", ".png", ".jpg", ".jpeg", ".gif", ".svg", ".crc"),
    *(".py", ".ipynb", ".r", ".rmd", ".rproj", ".jl", ".sh", ".bat", ".ps1", ".sql", ".md5", ".sha256"),
)
UNREAD_TABLES = (
    *(".orc", ".avro", ".rds", ".rda", ".rdata", ".pkl", ".pickle", ".dta", ".sav", ".sas7bdat"),
    *(".db", ".sqlite", ".h5", ".lz4", ".7z", ".rar"),
)
SELDOM_TABLES = (".toml", ".yaml", ".yml", ".ini", ".cfg", ".lock", ".html")
README = re.compile(r"(?i)read[ _]?me|licen[cs]e")
# A year or a date after a name, or a number in brackets, marks another version rather than a part.
NUMBERED = re.compile(r"(?i)(.*?[a-z])[\s_.-]*(?:part[\s_.-]*\d+|0*\d{1,3})(?:[\s_.-]*of[\s_.-]*\d+)?")


def suffix_of(name: str) -> str:
    return PurePath(name).suffix.lower()


def format_of(name: str) -> str:
    """The suffix under those of compression: that of x.csv.gz is .csv."""
    while suffix_of(name) in COMPRESSED:
        name = PurePath(name).stem
    return suffix_of(name)


def stem_of(name: str) -> str:
    """Without any suffix. Windows hides one, and so its users save products.csv.csv."""
    name = PurePath(name).stem
    while suffix_of(name) in OPENED:
        name = PurePath(name).stem
    return name


def table_in(stem: str, tables: Collection[str]) -> str | None:
    """The table that a name stands for, as a whole or as a numbered part such as products_2."""
    part = NUMBERED.fullmatch(stem.strip())
    names = {squeezed(name): name for name in tables}
    return names.get(squeezed(stem)) or (names.get(squeezed(part[1])) if part else None)
