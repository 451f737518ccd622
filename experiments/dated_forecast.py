"""The accuracy of the forecast for each date: `python -m experiments.dated_forecast`.

The real bookings are read from the folder that FAREADJ_DATA names, and are left out without it.
"""

import os
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import fareadj_jax as fa
from experiments.dated_history import FRAMES, TODAY, cancelling_history, daily_sales, dated_history

SEEDS = 8
PICKUPS = ("additive", "recent", "weekday")
SHAPES = {
    "Weekdays alone": {},
    "Growth of 65% a year": {"level": "trend"},
    "A rise of 40%, 40 days ago": {"level": "step"},
    "A random walk": {"level": "walk"},
    "A season, of which 200 days are seen": {"level": "season"},
    "A season, of which two years are seen": {"level": "season", "past": 730},
    "Closed once 80 are sold": {"seats": 80},
    "Early bookings mean fewer to come": {"cv": 0.05, "timing_cv": 0.3},
    "40 paths with a demand of 2": {"paths": 40, "volume": 2.0},
    "One path and 20 days": {"paths": 1, "past": 20},
}
CANCELLING = {
    "Sales, of which over a third cancel": {},
    "Those in parties of 4": {"party": 4},
    "Those on 40 paths with a demand of 2, and 30 days": {"paths": 40, "volume": 2.0, "past": 30},
}
BREAKING = {
    "Sold out at 90, with no availability": {"seats": 90},
    "Six in ten cancel, at once or at the last": {"cancelling": 0.6},
    "One of two paths halved, 25 days ago": {
        "level": lambda day, path: np.where((day > -25) & (path == 0), 0.5, 1)
    },
    "A launch a year ago": {
        "paths": 1,
        "past": 380,
        "level": lambda day, path: np.clip((day + 382) / 90, 0, 1),
    },
    "Weekends that book late": {"lead": lambda day: np.where(day % 7 < 5, 18, 6)},
    "Groups that take half the seats": {"volume": 40.0, "groups": 2.0},
    "One path and 12 days": {"paths": 1, "past": 12},
}
ERROR = pl.col("final") - pl.col("demand")
COVERED = (ERROR.abs() <= 1.645 * pl.col("final_sd")).mean()


def simulated(seed, command=fa.forecast, **shape):
    """The departures table beside the truth."""
    truth = dated_history(seed=seed, **shape)
    return command(truth.history, today=TODAY).departures.join(truth.coming, ["path", "departure"])


def with_cancellations(seed, command=fa.forecast, **shape):
    """The departures, cancellations and no-shows beside the truth."""
    truth = cancelling_history(seed=seed, **shape)
    made = command(truth.history, today=TODAY, frames=FRAMES)
    return (
        made.departures.join(truth.coming, ["path", "departure"]),
        made.cancellations.join(truth.rates, ["path", "days_prior"]),
        made.no_shows.join(truth.no_shows, "path"),
    )


def beside_pickup(sales, today, furthest):
    """The departures up to `furthest` days ahead, beside what they ended with and three forms of pick-up.

    Those add the mean net gain of the path's flown departures: all, the last 14, or the weekday's last 8.
    """
    known = sales.filter(pl.col("booking_date") < today)
    known = known.with_columns(pl.when(pl.col("cancel_date") < today).then("cancel_date"))
    coming = fa.forecast(known, today=today).departures.filter(pl.col("days_prior").is_between(1, furthest))
    stays = pl.col("cancel_date").is_null()
    finals = sales.group_by("path", "departure").agg(demand=(pl.col("seats") * stays).sum())
    past = sales.filter(pl.col("departure") < today).rename({"departure": "flown"})
    then = pl.col("flown") - pl.duration(days="days_prior")
    was_held = (pl.col("booking_date") < then) & (stays | (pl.col("cancel_date") >= then))
    gains = coming.join(past, "path").group_by("path", "departure", "flown")
    gains = gains.agg(gain=(pl.col("seats") * (stays.cast(int) - was_held)).sum()).sort("flown")
    gain, is_alike = pl.col("gain"), pl.col("flown").dt.weekday() == pl.col("departure").dt.weekday()
    forms = {"additive": gain, "recent": gain.tail(14), "weekday": gain.filter(is_alike).tail(8)}
    means = gains.group_by("path", "departure").agg(**{name: form.mean() for name, form in forms.items()})
    rows = coming.join(finals, ["path", "departure"]).join(means, ["path", "departure"])
    return rows.with_columns(pl.col(*forms).fill_null(pl.col("additive")) + pl.col("on_hand"))


def broken(name, seed):
    """The forecasts of a history that the model does not fit."""
    return beside_pickup(daily_sales(seed=seed, **BREAKING[name]), TODAY, 42)


