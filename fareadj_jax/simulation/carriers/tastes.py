"""Decision windows and logit choice: the tables that the settings give, the draws, and the costs."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, random

from fareadj_jax.base.indexing import take
from fareadj_jax.simulation.carriers.passengers import Passengers
from fareadj_jax.simulation.carriers.schedule import Market, Path
from fareadj_jax.simulation.carriers.settings import Faults, Logit, Place, Segment, Settings
from fareadj_jax.simulation.carriers.world import LogitCosts, Marketplace, Windows

WINDOWS = 1 << 22  # sets these draws apart from those of the passengers
DAY, TOLERANCE_CV = 1440, 0.3


def windows_of(settings: Settings, paths: list[Path], faults: Faults) -> Windows | None:
    shortest: dict[Market, int] = {}
    for path in paths:
        shortest[path.market] = min(shortest.get(path.market, path.minutes), path.minutes)
    for name, shares in settings.time_of_day.items():
        if not sum(shares):
            faults.add(("time_of_day", name), "every hour's share is 0", "Give the share of each hour")
    rows, even = [], [1.0] * 24
    for k, row in enumerate(settings.demands):
        segment, trip = settings.segments[row.segment], shortest.get((row.origin, row.destination), 0)
        place: Place = ("demands", k) if row.time_of_day else ("segments", row.segment)
        curves, shares = row.time_of_day or segment.time_of_day, even
        tolerance = segment.tolerance if row.tolerance is None else row.tolerance
        if curves:
            name = curves[min(trip % DAY // 60, len(curves) - 1)]
            if faults.known((*place, "time_of_day"), name, settings.time_of_day, "time-of-day curve"):
                shares = settings.time_of_day[name]
            if tolerance is None:
                faults.add(place, "a decision window needs a tolerance", "Give its mean in hours")
        elif tolerance is not None or segment.early or segment.late:
            fault = "tolerance, early and late are for a decision window, which needs a time_of_day"
            faults.add(("segments", row.segment), fault, "Name a curve, or remove them")
        ends = [np.multiply(end or 0, [row.reference_fare, 1, 1]) for end in (segment.early, segment.late)]
        rows.append((bool(curves), float(trip), 60.0 * (tolerance or 0), np.cumsum(shares), *ends))
    faults.stop_if_any()
    if not any(row[0] for row in rows):
        return None
    is_used, trips, tolerances, by_hour, early, late = map(np.array, zip(*rows, strict=True))
    arrives = np.array([*(path.legs[-1].arrives for path in paths), 0], float)
    return Windows._make((is_used, trips, tolerances, by_hour / by_hour[:, -1:], early, late, arrives))


def with_windows(key: Array, windows: Windows, people: Passengers) -> Passengers:
    """Each one's window is as wide as the shortest trip and their tolerance, about a time of day."""
    time_key, width_key = random.split(random.fold_in(key, WINDOWS))
    (hour, minute), row = random.uniform(time_key, (2, len(people.row))), people.row
    middle = 60 * ((windows.by_hour[row, :-1] <= hour[:, None]).sum(1) + minute)
    patience = jnp.maximum(1 + TOLERANCE_CV * random.normal(width_key, row.shape), 0)
    half = (windows.shortest[row] + windows.tolerance[row] * patience) / 2
    return people._replace(window=jnp.stack([middle - half, middle + half]))


def outside_windows(offers: Marketplace, row: Array, window: Array, paths: Array) -> tuple[Array, Array]:
    """[passengers, paths]: whether a path is outside the window, and the cost of being early and late."""
    assert offers.windows
    departs, arrives = take(offers.departs, paths), take(offers.windows.arrives, paths)
    opens, closes = window[:, :, None]
    # The schedule repeats daily, so a path is compared with the window of the nearest day.
    shift = DAY * jnp.round((departs + arrives - opens - closes) / (2 * DAY))
    early, late = opens + shift - departs, arrives - closes - shift

    def cost(minutes: Array, curve: Array) -> Array:
        top, middle, slope = take(curve, row).T[:, :, None]
        return jnp.where(minutes > 0, top / (1 + jnp.exp(slope * (middle - minutes))), 0)

    return (early > 0) | (late > 0), cost(early, offers.windows.early) + cost(late, offers.windows.late)


def logit_of(settings: Settings, paths: list[Path], segments: Sequence[Segment]) -> LogitCosts | None:
    """Utilities are divided by the weight of the fare, so that they add to the costs of other passengers."""
    if not any(segment.logit for segment in segments):
        return None

    def offset(place: str) -> float:
        return 60 * settings.places[place].utc_offset if place in settings.places else 0.0

    nonstop = np.array([len(path.legs) == 1 for path in paths])
    minutes = np.array([path.minutes + offset(path.market[0]) - offset(path.market[1]) for path in paths])
    angle = 2 * np.pi / DAY * np.outer([path.legs[0].departs for path in paths], [1, 2, 3])
    waves = np.stack([np.sin(angle), np.cos(angle)], 2).reshape(-1, 6)

    def costs(logit: Logit | None) -> tuple[float, float, np.ndarray]:
        if logit is None:
            return 0.0, np.inf, np.zeros(len(paths) + 1)
        utility = logit.nonstop * nonstop + logit.duration * minutes + waves @ logit.time_of_day
        return -1 / logit.fare, logit.no_purchase / logit.fare, np.append(utility / logit.fare, 0)

    return LogitCosts._make(map(np.array, zip(*(costs(each.logit) for each in segments), strict=True)))
