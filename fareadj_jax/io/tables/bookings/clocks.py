"""The times of day in a history: which local day a stamp falls on, and whether it times a closure."""

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.io.parsing.dates import SERIAL_ZERO
from fareadj_jax.network.timetable import day_number

CLOCK = (
    r"(?i)^(?P<date>.*\d)(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?P<rest>.*)$"
)
OFFSET = r"(?i)^ ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\[.*\])?$"
HOUR = 1 / 24
WESTMOST = -12 * HOUR  # no local clock is further behind UTC
CAPTURE_TAKES, ON_TIME = 4 * HOUR, 0.8  # a daily capture's length, and the share of its rows that are usual
EVE = 3 * HOUR  # a capture this close to midnight shows the next day's morning


def without_serials(typed: pl.Series) -> pl.Series:
    """Spell out the times that lost their format in a spreadsheet, such as 46430.85."""
    days = typed.str.extract(r"^\s*([3-6]\d{4}[.,]\d+)\s*$").str.replace(",", ".").cast(pl.Float64)
    seconds = ((days + day_number(SERIAL_ZERO)) * 86_400).round().cast(pl.Int64)
    return pl.select(pl.from_epoch(pl.lit(seconds)).dt.to_string("%F %T").fill_null(typed)).to_series()


def split_stamps(typed: pl.Series) -> pl.DataFrame:
    """Split cells into the text of their `date`, and their `time` and `zone` in days, which may be null."""
    cell = pl.col("cell")
    parts = (
        typed.str.strip_chars().to_frame("cell").with_columns(cell.str.extract_groups(CLOCK).struct.unnest())
    )
    parts = parts.with_columns(pl.col("rest").str.extract_groups(OFFSET).struct.unnest())

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64, strict=False)

    is_afternoon = pl.col("half").str.to_lowercase() == "pm"
    hour = pl.coalesce(number("hour") % 12 + 12 * is_afternoon, number("hour"))
    time = (hour * 3600 + number("minute") * 60 + number("second").fill_null(0)) / 86_400
    offset = (number("hours").fill_null(0) + number("minutes").fill_null(0) / 60) * HOUR
    has_zone = pl.col("rest").str.contains(OFFSET) & (pl.col("rest").str.strip_chars() != "")
    return parts.select(
        date=pl.coalesce("date", cell),
        time=time.clip(0, 1 - 1e-6),
        zone=pl.when(has_zone).then(pl.when(pl.col("sign") == "-").then(-offset).otherwise(offset)),
    )


def local_moments(day: Floats, time: Floats, zone: Floats, departure_zone: Floats) -> Floats:
    """Give stamps as day numbers with their times, on the clock of their departure where both have zones."""
    shift = np.nan_to_num(departure_zone - zone)
    if np.nan_to_num(zone).any():
        # The stamps are local already if they differ from the departure's only by summer time.
        shift[abs(shift) < 1.5 * HOUR] = 0
    return np.asarray(day + np.round(np.nan_to_num(time) + shift, 9))


def may_be_on(departure: Floats, moment: Floats, zone: Floats) -> Flags:
    """Flag the zoned stamps at which it is still the day of departure somewhere."""
    return np.asarray(moment - zone + WESTMOST < departure + 1)


def in_force_from(moment: Floats, rows: pl.DataFrame) -> Floats:
    """Keep the times of availability, unless they show only the hour of a daily capture.

    `rows` has the columns that name each row's departure and class.
    """
    angle = 2 * np.pi * np.nan_to_num(moment % 1)
    usual = np.arctan2(np.sin(angle).sum(), np.cos(angle).sum())
    if np.mean(np.cos(angle - usual) >= np.cos(np.pi * CAPTURE_TAKES)) < ON_TIME:
        return moment
    morning = np.floor(moment + EVE)
    rows, spread = rows.with_columns(moment=moment, morning=morning), pl.max("moment") - pl.min("moment")
    names = pl.exclude("moment")
    takes_all_day = rows.group_by("morning").agg(spread)["moment"] > CAPTURE_TAKES
    if takes_all_day.any() or (rows.group_by(names).agg(spread)["moment"] > 0).any():
        return moment
    return np.asarray(morning)
