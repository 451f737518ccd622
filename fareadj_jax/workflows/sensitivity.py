"""What revenue and bid prices do when the input is wrong: a network in, tables of derivatives out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, ClassVar

import numpy as np
import polars as pl
from scipy.special import ndtr

from fareadj_jax.base.arrays import Flags, Floats
from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_RUNS
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.demand.model import DemandModel
from fareadj_jax.derivatives.chain import Chain
from fareadj_jax.derivatives.overbooked import overbooking_columns
from fareadj_jax.derivatives.spread import Spread, spread_of
from fareadj_jax.derivatives.tangents import Directions
from fareadj_jax.frontier.transform import transform
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.network import Network
from fareadj_jax.network.problem import Problem
from fareadj_jax.network.shows import in_shows
from fareadj_jax.network.timetable import DatedNetwork
from fareadj_jax.optimizers.methods import MethodOptions, seats_available, solve
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.simulation.known_demand.misjudged import misjudged_revenue
from fareadj_jax.workflows.dated.measure import revenue_slopes, sensitivity_of_dates
from fareadj_jax.workflows.optimize import approximations, check_network, settings_record, unused_sd
from fareadj_jax.workflows.optimize_tables import named
from fareadj_jax.workflows.rivals import unused_rivals

BETA_SCALES = (0.5, 0.75, 1.5, 2.0)
INPUTS = {"per_beta": "Beta", "per_demand": "Demand", "per_fare": "Fares"}
OF_LEGS = {"per_no_show": "No-shows", "per_denied_cost": "Denied cost"}  # only with overbooking
OF_OTHER_METHODS = ("all_frames", "buckets", "adjustment", "lp", "bucket_rule", "proration")
ERRORS = 1.959964  # standard errors on each side of a 95% interval
# By default, each set of controls is simulated on about this many seats in all.
SEATS_SIMULATED, FEWEST_RUNS, MOST_RUNS = 4_000_000, 8, 2048


@dataclass(frozen=True, repr=False)
class Sensitivity(Results):
    """What `sensitivity` returns. The tables have the columns of the files of the same names.

    A derivative is by the logarithm of an input, so a rise of 1% changes the result by a hundredth of it.

    Attributes:
        leg_sensitivity: of each leg's bid price, when an input changes on the whole network. With
            overbooking, also of the network's revenue when that leg's no-show rate or denied cost changes.
        path_sensitivity: of the network's expected revenue, when an input changes on one path.
        classes_in_doubt: those that beta's errors could open or close. None without `beta_se`.
        wrong_beta: what controls earn when they are built on a multiple of the true beta, or not adjusted.
        expected_revenue: exact for legs on their own, and an estimate on a network.

    Examples:
        One seat earns 100 * (1 - exp(-2)), and that is proportional to its fare.

        >>> found = fa.sensitivity(fa.Problem([100], [2], seats=1), runs=0)
        >>> round(found.path_sensitivity["per_fare"][0])
        86
    """

    _TABLES: ClassVar = ("leg_sensitivity", "path_sensitivity", "classes_in_doubt", "wrong_beta")

    leg_sensitivity: pl.DataFrame
    path_sensitivity: pl.DataFrame
    classes_in_doubt: pl.DataFrame | None
    wrong_beta: pl.DataFrame | None
    expected_revenue: float
    _is_connected: bool = False


def sensitivity(
    network: Network | Problem,
    *,
    beta_scales: Sequence[float] = BETA_SCALES,
    runs: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    device: DeviceChoice = None,
    precision: str = "float32",
    today: date | str | None = None,
) -> Sensitivity:
    """Differentiate the dp method by beta, demand and fares, and measure the cost of a wrong beta.

    Args:
        network: from `read_network`, or a `Problem`.
        beta_scales: the multiples of beta to build controls on. Demand at `base_fare` stays as it is.
        runs: booking horizons to simulate for `wrong_beta`, on legs that connect and wherever there is
            overbooking. The default falls from 2,048 to 8 as the network grows. 0 leaves that table out.
        seed: fixes the passengers of those runs.
        steps, device, precision: as for `optimize`.
        today: as for `read_network`, in place of the one given there.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> fa.sensitivity(network, runs=0).leg_sensitivity["leg"].to_list()
        ['A']
    """
    options = dict(locals())
    has_own_model = isinstance(network, Problem) and isinstance(network.demand, DemandModel)
    network = check_network(network, today)
    horizon = Horizon(network) if isinstance(network, DatedNetwork) else None
    settings = MethodOptions(
        steps=network.steps if steps is None else steps, hardware=Hardware(device, precision)
    )
    scales, seed = _checked_scales(beta_scales), whole("seed", seed, 0, 2**63 - 1)
    if runs is None:
        legs = horizon.schedule.resources if horizon else network
        seats = legs.capacity if legs.overbooking else legs.seats_left  # held bookings are simulated too
        seats = seats[horizon.leg_now >= 0] if horizon else seats
        affordable = np.clip(SEATS_SIMULATED // max(seats.sum(), 1), FEWEST_RUNS, MOST_RUNS)
        runs = 1 << int(affordable).bit_length() - 1
    runs = runs and whole("runs", runs, 2, MAX_RUNS)
    if horizon:

        def run(piece: Piece, seed: int) -> Sensitivity:
            own: dict[str, Any] = {"network": piece.network, "seed": seed, "runs": runs, "today": None}
            return sensitivity(**options | own)

        return sensitivity_of_dates(horizon, run, seed)
    seconds, device_name = Stopwatch(), str(settings.hardware)
    with settings.hardware.in_use():
        tables, revenue, price_demand, doubts = _derivatives(network, settings, seconds)
    doubts += unused_rivals(network, "sensitivity")
    if has_own_model:
        doubts.append(
            "per_fare holds the model's sales as they are. jax.grad of solve lets them answer to fares."
        )
    has_beta = bool((network.sellup.demand > 0).any())
    with seconds.timing("wrong_beta"), settings.hardware.in_use():
        wrong = _wrong_beta(network, price_demand, scales * has_beta, settings, runs, seed) if runs else None
    no_beta = "No path has a sellup table, so there is no beta: per_beta is 0, and no wrong one is tried."
    notices = (*network.notices, *unused_sd(network, "by dp"), *doubts, *[no_beta] * (not has_beta))
    record = settings_record(network, settings) | {"beta_scales": scales, "runs": runs, "seed": seed}
    summary = summary_of(
        "sensitivity",
        settings={name: value for name, value in record.items() if name not in OF_OTHER_METHODS},
        device=device_name,
        seconds=dict(seconds),
        legs=len(network.legs),
        paths=len(network.paths),
        expected_revenue=revenue,
        **revenue_slopes(*tables[:2]),
        notices=list(notices),
    )
    return Sensitivity(
        *tables,
        wrong,
        revenue,
        notices=notices,
        summary=summary,
        _inputs=network.files,
        _is_connected=network.has_connections,
    )


def most_sensitive(table: pl.DataFrame, count: int) -> pl.DataFrame:
    """The rows that the table's first input moves most, and then those that its second does."""
    sizes = (pl.col(name).abs() for name in list(titles_of(table))[:2])
    return table.sort(*sizes, descending=True, maintain_order=True).head(count)


