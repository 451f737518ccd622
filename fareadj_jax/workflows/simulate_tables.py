"""A simulation's result tables. Figures are means for one departure, after the burn-in."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Floats
from fareadj_jax.simulation.carriers.study import Scenario, Study
from fareadj_jax.simulation.carriers.trials import LOAD_BANDS, Trial, batch_edges
from fareadj_jax.simulation.carriers.world import spans


class ScenarioSamples:
    """One scenario's trials, as samples: arrays whose first axis has the mean of each batch of departures."""

    def __init__(self, study: Study, scenario: Scenario, trials: Sequence[Trial]) -> None:
        self.study, self.scenario, self.trials = study, scenario, trials
        edges = batch_edges(study.run)
        self.sizes = np.tile(np.diff(edges), len(trials))
        offered = np.array([leg.capacity for leg in study.legs]) * study.distance
        self.offered = np.array([offered[legs].sum() for _, legs in spans(scenario.world)])
        self.revenue, self.seat_miles = (
            self._per_departure([np.add.reduceat(getattr(trial, name), edges[:-1]) for trial in trials])
            for name in ("revenue", "seat_miles")
        )
        self.load_factor = 100 * _ratio(self.seat_miles, self.offered)

    def _per_departure(self, sums: list[Floats]) -> Floats:
        return np.asarray((np.concatenate(sums).T / self.sizes).T)

    def samples(self, name: str) -> Floats:
        return self._per_departure([getattr(trial, name) for trial in self.trials])

    def mean(self, samples: Floats) -> Floats:
        return np.asarray(np.average(samples, 0, self.sizes))

    def estimate(self, name: str, samples: Floats) -> dict[str, Floats]:
        return {name: self.mean(samples).ravel(), f"{name}_se": standard_error(samples).ravel()}

    def table(self, each: int, columns: dict[str, Any]) -> pl.DataFrame:
        """With `each` rows for every carrier."""
        carriers = [carrier for carrier in self.study.carriers for _ in range(each)]
        return pl.DataFrame({"scenario": self.scenario.name, "carrier": carriers} | columns)


