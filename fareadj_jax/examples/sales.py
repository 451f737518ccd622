"""The example airline's sales and availability up to today, drawn from its own demand."""

from datetime import timedelta

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats, Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.examples.airline import ADVANCE_PURCHASE, TODAY, WEEKDAY_FACTORS, airline_tables, season
from fareadj_jax.examples.history import mean_sales
from fareadj_jax.examples.hub import CLASSES, DAYS_PRIOR, arrival_shares, example_tables
from fareadj_jax.forecasting.cancellations import survival

FLOWN_DAYS = 84
MOST_LEGS = 126  # about 35 million frames of a class
GROWTH = 0.0006  # of demand a day, or about a quarter a year
FACTOR_SHAPE = 25  # a departure's demand varies by 20% about that of its date
DAILY_HAZARD = 0.003  # of cancellation, so a frame of n days has the rate 1 - exp(-0.003 n)
NO_SHOW = 0.06
SHOWN_SEATS = 9  # for an open class, as in a display
LAST_SEATS = 6  # at which a leg stops selling, so that a frame seldom oversells it
ENDS = np.append(DAYS_PRIOR[1:], -1)


def airline_with_history(days: int, legs: int = 126, seed: int = 0) -> dict[str, pl.DataFrame]:
    """The tables of `airline_tables`, with growth in the factors and the seats that `sales` have sold."""
    if legs > MOST_LEGS:
        fault = f"the sales of {legs:,} legs would be too many"
        raise InputError(InputProblem(fault, f"Choose at most {MOST_LEGS} legs, or leave the history out"))
    tables, hub = airline_tables(days, legs, seed), example_tables(legs, seed)
    last = TODAY + timedelta(min(days, DAYS_PRIOR[0].item()) - 1)
    past = Selling(hub, pl.date_range(TODAY - timedelta(FLOWN_DAYS), last, eager=True), seed)
    sales, availability = past.run()
    held = sales.filter(pl.col("cancel_date").is_null()).join(hub["paths"], "path")
    sold = held.group_by("leg", "departure").agg(sold=pl.len().cast(pl.Int64))
    schedule = tables["schedule"].drop("sold").join(sold, ["leg", "departure"], "left", maintain_order="left")
    growth = (GROWTH * (pl.col("departure") - TODAY).dt.total_days()).exp().fill_null(1)
    return tables | {
        "schedule": schedule.fill_null(0),
        "factors": tables["factors"].with_columns((pl.col("factor") * growth).round(3)),
        "sales": sales,
        "availability": availability,
    }


