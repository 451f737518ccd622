"""What the default nightly job earns on the example airline, against its incumbent on the same passengers.

python -m experiments.closed_loop [--seeds 3] [--rounds 1] [--explore] [--legs 6]

A round runs `calibrate` and `optimize` once, on all the extracts so far, and sells under those controls for
92 days. It is scored on its last 29 departures, which sold under nothing else. The incumbent sets its limits
anew every night. True demand is the passengers' mean demand, optimised in the same way. Cancellations and
no-shows are refunded, and nobody overbooks.
"""

import argparse
import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.interpolate import make_interp_spline

import fareadj_jax as fa
from fareadj_jax.examples import selling
from fareadj_jax.examples.airline import airline_tables
from fareadj_jax.examples.history import airline_today, date_factors, extracts
from fareadj_jax.examples.hub import CLASSES, DAYS_PRIOR, IS_FLEXIBLE, example_hub
from fareadj_jax.examples.selling import DAYS_ON_SALE, FRAME_DAYS, FRAME_OF_DAY, SHOWN_SEATS, Airline

ROUND_DAYS = 92
SCHEDULE_DAYS = ROUND_DAYS + DAYS_ON_SALE
Tables = dict[str, pl.DataFrame]
Demand = Callable[[Airline, Tables], list[pl.DataFrame]]


class Score(NamedTuple):
    """The gain in revenue has a standard error over the departure dates. Loads count those who board."""

    gain: float
    error: float
    load: float
    incumbent_load: float


def calibrated_demand(airline: Airline, tables: Tables) -> list[pl.DataFrame]:
    fit = fa.calibrate(tables["sales"], tables["availability"], tables["fares"], today=airline.today.item())
    return [fit.products, fit.sellup, fit.factors, fit.cancellations, fit.no_shows]


def true_demand(airline: Airline, _: Tables, departures: int = 200) -> list[pl.DataFrame]:
    """Tabulate the passengers of many average departures."""
    hub, level = airline.hub, np.full((DAYS_ON_SALE, 1), departures)
    parties = selling.draw_parties(hub, level, np.arange(DAYS_ON_SALE), np.random.default_rng(0))
    demand = np.zeros((2, len(hub.paths), len(DAYS_PRIOR), len(CLASSES)))
    buys_down = (parties.cheapest > parties.dearest).astype(int)
    cells = buys_down, parties.path, FRAME_OF_DAY[parties.days_prior], parties.dearest
    np.add.at(demand, cells, parties.seats / departures)
    path, frame, chosen = np.indices(demand.shape[1:]).reshape(3, -1)
    products = {
        "path": hub.paths.gather(path),
        "days_prior": DAYS_PRIOR[frame],
        "class": CLASSES[chosen],
        "family": np.where((hub.structure[path] == "families") & IS_FLEXIBLE[chosen], "flex", "main"),
        "product_demand": demand[0].ravel(),
        "price_demand": demand[1].ravel(),
    }
    dates = pl.Series("departure", airline.today + np.arange(SCHEDULE_DAYS))
    return [
        pl.DataFrame(products),
        pl.DataFrame({"departure": dates, "factor": date_factors(dates)}),
        pl.DataFrame(
            {"days_prior": DAYS_PRIOR, "cancel_rate": -np.expm1(-selling.DAILY_HAZARD * FRAME_DAYS)}
        ),
        pl.DataFrame({"no_show": [selling.NO_SHOW]}),
    ]


class BidPrices:
    """A class sells each seat whose bid prices its adjusted fare covers, as in a reservation system.

    Bid prices are interpolated from one frame's start to the next, and end at 0.
    """

    def __init__(self, controls: fa.Controls, airline: Airline) -> None:
        hub, self.airline, self.first = airline.hub, airline, airline.today.item()
        days = np.arange(DAYS_ON_SALE)
        self.bid_price = np.zeros((len(hub.legs), SCHEDULE_DAYS, DAYS_ON_SALE, hub.capacity.max() + 1))
        for (leg, departure), rows in controls.bid_prices.group_by("leg", "departure"):
            starts, frame = np.unique(rows["days_prior"].to_numpy(), return_inverse=True)
            prices = np.zeros((1 + len(starts), self.bid_price.shape[-1]))
            prices[1 + frame, rows["seats_left"].clip(0)] = rows["bid_price"]
            curve = make_interp_spline(np.append(-1, starts), prices, k=1)
            self.bid_price[hub.legs.index_of(leg), (departure - self.first).days] = curve(
                days.clip(0, starts[-1])
            )
        self.adjusted_fare = np.zeros((len(hub.paths), SCHEDULE_DAYS, DAYS_ON_SALE, len(CLASSES)))
        fares = controls.adjusted_fares.with_columns(pl.col("class").cast(pl.Enum(CLASSES)).to_physical())
        for (path, departure), rows in fares.group_by("path", "departure"):
            starts, frame = np.unique(rows["days_prior"].to_numpy(), return_inverse=True)
            adjusted = np.full((len(starts), len(CLASSES)), -np.inf)
            adjusted[frame, rows["class"]] = rows["adjusted_fare"].fill_null(-np.inf)
            daily = adjusted[np.searchsorted(starts, days.clip(0, starts[-1]))]
            self.adjusted_fare[hub.paths.index_of(path), (departure - self.first).days] = daily

    def __call__(self, path: np.ndarray, days_prior: np.ndarray, seats_left: np.ndarray) -> np.ndarray:
        departure = (self.airline.today.item() - self.first).days + days_prior
        legs = self.airline.hub.routes[path]
        seat = (seats_left[..., None] - np.arange(SHOWN_SEATS)).clip(0)
        prices = self.bid_price[
            legs[..., None], departure[..., None, None], days_prior[..., None, None], seat
        ]
        cost = prices[..., 0, :] + prices[..., 1, :] * (legs[..., 1:] != legs[..., :1])
        is_covered = self.adjusted_fare[path, departure, days_prior][..., None] >= cost[..., None, :]
        return is_covered.cumprod(-1).sum(-1)


