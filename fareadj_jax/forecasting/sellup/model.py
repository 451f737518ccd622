"""What is settled for all ladders before the fit, and how they are cut into batches of a few shapes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.sellup.ladders import Ladders
from fareadj_jax.forecasting.sellup.stages import middle_days, stage_starts
from fareadj_jax.forecasting.sellup.tallies import Shape, Tally, as_mornings, fare_bands, tally
from fareadj_jax.forecasting.sellup.terms import Terms

BATCH_ENTRIES, MOST_IN_BATCH = 1 << 20, 64
TALLY_ENTRIES = 1 << 18  # of a history at once, so that the work stays in the processor's cache
WORTH_A_SHAPE = 200  # ladders, below which padding them costs less than compiling for them


@dataclass(frozen=True)
class Model:
    ladders: Ladders
    stage: Ints  # of each period
    terms: Terms
    classes: int
    overflows: bool  # passengers may have paid more than the lowest fare that the availability shows
    by_mornings: bool  # only what was open as each period began is relied on
    is_timed: bool  # the history shows closures within periods, and no passenger met any other

    @classmethod
    def of(cls, ladders: Ladders, steps: Floats, *, overflows: bool) -> "Model":
        history, table = ladders.history, ladders.table
        starts, classes = stage_starts(history), int(table["classes"].to_numpy().max())
        dates = [it.dates[it.departure >= 0] for it in history.blocks if it.dates is not None]
        terms = Terms(
            middle_days(history.days_prior[starts]),
            steps,
            classes,
            np.concatenate([np.zeros(0, int), *(each.astype(np.int64) for each in dates)]),
            overflows=overflows,
            varies=bool(history.varies.any()),
            joins=bool((table["paths"] > 1).any()),
        )
        # A party that does not fit is sent up while the class is open, and its sale then closes that class.
        is_sure = history.is_timed and (table["party"] == 1).all()
        is_timed = is_sure and any((it.open_share % 1).any() for it in history.blocks if it.shape.varied)
        stage = np.searchsorted(starts, np.arange(len(history.days_prior)), "right") - 1
        return cls(
            ladders,
            stage,
            terms,
            classes,
            overflows,
            not is_sure or (overflows and not is_timed),
            bool(is_timed),
        )

    def batches(self, chosen: Flags) -> list[tuple[Ints, Shape]]:
        """Cut the chosen ladders into batches. Their shapes do not depend on which are chosen."""
        table = self.ladders.table
        varies, paths, departures = (table[name].to_numpy() for name in ("varies", "paths", "departures"))
        variants = np.where(varies, fare_bands(self.classes), 1) * np.where(paths > 1, 2, 1)
        sizes = np.column_stack([variants, ragged.size_class(departures, (32, 64))])
        _, kind, count = np.unique(sizes, axis=0, return_inverse=True, return_counts=True)
        is_rare = count[kind] < WORTH_A_SHAPE
        sizes[is_rare] = sizes[is_rare].max(0, initial=0)
        order, batches = np.lexsort((table["classes"].to_numpy(), varies, paths)), []
        for size in np.unique(sizes[chosen], axis=0):
            shape = Shape(self.classes, int(size[0]), int(size[1]), self.overflows)
            members, most = order[(chosen & (sizes == size).all(1))[order]], self.batch_size(shape)
            batches += [(part, shape) for part in np.split(members, range(most, len(members), most))]
        return batches

    def batch_size(self, shape: Shape) -> int:
        entries = len(self.terms.basis) * shape.rates * (shape.departures + 2 * shape.groups)
        return int(np.clip(BATCH_ENTRIES // entries, 1, MOST_IN_BATCH))

    def tally(self, members: Ints, shape: Shape, demand: Floats | None = None) -> Tally:
        days, sizes = self.ladders.history.days_prior, self.ladders.table[members]
        paths, varies, classes = (sizes[name].to_numpy() for name in ("paths", "varies", "classes"))
        length, parts = days - np.append(days[1:], -1), []
        start = ragged.run_starts(paths, varies, classes)
        for begin, end in pairwise(start):
            most = max(TALLY_ENTRIES // (paths[begin] * len(days) * classes[begin] * shape.departures), 1)
            bands = fare_bands(self.classes) if varies[begin] else 1
            for part in np.split(np.arange(begin, end), range(most, end - begin, most)):
                offers = self.ladders.offers(members[part], classes[begin], shape.departures)
                offers = as_mornings(offers) if self.by_mornings else offers
                weight = None if demand is None else demand[part]
                parts.append(tally(offers, shape, self.stage, length, bands, self.is_timed, weight))
        return Tally._make(map(joined, zip(*parts, strict=True)))


def joined(parts: Any) -> Any:
    """Join arrays along their first axis, padding the others with zeros."""
    counts, size = [len(part) for part in parts], np.max([part.shape[1:] for part in parts], axis=0)
    whole = np.zeros((sum(counts), *size), parts[0].dtype)
    for start, part in zip(ragged.starts(np.array(counts)), parts, strict=False):
        whole[start:][tuple(map(slice, part.shape))] = part
    return whole
