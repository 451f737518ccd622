"""The accuracy of the forecast for each date: `python -m experiments.dated_forecast`.

The real booking curves are read from the folder that FAREADJ_DATA names, and are left out without it.
"""

import os
from datetime import date, timedelta
from pathlib import Path

import polars as pl

import fareadj_jax as fa
from experiments.dated_history import FRAMES, TODAY, cancelling_history, dated_history

SEEDS = 8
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


def print_finals(name, rows):
    errors = (
        rows.select((pl.col(each) - pl.col("demand")).abs().mean()).item()
        for each in ("final", "ideal", "additive")
    )
    bias, covered = rows.select(bias=ERROR.sum() / pl.sum("demand"), covered=COVERED).row(0)
    print(f"| {name} | {' | '.join(f'{error:.2f}' for error in errors)} | {bias:+.1%} | {covered:.1%} |")


if __name__ == "__main__":
    main()
