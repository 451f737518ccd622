"""Launches and lasting steps in a path's level, which must not pass for trend or season.

A launch is a path's first departures, if they sold far less than any later run of them. They are left out.
A step is kept as a factor on all departures from its day on. It is found by generalised least squares of the
log bookings, against all that the calendar's smooth effects could explain.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from fareadj_jax.base import ragged
from fareadj_jax.base.arrays import Flags, Floats, Ints
from fareadj_jax.forecasting.dated.departures import TYPICAL_CV, Departures

LONGEST_LAUNCH = 180  # days
LAUNCH_SHARE, WEAKEST_SHARE = 0.5, 0.65  # that a launch sells at most, of all later and of their weakest run
SETTLED_SHARE, LONGEST_RUN = 0.95, 28  # a launch ends with the first run of departures to sell this much
FEWEST_DEPARTURES = 4  # on each side of a launch's end, or of a step that nothing explains
LOG_ODDS_AGAINST = 7.0  # a launch or an unexplained step on any one day
STEP_SD, LEAST_STEP, MOST_STEPS = 0.5, 0.25, 3  # the first two are of the log level
LASTING_DAYS, LASTING_SHARE = 28, 2 / 3  # a step that is younger, or of which less is kept, may be a peak
WEEKS_52, FEWEST_PAIRS = 364, 14


def in_launch(path: Ints, day: Ints, flown: Flags, booked: Floats, due: Floats) -> Flags:
    """Mark the flown departures of each path's launch."""
    rows, is_early = np.flatnonzero(flown & (due > 0)), np.zeros(len(path), bool)
    for own in np.split(rows, ragged.run_starts(path[rows])[1:-1]):
        is_early[own[: _launch_length(day[own], booked[own], due[own])]] = True
    return is_early


def _launch_length(days: Ints, booked: Floats, due: Floats) -> int:
    """Count the first departures of a path that belong to its launch."""
    if len(days) <= FEWEST_DEPARTURES:
        return 0
    booked_by, due_by = (np.append(0, part.clip(0).cumsum()) for part in (booked, due))
    length = np.arange(1, len(days) - FEWEST_DEPARTURES + 1)
    early = booked_by[length] / due_by[length]
    later = (booked_by[-1] - booked_by[length]) / (due_by[-1] - due_by[length])
    is_possible = (early < LAUNCH_SHARE * later) & (days[length] - days[0] <= LONGEST_LAUNCH)
    if not is_possible.any():
        return 0

    # The split is the one with the highest Poisson likelihood, allowing for the scatter of departures.
    apart = xlogy(booked_by[length], early) + xlogy(booked_by[-1] - booked_by[length], later)
    gain = (apart - xlogy(booked_by[-1], booked_by[-1] / due_by[-1])) / (1 + TYPICAL_CV**2 * booked.mean())
    best = np.where(is_possible, gain, -np.inf).argmax()
    split = int(length[best])
    run = min(split, LONGEST_RUN, len(days) - split)
    runs = ((booked_by[run:] - booked_by[:-run]) / (due_by[run:] - due_by[:-run]))[split:]
    # A low season comes again, and a launch does not.
    if gain[best] < LOG_ODDS_AGAINST or early[best] > WEAKEST_SHARE * runs.min():
        return 0
    settling = int((runs >= SETTLED_SHARE * later[best]).argmax())
    return min(split + settling, len(days) - FEWEST_DEPARTURES)


class Steps(NamedTuple):
    """A row for each step."""

    path: Ints
    day: Ints  # the first at the new level
    size: Floats  # of the log level

    def log_factor(self, paths: int, days: Ints) -> Floats:
        """Return the sum of the steps up to each of the rising days, as [paths, days]."""
        changes = np.zeros((paths, len(days) + 1))
        np.add.at(changes, (self.path, np.searchsorted(days, self.day)), self.size)
        return changes[:, :-1].cumsum(1)


NO_STEPS = Steps(path=np.zeros(0, int), day=np.zeros(0, int), size=np.zeros(0))


def find_steps(departures: Departures, is_usual: Flags, days: Ints, smooth: Floats) -> Steps:
    """Find each path's steps among the rows that are usual.

    `smooth` is [days, effects]: what each of the calendar's effects adds at its typical size.
    """
    path, flown = departures.path, departures.flown
    is_turn = (np.diff(departures.era, prepend=0) != 0) & (np.diff(path, prepend=-1) == 0)
    # Only the bookings on hand can show what a flight that has just joined the market, or will, takes away.
    is_late = departures.day > departures.day[flown].max() - LASTING_DAYS
    looks_ahead = np.isin(path, path[is_turn & is_late]) & np.isin(path, path[flown])
    rows = np.flatnonzero(is_usual & (departures.due > 0) & (flown | looks_ahead))
    found = []
    for own in np.split(rows, ragged.run_starts(path[rows])[1:-1]):
        if len(own) >= 2 * FEWEST_DEPARTURES:
            series = _Series(departures, own)
            sizes = series.steps(smooth[np.searchsorted(days, series.day)])
            found += [(path[own[0]], series.day[place], size) for place, size in sizes.items()]
    return Steps(*map(np.array, zip(*found, strict=True))) if found else NO_STEPS


