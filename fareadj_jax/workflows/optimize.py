"""The main job as one call: a network in, tables of controls out."""

from contextvars import Context
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any, ClassVar

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_ENUMERATED_CLASSES
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.frontier.transformed import Transformed
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.network import as_of
from fareadj_jax.network.dense import network_of
from fareadj_jax.network.horizon import Horizon
from fareadj_jax.network.network import Network
from fareadj_jax.network.problem import Problem
from fareadj_jax.network.shows import in_shows
from fareadj_jax.network.timetable import DatedNetwork
from fareadj_jax.optimizers.dp.engine import solve_legs
from fareadj_jax.optimizers.dp.leg_demand import LegDemand
from fareadj_jax.optimizers.methods import MethodOptions, MethodResult, solve
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import BucketRule, LpName, Proration
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.runtime.hosts import team
from fareadj_jax.workflows import optimize_tables
from fareadj_jax.workflows.availability import availability, path_legs
from fareadj_jax.workflows.dated.optimize import Solved, by_pattern, solve_dates
from fareadj_jax.workflows.dated.pieces import dated_summary, sizes
from fareadj_jax.workflows.exploring import explored_fares
from fareadj_jax.workflows.outlook import outlook
from fareadj_jax.workflows.overbooked import net_bid_prices, overbooked_tables
from fareadj_jax.workflows.promise import promise_of
from fareadj_jax.workflows.rivals import matching_notices


@dataclass(frozen=True, repr=False)
class Controls(Results):
    """What `optimize` returns. The tables have the columns of the files of the same names.

    Attributes:
        booking_limits: for emsrb and davn, or an `Optimizer` that gives them.
        bid_prices: for dp, lagrangian and probp, or an `Optimizer` that gives them.
        allocation: for lp only.
        frontier: only when a path has logit or offers demand.
        expected_revenue: exact for legs on their own under dp and lagrangian, an estimate for dp on a
            network, and the LP's own value for lp. Without adjustment it is what the optimiser believes,
            not what it would earn. `evaluate` measures it for any method.
        upper_bound: no policy earns more than this on average.

    Examples:
        >>> controls = fa.optimize(fa.Problem([400, 150], [6, 30], seats=20))
        >>> controls.availability["reason"].to_list(), controls.booking_limits
        (['open', 'open'], None)
    """

    _TABLES: ClassVar = (
        "adjusted_fares",
        "availability",
        "leg_results",
        "booking_limits",
        "bid_prices",
        "frontier",
        "allocation",
        "path_legs",
    )

    adjusted_fares: pl.DataFrame
    availability: pl.DataFrame
    leg_results: pl.DataFrame
    booking_limits: pl.DataFrame | None
    bid_prices: pl.DataFrame | None
    frontier: pl.DataFrame | None
    expected_revenue: float | None
    upper_bound: float | None
    _network: Network
    _settings: MethodOptions
    _leg_demand: LegDemand | None
    allocation: pl.DataFrame | None = None
    path_legs: pl.DataFrame = field(kw_only=True)
    _open_classes: int = 0  # of a schedule, whose availability may not be in memory


def optimize(
    network: Network | Problem,
    *,
    method: str | Optimizer = "dp",
    adjust: bool = True,
    steps: int | None = None,
    all_frames: bool = False,
    buckets: int | None = None,
    device: DeviceChoice = None,
    precision: str = "float32",
    adjustment: float | None = None,
    lp: LpName = "exact",
    bucket_rule: BucketRule = "balanced",
    proration: Proration = "equal",
    today: date | str | None = None,
    explore: bool = False,
) -> Controls:
    """Turn a network's fares and demand into tables of seat controls. Under `jit`, use `solve`.

    Args:
        network: from `read_network`, or a `Problem`.
        method: "dp" (exact on a lone leg, and decomposition on a network), "lagrangian" (slower, with
            a tighter upper bound on a network), "emsrb", "lp", "davn", "probp", or your own `Optimizer`.
        adjust: false gives the same demands their face fares.
        steps: the paper's recursion with this many periods a frame. The default is Poisson arrivals.
        all_frames: keep bid prices or booking limits for every frame, not only the current one.
        buckets: the most virtual buckets on a leg. The default is 256 for emsrb, 64 for probp, or else 16.
        device: "cpu", "gpu", "tpu" or a `jax.Device`. The default is JAX's.
        precision: "float32" or "float64", for the dynamic programs. All else is float64.
        adjustment: how much of the adjustment to make, from 0 to 1. It scales `frat5 - 1` where demand has a
            sell-up curve, and otherwise the fare modifier. The default is 1.
        lp: "exact", by HiGHS, or "smooth", which `solve` and the simulator use by default.
        bucket_rule: "balanced" gives each distinct value a bucket while there is room. "width" cuts each
            leg's values into bands of equal width, for dp and lagrangian too, as the simulator does.
        proration: "equal" or "distance", for emsrb.
        today: as for `read_network`, in place of the one given there.
        explore: on a schedule, move the lowest open class one up or down in some frames, so that the next
            calibration learns more. Up to a fifth of them do, and fewer as the demand's `evidence` grows.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> fa.optimize(network, method="emsrb").availability["class", "seats"].rows()
        [('Y', 20), ('Q', 13)]
    """
    network, hardware = check_network(network, today), Hardware(device, precision)
    settings = MethodOptions(
        method, adjust, steps, all_frames, buckets, hardware, adjustment, lp, bucket_rule, proration
    )
    if steps is None and settings.preset.leg_solver in ("bellman", "own"):
        settings = replace(settings, steps=network.steps)
    if explore and not (isinstance(network, DatedNetwork) and network.has_dates):
        fault = "exploring chooses among departure dates, but no leg has one"
        remedy = "Give the legs a departure column of dates such as 2027-03-01, or leave out explore"
        raise InputError(InputProblem(fault, remedy))
    return controls_of(network, settings, explore=bool(explore))