def titles_of(table: pl.DataFrame) -> dict[str, str]:
    """Of the inputs by which a table has derivatives."""
    return {name: title for name, title in (INPUTS | OF_LEGS).items() if name in table.columns}


def revenue_by_leg(legs: pl.DataFrame) -> pl.DataFrame | None:
    """The revenue's derivatives in `leg_sensitivity`, laid out as `path_sensitivity` has them."""
    names = {f"revenue_{name}": name for name in OF_LEGS if name in legs.columns}
    return (
        legs.select(*legs.columns[: legs.columns.index("bid_price")], *names).rename(names) if names else None
    )


def _checked_scales(scales: Sequence[float]) -> list[float]:
    try:
        numbers = np.atleast_1d(np.array(scales, float))
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not ((numbers >= 0.01) & (numbers <= 100)).all():
        raise InputError(InputProblem(f"beta_scales is {scales!r}", "Give numbers from 0.01 to 100"))
    return sorted(set(numbers.ravel().tolist()))


def _derivatives(
    network: Network, settings: MethodOptions, seconds: Stopwatch
) -> tuple[tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame | None], float, Floats, list[str]]:
    """The first three tables, the revenue, the price demand and notices. The large arrays end here."""
    shows = in_shows(network) if network.overbooking else None
    network, at_starts = (shows.sliced, shows.at_starts) if shows else (network, network)
    showing = network.overbooking.rates.showing()[:, 0] if network.overbooking else 1.0
    solution = solve(network, settings, seconds)
    transformed, exact_bid, lp = solution.transformed, solution.bid_price, solution.lp
    has_errors = (network.sellup.beta_se * network.sellup.demand).any()
    # Classes open by their worth at this moment, and not by the mean over a slice.
    opening = transform(at_starts) if has_errors and at_starts is not network else transformed
    now, bid_met = np.flatnonzero(at_starts.products.frame == 0), solution.bids_met
    assert bid_met is not None
    is_open = seats_available(at_starts, replace(solution, transformed=opening), now) > 0
    del solution
    with seconds.timing("derivatives"):
        directions = Directions(network, transformed)
        chain = Chain(network, directions.increments, lp, settings)
        responses = {name: chain.respond(getattr(directions, name)()) for name in INPUTS}
        bid = chain.bids.result * showing
        legs = {"leg": network.legs, "bid_price": bid}
        legs |= {name: chain.bid_change(response) * showing + 0.0 for name, response in responses.items()}
        legs["exact_lp_bid_price"] = exact_bid * showing
        overbooked = overbooking_columns(chain, directions) if shows else {}
        paths = {"path": network.paths} | {name: each.revenue + 0.0 for name, each in responses.items()}
    doubtful = None
    if has_errors:
        with seconds.timing("intervals"):
            at_opening = directions if opening is transformed else Directions(at_starts, opening)
            spread = spread_of(chain, directions, at_opening, now)
            error = np.sqrt(np.maximum(spread.leg_variance, 0)) * showing
            legs["bid_price_se"] = error
            legs |= {
                "bid_price_low": np.maximum(bid - ERRORS * error, 0),
                "bid_price_high": bid + ERRORS * error,
            }
            on_offer = replace(at_starts, seats_left=bid_met.seats_left)
            doubtful = _in_doubt(on_offer, opening.classes.value[now], is_open, bid_met.next_seat, spread)
    notices = [*(shows.notices if shows else ()), *approximations(network, transformed)]
    if not chain.costs.converged:
        notices.append("The smoothed LP did not converge, so derivatives on connecting legs are rough.")
    tables = (pl.DataFrame(legs | overbooked), pl.DataFrame(paths), doubtful)
    return tables, chain.revenue.total, transformed.classes.price_demand, notices


