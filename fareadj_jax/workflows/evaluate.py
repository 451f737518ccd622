"""What a method's controls really earn: a network in, tables of simulated revenue out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import product
from typing import Any, ClassVar

import numpy as np
import polars as pl

from fareadj_jax.base.checks import whole
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_DEMAND_CV, MAX_FRAMES, MAX_RUNS
from fareadj_jax.base.stopwatch import Stopwatch
from fareadj_jax.frontier.transform import transform
from fareadj_jax.io.output.results import Results
from fareadj_jax.io.output.writer import summary_of
from fareadj_jax.io.parsing.dialect import Dialect
from fareadj_jax.network.horizon import Horizon, Piece
from fareadj_jax.network.network import Network
from fareadj_jax.network.problem import Problem
from fareadj_jax.network.shows import in_shows
from fareadj_jax.network.timetable import DatedNetwork
from fareadj_jax.optimizers.methods import lp_bound
from fareadj_jax.optimizers.options import CHOICES, MethodOptions
from fareadj_jax.optimizers.overbooked import NO_LAGRANGIAN_BOUND, refuse_own
from fareadj_jax.optimizers.own import Optimizer
from fareadj_jax.optimizers.presets import BucketRule, LpName, Proration
from fareadj_jax.runtime.devices import DeviceChoice, Hardware
from fareadj_jax.simulation.known_demand.policies import Optimization
from fareadj_jax.simulation.known_demand.runs import run_all
from fareadj_jax.workflows.dated.given import DatedControls
from fareadj_jax.workflows.dated.measure import evaluate_dates
from fareadj_jax.workflows.evaluate_tables import AT_THE_GATE, evaluation_tables
from fareadj_jax.workflows.given_controls import AnyControls, given_method
from fareadj_jax.workflows.optimize import approximations, check_network, settings_record, unused_sd
from fareadj_jax.workflows.rivals import unused_rivals

NEGLIGIBLE_CV = 1e-9


@dataclass(frozen=True, repr=False)
class Evaluation(Results):
    """What `evaluate` returns. The tables have the columns of the files of the same names.

    Attributes:
        methods: a row for each method, with revenue, load factor, and the difference from the first row.
            With cancellations or no-shows, revenue is net of the refunds and denied costs, which follow.
        class_mix: mean bookings and revenue by class.
        leg_loads: mean load factor by leg.
        revenue, revenue_se: of the first row of `methods`: the mean over the runs, and its standard error.
        upper_bound: no policy earns more on average. It is the Lagrangian bound if that method ran with
            adjustment and no `demand_cv`, and otherwise the LP's.

    Examples:
        One seat earns 100 * (1 - exp(-2)) on average, which is 86.5.

        >>> earned = fa.evaluate(fa.Problem([100], [2], seats=1), runs=1000)
        >>> abs(earned.revenue - 86.5) < 3 * earned.revenue_se
        True
    """

    _TABLES: ClassVar = ("methods", "class_mix", "leg_loads")

    methods: pl.DataFrame
    class_mix: pl.DataFrame
    leg_loads: pl.DataFrame
    revenue: float
    revenue_se: float
    upper_bound: float


def evaluate(
    network: Network | Problem,
    *,
    method: str | Optimizer | Sequence[str | Optimizer] = "dp",
    adjust: bool | Sequence[bool] = True,
    runs: int = 1000,
    seed: int = 0,
    reoptimize: int = 0,
    demand_cv: float = 0.0,
    compare_update: bool = False,
    steps: int | None = None,
    buckets: int | None = None,
    device: DeviceChoice = None,
    precision: str = "float32",
    adjustment: float | None = None,
    lp: LpName = "exact",
    bucket_rule: BucketRule = "balanced",
    proration: Proration = "equal",
    controls: AnyControls | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    today: date | str | None = None,
) -> Evaluation:
    """Simulate controls against the network's own demand. Passengers choose among open classes and pay fares.

    Args:
        network: from `read_network`, or a `Problem`.
        method: as for `optimize`, or several. All of them meet the same passengers.
        adjust: as for `optimize`. `(True, False)` runs each method both ways.
        runs: booking horizons to simulate.
        seed: the same seed and arguments give the same passengers.
        reoptimize: how many more times each run's controls are solved from its seats left, after equal
            shares of the expected requests. This costs one optimisation for each run each time.
        demand_cv: in each run, each path's demand is multiplied by a gamma factor with a mean of 1 and this
            standard deviation. With `reoptimize`, its forecast is updated from the bookings so far.
        compare_update: also run each method without that update, in a row such as "dp without update".
        steps: periods a frame, each with at most one request among legs that connect. The default is Poisson.
        buckets, device, precision, adjustment, lp, bucket_rule, proration: as for `optimize`.
        controls: ones to measure as they stand, in a first row called "given": files, folders or data frames
            with `bid_prices` or `booking_limits`, a `Policy`, or what `optimize` or `solve` returns. Bid
            prices are compared with the face fares, unless adjusted fares come with them.
        encoding, decimal: as for `read_network`, for the files of controls.
        today: as for `read_network`, in place of the one given there.

    Examples:
        >>> import polars as pl
        >>> classes = {"class": ["Y", "Q"], "fare": [400, 150], "demand": [6, 30]}
        >>> network = fa.read_network(pl.DataFrame({"leg": "A", "capacity": 20} | classes))
        >>> fa.evaluate(network, method=["dp", "lp"], runs=200).methods["method"].to_list()
        ['dp', 'lp']
    """
    options = dict(locals())
    network, hardware = check_network(network, today), Hardware(device, precision)
    runs, seed = whole("runs", runs, 2, MAX_RUNS), whole("seed", seed, 0, 2**63 - 1)
    if isinstance(network, DatedNetwork):
        return _of_schedule(Horizon(network), options)
    reoptimize = whole("reoptimize", reoptimize, 0, MAX_FRAMES)
    steps, ways = network.steps if steps is None else steps, np.atleast_1d(adjust).astype(bool).tolist()
    shared = MethodOptions(
        "dp", any(ways), steps, False, buckets, hardware, adjustment, lp, bucket_rule, proration
    )
    demand_cv = _checked_cv(demand_cv, steps, reoptimize, compare_update)
    settings = _compared(method, ways, shared, may_be_empty=controls is not None)
    # Passengers book on one device, and only the dynamic programs use them all.
    seconds, device_name = (
        Stopwatch(),
        hardware.name(None if any(each.is_dynamic for each in settings) else 1),
    )
    stated, shows = network.notices, in_shows(network, always_slice=True) if network.overbooking else None
    if shows:
        network, stated = shows.sliced, stated + shows.notices
        for each in settings:
            refuse_own(each)
    with seconds.timing("transform"), hardware.in_use():
        scales = {(True, None), *((each.adjust, each.scale) for each in settings)}
        transformed = {way: transform(network, adjust=way[0], scale=way[1]) for way in scales}
    true, files = transformed[True, None], network.files
    optimizations = [Optimization(network, transformed[each.adjust, each.scale], each) for each in settings]
    if controls is not None:
        given = given_method(controls, network, true, shared, Dialect(encoding, decimal), shows)
        optimizations, files, stated = (
            [given.optimization, *optimizations],
            files + given.files,
            stated + given.notices,
        )
        settings.insert(0, given.optimization.settings)
    if compare_update:
        optimizations += [replace(each, updates=False) for each in optimizations if not each.is_given]
        settings = [each.settings for each in optimizations]
    names = [each.settings.name + " without update" * (not each.updates) for each in optimizations]
    with seconds.timing("simulate"), hardware.in_use():
        results = run_all(optimizations, true.classes.price_demand, runs, seed, reoptimize, demand_cv)
    outcomes, policies = zip(*results, strict=True)
    # The LP is concave in demand, so it alone still bounds revenue when demand has a random factor.
    bounds = {
        each.name: one.upper_bound
        for one, each in zip(policies, settings, strict=True)
        if each.adjusts_fully and not demand_cv
    }
    bound = min(bounds.values(), default=np.inf)
    bound = bound if bound < np.inf else lp_bound(network, true.increments)
    tables = evaluation_tables(network, names, settings, outcomes, bound)
    revenue, error = (float(tables[0][name][0]) for name in ("revenue", "revenue_se"))
    stated += (*unused_sd(network, "in drawing passengers"), *approximations(network, true))
    stated += (*unused_rivals(network, "evaluate"),)
    if demand_cv:
        use = (
            "Solving again updates the forecast from the bookings so far"
            if reoptimize
            else "The controls ignore it"
        )
        stated += (f"In each run, each path's demand has a gamma factor with a cv of {demand_cv:g}. {use}.",)
    if len(network.offers.cell) and not all(isinstance(each.method, str) for each in settings):
        stated += ("Where these controls open a set of classes that the demand does not list, nobody buys.",)
    notices = tuple(dict.fromkeys([*stated, *(notice for policy in policies for notice in policy.notices)]))
    record = settings_record(network, settings[0]) | {"runs": runs, "seed": seed, "reoptimize": reoptimize}
    record |= {
        "buckets": buckets and int(buckets),
        "compared": [[name, each.adjust] for name, each in zip(names, settings, strict=True)],
        "demand_cv": demand_cv,
        "compare_update": bool(compare_update),
        "adjustment": shared.scale or float(shared.adjust),
        **{name: getattr(shared, name) for name in CHOICES},
    }
    del record["all_frames"]
    summary = summary_of(
        "evaluate",
        settings=record,
        device=device_name,
        seconds=dict(seconds),
        revenue=revenue,
        revenue_se=error,
        load_factor=tables[0]["load_factor"][0],
        upper_bound=bound,
        bound_method="lagrangian" if "lagrangian" in bounds and NO_LAGRANGIAN_BOUND not in notices else "lp",
        **{name: tables[0][name][0] for name in AT_THE_GATE if shows},
        notices=list(notices),
    )
    return Evaluation(*tables, revenue, error, bound, notices=notices, summary=summary, _inputs=files)


def _of_schedule(horizon: Horizon, options: dict[str, Any]) -> Evaluation:
    if isinstance(options["method"], Iterator):  # every date needs them all
        options["method"] = list(options["method"])
    dialect = Dialect(options["encoding"], options["decimal"])
    given = None if options["controls"] is None else DatedControls(options["controls"], horizon, dialect)

    def run(piece: Piece, seed: int) -> Evaluation:
        own: dict[str, Any] = {
            "network": piece.network,
            "seed": seed,
            "today": None,
            "controls": given and given.of(piece),
        }
        result = evaluate(**options | own)
        if given is None:
            return result
        return replace(result, notices=given.notices + result.notices, _inputs=result._inputs + given.files)

    # Times to solve again, and the frames of given controls, are each date's own.
    return evaluate_dates(horizon, run, options["seed"], batch=not (given or options["reoptimize"]))


def _checked_cv(cv: Any, steps: int | None, reoptimize: int, compare_update: bool) -> float:
    if isinstance(cv, bool) or not isinstance(cv, int | float | np.number) or not 0 <= cv <= MAX_DEMAND_CV:
        remedy = f"Give a ratio from 0 to {MAX_DEMAND_CV:g}, such as 0.3 for 30%"
        raise InputError(InputProblem(f"demand_cv is {cv!r}", remedy))
    if cv and steps:
        fault = "with steps, a period holds at most one request, which a demand factor could exceed"
        raise InputError(InputProblem(fault, "Leave out demand_cv, or the steps"))
    if compare_update and not (cv and reoptimize):
        remedy = "Give demand_cv and reoptimize too, such as 0.3 and 8"
        raise InputError(InputProblem("there is no update to compare", remedy))
    return float(cv) if cv > NEGLIGIBLE_CV else 0.0


def _compared(
    method: Any, ways: list[bool], shared: MethodOptions, *, may_be_empty: bool
) -> list[MethodOptions]:
    """Each method in each way of adjusting."""
    is_several = isinstance(method, Iterable) and not isinstance(method, str | Optimizer)
    settings: dict[tuple[str, bool], MethodOptions] = {}
    for one, way in product(method if is_several else [method], ways):
        each = replace(shared, method=one, adjust=way, adjustment=shared.adjustment if way else None)
        if settings.setdefault((each.name, each.adjust), each).method != one:
            fault = f"two methods are both called {each.name}"
            raise InputError(InputProblem(fault, "Give each Optimizer an attribute name of its own"))
    if not settings and not may_be_empty:
        raise InputError(
            InputProblem("there is nothing to evaluate", "Give at least one method and one adjust")
        )
    return list(settings.values())