def controls_of(network: Network, settings: MethodOptions, *, explore: bool = False) -> Controls:
    seconds, hardware = Stopwatch(), settings.hardware
    device_name = hardware.name(None if settings.is_dynamic else 1)
    horizon = Horizon(network) if isinstance(network, DatedNetwork) else None
    with hardware.in_use():
        with seconds.timing("transform"):
            transformed = transform(network, adjust=settings.adjust, scale=settings.scale)
        solver = partial(_solved, settings, bool(horizon and horizon.schedule.has_dates))
        if horizon:
            solved = solve_dates(horizon, transformed, solver, settings, explore=explore)
        else:
            solved = solver(network, transformed, None).matching_rivals(network)
            legs = solved.tables["leg_results"].with_columns(flight="leg")
            promise = promise_of(network, transformed, legs, solved.expected_revenue, solved.revenue_parts)
            solved = replace(solved, promise=promise)
        seconds |= {stage: seconds.get(stage, 0) + taken for stage, taken in solved.seconds.items()}
        with seconds.timing("controls"):
            is_net = "net_fare" in solved.tables.get("adjusted_fares", pl.DataFrame()).columns
            fares = {} if is_net else _fare_tables(network, transformed, settings)
            fares = {name: by_pattern(table, horizon) for name, table in fares.items()} if horizon else fares
    notices = (
        *network.notices,
        *_unused_options(settings),
        *(
            []
            if settings.preset.takes_normal_demand or settings.preset.leg_solver == "own"
            else unused_sd(network, f"by {settings.name}")
        ),
        *approximations(network, transformed, solved.nesting_loss),
        *solved.notices,
        *matching_notices(network, solved.closed_for_rivals, settings),
    )
    summary = summary_of(
        "optimize",
        settings=settings_record(network, settings) | {"explore": explore},
        device=device_name,
        processes=team.get().size,
        seconds=dict(seconds),
        legs=len(network.legs),
        paths=len(network.paths),
        frames=len(network.days_prior),
        expected_revenue=solved.expected_revenue,
        upper_bound=solved.upper_bound,
        nesting_loss=solved.nesting_loss,
        promised=solved.promise.summary(),
        explored={"ladders": solved.explored_ladders, "classes": solved.explored_classes}
        if explore
        else None,
        inputs=[
            {"file": str(file), **digest} for file, digest in zip(network.files, network.digests, strict=True)
        ],
        notices=list(notices),
    )
    tables: dict[str, Any] = dict.fromkeys(Controls._TABLES) | fares | solved.tables
    return Controls(
        **tables,
        expected_revenue=solved.expected_revenue,
        upper_bound=solved.upper_bound,
        notices=notices,
        summary=dated_summary(summary | sizes(horizon), horizon) if horizon else summary,
        _network=network,
        _settings=settings,
        _leg_demand=solved.leg_demand,
        _open_classes=solved.open_classes,
        _inputs=network.files,
        _spooled=solved.spooled,
    )


def _solved(
    settings: MethodOptions, has_dates: bool, network: Network, transformed: Transformed, moves: Ints | None
) -> Solved:
    seconds = Stopwatch()
    if network.overbooking:
        tables, solution = overbooked_tables(network, transformed, moves, settings, seconds)
    else:
        solution = solve(network, settings, seconds, transformed=transformed)
        with seconds.timing("controls"):
            tables = _control_tables(network, solution, moves, settings)
    if has_dates and not settings.all_frames:  # fares that differ from date to date would take too many rows
        for name in {"adjusted_fares", "frontier"} & tables.keys():
            tables[name] = tables[name].filter(days_prior=network.days_prior[0])
    tables["path_legs"] = path_legs(network)
    loss = float(solution.transformed.nesting_loss.sum())
    figures = (solution.expected_revenue, solution.upper_bound, loss)
    return Solved(
        tables,
        *figures,
        solution.notices,
        seconds,
        leg_demand=solution.leg_demand,
        revenue_parts=solution.revenue_parts,
    )


