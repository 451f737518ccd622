"""The nightly job on real flights: `FAREADJ_DATA=... python -m experiments.real_flights`.

The data are K. Williams's (Econometrica 90(2), 2022): for each of 60 days, the fare of 6,346 US flights, and
the seats left and sold as their seat maps showed. Each fare of a route is taken as a class. Every fifth
flight is kept from `calibrate`. Its daily sales are predicted from the tables, and it gets controls for the
seats that it really had left.
"""

import os
import time
from datetime import date, timedelta
from pathlib import Path

import polars as pl

import fareadj_jax as fa

TODAY, DAYS_LEFT = date(2027, 3, 1), 21


def flights(data: Path) -> pl.DataFrame:
    rows = pl.read_csv(data / "daily_fares" / "flights.csv.gz")
    rows = rows.rename({"route": "path", "flight": "departure", "sold": "bookings"})
    return rows.with_columns(
        pl.format("F{}", pl.col("fare").rank("dense").over("path")).alias("class"), open=1
    )


def errors(fit: fa.Calibration, seen: pl.DataFrame, unseen: pl.DataFrame) -> dict[str, float]:
    """Give the root mean square error of a day's sales, by the tables and by means of the flights seen."""
    curves = fit.sellup.select("path", "days_prior", "fitted_demand", "fitted_beta", "base_fare")
    rows = unseen.join(curves, ["path", "days_prior"]).join(
        fit.path_fit.select("path", "departure_cv"), "path"
    )
    rise = pl.col("fare") - pl.col("base_fare")
    rows = rows.with_columns(tables=pl.col("fitted_demand") * (-pl.col("fitted_beta") * rise).exp())

    def earlier(name: str) -> pl.Expr:
        return pl.col(name).cum_sum().over("path", "departure", order_by=-pl.col("days_prior")) - pl.col(name)

    shape = pl.col("departure_cv") ** -2
    predictions = {
        "The tables": pl.col("tables"),
        "The tables, with the flight's earlier sales": pl.col("tables")
        * (shape + earlier("bookings"))
        / (shape + earlier("tables")),
    }
    week = (pl.col("days_prior") // 7).alias("week")
    rows, seen = rows.with_columns(week), seen.with_columns(week)
    for name, keys in {
        "Means by route and frame": ["path", "days_prior"],
        "Means by route, frame and fare": ["path", "days_prior", "fare"],
        "Means by route, week and fare": ["path", "week", "fare"],
    }.items():
        rows = rows.join(seen.group_by(keys).agg(pl.mean("bookings").alias(name)), keys, "left")
        predictions[name] = pl.coalesce(name, "Means by route and frame")
    squares = {name: ((each - pl.col("bookings")) ** 2).mean().sqrt() for name, each in predictions.items()}
    return rows.select(**squares).row(0, named=True)


def controls_for(fit: fa.Calibration, unseen: pl.DataFrame) -> pl.DataFrame:
    """Give each flight's lowest open fare beside its real one. A flight of a route is a path of its own."""
    now = unseen.filter(days_prior=DAYS_LEFT).with_columns(leg=pl.format("{} {}", "path", "departure"))

    def by_flight(table: pl.DataFrame) -> pl.DataFrame:
        return table.join(now.select("path", "leg"), "path").drop("path").rename({"leg": "path"})

    schedule = now.select("leg", departure=TODAY + timedelta(DAYS_LEFT), capacity="seats_left")
    network = fa.read_network(schedule, by_flight(fit.products), by_flight(fit.sellup))
    offered = fa.optimize(network, today=TODAY).availability.filter(pl.col("seats") > 0)
    return now.join(offered.group_by(leg="path").agg(offered=pl.min("fare")), "leg", "left")


def main() -> None:
    fa.use_cache()
    rows = flights(Path(os.environ["FAREADJ_DATA"]))
    is_unseen = pl.col("departure") % 5 == 2
    seen, unseen = rows.filter(~is_unseen), rows.filter(is_unseen)
    began = time.perf_counter()
    fit = fa.calibrate(seen.drop("weekday", "seats_left"))
    print(f"Fitted {len(seen):,} rows in {time.perf_counter() - began:.1f} s: {fit.summary['beta_sources']}")
    for name, error in errors(fit, seen, unseen).items():
        print(f"{name}: {error:.4f}")
    began = time.perf_counter()
    offers = controls_for(fit, unseen)
    print(f"Controls for {len(offers):,} flights on day {DAYS_LEFT}, in {time.perf_counter() - began:.1f} s")
    frat5 = fit.sellup.filter(days_prior=DAYS_LEFT).select("path", "frat5", "evidence")
    by_route = offers.group_by("path").agg(pl.mean("seats_left", "fare", "offered")).join(frat5, "path")
    with pl.Config(tbl_rows=-1, float_precision=2):
        print(by_route.sort("path"))


if __name__ == "__main__":
    main()
