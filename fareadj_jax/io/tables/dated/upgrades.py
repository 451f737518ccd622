"""Cabins that may be sold into a higher one's spare seats.

Such a cabin becomes a resource of its own seats and all those above it, and a booking in a higher cabin uses
that resource as well as its own. So no optimiser needs to know of upgrades.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from fareadj_jax.base.arrays import Ints
from fareadj_jax.base.errors import InputError, InputProblem
from fareadj_jax.base.limits import MAX_LEGS_PER_PATH, MAX_SEATS
from fareadj_jax.io.parsing.table import listed
from fareadj_jax.io.tables.dated.overbooking import PLACE
from fareadj_jax.io.tables.dated.rows import IN_ORDER
from fareadj_jax.network.timetable import CABIN

FLIGHT = ["day", "leg"]
CHAINED = "Chain the cabins, so that each upgrades to the next above it and the highest to none"


class Upgraded(NamedTuple):
    resources: pl.DataFrame
    used: Ints  # [journeys, most legs]
    upgrade_to: Ints | None


def cabins_above(resources: pl.DataFrame) -> Ints:
    """The resource that each upgrades to, or -1."""
    cabins = resources.select(*FLIGHT, wanted=pl.col(CABIN).str.to_uppercase()).with_row_index("above")
    wanted = resources.select(*FLIGHT, wanted=pl.col("upgrade_to").str.to_uppercase())
    above = wanted.join(cabins, [*FLIGHT, "wanted"], "left", **IN_ORDER)["above"].cast(pl.Int32)
    if len(lost := (above.is_null() & wanted["wanted"].is_not_null()).arg_true()):
        row = resources.row(lost[0], named=True)
        own = resources.filter(pl.col(CABIN) != "", day=row["day"], leg=row["leg"])[CABIN]
        remedy = (
            f"Name one of its cabins, {listed(own, 8)}" if len(own) else "Give the leg a row for each cabin"
        )
        fault = f"leg {row['leg']} has no cabin {row['upgrade_to']}"
        raise _refusal(resources, lost[0], fault, f"{remedy}, or leave the cell empty")
    return np.asarray(above.fill_null(-1).to_numpy())


def upgraded(resources: pl.DataFrame, used: Ints) -> Upgraded:
    if not resources["upgrade_to"].count():
        return Upgraded(resources, used, None)
    above = cabins_above(resources)
    lower = np.flatnonzero(above >= 0)
    below = np.full(len(above) + 1, -1, np.int32)
    below[above[lower]] = lower
    if len(rivals := lower[below[above[lower]] != lower]):
        row = resources.row(int(rivals[0]), named=True)
        fault = f"two cabins of leg {row['leg']} upgrade to {row['upgrade_to']}"
        raise _refusal(resources, int(rivals[0]), fault, CHAINED)
    own = resources.select("capacity", "sold").to_numpy()
    seats, reached, columns = own.copy(), above, [used]
    for _ in range(resources[CABIN].n_unique()):
        seats += own[reached] * (reached >= 0)[:, None]
        reached = np.append(above, -1)[reached]
        columns.append(below[columns[-1]])
    if len(circular := np.flatnonzero(reached >= 0)):
        fault = f"the upgrades of leg {resources['leg'][int(circular[0])]} go round in a circle"
        raise _refusal(resources, int(circular[0]), fault, CHAINED)
    if seats[:, 0].max() > MAX_SEATS:
        fault = f"the cabins that share their seats have more than the limit of {MAX_SEATS:,} together"
        raise _refusal(resources, int(seats[:, 0].argmax()), fault, "Check the capacities")
    used = np.concatenate(columns, axis=1)
    used = np.take_along_axis(used, np.argsort(used < 0, axis=1, kind="stable"), 1)
    if (most := int((used >= 0).sum(1).max())) > MAX_LEGS_PER_PATH:
        fault = f"with the cabins below its own, a path has more legs than the limit of {MAX_LEGS_PER_PATH}"
        raise _refusal(resources, int(lower[0]), fault, "Allow upgrades on fewer of its legs")
    return Upgraded(resources.with_columns(capacity=seats[:, 0], sold=seats[:, 1]), used[:, :most], above)


def _refusal(resources: pl.DataFrame, row: int, fault: str, remedy: str) -> InputError:
    return InputError(InputProblem(fault, remedy, *(resources["upgrade_to" + part][row] for part in PLACE)))