def hotel_backtest(public_data):
    """From every third day, the check-ins 1 to 28 days ahead."""
    rooms = pl.read_csv(Path(public_data) / "choice" / "hotel.csv", try_parse_dates=True).filter(Purchase=1)
    sales = rooms.select(
        path=pl.lit("hotel"),
        departure="Check_In_Date",
        booking_date="Booking_Date",
        seats=1,
        cancel_date=pl.lit(None, pl.Date),
    )
    return pl.concat(beside_pickup(sales, date(2007, 3, 19) + timedelta(day), 28) for day in range(0, 22, 3))


def flights_backtest(public_data):
    """The routes with one flight a day, from five days a month apart.

    The data have weekdays and no dates. A route's flights are numbered from the last to the first.
    """
    rows = pl.read_csv(Path(public_data) / "daily_fares" / "flights.csv.gz")
    flights = rows.filter(pl.col("flight").n_unique().over("route") < 250).unique(["route", "flight"])
    earlier = (-pl.col("weekday").diff() % 7).fill_null(0).cum_sum()
    flights = flights.sort("route", "flight").select(
        "route", "flight", day=(pl.first("weekday") - earlier).over("route")
    )
    rows = rows.join(flights.unique(["route", "day"], keep="first"), ["route", "flight"])
    sales = rows.select(
        path="route",
        departure=TODAY + pl.duration(days="day"),
        booking_date=TODAY + pl.duration(days=pl.col("day") - pl.col("days_prior")),
        seats="sold",
        cancel_date=pl.lit(None, pl.Date),
    )
    return pl.concat(beside_pickup(sales, TODAY - timedelta(day), 28) for day in range(30, 151, 30))


def rate_errors(rows, rate):
    """The mean absolute error, the bias as a share of the true rates, and the 90% interval's coverage."""
    error = pl.col(rate) - pl.col("true_rate")
    covered = (error.abs() <= 1.645 * pl.col(f"{rate}_se")).mean()
    return rows.select(error=error.abs().mean(), bias=error.sum() / pl.sum("true_rate"), covered=covered).row(
        0
    )


def real_backtest(public_data, first=date(2022, 9, 1), trials=5):
    """From each of some fortnights, every departure 1 to 28 days ahead beside its final count as `demand`."""
    file = Path(public_data) / "curves" / "seats_sold.csv"
    finals = pl.read_csv(file).select(
        path="Origin_Destination",
        departure=pl.col("departure_Date").str.head(10).str.to_date(),
        demand="Target",
    )
    days = (first + timedelta(14 * trial) for trial in range(trials))
    made = pl.concat(fa.forecast(file, today=day, on_hand="*_SeatsSold_sum").departures for day in days)
    return made.filter(pl.col("days_prior").is_between(1, 28)).join(finals, ["path", "departure"])


def main():
    if public_data := os.environ.get("FAREADJ_DATA"):
        print("| Real curves, from | Forecasts | Mean absolute error | Bias | Coverage |")
        for first, trials in ((date(2022, 9, 1), 5), (date(2022, 7, 7), 4), (date(2022, 9, 8), 4)):
            rows = real_backtest(public_data, first, trials)
            error, bias, covered = rows.select(
                error=ERROR.abs().mean(), bias=ERROR.mean(), covered=COVERED
            ).row(0)
            print(f"| {first} | {len(rows)} | {error:.1f} | {bias:+.1f} | {covered:.1%} |")
    print("| History | Error | Additive pick-up | Recent | Same weekday | Bias | Coverage |")
    real = {"A real hotel": hotel_backtest, "Real flights": flights_backtest} if public_data else {}
    for name, backtest in real.items():
        print_finals(name, backtest(public_data), PICKUPS)
    for name in BREAKING:
        print_finals(name, pl.concat(broken(name, seed) for seed in range(SEEDS)), PICKUPS)
    print("| History | Error | Ideal | Additive pick-up | Bias | Coverage |")
    for name, shape in SHAPES.items():
        print_finals(name, pl.concat(simulated(seed, **shape) for seed in range(SEEDS)))
    lines = []
    for name, shape in CANCELLING.items():
        runs = (with_cancellations(seed, **shape) for seed in range(SEEDS))
        finals, *tables = map(pl.concat, zip(*runs, strict=True))
        print_finals(name, finals)
        errors = map(rate_errors, tables, ("cancel_rate", "no_show"))
        lines.append(f"| {name} | {' | '.join('{:.4f} | {:+.1%} | {:.0%}'.format(*it) for it in errors)} |")
    print(
        "| History | Error of cancel_rate | Bias | Coverage | Error of no_show | Bias | Coverage |",
        *lines,
        sep="\n",
    )


def print_finals(name, rows, others=("ideal", "additive")):
    errors = (
        rows.select((pl.col(each) - pl.col("demand")).abs().mean()).item() for each in ("final", *others)
    )
    bias, covered = rows.select(bias=ERROR.sum() / pl.sum("demand"), covered=COVERED).row(0)
    print(f"| {name} | {' | '.join(f'{error:.2f}' for error in errors)} | {bias:+.1%} | {covered:.1%} |")


if __name__ == "__main__":
    main()
