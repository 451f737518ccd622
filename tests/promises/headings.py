"""Reading tables under other headings. Every column of these tables bears on the results."""

import polars as pl

import fareadj_jax as fa
from tests.promises.inputs import AIRLINE, HISTORY, SCENARIO
from tests.promises.shell import contents, tables_of

ONE_TABLE = """path,capacity,sold,days_prior,class,family,fare,demand,structure,sd
A,9,2,21,Y,flex,400,2,undifferentiated,0.5
A,9,2,21,M,basic,300,3,undifferentiated,2.5
A,9,2,21,Q,basic,200,4,undifferentiated,1
A,9,2,7,Y,flex,420,1,differentiated,0.5
"""
FRAT5 = "path,days_prior,frat5\nA,21,1.5\nA,7,2.5\nB,21,3\nB,7,4\n"
WITH_UNITS = {
    "fare": ["Fare (EUR)", "fare_usd", "Price [$]"],
    "capacity": ["Capacity (seats)"],
    "demand": ["Demand (pax)", "Demand in passengers"],
    "days_prior": ["Days Prior (days)"],
    "open": ["Open (Y/N)"],
}


def _optimized(folder):
    return fa.optimize(fa.read_network(folder), method="emsrb")


def _by_distance(folder):
    return fa.optimize(fa.read_network(folder), method="emsrb", proration="distance", today="2027-03-01")


def _forecast(folder):
    return fa.forecast(folder / "history.csv", frat5=folder / "frat5.csv")


SAMPLES = {
    "scenario": (_optimized, {file.stem: file.read_bytes() for file in SCENARIO.iterdir()}),
    "airline": (_by_distance, {file.stem: file.read_bytes() for file in AIRLINE.iterdir()}),
    "one table": (_optimized, {"products": ONE_TABLE.encode()}),
    "history": (_forecast, {"history": HISTORY.read_bytes(), "frat5": FRAT5.encode()}),
}


def _choices(table, column, others):
    found = [column.replace("_", " ").upper(), *others.get(column, ()), *WITH_UNITS.get(column, ())]
    return [*found, "Leg", *others["leg"]] if column == "path" and table != "paths" else found


def renamings(sample, others):
    """New headings for each table's columns, in as many rounds as it takes to use all of `others`."""
    choices = {
        table: {column: _choices(table, column, others) for column in pl.read_csv(text).columns}
        for table, text in SAMPLES[sample][1].items()
    }
    rounds = max(len(found) for columns in choices.values() for found in columns.values())
    return [
        {
            table: {column: found[k] for column, found in columns.items() if k < len(found)}
            for table, columns in choices.items()
        }
        for k in range(rounds)
    ]


def results_under(sample, renaming, folder):
    job, tables = SAMPLES[sample]
    folder.mkdir()
    for table, text in tables.items():
        renamed = pl.read_csv(text, infer_schema=False).rename(renaming.get(table, {}))
        renamed.write_csv(folder / f"{table}.csv")
    return contents(tables_of(job(folder)))