class Selling:
    """Cheap classes close as time passes, and sooner on legs that are filling fast."""

    def __init__(self, hub: dict[str, pl.DataFrame], dates: pl.Series, seed: int) -> None:
        self.random, self.dates = np.random.default_rng([seed, 2]), dates
        self.paths = hub["products"]["path"].unique(maintain_order=True)
        self.fare = hub["products"]["fare"].to_numpy().reshape(len(self.paths), -1)[:, : len(CLASSES)]
        # The hub's demand is that of bookings that stay.
        _, stays = survival(DAILY_HAZARD * (DAYS_PRIOR - ENDS))
        self.mean = mean_sales(hub, len(self.paths)) / stays[:, None, None]
        self.capacity = hub["legs"]["capacity"].to_numpy()[:, None]
        leg = pl.col("leg").cast(pl.Enum(hub["legs"]["leg"])).to_physical()
        routes = hub["paths"].group_by("path", maintain_order=True).agg(a=leg.first(), b=leg.last())
        self.route = routes.select("a", "b").to_numpy().astype(int)  # a nonstop has its leg twice
        self.days_left = (dates - TODAY).dt.total_days().to_numpy()
        weekday = np.array(list(WEEKDAY_FACTORS.values()))[dates.dt.weekday().to_numpy() - 1]
        usual = weekday * season(dates) * np.exp(GROWTH * self.days_left)
        self.factor = usual * self.random.gamma(FACTOR_SHAPE, 1 / FACTOR_SHAPE, (len(self.paths), len(dates)))
        self.sold = np.zeros((len(self.capacity), len(dates)), int)  # that are not cancelled by today

    def run(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The sales, and the availability of each class when it goes on sale and whenever it changes."""
        sales, changes = [], []
        whim = self.random.normal(0, 1, self.factor.shape)
        was_open = np.full((*self.factor.shape, len(CLASSES)), -1)
        for frame, start in enumerate(DAYS_PRIOR):
            whim = 0.7 * whim + self.random.normal(0, 0.7, whim.shape)
            lowest = self._lowest_open(frame, whim)
            is_open = np.arange(len(CLASSES)) <= lowest[..., None]
            path, date, rung = np.nonzero((is_open != was_open) & (self.days_left < start)[:, None])
            rows = self._named(path, date, rung, "date", np.full(len(path), start))
            changes.append(rows.with_columns(seats=SHOWN_SEATS * is_open[path, date, rung]))
            was_open = is_open.astype(int)
            mean = self.mean[np.arange(len(self.paths))[:, None], frame, lowest] * is_open
            sales.append(self._sell(frame, self.random.poisson(self.factor[..., None] * mean)))
        return (
            pl.concat(sales).sort("booking_date", maintain_order=True),
            pl.concat(changes).sort("path", "departure", maintain_order=True),
        )

    def _lowest_open(self, frame: int, whim: Floats) -> Ints:
        """[paths, dates], or -1 where a leg is full."""
        ahead = (self.sold / self.capacity - 0.85 * arrival_shares()[:frame].sum())[self.route].max(1)
        closed = np.round(frame / 6 + 1.5 * whim + 20 * ahead).clip(0, len(CLASSES) - 1).astype(int)
        on_sale = sum(ADVANCE_PURCHASE.get(name, 0) <= DAYS_PRIOR[frame] for name in CLASSES)
        is_full = (self.capacity - self.sold)[self.route].min(1) <= LAST_SEATS
        return np.where(is_full, -1, np.minimum(len(CLASSES) - closed, on_sale) - 1)

    def _sell(self, frame: int, requests: Ints) -> pl.DataFrame:
        each = self.random.permutation(np.repeat(np.arange(requests.size), requests.ravel()))
        path, date, rung = np.unravel_index(each, requests.shape)
        day = self.random.integers(ENDS[frame] + 1, DAYS_PRIOR[frame] + 1, len(each))
        lifetime = self.random.exponential(1 / DAILY_HAZARD, len(each))
        cancel_day = np.floor(day + self.random.random(len(each)) - lifetime).astype(int)
        is_lost = cancel_day > np.maximum(self.days_left[date], -1)
        is_made = day > self.days_left[date]
        for legs, is_flown in (
            (self.route[path, 0], True),
            (self.route[path, 1], np.ptp(self.route, 1)[path] > 0),
        ):
            takes = is_made & ~is_lost & is_flown
            place = pl.DataFrame({"leg": legs, "date": date, "takes": takes})
            taken = place.select(pl.col("takes").cum_sum().over("leg", "date")).to_series().to_numpy()
            is_made &= ~takes | (taken <= (self.capacity - self.sold)[legs, date])
            np.add.at(self.sold, (legs, date), takes & is_made)
        rows = self._named(path, date, rung, "booking_date", day)
        cancelled = pl.col("departure") - pl.duration(days=pl.lit(pl.Series(cancel_day)))
        is_absent = pl.Series(self.random.random(len(each)) < NO_SHOW).cast(pl.Int64)
        return rows.with_columns(
            cancel_date=pl.when(pl.Series(is_lost)).then(cancelled),
            no_show=pl.when(pl.Series(~is_lost & (self.days_left[date] < 0))).then(is_absent),
        ).filter(is_made)

    def _named(self, path: Ints, date: Ints, rung: Ints, when: str, days_prior: Ints) -> pl.DataFrame:
        departure = self.dates.gather(date)
        return pl.DataFrame(
            {
                "path": self.paths.gather(path),
                "departure": departure,
                when: (departure.cast(pl.Int32) - pl.Series(days_prior)).cast(pl.Date),
                "class": pl.Series(CLASSES).gather(rung),
                "fare": self.fare[path, rung],
            }
        )