def standard_error(samples: Floats) -> Floats:
    """Of the mean over the first axis. One sample has none, which the tables show as empty."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return np.asarray(samples.std(0, ddof=1) / np.sqrt(len(samples)))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def result_tables(outcomes: Sequence[ScenarioSamples]) -> dict[str, pl.DataFrame]:
    makers = {
        "carriers": _carriers,
        "class_mix": _class_mix,
        "bookings_by_frame": _bookings_by_frame,
        "revenue_by_departure": _revenue_by_departure,
        "leg_loads": _leg_loads,
        "bookings_by_segment": _bookings_by_segment,
        "load_factors": _load_factors,
    }
    parts = {name: [make(outcome) for outcome in outcomes] for name, make in makers.items()}
    parts["differences"] = [_difference(*pair) for pair in combinations(outcomes, 2)]
    return {name: pl.concat(tables).fill_nan(None) for name, tables in parts.items() if tables}


def _carriers(outcome: ScenarioSamples) -> pl.DataFrame:
    columns = {
        "system": outcome.scenario.systems,
        **outcome.estimate("revenue", outcome.revenue),
        **outcome.estimate("load_factor", outcome.load_factor),
        "yield": _ratio(outcome.mean(outcome.revenue), outcome.mean(outcome.seat_miles)),
        **outcome.estimate("bookings", outcome.samples("class_bookings").sum(-1)),
    }
    return outcome.table(1, columns | (_at_the_gate(outcome) if outcome.scenario.world.attrition else {}))


def _at_the_gate(outcome: ScenarioSamples) -> dict[str, Floats]:
    boarded, denied = (
        np.array(
            [outcome.mean(outcome.samples(name))[legs].sum() for _, legs in spans(outcome.scenario.world)]
        )
        for name in ("leg_boarded", "leg_denied")
    )
    return {
        "refunds": outcome.mean(outcome.samples("class_refunds")).sum(-1),
        "denied_boardings": denied,
        "denied_per_10000": 10_000 * _ratio(denied, boarded),
        "denied_cost": outcome.study.denied_cost * denied,
        "net_revenue": outcome.mean(outcome.revenue),
    }


def _class_mix(outcome: ScenarioSamples) -> pl.DataFrame:
    study = outcome.study
    columns = {
        "class": study.classes * len(study.carriers),
        **outcome.estimate("bookings", outcome.samples("class_bookings")),
        **outcome.estimate("revenue", outcome.samples("class_revenue")),
    }
    if outcome.scenario.world.attrition:
        columns["refunds"] = outcome.mean(outcome.samples("class_refunds")).ravel()
    return outcome.table(len(study.classes), columns)


def _days(study: Study) -> Any:
    return study.days_prior if (study.days_prior % 1).any() else study.days_prior.astype(np.int64)


def _bookings_by_frame(outcome: ScenarioSamples) -> pl.DataFrame:
    days, methods = _days(outcome.study), outcome.scenario.program.methods
    is_priced = [bool(method.forecast and not method.own.optimizer) for method in methods]
    has_figures = [
        (
            bool(method.forecast),
            priced and method.options.preset.valuation in ("coupled", "displaced"),
            priced,
        )
        for method, priced in zip(methods, is_priced, strict=True)
    ]
    outlook = np.where(np.array(has_figures)[..., None], outcome.mean(outcome.samples("outlook")), np.nan)
    forecast, cost, bid_price = outlook.swapaxes(0, 1).reshape(3, -1)
    columns = {
        "days_prior": np.tile(days, len(methods)),
        **outcome.estimate("bookings", outcome.samples("segment_bookings").sum(2)),
        "forecast": forecast,
        "passengers": np.tile(outcome.mean(outcome.samples("came")), len(methods)),
        "bid_price": bid_price,
        "displacement_cost": cost,
    }
    return outcome.table(len(days), columns)


def _bookings_by_segment(outcome: ScenarioSamples) -> pl.DataFrame:
    study, days = outcome.study, _days(outcome.study)
    columns = {
        "segment": [name for name in study.segments for _ in days] * len(study.carriers),
        "days_prior": np.tile(days, len(study.carriers) * len(study.segments)),
        **outcome.estimate("bookings", outcome.samples("segment_bookings")),
    }
    return outcome.table(len(study.segments) * len(days), columns)


def _load_factors(outcome: ScenarioSamples) -> pl.DataFrame:
    counts = outcome.mean(outcome.samples("load_counts"))
    columns = {
        "load_factor_from": np.tile(np.arange(LOAD_BANDS + 1) * 100 // LOAD_BANDS, len(counts)),
        "share": _ratio(counts, counts.sum(1, keepdims=True)).ravel(),
    }
    return outcome.table(LOAD_BANDS + 1, columns)


def _revenue_by_departure(outcome: ScenarioSamples) -> pl.DataFrame:
    """Means over the trials, with the burn-in, where spiral-down shows."""
    run = outcome.study.run
    revenue = np.array([trial.revenue.T for trial in outcome.trials])
    seat_miles = np.mean([trial.seat_miles for trial in outcome.trials], 0)
    number = np.tile(np.arange(1, run.departures + 1), len(outcome.study.carriers))
    columns = {
        "departure": number,
        "burn": number <= run.burn,
        "revenue": revenue.mean(0).ravel(),
        "revenue_se": standard_error(revenue).ravel(),
        "load_factor": 100 * _ratio(seat_miles, outcome.offered).T.ravel(),
        "yield": _ratio(revenue.mean(0), seat_miles.T).ravel(),
    }
    return outcome.table(run.departures, columns)


def _leg_loads(outcome: ScenarioSamples) -> pl.DataFrame:
    names = ("carrier", "flight", "origin", "destination", "capacity")
    columns = {name: [getattr(leg, name) for leg in outcome.study.legs] for name in names}
    sold = outcome.estimate("bookings", outcome.samples("leg_bookings"))
    if outcome.scenario.world.attrition:
        denied, boarded = (outcome.mean(outcome.samples(name)) for name in ("leg_denied", "leg_boarded"))
        sold |= {"denied_boardings": denied, "empty_seats": np.array(columns["capacity"]) - boarded}
    sold["local_bookings"] = outcome.mean(outcome.samples("leg_local"))
    cabins = {"cabin": [leg.cabin for leg in outcome.study.legs]} if outcome.study.legs[0].cabin else {}
    return pl.DataFrame({"scenario": outcome.scenario.name, **columns, **sold, **cabins})


def _difference(baseline: ScenarioSamples, outcome: ScenarioSamples) -> pl.DataFrame:
    """Both met the same passengers, so the batches pair off and most of the noise cancels."""
    change, level = outcome.revenue - baseline.revenue, baseline.mean(baseline.revenue)
    gain = _ratio(outcome.mean(change), level)
    columns = {
        "baseline": baseline.scenario.name,
        **outcome.estimate("revenue_change", change),
        "revenue_percent": 100 * gain,
        "revenue_percent_se": 100 * _ratio(standard_error(change - gain * baseline.revenue), level),
        **outcome.estimate("load_factor_change", outcome.load_factor - baseline.load_factor),
    }
    return outcome.table(1, columns).select("scenario", "baseline", pl.exclude("scenario", "baseline"))


def history_table(outcome: ScenarioSamples) -> pl.DataFrame:
    """The last departures of each trial, as `calibrate` and `forecast` read them.

    A class that has gone off sale has a row, closed and with no fare, only where it has cancellations.
    """
    study, run = outcome.study, outcome.study.run
    on_sale = np.concatenate([np.asarray(airline.on_sale) for airline in outcome.scenario.world.airlines], -1)
    cancels = outcome.scenario.world.parts > 1
    path, frame, rung = np.nonzero(np.moveaxis(on_sale.cumsum(0) if cancels else on_sale, -1, 0))
    is_on_sale = pl.Series(on_sale[frame, rung, path])
    cells = pl.DataFrame(
        {
            "path": pl.Series(study.paths, dtype=pl.Enum(study.paths)).gather(path),
            "days_prior": _days(study)[frame],
            "class": pl.Series(study.classes, dtype=pl.Enum(study.classes)).gather(
                study.fare_class[path, rung]
            ),
            "fare": pl.Series(study.fare[path, rung]).set(~is_on_sale, None),
            "market": pl.Series(study.markets, dtype=pl.Enum(list(dict.fromkeys(study.markets)))).gather(
                path
            ),
        }
    )
    parts = []
    for number, trial in enumerate(outcome.trials):
        kept = len(trial.bookings)
        for k in range(kept):
            # Departures are numbered on through the trials, so that no two share a number.
            departure = pl.lit((number + 1) * run.departures - kept + k + 1, pl.Int64)
            share = trial.open_ends[k, frame, rung, path] / np.float32(2)
            bookings = trial.bookings[k, frame, rung, path].astype(np.int32)
            rows = cells.with_columns(departure=departure, open=share, bookings=bookings)
            if cancels:
                lost = pl.Series(trial.cancellations[k, frame, rung, path], dtype=pl.Int32)
                rows = rows.with_columns(cancellations=lost).filter(is_on_sale | (lost > 0))
            parts.append(rows)
    columns = ("path", "departure", "days_prior", "class", "fare", "open", "bookings", "market")
    return pl.concat(parts).select(*columns, *["cancellations"] * cancels)
