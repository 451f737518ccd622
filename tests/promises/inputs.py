"""Small inputs for the commands."""

import io
from pathlib import Path

import polars as pl

FORMAT_1 = Path(__file__).parents[1] / "format_1"
SCENARIO, HISTORY, SIMULATION = (FORMAT_1 / name for name in ("scenario", "history.csv", "simulation.toml"))
AIRLINE = Path(__file__).parent / "airline"
GROSS_HISTORY = Path(__file__).parent / "gross_history.csv"

# With one class, N requests and 3 seats, revenue is 400 E[min(N, 3)].
ONE_CLASS = "leg,capacity,class,fare,demand\nA,3,Y,400,2\n"
# Opening Q sells 5 seats at 150 in place of 2 at 400, so its adjusted fare is -50 / 3.
BUY_DOWN = "leg,capacity,class,fare,price_demand\nA,8,Y,400,2\nA,8,Q,150,3\n"
LADDER = "leg,capacity,class,fare,demand\nA,6,Y,400,2\nA,6,M,300,2\nA,6,K,220,3\nA,6,Q,150,4\n"
# More legs and paths than a report shows unasked. Those that matter least come last.
MANY_LEGS = "leg,capacity,class,fare,demand\n" + "".join(f"No{k:02},3,Y,{400 - k},2\n" for k in range(30))


def many_paths():
    history = pl.read_csv(HISTORY)
    busy = (
        history.with_columns(path=pl.lit(f"No{k:02}"), bookings=pl.col("bookings") * 2) for k in range(29)
    )
    return pl.concat([*busy, history.with_columns(path=pl.lit("No29"))]).write_csv()


def table_for(command):
    """One table that the command reads, with every cell as text, and its first column a leg or path."""
    source = HISTORY if command in ("calibrate", "forecast") else io.StringIO(LADDER)
    return pl.read_csv(source, infer_schema=False)