def flown(airline: Airline) -> tuple[np.ndarray, float]:
    """Return the revenue of each scored departure of the round that has just ended, and their load."""
    hub, revenue, boarded = airline.hub, np.zeros(len(airline.dates)), np.zeros(len(airline.dates))
    for buyers, bought in airline.sales:
        seats = buyers.seats * ((buyers.cancel_days_prior < 0) & ~buyers.is_no_show)
        np.add.at(revenue, buyers.departure, seats * hub.fare[buyers.path, bought])
        np.add.at(boarded, buyers.departure, seats * (1 + (buyers.path >= len(hub.legs))))
    is_scored = (airline.dates < airline.today) & (
        airline.dates >= airline.today - ROUND_DAYS + DAYS_PRIOR[0]
    )
    return revenue[is_scored], boarded[is_scored].mean() / hub.capacity.sum()


def closed_loop(
    demand: Demand, *, legs: int, seed: int, fences: bool = True, rounds: int = 1, **options: bool
) -> Iterator[Score]:
    """Yield each round's score. The options are those of `optimize`."""
    hub, filed = example_hub(legs, seed), airline_tables(1, legs, seed)
    if not fences:
        hub = hub._replace(structure=np.full(len(hub.paths), "undifferentiated"))
    incumbent = airline_today(hub, rounds * ROUND_DAYS + DAYS_ON_SALE, seed)
    airline = copy.deepcopy(incumbent)
    for later_rounds in reversed(range(rounds)):
        tables = extracts(airline, SCHEDULE_DAYS) | {"fares": filed["fares"]}
        schedule = tables["schedule"]
        if not later_rounds:
            # No path joins two dates, so only those that are scored need controls.
            schedule = schedule[int(DAYS_PRIOR[0]) * legs : ROUND_DAYS * legs]
        sources = [table for table in demand(airline, tables) if table is not None]
        network = fa.read_network(*sources, schedule, filed["paths"], filed["fares"])
        controls = fa.optimize(network, today=airline.today.item(), all_frames=True, **options)
        bid_prices = BidPrices(controls, airline)
        for _ in range(ROUND_DAYS):
            airline.sell_day(bid_prices)
            incumbent.sell_day()
        (revenue, load), (usual, usual_load) = flown(airline), flown(incumbent)
        gains = (revenue - usual) / usual.mean()
        error = gains.std(ddof=1) / len(gains) ** 0.5
        yield Score(gain=gains.mean(), error=error, load=load, incumbent_load=usual_load)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=3, help="each is another network, with other passengers")
    parser.add_argument("--rounds", type=int, default=1, help="each learns from those before it")
    parser.add_argument("--legs", type=int, default=6)
    parser.add_argument("--explore", action="store_true", help="optimize with explore=True")
    chosen = parser.parse_args()
    fa.use_cache()
    options = {"explore": True} if chosen.explore else {}
    jobs = {
        "calibrate": partial(closed_loop, calibrated_demand, **options),
        "true": partial(closed_loop, true_demand),
    }
    print("Fences  Demand     Round  Gain           Load  Incumbent's  Gain by seed")
    for fences in (True, False):
        for name, job in jobs.items():
            loop = partial(job, legs=chosen.legs, fences=fences, rounds=chosen.rounds)
            for number, scores in enumerate(
                zip(*(loop(seed=k) for k in range(chosen.seeds)), strict=True), 1
            ):
                gain, _, load, usual_load = np.mean(scores, axis=0)
                error = np.linalg.norm([score.error for score in scores]) / len(scores)
                by_seed = " ".join(f"{score.gain:+.1%}" for score in scores)
                start = f"{'yes' if fences else 'no':6}  {name:9}  {number:5}"
                print(
                    f"{start}  {gain:+6.1%} ± {error:.1%}  {load:4.0%}  {usual_load:11.0%}  {by_seed}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