class _Series:
    """One path's departures, and the places among them at which a step may come."""

    def __init__(self, departures: Departures, rows: Ints) -> None:
        self.day, self.booked, self.due = departures.day[rows], departures.booked[rows], departures.due[rows]
        era, flown, place = departures.era[rows], departures.flown[rows], np.arange(len(rows))
        self.is_explained = (np.diff(era, prepend=era[0]) != 0) & (place >= FEWEST_DEPARTURES)
        is_inside = (place >= FEWEST_DEPARTURES) & (place <= flown.sum() - FEWEST_DEPARTURES)
        last_flown = self.day[max(flown.sum() - 1, 0)]
        self.is_old = is_inside & (np.minimum(self.day - self.day[0], last_flown - self.day) >= LASTING_DAYS)

    def steps(self, smooth: Floats) -> dict[int, float]:
        """Return the size of the step at each place that has one. Each round adds one, or corrects one."""
        sizes = np.zeros(len(self.day))
        for _ in range(2 * MOST_STEPS):
            usual = self.due * np.exp(sizes.cumsum())
            usual *= (self.booked.clip(0).sum() + 1) / (usual.sum() + 1)
            error = np.log((self.booked.clip(0) + 0.5) / (usual + 0.5))
            weight = usual / (1 + TYPICAL_CV**2 * usual)
            lasting, is_found = self._lasting_change(error, weight), sizes != 0
            is_possible = self.is_old & (abs(lasting) > LEAST_STEP)
            if not (is_possible | self.is_explained | is_found).any():
                break
            size, precision = _step_at_each_place(error, weight, smooth)
            log_odds = (size**2 * precision - np.log(precision * STEP_SD**2)) / 2
            log_odds -= LOG_ODDS_AGAINST * ~self.is_explained
            is_possible &= lasting * size > LASTING_SHARE * size**2
            is_new = (is_possible | self.is_explained) & (is_found.sum() < MOST_STEPS)
            gain = np.where(is_found, size**2 * precision / 2 - 0.01, np.where(is_new, log_odds, 0))
            if gain.max() <= 0:
                break
            sizes[gain.argmax()] += size[gain.argmax()]
        return {int(place): float(sizes[place]) for place in np.flatnonzero(sizes)}

    def _lasting_change(self, error: Floats, weight: Floats) -> Floats:
        """Measure the change across each place, between days a year apart if there are enough of them."""
        after, weight_after = _from_each_place(weight * error), _from_each_place(weight)
        overall = after / weight_after - (after[0] - after) / np.maximum(weight_after[0] - weight_after, 1e-9)
        partner = ragged.find(self.day, self.day + WEEKS_52)
        early = np.flatnonzero(partner >= 0)

        def across(values: Floats) -> Floats:
            ends = np.append(early, partner[early]) + 1
            return np.bincount(ends, np.append(values, -values), len(error) + 1).cumsum()[:-1].astype(float)

        pairs = across(np.ones(len(early)))
        yearly = across(error[partner[early]] - error[early]) / np.maximum(pairs, 1)
        return np.where(pairs >= FEWEST_PAIRS, yearly, overall)


def _step_at_each_place(error: Floats, weight: Floats, smooth: Floats) -> tuple[Floats, Floats]:
    """Return the posterior mean and precision of a step, were it the only one."""
    weighted = smooth * weight[:, None]
    covariance = np.linalg.inv(np.einsum("rk,rl->kl", weighted, smooth) + np.eye(smooth.shape[1]))
    left = error - smooth @ (covariance @ (error @ weighted))
    shared = _from_each_place(weighted)
    explained = (np.einsum("rk,kl->rl", shared, covariance) * shared).sum(1)
    dispersion = (weight @ left**2 + FEWEST_PAIRS) / (len(error) + FEWEST_PAIRS)
    precision = (_from_each_place(weight) - explained) / dispersion + STEP_SD**-2
    return _from_each_place(weight * left) / dispersion / precision, precision


def _from_each_place(values: Floats) -> Floats:
    return values[::-1].cumsum(0)[::-1]
