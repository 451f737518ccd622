"""Overbooked legs as tables, and a plain float64 solution of their recursion."""

from itertools import product

import numpy as np
import polars as pl
from scipy.stats import binom


def known_leg(cancel=(0.2, 0.05), refund=(1, 0), sold=0, no_show=0.1, cost=600, frames=(28, 14), scale=1):
    """100 seats. Y is 400 and Q 150, with demands 5 and 90 in the first frame and 30 and 25 in the second."""
    demand = {28: (5, 90), 14: (30, 25)}
    products = pl.DataFrame(
        [
            {"path": "A", "class": name, "fare": fare, "days_prior": day, "refund": float(back)}
            | {"product_demand": scale * demand[day][k]}
            for day in frames
            for k, (name, fare, back) in enumerate(zip("YQ", (400, 150), refund, strict=True))
        ]
    )
    leg = {"leg": "A", "capacity": round(100 * scale), "sold": sold, "no_show": no_show, "denied_cost": cost}
    tables = [pl.DataFrame([{name: value for name, value in leg.items() if value is not None}]), products]
    if cancel:
        tables.append(pl.DataFrame({"days_prior": frames, "cancel_rate": [float(rate) for rate in cancel]}))
    return tables


def offer_sets(sales_under, classes):
    """[sets, classes]: the sales under every set of open classes."""
    return np.array([sales_under(np.array(is_open)) for is_open in product((False, True), repeat=classes)])


def independent(demand):
    return offer_sets(lambda is_open: np.asarray(demand) * is_open, len(demand))


def middle_of_slice(time, shares):
    """Time runs from the frame's end to its start, and the slices' shares from its start."""
    edges = np.append(0, np.cumsum(shares[::-1]))
    place = np.searchsorted(edges, time)
    return (edges[place - 1] + edges[place]) / 2


def reference(
    sales,
    fare,
    refund,
    cancel,
    *,
    capacity,
    no_show=0.0,
    cost=None,
    sold=0,
    steps=600,
    most=None,
    slices=None,
):
    """The revenue, the bid prices by bookings held, and the final denied boardings and empty seats.

    `sales` has each frame's `offer_sets`. The best set is found afresh at each moment's net fares. Time is
    integrated by the classical Runge-Kutta method, with the two expectations beside the value.

    `slices` gives each frame's slices as shares of it. A fare's worth for a show is then held constant
    through each, as the optimisers hold it.
    """
    fare, refund = np.asarray(fare, float), np.asarray(refund, float)
    held = np.arange((most or 3 * capacity + 10) + 1 if cost else max(capacity, sold) + 1)
    shows = binom.pmf(held[None], held[:, None], 1 - no_show)
    denied, empty = shows @ np.maximum(held - capacity, 0), shows @ np.maximum(capacity - held, 0)
    state, showing = np.stack([-(cost or 0) * denied, denied, empty]), 1 - no_show
    may_sell = held < (held[-1] if cost else capacity)
    for frame in reversed(range(len(sales))):
        sets, rate = sales[frame], cancel[frame]
        hazard = -np.log(1 - rate)

        def slope(state, time, valued_at, sets=sets, hazard=hazard, showing=showing):
            chance = showing * np.exp(-hazard * time)
            valued = chance if valued_at is None else showing * np.exp(-hazard * valued_at)
            net = fare * (1 - refund * (1 - valued)) * chance / valued
            up, down = np.diff(state, append=0), -np.diff(state, prepend=0)
            best = ((sets @ net)[:, None] + sets.sum(1)[:, None] * up[0]).argmax(0)
            change = may_sell * sets.sum(1)[best] * up + hazard * held * down
            change[0] += may_sell * (sets @ net)[best]
            return change

        for time in np.arange(steps) / steps:
            valued_at = middle_of_slice(time + 0.5 / steps, slices[frame]) if slices else None
            first = slope(state, time, valued_at)
            second = slope(state + first / (2 * steps), time + 0.5 / steps, valued_at)
            third = slope(state + second / (2 * steps), time + 0.5 / steps, valued_at)
            fourth = slope(state + third / steps, time + 1 / steps, valued_at)
            state = state + (first + 2 * second + 2 * third + fourth) / (6 * steps)
        showing *= 1 - rate
    return state[0, sold], -np.diff(state[0]), state[1, sold], state[2, sold]
