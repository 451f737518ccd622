"""Plain float64 versions of the theory, written from the definitions and sharing no code with the package."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog
from scipy.stats import norm


def subsets(items):
    return [chosen for size in range(len(items) + 1) for chosen in itertools.combinations(items, size)]


def hybrid_sales(fare, product, price, offered, family=None):
    family = np.zeros(len(fare)) if family is None else family
    sales = np.zeros(len(fare))
    for k in offered:
        sales[k] += product[k]
    for k in range(len(fare)):
        affordable = [j for j in offered if family[j] == family[k] and fare[j] <= fare[k]]
        if affordable:
            sales[min(affordable, key=lambda j: fare[j])] += price[k]
    return sales


def logit_sales(arrivals, weight, offered):
    open_weight = np.where(np.isin(np.arange(len(weight)), offered), weight, 0)
    return arrivals * open_weight / (1 + open_weight.sum())


def points(fare, sales_by_set):
    """Sales Q and revenue TR of each offer set."""
    sales = np.array(sales_by_set)
    return sales.sum(1), sales @ fare


def best_gain(sales, revenue, bid):
    return np.maximum((revenue - sales * np.asarray(bid)[..., None]).max(-1), 0)


def independent_gain(fare, demand, bid):
    return np.maximum(np.asarray(fare, float) - np.asarray(bid)[..., None], 0) @ np.asarray(demand, float)


def integrate(slope, value, steps, requests, per_request=8):
    """One frame of the paper's recursion, or of its Poisson limit by classical Runge-Kutta."""
    for _ in range(steps or 0):
        value = value + slope(value) / steps
    count = 0 if steps else int(per_request * (requests + 6))
    for _ in range(count):
        first = slope(value)
        second = slope(value + first / (2 * count))
        third = slope(value + second / (2 * count))
        value = value + (first + 2 * second + 2 * third + slope(value + third / count)) / (6 * count)
    return value


def leg_bid_prices(fare, demand, seats, steps=None):
    """[frames, seats] for independent products [frames, products]."""
    value, bids = np.zeros(seats + 1), []
    for fares, demands in zip(fare[::-1], demand[::-1], strict=True):
        slope = lambda value, f=fares, d=demands: np.append(0, independent_gain(f, d, np.diff(value)))  # noqa: E731
        value = integrate(slope, value, steps, np.sum(demands))
        bids.append(np.diff(value))
    return np.array(bids[::-1])


def network_values(frames, seats, steps=None):
    """J at each frame's start. A frame lists (legs, Q, TR) for each path, over all its offer sets."""
    value, values = np.zeros([count + 1 for count in seats]), []
    for paths in frames[::-1]:

        def slope(value, paths=paths):
            total = np.zeros_like(value)
            for legs, sales, revenue in paths:
                has_seats = np.all([np.indices(value.shape)[leg] > 0 for leg in legs], axis=0)
                bid = value - np.roll(value, 1, axis=tuple(legs))
                total += np.where(has_seats, best_gain(sales, revenue, bid), 0)
            return total

        value = integrate(slope, value, steps, sum(sales.max() for _, sales, _ in paths))
        values.append(value)
    return np.array(values[::-1])


def choice_lp(frames, seats):
    """The revenue of the best mix of offer sets when demand is certain."""
    cells = [cell for paths in frames for cell in paths]
    owner = np.concatenate([np.full(len(cell[1]), k) for k, cell in enumerate(cells)])
    use = [np.concatenate([sales * (leg in legs) for legs, sales, _ in cells]) for leg in range(len(seats))]
    rows = np.vstack([use, owner == np.arange(len(cells))[:, None]])
    revenue = np.concatenate([cell[2] for cell in cells])
    return -linprog(-revenue, rows, np.append(seats, np.ones(len(cells)))).fun


def emsrb_protection(fare, mean, sd):
    """For falling, distinct, positive fares."""
    levels = [0.0]
    for k in range(1, len(fare)):
        average = np.dot(fare[:k], mean[:k]) / np.sum(mean[:k])
        level = np.sum(mean[:k]) + math.hypot(*sd[:k]) * norm.ppf(1 - fare[k] / average)
        levels.append(max(level, levels[-1]))
    return np.array(levels[1:])