def _in_doubt(network: Network, value: Floats, is_open: Flags, bid: Floats, spread: Spread) -> pl.DataFrame:
    """The current frame's classes whose margin over the bid prices has zero inside its interval."""
    products = network.products
    now = np.flatnonzero(products.frame == 0)
    path = products.path[now]
    price = network.over_legs(bid).sum(1)[path]
    error = np.sqrt(np.maximum(spread.margin_variance, 0))
    kept = np.flatnonzero((abs(value - price) < ERRORS * error) & (network.full_legs_of_paths() == 0)[path])
    showing = network.path_rates().showing()[path[kept], 0] if network.overbooking else 1.0
    columns = {
        "path": named(network.paths, path[kept]),
        "class": named(network.classes, products.fare_class[now[kept]]),
        "fare": products.fare[now[kept]],
        "adjusted_fare": value[kept] * showing,
        "bid_price": price[kept] * showing,
        "margin_se": error[kept] * showing,
        "open": is_open[kept],
        "chance_open": ndtr((value - price)[kept] / error[kept]),
    }
    return pl.DataFrame(columns)


def _wrong_beta(
    network: Network, price_demand: Floats, scales: list[float], settings: MethodOptions, runs: int, seed: int
) -> pl.DataFrame:
    beliefs = [*((scale, True) for scale in sorted({1.0, *scales})), (1.0, False)]
    revenue = misjudged_revenue(network, price_demand, beliefs, settings, runs, seed)
    best = revenue[beliefs.index((1.0, True))]
    table = pl.DataFrame(beliefs, ["beta_scale", "adjust"], orient="row")
    for name, sample in (("revenue", revenue), ("loss", best - revenue)):
        error = (sample - sample[:, :1]).std(1, ddof=1) / np.sqrt(runs)
        table = table.with_columns(**{name: sample.mean(1), f"{name}_se": error})
    return table.with_columns(loss_percent=100 * pl.col("loss") / (best.mean() or None))
