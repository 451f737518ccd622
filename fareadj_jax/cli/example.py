"""`fareadj example`."""

import filecmp
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from fareadj_jax.base.display import counted
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.cli.screen import logged_as_notes, note, say

if TYPE_CHECKING:
    import polars as pl

MOST_CSV_ROWS = 500_000


def example(
    folder: Path, /, *, legs: int = 126, seed: int = 0, history: bool = False, days: int | None = None
) -> None:
    """Write a made-up hub network with mixed fare structures, ready for `optimize`.

    Args:
        folder: Where to write the tables. They are CSV, or Parquet when large.
        legs: The number of legs. Each brings about 12 paths, of 10 classes in 16 frames.
        seed: The same seed gives the same network.
        history: Also write the bookings of 26 past departures, for `calibrate` and `forecast`. With
            --days, write the airline's sales and availability instead.
        days: Write an airline that flies the network on this many dates, from 2027-03-01.
    """
    from fareadj_jax.examples.airline import TODAY, airline_tables
    from fareadj_jax.examples.history import airline_with_history, hub_with_history
    from fareadj_jax.examples.hub import example_tables
    from fareadj_jax.io.output.writer import check_folder

    check_folder(folder)
    if days is not None:
        tables = (airline_with_history if history else airline_tables)(days, legs, seed)
    else:
        tables = (hub_with_history if history else example_tables)(legs, seed)
    past = [name for name in ("history", "sales", "availability") if name in tables]
    rows_of = {name: len(tables[name if name in past else "products"]) for name in tables}
    names = [name + (".parquet" if count > MOST_CSV_ROWS else ".csv") for name, count in rows_of.items()]
    _write(folder, dict(zip(names, tables.values(), strict=True)))
    sizes = (counted(legs, "leg"), counted(tables["paths"]["path"].n_unique(), "path"))
    dates, today = (f" on {counted(days, 'date')}", f" --today {TODAY}") if days else ("", "")
    rows = counted(len(tables["products"]), "product row")
    say(f"Wrote {sizes[0]}{dates}, {sizes[1]} and {rows} to {folder}:")
    say(f"  {', '.join(names)}")
    say(f"Next: fareadj optimize {shlex.quote(str(folder))}{today} --out results")
    if history:
        files = shlex.join(str(folder / name) for name in names[-len(past) :])
        say(f"Or:   fareadj calibrate {files}{today} --out demand")


def _write(folder: Path, tables: "dict[str, pl.DataFrame]") -> None:
    """Add the files that are missing. None is ever replaced, so one that differs is refused."""
    from fareadj_jax.base.checksums import checksum
    from fareadj_jax.io.output.ownership import beside_notice, read_records
    from fareadj_jax.io.output.staging import staged
    from fareadj_jax.io.output.writer import write_table, writing_to
    from fareadj_jax.io.parsing.schema import NETWORK_TABLES

    stems = {*NETWORK_TABLES, "schedule", *(Path(name).stem for name in tables)}
    with logged_as_notes(), writing_to(folder), staged(folder) as staging:
        for name, table in tables.items():
            write_table(table, staging.new / name)
        for existing in sorted(path for path in folder.iterdir() if path.stem.lower() in stems):
            fresh = staging.new / existing.name
            if not (fresh.exists() and existing.is_file() and filecmp.cmp(existing, fresh, shallow=False)):
                fault = "the folder already holds a different scenario"
                raise InputError(
                    InputProblem(fault, "Choose a new folder, or delete this one", str(existing))
                )
            fresh.unlink()
        staging.swap({file.name: checksum(file) for file in staging.new.iterdir()})
        note(beside_notice(record, record.path.name) for record in read_records(folder))