def _fare_tables(
    network: Network, transformed: Transformed, settings: MethodOptions
) -> dict[str, pl.DataFrame]:
    tables = {
        "adjusted_fares": optimize_tables.adjusted_fares(network, transformed.classes, adjust=settings.adjust)
    }
    if len(network.logit.cell) or len(network.offers.cell):
        tables["frontier"] = optimize_tables.frontier(network, transformed.corners)
    return tables


def _control_tables(
    network: Network, solution: MethodResult, moves: Ints | None, settings: MethodOptions
) -> dict[str, pl.DataFrame]:
    seats, held = optimize_tables.seats_now(network, solution), network.capacity - network.seats_left
    tables = {
        "availability": availability(network, solution, seats, moves),
        "leg_results": optimize_tables.leg_results(network, solution, seats).with_columns(
            outlook(network, solution.transformed.increments, solution.lp.displacement_cost, 1.0 * held)
        ),
    }
    if moves is not None:
        classes = explored_fares(network, solution.transformed, moves).classes
        tables["adjusted_fares"] = optimize_tables.adjusted_fares(network, classes, adjust=True)
    if solution.buckets:
        tables["booking_limits"] = optimize_tables.booking_limits(network, solution.buckets)
    if solution.bids:
        tables["bid_prices"] = optimize_tables.bid_prices(network, solution.bids)
    if settings.method == "lp":
        tables["allocation"] = optimize_tables.allocation(network, solution)
    return tables


def bid_prices_over_time(controls: Controls, legs: list[str]) -> pl.DataFrame | None:
    """These legs' `bid_prices` in every frame, whether or not the run kept them."""
    network, settings = controls._network, controls._settings
    if settings.all_frames:
        return controls.bid_prices
    if controls._leg_demand is None:
        return None
    is_wanted = np.isin(network.legs, legs)
    seats = 1 * is_wanted if network.overbooking else network.seats_left * is_wanted
    job = partial(solve_legs, controls._leg_demand, seats, settings.steps, settings.hardware, all_frames=True)
    bids = Context().run(job)  # in a fresh context this process is alone, and waits for no other host
    if network.overbooking:
        return net_bid_prices(network, bids._replace(price=bids.price[in_shows(network).first_slice]))
    return optimize_tables.bid_prices(network, bids)


def check_network(network: object, today: date | str | None = None) -> Network:
    if isinstance(network, Problem):
        network = network_of(network)
    if not isinstance(network, Network):
        fault = f"network has the type {type(network).__name__}"
        raise InputError(InputProblem(fault, "Pass what read_network returns, or a Problem"))
    return as_of(network, today)


def settings_record(network: Network, settings: MethodOptions) -> dict[str, Any]:
    return {
        "sources": [str(path) for path in network.files],
        "structure": network.structure,
        "method": settings.name,
        "adjust": bool(settings.adjust),
        "steps": settings.steps and int(settings.steps),
        "all_frames": bool(settings.all_frames),
        "buckets": settings.bucket_count or int(settings.buckets or 0) or None,
        "precision": settings.hardware.precision,
        "adjustment": settings.scale or float(settings.adjust),
        "lp": settings.lp,
        "bucket_rule": settings.bucket_rule,
        "proration": settings.proration,
    }


def _unused_options(settings: MethodOptions) -> list[str]:
    unused = {
        "steps": settings.steps and settings.preset.leg_solver not in ("bellman", "own"),
        "all_frames": settings.all_frames and settings.method == "lp",
        "buckets": settings.buckets and not settings.bucket_count,
        "bucket_rule": settings.bucket_rule == "width" and not settings.bucket_count,
        "proration": settings.proration == "distance" and settings.preset.valuation != "prorated",
    }
    return [f"The {name} option does nothing for {settings.name}." for name, idle in unused.items() if idle]


def unused_sd(network: Network, where: str) -> list[str]:
    """A notice, if some `sd` differs from that of Poisson demand."""
    products = network.products
    poisson = products.product_demand + products.price_demand
    differs = np.flatnonzero(products.variance != poisson)
    if np.allclose(products.variance[differs], poisson[differs], rtol=1e-9, atol=0):
        return []
    return [f"The sd column is not used {where}. Only the methods emsrb, davn and probp use it."]


def approximations(network: Network, transformed: Transformed, total_loss: float | None = None) -> list[str]:
    """A schedule's `total_loss` is over its dates, and not over the patterns that they share."""
    products, notices = network.products, []
    if (loss := transformed.nesting_loss).any():
        total = loss.sum() if total_loss is None else total_loss
        paths = np.unique(products.path[products.cell_start[np.flatnonzero(loss)]])
        notices.append(
            f"The frontier is not nested on {listed([network.paths[path] for path in paths])}. Class-level "
            f"controls use a nested approximation, which gives up at most {total:,.2f} of revenue."
        )
    if transformed.greedy_cells:
        notices.append(
            f"{transformed.greedy_cells:,} frontiers have over {MAX_ENUMERATED_CLASSES} classes to combine, "
            "so they are built greedily and may lie below the exact ones, as may the upper bound."
        )
    return notices
