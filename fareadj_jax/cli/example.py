"""`fareadj example`."""

import filecmp
import shlex
import tempfile
from pathlib import Path

from fareadj_jax.cli.screen import counted, say
from fareadj_jax.errors import InputError, Problem

MOST_CSV_ROWS = 500_000


def example(folder: Path, /, *, legs: int = 126, seed: int = 0, history: bool = False) -> None:
    """Write a made-up hub network with mixed fare structures, ready for `optimize`.

    Args:
        folder: Where to write the tables. They are CSV, or Parquet when large.
        legs: The number of legs. Each brings about 12 paths, of 10 classes in 16 frames.
        seed: The same seed gives the same network.
        history: Also write the bookings of 26 past departures, for `calibrate` and `forecast`.
    """
    from fareadj_jax.example import example_tables
    from fareadj_jax.example_history import check_history_size, example_history
    from fareadj_jax.io.schema import NETWORK_TABLES
    from fareadj_jax.io.writer import check_folder, write_table

    check_folder(folder)
    if history:
        check_history_size(legs)
    tables = example_tables(legs, seed)
    suffix = ".parquet" if len(tables["products"]) > MOST_CSV_ROWS else ".csv"
    names = [name + suffix for name in tables]
    if history:
        tables["history"] = example_history(tables, seed)
        names.append("history.parquet" if len(tables["history"]) > MOST_CSV_ROWS else "history.csv")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fareadj-", dir=folder) as staging:
        files = [Path(staging, name) for name in names]
        for table, file in zip(tables.values(), files, strict=True):
            write_table(table, file)
        for existing in sorted(folder.iterdir()):
            fresh = Path(staging, existing.name)
            same = fresh.exists() and filecmp.cmp(existing, fresh, shallow=False)
            if existing.stem.lower() in {*NETWORK_TABLES, *tables} and not same:
                fault = "the folder already holds a different scenario"
                raise InputError(Problem(fault, "Choose a new folder, or delete this one", str(existing)))
        for file in files:
            file.replace(folder / file.name)
    sizes = (counted(legs, "leg"), counted(tables["paths"]["path"].n_unique(), "path"))
    say(f"Wrote {sizes[0]}, {sizes[1]} and {counted(len(tables['products']), 'product row')} to {folder}:")
    say(f"  {', '.join(file.name for file in files)}")
    say(f"Next: fareadj optimize {shlex.quote(str(folder))} --out results")
    if history:
        say(f"Or:   fareadj calibrate {shlex.quote(str(folder / names[-1]))} --out demand")
