"""From the settings' segments and demands to the truth about passengers."""

import numpy as np

from fareadj_jax.base.arrays import Floats
from fareadj_jax.simulation.carriers.schedule import Market, Path
from fareadj_jax.simulation.carriers.settings import MOST_RESTRICTIONS, Faults, Settings, curve_by_frame
from fareadj_jax.simulation.carriers.world import Population, single

ANY_FARE = 1e30  # as the rise that loses half of those willing


def minded_restrictions(
    settings: Settings, paths: list[Path], faults: Faults, notices: list[str]
) -> list[str]:
    """The restrictions that some segment minds. Their names are compared without case."""
    minded = sorted({rule.lower() for segment in settings.segments.values() for rule in segment.restrictions})
    if len(minded) > MOST_RESTRICTIONS:
        faults.add(("segments",), f"there are over {MOST_RESTRICTIONS} restrictions", "Merge some")
    used = {rule.lower() for path in paths for fare in path.fares for rule in fare.restrictions}
    if free := sorted(used - set(minded)):
        notices.append(
            f"No segment has a weight for the restrictions {', '.join(free[:9])}, so they cost nothing."
        )
    return minded


def population_of(
    settings: Settings, days: Floats, markets: dict[Market, int], rules: list[str], faults: Faults
) -> Population:
    for label, segment in settings.segments.items():
        if segment.emult is None and not segment.logit:
            faults.add(("segments", label, "emult"), "this is missing", "Add it")
    curves: dict[str | None, Floats] = {}
    rows, segments = [], dict[str, int]()
    for k, row in enumerate(settings.demands):
        if not faults.known(("demands", k, "segment"), row.segment, settings.segments, "segment"):
            continue
        segment, fare = settings.segments[row.segment], row.reference_fare
        name = row.curve or segment.curve
        if name is None:
            faults.add(
                ("demands", k), "there is no booking curve", "Name one as curve, here or in the segment"
            )
        if name is None or not faults.known(("demands", k, "curve"), name, settings.curves, "curve"):
            continue
        if name not in curves:
            curves[name] = curve_by_frame(settings.curves[name], days, ("curves", name), faults)
            if (np.diff(curves[name]) < 0).any() or abs(curves[name][-1] - 1) > 1e-6:
                remedy = "Give the share that has come by the end of each frame"
                faults.add(("curves", name), "the curve does not rise to 1", remedy)
        weights = {rule.lower(): weight for rule, weight in segment.restrictions.items()}
        costs = [
            max(alpha + beta * fare, 0.0)
            for alpha, beta in (segment.connection, segment.other_carrier, segment.other_time)
        ]
        rows.append(
            (
                row.demand * settings.passengers.multiplier,
                markets[row.origin, row.destination],
                segments.setdefault(row.segment, len(segments)),
                fare,
                ANY_FARE if segment.emult is None else fare * (segment.emult - 1),
                curves[name],
                costs + [weights.get(rule, 0.0) * fare for rule in rules],
            )
        )
    faults.stop_if_any()
    people = settings.passengers
    noise = (people.day_cv, people.market_cv, people.segment_cv, people.own_cv)
    demand = Population._make(map(single, (*zip(*rows, strict=True), noise, people.variance_ratio)))
    return demand._replace(arrived=demand.arrived.T.copy())
